"""GMRES on the fine system, with the closure's pass r ↦ ū + u′ as the preconditioner."""

from collections.abc import Callable
from numbers import Integral, Real

import numpy as np

from fevms.algebra.arrays import Array
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.solvers import gmres
from fevms.closure.accuracy import Norms
from fevms.errors import InputError, SolverError

_STEPS, _RESTART = 500, 150
_SAFETY = 5


def require_limits(tolerance: float | None, max_iterations: int | None) -> None:
    """Refuse what cannot stop an iteration."""
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, got {tolerance!r}")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations > 0):
        raise InputError(f"max_iterations must be a positive whole number, got {max_iterations!r}")
    if max_iterations is not None and tolerance is None:
        raise InputError("without a tolerance a closure makes one pass, so max_iterations has no meaning")


def iterate(
    matrix: CellMatrix,
    one_pass: Callable[[Array], Array],
    norms: Norms,
    load: Array,
    total: Array,
    tolerance: float,
    max_iterations: int | None,
) -> tuple[Array, tuple[float, ...], float]:
    """Improve the total of a first pass. Returns it, the relative residuals and its estimated error.

    The residual is taken through the pass, which makes it an error: a plain one says little at a high
    contrast. Where the pass is poor it understates the error, by the least eigenvalue that GMRES finds.
    """
    layout, steps = matrix.rows.layout, max_iterations or _STEPS
    residuals, understated, before = [1.0, 1.0], 1.0, np.inf
    while True:
        change, weights = one_pass(load - matrix.apply(total)), norms.weights(total)
        size = max(
            np.sqrt(layout.comm.allreduce(np.sum((weights * change) ** 2))), norms.relative(change, total)
        )
        residuals[-1] = size = float(size)
        wanted, left = tolerance / (_SAFETY * understated), steps + 1 - len(residuals)
        stalled = not size < 0.9 * before
        if size <= wanted or ((stalled or not left) and size * understated <= tolerance):
            return total + change, tuple(residuals), size * understated
        if stalled or not left:
            raise SolverError(_failure(tolerance, size * understated, len(residuals) - 1, stalled))

        def preconditioned(x: Array, weights: Array = weights) -> Array:
            return weights * one_pass(matrix.apply(x / weights))

        run = gmres(layout, preconditioned, weights * change, max(0.8 * wanted / size, 1e-13), left, _RESTART)
        total, before = total + run.solution / weights, size
        history = (size * run.residuals[1:] / run.residuals[0]).tolist()
        # PETSc lists the residual at each restart twice.
        residuals += [value for index, value in enumerate(history, 1) if index % (_RESTART + 1)][:left]
        understated = max(understated, 1 / max(np.abs(run.ritz_values).min(initial=1), 1e-12))


def _failure(tolerance: float, error: float, steps: int, stalled: bool) -> str:
    remedy = "It has stalled: raise the tolerance or" if stalled else "Raise max_iterations or"
    return (
        f"the closure did not meet its tolerance {tolerance:g} in {steps} steps: the total's error is about "
        f'{min(error, 1):.1e}. {remedy} layers, use the projector "weighted" at a high contrast, or use '
        'method="direct".'
    )
