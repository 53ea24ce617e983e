"""Newton's method from any first guess x₀, by continuation where it stalls.

The path solves F(x) = (1 − s)F(x₀), with the Dirichlet data s of the way from x₀'s to the problem's. From
rest that raises sources and boundary data together, which for a flow raises the Reynolds number.
"""

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import SingularError, SolverError
from fevms.solvers.newton import Newton, Stalled

_ON_THE_WAY = 1e-3  # the tolerance of the states before the last
_LEAST_ADVANCE, _LEAST_START = 2e-3, 1e-7
_MOST_ATTEMPTS = 200
_QUICK = 6  # Newton steps


def solve_from(newton: Newton, guess: Array, tolerance: float) -> Array:
    """The solution of F(x) = 0. Raises SolverError, with how far the path went, if there seems to be none."""
    residual = newton.residual
    x, start = _linearized_start(newton, guess)
    gap = residual.values() - residual.unknowns.fixed_part(x)
    imbalance = start + residual.matrix.apply(gap)
    if residual.null_space is not None and all(mode.auxiliary for mode in residual.null_space.modes):
        residual.require_compatible(x + gap, imbalance)  # the divergence is linear, so this is final
    tangent = gap - residual.inverse.solve(imbalance)
    if not newton.weighed:
        newton.weigh(np.abs(x) + np.abs(tangent))

    newton.norms += [newton.sizes.norm(newton.scaled(imbalance))] * (not newton.norms)

    # With no data to bring in, the line search may have the first step too.
    predicts = newton.sizes.relative(gap, x) > 0
    primary = ~residual.unknowns.auxiliary[:, None]
    reached, advance, reason = 0.0, 1.0, ""
    for attempt in range(_MOST_ATTEMPTS):
        target = min(1.0, reached + advance)
        move = (target - reached) * tangent * (predicts or attempt > 0)
        newton.stale |= attempt > 0 or newton.sizes.norm(move * primary) > 0.1 * newton.sizes.norm(
            x * primary
        )
        before, newton.predicted = len(newton.norms), predicts or attempt > 0
        try:
            if target == 1:
                return newton.solve(x + move, tolerance)
            found = newton.solve(x + move, max(tolerance, _ON_THE_WAY), (1 - target) * start)
        except Stalled as error:
            reason = str(error)
            if attempt == 0:
                report.fallback(f"to continuation from the first guess: {reason}")
            advance = (target - reached) / (3 if reached else 4)
            if advance < max(_LEAST_ADVANCE * reached, _LEAST_START):
                break
            continue
        report.count("continuation steps")
        x, tangent = found, (found - x) / (target - reached)
        reached, advance = target, (target - reached) * (2.5 if len(newton.norms) - before <= _QUICK else 1.5)
    raise SolverError(
        f"no solution was found. Continuation got {reached:.1%} of the way, and no further ({reason}): it "
        "removed that share of the first guess's residual. The problem may have no solution, as past a "
        "fold; or it needs a better first guess or a finer fine space."
    )


def _linearized_start(newton: Newton, x: Array) -> tuple[Array, Array]:
    """The guess and F there. It is moved off a null space that only this state has, as u = 0 for u³."""
    residual = newton.residual
    value = residual.evaluate(x)
    try:
        newton.linearize(x)
    except SingularError as error:
        if residual.is_linear:
            raise
        raise SingularError(f"at the first guess {error} Or give another first guess.") from error
    null = residual.null_space
    if null is None or residual.is_linear or all(mode.auxiliary for mode in null.modes):
        return x, value
    shifts = null.vectors[:, [not mode.auxiliary for mode in null.modes]].sum(axis=1, keepdims=True)
    moved = x + newton.sizes.spread(x) * shifts
    moved_value = residual.evaluate(moved)
    newton.linearize(moved)
    return (moved, moved_value) if residual.null_space is None else (x, value)
