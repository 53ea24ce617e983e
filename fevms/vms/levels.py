"""A first guess from coarser fine spaces, on which Newton's method takes most of its steps cheaply."""

import warnings
from collections.abc import Callable

import ufl
from dolfinx import fem

from fevms import report
from fevms.errors import SolverError
from fevms.projectors.projector import Projector
from fevms.scales.scales import Scales
from fevms.vms.nonlinear import newton_solution
from fevms.vms.residuals import Residual

LEVELS_FROM = 6000  # unknowns; below that, setting up a level costs more than it saves
_TOLERANCE = 1e-3

type Problem = Callable[[Scales], tuple[ufl.Form, fem.Function, Projector]]
# A harder try on a space where Newton's method failed. It may end all tries with a SolverError.
type Retry = Callable[[Scales], fem.Function | None]


def guess_from_coarser(problem: Problem, scales: Scales, u: fem.Function, retry: Retry | None = None) -> None:
    """Put into u the solution with one halving less, found in the same way. If there is none, u stays."""
    refinement = scales.nesting.refinement
    if refinement.halvings == 0 or scales.nesting.dofs.layout.size < LEVELS_FROM:
        return
    coarser = Scales(
        scales.coarse,
        refine=refinement.halvings - 1,
        degree=scales.degree,
        grading=refinement.grading,
    )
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
