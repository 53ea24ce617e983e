"""The inverse of a square matrix on its free unknowns, by the fastest route that proves accurate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fevms import report
from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.condensed import CondensedSolver, Plan
from fevms.algebra.matrices import CellMatrix, Matrix, product, submatrix
from fevms.algebra.options import Settings
from fevms.algebra.sizes import FieldSizes, quotient
from fevms.algebra.solvers import Analysis, PetscSolver
from fevms.algebra.verify import KnownSolution
from fevms.errors import InputError, SingularError, SolverError
from fevms.parallel import anywhere

# Errors in a trial solution of size 1.
_ERROR_TO_REFINE = 1e-10
SINGULAR_ERROR = 1e-5
_SINGULAR_AMPLIFICATION = 1e12

_ELIMINATION = "nested elimination"
_STRICT_PIVOTING = {"mat_mumps_cntl_1": 0.9}


class Inverse(Protocol):
    """Solves for columns of owned values; entries at fixed unknowns are ignored and come back as zero."""

    def solve(self, b: Array, transpose: bool = False) -> Array: ...


@dataclass(frozen=True)
class System:
    """A square matrix, with masks of its owned unknowns.

    Attributes:
        fixed: The unknowns that are left out.
        auxiliary: Multipliers and fluxes, which have units of their own; None if there are none.
        fields: The unknowns of each field, by name, for the checks and for PETSc's fieldsplit.
        unchecked: The unknowns that a factorization need not get right, since nobody reads them.
    """

    matrix: Matrix
    fixed: Mask
    auxiliary: Mask | None = None
    fields: Mapping[str, Mask] | None = None
    unchecked: Mask | None = None

    def invert(self, settings: Settings, singular: str, plan: Plan | None = None) -> Inverse:
        """Set up a solver; a factorization is returned only once it has solved a trial problem.

        Args:
            singular: What to tell the user if the matrix is singular.
            plan: Keeps what does not depend on the values. With a hierarchy it allows the nested elimination.
        """
        if not settings.direct:
            report.count("preconditioners")
            report.route(settings.method)
            return _Sparse(self, settings)
        for name, route in self._routes(settings, plan):
            report.count("factorizations")
            try:
                with np.errstate(all="ignore"):
                    return _Checked(route(), self, name)
            except (np.linalg.LinAlgError, SolverError) as error:
                if name != _ELIMINATION and not isinstance(error, SingularError):
                    raise
                report.fallback(f"{name} was given up: {error}")
        if settings.given:
            self.invert(settings.standard(), singular)
            raise InputError(
                f"{settings.method} fails on this matrix, though the default LU solves it: the PETSc options "
                f"{settings.given} do not suit it. Drop them; cholesky, for one, needs a symmetric matrix."
            )
        raise SingularError(singular)

    def solve_once(self, b: Array, settings: Settings, singular: str, plan: Plan | None = None) -> Array:
        """Return `invert(...).solve(b)` in about half of the memory, by keeping no factors for later."""
        if plan is not None and settings.direct and isinstance(self.matrix, CellMatrix) and self._suits(plan):
            trial = KnownSolution(self.matrix, self.free_fields())
            report.count("factorizations")
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, SolverError):
                found = CondensedSolver(
                    self.matrix, self.fixed, plan, settings, np.hstack([b, trial.loads])
                ).solution
                if found is not None and trial.error(found[:, b.shape[1] :]) <= _ERROR_TO_REFINE:
                    report.route(_ELIMINATION)
                    return found[:, : b.shape[1]].copy()
            report.fallback(
                "a single pass of the elimination was not accurate enough, so its factors are kept"
            )
        return self.invert(settings, singular, plan).solve(b)

    def free_fields(self) -> Mask:
        """Return a column for each field, which marks its unknowns to check. Auxiliary ones count apart."""
        labels = np.zeros(len(self.fixed), np.int16)
        for number, mask in enumerate((self.fields or {}).values(), 1):
            labels[mask] = 2 * number
        labels += False if self.auxiliary is None else self.auxiliary
        checked = ~self.fixed if self.unchecked is None else ~(self.fixed | self.unchecked)
        counts = np.bincount(labels[checked], minlength=2 * len(self.fields or ()) + 2)
        self.matrix.layouts[0].comm.Allreduce(MPI.IN_PLACE, counts)
        return (labels[:, None] == (np.flatnonzero(counts) if counts.any() else 0)) & checked[:, None]

    def _suits(self, plan: Plan) -> bool:
        if plan.hierarchy is not None and anywhere(self.matrix.layouts[0].comm, kernels.compiled() is None):
            report.fallback(f"{_ELIMINATION} was given up: its kernels could not be compiled")
            return False
        return plan.hierarchy is not None

    def _routes(self, settings: Settings, plan: Plan | None) -> Iterator[tuple[str, Callable[[], Inverse]]]:
        matrix = self.matrix
        if plan is not None and isinstance(matrix, CellMatrix) and self._suits(plan):
            yield _ELIMINATION, lambda: CondensedSolver(matrix, self.fixed, plan, settings)
        yield settings.method, lambda: _Sparse(self, settings, plan.whole if plan else None, rescaled=True)
        yield (
            f"{settings.method} with strict pivoting",
            lambda: _Sparse(self, settings.preferring(_STRICT_PIVOTING)),
        )


class _Sparse:
    """The general route: PETSc on the assembled matrix."""

    def __init__(
        self, system: System, settings: Settings, analysis: Analysis | None = None, rescaled: bool = False
    ) -> None:
        free = ~system.fixed
        self._free = np.flatnonzero(free)
        with report.timed("factorize"):
            matrix = submatrix(system.matrix.assembled(analysis is not None), free, free)
            fields = {name: mask[free] for name, mask in (system.fields or {}).items()}
            self._units = _to_like_units(matrix, fields) if rescaled and fields else np.ones((1, 1))
            self._solver = PetscSolver(matrix, settings, fields=fields, analysis=analysis)
        if analysis is not None and not self._solver.reused:
            report.count("plans")

    def solve(self, b: Array, transpose: bool = False) -> Array:
        x = np.zeros(b.shape)
        x[self._free] = self._units * self._solver.solve(self._units * b[self._free], transpose)
        return x


def _to_like_units(matrix: PETSc.Mat, fields: Mapping[str, Mask]) -> Array:
    """Scale each field's rows and columns so that its pivots are about 1, and return the factors.

    A solver's own scaling only makes the largest entry of each row 1. That can leave the viscous block of a
    flow at round-off beside the pressure's, depending on the units.
    """
    sizes = FieldSizes(matrix.comm.tompi4py(), fields.values())
    blocks = sizes.of_blocks(lambda x: product(matrix, x))
    pivots = blocks.diagonal()
    for _ in fields:  # A field without a diagonal gets its pivots from the elimination of the others.
        pivots = np.where(pivots > 0, pivots, (blocks * blocks.T) @ quotient(1.0, pivots))
    units = sizes.spread(2.0 ** np.round(-np.log2(np.where(pivots > 0, pivots, 1)) / 2))
    factors = matrix.createVecRight()
    factors.array_w[:] = units[:, 0]
    matrix.diagonalScale(factors, factors)
    return units


class _Checked:
    """A factorization that has solved a trial problem, with a step of iterative refinement if that helps.

    Its transposed solves are tried out when they are first used.
    """

    def __init__(self, inverse: Inverse, system: System, name: str) -> None:
        self._inverse, self._name = inverse, name
        self._refining: Matrix | None = None
        fields = system.free_fields()
        with report.timed("check"):
            trial = KnownSolution(system.matrix, fields)
            error = self._error(trial, False)
            if error > SINGULAR_ERROR:
                raise SingularError(f"it missed a trial solution by {error:.0e}")
            if error > _ERROR_TO_REFINE:
                # About the condition number. It finds a null space that round-off in the entries has masked.
                if (condition := trial.largest(inverse.solve(np.abs(trial.loads)))) > _SINGULAR_AMPLIFICATION:
                    raise SingularError(f"it amplified a load by {condition:.0e}")
                self._refining = system.matrix
                if not self._error(trial, False) < error / 3:
                    self._refining = None
            self._untried: KnownSolution | None = KnownSolution(system.matrix, fields, transpose=True)
        report.route(name if self._refining is None else f"{name}, with iterative refinement")

    def solve(self, b: Array, transpose: bool = False) -> Array:
        with report.timed("solve"):
            if transpose and self._untried is not None:
                if (error := self._error(self._untried, True)) > SINGULAR_ERROR:
                    raise SolverError(
                        f"the transposed solves of the {self._name} miss a trial solution by {error:.0e}. "
                        "Drop any PETSc options, or solve with the adjoint form."
                    )
                self._untried = None
            return self._solve(b, transpose)

    def _solve(self, b: Array, transpose: bool) -> Array:
        x = self._inverse.solve(b, transpose)
        if self._refining is None:
            return x
        return x + self._inverse.solve(b - self._refining.apply(x, transpose), transpose)

    def _error(self, trial: KnownSolution, transpose: bool) -> float:
        try:
            return trial.error(self._solve(trial.loads, transpose))
        except SolverError:
            return np.inf


def solve_with_values(inverse: Inverse, apply: Callable[[Array], Array], b: Array, values: Array) -> Array:
    """Solve with the fixed unknowns set to `values`, which is zero at the free ones."""
    return values + inverse.solve(b - apply(values))
