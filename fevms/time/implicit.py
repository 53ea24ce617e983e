"""Implicit steps: each stage is solved by Newton's method, with one compiled form and a kept Jacobian."""

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.sizes import FieldSizes
from fevms.errors import ConvergenceError, IncompatibleError, InputError
from fevms.solvers.continuation import solve_from
from fevms.solvers.newton import Newton
from fevms.subgrid.transient import TransientProblem
from fevms.time.schemes import History, Stage, combined
from fevms.time.stepper import FineStepper

_MOST_STATES = 10  # a polynomial through more states amplifies Newton's own error too much
_DIFFERENCE = 1e-6  # of a field, by which it is moved for a difference quotient
_RATE_BAND = 1.1  # within this factor of its own rate, a kept Jacobian still gains a digit in each iteration


class ImplicitStepper(FineStepper):
    """Steps a problem with all its terms implicit."""

    def __init__(self, problem: TransientProblem) -> None:
        super().__init__(problem)
        self._equations = problem.equations
        self._newton = Newton(self._equations, problem.tolerance, problem.max_iterations)
        self._predictor = Predictor(self.unknowns.sizes)
        # Where data change, watching would slow the cheap steps of a linear equation.
        self.watched |= problem.term is None and not self._equations.is_linear
        self._kept_rate = 0.0  # that at which Newton's method was last told to make a new Jacobian

    def solve(self, stage: Stage, history: History) -> Array:
        problem, last = self.problem, history.states[0]
        problem.set_derivative(stage.rate, self._equations.on_fine(stage.past), stage.width)
        with problem.at(stage.time):
            if self._equations.is_linear:
                state = self._newton.solve(last)
            else:
                state = self._iterated(self._predictor.guess(history, stage.elapsed), last, stage.rate)
            if not np.isfinite(problem.nesting.comm.allreduce(state.sum())):
                raise ConvergenceError(
                    "the solution is no longer finite. It may blow up, or need shorter steps."
                )
        self._last = stage, state
        return state

    def propagate(self, error: Array) -> Array:
        (stage, state), equations = self._last, self._equations
        error = error * ~self.problem.is_algebraic
        if not (share := self.unknowns.sizes.relative(error, state)) or not hasattr(equations, "inverse"):
            return error
        if equations.is_linear:
            return equations.inverse.solve(stage.rate * self.problem.mass_times(error))
        # The kept Jacobian is that of an earlier state, where errors may have grown that now decay. So it
        # only turns the present F′(u) times the error, which a difference quotient gives, into a change.
        self.problem.fix_derivative(equations.on_fine(stage.rate * (state - stage.past)))
        scale = _DIFFERENCE / share
        change = equations.evaluate(state + scale * error) - equations.evaluate(state)
        return (error - equations.inverse.solve(change / scale)) * ~self.problem.is_algebraic

    def round_off(self, state: Array) -> Array:
        return self._newton.round_off(state)

    def residuals(self) -> tuple[float, ...]:
        return self._newton.pop_residuals()

    def _iterated(self, guess: Array, last: Array, rate: float) -> Array:
        if not 1 / _RATE_BAND < self._kept_rate / rate < _RATE_BAND:
            self._newton.operator_changed()
            self._kept_rate = rate
        try:
            return self._newton.solve(guess)
        except IncompatibleError as error:
            if self.problem.algebraic:
                raise
            # With a time derivative in every equation, a shorter step has a solution whatever the data.
            raise ConvergenceError("Newton's method met a singular Jacobian") from error
        except (ConvergenceError, InputError):
            if not self.patient:
                raise
            report.fallback("from the extrapolated state to the last one, where Newton's method stalled")
        return solve_from(self._newton, last)


class Predictor:
    """Extrapolates a run by the polynomial degree that would have served best in the last step.

    The error of a degree is the next term of Newton's interpolation formula, so a smooth history gets a high
    degree and a rough one a low degree. It keeps more states than a history does, as divided differences.
    """

    def __init__(self, sizes: FieldSizes) -> None:
        self._sizes = sizes
        self._differences: list[Array] = []
        self._distances = np.zeros(0)

    def guess(self, history: History, elapsed: float) -> Array:
        """Return the extrapolated state, some time after the latest of a history."""
        self._follow(history)
        factors = np.cumprod([1, *(elapsed + self._distances[:-1])])
        largest = self._sizes.largest(self._differences, primary=True)
        terms = factors[1:, None] * largest[1:]
        errors = (terms / np.maximum(terms, np.maximum(largest[0], np.finfo(float).tiny))).max(axis=1)
        return combined(factors[: int(np.argmin(errors)) + 2 if len(errors) else 1], self._differences)

    def _follow(self, history: History) -> None:
        latest = self._differences[0] if self._differences else None
        known = next((i for i, state in enumerate(history.states) if state is latest), None)
        if known is None or len(history.states) == 1:
            self._differences, self._distances, known = [history.states[-1]], np.zeros(1), len(history.widths)
        for index in reversed(range(known)):
            self._distances = np.append(0, history.widths[index] + self._distances[: _MOST_STATES - 1])
            differences = [history.states[index]]
            for older, distance in zip(self._differences, self._distances[1:], strict=False):
                differences.append(differences[-1] - older)
                differences[-1] /= distance
            self._differences = differences
