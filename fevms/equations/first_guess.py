"""Newton's method for an equation that can be written on coarser fine spaces, where steps are cheap."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from fevms import report
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.vms.levels import Problem, Retry, guess_from_coarser
from fevms.vms.nonlinear import solve_nonlinear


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
