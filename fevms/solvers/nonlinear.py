"""Solves a nonlinear problem for its resolved and unresolved scales."""

import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.options import Options
from fevms.errors import IncompatibleError, SolverError
from fevms.green.solution import Solution, split_solution
from fevms.projectors.projector import Projector
from fevms.report import fallback, recording, route
from fevms.solvers.continuation import solve_from
from fevms.solvers.iterative import require_limits
from fevms.solvers.newton import Newton
from fevms.solvers.pseudo_time import relax_to_steady_state
from fevms.solvers.residuals import Residual, assign


def solve_nonlinear(
    F: ufl.Form,
    u: fem.Function,
    projector: Projector,
    *,
    method: str = "direct",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Solution:
    """Solve F(u; v) = 0 with the projector's conditions, and split u into ū + u′.

    Newton's method runs on PETSc's SNES with a line search, and turns to continuation if it stalls: in the
    data, and then in a pseudo-time. SNES reads PETSc's options database under the prefix `fevms_newton_`.

    Args:
        F: The residual: a linear form on the fine space, in which u appears.
        u: The first guess, a Function in the fine space. It then holds the solution, or after a failure
            the guess again.
        projector: Gives the two spaces, the conditions and any null space.
        method: "direct" factorizes the Jacobian. "gmres" solves each step through the G′ of the Jacobian
            without its advection.
        tolerance: The relative error to leave in each field; 1e-10 by default.
        max_iterations: The Newton steps after which one attempt is given up; 100 by default.
        petsc_options: For the solvers of the matrices that the method inverts.
        petsc_options_prefix: Their prefix in PETSc's options database.

    Raises:
        SolverError: If no solution is found. The message says how far continuation got.
    """
    with recording() as report:
        residual = Residual(F, u, projector, method, petsc_options, petsc_options_prefix)
        total, history = newton_solution(residual, tolerance, max_iterations, patient=True)
        return split_solution(
            residual.nesting, total, residual.resolved(total), residuals=history, report=report
        )


def newton_solution(
    residual: Residual, tolerance: float | None, max_iterations: int | None, patient: bool = False
) -> tuple[Array, tuple[float, ...]]:
    """The solution from the guess that the residual's u holds, and the history of the relative residual.

    Args:
        patient: Whether to try steps in a pseudo-time where continuation fails.
    """
    require_limits(tolerance, max_iterations)
    route("Newton's method with a line search")
    newton, guess = Newton(residual, max_iterations), residual.u.x.array.copy()
    try:
        x = _solved(newton, residual.state(), tolerance or 1e-10, patient)
    except BaseException:
        residual.u.x.array[:] = guess
        raise
    assign(residual.u, residual.on_fine(x))
    return x, relative_history(newton.norms)


def _solved(newton: Newton, guess: Array, tolerance: float, patient: bool) -> Array:
    try:
        return solve_from(newton, guess, tolerance)
    except SolverError as error:
        if not patient or newton.residual.is_linear or isinstance(error, IncompatibleError):
            raise
        fallback(f"to steps in a pseudo-time: {error}")
        if (x := relax_to_steady_state(newton, guess, tolerance)) is None:
            raise
        return x


def relative_history(norms: list[float]) -> tuple[float, ...]:
    """Norms as parts of the first."""
    return tuple(float(norm / (norms[0] or 1)) for norm in norms)
