"""Refuses work that would not fit in memory, before it is allocated."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from fevms.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USABLE = 0.8


def usable_memory(comm: MPI.Comm) -> float:
    """The bytes that a job may use: most of what its machines, or their containers, have."""
    own = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in map(Path, _CONTAINER_LIMITS):
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            own = min(own, int(text))
    by_machine = dict(comm.allgather((os.uname().nodename, own)))
    return _USABLE * min(by_machine.values()) * len(by_machine)


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Raise InputError if `needed` bytes, over all ranks, are more than the job may use."""
    if needed > (usable := usable_memory(comm)):
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, "
            f"and {usable / 1e9:.3g} GB can be used. {remedy}"
        )
