"""The error of time steps: the sizes that it is measured against, and how it adds up over a run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array
from fevms.errors import FevmsError
from fevms.time.schemes import BDF, EXPLICIT_STATES, History, Step
from fevms.time.stepper import Stepper

# A field is measured against no less than this share of the largest size that it has had or will have. Else
# a decay to zero, or a rise from it, would need the same number of steps for each of its many e-foldings.
NEGLIGIBLE = 1e-3
_LEAST_VARIATION = 1e-2  # of a field's magnitude, which is the least size of one that is nearly constant
ABOVE_NOISE = 100  # An error counts once it is this many times what round-off can do.
# Following an error costs about as much as a Newton step. So from this many unknowns, the sum of the local
# errors stands in for it up to the first share of a field, and again once it is below the second.
_SPARE_FROM = 5000
_FOLLOW_ABOVE, _SPARE_BELOW = 1e-2, 2e-3
_ABOVE_BOUND = 30  # times the local errors; more than that is the problem's own chaos, which no step mends
_TINY = np.finfo(float).tiny


class FieldNorm:
    """Measures columns by their largest entry in each field that has a time derivative."""

    def __init__(self, stepper: Stepper) -> None:
        self.names, self._unknowns = list(stepper.evolving), stepper.unknowns
        self._slots = [
            slice(None) if mask.all() else np.flatnonzero(mask) for mask in stepper.evolving.values()
        ]

    def extremes(self, x: Array) -> Array:
        """Return two rows: the largest value of each field, and the negative of its least."""
        fields = [x[slots, 0] for slots in self._slots]
        found = np.array([[f.max(initial=-np.inf) for f in fields], [-f.min(initial=np.inf) for f in fields]])
        self._unknowns.layout.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return found

    def __call__(self, error: Array) -> Array:
        """Return the largest magnitude in each field, where no condition prescribes it."""
        return self.extremes(self._unknowns.free_part(error[:, :1])).max(axis=0)

    def products(self, columns: Sequence[Array], weights: Array) -> Array:
        """Return the inner products of some columns, with each field multiplied by its weight."""
        block = np.hstack(columns)
        fields = [weight * block[slots] for weight, slots in zip(weights, self._slots, strict=True)]
        return self._unknowns.layout.comm.allreduce(sum(field.T @ field for field in fields))


@dataclass(frozen=True)
class Sizes:
    """What a run has shown of the size of each field.

    A field's size is its largest magnitude in the last step. For a field with an offset, such as a
    temperature in kelvins, it is no more than the range of all its values so far.

    Attributes:
        extremes: The extremes of `FieldNorm`, over all states so far.
        latest: The magnitudes of the latest state.
        recent: The larger of those and the ones before.
        expected: The magnitudes that fields which rose from zero were seen to reach.
        noise: What round-off can do in one step, if that has been asked.
    """

    extremes: Array
    latest: Array
    recent: Array
    expected: Array
    noise: Array

    @classmethod
    def of(cls, extremes: Array) -> Sizes:
        """Return the sizes of a first state."""
        magnitudes = extremes.max(axis=0)
        return cls(extremes, magnitudes, magnitudes, 0 * magnitudes, 0 * magnitudes)

    def after(self, extremes: Array) -> Sizes:
        """Return the sizes with one more state."""
        latest, whole = extremes.max(axis=0), np.maximum(self.extremes, extremes)
        return replace(self, extremes=whole, latest=latest, recent=np.maximum(latest, self.latest))

    @property
    def peak(self) -> Array:
        """The largest magnitude of each field so far."""
        return self.extremes.max(axis=0)

    @property
    def present(self) -> Array:
        """The size of each field now."""
        return self._without_offset(
            np.maximum(self.recent, NEGLIGIBLE * np.maximum(self.peak, self.expected))
        )

    @property
    def overall(self) -> Array:
        """The size of each field over the whole run so far."""
        return self._without_offset(self.peak)

    def relative(self, errors: Array, sizes: Array | None = None) -> Array:
        """Return errors relative to the present sizes, or to others. What may be noise counts as zero."""
        with np.errstate(over="ignore"):
            shares = errors / np.maximum(self.present if sizes is None else sizes, _TINY)
        return np.where(errors <= ABOVE_NOISE * self.noise, 0.0, shares)

    def reported(self, errors: Array) -> Array:
        """Return `relative` errors that count even within the noise, if the field is far above that."""
        is_clear = ABOVE_NOISE * self.noise < NEGLIGIBLE * self.present
        return replace(self, noise=np.where(is_clear, 0.0, self.noise)).relative(errors)

    def _without_offset(self, magnitudes: Array) -> Array:
        return np.clip(self.extremes.sum(axis=0), _LEAST_VARIATION * magnitudes, magnitudes)


@dataclass(frozen=True)
class GlobalError:
    """The error that the steps have left, from the linearized equation with their local errors as its source.

    Attributes:
        columns: The errors of the latest states.
        bound: The sum of the relative local errors, for each field, which bounds that of a stable problem.
        present, worst: The magnitude of the error in each field, now and at its largest.
        worst_times: When it was largest.
        sharp: Whether the equation is followed always, and not only while the `bound` is large.
    """

    columns: tuple[Array, ...]
    bound: Array
    present: Array
    worst: Array
    worst_times: Array
    sharp: bool = False

    @classmethod
    def zero(cls, state: Array, fields: int) -> GlobalError:
        """Return the error of a first state."""
        return cls((np.zeros((len(state), 1)),), *np.zeros((4, fields)))

    def after(
        self,
        step: Step,
        history: History,
        width: float,
        scheme: BDF,
        stepper: Stepper,
        norm: FieldNorm,
        sizes: Sizes,
    ) -> GlobalError:
        """Return the error after a step from a history, which the stepper has just taken."""
        local: Array = stepper.unknowns.free_part(step.error[:, :1])
        solved, columns = _guarded(stepper.propagate), self.columns
        if step.starting:
            # The starter's estimate is that of a first-order step. With S for `propagate`, its own error is
            # ⅔S(S − 1) times that, both for slow modes and for stiff ones.
            once = solved(local)
            local = 2 / 3 * (solved(once) - once)
        bound: Array = self.bound + (latest := sizes.relative(norm(local)))
        may_spare = not self.sharp and stepper.unknowns.layout.size >= _SPARE_FROM
        if may_spare and bound.max() <= _FOLLOW_ABOVE:
            # The latest local error stands for the shape of their sum.
            columns = (
                (local * (bound.max() / latest.max()),) if latest.max() > np.finfo(float).eps else columns
            )
            return replace(self, columns=columns, bound=bound, present=bound * sizes.present)

        kept = scheme.order if stepper.implicit else EXPLICIT_STATES
        count = min(len(history.states), kept)
        errors = History(history.time, (columns + columns[-1:] * count)[:count], history.widths[: count - 1])
        source = 0.0 if step.starting else local
        if not step.starting:
            solved = _guarded(lambda past: stepper.error_after(past, step.state, errors))
        _, error = scheme.solved(
            errors, history.time + width, width, lambda stage: solved(stage.past + source)
        )
        error = error + local if step.starting else error
        present, columns = norm(error), (error, *errors.states)[:kept]
        if (excess := sizes.relative(present).max() / max(_ABOVE_BOUND * bound.max(), _TINY)) > 1:
            columns, present = tuple(each / excess for each in columns), present / excess
        if may_spare and sizes.relative(present).max() < _SPARE_BELOW:
            bound = sizes.relative(present)
        return replace(self, columns=columns, bound=bound, present=present)

    def noted(self, time: float) -> GlobalError:
        """Return the error with its present value counted, as that of a state which the run hands out."""
        times = np.where(self.present > self.worst, time, self.worst_times)
        return replace(self, worst=np.maximum(self.present, self.worst), worst_times=times)


def _guarded(propagate: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def solved(error: Array) -> Array:
        with suppress(FevmsError):  # An iteration may fail on a rough load, or F not exist beside the state.
            return propagate(error)
        return error

    return solved
