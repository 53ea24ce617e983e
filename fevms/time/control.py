"""The controller, which chooses each step's width so that its estimated error meets a tolerance."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import ConvergenceError, FevmsError, InputError, SingularError
from fevms.time.progress import FIRST_WIDTH, Integration
from fevms.time.schemes import BDF, History, Step

# Each change of the width costs two or three factorizations. So the width is held until it can grow by the
# first factor, or its error nears the tolerance. The BDF of order 3 is unstable if it grows at every step.
_LEAST_GROWTH, _MOST_GROWTH, _NEAR_TOLERANCE = 1.5, 3.0, 0.85
_TARGET = 0.5  # the share of the tolerance that a new width aims at
_LEAST_CUT, _MOST_CUT, _CUT_AFTER_FAILURE = 0.75, 0.01, 0.25
_MOST_RATIO = 10  # A step so much shorter than the last, or the square of it longer, starts afresh.
_SAME_WIDTH = 1e-9  # Widths that differ by round-off alone must give the same matrix.

_SHORTEST_OF_PAST, _SHORTEST_OF_RUN = 1e-11, 1e-20  # of the time gone by, and of the whole run
_LEAP = 1e-6  # the share of a step that makes a state consistent, where nothing else can
_STEPS_BETWEEN_LEAPS = 8  # A jump that comes again sooner is no jump of the data.
_NOTHING = 1e-10  # A field rises from nothing if one step multiplies it by more than the inverse of this.
_MOST_PEAKS = 4  # of the data, at which such a field's size is tried out
# A field blows up if it grows by the second, in steps below the first of the past.
_CALM, _BLOW_UP = 1e-4, 100
# A step errs by about a fifth of |λΔt|^(order + 1) of a disturbance, which may be twice the tolerance.
_DISTURBANCE_ERROR = 0.1
_MOST_CUTS_FOR_DISTURBANCE = 3  # What outlasts these is a jump of the data, which looks alike at any width.


class Controller:
    """Adds steps to an integration, each with a local error below the tolerance times its field's size."""

    def __init__(self, run: Integration, tolerance: float) -> None:
        self._run, self._tolerance = run, tolerance
        self._steps_since_leap = np.inf

    def step(self, stop: float) -> None:
        """Take one step, which ends at `stop` or at a switch of the data, or before."""
        run = self._run
        if (switch := run.events.next_switch(run.time)) < stop - run.events.margin:
            stop = switch
        if run.progress.is_fresh and not run.make_consistent():
            self._leap(_LEAP * min(run.progress.width, stop - run.time))
        stable = run.stepper.longest(run.progress.state)
        if run.progress.width > stable:
            run.change(width=_LEAST_CUT * stable, held=0)
        rejected = run.rejected
        while True:
            end, width = self._planned(stop)
            try:
                step, errors = self._judged(end, width)
            except (ConvergenceError, SingularError, InputError) as error:
                self._reject(width, _CUT_AFTER_FAILURE, stop, error)
                continue
            # The factor by which the width could change, with the error rising as its power.
            power = 2 if step.starting else run.scheme.order + 1
            factor = (_TARGET / max(errors.max(), np.finfo(float).eps)) ** (1 / power)
            if errors.max() > 1:
                self._reject(width, factor, stop, run.names[errors.argmax()])
                continue
            may_cut = (
                run.rejected - rejected < _MOST_CUTS_FOR_DISTURBANCE and _MOST_CUT * width > self._shortest()
            )
            if disturbance := run.disturbance(step) if may_cut else 0:
                power = run.scheme.order + 1
                share = _DISTURBANCE_ERROR * abs(disturbance) ** power / self._tolerance
                errors, factor = np.maximum(errors, share), min(factor, (_TARGET / share) ** (1 / power))
            if errors.max() <= 1:
                break
            self._reject(width, factor, stop, run.names[0])
        run.accept(step, end, width, disturbance)
        self._steps_since_leap += 1

        growth = min(factor, _MOST_GROWTH, _NEAR_TOLERANCE * stable / width)
        wanted, held = run.progress.width, run.progress.held + 1
        if errors.max() > _NEAR_TOLERANCE:
            wanted, held = min(wanted, width * min(factor, _LEAST_CUT)), 0
        elif held >= run.scheme.order and not step.starting and growth >= _LEAST_GROWTH:
            wanted, held = max(wanted, growth * width), held if growth * width <= wanted else 0
        run.change(width=max(wanted, self._shortest()), held=held)
        if width > _CALM * (end - run.schedule.start):
            run.change(calm=run.progress.sizes.peak)
        if run.events.switch_at(end):  # The solution is not smooth across it.
            run.restart()

    def _planned(self, stop: float) -> tuple[float, float]:
        """Return the end and the width of the next step, the first of some equal ones that lead to a stop."""
        run, time = self._run, self._run.time
        wanted = min(run.progress.width, run.events.horizon(time) - time)
        last = next(iter(run.progress.history.widths), None)
        if last is not None and not 1 / _MOST_RATIO < min(wanted, stop - time) / last < _MOST_RATIO**2:
            run.restart()
        elif last is not None:
            wanted = min(wanted, _MOST_GROWTH * last)
        count = math.ceil((stop - time) / wanted * (1 - _SAME_WIDTH))
        width = (stop - time) / count
        if last is not None and abs(width - last) <= _SAME_WIDTH * last:
            width = last
        return float(stop if count == 1 else time + width), float(width)

    def _judged(self, end: float, width: float) -> tuple[Step, Array]:
        """Take a step, and return it with each field's local error over what the tolerance allows."""
        run = self._run
        step = run.attempt(end, width)
        errors, extremes = run.norm(step.error), run.norm.extremes(step.state)
        # The estimate takes the solution to be as smooth in this step as in the wider ones before it.
        errors *= max(1.0, _LEAST_CUT * np.mean([width, *run.progress.history.widths]) / width)
        if not np.isfinite(errors).all():
            raise ConvergenceError("the solution is no longer finite")
        if run.progress.sizes.after(extremes).relative(errors).max() > self._tolerance:
            run.measure_noise(step.state)
            sizes, reached = run.progress.sizes, extremes.max(axis=0)
            # Against its own size, a field that rises from zero as a power of t has one error at any width.
            if (rises := np.maximum(sizes.peak, sizes.expected) < _NOTHING * reached).any():
                expected = np.where(rises, np.maximum(reached, self._at_peaks(width)), sizes.expected)
                run.change(sizes=replace(sizes, expected=expected))
                return self._judged(end, width)
        return step, run.progress.sizes.after(extremes).relative(errors) / self._tolerance

    def _at_peaks(self, width: float) -> Array:
        """Return how large one step would make each field, if the data were at their peaks."""
        run, reached = self._run, np.zeros(len(self._run.names))
        for peak in sorted({peak for peak in run.events.peaks if peak > run.time + width})[:_MOST_PEAKS]:
            with suppress(FevmsError):
                step = run.stepper.step(run.scheme, History(peak - width, (run.progress.state,)), peak, width)
                reached = np.fmax(reached, run.norm.extremes(step.state).max(axis=0))
        return reached

    def _shortest(self) -> float:
        start, time, end = self._run.schedule.start, self._run.time, self._run.schedule.end
        return max(_SHORTEST_OF_PAST * (time - start), _SHORTEST_OF_RUN * (end - start), 16 * math.ulp(time))

    def _reject(self, width: float, factor: float, stop: float, cause: FevmsError | str) -> None:
        """Shorten the step after a failure, or because the named field missed the tolerance."""
        run, shorter = self._run, width * float(np.clip(factor, _MOST_CUT, _LEAST_CUT))
        run.rejected += 1
        report.count("rejected steps")
        run.change(width=shorter, held=0)
        if shorter >= self._shortest():
            return
        sizes = run.progress.sizes
        if (blown := sizes.latest > _BLOW_UP * np.maximum(run.progress.calm, sizes.expected)).any():
            self._require_finite_data()
            field = blown.argmax()
            reason = f"{run.names[field]} has grown to {sizes.latest[field]:.3g}, and seems to blow up."
        elif isinstance(cause, InputError | SingularError):
            raise cause
        elif isinstance(cause, FevmsError):
            reason = f"{cause.message.rstrip('.')}. The equations may have no solution beyond this time."
        elif self._steps_since_leap > _STEPS_BETWEEN_LEAPS:  # The data may have jumped unannounced.
            self._leap(min(width, (stop - run.time) / 2))
            self._steps_since_leap = 0
            return run.change(width=min(width / _LEAP, FIRST_WIDTH * (run.schedule.end - run.schedule.start)))
        elif self._shortest() > _SHORTEST_OF_PAST * (run.schedule.end - run.schedule.start):
            reason = "so late a time has too few digits for shorter steps. Count the time from the start."
        else:
            reason = (
                f"{cause} cannot meet the tolerance. It may be singular here, or switch back and forth; or "
                "the tolerance is below the noise of the solver."
            )
        raise ConvergenceError(f"the time step has shrunk to {shorter:.1e}: {reason}", time=run.time)

    def _require_finite_data(self) -> None:
        """Raise the data's own error if they have a pole just ahead, at a time that is a short decimal."""
        run = self._run
        if run.time < (pole := float(f"{run.time:.8g}")) <= run.schedule.end:
            try:
                run.stepper.step(BDF(1), run.progress.history.restarted(), pole, pole - run.time)
            except FevmsError as error:
                if error.key is not None:
                    raise

    def _leap(self, width: float) -> None:
        """Take a very short backward Euler step, unchecked. It brings the state in line with the data."""
        run = self._run
        width = max(width, run.events.after(run.time) - run.time, 16 * math.ulp(run.time))
        run.stepper.patient = True  # No shorter step would help.
        state = run.stepper.step(BDF(1), run.progress.history.restarted(), run.time + width, width).state
        sizes = run.progress.sizes.after(run.norm.extremes(state))
        run.change(history=History(run.time + width, (state,)), sizes=sizes, is_fresh=False, held=0)
