"""The folder of compiled code. It has no locks, so nothing that happens to one run can block another."""

import contextlib
import hashlib
import shutil
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from dolfinx import jit

_UNFINISHED, _CHECKSUM = "unfinished-", "checksum"
_ABANDONED_AFTER = 24 * 3600  # seconds


def entry(key: object, build: Callable[[Path], object]) -> Path:
    """Return the folder for `key`. If it is missing or damaged, `build` fills a new one.

    A folder is built under a name of its own and then renamed, so it is either whole or absent. Processes
    that want the same one at the same time each build it, and the first to finish wins.
    """
    root = jit.get_options()["cache_dir"].absolute() / "fevms"
    text = repr((_CHECKSUM, key, sysconfig.get_config_vars("SOABI", "CFLAGS")))
    folder = root / hashlib.sha256(text.encode()).hexdigest()[:32]
    existed = folder.exists()
    if _is_whole(folder):
        return folder
    root.mkdir(parents=True, exist_ok=True)
    _sweep(root)
    with tempfile.TemporaryDirectory(prefix=_UNFINISHED, dir=root, ignore_cleanup_errors=True) as scratch:
        if existed:
            with contextlib.suppress(OSError):
                folder.rename(Path(scratch, "damaged"))
        (own := Path(scratch, "entry")).mkdir()
        build(own)
        (own / _CHECKSUM).write_bytes(_checksum(own))
        try:
            own.rename(folder)
        except OSError:
            if not _is_whole(folder):
                raise
    return folder


def _checksum(folder: Path) -> bytes:
    """Digest the names of all files and the bytes of the libraries, which crash a process if damaged."""
    digest = hashlib.sha256()
    for path in sorted(folder.iterdir()):
        if path.name != _CHECKSUM:
            digest.update(path.name.encode() + (path.read_bytes() if path.suffix == ".so" else b""))
    return digest.hexdigest().encode()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / _CHECKSUM).read_bytes() == _checksum(folder)
    except OSError:
        return False


def _sweep(root: Path) -> None:
    """Remove what killed runs have left."""
    for left in root.glob(f"{_UNFINISHED}*"):
        with contextlib.suppress(OSError):
            if time.time() - left.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(left)
