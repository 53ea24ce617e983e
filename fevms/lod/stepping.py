"""Time steps of M ∂u/∂t + Au = f on the coarse space alone.

With u ≈ Φy and the closure's test functions T, they solve d/dt TᵀMΦ y + TᵀAΦ y = Tᵀf.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.errors import SolverError
from fevms.green.solution import Solution
from fevms.lod.accuracy import POOR_TOTAL, warn
from fevms.lod.cells import is_symmetric
from fevms.lod.equation import CoarseEquation, Lift, boundary_values, lift_of
from fevms.lod.local_green import LocalGreen
from fevms.lod.norms import Norms
from fevms.lod.reduction import Reduction
from fevms.lod.sources import Load
from fevms.lod.step import CoarseStep, Recovered
from fevms.parallel import anywhere
from fevms.time.schemes import STAGE

_GROWTH = 100  # of a square norm, which is more than passing growth reaches
_REMEDY = "Use more coarse cells or layers, or step on the fine space with fevms.Evolution."


@dataclass(frozen=True)
class _Boundary:
    """Dirichlet data, and ζ, which extends the part z of them that the coarse space misses."""

    lift: Lift
    extension: Array | float = 0.0  # ζ
    held: Array | float = 0.0  # TᵀMζ
    pushed: Array | float = 0.0  # TᵀAζ


class _State(NamedTuple):
    """u ≈ Φy + ζ."""

    y: Array
    boundary: _Boundary
    mass: Array  # TᵀMu


@dataclass
class _Solver:
    """A step's matrix, and what the latest Dirichlet data add to its equations."""

    matrix: AssembledMatrix
    inverse: Inverse
    known: tuple[_Boundary, Array] | None = None


class _Probe:
    """Takes a random state through the same steps, without a source or Dirichlet data."""

    def __init__(self, mass: AssembledMatrix, fixed: Mask) -> None:
        self._mass, self._comm, self._growth = mass, mass.layouts[0].comm, 0.0
        y = np.random.default_rng(self._comm.rank).standard_normal((len(fixed), 1)) * ~fixed[:, None]
        self._masses = np.dstack([mass.apply(y)] * 2)

    def step(self, inverse: Inverse, weights: Array) -> Array | None:
        """The state, once it has grown far above the least size that it had."""
        y = inverse.solve(-self._masses @ weights[1:])
        mass = self._mass.apply(y)
        size = self._comm.allreduce(np.abs(y * mass).sum()) or 1.0
        self._masses = np.dstack([mass, self._masses[..., 0]]) / size**0.5
        self._growth = max(1.0, self._growth * size)
        return y if self._growth > _GROWTH else None


