"""GMRES on the fine system, with the closure's pass r ↦ ū + u′ as the preconditioner."""

from functools import cached_property
from numbers import Integral, Real

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array, chunks
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.matrix_free import GmresRun, gmres
from fevms.errors import InputError, SolverError
from fevms.lod.advice import better_projector
from fevms.lod.equation import CoarseEquation, Lift
from fevms.lod.local_green import LocalGreen
from fevms.lod.norms import Norms

_STEPS, _RESTART, _STEPS_TO_ESTIMATE = 500, 250, 60
_SAFETY = 3
_UNSEEN_SHARE = 1e-2  # of what a random function has of each mode


def require_limits(tolerance: float | None, max_iterations: int | None) -> None:
    """Refuse what cannot stop an iteration."""
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, got {tolerance!r}")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations > 0):
        raise InputError(f"max_iterations must be a positive whole number, got {max_iterations!r}")
    if max_iterations is not None and tolerance is None:
        raise InputError("without a tolerance a closure makes one pass, so max_iterations has no meaning")


class Iteration:
    """The residual is taken through the pass, which makes it an error: a plain one says little at a high
    contrast. But the pass can be nearly blind to some errors, such as the difference between two channels
    that share their coarse cells. So it is first tried on a problem whose solution is known.
    """

    def __init__(self, green: LocalGreen, equation: CoarseEquation, norms: Norms) -> None:
        self.green, self.equation, self.norms = green, equation, norms
        self._cells, self._matrix = green.cells, green.cells.matrix

    def one_pass(self, residual: Array) -> Array:
        """ū + u′ for a load, without Dirichlet data."""
        return self._cells.levels.adjusted(self.green.total(residual, Lift(), self.equation)[1])

    def correction(self, residual: Array, total: Array, goal: float) -> Array:
        """What a total lacks, as far as a few steps find it that aim at this relative residual."""
        change, weights = self.one_pass(residual), self.norms.weights(total)
        if (size := self._length(weights * change)) <= goal:
            return change
        return self._run(change, weights, goal / size, _STEPS_TO_ESTIMATE).solution / weights

    def improve(
        self, load: Array, total: Array, tolerance: float, max_iterations: int | None
    ) -> tuple[Array, tuple[float, ...], float]:
        """From the total of a first pass: a better one, the relative residuals and its estimated error."""
        steps, residuals, before = max_iterations or _STEPS, [1.0, 1.0], np.inf
        understated, precise = self._understatement, total.astype(np.longdouble)
        while True:
            change, weights = self.one_pass(_residual(self._matrix, load, precise)), self.norms.weights(total)
            residuals[-1] = size = max(self._length(weights * change), self.norms.relative(change, total))
            wanted, left = tolerance / (_SAFETY * understated), steps + 1 - len(residuals)
            stalled = left > 0 and not size < 0.9 * before
            if size <= wanted or ((stalled or not left) and size * understated <= tolerance):
                return total + change, tuple(residuals), size * understated
            if stalled or not left:
                error = min(size * understated, 1)
                raise SolverError(
                    f"the closure did not meet its tolerance {tolerance:g} in {len(residuals) - 1} steps: "
                    f"the total's error is about {error:.1e}. "
                    + ("It has stalled: raise the tolerance or" if stalled else "Raise max_iterations or")
                    + f" layers{self._remedies}."
                )
            run = self._run(change, weights, 0.6 * wanted / size, left)
            precise += run.solution / weights
            total, before = precise.astype(float), size
            history = (size * run.residuals[1:] / run.residuals[0]).tolist()
            # PETSc lists the residual at each restart twice.
            residuals += [value for index, value in enumerate(history, 1) if index % (_RESTART + 1)][:left]
            understated = max(understated, _inverse_of_least(run))

    @cached_property
    def _understatement(self) -> float:
        """How many times larger an error can be than what the pass makes of its residual.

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
        return gmres(layout, preconditioned, weights * change, max(reduction, 1e-12), steps, _RESTART)

    def _length(self, x: Array) -> float:
        return float(np.sqrt(self._cells.nesting.comm.allreduce(np.sum(x**2))))


def _inverse_of_least(run: GmresRun) -> float:
    return float(1 / max(np.abs(run.ritz_values).min(initial=1), 1e-16))


def _residual(matrix: CellMatrix, load: Array, total: Array) -> Array:
    """In extended precision: at a contrast of 1e7, the usual round-off would act like an error of 1e-8."""
    layout, table = matrix.rows.layout, matrix.rows.table
    values = layout.with_ghosts(total)[:, 0]
    product = np.zeros_like(values)
    for part in chunks(len(table), table.shape[1] ** 2):
        terms = np.einsum("cij,cj->ci", matrix.blocks[matrix.kinds[part]], values[table[part]])
        np.add.at(product, table[part].ravel(), terms.ravel())
    return (load - layout.accumulate(product)[:, None]).astype(float)
