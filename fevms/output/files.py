"""What every writer does about its path."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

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


def picture_path(path: str | os.PathLike[str] | None, suffixes: Collection[str]) -> Path | None:
    """The path, if it names one of the formats."""
    if path is None:
        return None
    if Path(path).suffix not in suffixes:
        raise InputError(f"The name of this picture must end in one of {', '.join(suffixes)}, not '{path}'.")
    return Path(path)