class Stepping:
    """The scheme of an Evolution, on the tested mass TᵀMu: BDF2, after a step in Alexander's two stages.

    Args:
        times: Equally spaced, the start included.
    """

    def __init__(
        self, green: LocalGreen, equation: CoarseEquation, norms: Norms, mass: CellMatrix, times: Array
    ) -> None:
        self._cells, self._green, self._equation, self._norms = green.cells, green, equation, norms
        self._mass, self._times, self._warned = mass, times, False
        self._warn_of_slow_fine_scales()
        self._reduction = Reduction(green, equation, mass)

    def run(self, initial: Array, load_at: Callable[[float], Load]) -> Iterator[Solution]:
        """The steps from a fine function."""
        cells, (start, *times) = self._cells, self._times.tolist()
        step, rate = times[0] - start, 1 / (STAGE * (times[0] - start))
        solver, mass = self._factorize(rate), self._equation.tested(self._mass.apply(initial))
        boundary = self._extended(boundary_values(cells, initial))
        # The y of the start is needed for rates alone. It has the initial mass, as far as a step can tell.
        y = cells.functionals.project(initial) - boundary.lift.projection
        y += rate * solver.inverse.solve(mass - boundary.held - self._reduction.mass.apply(y))
        first = _State(y, boundary, mass)
        self._start = first, initial

        middle = self._solve(solver, start + STAGE * step, load_at, rate * np.array([1, -1]), [first])[0]
        earlier, weights = [middle, first], rate * np.array([1, 1 - 1 / STAGE, 1 / STAGE - 2])
        probe = None if cells.symmetric else _Probe(self._reduction.mass, cells.functionals.boundary.coarse)
        for index, time in enumerate(times):
            if index == 1:
                solver, weights = self._factorize(1.5 / step), np.array([1.5, -2, 0.5]) / step
            state, load = self._solve(solver, time, load_at, weights, earlier)
            if probe is not None and index and (grown := probe.step(solver.inverse, weights)) is not None:
                self._require_true_growth(grown, time)
                probe = None
            recover = partial(self._recover, time, load, [state, *earlier], weights, solver.inverse)
            yield CoarseStep(cells.nesting, time, state.y + state.boundary.lift.projection, recover)
            earlier = [state, earlier[0] if index else first]

    def _solve(
        self,
        solver: _Solver,
        time: float,
        load_at: Callable[[float], Load],
        weights: Array,
        earlier: list[_State],
    ) -> tuple[_State, Load]:
        """The state at a time, if ∂u/∂t is these weights times it and the earlier ones."""
        load, boundary = load_at(time), earlier[0].boundary
        if (lift := lift_of(self._cells, boundary.lift)) is not boundary.lift:
            boundary = self._extended(lift)
        y = np.zeros(load.coarse.shape) + lift.interpolant
        if solver.known is None or solver.known[0] is not boundary:
            solver.known = boundary, boundary.pushed + weights[0] * boundary.held + solver.matrix.apply(y)
        past = sum(weight * state.mass for weight, state in zip(weights[1:], earlier, strict=True))
        y += solver.inverse.solve(load.coarse - solver.known[1] - past)
        if anywhere(self._cells.nesting.comm, not np.isfinite(y).all()):
            raise SolverError(f"the solution stops being finite at t = {time:g}")
        return _State(y, boundary, self._reduction.mass.apply(y) + boundary.held), load

    def _recover(
        self, time: float, load: Load, states: list[_State], weights: Array, inverse: Inverse
    ) -> Recovered:
        self._green.keep()
        (y, boundary, _), (first, initial) = states[0], self._start
        coarse_rate = np.dstack([each.y for each in states]) @ weights
        rate = self._reduction.function(coarse_rate)
        rate += sum(w * each.boundary.extension for w, each in zip(weights, states, strict=True))
        pushing = load.fine() - self._mass.apply(rate)
        total = self._green.total(pushing, boundary.lift, y)[1]

        # Left out is the rate of the part of u′ that does not follow ū. It changes about as fast as u does.
        followed = self._reduction.function(y - first.y) + boundary.extension - first.boundary.extension
        elapsed = time - self._times[0]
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
                f"the closure's total ū + u′ is about {estimate:.1e} from the fine run at t = {time:g}, "
                f"relative: u′ is cut off at the patches, and is taken to settle at once. {_REMEDY}"
            )
        return Recovered(total, rate, estimate)

    def _require_true_growth(self, y: Array, time: float) -> None:
        """A solution without a source grows only where the operator feeds it."""
        u = self._green.total(np.zeros((self._mass.rows.layout.owned, 1)), Lift(), y)[1]
        if self._cells.nesting.comm.allreduce(np.vdot(u, self._cells.matrix.apply(u))) > 0:
            raise SolverError(
                f"the closure's time steps are unstable, as it shows by t = {time:g}. {_REMEDY}"
            )

    def _factorize(self, weight: float) -> _Solver:
        matrix = self._reduction.mass.matrix.copy()
        matrix.scale(weight)
        matrix.axpy(1, self._reduction.stiffness.matrix)
        system = AssembledMatrix(matrix, self._reduction.mass.layouts)
        massless = self._cells.massless_modes(self._mass)
        symmetric = self._cells.symmetric and is_symmetric(self._mass)
        return _Solver(system, self._equation.invert(system, massless, symmetric))

    def _extended(self, lift: Lift) -> _Boundary:
        if not isinstance(lift.missed, np.ndarray):
            return _Boundary(lift)
        extension = self._reduction.extension(lift)
        held, pushed = (self._equation.tested(m.apply(extension)) for m in (self._mass, self._cells.matrix))
        return _Boundary(lift, extension, held, pushed)

    def _warn_of_slow_fine_scales(self) -> None:
        """A unit rate of change builds up inside a cell a u′ as large as the time that u′ needs."""
        cells, duration = self._cells, self._times[-1] - self._times[0]
        volumes = self._mass.apply(np.ones((self._mass.rows.layout.owned, 1)))
        load = cells.copies.shared_out(volumes)
        inside = cells.copies.joined(cells.expand(load, 0 * cells.condense(load)))
        settling = cells.nesting.comm.allreduce(np.abs(inside[volumes != 0]).max(initial=0), MPI.MAX)
        if settling > duration / 2:
            warn(
                f"the closure takes u′ to settle at once, but in some coarse cells it needs a time of about "
                f"{settling:.1e}, and the run lasts {duration:.1e}. ū may be far from Pu there. {_REMEDY}"
            )
