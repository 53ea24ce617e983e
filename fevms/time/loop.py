"""The one time loop. It takes even steps, or those of the controller, with any stepper."""

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import ConvergenceError, ResolutionWarning, warn
from fevms.time.control import Controller
from fevms.time.events import Events
from fevms.time.progress import Integration, Schedule
from fevms.time.schemes import Step
from fevms.time.stepper import Stepper

# This leaves an error of about 1e-4 over a whole run; see benchmarks/time_steps.py.
DEFAULT_TOLERANCE = 1e-5
_WITHIN_EVEN_STEP = 1e-4  # the tolerance of the steps into which an even one is cut, where it cannot serve

_PARTS = 4  # The starter turns a stiff mode into as much as −0.2 times itself, and four steps into 0.002.
_ROUGH = 0.01  # the least overshoot of a first step, relative to its field, that has it taken in parts
_KINKS_APART = 1.5  # steps; a kink that the next follows sooner is not worth a new start
_LARGE_ERROR = 0.05  # which shows in a plot
# The stable width is that of a uniform stream at the highest speed. Vortices bear somewhat more, and steps
# that do prove unstable show in their estimated error.
_BEYOND_LIMIT = 1.5
# A step misses a disturbance beyond this |λΔt|. A few such steps in a row must lose these e-foldings of it.
_MISSES, _MISSED_GROWTH = 0.7, 2
_ADVICE = "Take more steps, or give a tolerance in place of their number."


