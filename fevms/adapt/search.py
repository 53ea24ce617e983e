"""Chooses a fine space that meets a tolerance.

All cells are halved while that is expected to end soon, and each solution is compared with the last.
Otherwise each mesh is solved with two degrees, and bisected where they differ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from fevms.adapt.candidate import Change, Measure, Trial
from fevms.adapt.marking import cut_halvings, halvings, unresolved_across, whereabouts
from fevms.adapt.spaces import Obstacle, Space
from fevms.errors import NoSolutionError, SolverError
from fevms.report import logger
from fevms.scales.local import can_bisect
from fevms.scales.scales import Scales

_ROUND_OFF = 1e-12
_SMALL = 100_000  # unknowns, below which halving all cells costs less than compiling one more degree
_LARGE = 1_000_000
_FAR_OFF = 0.05  # on a mesh with such an error, a nonlinear problem may have no solution near the true one
# Between the error and the change from one more degree: before anything is known, and at most.
_FIRST_FACTOR, _WORST_FACTOR = 10.0, 30.0


@dataclass(frozen=True)
class Found:
    """A trial, the one that it was compared with, and its estimated relative error."""

    trial: Trial
    previous: Trial
    change: Change
    estimate: float


class NotMet(SolverError):
    """The search has ended above its tolerance; `found` is its last result, if it has one."""

    def __init__(self, message: str, reason: str, found: Found | None, history: list) -> None:
        super().__init__(message)
        self.reason, self.found, self.history = reason, found, history


@dataclass
class Search:
    """The search for one problem on one coarse space.

    Attributes:
        solve: Takes the scales, and a first guess in their fine space or None.
        local: Whether cells may be refined one by one.
        unsettled: Whether two trials that meet the tolerance still differ in something else of interest.
        nonlinear: Whether `solve` wants guesses, and may fail merely because a space is too coarse.
        history: The size and the estimate of each space that has one.
    """

    solve: Callable[[Scales, fem.Function | None], Trial]
    tolerance: float
    obstacle: Obstacle
    measure: Measure
    local: bool
    unsettled: Callable[[Trial, Trial], bool]
    nonlinear: bool = False
    history: list[dict[str, float]] = field(default_factory=list)
    _found: Found | None = None

    def start(self, space: Space) -> tuple[Space, Trial]:
        """The first trial, on this space or, if Newton's method fails there, on a slightly finer one."""
        self.require_room(space)
        for _ in range(2 * self.nonlinear):
            try:
                return space, self.solve(space.scales(), None)
            except NoSolutionError:
                raise
            except SolverError:
                if (space := space.halved()).unknowns > _SMALL or self.obstacle(space):
                    raise
        return space, self.solve(space.scales(), None)

    def run(self, space: Space, first: Trial) -> Found:
        """Go on from the first trial. Raise NotMet if a limit or round-off comes before the tolerance."""
        local = self.local and can_bisect(space.coarse.mesh)
        cut_first = space.cell.name == "quadrilateral"
        large = space.grading is None and not cut_first and space.unknowns > _SMALL / 2
        if not (local and (large or space.simplices is not None)) and (
            found := self._halve(space, first, local)
        ):
            return found
        if self.nonlinear and self._found and self._found.change.in_l2 > _FAR_OFF:
            first = self._found.trial
            while space.refine < first.scales.nesting.refinement.halvings:
                space = space.halved()
        if cut_first:
            refinement = first.scales.nesting.refinement
            space = space.bisected(refinement, np.zeros(refinement.owned, int))
            self.require_room(space.raised())
            first = self._trial(space.scales(), self._found.trial if self._found else first)
        return self._bisect(space, first)

    def _halve(self, space: Space, previous: Trial, may_stop: bool) -> Found | None:
        """None if it is better to refine locally."""
        changes: list[float] = []
        while True:
            space, found = space.halved(), self._found
            if found and found.estimate <= self.tolerance:
                if (
                    space.unknowns > 2 * _SMALL
                    or self.obstacle(space)
                    or not self.unsettled(found.previous, previous)
                ):
                    return found
            elif may_stop and (self.obstacle(space) or not self._halving_pays(space, changes)):
                return None
            self.require_room(space)
            trial = self._trial(space.scales(), previous)
            change = Change(previous, trial, self.measure)
            changes.append(change.size)
            self._record(Found(trial, previous, change, max(_estimate(changes, space.degree), trial.floor)))
            self._require_progress(changes, trial)
            previous = trial

    def _halving_pays(self, space: Space, changes: list[float]) -> bool:
        if self._found is None:
            return True
        ratio = changes[-2] / max(changes[-1], _ROUND_OFF) if len(changes) > 1 else 2.0 ** (space.degree + 1)
        if self._found.trial.floor > self.tolerance:
            ratio = min(ratio, 2)
        steps = math.ceil(math.log(self._found.estimate / self.tolerance, max(ratio, 1.01)))
        # A singularity is not halved away, however small the problem still is.
        fast = ratio > 2.0 ** (space.degree - 1) or (space.dimension > 1 and ratio > 6)
        return (
            space.unknowns <= _LARGE
            if steps == 1
            else fast and space.unknowns <= _SMALL / 2 ** (space.dimension * (steps - 1))
        )

    def _bisect(self, space: Space, lower: Trial) -> Found:
        self.require_room(space.raised())
        changes: list[float] = []
        last: Found | None = None
        while True:
            refinement = lower.scales.nesting.refinement
            trial = self._trial(space.raised().scales(refinement), lower)
            change = Change(lower, trial, self.measure)
            changes.append(change.size)
            factor = _FIRST_FACTOR
            if last is not None:
                factor = _factor(
                    Change(last.trial, trial, self.measure).in_l2, last.change.in_l2 - change.in_l2
                )
            estimate = max(factor * change.size, 0.1 * _ROUND_OFF)
            found = self._record(Found(trial, lower, change, max(estimate, trial.floor)))
            if found.estimate <= self.tolerance:
                return found
            self._require_progress(changes, trial)

            times = cut_halvings(trial, self.tolerance)
            if estimate > self.tolerance:
                stalled = len(changes) > 2 and changes[-1] > 0.8 * changes[-3]
                times = np.maximum(times, halvings(trial, change, estimate / self.tolerance, stalled))
            keeping = unresolved_across(trial, change)
            finer = space.bisected(refinement, times, keeping)
            if finer.cells == space.cells:
                raise self._not_met("its cells are as small as round-off allows. Raise the tolerance.")
            if self.obstacle(finer.raised()):
                finer = space.bisected(refinement, times.clip(max=1), keeping)
            self.require_room(finer.raised())
            space, last = finer, found
            lower = self._trial(space.scales(), trial)

    def _trial(self, scales: Scales, known: Trial) -> Trial:
        if self.nonlinear:
            try:
                return self.solve(scales, scales.interpolate(known.solution.total))
            except NoSolutionError:
                raise
            except SolverError as error:  # a space that is far too coarse has solutions of its own
                logger.info("the last space's solution is given up as a first guess: %s", error)
        return self.solve(scales, None)

    def _record(self, found: Found) -> Found:
        self._found = found
        self.history.append({"unknowns": found.trial.unknowns, "estimate": found.estimate})
        logger.info("estimated error %.1e with %d fine unknowns", found.estimate, found.trial.unknowns)
        return found

    def _require_progress(self, changes: list[float], trial: Trial) -> None:
        stuck = (
            len(changes) > 2
            and max(trial.floor, self.tolerance) <= changes[-2] <= changes[-1] < 1e3 * _ROUND_OFF
        )
        if stuck or (self.tolerance < 0.1 * _ROUND_OFF and changes[-1] < _ROUND_OFF):
            raise self._not_met(f"round-off keeps it near {min(changes):.0e}. Raise the tolerance.")

    def require_room(self, space: Space) -> None:
        if obstacle := self.obstacle(space):
            raise self._not_met(
                f"the next fine space would have {obstacle}. Raise the tolerance or that limit."
            )

    def _not_met(self, reason: str) -> NotMet:
        reached, where, found = "no estimate of the error was possible", "", self._found
        if found is not None:
            reached = f"the estimated error is {found.estimate:.1e} with {found.trial.unknowns:,} unknowns"
            where = whereabouts(found.trial, found.change)
        message = f"{self.tolerance:g} was not met: {reached}, and {reason} {where}".strip()
        return NotMet(message, reason, found, self.history)


def _factor(moved: float, gained: float) -> float:
    """The error over the change from one more degree, which at a singularity removes only a part of it.

    From one mesh to the next, the solution has `moved` by what its error fell, and that change has `gained`.
    """
    return max(1.0, moved / max(gained, moved / _WORST_FACTOR, _ROUND_OFF))


def _estimate(changes: list[float], degree: int) -> float:
    """The last solution's error, from the changes between those on successive halvings."""
    last = changes[-1]
    if last <= _ROUND_OFF:
        return max(last, 0.1 * _ROUND_OFF)
    if len(changes) == 1:
        return last
    # If the changes go on falling by this ratio, they add up to last / (ratio - 1). A fall faster than
    # the degree allows is an accident.
    ratio = changes[-2] / last
    return max(last / float(np.clip(ratio - 1, 0.1, 1)), changes[-2] / 2 ** (degree + 3))
