"""The one time loop. It chooses each step's width, and a stepper takes the step by a scheme."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import ConvergenceError, FevmsError, InputError, ResolutionWarning, SingularError, warn
from fevms.time.accuracy import NEGLIGIBLE, FieldNorm, GlobalError, Sizes
from fevms.time.events import Events
from fevms.time.schemes import BDF, FIRST_STAGE, History, Stage, Step
from fevms.time.stepper import Stepper

# With some hundred steps, this leaves an error of about 1e-3 over a whole run; see benchmarks/time_steps.py.
DEFAULT_TOLERANCE = 1e-5
_LEAST_TOLERANCE = 1e-12

# The controller. Each change of the width costs two or three factorizations, so the width is held until it
# can grow by the first factor, or its error nears the tolerance.
_LEAST_GROWTH, _MOST_GROWTH, _NEAR_TOLERANCE = 1.5, 3.0, 0.85
_TARGET = 0.5  # the share of the tolerance that a new width aims at
_LEAST_CUT, _MOST_CUT, _CUT_AFTER_FAILURE = 0.75, 0.01, 0.25
_FIRST_WIDTH = 0.01  # of the run
_SHORTEST = 1e-11, 1e-20  # the narrowest step, as a share of the time gone by and of the whole run
_LEAP = 1e-6  # the share of a step that makes a state consistent, where nothing else can
_NOTHING = 1e-10  # A field rises from nothing if one step multiplies it by more than the inverse of this.
_BLOW_UP = 100  # times the size that a field had when the steps were still wide

# Even steps. The starter turns a stiff mode into as much as −0.2 times itself, and four steps into 0.002.
_PARTS, _EULER_PARTS = 4, 8
_ROUGH = 0.01  # the least overshoot of a first step, relative to its field, that has it taken in parts
_LARGE_ERROR = 0.05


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
        calm: The fields' magnitudes when the steps were last wide, which tells a blow-up.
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

    @property
    def state(self) -> Array:
        """The latest state."""
        return self.history.states[0]


class TimeLoop:
    """Drives a stepper through a schedule.

    Attributes:
        progress: What the run has reached.
        width: The width of the last step.
        rejected: The number of steps that were tried and taken back.
        names: What messages call the fields that have a time derivative.
    """

    def __init__(self, stepper: Stepper, schedule: Schedule, events: Events) -> None:
        self.stepper, self.schedule, self.events, self.scheme = stepper, schedule, events, BDF(schedule.order)
        self._norm, self._tolerance = FieldNorm(stepper), schedule.tolerance or DEFAULT_TOLERANCE
        self.names = self._norm.names if len(self._norm.names) > 1 else ["the solution"]
        self._stops = np.unique([*schedule.times, schedule.end]).astype(float)
        self.width: float | None = None
        self.rejected, self._leapt_at, self._has_warned = 0, -np.inf, False
        width = schedule.width or _FIRST_WIDTH * (schedule.end - schedule.start) or 1.0
        state = stepper.initial(1 / (FIRST_STAGE * width))
        sizes, error = Sizes.of(self._norm.extremes(state)), GlobalError.zero(state, len(self.names))
        self.progress = Progress(History(float(schedule.start), (state,)), sizes, error, width, sizes.peak)
        self._is_consistent: bool | None = None

    @property
    def time(self) -> float:
        """The time of the latest state."""
        return self.progress.history.time

    @property
    def finished(self) -> bool:
        """Whether the run has reached its end."""
        return self.time >= self.schedule.end

    @property
    def error(self) -> float:
        """The estimated error that the steps have left in the latest state, relative to its size."""
        return float(self.progress.sizes.relative(self.progress.error.present).max())

    @property
    def largest_errors(self) -> Array:
        """The largest such error of each field so far, relative to its size over the whole run."""
        sizes = self.progress.sizes
        return sizes.relative(self.progress.error.worst, sizes.overall)

    def advance(self, limit: float = np.inf) -> None:
        """Take the next step. One that follows a tolerance ends at `limit`, or before."""
        before = self.progress
        try:
            if self.schedule.width is None:
                self._controlled_step(min(limit, self._stops[self._stops > self.time][0]))
            else:
                self._even_step(self.schedule.time_at(before.step + 1), self.schedule.width)
        except BaseException:
            self.progress, self._is_consistent = before, None
            raise
        self.progress = replace(self.progress, step=before.step + 1)
        self.width = self.schedule.width or self.time - before.history.time
        if self.finished and self.schedule.steps:
            self._warn_of_large_error()

    def make_consistent(self) -> bool:
        """Fit a fresh state to the conditions that hold from now on, and tell whether that could be done."""
        if self._is_consistent is None:
            progress = self.progress
            state = self.stepper.consistent(progress.state, self.events.after(self.time), self.smooth_span())
            self._is_consistent = state is not None
            history = History(self.time, (progress.state if state is None else state,))
            self.progress = replace(progress, history=history, held=0)
        return self._is_consistent

    def smooth_span(self) -> float:
        """Return a time, from now on, over which the data change little and do not switch."""
        ends = self.events.next_switch(self.time), self.events.horizon(self.time)
        return min(self.progress.width, *(end - self.time for end in ends))

    # Even steps

    def _even_step(self, end: float, width: float) -> None:
        events, start = self.events, self.time
        if not self._has_warned and width > (longest := self.stepper.longest(self.progress.state)):
            self._has_warned = True
            message = (
                f"at t = {start:g}, the steps of {width:.3g} are too long for split steps, which are stable "
                f"up to about {longest:.3g}. Take more steps, or give a tolerance in place of their number."
            )
            warn(ResolutionWarning, message, topic="Courant number", severity=width / longest)
        if events.is_sudden(start, end):
            report.fallback("to steps that follow a tolerance, where the data change within one even step")
            while self.time < end:
                self._controlled_step(end)
            self.progress = replace(self.progress, history=self.progress.history.restarted())
            return
        while (jump := events.next_switch(self.time, jumps_only=True)) < end - events.margin:
            self._fixed_step(jump, jump - self.time)
        if self.time == start:
            self._fixed_step(end, width)
        else:
            self._fixed_step(end, end - self.time)
            self.progress = replace(self.progress, history=self.progress.history.restarted())

    def _fixed_step(self, end: float, width: float) -> None:
        if self.progress.is_fresh:
            self.make_consistent()
        before = self.progress
        try:
            step = self._tried(self.scheme, end, width)
            if before.is_fresh and self._overshoots(step):
                report.fallback(f"to a first step in {_PARTS} parts, since the state is rough")
                self._in_parts(self.scheme, end, width, _PARTS)
            else:
                self._accept(self.scheme, step, end, width)
        except ConvergenceError as error:
            # The scheme extrapolates, which can lead to states without a solution. Backward Euler does not.
            self.progress = before
            report.fallback(f"to a step in {_EULER_PARTS} parts by the backward Euler scheme: {error}")
            self._in_parts(BDF(1), end, width, _EULER_PARTS)

    def _overshoots(self, step: Step) -> bool:
        """Tell whether modes that are far faster than a starting step make up most of its change."""
        error, sizes = self._norm(step.error), self.progress.sizes.after(self._norm.extremes(step.state))
        is_rough = (error > self._norm(step.state - self.progress.state)) & (sizes.relative(error) > _ROUGH)
        return (
            step.starting
            and bool(is_rough.any())
            and self._with_noise(sizes, step).relative(error).max() > _ROUGH
        )

    def _in_parts(self, scheme: BDF, end: float, width: float, parts: int) -> None:
        for left in reversed(range(parts)):
            self.progress = replace(self.progress, history=self.progress.history.restarted())
            time = end - left * width / parts
            self._accept(scheme, self._tried(scheme, time, width / parts), time, width / parts)
        self.progress = replace(self.progress, history=self.progress.history.restarted())

    def _warn_of_large_error(self) -> None:
        if self.largest_errors.max() > _LARGE_ERROR:
            noise = self._norm(self.stepper.round_off(self.progress.state)) * self.progress.step
            self.progress = replace(self.progress, sizes=replace(self.progress.sizes, noise=noise))
        if (error := float((errors := self.largest_errors).max())) > _LARGE_ERROR:
            share = f"about {error:.0%} of" if error < 1 else "as large as"
            time = self.progress.error.worst_times[errors.argmax()]
            message = (
                f"the time steps are too long: near t = {time:g}, "
                f"their error in {self.names[errors.argmax()]} is {share} its size. Take more steps, or give "
                "a tolerance in place of their number."
            )
            warn(ResolutionWarning, message, topic="time steps", severity=error)

    # Steps that follow a tolerance

    def _controlled_step(self, stop: float) -> None:
        events = self.events
        if (switch := events.next_switch(self.time)) < stop - events.margin:
            stop = switch
        if self.progress.is_fresh and not self.make_consistent():
            self._leap(_LEAP * min(self.progress.width, stop - self.time))
        while True:
            end, width = self._planned(stop)
            failure: FevmsError | None = None
            try:
                step = self._tried(self.scheme, end, width)
                errors = self._judged(step, end, width)
                factor = (_TARGET / max(errors.max(), 1e-10)) ** (
                    1 / (2 if step.starting else self.scheme.order + 1)
                )
                if errors.max() <= 1:
                    break
            except (ConvergenceError, SingularError, InputError) as error:
                failure, factor, errors = error, _CUT_AFTER_FAILURE, np.zeros(len(self.names))
            self.rejected += 1
            report.count("rejected steps")
            shorter = width * float(np.clip(factor, _MOST_CUT, _LEAST_CUT))
            self.progress = replace(self.progress, width=shorter, held=0)
            if shorter < self._shortest():
                self._give_up_or_leap(failure, errors, min(width, (stop - self.time) / 2))
        self._accept(self.scheme, step, end, width)

        wanted, held = self.progress.width, self.progress.held + 1
        if errors.max() > _NEAR_TOLERANCE:
            wanted, held = min(wanted, width * min(factor, _LEAST_CUT)), 0
        elif held >= self.scheme.order and not step.starting and factor >= _LEAST_GROWTH:
            wider = width * min(factor, _MOST_GROWTH)
            wanted, held = max(wanted, wider), held if wider <= wanted else 0
        is_calm = width > NEGLIGIBLE * (end - self.schedule.start) / 10
        calm = self.progress.sizes.peak if is_calm else self.progress.calm
        self.progress = replace(self.progress, width=max(wanted, self._shortest()), held=held, calm=calm)
        if events.switch_at(end):  # the solution is not smooth across it
            self.progress = replace(self.progress, history=self.progress.history.restarted(), held=0)

    def _planned(self, stop: float) -> tuple[float, float]:
        """Return the end and the width of the next step, the first of some equal ones that lead to a stop."""
        progress, time = self.progress, self.time
        wanted = min(progress.width, self.events.horizon(time) - time)
        if (longest := self.stepper.longest(progress.state)) < wanted:
            wanted = _LEAST_CUT * longest
            self.progress = progress = replace(progress, width=wanted, held=0)
        last = progress.history.widths[0] if progress.history.widths else None
        if last is not None and wanted * _MOST_CUT > last:  # two stops were very close
            self.progress = replace(progress, history=progress.history.restarted(), held=0)
        elif last is not None:
            wanted = min(wanted, _MOST_GROWTH * last)
        count = math.ceil((stop - time) / wanted * (1 - 1e-9))
        width = (stop - time) / count
        if last is not None and abs(width - last) <= 1e-9 * last:
            width = last
        return float(stop if count == 1 else time + width), float(width)

    def _judged(self, step: Step, end: float, width: float) -> Array:
        """Return each field's local error, as a multiple of what the tolerance allows."""
        errors, extremes = self._norm(step.error), self._norm.extremes(step.state)
        if not np.isfinite(errors).all():
            raise ConvergenceError("the solution is no longer finite")
        sizes = self.progress.sizes
        if sizes.after(extremes).relative(errors).max() > self._tolerance:
            sizes = self._with_noise(sizes, step)
            rises = np.maximum(sizes.peak, sizes.expected) < _NOTHING * extremes.max(axis=0)
            if rises.any():
                reached = np.maximum(extremes.max(axis=0), self._looked_ahead(width))
                sizes = replace(sizes, expected=np.where(rises, reached, sizes.expected))
            self.progress = replace(self.progress, sizes=sizes)
        return sizes.after(extremes).relative(errors) / self._tolerance

    def _looked_ahead(self, width: float) -> Array:
        """Return how large one step would make each field, if the data were at their peaks."""
        reached = np.zeros(len(self.names))
        for peak in sorted({peak for peak in self.events.peaks if peak > self.time + width})[:_PARTS]:
            try:
                step = self.stepper.step(
                    self.scheme, History(peak - width, (self.progress.state,)), peak, width
                )
            except FevmsError:
                continue
            reached = np.fmax(reached, self._norm.extremes(step.state).max(axis=0))
        return reached

    def _shortest(self) -> float:
        start, end = self.schedule.start, self.schedule.end
        return max(_SHORTEST[0] * (self.time - start), _SHORTEST[1] * (end - start), 16 * math.ulp(self.time))

    def _give_up_or_leap(self, failure: FevmsError | None, errors: Array, width: float) -> None:
        """Pass a jump of the data that nothing had announced. If that does not help, say what is wrong."""
        sizes, wanted = self.progress.sizes, self.progress.width
        growth = sizes.latest / np.maximum(
            np.maximum(self.progress.calm, sizes.expected), np.finfo(float).tiny
        )
        if growth.max() > _BLOW_UP:
            self._require_finite_data()
            field = growth.argmax()
            cause = f"{self.names[field]} has grown to {sizes.latest[field]:.3g}, and seems to blow up."
        elif isinstance(failure, InputError | SingularError):
            raise failure
        elif failure is not None:
            cause = f"{failure.message}. The equations may have no solution beyond this time."
        elif self.progress.step > self._leapt_at + _EULER_PARTS:
            self._leapt_at = self.progress.step
            self._leap(width)
            self.progress = replace(
                self.progress,
                width=min(wanted / _LEAP, _FIRST_WIDTH * (self.schedule.end - self.schedule.start)),
            )
            return
        else:
            cause = (
                f"{self.names[errors.argmax()]} cannot meet the tolerance. It may be singular here, or "
                "switch back and forth; or the tolerance is below the noise of the solver."
            )
        raise ConvergenceError(
            f"the time step has shrunk to {wanted:.1e}: {cause}", time=self.time
        ) from failure

    def _require_finite_data(self) -> None:
        """Let the data complain if they have a pole just ahead, at a time that is a short decimal."""
        if self.time < (pole := float(f"{self.time:.8g}")) <= self.schedule.end:
            try:
                self.stepper.step(BDF(1), self.progress.history.restarted(), pole, pole - self.time)
            except FevmsError as error:
                if error.key is not None:
                    raise

    def _leap(self, width: float) -> None:
        """Take a very short backward Euler step, unchecked. It brings the state in line with the data."""
        width = max(width, 16 * math.ulp(self.time))
        history, time = self.progress.history.restarted(), self.time + width
        state = self.stepper.step(BDF(1), history, self.events.before(time), width).state
        sizes = self.progress.sizes.after(self._norm.extremes(state))
        self.progress = replace(
            self.progress, history=History(time, (state,)), sizes=sizes, is_fresh=False, held=0
        )
        self._is_consistent = None

    # Both kinds

    def _tried(self, scheme: BDF, end: float, width: float) -> Step:
        return self.stepper.step(scheme, self.progress.history, self.events.before(end), width)

    def _with_noise(self, sizes: Sizes, step: Step) -> Sizes:
        return replace(sizes, noise=self._norm(self.stepper.round_off(step.state)))

    def _accept(self, scheme: BDF, step: Step, end: float, width: float) -> None:
        progress = self.progress
        sizes = progress.sizes.after(self._norm.extremes(step.state))
        error = progress.error.after(step, progress.history, width, scheme, self.stepper, self._norm, sizes)
        history = progress.history.advanced(end, width, step.state, self.scheme.order + 1)
        if step.stage is not None and len(history.states) <= self.scheme.order:
            history = replace(history, rate=step.stage.rate * (step.state - step.stage.past))
        is_fresh = self.events.after(end) != end
        self.progress = replace(
            progress, history=history, sizes=sizes, error=error, stage=step.stage, is_fresh=is_fresh
        )
        self._is_consistent = None
        self.stepper.accept(history)

    # Checkpoints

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
        sizes, error = Sizes.of(self._norm.extremes(states[0])), GlobalError.zero(past, len(self.names))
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
        self.rejected, self.width, self._is_consistent = control["rejected"], control["last"], None
