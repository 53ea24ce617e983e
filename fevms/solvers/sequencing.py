"""Mesh sequencing: a steady problem is first solved on coarser fine spaces, where steps are cheap."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dolfinx import fem

from fevms import report
from fevms.errors import InputError, NoSolutionError, SolverError
from fevms.green.solution import Solution
from fevms.scales.scales import Scales
from fevms.solvers.continuation import LEAST_ADVANCE, SourceTooStrongError
from fevms.solvers.nonlinear import SteadyProblem, solve_problem

LEVELS_FROM = 6000  # unknowns; below that, setting up a level costs more than it saves
_TOLERANCE = 1e-3  # of a solution that serves only as a guess
_SAME_FOLD = 0.02  # the relative distance of the folds on two spaces, below which refining changes little

type Write = Callable[[Scales], SteadyProblem]


def solve_steady(problem: SteadyProblem, write: Write, sequenced: bool = True, **settings: Any) -> Solution:
    """Solve a problem that can be written on other fine spaces, and leave the solution in its u.

    Args:
        problem: The problem on the fine space that counts.
        write: Returns the same problem on another fine space.
        sequenced: Whether to start from the solution on a coarser space, and not from what u holds.
        settings: The keyword arguments of `solve_nonlinear`.

    Raises:
        NoSolutionError: If the source leads to a fold, at the same strength on two spaces.
    """
    levels, scales = _Levels(write), problem.projector.scales
    with report.recording() as account:
        guess = levels.guess_for(scales) if sequenced else None
        try:
            solution = solve_problem(problem, guess, **settings)
        except SourceTooStrongError as error:
            if not levels.folds:
                levels.solution_below(scales)
            levels.note_fold(error, problem)
            raise
    return replace(solution, report=account)


class _Levels:
    """The coarser versions of one problem.

    Attributes:
        folds: The strength of the source at the fold, on each space where one was met.
    """

    def __init__(self, write: Write) -> None:
        self._write = write
        self.folds: list[float] = []

    def guess_for(self, scales: Scales) -> fem.Function | None:
        """Return a first guess in this fine space, if one is worth its cost and can be found."""
        if scales.nesting.dofs.layout.size < LEVELS_FROM or (found := self.solution_below(scales)) is None:
            return None
        report.route("a first guess from coarser fine spaces")
        return scales.interpolate(found)

    def solution_below(self, scales: Scales) -> fem.Function | None:
        """Return the rough solution on the space with one halving less, if there is one."""
        refinement = scales.nesting.refinement
        if refinement.halvings == 0:
            return None
        coarser = Scales(
            scales.coarse, refine=refinement.halvings - 1, degree=scales.degree, grading=refinement.grading
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # The space that counts gives its own.
                problem = self._write(coarser)
                patient = problem.source is not None  # so that a fold is found where that is cheap
                solve_problem(problem, self.guess_for(coarser), patient, tolerance=_TOLERANCE)
            return problem.u
        except NoSolutionError:
            raise
        except SourceTooStrongError as error:
            self.note_fold(error, problem)
        except (InputError, SolverError):  # Other cells also sample the coefficients at other points.
            pass
        report.fallback("from a first guess on a coarser fine space, where no solution was found")
        return None

    def note_fold(self, error: SourceTooStrongError, problem: SteadyProblem) -> None:
        """Raise NoSolutionError if the space before had the same fold, clearly short of the full source."""
        share = error.reached
        moved = abs(share - self.folds[-1]) if self.folds else 1.0
        self.folds.append(share)
        if error.at_fold and moved < _SAME_FOLD * share and 1 - share > 5 * max(moved, LEAST_ADVANCE):
            raise NoSolutionError(
                f"no solution was found. Continuation raised {problem.source_name} from zero, and met a fold "
                f"{100 * share:.3g}% of the way to its full strength, on two fine spaces alike. This branch "
                "of solutions ends there. Weaken the source, or give a first guess on another branch."
            ) from None
