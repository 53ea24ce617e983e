"""The implicit problem of one stage of a time step, solved again and again with one compiled form."""

from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import ConvergenceError, InputError
from fevms.solvers.continuation import solve_from
from fevms.solvers.newton import Newton
from fevms.solvers.residuals import Residual


class StageSolver:
    """Solves a stage by Newton's method, and by continuation if that fails."""

    def __init__(
        self, residual: Residual, rate: fem.Constant, tolerance: float, max_iterations: int | None
    ) -> None:
        self.newton, self._rate, self._last_rate = Newton(residual, tolerance, max_iterations), rate, 0.0

    def solve(self, guess: Array, last: Array) -> Array:
        """Return the stage's state, from a guess at it or, if that fails, from the last state."""
        if self._last_rate != float(self._rate.value):
            self._last_rate = float(self._rate.value)
            self.newton.operator_changed()
        try:
            return self.newton.solve(guess)
        except (ConvergenceError, InputError):
            report.fallback("from the extrapolated state to the last one, where Newton's method stalled")
        try:
            return solve_from(self.newton, last)
        except ConvergenceError as error:
            raise ConvergenceError(
                "Newton's method found no solution for this step. Take shorter steps, or refine the fine "
                "space; or the solution blows up about here."
            ) from error
