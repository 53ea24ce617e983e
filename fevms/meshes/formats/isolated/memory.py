"""Stops a reader that allocates without end."""

import contextlib
import resource

import psutil


def allow(size: int) -> None:
    """Let this process take `size` more bytes."""
    allowed = psutil.Process().memory_info().vms + size
    # Some systems have no such limit, and some a lower one already.
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (allowed, allowed))
