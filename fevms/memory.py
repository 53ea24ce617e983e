"""Refuses work that would not fit in memory, before it is allocated."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from fevms.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

_USABLE = 0.8  # of a machine's memory; the rest is left to the system and to what the models miss


def factorization_bytes(dimension: int, unknowns: float, entries: float) -> float:
    """Return about the peak memory of a factorization over all ranks, as fitted to measured runs.

    Args:
        entries: The number of entries in all element matrices.
    """
    fill = {1: 5 * unknowns, 2: 5 * unknowns * math.log2(unknowns + 2), 3: 25 * unknowns ** (4 / 3)}
    return float(16 * entries + 12 * fill[dimension])


def usable_memory(comm: MPI.Comm) -> float:
    """Return the bytes that a job may use, within the limits of its machines, cgroups and processes."""
    shared = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()])
    ranks = comm.allgather((os.uname().nodename, shared, address_space_left()))
    machines = len({name for name, _, _ in ranks})
    return min(_USABLE * machines * min(r[1] for r in ranks), comm.size * min(r[2] for r in ranks))


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Raise InputError if `needed` bytes, over all ranks, are more than the job may use."""
    if needed > (usable := usable_memory(comm)):
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, "
            f"and {usable / 1e9:.3g} GB can be used. {remedy}"
        )


def address_space_left() -> float:
    """Return the bytes that this process can hold under `ulimit -v` and `ulimit -d`, or infinity.

    What the libraries have mapped without using it counts against these limits too.
    """
    left = math.inf
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = [int(word) for word in _text(Path("/proc/self/statm")).split()]
            unused = pages[column] - pages[1] if pages else 0  # mapped less resident
            left = min(left, limit - unused * resource.getpagesize())
    return left


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's cgroup and of all above it, in versions 1 and 2.

    A batch system such as Slurm limits the job's cgroup, and runs the process several levels below that. A
    container sees its own cgroup at the top of the mount.
    """
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/", "1:memory:/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            if (limit := _text(mount / controllers / level / name).strip()).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
