"""Newton's method for an equation that can be written on coarser fine spaces, where steps are cheap."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem

from fevms import report
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.scales.scales import Scales
from fevms.solvers.nonlinear import newton_solution, solve_nonlinear
from fevms.solvers.residuals import Residual

LEVELS_FROM = 6000  # unknowns; below that, setting up a level costs more than it saves
_TOLERANCE = 1e-3

type Problem = Callable[[Scales], tuple[ufl.Form, fem.Function, Projector]]
# A harder try on a space where Newton's method failed. It may end all tries with a SolverError.
type Retry = Callable[[Scales], fem.Function | None]


def solve_from_coarser(own: tuple, problem: Problem, retry: Retry | None, **settings: Any) -> Solution:
    """Solve (F, u, P) from the solution on a coarser fine space or, if that misleads, from what u holds."""
    F, u, projector = own
    given, scales = u.x.array.copy(), projector.scales
    with report.recording() as account:
        with suppress(InputError):  # other cells sample the coefficients at other points
            guess_from_coarser(problem, scales, u, retry)
        try:
            solution = solve_nonlinear(F, u, projector, **settings)
        except (InputError, SolverError):
            if not anywhere(scales.nesting.comm, (u.x.array != given).any()):
                raise
            report.fallback("from the guess of a coarser fine space, which led to no solution")
            u.x.array[:] = given
            solution = solve_nonlinear(F, u, projector, **settings)
    return replace(solution, report=account)


def guess_from_coarser(problem: Problem, scales: Scales, u: fem.Function, retry: Retry | None = None) -> None:
    """Put into u the solution with one halving less, found in the same way. If there is none, u stays."""
    if scales.nesting.dofs.layout.size < LEVELS_FROM or (coarser := one_halving_less(scales)) is None:
        return
    try:
        with warnings.catch_warnings(action="ignore"):  # the space that counts gives its own
            F, guess, projector = problem(coarser)
            guess_from_coarser(problem, coarser, guess, retry)
            newton_solution(Residual(F, guess, projector, "direct", None, None), _TOLERANCE, None)
    except SolverError:
        if (found := None if retry is None else retry(coarser)) is None:
            report.fallback("from a first guess on a coarser fine space, where no solution was found")
            return
        guess = found
    report.route("a first guess from coarser fine spaces")
    u.x.array[:] = scales.interpolate(guess).x.array


def one_halving_less(scales: Scales) -> Scales | None:
    refinement = scales.nesting.refinement
    if refinement.halvings == 0:
        return None
    return Scales(
        scales.coarse, refine=refinement.halvings - 1, degree=scales.degree, grading=refinement.grading
    )
