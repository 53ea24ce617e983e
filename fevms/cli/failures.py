"""Turns a failure into one message and an exit status."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from fevms.cli.terminal import say
from fevms.errors import InputError, SolverError

# These are raised on every rank.
_STATUSES = {ImportError: 1, InputError: 2, SolverError: 3}


def report(error: BaseException) -> int:
    """Tell the user, and return the status. What only this rank may have met ends all ranks at once."""
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            say(f"error: {error}", sys.stderr)
            return status
    if isinstance(error, KeyboardInterrupt):
        message, status = "interrupted", 130
    elif isinstance(error, MemoryError):
        message, status = "error: out of memory. Lower fine.refine or fine.degree.", 3
    else:
        message, status = "".join(traceback.format_exception(error)), 1
    print(message, file=sys.stderr, flush=True)
    if _has_company():
        sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(status)
    return status


@contextmanager
def never_alone() -> Iterator[None]:
    """Report an unexpected error before any clean-up communicates with ranks that wait elsewhere."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if _has_company() and not isinstance(error, tuple(_STATUSES)):
            report(error)
        raise


def _has_company() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.COMM_WORLD.size > 1
