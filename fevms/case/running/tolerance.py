"""A case's tolerances, handed to fevms.adapt."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dolfinx import fem

from fevms.adapt.coarse import AdaptedMesh, ShareNotMet, refine_coarse
from fevms.adapt.doubts import ERROR_PER_CUT, error_in_time, whole_estimate
from fevms.adapt.search import Found, NotMet, Search
from fevms.adapt.spaces import Space, usual_degree
from fevms.adapt.trial import Measure, Trial
from fevms.adapt.walls import Walls
from fevms.algebra.arrays import Array, Indices
from fevms.case import limits
from fevms.case.model import Equation
from fevms.case.running.attempt import Attempt, Stage
from fevms.case.running.cost import Cost
from fevms.case.running.problem import Problem, blaming
from fevms.errors import SolverError
from fevms.meshes import Domain
from fevms.scales.geometry import push_forward
from fevms.scales.scales import Scales

# Unless max_unknowns says otherwise, a search in time ends, with a warning, at this many unknowns × steps.
_WORK_IN_TIME = 3e7


@dataclass(frozen=True)
class Chosen:
    """The attempt on the final spaces.

    Attributes:
        estimate: Its relative error, if the fine space was chosen.
        in_time: The part of that which the time step leaves.
        coarse: The adapted mesh and its history, if that was chosen.
    """

    trial: Trial
    estimate: float | None = None
    in_time: float | None = None
    coarse: AdaptedMesh | None = None

    @property
    def attempt(self) -> Attempt:
        return self.trial.source


def search_degree(dimension: int, coarse_degree: int, tolerance: float) -> int:
    """The degree of u on the first space that is tried."""
    return max(usual_degree(dimension, tolerance), coarse_degree + 1)


def meet_tolerances(problem: Problem, stage: Stage) -> Chosen:
    """Solve a case that has a fine or a coarse tolerance. A run in time keeps nothing of its steps."""
    case = problem.case

    def begin(domain: Domain) -> tuple[Trial, Callable[[], Chosen]]:
        with stage("mesh"):
            present = problem if domain is problem.domain else Problem(case, problem.comm, domain)
        return _begin(present, stage)

    try:
        if case.coarse.tolerance is None:
            return _begin(problem, stage)[1]()
        adapted = refine_coarse(problem.domain, begin, case.coarse.tolerance)
        return replace(adapted.found, coarse=adapted)
    except (NotMet, ShareNotMet) as error:
        key = "fine" if isinstance(error, NotMet) and case.fine.tolerance else "coarse"
        raise SolverError(f"{case.path}: {key}.tolerance: {error}") from None


def _begin(problem: Problem, stage: Stage) -> tuple[Trial, Callable[[], Chosen]]:
    """The first trial on a coarse mesh, and the rest of the work there."""
    case, fine, solve = problem.case, problem.case.fine, partial(_trial, problem, stage)
    measure = Measure(np.array(case.output.probes).reshape(-1, problem.dimension))
    search = Search(solve, fine.tolerance or case.coarse.tolerance or 1, partial(_obstacle, problem), measure)
    search.local, search.nonlinear = (
        case.time is None,
        case.time is None and (case.nonlinear or problem.is_flow),
    )
    search.unsettled = lambda old, new: _kernel_change(old.source, new.source) > search.tolerance
    if fine.degree is not None:
        cells = problem.comm.allreduce(problem.owned) << problem.dimension * (fine.refine or 0)
        search.require_room(space := Space(problem.coarse, fine.degree, cells, fine.refine or 0))
        with stage("fine space"), blaming(case, "fine"):
            scales = space.scales()
        first = solve(scales, None)
        return first, lambda: Chosen(first)
    walls = None
    if not problem.is_flow:
        walls = Walls.of(
            problem.mesh, partial(_coefficients, problem), problem.facets_with("dirichlet", "robin")
        )
    most = fine.max_unknowns or limits.SEARCH_UNKNOWNS
    space, first = search.start(Space.first(problem.coarse, search.tolerance, walls, most))
    return first, partial(_finish, problem, stage, search, space, first)


def _finish(problem: Problem, stage: Stage, search: Search, space: Space, first: Trial) -> Chosen:
    case, in_time = problem.case, None
    try:
        found = search.run(space, first)
    except NotMet as error:
        if case.time is None or case.fine.max_unknowns or error.found is None:
            raise
        found = error.found
        warnings.warn(f"fine.tolerance: {error}", stacklevel=2)
    if case.time is not None:
        rerun = partial(_trial, problem, stage, found.previous.scales, None)
        in_time = error_in_time(found.previous, rerun, case.time.steps, search.measure)
    _warn_of_kernels(found, search.tolerance)
    return Chosen(found.trial, whole_estimate(found, search.tolerance, in_time), in_time)


def _trial(
    problem: Problem, stage: Stage, scales: Scales, guess: fem.Function | None, steps: int | None = None
) -> Trial:
    attempt = Attempt(problem, scales, stage, guess, steps=steps)
    floor = ERROR_PER_CUT * max(attempt.cut_fractions.values(), default=0)
    return Trial(attempt.solution, attempt.projector, attempt, floor, attempt.cut_cells)


def _obstacle(problem: Problem, space: Space) -> str | None:
    case = problem.case
    if case.time is not None and not case.fine.max_unknowns:
        most = max(_WORK_IN_TIME / case.time.steps, 30_000)
        if space.unknowns > most and space.refine > 1:
            return f"about {space.unknowns:,.0f} unknowns, too many for these steps without fine.max_unknowns"
    return Cost(case, space.cell.name, space.cells, space.degree).obstacle(problem.comm)


def _coefficients(problem: Problem, cells: Indices, reference: Array) -> tuple[Array, Array, Array]:
    equation, x = problem.case.equation, push_forward(problem.mesh, cells, reference)[0]
    assert isinstance(equation, Equation)
    diffusion, reaction = (
        problem.values(field, cells, x) for field in (equation.diffusion, equation.reaction)
    )
    velocity = (
        0 * x if equation.velocity is None else problem.values(equation.velocity, cells, x).reshape(x.shape)
    )
    return (
        diffusion if diffusion.ndim > 1 else np.multiply.outer(diffusion, np.eye(x.shape[1])),
        velocity,
        reaction,
    )


def _kernel_change(old: Attempt, new: Attempt) -> float:
    """The largest change of a kernel at the probes, over its peak."""
    if not (new.problem.case.output.probes and new.kernels):
        return 0.0
    changes = np.abs(new.at_probes(new.kernels) - old.at_probes(old.kernels)).reshape(len(new.kernels), -1)
    peaks = [np.abs(kernel.x.array).max(initial=np.finfo(float).tiny) for kernel in new.kernels]
    return float((changes.max(axis=1) / np.max(new.problem.comm.allgather(peaks), axis=0)).max())


def _warn_of_kernels(found: Found, tolerance: float) -> None:
    """The search follows u. A kernel has a peak at its source, and layers at the edges of coarse cells."""
    attempt = found.trial.source
    if (change := _kernel_change(found.previous.source, attempt)) > tolerance:
        doubt = f"do not meet the tolerance: their values last changed by {change:.1e} of their peak"
    elif attempt.kernels and attempt.forms.peclet > 1:
        doubt = f"may miss layers: the fine cell Péclet number reaches {attempt.forms.peclet:.3g}"
    else:
        return
    warnings.warn(f"the kernels {doubt}. Give refine and degree to control their fine space.", stacklevel=2)
