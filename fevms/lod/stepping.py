"""Time steps of M ∂u/∂t + Au = f on the coarse space alone.

With u ≈ Φy and the closure's test functions T, they solve d/dt TᵀMΦ y + TᵀAΦ y = Tᵀf.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import to_function
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.algebra.sizes import largest_magnitude
from fevms.errors import AccuracyWarning, SolverError, warn
from fevms.green.solution import Solution
from fevms.lod.accuracy import POOR_TOTAL
from fevms.lod.cells import is_symmetric
from fevms.lod.equation import CoarseEquation, Lift, boundary_values, lift_of
from fevms.lod.local_green import LocalGreen
from fevms.lod.norms import Norms
from fevms.lod.reduction import Reduction
from fevms.lod.sources import Load
from fevms.parallel import anywhere
from fevms.report import Report
from fevms.time.loop import TimeLoop
from fevms.time.schemes import History, Stage, combined
from fevms.time.stepper import DeferredSolution, Stepper

_GROWTH = 100  # of a square norm, which is more than passing growth reaches
_REMEDY = "Use more coarse cells or layers, or step on the fine space with fevms.Evolution."


@dataclass(frozen=True)
class _Boundary:
    """Dirichlet data, and ζ, which extends the part z of them that the coarse space misses."""

    lift: Lift
    extension: Array | float = 0.0  # ζ
    held: Array | float = 0.0  # TᵀMζ
    pushed: Array | float = 0.0  # TᵀAζ


@dataclass
class _Solver:
    """A step's matrix, and what the latest Dirichlet data add to its equations."""

    rate: float
    matrix: AssembledMatrix
    inverse: Inverse
    known: tuple[_Boundary, Array] | None = None


class _Probe:
    """Takes a random state through the same steps, without a source or Dirichlet data."""

    def __init__(self, mass: AssembledMatrix, fixed: Mask) -> None:
        self._mass, self._comm, self._growth = mass, mass.layouts[0].comm, 0.0
        y = np.random.default_rng(self._comm.rank).standard_normal((len(fixed), 1)) * ~fixed[:, None]
        self._masses = [mass.apply(y)] * 3

    def step(self, inverse: Inverse, weights: Array) -> Array | None:
        """Take a step, and return the state once it has grown far above the least size that it had."""
        y = inverse.solve(-combined(weights[1:], self._masses))
        mass = self._mass.apply(y)
        size = self._comm.allreduce(np.abs(y * mass).sum()) or 1.0
        self._masses = [each / size**0.5 for each in (mass, *self._masses[:-1])]
        self._growth = max(1.0, self._growth * size)
        return y if self._growth > _GROWTH else None


class _Recovered(NamedTuple):
    """The fine coefficients of the total and of its rate of change, and the total's estimated error."""

    total: Array
    rate: Array
    estimate: float


class CoarseStep(DeferredSolution):
    """A step on the coarse space. Its fine fields cost passes over the patches, on all ranks together."""

    _recovered: Callable[[], _Recovered]

    @cached_property
    def rate(self) -> fem.Function:
        """∂u/∂t in the fine space, as the step has it."""
        return to_function(self._nesting.fine, self._recovered().rate, "rate")

    @cached_property
    def estimate(self) -> float:
        """The estimated relative L² distance of the total from a fine run with the same steps."""
        return self._recovered().estimate


@dataclass(frozen=True)
class _Level:
    """What belongs to a state, besides its two columns: y in u ≈ Φy + ζ, and TᵀMu."""

    boundary: _Boundary
    recovered: Callable[[], _Recovered]


