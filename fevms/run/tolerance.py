"""A case's tolerances, handed to fevms.adapt."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fevms.adapt.candidate import Candidate, Measure
from fevms.adapt.coarse import AdaptedMesh, ShareNotMet, refine_coarse
from fevms.adapt.control import Goal, Reached, begin
from fevms.adapt.estimate import change_at, with_jumps
from fevms.adapt.form_analysis import walls_of
from fevms.adapt.search import NotMet
from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import Space
from fevms.adapt.walls import Walls
from fevms.errors import SolverError
from fevms.meshes import Domain
from fevms.run.attempt import Attempt, Stage
from fevms.run.cost import route_of
from fevms.run.fields import main_field
from fevms.run.problem import Problem, blaming
from fevms.scales.scales import Scales


def meet_tolerances(problem: Problem, stage: Stage) -> tuple[Reached, AdaptedMesh | None]:
    """Solve a case that has a fine or a coarse tolerance. A candidate's `source` is its Attempt."""
    case, adapted = problem.case, None

    def begin_on(domain: Domain) -> tuple[Candidate, Callable[[], Reached]]:
        with stage("mesh"):
            present = problem if domain is problem.domain else Problem(case, problem.comm, domain)
        return _begin(present, stage)

    try:
        if case.coarse.tolerance is None:
            reached = _begin(problem, stage)[1]()
        else:
            adapted = refine_coarse(problem.domain, begin_on, case.coarse.tolerance)
            reached = adapted.reached
    except (NotMet, ShareNotMet) as error:
        key = "fine" if isinstance(error, NotMet) and case.fine.tolerance else "coarse"
        raise SolverError(f"{case.path}: {key}.tolerance: {error}") from None
    if reached.previous is not None and case.fine.tolerance:
        _warn_of_kernels(reached.previous.source, reached.candidate.source, case.fine.tolerance)
    return reached, adapted


@dataclass(frozen=True)
class _Solvable:
    problem: Problem
    stage: Stage
    coarse: fem.FunctionSpace
    steps: int | None

    def outline(self, plain: Space) -> tuple[Walls | None, bool]:
        problem = self.problem
        with blaming(problem.case, problem.key):
            if problem.is_flow:
                return None, True
            scales = Scales(fem.functionspace(problem.mesh, ("Lagrange", 1)))
            with warnings.catch_warnings(action="ignore"):
                forms = problem.equation.on(scales, warn=False)
                return walls_of(forms.a, forms.problem[2]), problem.case.nonlinear

    def route(self, size: Size) -> Route:
        return route_of(self.problem.case, size)

    def solve(self, scales: Scales, guess: fem.Function | None, steps: int | None = None) -> Candidate:
        attempt = Attempt(self.problem, scales, self.stage, guess, steps=steps)
        equations = None if attempt.residual is None else (attempt.residual, attempt.forms.u)
        candidate = Candidate(attempt.solution, attempt.projector, attempt, equations)
        return with_jumps(candidate, attempt.forms.jumps, self.problem.cut_by_grids(scales))


def _begin(problem: Problem, stage: Stage) -> tuple[Candidate, Callable[[], Reached]]:
    case, fine = problem.case, problem.case.fine
    tolerance = fine.tolerance or case.coarse.tolerance or 1
    goal = Goal(
        tolerance,
        Measure(np.array(case.output.probes).reshape(-1, problem.dimension)),
        fine.max_unknowns,
        "fine.max_unknowns",
        lambda old, new: _kernel_change(old.source, new.source) > tolerance,
    )
    fixed = None if fine.degree is None else Space.uniform(problem.coarse, fine.degree, fine.refine or 0)
    steps = None if case.time is None else case.time.steps
    with blaming(case, "fine"):
        return begin(_Solvable(problem, stage, problem.coarse, steps), goal, fixed)


def _kernel_change(old: Attempt, new: Attempt) -> float:
    if not (probes := new.problem.case.output.probes):
        return 0.0
    kernels = ([main_field(each.problem, kernel) for kernel in each.kernels] for each in (old, new))
    return max((change_at(np.array(probes), *pair) for pair in zip(*kernels, strict=True)), default=0.0)


def _warn_of_kernels(previous: Attempt, attempt: Attempt, tolerance: float) -> None:
    """The search follows u. A kernel has a peak at its source, and layers at the edges of coarse cells."""
    if (change := _kernel_change(previous, attempt)) > tolerance:
        doubt = f"do not meet the tolerance: their values last changed by {change:.1e} of their peak"
    elif attempt.kernels and attempt.forms.peclet > 1:
        doubt = f"may miss layers: the fine cell Péclet number reaches {attempt.forms.peclet:.3g}"
    else:
        return
    warnings.warn(f"the kernels {doubt}. Give refine and degree to control their fine space.", stacklevel=2)
