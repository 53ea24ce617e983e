"""One solve of a case on one fine space, steady or in time, and the observers that follow it."""

from __future__ import annotations

import bisect
import gc
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import ufl
from dolfinx import fem

import fevms
from fevms import report
from fevms.algebra.options import Options
from fevms.case.checks import check_solver
from fevms.case.model import SAME_TIME, Shape, tidy_time
from fevms.equations import Forms
from fevms.errors import IncompatibleError, InputError, InputWarning, SingularError, SolverError, warn
from fevms.green.solution import Solution
from fevms.projectors.registry import PROJECTORS
from fevms.run.diagnostics import WarningLog, blaming
from fevms.run.kernels import PointResponse, kernels_of
from fevms.run.translation import Translation, projectors_of
from fevms.scales.scales import Scales

# Unless a case says when, its fields are written at the start and so many times after it.
_OUTPUTS = 20
# Each assembly leaves a reference cycle, and the program collects those rarely.
_STEPS_PER_COLLECTION = 50
_ROUND_OFF = (
    "round-off leaves fewer than five digits on this fine space. Use a coarser one, with a lower refine or "
    "degree or a higher tolerance, or lower the contrast in the coefficients."
)
_NOT_UNIQUE = (
    "the problem seems to have no unique solution. Give every separate part of the mesh a Dirichlet or Robin "
    "condition, and check a negative reaction for resonance."
)


class Stages(Protocol):
    """Tells the user how a run is getting on."""

    def __call__(self, name: str) -> AbstractContextManager[None]:
        """Wrap a named piece of work."""

    def progress(
        self, step: int, time: float, end: float
    ) -> AbstractContextManager[Callable[[int, float], None]]:
        """Wrap the time steps from a step and time on, and give a function to call with each new pair."""

    def seconds(self) -> dict[str, float]:
        """Return the time so far, and that of each stage."""


class Observer:
    """Follows a run. Every method is collective, and does nothing unless a subclass says otherwise.

    Attributes:
        name: The key under which a checkpoint keeps what `save` returns, if the observer has a state.
    """

    name: str | None = None

    def start(self, run: Run) -> None:
        """Get ready for the first state. This is called again if a checkpoint turns out to be unusable."""

    def observe(self, run: Run) -> None:
        """Take in the present state: the steady solution, or the initial state and then that of each step."""

    def finish(self, run: Run) -> None:
        """Do what is left once the last state has been observed."""

    def show(self, run: Run) -> None:
        """Open its pictures in windows, after the results have been saved."""

    def summary(self, run: Run) -> dict[str, Any]:
        """Return entries for summary.json."""
        return {}

    def save(self, run: Run, path: Path) -> Any:
        """Return the state, as JSON can hold it. Arrays go in the file `path`, or in files `path`.SUFFIX."""

    def restore(self, run: Run, saved: Any, path: Path) -> None:
        """Go on from what `save` gave, in place of observing the states so far, or raise InputError."""


