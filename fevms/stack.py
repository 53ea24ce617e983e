"""Loads MPI, PETSc and DOLFINx in the order that works, and checks that they suit fevms."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

_HOW_TO_GET_DOLFINX = (
    "fevms needs DOLFINx 0.11 with petsc4py. On Linux x86-64, install fevms with its 'binary' extra: "
    "pip install '.[binary]' in the checkout. Elsewhere use conda install -c conda-forge "
    "fenics-dolfinx=0.11 petsc4py, or the official DOLFINx Docker image."
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def with_remedy() -> Iterator[None]:
    """Say how to get DOLFINx if an import fails."""
    try:
        yield
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"{_HOW_TO_GET_DOLFINX} ({error})") from error


def world() -> MPI.Comm:
    """Return the communicator of all ranks, without loading the rest of the stack."""
    with with_remedy():
        from mpi4py import MPI
    return MPI.COMM_WORLD


@functools.cache
def load() -> None:
    """Import the stack, or raise ImportError with the remedy."""
    ranks = world().size
    with with_remedy():
        import numpy as np

        from fevms import backend

        backend.check_version()
        from petsc4py import PETSc
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            f"fevms needs a PETSc with real double-precision scalars, and this one has "
            f"{np.dtype(PETSc.ScalarType).name}. Install a real build; in the DOLFINx Docker image, "
            "run: source dolfinx-real-mode"
        )
    if ranks > 1:
        _use_one_blas_thread()


def _use_one_blas_thread() -> None:
    """Keep ranks from competing for cores, unless the user chose a thread count."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    import threadpoolctl

    # The call reaches the libraries that are loaded, the variables those that load later.
    threadpoolctl.threadpool_limits(1)
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
