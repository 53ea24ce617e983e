"""The two spaces of a run: those that its case states, or those that fevms.adapt finds for its tolerances."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fevms import meshes
from fevms.adapt.candidate import Candidate, Measure
from fevms.adapt.coarse import AdaptedMesh, ShareNotMet, refine_coarse
from fevms.adapt.control import Goal, Reached, begin
from fevms.adapt.estimate import change_at, with_jumps
from fevms.adapt.form_analysis import walls_of
from fevms.adapt.search import NotMet
from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import Space
from fevms.adapt.walls import Walls
from fevms.errors import AccuracyWarning, ResolutionWarning, SolverError, warn
from fevms.meshes import Domain
from fevms.projectors.registry import PROJECTORS
from fevms.run.charts import draw_adaptation
from fevms.run.cost import route_of
from fevms.run.diagnostics import WarningLog, blaming
from fevms.run.run import Observer, Run, Stages
from fevms.run.translation import Translation, projectors_of
from fevms.scales.scales import Scales

# The limit on the work of a search takes a run with a tolerance in time for one of so many steps.
_USUAL_STEPS = 300
# Steps whose tolerance a case leaves open get this share of its fine one, down to Newton's tolerance.
_TIME_SHARE, _LEAST_TIME_TOLERANCE = 0.5, 1e-10
# A run that repeats another's steps adds some only where its errors are this many times their tolerance.
_LOOSER, _LOOSEST = 100, 0.1


def choose_spaces(
    translation: Translation, stages: Stages, folder: Path | None
) -> tuple[Run, list[Observer]]:
    """Return the run on the final spaces, and the observer that reports the search, if there was one.

    Args:
        folder: Where an adapted mesh and its pictures go, if anywhere.
    """
    case, adapted = translation.case, None
    if case.fine.tolerance is None and case.coarse.tolerance is None:
        with stages("fine space"), blaming("fine"):
            scales = Scales(translation.coarse, refine=case.fine.refine or 0, degree=case.fine.degree)
        return Run(translation, scales, stages), []

    def begin_on(domain: Domain) -> tuple[Candidate, Callable[[], Reached]]:
        with stages("mesh"):
            present = translation if domain is translation.domain else Translation(case, domain)
        return _begin(_Solvable(present, stages, present.coarse, None))

    steps = None if case.time is None else case.time.steps or (_USUAL_STEPS if case.time.end else 0)
    problem = _Solvable(translation, stages, translation.coarse, steps)
    try:
        if case.coarse.tolerance is None:
            reached = _begin(problem)[1]()
        else:
            adapted = refine_coarse(translation.domain, begin_on, case.coarse.tolerance)
            reached = adapted.reached
    except (NotMet, ShareNotMet) as error:
        table = "fine" if isinstance(error, NotMet) and case.fine.tolerance else "coarse"
        raise SolverError(error.message, key=f"{table}.tolerance") from None
    run: Run = reached.candidate.source
    if reached.previous is not None and case.fine.tolerance:
        _warn_of_kernels(reached.previous.source, run, case.fine.tolerance)
    if case.time is not None:  # nothing has observed the steps of the search
        schedule = {"time_tolerance": problem.time_tolerance} if problem.time_tolerance else {}
        run = Run(run.translation, run.scales, stages, schedule=schedule)
    return run, [_Search(reached, adapted, folder)]


@dataclass
class _Search(Observer):
    """Reports what a search has reached."""

    reached: Reached
    adapted: AdaptedMesh | None
    folder: Path | None

    def finish(self, run: Run) -> None:
        if self.adapted is not None and self.folder is not None:
            meshes.write_mesh(self.folder / "mesh.msh", run.domain)
            with run.stages("pictures"):
                draw_adaptation(run, self.adapted.history, self.folder)

    def show(self, run: Run) -> None:
        if self.adapted is not None:
            draw_adaptation(run, self.adapted.history, None)

    def summary(self, run: Run) -> dict[str, Any]:
        summary: dict[str, Any] = {"fine": {"estimate": self.reached.estimate}}
        if run.evolution is not None and self.reached.estimate is not None:  # it took steps of its own
            in_space, in_time = self.reached.estimate - (self.reached.in_time or 0.0), run.evolution.error
            summary["fine"] = {"estimate": in_space + in_time, "time_estimate": in_time}
        if self.adapted is not None:
            summary["coarse"] = {"tolerance": run.case.coarse.tolerance, "history": self.adapted.history}
        return summary


@dataclass
class _Solvable:
    """A case, as a search takes it. The `source` of each candidate is its Run.

    Attributes:
        time_tolerance, times: If the steps adapt, their tolerance, and the times that the first run chose.
    """

    translation: Translation
    stages: Stages
    coarse: fem.FunctionSpace
    steps: int | None
    time_tolerance: float | None = None
    times: list[float] | None = None

    def outline(self, plain: Space) -> tuple[Walls | None, bool]:
        case, equation = self.translation.case, self.translation.equation
        if "value" not in case.roles:  # the layers of a flow are not known before its velocity is
            return None, True
        # The layers show in the usual form of the equation, which a discontinuous ū may not have.
        usual = PROJECTORS[case.members[0].projector].continuous
        with blaming(case.members[0].key), WarningLog().collecting():
            scales = plain.scales() if usual else Scales(equation.coarse_space())
            forms = equation.on(scales, projectors_of(case) if usual else None, warn=False)
            with forms.explained():
                return walls_of(forms.a, forms.problem[2]), not forms.linear

    def route(self, size: Size) -> Route:
        return route_of(self.translation.case, size)

    def solve(self, scales: Scales, guess: fem.Function | None) -> Candidate:
        run = self._solved(scales, guess)
        equations = None if run.residual is None else (run.residual, run.forms.u)
        in_time = None if run.evolution is None else run.evolution.error
        candidate = Candidate(run.solution, run.forms.P, run, equations, in_time=in_time)
        return with_jumps(candidate, run.forms.jumps, self.translation.cut_by_grids(scales))

    def _solved(self, scales: Scales, guess: fem.Function | None) -> Run:
        """Solve on some scales. All runs take the same steps, so that they differ by their spaces alone."""
        schedule: dict[str, Any] = {"time_tolerance": self.time_tolerance} if self.time_tolerance else {}
        if self.times is not None and self.time_tolerance:
            schedule = {"times": self.times, "time_tolerance": min(_LOOSER * self.time_tolerance, _LOOSEST)}
        run, clock = Run(self.translation, scales, self.stages, guess, schedule), _Clock()
        run.execute([clock])
        time, evolution = run.case.time, run.evolution
        if time is None or evolution is None or not (evolution.time_tolerance and run.step):
            return run
        tolerance = self.time_tolerance = self.time_tolerance or evolution.time_tolerance
        self.times = self.times or clock.times[1:]
        allowed = _TIME_SHARE * (run.case.fine.tolerance or 1)
        if time.tolerance or evolution.error <= allowed or tolerance <= _LEAST_TIME_TOLERANCE:
            return run
        # The error of all steps falls with the power order/(order + 1) of each one's. Aim at half the share.
        tolerance *= (allowed / 2 / evolution.error) ** (1 + 1 / time.order)
        self.time_tolerance, self.times = max(float(f"{tolerance:.1g}"), _LEAST_TIME_TOLERANCE), None
        return self._solved(scales, guess)


class _Clock(Observer):
    """Notes the time of each state."""

    def start(self, run: Run) -> None:
        self.times: list[float] = []

    def observe(self, run: Run) -> None:
        self.times.append(0.0 if run.evolution is None else run.evolution.time)


def _begin(problem: _Solvable) -> tuple[Candidate, Callable[[], Reached]]:
    translation = problem.translation
    case, fine = translation.case, translation.case.fine
    tolerance = fine.tolerance or case.coarse.tolerance or 1
    goal = Goal(
        tolerance,
        Measure(np.array(case.output.probes).reshape(-1, translation.domain.mesh.geometry.dim)),
        fine.max_unknowns,
        "fine.max_unknowns",
        lambda old, new: _kernel_change(old.source, new.source) > tolerance,
    )
    fixed = None if fine.degree is None else Space.uniform(translation.coarse, fine.degree, fine.refine or 0)
    with blaming("fine"):
        return begin(problem, goal, fixed)


def _kernel_change(old: Run, new: Run) -> float:
    if not (probes := new.case.output.probes):
        return 0.0
    kernels = ([kernel.field.function(kernel.function) for kernel in run.kernels] for run in (old, new))
    return max((change_at(np.array(probes), *pair) for pair in zip(*kernels, strict=True)), default=0.0)


def _warn_of_kernels(previous: Run, run: Run, tolerance: float) -> None:
    """Warn if the search, which follows u, may not resolve the peaks and layers of the kernels."""
    remedy = "Give refine and degree to control their fine space."
    if (change := _kernel_change(previous, run)) > tolerance:
        fault = f"do not meet the tolerance: their values last changed by {change:.1e} of their peak"
        warn(AccuracyWarning, f"the kernels {fault}. {remedy}")
    elif run.kernels and run.forms.peclet > 1:
        fault = f"may miss layers: the fine cell Péclet number reaches {run.forms.peclet:.3g}"
        warn(ResolutionWarning, f"the kernels {fault}. {remedy}")
