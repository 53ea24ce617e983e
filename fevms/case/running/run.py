"""Runs a case from start to finish."""

import warnings
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fevms.case.model import Case, Shape
from fevms.case.running.attempt import Attempt, FineSpace, Stage
from fevms.case.running.cost import Cost
from fevms.case.running.problem import Problem
from fevms.case.running.search import search, search_degree

_LARGE_TRUNCATION = 1e-2


@dataclass(frozen=True)
class Result:
    """The solution on the final fine space, its estimated error if the space was chosen, and any doubts."""

    attempt: Attempt
    estimate: float | None
    warnings: list[str]


def run(case: Case, comm: MPI.Comm, stage: Stage) -> Result:
    """Solve a case, kernels included."""
    fine = case.fine

    def first_degree(dimension: int) -> int:
        return (
            search_degree(dimension, case.coarse.degree, fine.tolerance or 1)
            if fine.degree is None
            else fine.degree
        )

    if isinstance(case.mesh, Shape):  # a mesh that is too large takes long to build
        Cost.of_shape(
            case, case.mesh, fine.refine or 0, first_degree(len(case.mesh.axes))
        ).require_affordable(comm)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with stage("mesh"):
            problem = Problem(case, comm)
        space = FineSpace(fine.refine or 0, first_degree(problem.dimension))
        cells = comm.allreduce(problem.owned) * 2.0 ** (problem.dimension * space.refine)
        cost = Cost(case, problem.mesh.topology.cell_name(), cells, space.degree)
        cost.require_affordable(comm)
        if fine.tolerance is None:
            attempt, estimate = Attempt(problem, space, cost, stage), None
            doubts = _doubts_about_resolution(attempt)
        else:
            found = search(problem, fine.tolerance, stage)
            attempt, estimate = found.attempt, found.estimate
            doubts = _doubts_about_kernels(attempt, found.kernel_change, fine.tolerance)
        doubts += _doubts_about_scales(attempt)
    raised = [str(warning.message) for warning in caught if warning.category is UserWarning]
    return Result(attempt, estimate, list(dict.fromkeys([*problem.warnings, *doubts, *raised])))


def _doubts_about_resolution(attempt: Attempt) -> list[str]:
    numbers = {
        "Péclet number |c|h/(2νp)": attempt.survey.peclet,
        "reaction number h√(r/ν)/(2p)": attempt.survey.damkoehler,
    }
    return [
        f"the fine cell {name} reaches {value:.3g}, above 1: the fine space can miss layers, and ū and u′ "
        f"would then be wrong. Set refine = {attempt.space.refine + int(np.ceil(np.log2(value)))}, "
        "or replace refine and degree by a tolerance."
        for name, value in numbers.items()
        if value > 1
    ]


def _doubts_about_kernels(attempt: Attempt, change: float | None, tolerance: float) -> list[str]:
    """The search follows u. A kernel has a peak at its source, and layers at the edges of coarse cells."""
    remedy = "Give refine and degree to control their fine space."
    if change is not None and change > tolerance:
        return [
            f"the kernels do not meet the tolerance: "
            f"their values last changed by {change:.1e} of their peak. {remedy}"
        ]
    if attempt.kernels and attempt.survey.peclet > 1:
        return [
            f"the kernels may miss layers: "
            f"the fine cell Péclet number reaches {attempt.survey.peclet:.3g}. {remedy}"
        ]
    return []


def _doubts_about_scales(attempt: Attempt) -> list[str]:
    case = attempt.problem.case
    doubts = [
        f"{key} jumps inside fine cells, so the error falls only like their width. "
        "Put the jump on a line of the coarse mesh."
        for key in attempt.cut_fractions
    ]
    if attempt.problem.dimension > 1:
        doubts += [
            f"g′ is infinite at its source {list(source)}, so its value at that probe means nothing."
            for source in case.output.kernels
            if source in case.output.probes
        ]
    if (attempt.solution.truncation or 0) > _LARGE_TRUNCATION:
        projector = "" if case.coarse.projector == "quasi" else ', or use the projector "quasi"'
        doubts.append(
            f"the closure's truncation error is large: ū is about {attempt.solution.truncation:.1e} from Pu, "
            f"relative. Raise solver.layers{projector}."
        )
    if attempt.space == FineSpace(0, case.coarse.degree):
        doubts.append(
            "the fine space is no larger than the coarse one, so u′ says nothing. Raise fine.refine."
        )
    return doubts
