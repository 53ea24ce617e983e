"""What every writer does about its path."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fevms.atomic import atomic_write
from fevms.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Create the file's folder, and report a failure to write as bad input."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise unwritable(path, error) from error


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write '{path}': {error.strerror or error}. Choose another place.")


def picture_path(path: str | os.PathLike[str] | None) -> Path | None:
    """Return the path, if its ending names a format for pictures."""
    if path is None:
        return None
    return with_suffix(path, ".png", ".jpg", ".tif", ".pdf", ".svg", ".eps")


def with_suffix(path: str | os.PathLike[str], *suffixes: str) -> Path:
    if Path(path).suffix not in suffixes:
        raise InputError(f"The name of this file must end in {' or '.join(suffixes)}, and '{path}' does not.")
    return Path(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft that then takes the file's place, so that a kill never leaves half a file."""
    with writing(path), atomic_write(path) as draft:
        yield draft
