"""GMRES on the fine system, with the closure's pass r ↦ ū + u′ as the preconditioner."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl

from fevms import report
from fevms.algebra.arrays import Array, chunks
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.matrix_free import GmresRun, gmres
from fevms.algebra.options import require_limits
from fevms.errors import InputError, SolverError
from fevms.lod.cells import CondensedCells
from fevms.lod.equation import CoarseEquation, Lift
from fevms.lod.local_green import LocalGreen
from fevms.lod.norms import Norms

_STEPS, _RESTART, _STEPS_TO_ESTIMATE = 500, 250, 60
_SAFETY = 3  # between the estimate that the iteration aims at and the tolerance
_AIM = 0.6  # GMRES aims this far below what is needed, so that one run mostly suffices.
_STALLED = 0.9  # A run that leaves more than this share of the residual has stalled.
_CONFIRMING = 1e-2  # By so much must a residual fall before its correction counts as the error.
_LEAST_REDUCTION = 1e-12  # One run of GMRES gains no more in double precision.
_UNSEEN_SHARE = 1e-2  # of what a random function has of each mode
_HIGH_CONTRAST = 50  # Beyond this, the messages recommend the projector "weighted".


def require_stopping_rule(tolerance: float | None, max_iterations: int | None) -> None:
    """Refuse a tolerance or a limit on the steps that is invalid, and a limit without a tolerance."""
    require_limits(tolerance, max_iterations)
    if max_iterations is not None and tolerance is None:
        raise InputError("without a tolerance a closure makes one pass, so max_iterations has no meaning")


class Iteration:
    """Solves the fine problem by GMRES, with one pass of the closure as the left preconditioner.

    The preconditioned residual approximates the error, where a plain one says little at a high contrast. But
    the pass can be nearly blind to some errors, such as the difference between two channels that share their
    coarse cells, so it is first tried on a problem whose solution is known. Near a resonance, its response
    to a rough error can also hide a smooth one, so the last estimate is confirmed by solving for that error.
    """

    def __init__(self, green: LocalGreen, equation: CoarseEquation, norms: Norms) -> None:
        self.green, self.equation, self.norms = green, equation, norms
        self._cells, self._matrix = green.cells, green.cells.matrix

    def one_pass(self, residual: Array) -> Array:
        """Return ū + u′ for a load, without Dirichlet data."""
        levels = self._cells.levels
        change = levels.adjusted(self.green.total(residual, Lift(), self.equation)[1])
        # A weak term turns round-off into a huge level. GMRES could not remove what one subtraction leaves.
        return change if levels.weak is None else levels.adjusted(change)

    def correction(self, residual: Array, total: Array, goal: float) -> Array:
        """Estimate the error of ū + u′, by a few GMRES steps that aim at this preconditioned residual."""
        change, weights = self.one_pass(residual), self.norms.weights(total)
        if (size := self._length(weights * change)) <= goal:
            return change
        return self._run(change, weights, goal / size, _STEPS_TO_ESTIMATE).solution / weights

    def improve(
        self, load: Array, total: Array, tolerance: float, max_iterations: int | None
    ) -> tuple[Array, tuple[float, ...], float]:
        """Iterate from a first pass. Return ū + u′, the relative residuals and the estimated error."""
        steps, residuals, before = max_iterations or _STEPS, [1.0, 1.0], np.inf
        understated, precise = self._understatement, total.astype(np.longdouble)
        while True:
            change, weights = self.one_pass(_residual(self._matrix, load, precise)), self.norms.weights(total)
            residuals[-1] = size = self._size(change, total)
            wanted, left = tolerance / (_SAFETY * understated), steps + 1 - len(residuals)
            stalled = left > 0 and not size < _STALLED * before
            if size <= wanted or ((stalled or not left) and size * understated <= tolerance):
                run = self._run(change, weights, _CONFIRMING, _STEPS_TO_ESTIMATE)
                report.count("confirming steps", max(len(run.residuals) - 1, 0))
                measured = self._size(run.solution / weights, total)
                if measured <= tolerance:
                    return total + run.solution / weights, tuple(residuals), max(size * understated, measured)
                understated = measured / size
                wanted = tolerance / (_SAFETY * understated)
            if stalled or not left:
                error = min(size * understated, 1)
                raise SolverError(
                    f"the closure did not meet its tolerance {tolerance:g} in {len(residuals) - 1} steps: "
                    f"the total's error is about {error:.1e}. "
                    + ("It has stalled: raise the tolerance or" if stalled else "Raise max_iterations or")
                    + f" layers{self._remedies}."
                )
            run = self._run(change, weights, _AIM * wanted / size, left)
            precise += run.solution / weights
            total, before = precise.astype(float), size
            history = (size * run.residuals[1:] / run.residuals[0]).tolist()
            # PETSc lists the residual at each restart twice.
            residuals += [value for index, value in enumerate(history, 1) if index % (_RESTART + 1)][:left]
            understated = max(understated, _inverse_of_least(run))

    @cached_property
    def _understatement(self) -> float:
        """The factor by which an error can be larger than its preconditioned residual.

        A random error holds some of every mode, so GMRES cannot remove it without finding them all.
        """
        cells, layout, steps = self._cells, self._matrix.rows.layout, 0
        weights = self.norms.balancing
        noise = np.random.default_rng(layout.comm.rank).standard_normal(weights.shape) / weights
        error, factor = cells.levels.adjusted(cells.functionals.fine.free_part(noise)), 1.0
        while (size := self._length(weights * error)) > _UNSEEN_SHARE:
            if steps >= 2 * _STEPS:
                raise SolverError(
                    f"the closure is too poor a preconditioner to meet a tolerance: {steps} steps do not "
                    f"solve a trial problem. Raise layers{self._remedies}."
                )
            change = self.one_pass(self._matrix.apply(error))
            seen = self._length(weights * change)
            factor = max(factor, size / max(seen, 1e-16 * size))
            run = self._run(change, weights, 0.3 * _UNSEEN_SHARE / (factor * seen or 1), 2 * _STEPS - steps)
            error -= run.solution / weights
            factor, steps = max(factor, _inverse_of_least(run)), steps + len(run.residuals)
        report.count("trial steps", steps)
        return factor

    @property
    def _remedies(self) -> str:
        return f'{better_projector(self._cells)}, or use method="direct"'

    def _run(self, change: Array, weights: Array, reduction: float, steps: int) -> GmresRun:
        def preconditioned(x: Array) -> Array:
            return weights * self.one_pass(self._matrix.apply(x / weights))

        layout = self._matrix.rows.layout
        return gmres(
            layout, preconditioned, weights * change, max(reduction, _LEAST_REDUCTION), steps, _RESTART
        )

    def _size(self, change: Array, total: Array) -> float:
        return max(self._length(self.norms.weights(total) * change), self.norms.relative(change, total))

    def _length(self, x: Array) -> float:
        return float(np.sqrt(self._cells.nesting.comm.allreduce(np.sum(x**2))))


def _inverse_of_least(run: GmresRun) -> float:
    return float(1 / max(np.abs(run.ritz_values).min(initial=1), 1e-16))


def _residual(matrix: CellMatrix, load: Array, total: Array) -> Array:
    """Return the residual in extended precision. At a contrast of 1e7, doubles would stop at 1e-8."""
    layout, table = matrix.rows.layout, matrix.rows.table
    values = layout.with_ghosts(total)[:, 0]
    product = np.zeros_like(values)
    for part in chunks(len(table), table.shape[1] ** 2):
        terms = np.einsum("cij,cj->ci", matrix.blocks[matrix.kinds[part]], values[table[part]])
        np.add.at(product, table[part].ravel(), terms.ravel())
    return (load - layout.accumulate(product)[:, None]).astype(float)


def better_projector(cells: CondensedCells) -> str:
    """Return a clause that names a projector which would localize better, or nothing."""
    name, space = cells.projector_name, cells.nesting.fine
    quasi = "" if name in ("quasi", "weighted") else ', or use the projector "quasi"'
    if name == "weighted" or space.ufl_element().is_mixed:
        return quasi and f"{quasi}, which takes mixed spaces in Python"
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    laplacian = cells.nesting.cell_matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    traces = [np.abs(m.blocks.trace(axis1=1, axis2=2))[m.kinds] for m in (cells.matrix, laplacian)]
    if spread(cells.nesting.comm, traces[0] / traces[1]) > _HIGH_CONTRAST:
        return ', or use the projector "weighted", which localizes at a high contrast'
    return quasi


def spread(comm: MPI.Comm, values: Array) -> float:
    """Return the ratio of the largest value on any rank to the least."""
    least = comm.allreduce(float(values.min(initial=np.inf)), MPI.MIN)
    return comm.allreduce(float(values.max(initial=0)), MPI.MAX) / least if least else np.inf
