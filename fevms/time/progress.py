"""What a run has reached, how a step is added to it, and how it is saved and resumed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from fevms.algebra.arrays import Array
from fevms.errors import FevmsError, InputError
from fevms.time.accuracy import FieldNorm, GlobalError, Sizes
from fevms.time.disturbance import Point, agree, growing_mode, with_fixed_data, with_step
from fevms.time.events import Events
from fevms.time.schemes import BDF, FIRST_STAGE, History, Stage, Step
from fevms.time.stepper import Stepper

FIRST_WIDTH = 0.01  # of a run whose steps follow a tolerance
_LEAST_TOLERANCE = 1e-12  # Below this, round-off decides the steps.


@dataclass(frozen=True)
class Schedule:
    """When the steps end: at even times if `steps` is given, and else wherever a tolerance lets them."""

    start: float
    end: float
    steps: int | None = None
    tolerance: float | None = None
    order: int = 2
    times: Sequence[float] = ()

    def __post_init__(self) -> None:
        start, end, steps, tolerance = self.start, self.end, self.steps, self.tolerance
        if steps is not None and not (isinstance(steps, Integral) and steps > 0):
            raise InputError(f"steps must be a positive whole number, got {steps!r}")
        is_finite = isinstance(start, Real) and isinstance(end, Real) and -np.inf < start <= end < np.inf
        if not is_finite or (steps is not None and start == end):
            raise InputError(
                f"end must be a finite time after start, got start = {start!r} and end = {end!r}"
            )
        if self.order not in (2, 3):
            raise InputError(f"order must be 2 or 3, got {self.order!r}")
        if tolerance is not None and steps is not None:
            raise InputError("give either the number of steps or their tolerance, and not both")
        if tolerance is not None and not (isinstance(tolerance, Real) and _LEAST_TOLERANCE <= tolerance < 1):
            raise InputError(
                f"the tolerance of the steps must be from {_LEAST_TOLERANCE:g} to 1, got {tolerance!r}"
            )
        for time in self.times:
            if not (isinstance(time, Real) and start <= time <= end):
                raise InputError(f"times must lie from {start:g} to {end:g}, got {time!r}")
            if self.width and abs(math.remainder((time - start) / self.width, 1)) > 1e-6:
                raise InputError(
                    f"no even step ends at t = {time:g}. Give a tolerance in place of their number."
                )

    @property
    def width(self) -> float | None:
        """The width of even steps."""
        return None if self.steps is None else (float(self.end) - float(self.start)) / int(self.steps)

    def time_at(self, step: int) -> float:
        """Return the time after some even steps."""
        return float(self.end if step == self.steps else self.start + step * (self.width or 0.0))


@dataclass(frozen=True)
class Progress:
    """All that a run has reached. It is replaced as a whole, so a step that fails leaves no trace.

    Attributes:
        stage: The last equation that was solved, if there was one.
        width: The width that the controller wants, and `held`, the steps since it has changed.
        is_fresh: Whether the run starts here, or the data jump, so that the state may not suit them.
        is_consistent: Whether such a state could be fitted to them; None until that is tried.
        calm: The fields' magnitudes when the steps were last wide, which tells a blow-up.
        points: The latest states with their rates, if the stepper is watched.
    """

    history: History
    sizes: Sizes
    error: GlobalError
    width: float
    calm: Array
    stage: Stage | None = None
    step: int = 0
    held: int = 0
    is_fresh: bool = True
    is_consistent: bool | None = None
    points: tuple[Point, ...] = ()

    @property
    def state(self) -> Array:
        """The latest state."""
        return self.history.states[0]


class Integration:
    """Holds the progress of a stepper, and adds steps to it. Whoever calls it chooses their widths.

    Attributes:
        progress: What the run has reached.
        width: The width of the last step.
        rejected: The number of steps that were tried and taken back.
        names: What messages call the fields that have a time derivative.
    """

    def __init__(self, stepper: Stepper, schedule: Schedule, events: Events) -> None:
        self.stepper, self.schedule, self.events = stepper, schedule, events
        self.scheme, self.norm = BDF(schedule.order), FieldNorm(stepper)
        self.names = self.norm.names if len(self.norm.names) > 1 else ["the solution"]
        self.width: float | None = None
        self.rejected = 0
        self._false_alarms = self._unwatched = 0
        width = schedule.width or FIRST_WIDTH * (schedule.end - schedule.start) or abs(schedule.start) or 1.0
        state = stepper.initial(1 / (FIRST_STAGE * width))
        sizes, error = Sizes.of(self.norm.extremes(state)), GlobalError.zero(state, len(self.names))
        self.progress = Progress(History(float(schedule.start), (state,)), sizes, error, width, sizes.peak)

    @property
    def time(self) -> float:
        """The time of the latest state."""
        return self.progress.history.time

    def change(self, **changes: Any) -> None:
        """Replace some attributes of the progress."""
        self.progress = replace(self.progress, **changes)

    def restart(self) -> None:
        """Forget the earlier states, so that the starter takes the next step."""
        self.change(history=self.progress.history.restarted(), held=0)

    def make_consistent(self) -> bool:
        """Fit a fresh state to the conditions that hold from now on, and tell whether that could be done."""
        if self.progress.is_consistent is None:
            given = self.progress.state
            state = self.stepper.consistent(given, self.events.after(self.time), self.smooth_span())
            history = History(self.time, (given if state is None else state,))
            self.change(history=history, held=0, is_consistent=state is not None)
        return bool(self.progress.is_consistent)

    def smooth_span(self) -> float:
        """Return a time, from now on, over which the data change little and do not switch."""
        ends = self.events.next_switch(self.time), self.events.horizon(self.time)
        return min(self.progress.width, *(end - self.time for end in ends))

    def attempt(self, end: float, width: float, patient: bool = False) -> Step:
        """Take a step, which does not count until it is accepted. A `patient` one tries every means."""
        self.stepper.patient = patient
        return self.stepper.step(self.scheme, self.progress.history, self.events.before(end), width)

    def measure_noise(self, state: Array, steps: int = 1) -> None:
        """Find what round-off can do in some steps like the last, so that it is not taken for their error."""
        self.change(
            sizes=replace(self.progress.sizes, noise=steps * self.norm(self.stepper.round_off(state)))
        )

    def disturbance(self, step: Step) -> complex:
        """Return λΔt for the step just taken, if a small disturbance grows as exp(λt); else 0."""
        stepper, sizes = self.stepper, self.progress.sizes.present
        if not stepper.watched or self._unwatched:
            return 0

        def mode_of(points: Sequence[Point]) -> complex:
            return growing_mode(
                points, step, self.norm, sizes, lambda: self.norm(stepper.round_off(step.state))
            )

        mode = mode_of(points := with_step(self.progress.points, step))
        if not mode or stepper.autonomous:
            return mode
        with suppress(FevmsError):
            if agree(mode, confirmed := mode_of(with_fixed_data(points, step, stepper.propagate))):
                self._false_alarms = 0
                return confirmed
        self._false_alarms += 1  # Each costs two solves, so ever more steps pass before the next.
        self._unwatched = self._false_alarms // 2
        return 0

    def accept(self, step: Step, end: float, width: float, disturbance: complex = 0) -> None:
        """Add the step that was just taken, with its `disturbance`."""
        before, order = self.progress, self.scheme.order
        sizes = before.sizes.after(self.norm.extremes(step.state))
        error = before.error.after(step, before.history, width, self.scheme, self.stepper, self.norm, sizes)
        if disturbance.real > 0:  # Its error grows with it, however small that is beside the field.
            error = replace(error, bound=error.bound + min(abs(disturbance), 1) ** (order + 1))
        self._unwatched = max(self._unwatched - 1, 0)
        if self.stepper.watched:
            self.change(points=with_step(before.points, step))
        history = before.history.advanced(end, width, step.state, order + 1)
        if len(history.states) <= order:
            history = replace(history, rate=step.stage.rate * (step.state - step.stage.past))
        self.change(history=history, sizes=sizes, error=error, stage=step.stage, is_consistent=None)
        self.change(is_fresh=self.events.after(end) != end)
        self.stepper.accept(step)

    def saved(self) -> tuple[Array, dict[str, Any]]:
        """Return the columns and the facts of a checkpoint: the last past, the states, and their errors."""
        progress, schedule = self.progress, self.schedule
        history, stage, error = progress.history, progress.stage, progress.error
        facts = {
            "start": float(schedule.start),
            "step width": schedule.width,
            "order": int(schedule.order),
            "step": progress.step,
            "time": history.time,
            "widths": list(history.widths),
            "rate": 0.0 if stage is None else stage.rate,
            "control": {
                "width": progress.width,
                "held": progress.held,
                "rejected": self.rejected,
                "last": self.width,
            },
            "sizes": {name: values.tolist() for name, values in asdict(progress.sizes).items()},
            "errors": [
                each.tolist() for each in (error.bound, error.present, error.worst, error.worst_times)
            ],
        }
        past = progress.state if stage is None else stage.past
        return np.hstack([past, *history.states, *error.columns]), facts

    def resume(self, columns: Array, facts: dict[str, Any]) -> None:
        """Go on from what `saved` gave, if it suits the schedule."""
        schedule, time, rate = self.schedule, facts["time"], facts["rate"]
        if schedule.width is not None and facts["step width"] is None:
            raise InputError("this checkpoint has uneven steps. Give a tolerance in place of their number.")
        for name, value in {
            "start": schedule.start,
            "step width": schedule.width,
            "order": schedule.order,
        }.items():
            if value is not None and abs(facts[name] - value) > 1e-12 * abs(value):
                raise InputError(f"this checkpoint has the {name} {facts[name]:g}, not {value:g}")
        if time > schedule.end + self.events.margin:
            raise InputError(f"this checkpoint is at t = {time:g}, beyond the last time, {schedule.end:g}")
        if schedule.steps is not None:
            time = schedule.time_at(facts["step"])
        past, *rest = (np.ascontiguousarray(each) for each in np.hsplit(columns, columns.shape[1]))
        states, errors = tuple(rest[: len(facts["widths"]) + 1]), tuple(rest[len(facts["widths"]) + 1 :])
        control = facts.get(
            "control", {"width": facts["step width"], "held": 0, "rejected": 0, "last": facts["step width"]}
        )
        sizes, error = Sizes.of(self.norm.extremes(states[0])), GlobalError.zero(past, len(self.names))
        if "sizes" in facts:
            sizes = Sizes(*(np.array(facts["sizes"][each.name]) for each in fields(Sizes)))
            error = GlobalError(errors, *np.array(facts["errors"]))
        stage = Stage(time, 0.0, 0.0, np.array([rate, -rate]), (past,)) if rate else None
        history = History(time, states, tuple(facts["widths"]), rate * (states[0] - past) if rate else None)
        is_fresh = stage is None or self.events.after(time) != time
        if schedule.steps is None and self.events.switch_at(time):
            history = history.restarted()
        error = replace(error, sharp=self.progress.error.sharp)
        width = control["width"] if facts["step"] else self.progress.width
        self.progress = Progress(
            history, sizes, error, width, sizes.peak, stage, facts["step"], control["held"], is_fresh
        )
        self.rejected, self.width = control["rejected"], control["last"]
