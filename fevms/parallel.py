"""Collective control flow: what fails on one rank is raised on all, so that none is left waiting."""

from __future__ import annotations

import pickle
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from mpi4py import MPI


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first error of any rank. The block itself must not communicate."""
    if comm.size == 1:
        yield
        return
    from mpi4py import MPI

    own = None
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException as error:  # interrupts too, and UFL has errors that are no Exception
        own = error
    first = comm.allreduce(comm.size if own is None else comm.rank, MPI.MIN)
    if first < comm.size:
        sent = comm.bcast(_portable(own) if own is not None and comm.rank == first else None, first)
        raise own if own is not None and comm.rank == first else pickle.loads(sent)


def _portable(error: BaseException) -> bytes:
    """Pickle an error or, if it would not arrive whole, its message in the nearest class that does."""
    with suppress(Exception):
        if str(pickle.loads(data := pickle.dumps(error))) == str(error):
            return data
    for kind in type(error).__mro__:
        with suppress(Exception):
            pickle.loads(data := pickle.dumps(kind(str(error))))
            return data
    return pickle.dumps(RuntimeError(type(error).__name__))


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 alone; every rank gets its result or its error."""
    result = None
    with failing_together(comm):
        if comm.rank == 0:
            result = work()
    return cast(T, comm.bcast(result) if comm.size > 1 else result)


def in_turn[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, then on one rank of each other machine, and then on the rest.

    So work that leaves files is done once on a shared disk, and once for each machine on local ones.
    """
    if comm.size == 1:
        return work()
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)
    own = 0 if comm.rank == 0 else 1 if machine.rank == 0 else 2
    machine.Free()
    for turn in range(3):
        with failing_together(comm):
            if turn == own:
                result = work()
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether `condition` holds on some rank."""
    if comm.size == 1:
        return bool(condition)
    count = array("i", [0])
    comm.Allreduce(array("i", [bool(condition)]), count)  # several times as fast as with pickles
    return count[0] > 0


_LASTING: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that outlives any mesh, and is shared by all such meshes.

    Under MPI, PETSc frees its objects only when their communicator is cleaned up. On the communicator of
    a mesh that is gone they would stay forever, with their factors and with communicators of their own.
    """
    from mpi4py import MPI

    for known in _LASTING:
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]
