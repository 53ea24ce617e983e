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

from fevms.adapt.candidate import Candidate, Change, Measure
from fevms.adapt.marking import cut_halvings, halvings, unresolved_across, whereabouts
from fevms.adapt.spaces import Obstacle, Space
from fevms.errors import InputError, NoSolutionError, SolverError
from fevms.report import logger
from fevms.scales.local import can_bisect
from fevms.scales.scales import Scales

_ROUND_OFF = 1e-12
_SMALL = 100_000  # unknowns, below which halving all cells costs less than compiling one more degree
_LARGE = 1_000_000
_FAR_OFF = 0.05  # on a mesh with such an error, a nonlinear problem may have no solution near the true one
# At a singularity r^γ, refining removes only a share of about γ of the error. So the error is some factor
# times the last change, which is measured from the rate at which the changes fall. Without such a rate it is
# taken to be the worst; the first and the usual factor only say how much to refine.
_FIRST_FACTOR, _USUAL_FACTOR, _WORST_FACTOR = 10.0, 30.0, 1000.0
# Changes that fall by less than this ratio come from a singularity. At a strong one the error falls like
# 1/log h for a long while, and is then twice what a steady rate would leave.
_SLOW_RATIO, _SLOWING = 4.0, 2.0
_STALLED = 0.8  # the share of the change that is left after two rounds of bisection
_FAST_RATIO = 6  # in 2D and 3D, changes that fall by this much in a halving come from no singularity