class TimeLoop(Integration):
    """Drives a stepper through a schedule."""

    def __init__(self, stepper: Stepper, schedule: Schedule, events: Events) -> None:
        super().__init__(stepper, schedule, events)
        tolerance = _WITHIN_EVEN_STEP if schedule.steps else schedule.tolerance or DEFAULT_TOLERANCE
        self._controller, self._has_warned = Controller(self, tolerance), False
        self._missed_growth = 0.0
        stops = np.unique(np.array([*schedule.times, schedule.end], float))
        self._stops = stops[np.diff(stops, append=np.inf) > events.margin]

    @property
    def finished(self) -> bool:
        """Whether the run has reached its end."""
        return self.time >= self.schedule.end - self.events.margin

    @property
    def error(self) -> float:
        """The estimated error that the steps have left in the latest state, relative to its size."""
        return float(self.progress.sizes.reported(self.progress.error.present).max())

    @property
    def largest_errors(self) -> Array:
        """The largest such error of each field so far, relative to its size over the whole run."""
        sizes = self.progress.sizes
        return sizes.relative(self.progress.error.worst, sizes.overall)

    def advance(self, limit: float = np.inf) -> None:
        """Take the next step. One that follows a tolerance ends at `limit`, or before."""
        before, margin = self.progress, self.events.margin
        try:
            if self.schedule.width is None:
                stop = self._stops[np.searchsorted(self._stops, self.time + margin, "right")]
                self._controller.step(limit if limit < stop - margin else stop)
            else:
                self._even_step(self.schedule.time_at(before.step + 1), self.schedule.width)
        except BaseException:
            self.progress = before
            raise
        self.change(step=before.step + 1, error=self.progress.error.noted(self.time))
        self.width = self.schedule.width or self.time - before.history.time
        if self.finished and self.largest_errors.max() > _LARGE_ERROR:
            self.measure_noise(self.progress.state, self.progress.step)
            self._warn_of_large_error()

    def _even_step(self, end: float, width: float) -> None:
        self._warn_if_unstable(width)
        if self.events.is_sudden(self.time, end):
            return self._in_controlled_steps(end, "the data change within one even step")
        start = self.time
        while (cut := self._next_cut(width)) < end - self.events.margin:
            self._fixed_step(cut, cut - self.time)
            self.restart()
        is_whole = self.time == start
        self._fixed_step(end, width if is_whole else end - self.time)
        if not is_whole or cut <= end + self.events.margin:
            self.restart()

    def _next_cut(self, width: float) -> float:
        """Return the time of the next jump of the data, or that of a kink near enough to matter.

        Across a kink of boundary data, the BDF's ∂u/∂t is wrong at any width, and with it forces and fluxes.
        Kinks that follow one another closely, as in a long table, stand for a smooth curve.
        """
        jump, kink = self.events.next_switch(self.time, jumps_only=True), self.events.next_switch(self.time)
        while self.stepper.fine and kink < min(jump, self.time + 2 * width):
            if (following := self.events.next_switch(kink)) > kink + _KINKS_APART * width:
                return kink
            kink = following
        return jump

    def _fixed_step(self, end: float, width: float) -> None:
        if self.progress.is_fresh:
            self.make_consistent()
        before = self.progress
        try:
            step = self.attempt(end, width, patient=True)
            if not (before.is_fresh and self._overshoots(step)):
                disturbance = self.disturbance(step)
                self._warn_if_missed(disturbance, width)
                return self.accept(step, end, width, disturbance)
            report.fallback(f"to a first step in {_PARTS} parts, since the state is rough")
            for left in reversed(range(_PARTS)):
                time = end - left * width / _PARTS
                self.accept(self.attempt(time, width / _PARTS, patient=True), time, width / _PARTS)
                self.restart()
        except ConvergenceError:
            if not self.stepper.implicit:  # Steps that have gone unstable leave nothing to go on from.
                raise
            # The scheme extrapolates, which in a long step can lead to an equation without a solution.
            self.progress = before
            self._in_controlled_steps(end, "Newton's method failed on an even step")

    def _in_controlled_steps(self, end: float, reason: str) -> None:
        report.fallback(f"to steps that follow a tolerance, where {reason}")
        while self.time < end:
            self._controller.step(end)
        self.restart()

    def _overshoots(self, step: Step) -> bool:
        """Return whether modes that are far faster than a starting step make up most of its change."""
        error, change = self.norm(step.error), self.norm(step.state - self.progress.state)
        if not (error > change).any():
            return False
        self.measure_noise(step.state)
        sizes = self.progress.sizes.after(self.norm.extremes(step.state))
        return bool(((error > change) & (sizes.relative(error) > _ROUGH)).any())

    def _warn_if_unstable(self, width: float) -> None:
        if not self._has_warned and width > _BEYOND_LIMIT * (
            longest := self.stepper.longest(self.progress.state)
        ):
            self._has_warned = True
            message = (
                f"at t = {self.time:g}, the steps of {width:.3g} are too long for split steps, which are "
                f"stable up to about {longest:.3g}. {_ADVICE}"
            )
            warn(ResolutionWarning, message, topic="Courant number", severity=width / longest)

    def _warn_if_missed(self, disturbance: complex, width: float) -> None:
        before = self._missed_growth
        if before > _MISSED_GROWTH:
            return
        self._missed_growth = before + min(disturbance.real, _MISSES) if abs(disturbance) > _MISSES else 0.0
        if self._missed_growth > _MISSED_GROWTH:
            message = (
                f"near t = {self.time:g}, the state is unstable to a small disturbance with the time scale "
                f"{width / abs(disturbance):.3g}, which steps of {width:.3g} cannot follow. {_ADVICE}"
            )
            warn(ResolutionWarning, message, topic="instability", severity=abs(disturbance))

    def _warn_of_large_error(self) -> None:
        field = self.largest_errors.argmax()
        if (error := float(self.largest_errors[field])) > _LARGE_ERROR:
            share = f"about {error:.0%} of" if error < 1 else "as large as"
            advice = _ADVICE if self.schedule.steps else "Lower their tolerance, or raise their order."
            message = (
                f"the time steps are too long: near t = {self.progress.error.worst_times[field]:g}, their "
                f"error in {self.names[field]} is {share} its size. {advice}"
            )
            warn(ResolutionWarning, message, topic="time steps", severity=error)
