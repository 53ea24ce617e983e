"""The inverse of a square matrix on its free unknowns, by the fastest route that proves accurate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fevms.algebra import condensed
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.matrices import CellMatrix, Matrix, submatrix
from fevms.algebra.merging import Hierarchy
from fevms.algebra.solvers import Settings, Solver
from fevms.errors import SingularError, SolverError

# Errors in a trial solution of size 1.
_TRUSTED_ERROR = 1e-9
SINGULAR_ERROR = 1e-5


class Inverse(Protocol):
    """Solves for columns of owned values; entries at fixed unknowns are ignored and come back as zero."""

    def solve(self, b: Array, transpose: bool = False) -> Array: ...


class _SparseInverse:
    def __init__(self, matrix: Matrix, fixed: Mask, settings: Settings) -> None:
        self._free = np.flatnonzero(~fixed)
        self._solver = Solver(submatrix(matrix.assembled(), ~fixed, ~fixed), settings)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        x = np.zeros(b.shape)
        x[self._free] = self._solver.solve(b[self._free], transpose)
        return x


def sparse_inverse(matrix: Matrix, fixed: Mask, settings: Settings, singular: str) -> Inverse:
    """The general route: PETSc on the assembled matrix.

    Args:
        singular: What to tell the user if the matrix is singular.
    """
    try:
        inverse = _SparseInverse(matrix, fixed, settings)
    except SingularError as error:
        raise SingularError(singular) from error
    if settings.direct and not _trial_error(inverse, matrix, fixed) <= SINGULAR_ERROR:
        raise SingularError(singular)
    return inverse


def condensed_inverse(
    matrix: CellMatrix, fixed: Mask, multipliers: Mask, hierarchy: Hierarchy, settings: Settings
) -> Inverse | None:
    """The fast route, or None where it does not pay or, lacking global pivoting, is not accurate."""
    levels = condensed.plan(matrix.rows, fixed, multipliers, hierarchy)
    if levels is None:
        return None
    try:
        with np.errstate(all="ignore"):
            inverse = condensed.CondensedSolver(matrix, fixed, levels, settings)
            return inverse if _trial_error(inverse, matrix, fixed) <= _TRUSTED_ERROR else None
    except (np.linalg.LinAlgError, SolverError):
        return None


def solve_with_values(inverse: Inverse, apply: Callable[[Array], Array], b: Array, values: Array) -> Array:
    """Solve with the fixed unknowns set to `values`, which is zero at the free ones."""
    return values + inverse.solve(b - apply(values))


def _trial_error(inverse: Inverse, matrix: Matrix, fixed: Mask) -> float:
    """The largest error in recovering a random solution.

    A factorization of a singular matrix seldom meets an exact zero, and its residuals are small. It
    cannot recover the part of a solution that lies in the null space.
    """
    comm = matrix.layouts[0].comm
    wanted = np.random.default_rng(comm.rank).uniform(0, 1, (len(fixed), 1))
    wanted[fixed] = 0
    error = np.abs(inverse.solve(matrix.apply(wanted)) - wanted).max(initial=0)
    return float(comm.allreduce(error if np.isfinite(error) else np.inf, MPI.MAX))