@dataclass(frozen=True)
class Found:
    """A candidate, the one that it was compared with, and the relative error that their difference shows."""

    candidate: Candidate
    previous: Candidate
    change: Change
    measured: float

    @property
    def estimate(self) -> float:
        """Return the estimated relative error, which includes what no difference shows."""
        return max(self.measured, self.candidate.floor)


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
        unsettled: Whether two candidates that meet the tolerance still differ in something else of interest.
        patience: The unknowns up to which jumps inside cells alone keep the search going.
        nonlinear: Whether `solve` wants guesses, and may fail merely because a space is too coarse.
        history: The size and the estimate of each space that has one.
    """

    solve: Callable[[Scales, fem.Function | None], Candidate]
    tolerance: float
    obstacle: Obstacle
    measure: Measure
    local: bool
    unsettled: Callable[[Candidate, Candidate], bool]
    patience: float = math.inf
    nonlinear: bool = False
    history: list[dict[str, float]] = field(default_factory=list)
    _found: Found | None = None

    def start(self, space: Space) -> tuple[Space, Candidate]:
        """Solve on this space or, if Newton's method fails there, on a slightly finer one."""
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

    def run(self, space: Space, first: Candidate) -> Found:
        """Go on from the first candidate. Raise NotMet if a limit or round-off comes before the tolerance."""
        local = self.local and can_bisect(space.coarse.mesh)
        cut_first = space.cell.name == "quadrilateral"
        large = space.grading is None and not cut_first and space.unknowns > _SMALL / 2
        if not (local and (large or space.simplices is not None)) and (
            found := self._halve(space, first, local)
        ):
            return found
        if self.nonlinear and self._found and self._found.change.in_l2 > _FAR_OFF:
            first = self._found.candidate
            while space.refine < first.scales.nesting.refinement.halvings:
                space = space.halved()
        if cut_first:
            refinement = first.scales.nesting.refinement
            space = space.bisected(refinement, np.zeros(refinement.owned, int))
            self.require_room(space.raised())
            first = self.solve_from(space.scales(), self._found.candidate if self._found else first)
        return self._bisect(space, first)

    def _halve(self, space: Space, previous: Candidate, may_stop: bool) -> Found | None:
        """Halve all cells until the tolerance is met, or return None if it is better to refine locally."""
        changes: list[float] = []
        first, start = previous, space
        while True:
            space, found = space.halved(), self._found
            if found and self._is_final(found):
                if (
                    space.unknowns > 2 * _SMALL
                    or self.obstacle(space)
                    or not self.unsettled(found.previous, previous)
                ):
                    return found
            elif may_stop and (self.obstacle(space) or not self._halving_pays(space, changes)):
                return None
            self.require_room(space)
            candidate = self.solve_from(space.scales(), previous)
            change = Change(previous, candidate, self.measure)
            if not changes and change.size <= self.tolerance < _WORST_FACTOR * change.size:
                changes = self._change_before(start, first)
            changes.append(change.size)
            self._record(Found(candidate, previous, change, _estimate(changes, space.degree)))
            self._require_progress(changes, candidate)
            previous = candidate

    def _change_before(self, space: Space, first: Candidate) -> list[float]:
        """Measure the change from a coarser space, which shows a rate more cheaply than a finer one would."""
        if not space.refine or space.simplices is not None:
            return []
        try:
            coarser = self.solve_from(space.doubled().scales(), first)
        except (InputError, SolverError):
            return []
        return [Change(coarser, first, self.measure).size]

    def _is_final(self, found: Found) -> bool:
        candidate = found.candidate
        return found.measured <= self.tolerance and (
            candidate.floor <= self.tolerance or candidate.unknowns > self.patience
        )

    def _halving_pays(self, space: Space, changes: list[float]) -> bool:
        if self._found is None:
            return True
        ratio, error = 2.0 ** (space.degree + 1), max(changes[-1], self._found.candidate.floor)
        if len(changes) > 1:
            ratio, error = changes[-2] / max(changes[-1], _ROUND_OFF), self._found.estimate
        if self._found.candidate.floor > self.tolerance:
            ratio = min(ratio, 2)
        steps = max(1, math.ceil(math.log(error / self.tolerance, max(ratio, 1.01))))
        # A singularity is not halved away, however small the problem still is.
        fast = ratio > 2.0 ** (space.degree - 1) or (space.dimension > 1 and ratio > _FAST_RATIO)
        return (
            space.unknowns <= _LARGE
            if steps == 1
            else fast and space.unknowns <= _SMALL / 2 ** (space.dimension * (steps - 1))
        )

    def _bisect(self, space: Space, lower: Candidate) -> Found:
        self.require_room(space.raised())
        changes: list[float] = []
        last: Found | None = None
        while True:
            refinement = lower.scales.nesting.refinement
            candidate = self.solve_from(space.raised().scales(refinement), lower)
            change = Change(lower, candidate, self.measure)
            changes.append(change.size)
            factor = _WORST_FACTOR if last is None else _factor(last, candidate, change, self.measure)
            found = self._record(Found(candidate, lower, change, _scaled(change.size, factor)))
            if self._is_final(found):
                return found
            self._require_progress(changes, candidate)

            times = cut_halvings(candidate, self.tolerance)
            if found.measured > self.tolerance:
                likely = change.size * min(factor, _FIRST_FACTOR if last is None else _USUAL_FACTOR)
                stalled = len(changes) > 2 and changes[-1] > _STALLED * changes[-3]
                excess = max(likely / self.tolerance, 1.0)
                times = np.maximum(times, halvings(candidate, change, excess, stalled))
            keeping = unresolved_across(candidate, change)
            finer = space.bisected(refinement, times, keeping)
            if finer.cells == space.cells:
                raise self._not_met("its cells are as small as round-off allows. Raise the tolerance.")
            if self.obstacle(finer.raised()):
                finer = space.bisected(refinement, times.clip(max=1), keeping)
            self.require_room(finer.raised())
            space, last = finer, found
            lower = self.solve_from(space.scales(), candidate)

    def solve_from(self, scales: Scales, known: Candidate) -> Candidate:
        """Solve on some scales, with a known solution as the first guess if one is needed."""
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
        self.history.append({"unknowns": found.candidate.unknowns, "estimate": found.estimate})
        logger.info("estimated error %.1e with %d fine unknowns", found.estimate, found.candidate.unknowns)
        return found

    def _require_progress(self, changes: list[float], candidate: Candidate) -> None:
        stuck = (
            len(changes) > 2
            and max(candidate.floor, self.tolerance) <= changes[-2] <= changes[-1] < 1e3 * _ROUND_OFF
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
            reached = (
                f"the estimated error is {found.estimate:.1e} with {found.candidate.unknowns:,} unknowns"
            )
            is_cut = found.candidate.floor > found.measured and found.candidate.cause
            where = found.candidate.cause if is_cut else whereabouts(found.candidate, found.change)
        message = f"{self.tolerance:g} was not met: {reached}, and {reason} {where}".strip()
        return NotMet(message, reason, found, self.history)


def _factor(last: Found, candidate: Candidate, change: Change, measure: Measure) -> float:
    """Return the error over the change from one more degree, which removes only a part of it.

    From one mesh to the next, the solution moves by what its error falls. That change falls in proportion.
    """
    moved, gained = Change(last.candidate, candidate, measure).in_l2, last.change.in_l2 - change.in_l2
    # Refining along a jump moves the solution too, by what no change of the degree shows.
    worst = _USUAL_FACTOR if _FIRST_FACTOR * last.candidate.floor > moved else _WORST_FACTOR
    factor = max(1.0, moved / max(gained, moved / worst, _ROUND_OFF))
    return factor if factor < _SLOW_RATIO else min(_SLOWING * factor, worst)


def _scaled(change: float, factor: float) -> float:
    """Return the error that a change stands for. A change at round-off has no rate, and stands for itself."""
    return max(change, 0.1 * _ROUND_OFF) if change <= _ROUND_OFF else factor * change


def _estimate(changes: list[float], degree: int) -> float:
    """Estimate the last solution's error, from the changes between those on successive halvings."""
    if len(changes) == 1 or changes[-1] <= _ROUND_OFF:
        return _scaled(changes[-1], _WORST_FACTOR)
    # If the changes go on falling by this ratio, they add up to last / (ratio - 1). A slow fall tends to
    # slow down further, and one that is faster than the degree allows is an accident.
    before, last = changes[-2:]
    ratio, caution = before / last, _SLOWING
    if ratio < _SLOW_RATIO and len(changes) == 2:
        caution = _FIRST_FACTOR
    factor = np.clip(caution / max(ratio - 1, 1 / _WORST_FACTOR), 1, _WORST_FACTOR)
    return max(float(factor) * last, before / 2 ** (degree + 3))
