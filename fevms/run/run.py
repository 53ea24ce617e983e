"""Runs a case from start to finish."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from mpi4py import MPI

from fevms.adapt.coarse import AdaptedMesh
from fevms.case.model import Case, Shape
from fevms.run.attempt import Attempt, Stage
from fevms.run.cost import cells_of, require_affordable
from fevms.run.problem import Problem, blaming
from fevms.run.recording import Recording
from fevms.run.tolerance import meet_tolerances
from fevms.scales.scales import Scales


@dataclass(frozen=True)
class Result:
    """The solution on the final fine space.

    Attributes:
        estimate: Its relative error, if the fine space was chosen.
        in_time: The part of that which the time step leaves.
        coarse: The adapted coarse mesh and its history, if that was chosen.
        recording: For a run in time.
    """

    attempt: Attempt
    estimate: float | None
    in_time: float | None
    coarse: AdaptedMesh | None
    recording: Recording | None


def run(case: Case, comm: MPI.Comm, stage: Stage, recording: Recording) -> Result:
    """Solve a case. Whatever the user should know is a UserWarning."""
    fine, follow = case.fine, recording if case.time else None
    if isinstance(case.mesh, Shape):  # a mesh that is too large takes long to build
        require_affordable(case, comm, case.mesh.cell_type, cells_of(case.mesh))
    with stage("mesh"):
        problem = Problem(case, comm)
    require_affordable(case, comm, problem.mesh.topology.cell_name(), comm.allreduce(problem.owned))
    estimate = in_time = coarse = None
    if fine.tolerance is None and case.coarse.tolerance is None:
        with stage("fine space"), blaming(case, "fine"):
            scales = Scales(problem.coarse, refine=fine.refine or 0, degree=fine.degree)
        attempt = Attempt(problem, scales, stage, follow=follow)
    else:
        reached, coarse = meet_tolerances(problem, stage)
        attempt, estimate, in_time = reached.candidate.source, reached.estimate, reached.in_time
        if follow:  # the search has kept nothing of the steps
            attempt = Attempt(attempt.problem, attempt.scales, stage, follow=follow)
    for doubt in (*attempt.doubts, *_doubts(attempt)):
        warnings.warn(doubt, stacklevel=2)
    return Result(attempt, estimate, in_time, coarse, follow)


def _doubts(attempt: Attempt) -> list[str]:
    """About what the case asks of its solution."""
    problem, output = attempt.problem, attempt.problem.case.output
    peaks = {"g′ is infinite at its source": output.kernels}
    peaks["u is infinite at the well"] = tuple(well.at for well in problem.case.wells)
    doubts = [
        f"{what} {list(point)}, so its value at that probe means nothing."
        for what, points in peaks.items()
        for point in points
        if problem.dimension > 1 and point in output.probes
    ]
    if (
        attempt.scales.nesting.nested
        and attempt.unknowns == attempt.scales.nesting.transfer.coarse.layout.size
    ):
        doubts.append(
            "the fine space is no larger than the coarse one, so u′ says nothing. Raise fine.refine."
        )
    return doubts
