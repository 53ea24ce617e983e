"""Takes a problem to its tolerance: the first space, the search, and the estimate of what is returned."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from dolfinx import fem

from fevms.adapt.candidate import Candidate, Measure
from fevms.adapt.estimate import whole_estimate
from fevms.adapt.search import NotMet, Search
from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import Space
from fevms.adapt.walls import Walls
from fevms.errors import AccuracyWarning, warn
from fevms.memory import usable_memory
from fevms.scales.scales import Scales

MOST_UNKNOWNS = 5_000_000
# Unless it is given a limit, a search in time ends, with a warning, at this many unknowns × steps.
_WORK_IN_TIME, _LEAST_IN_TIME = 3e7, 30_000


class Solvable(Protocol):
    """A problem on one coarse space, with its number of time `steps` if it is unsteady."""

    @property
    def coarse(self) -> fem.FunctionSpace: ...

    @property
    def steps(self) -> int | None: ...

    def outline(self, plain: Space) -> tuple[Walls | None, bool]:
        """Return its layers at walls, and whether it is nonlinear. It may be written on `plain` for that."""

    def route(self, size: Size) -> Route:
        """Predict how it will be solved."""

    def solve(self, scales: Scales, guess: fem.Function | None) -> Candidate:
        """Solve it on some scales, from a guess in their fine space."""


@dataclass(frozen=True)
class Goal:
    """What a search must reach, and how far it may go.

    Attributes:
        most: The limit on the unknowns, if the user gave one, and `limit` what they call it.
        unsettled: Whether two candidates that meet the tolerance still differ in something else of interest.
        patience: The unknowns up to which jumps inside cells alone keep the search going.
    """

    tolerance: float
    measure: Measure
    most: int | None = None
    limit: str = "max_unknowns"
    unsettled: Callable[[Candidate, Candidate], bool] = lambda *_: False
    patience: float = math.inf


@dataclass(frozen=True)
class Reached:
    """The candidate on the final space and, if that was searched for, how good it is.

    Attributes:
        solve: Solves the same problem on other scales, from the state of a candidate.
        previous: The candidate that it was compared with.
        estimate: Its relative error, of which the time step leaves `in_time`.
        history: The size and the estimate of each space that has one.
    """

    candidate: Candidate
    solve: Callable[[Scales, Candidate], Candidate]
    previous: Candidate | None = None
    estimate: float | None = None
    in_time: float | None = None
    history: list[dict[str, float]] = field(default_factory=list)


def begin(
    problem: Solvable, goal: Goal, fixed: Space | None = None
) -> tuple[Candidate, Callable[[], Reached]]:
    """Return the first candidate, and a function that finishes the search. Both may raise NotMet."""
    steady, most = problem.steps is None, goal.most or MOST_UNKNOWNS
    obstacle = partial(_obstacle, problem, goal)
    search = Search(
        problem.solve, goal.tolerance, obstacle, goal.measure, steady, goal.unsettled, goal.patience
    )
    search.require_room(plain := fixed or Space.first(problem.coarse, goal.tolerance, None, most))
    if fixed:
        first = problem.solve(fixed.scales(), None)
        return first, partial(Reached, first, search.solve_from)
    walls, nonlinear = problem.outline(plain)
    search.nonlinear = steady and nonlinear
    space, first = search.start(Space.first(problem.coarse, goal.tolerance, walls, most))
    return first, partial(_finish, problem, goal, search, space, first)


def _finish(problem: Solvable, goal: Goal, search: Search, space: Space, first: Candidate) -> Reached:
    try:
        found = search.run(space, first)
    except NotMet as error:
        if problem.steps is None or goal.most or error.found is None:
            raise
        found = error.found
        warn(AccuracyWarning, f"the tolerance {error}")
    estimate, in_time = whole_estimate(found, goal.tolerance), found.candidate.in_time
    return Reached(found.candidate, search.solve_from, found.previous, estimate, in_time, search.history)


def _obstacle(problem: Solvable, goal: Goal, space: Space) -> str | None:
    size, most = space.size, goal.most or MOST_UNKNOWNS
    about = f"about {size.unknowns:,.0f} unknowns"
    if size.unknowns > most:
        return f"{about}, above {goal.limit} = {most:,}"
    slow = problem.steps and size.unknowns > max(_WORK_IN_TIME / problem.steps, _LEAST_IN_TIME)
    if slow and not goal.most and space.refine > 1:
        return f"{about}, too many for these steps unless {goal.limit} allows them"
    needed, usable = problem.route(size).memory(size), usable_memory(space.coarse.mesh.comm)
    if needed > usable:
        return f"{about} and {needed / 1e9:.3g} GB, with {usable / 1e9:.3g} GB of memory to use"
    return None
