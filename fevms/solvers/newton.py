"""Newton's method with a line search. A factorization is kept while it serves, with Broyden's updates."""

from __future__ import annotations

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import InputError, SolverError
from fevms.solvers import snes
from fevms.solvers.residuals import Residual
from fevms.solvers.sizes import FieldSizes

_SLOW = 0.3  # a step that leaves more than this of the residual calls for a new Jacobian
_STALLED, _MOST_STALLS = 0.8, 3
_STEPS_PER_FACTORIZATION = 6  # about what one costs
_MOST_UPDATES = 12
_FIRST_RATE = 0.05  # the least that is assumed after one step, when only the residual has shown a rate
_ROUND_OFF = 1e-13


class Stalled(SolverError):
    """Newton's method did not converge from this guess."""


class Newton:
    """Solves F(x) = shift, from guesses that meet the conditions.

    Attributes:
        stale: Whether the next step must factorize.
        predicted: Whether the next guess comes from a step of its own, which `norms` then counts.
        norms: The norms of the scaled residual: at the first guess, and after each step since.
        weights: The scale of each equation. A solve sets them unless they are `weighed`.
    """

    def __init__(self, residual: Residual, max_iterations: int | None) -> None:
        self.residual, self.sizes, self.most = residual, FieldSizes(residual.unknowns), max_iterations or 100
        self.stale, self.predicted = True, False
        self.norms: list[float] = []
        self.weights = np.zeros((0, 1))
        self.weighed = False
        self._fewest, self._surplus = np.inf, 0.0

    def linearize(self, x: Array) -> None:
        """Factorize at a state."""
        self.stale = True
        self.residual.linearize(x)
        self.stale, self._fewest, self._surplus = False, np.inf, 0.0

    def weigh(self, typical: Array) -> None:
        """Scale each field's equations by the size of their terms at a state of this size."""
        terms = self.residual.matrix.apply(self.sizes.scrambled(self.sizes.spread(typical)))
        self.weighed, self.weights = True, 1 / self.sizes.spread(self.residual.unknowns.free_part(terms))

    def scaled(self, value: Array) -> Array:
        """The part of F that a step can remove, with each field's weight."""
        f, null = self.residual.unknowns.free_part(value), self.residual.null_space
        return self.weights * (f if null is None else null.balanced(f))

    def solve(self, guess: Array, tolerance: float, shift: Array | None = None) -> Array:
        """The solution, to a relative `tolerance` in each primary field. Raises Stalled otherwise."""
        try:
            descent = _Descent(self, guess, tolerance, shift)
            descent.run()
        except (InputError, SolverError) as error:  # F is not finite at the guess, or F′ is singular
            self.stale = True
            raise Stalled(str(error)) from error
        if shift is None:
            self.residual.require_compatible(descent.x, descent.value)
        # Over a series of like problems, a new Jacobian pays once the old one has cost as much in steps.
        self._fewest = min(self._fewest, descent.count)
        self._surplus += descent.count - self._fewest
        self.stale = self._surplus > _STEPS_PER_FACTORIZATION or not self.residual.keeps
        return descent.x


class _Descent:
    """One solve. `x` is the last state that was accepted, and `value` is F there."""

    def __init__(self, newton: Newton, guess: Array, tolerance: float, shift: Array | None) -> None:
        self._newton, self._residual, self._sizes = newton, newton.residual, newton.sizes
        self._tolerance, self._shift = tolerance, 0.0 if shift is None else shift
        self.x, self.value, self.count = guess, self._residual.evaluate(guess), 0
        self._steps: list[Array] = []
        self._exact = self._converged = False  # whether F′ is that of x
        self._stalls, self._last_size = 0, 0.0
        self._renew()
        if not newton.weighed:
            newton.weigh(np.abs(guess) + np.abs(self._residual.inverse.solve(self.value - self._shift)))

    def run(self) -> None:
        while True:
            self._norm: float | None = None
            self._trial = self.value
            snes.iterate(self._residual.unknowns.layout, self.x, self._function, self._step, self._is_over)
            if self._converged or self._at_round_off():
                return
            if self._exact or self._stalls >= _MOST_STALLS or self.count >= self._newton.most:
                raise Stalled(f"Newton's method stopped converging at its step {self.count + 1}")
            self._newton.stale = True  # the line search found no descent along an old Jacobian's step

    def _renew(self) -> None:
        if self._newton.stale:
            self._newton.linearize(self.x)
            self._steps, self._exact = [], True

    def _function(self, x: Array) -> Array:
        residual = self._residual
        if self._norm is not None:
            try:
                self._trial = residual.evaluate(x)
            except InputError:  # not finite here, so the line search steps back
                return np.full_like(x, np.inf)
        return self._newton.scaled(self._trial - self._shift)

    def _step(self, f: Array) -> Array:
        """F′⁻¹f, corrected by what the steps since the factorization have shown."""
        self._renew()
        step, steps = self._residual.inverse.solve(f / self._newton.weights), self._steps
        if len(steps) == 1:
            primary = ~self._residual.unknowns.auxiliary[:, None]
            self._metric = primary / self._sizes.spread(np.abs(steps[0]) + np.abs(self.x))
        for index, earlier in enumerate(steps, 1):
            scaled = self._metric * earlier
            products = np.array([np.vdot(self._metric * step, scaled), np.vdot(scaled, scaled)])
            along, square = self._residual.unknowns.layout.comm.allreduce(products)
            share = along / square if square else 0.0
            step = step + share * steps[index] if index < len(steps) else step / max(1 - share, 0.2)
        steps.append(step)
        return step

    def _is_over(self, x: Array, norm: float) -> bool:
        newton, before = self._newton, self._norm
        self._norm = norm
        if before is None:
            newton.norms += [norm] * (newton.predicted or not newton.norms)
            newton.predicted, self._converged = False, norm == 0
            return self._converged
        report.count("Newton steps")
        newton.norms.append(norm)
        size = self._sizes.relative(self._steps[-1], x)
        is_full = self._sizes.relative(self.x - x - self._steps[-1], x) <= 1e-6 * size + 1e-15
        fall, was_exact = norm / before, self._exact
        # If the steps go on shrinking at this rate, the rest of them add up to the error.
        rate = max(fall, size / self._last_size if self._last_size else _FIRST_RATE)
        self.x, self.value, self.count, self._last_size, self._exact = (
            x,
            self._trial,
            self.count + 1,
            size,
            False,
        )
        self._converged = is_full and rate < 0.9 and size * rate / (1 - rate) <= self._tolerance
        self._converged = self._converged or (not 1e-9 < fall < _SLOW and self._at_round_off())
        self._stalls = self._stalls + was_exact if fall > _STALLED else 0
        serves = is_full and fall < _SLOW and len(self._steps) <= _MOST_UPDATES
        newton.stale = not (serves and self._residual.keeps)
        return self._converged or self._stalls >= _MOST_STALLS or self.count >= newton.most

    def _at_round_off(self) -> bool:
        """Whether the residual is no larger than the rounding of its terms."""
        terms = self._residual.unknowns.free_part(self._residual.matrix.apply(self._sizes.scrambled(self.x)))
        return self._norm is not None and self._norm <= _ROUND_OFF * self._sizes.norm(
            self._newton.weights * terms
        )
