"""The inverse of a square matrix on its free unknowns, by the fastest route that proves accurate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fevms import report
from fevms.algebra import condensed
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.matrices import CellMatrix, Matrix, submatrix
from fevms.algebra.merging import Hierarchy
from fevms.algebra.options import Settings
from fevms.algebra.solvers import PetscSolver
from fevms.errors import SingularError, SolverError

# Errors in a trial solution of size 1.
_ERROR_TO_REFINE = 1e-10
SINGULAR_ERROR = 1e-5
_SINGULAR_AMPLIFICATION = 1e12

_STRICT_PIVOTING = {"mat_mumps_cntl_1": 0.9}


class Inverse(Protocol):
    """Solves for columns of owned values; entries at fixed unknowns are ignored and come back as zero."""

    def solve(self, b: Array, transpose: bool = False) -> Array: ...


class Plan:
    """What a factorization needs besides the values. Keep one for each system that is inverted repeatedly."""

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self.hierarchy = hierarchy


@dataclass(frozen=True)
class System:
    """A square matrix, with masks of its owned unknowns.

    Attributes:
        fixed: Those that are left out.
        auxiliary: Multipliers and fluxes, which have units of their own; None if there are none.
    """

    matrix: Matrix
    fixed: Mask
    auxiliary: Mask | None = None
    fields: Mapping[str, Mask] | None = None
    preconditioner: Matrix | None = None

    def invert(self, settings: Settings, singular: str, plan: Plan | Hierarchy | None = None) -> Inverse:
        """Set up a solver; a factorization is returned only once it has solved a trial problem.

        Args:
            singular: What to tell the user if the matrix is singular.
            hierarchy: Allows the nested elimination, for a matrix on the fine cells.
        """
        hierarchy = plan.hierarchy if isinstance(plan, Plan) else plan
        report.count("factorizations")
        if not settings.direct:
            return _Sparse(self, settings)
        routes: list[Callable[[], Inverse | None]] = [
            lambda: self._condensed(settings, hierarchy),
            lambda: _Sparse(self, settings),
            lambda: _Sparse(self, settings.preferring(_STRICT_PIVOTING)),
        ]
        for route in routes:
            try:
                with np.errstate(all="ignore"):
                    inverse = route()
                    if inverse is not None and (checked := self._checked(inverse)) is not None:
                        return checked
            except SingularError:
                continue
        raise SingularError(singular)

    def _condensed(self, settings: Settings, hierarchy: Hierarchy | None) -> Inverse | None:
        if hierarchy is None or not isinstance(self.matrix, CellMatrix):
            return None
        multipliers = np.zeros_like(self.fixed) if self.auxiliary is None else self.auxiliary
        levels = condensed.plan(self.matrix.rows, self.fixed, multipliers, hierarchy)
        try:
            return (
                None
                if levels is None
                else condensed.CondensedSolver(self.matrix, self.fixed, levels, settings)
            )
        except (np.linalg.LinAlgError, SolverError):  # it pivots only within groups of cells
            return None

    def _checked(self, inverse: Inverse) -> Inverse | None:
        """The inverse, with a step of iterative refinement if that helps; None if it is of no use."""
        error = self._trial_error(inverse)
        if error <= _ERROR_TO_REFINE:
            return inverse
        if error > SINGULAR_ERROR or self._amplification(inverse) > _SINGULAR_AMPLIFICATION:
            return None
        refined = _Refined(inverse, self.matrix)
        return refined if self._trial_error(refined) < error / 3 else inverse

    def _trial_error(self, inverse: Inverse) -> float:
        """The largest error in recovering a random solution.

        A factorization of a singular matrix seldom meets an exact zero, and its residuals are small. It
        cannot recover the part of a solution that lies in the null space.
        """
        wanted = self._trial()
        try:
            return self._largest(inverse.solve(self.matrix.apply(wanted)) - wanted)
        except SolverError:
            return np.inf

    def _amplification(self, inverse: Inverse) -> float:
        """About the condition number. It finds a null space that round-off in the entries has masked."""
        return self._largest(inverse.solve(np.abs(self.matrix.apply(self._trial()))))

    def _trial(self) -> Array:
        rng = np.random.default_rng(self.matrix.layouts[0].comm.rank)
        return rng.uniform(0, 1, (len(self.fixed), 1)) * ~self.fixed[:, None]

    def _largest(self, x: Array) -> float:
        own = np.abs(x if self.auxiliary is None else x[~self.auxiliary]).max(initial=0)
        return float(self.matrix.layouts[0].comm.allreduce(own if np.isfinite(x.sum()) else np.inf, MPI.MAX))


class _Sparse:
    """The general route: PETSc on the assembled matrix."""

    def __init__(self, system: System, settings: Settings) -> None:
        self._free = np.flatnonzero(~system.fixed)
        self._solver = PetscSolver(
            submatrix(system.matrix.assembled(), ~system.fixed, ~system.fixed), settings
        )

    def solve(self, b: Array, transpose: bool = False) -> Array:
        x = np.zeros(b.shape)
        x[self._free] = self._solver.solve(b[self._free], transpose)
        return x


@dataclass(frozen=True)
class _Refined:
    inverse: Inverse
    matrix: Matrix

    def solve(self, b: Array, transpose: bool = False) -> Array:
        x = self.inverse.solve(b, transpose)
        return x + self.inverse.solve(b - self.matrix.apply(x, transpose), transpose)


def solve_with_values(inverse: Inverse, apply: Callable[[Array], Array], b: Array, values: Array) -> Array:
    """Solve with the fixed unknowns set to `values`, which is zero at the free ones."""
    return values + inverse.solve(b - apply(values))
