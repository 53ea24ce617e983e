"""The folder of compiled code. It has no locks, so nothing that happens to one run can block another."""

import contextlib
import hashlib
import os
import shutil
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from dolfinx import jit

_UNFINISHED = "unfinished-"
_ABANDONED_AFTER = 24 * 3600  # seconds


def entry(key: object, products: tuple[str, ...], build: Callable[[Path], object]) -> Path:
    """The folder for `key`. If it lacks a file with one of the endings `products`, `build` fills a new one.

    A folder is built under a name of its own and then renamed, so it is either whole or absent. Processes
    that want the same one at the same time each build it, and the first to finish wins.
    """
    root = jit.get_options()["cache_dir"].absolute() / "fevms"
    text = repr((key, sysconfig.get_config_vars("SOABI", "CFLAGS")))
    folder = root / hashlib.sha256(text.encode()).hexdigest()[:32]
    names = _names(folder)
    if _has(names, products):
        return folder
    root.mkdir(parents=True, exist_ok=True)
    _sweep(root)
    with tempfile.TemporaryDirectory(prefix=_UNFINISHED, dir=root, ignore_cleanup_errors=True) as scratch:
        if names:  # someone has deleted a part of it
            with contextlib.suppress(OSError):
                folder.rename(Path(scratch, "damaged"))
        (own := Path(scratch, "entry")).mkdir()
        build(own)
        try:
            own.rename(folder)
        except OSError:
            if not _has(_names(folder), products):
                raise
    return folder


def _names(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _has(names: list[str], endings: tuple[str, ...]) -> bool:
    return all(any(name.endswith(ending) for name in names) for ending in endings)


def _sweep(root: Path) -> None:
    """Remove what killed runs have left."""
    for left in root.glob(f"{_UNFINISHED}*"):
        with contextlib.suppress(OSError):
            if time.time() - left.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(left)