class LocalizedStepper(Stepper):
    """Takes the steps of a closure.

    Args:
        initial: The fine coefficients of u at the time `start`.
        load_at: Sets the data to a time, and returns the source there.
    """

    fine = False

    def __init__(
        self,
        green: LocalGreen,
        equation: CoarseEquation,
        norms: Norms,
        mass: CellMatrix,
        initial: Array,
        load_at: Callable[[float], Load],
        start: float,
        end: float,
    ) -> None:
        self._cells, self._green, self._equation, self._norms = green.cells, green, equation, norms
        self._mass, self._initial, self._load_at, self._start, self._warned = (
            mass,
            initial,
            load_at,
            start,
            False,
        )
        self._warn_of_slow_fine_scales(end - start)
        self._reduction = Reduction(green, equation, mass)
        functionals = self._cells.functionals
        self.unknowns = functionals.spaces.coarse
        self.evolving = {field.name: self.unknowns.masks[field.name] for field in functionals.fields.primary}
        self._probe = (
            None if self._cells.symmetric else _Probe(self._reduction.mass, functionals.boundary.coarse)
        )
        self._levels: dict[int, _Level] = {}

    def initial(self, rate: float) -> Array:
        cells, initial, self._solver = self._cells, self._initial, self._factorized(rate)
        mass, boundary = (
            self._equation.tested(self._mass.apply(initial)),
            self._extended(boundary_values(cells, initial)),
        )
        # The y of the start is needed for rates alone. It has the initial mass, as far as a step can tell.
        y = cells.functionals.project(initial) - boundary.lift.projection
        y += rate * self._solver.inverse.solve(mass - boundary.held - self._reduction.mass.apply(y))
        self._first = y, boundary
        return self._state(y, mass, _Level(boundary, lambda: _Recovered(initial, np.nan * initial, 0.0)))

    def solve(self, stage: Stage, history: History) -> Array:
        if stage.rate != self._solver.rate:
            self._solver = self._factorized(stage.rate)
        solver, load = self._solver, self._load_at(stage.time)
        earlier = [(state[:, :1], self._levels[id(state)].boundary) for state in stage.states]
        boundary = earlier[0][1]
        if (lift := lift_of(self._cells, boundary.lift)) is not boundary.lift:
            boundary = self._extended(lift)
        y = np.zeros(load.coarse.shape) + lift.interpolant
        if solver.known is None or solver.known[0] is not boundary:
            solver.known = boundary, boundary.pushed + stage.rate * boundary.held + solver.matrix.apply(y)
        y += solver.inverse.solve(load.coarse - solver.known[1] + stage.rate * stage.past[:, 1:])
        if anywhere(self._cells.nesting.comm, not np.isfinite(y).all()):
            raise SolverError("the solution is no longer finite", time=stage.time)
        is_bdf = len(stage.states) > 1 and stage.states[0] is history.states[0]
        if self._probe and is_bdf and (grown := self._probe.step(solver.inverse, stage.weights)) is not None:
            self._require_true_growth(grown, stage.time)
            self._probe = None
        recover = partial(
            self._recover, stage.time, load, [(y, boundary), *earlier], stage.weights, solver.inverse
        )
        return self._state(y, self._reduction.mass.apply(y) + boundary.held, _Level(boundary, cache(recover)))

    def propagate(self, error: Array) -> Array:
        return self._solver.inverse.solve(self._solver.rate * self._reduction.mass.apply(error))

    def on_fine(self, state: Array, stage: Stage | None) -> Array:
        return self._levels[id(state)].recovered().total

    def past_on_fine(self, state: Array, stage: Stage) -> Array:
        total, rate, _ = self._levels[id(state)].recovered()
        return total - rate / stage.rate

    def solution(self, state: Array, stage: Stage | None, **facts: Any) -> Solution:
        level, cells = self._levels[id(state)], self._cells
        resolved = state[:, :1] + level.boundary.lift.projection
        if stage is None:
            resolved = cells.functionals.project(self._initial)
        facts["report"].routes.append("closure on patches, in steps on the coarse space")
        solution = CoarseStep.of(
            cells.nesting,
            lambda: level.recovered().total,
            lambda: resolved,
            _recovered=level.recovered,
            **facts,
        )
        solution.resolved  # noqa: B018  It is cheap, and may then be read on one rank alone.
        return solution

    def _state(self, y: Array, mass: Array, level: _Level) -> Array:
        """Return a new state. Its level is kept for as long as the loop keeps the state."""
        state = np.hstack([y, mass])
        self._levels[id(state)] = level
        weakref.finalize(state, _forget, weakref.ref(self), id(state))
        return state

    def _recover(
        self, time: float, load: Load, states: list[tuple[Array, _Boundary]], weights: Array, inverse: Inverse
    ) -> _Recovered:
        self._green.keep()
        (y, boundary), (first_y, first_boundary), initial = states[0], self._first, self._initial
        coarse_rate = combined(weights, [each for each, _ in states])
        rate = self._reduction.function(coarse_rate)
        rate += sum(weight * each.extension for weight, (_, each) in zip(weights, states, strict=True))
        pushing = load.fine() - self._mass.apply(rate)
        total = self._green.total(pushing, boundary.lift, y)[1]

        # Left out is the rate of the part of u′ that does not follow ū. It changes about as fast as u does.
        followed = self._reduction.function(y - first_y) + boundary.extension - first_boundary.extension
        elapsed = time - self._start
        frequency = max(1 / elapsed, self._norms.relative(rate / weights[0], total) * weights[0])
        left_out = frequency * self._mass.apply(total - initial - followed)
        residual = pushing - self._cells.matrix.apply(total) - left_out
        estimate = self._norms.relative(self._green.total(residual, Lift(), 0 * y)[1], total)
        if not self._reduction.has_fine_scales:
            # The fine scales' rate is missing from ū's equation too, and gathers an error in each swing.
            prolong = self._cells.nesting.transfer.prolong
            fine_rate = self._green.total(0 * total, Lift(), coarse_rate)[1] - prolong(coarse_rate)
            drift = weights[0] * inverse.solve(self._equation.tested(self._mass.apply(fine_rate)))
            estimate += self._norms.relative(min(elapsed / 2, np.pi / frequency) * prolong(drift), total)
        if estimate > POOR_TOTAL and not self._warned:
            self._warned = True
            warn(
                AccuracyWarning,
                f"the closure's total ū + u′ is about {estimate:.1e} from the fine run at t = {time:g}, "
                f"relative: u′ is cut off at the patches, and is taken to settle at once. {_REMEDY}",
                topic="closure's total",
                severity=estimate,
            )
        return _Recovered(total, rate, estimate)

    def _require_true_growth(self, y: Array, time: float) -> None:
        """Refuse growth without a source, unless the operator feeds it."""
        u = self._green.total(np.zeros((self._mass.rows.layout.owned, 1)), Lift(), y)[1]
        if self._cells.nesting.comm.allreduce(np.vdot(u, self._cells.matrix.apply(u))) > 0:
            raise SolverError(
                f"the closure's time steps are unstable, as it shows by t = {time:g}. {_REMEDY}"
            )

    def _factorized(self, weight: float) -> _Solver:
        matrix = self._reduction.mass.matrix.copy()
        matrix.scale(weight)
        matrix.axpy(1, self._reduction.stiffness.matrix)
        system = AssembledMatrix(matrix, self._reduction.mass.layouts)
        massless = self._cells.massless_modes(self._mass)
        symmetric = self._cells.symmetric and is_symmetric(self._mass)
        return _Solver(weight, system, self._equation.invert(system, massless, symmetric))

    def _extended(self, lift: Lift) -> _Boundary:
        if not isinstance(lift.missed, np.ndarray):
            return _Boundary(lift)
        extension = self._reduction.extension(lift)
        held, pushed = (self._equation.tested(m.apply(extension)) for m in (self._mass, self._cells.matrix))
        return _Boundary(lift, extension, held, pushed)

    def _warn_of_slow_fine_scales(self, duration: float) -> None:
        """Warn if u′ settles slowly. Under a unit rate of change, it grows as large as the time it needs."""
        cells = self._cells
        volumes = self._mass.apply(np.ones((self._mass.rows.layout.owned, 1)))
        load = cells.copies.shared_out(volumes)
        inside = cells.copies.joined(cells.expand(load, 0 * cells.condense(load)))
        settling = largest_magnitude(cells.nesting.comm, inside[volumes != 0])
        if 0 < duration / 2 < settling:
            warn(
                AccuracyWarning,
                f"the closure takes u′ to settle at once, but in some coarse cells it needs a time of about "
                f"{settling:.1e}, and the run lasts {duration:.1e}. ū may be far from Pu there. {_REMEDY}",
            )


def _forget(owner: weakref.ref[LocalizedStepper], key: int) -> None:
    if (stepper := owner()) is not None:
        del stepper._levels[key]


def solutions(loop: TimeLoop) -> Iterator[Solution]:
    """Take the steps of a loop, and yield their solutions."""
    while not loop.finished:
        loop.advance()
        yield loop.stepper.solution(loop.progress.state, loop.progress.stage, time=loop.time, report=Report())
