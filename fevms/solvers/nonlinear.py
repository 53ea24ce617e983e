"""Solves a nonlinear problem for its resolved and unresolved scales."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.algebra.options import Options, Settings
from fevms.errors import AccuracyWarning, warn
from fevms.green.solution import Solution, split_solution
from fevms.projectors.projector import Projector
from fevms.report import recording, route
from fevms.solvers.continuation import first_success, in_pseudo_time, raising_source, solve_from
from fevms.solvers.newton import Newton
from fevms.solvers.residuals import Residual, assign

_NOTABLE_ROUND_OFF = 1e-8  # Linear solves on very fine spaces leave up to this much too.


@dataclass(frozen=True)
class SteadyProblem:
    """The problem F(u; v) = 0 with a projector's conditions.

    Attributes:
        source: The linear form of the sources that depend on u, if F has the term −source.
        source_name: What messages call them.
    """

    F: ufl.Form
    u: fem.Function
    projector: Projector
    source: ufl.Form | None = None
    source_name: str = "the source"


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

    Newton's method is damped where it needs to be. If it stalls, it turns to continuation in the data, and
    then to steps in a pseudo-time. Where a problem has several solutions, these can lead to another one.
    Of PETSc's options under the prefix `fevms_newton_`, it reads `snes_monitor`, `snes_linesearch_max_it` and
    `snes_linesearch_type`, where "basic" turns the damping off.

    Args:
        F: The residual: a linear form on the fine space, in which u appears.
        u: The first guess, a Function in the fine space. It then holds the solution, or after a failure
            the guess again.
        projector: Gives the two spaces, the conditions and any null space.
        method: "direct" factorizes the Jacobian. "gmres" solves each step through the G′ of the Jacobian
            without its advection.
        tolerance: The relative error to leave in each field; 1e-10 by default. There is a warning if
            round-off leaves more than that, and more than 1e-8.
        max_iterations: The Newton steps after which one attempt is given up; 100 by default.
        petsc_options: For the solvers of the matrices that the method inverts.
        petsc_options_prefix: Their prefix in PETSc's options database.

    Raises:
        ConvergenceError: If no solution is found. The message says how far continuation got.
    """
    return solve_problem(
        SteadyProblem(F, u, projector),
        method=method,
        tolerance=tolerance,
        max_iterations=max_iterations,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
    )


def solve_problem(
    problem: SteadyProblem,
    better_guess: fem.Function | None = None,
    patient: bool = True,
    *,
    method: str = "direct",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Solution:
    """Solve as `solve_nonlinear` does.

    Args:
        better_guess: Is tried before the guess that u holds.
        patient: Whether to go on if continuation in the data fails.
    """
    u, settings = problem.u, Settings.of(petsc_options, petsc_options_prefix)
    with recording() as report:
        residual = Residual(problem.F, u, problem.projector, settings, method)
        newton, given = Newton(residual, tolerance, max_iterations), residual.state()
        guesses = [given] if better_guess is None else [to_column(better_guess), given]
        route("Newton's method with a line search")
        try:
            total = first_success(_routes(newton, guesses, problem, patient))
        except BaseException:
            assign(u, given)
            raise
        assign(u, total)
        if newton.error > max(newton.tolerance, _NOTABLE_ROUND_OFF):
            warn(
                AccuracyWarning,
                f"round-off leaves a relative error of about {newton.error:.0e}, above the tolerance "
                f"{newton.tolerance:g}. A high contrast or a large offset in a field can cause this.",
                topic="round-off in Newton's method",
                severity=newton.error,
            )
        facts = {"residuals": newton.pop_residuals(), "report": report}
        return split_solution(residual.nesting, total, residual.resolved(total), **facts)


def _routes(
    newton: Newton, guesses: list[Array], problem: SteadyProblem, patient: bool
) -> Iterator[tuple[str, Callable[[], Array]]]:
    """Yield the ways to a solution, the cheapest first."""
    yield "Newton's method", partial(solve_from, newton, *guesses)
    if not patient or newton.residual.is_linear:
        return
    if newton.residual.functionals.fields.settled:
        yield "steps in a pseudo-time", partial(in_pseudo_time, newton, guesses[-1])
    if problem.source is not None:
        raised = partial(raising_source, newton, guesses[-1], problem.source, problem.source_name)
        yield f"raising {problem.source_name} from zero", raised