class Run:
    """A case on one fine space. Its attributes are those of the present state.

    Args:
        guess: Newton's first guess, in `scales.fine`.
        schedule: For steps that adapt, arguments of `Forms.evolve` that take the place of the case's.

    Attributes:
        forms: The equation on the fine space. Its `fields` say what there is to report.
        evolution: The steps of a case in time.
        galerkin: The plain coarse solution, if an observer has computed one.
        resumed_at: The step of the checkpoint that the run went on from, if it did.
        warnings, report: What the solves on this fine space warned of, and what they did.
    """

    def __init__(
        self,
        translation: Translation,
        scales: Scales,
        stages: Stages,
        guess: fem.Function | None = None,
        schedule: Mapping[str, Any] | None = None,
    ) -> None:
        self.translation, self.scales, self.stages = translation, scales, stages
        self.case, self.domain, self.comm = translation.case, translation.domain, scales.nesting.comm
        self.warnings, self.report = WarningLog(), report.Report()
        self.evolution: fevms.Evolution | None = None
        self.galerkin: fem.Function | None = None
        self.resumed_at: int | None = None
        self._schedule = schedule or {}
        self.observers: Sequence[Observer] = ()
        self._term: tuple[int, fevms.ClosureTerm | None] | None = None
        case = self.case
        with self._recorded(), stages("fine space"), blaming(case.members[0].key):
            options, quiet = case.solver.petsc_options, case.fine.tolerance is not None
            self.forms: Forms = translation.equation.on(
                scales, projectors_of(case), petsc_options=options, warn=not quiet
            )
            check_solver(case, self.forms)
            self._warn_of_idle_guess()
        if guess is not None:
            self.forms.u.x.array[:] = guess.x.array
        self._initial = self.forms.u.x.array.copy() if case.time else None

    def execute(self, observers: Sequence[Observer] = ()) -> None:
        """Solve the case, or take its steps, and show each state to the observers in their order."""
        self.observers = observers
        with self._recorded(), self._explained():
            with self.stages("projector"), self.forms.explained():
                _ = self.forms.P if self.case.time else self.forms.problem
            with self.stages("solve"):
                self.begin()
                if self.evolution is not None:
                    self._take_steps(self.evolution)
        with self.warnings.collecting():
            if self.evolution is None:
                self._notify()
            for observer in observers:
                observer.finish(self)

    def begin(self) -> None:
        """Go to the first state, and start the observers."""
        if self.case.time is None:
            _ = self._steady
        else:
            for terms in self.forms.blocks.values():
                terms.check_exact(self.case.time.end)
            self.forms.u.x.array[:] = self._initial
            self.evolution = self.forms.evolve(**self.schedule, **self.case.solver.arguments)
            self._term = None
            if self.case.fine.tolerance is not None:  # its estimate includes that of the steps
                self.evolution.track_error()
        for observer in self.observers:
            observer.start(self)

    @property
    def schedule(self) -> dict[str, Any]:
        """The arguments of `Forms.evolve` that say which steps to take."""
        time = self.case.time
        assert time is not None
        given = {"end": time.end, "order": time.order, "scheme": time.scheme}
        if time.steps:
            return given | {"steps": time.steps}
        return given | {"time_tolerance": time.tolerance, "times": self._output_times, **self._schedule}

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return 0 if self.evolution is None else self.evolution.step

    @property
    def time(self) -> float:
        """The present time as the user would write it, without the round-off of the steps."""
        if self.evolution is None or self.evolution.finished:
            return 0.0 if self.case.time is None else self.case.time.end
        now, asked = self.evolution.time, self._output_times
        index = bisect.bisect_left(asked, now * (1 - SAME_TIME))
        return (
            asked[index] if index < len(asked) and asked[index] <= now * (1 + SAME_TIME) else tidy_time(now)
        )

    @property
    def finished(self) -> bool:
        """Whether the present state is the last."""
        return self.evolution is None or self.evolution.finished

    @property
    def takes_steps(self) -> bool:
        """Whether the case has more than one state."""
        return self.case.time is not None and self.case.time.end > 0

    @property
    def at_output(self) -> bool:
        """Whether the fields of the present state belong in the series."""
        output, time = self.case.output, self.case.time
        every = output.every or (math.ceil(time.steps / _OUTPUTS) if time and time.steps else None)
        if output.times is not None or every is None:
            return self.time in self._output_times
        return self.finished or self.step % every == 0

    @property
    def solution(self) -> Solution:
        return self._steady if self.evolution is None else self.evolution.solution

    @property
    def residual(self) -> ufl.Form | None:
        """The form that the solution makes zero, with the time derivative, if that is known."""
        return self.forms.F if self.evolution is None else self.evolution.residual

    @property
    def knows_pressure(self) -> bool:
        """Whether the state's pressure or flux means anything. That of an impulsive start does not."""
        return self.step > 0 or self.residual is not None

    @property
    def on_coarse_space(self) -> bool:
        """Whether the steps are those of a localized closure, where u′ costs more than many of them."""
        return self.case.time is not None and self.case.solver.method == "local"

    @property
    def has_closure_term(self) -> bool:
        """Whether it is reported. One steady linear field is spared its cost, unless samples are wanted."""
        case = self.case
        wanted = case.time or case.output.samples or len(case.roles) > 1 or not self.forms.linear
        return bool(wanted) and PROJECTORS[case.members[0].projector].continuous and not self.on_coarse_space

    @property
    def closure_term(self) -> fevms.ClosureTerm | None:
        """The exact closure term, if the case has one and it is known."""
        if self.has_closure_term and (self._term is None or self._term[0] != self.step):
            forms, evolution = self.forms, self.evolution
            term = (
                fevms.ClosureTerm(forms.F, forms.u, forms.P)
                if evolution is None
                else evolution.closure_term()
            )
            self._term = self.step, term if math.isfinite(term.drain) else None
        return None if self._term is None else self._term[1]

    @cached_property
    def kernels(self) -> list[PointResponse]:
        """g′(·, s) about the last state, for each source, field and direction of force."""
        if not self.case.output.kernels:
            return []
        with self.stages("kernels"), blaming("output.kernels"):
            return kernels_of(self.case, self.forms, self.evolution, self.fine_options)

    @property
    def fine_options(self) -> Options:
        """The PETSc options that the fine solver was given."""
        solver = self.case.solver
        return self.forms.petsc_options if solver.method == "direct" else solver.petsc_options

    @cached_property
    def _steady(self) -> Solution:
        return self.forms.solve(**self.case.solver.arguments)

    @cached_property
    def _output_times(self) -> tuple[float, ...]:
        """The times at which fields are written, unless that goes by the number of steps."""
        output, time = self.case.output, self.case.time
        if output.times is not None or time is None or time.steps or output.every:
            return output.times or ()
        return (*(tidy_time(time.end * i / _OUTPUTS) for i in range(_OUTPUTS)), time.end)

    def _take_steps(self, evolution: fevms.Evolution) -> None:
        if self.resumed_at is None:
            self._notify()
        with self.stages.progress(self.step, self.time, evolution.end) as tick:
            for _ in evolution:
                self._notify()
                if self.step % _STEPS_PER_COLLECTION == 0:
                    gc.collect(1)
                tick(self.step, self.time)

    def _notify(self) -> None:
        for observer in self.observers:
            observer.observe(self)

    def _warn_of_idle_guess(self) -> None:
        case = self.case
        keys = [member.values["initial"].key for member in case.members if "initial" in member.values]
        if case.time is None and self.forms.linear:
            for key in [*keys, "start.results"] if case.start else keys:
                warn(InputWarning, f"{key} has no effect on a steady linear problem. Add [time] to use it.")

    @contextmanager
    def _recorded(self) -> Iterator[None]:
        with self.warnings.collecting(), report.recording(self.report):
            yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Name the likeliest key, and the cause, for what a solver refuses."""
        case = self.case
        try:
            with blaming("solver" if case.solver.petsc_options else case.members[0].key):
                yield
        except IncompatibleError as error:
            raise InputError(error.message, key="boundary", time=error.time) from error
        except SingularError as error:
            if case.time is not None or len(case.roles) > 1 or not self.forms.linear:
                raise
            # A Dirichlet condition pins the constants, which settles it for one piece without resonance.
            boundaries = case.members[0].boundaries
            pinned = not boundaries or any(boundary.kind.essential for boundary in boundaries)
            if isinstance(case.mesh, Shape) and pinned and not self.forms._diagnosis.indefinite:
                raise SolverError(_ROUND_OFF, key="fine") from error
            raise InputError(f"{_NOT_UNIQUE} If it has one, {_ROUND_OFF}", key="boundary") from error
