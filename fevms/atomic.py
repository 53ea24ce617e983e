"""Writing a file so that a failure or a kill leaves either the old one or the whole new one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fevms.parallel import on_root

if TYPE_CHECKING:
    from mpi4py import MPI


@contextmanager
def atomic_write(path: Path, comm: MPI.Comm | None = None) -> Iterator[Path]:
    """Yield the name of a hidden draft, which takes the place of `path` if the block succeeds.

    With a communicator the call is collective: all ranks get the same name, and rank 0 renames the draft.
    The block must then fail on all ranks or on none, and end only when every rank has written.
    """
    process = os.getpid() if comm is None else comm.bcast(os.getpid())
    draft = path.with_name(f".{path.name}.{process}.partial")
    try:
        yield draft
        if comm is None:
            os.replace(draft, path)
        else:
            on_root(comm, lambda: os.replace(draft, path))
    finally:
        if comm is None or comm.rank == 0:
            with suppress(OSError):
                draft.unlink()
