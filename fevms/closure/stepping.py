"""Time steps of M ∂u/∂t + Au = f on the coarse space alone.

The fine scales are taken to follow ū at once, u ≈ Φy with Φ = R − G′AR. Tested with the closure's T,

    d/dt TᵀMΦ y + TᵀAR y = Tᵀf.

With R in place of Φ the mass matrix would be cheaper, but need not be positive at a high contrast.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array, chunks
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.closure.accuracy import POOR_TOTAL, warn
from fevms.closure.equation import CoarseEquation, Lift, boundary_values, lift_of
from fevms.closure.local_green import LocalGreen
from fevms.closure.norms import Norms
from fevms.closure.sources import Load
from fevms.closure.step import CoarseStep, Recovered
from fevms.errors import SolverError
from fevms.green.solution import Solution
from fevms.parallel import anywhere

_COLUMN_ENTRIES = 2**23
_REMEDY = "Use more coarse cells or layers, or step on the fine space with fevms.Evolution."


@dataclass(frozen=True)
class _Boundary:
    """Dirichlet data, and ζ = z − G′Az, which extends the part z of them that the coarse space misses."""

    lift: Lift
    extension: Array | float = 0.0  # ζ
    held: Array | float = 0.0  # TᵀMζ
    pushed: Array | float = 0.0  # TᵀAz


type _State = tuple[Array, _Boundary]  # u ≈ Φy + ζ


class Stepping:
    """BDF2 on the tested mass TᵀMu, after one backward Euler step.

    Args:
        times: Equally spaced, the start included.
    """

    def __init__(
        self, green: LocalGreen, equation: CoarseEquation, norms: Norms, mass: CellMatrix, times: Array
    ) -> None:
        self._cells, self._green, self._equation, self._norms = green.cells, green, equation, norms
        self._mass, self._times, self._warned = mass, times, False
        self._warn_of_slow_fine_scales()
        self._trials = green.trial_basis()
        with report.timed("coarse matrix"):
            self._coarse_mass = self._tested_mass()

    def run(self, initial: Array, load_at: Callable[[float], Load]) -> Iterator[Solution]:
        """The steps from a fine function."""
        cells, step = self._cells, self._times[1] - self._times[0]
        masses = [self._equation.tested(self._mass.apply(initial))]
        boundary = self._extended(boundary_values(cells, initial))
        system, inverse = self._factorize(1 / step)
        # The y of the start is needed for rates alone. It has the initial mass, as far as a step can tell.
        y = cells.functionals.project(initial) - boundary.lift.projection
        y += inverse.solve(masses[0] - boundary.held - self._coarse_mass.apply(y)) / step
        states, self._start = [(y, boundary)], (y, boundary, initial)
        for index, time in enumerate(self._times[1:].tolist()):
            load, lift = load_at(time), lift_of(cells, boundary.lift)
            weights = np.array([1.5, -2, 0.5] if index else [1, -1]) / step
            if index == 1:
                system, inverse = self._factorize(weights[0])
            if index < 2 or lift is not boundary.lift:
                boundary = boundary if lift is boundary.lift else self._extended(lift)
                fixed = np.zeros(y.shape) + lift.interpolant
                known = boundary.pushed + weights[0] * boundary.held + system.apply(fixed)
            earlier = sum(weight * mass for weight, mass in zip(weights[1:], masses, strict=True))
            y = fixed + inverse.solve(load.coarse - known - earlier)
            if anywhere(cells.nesting.comm, not np.isfinite(y).all()):
                raise SolverError(f"the solution stops being finite at t = {time:g}")
            masses, states = (
                [self._coarse_mass.apply(y) + boundary.held, masses[0]],
                [(y, boundary), *states[:2]],
            )
            recover = partial(self._recover, time, load, states, weights)
            yield CoarseStep(cells.nesting, time, y + lift.projection, recover)

    def _recover(self, time: float, load: Load, states: list[_State], weights: Array) -> Recovered:
        self._green.keep()
        (y, boundary), (first_y, first_boundary, initial) = states[0], self._start
        rate = self._with_fine_scales(np.dstack([each for each, _ in states]) @ weights)
        rate += sum(w * each.extension for w, (_, each) in zip(weights, states, strict=True))
        pushing = load.fine() - self._mass.apply(rate)
        total = self._green.total(pushing, boundary.lift, y)[1]

        # Left out is the rate of the part of u′ that does not follow ū. It changes about as fast as u does.
        followed = self._with_fine_scales(y - first_y) + boundary.extension - first_boundary.extension
        frequency = max(
            1 / (time - self._times[0]), self._norms.relative(rate / weights[0], total) * weights[0]
        )
        left_out = frequency * self._mass.apply(total - initial - followed)
        residual = pushing - self._cells.matrix.apply(total) - left_out
        estimate = self._norms.relative(self._green.total(residual, Lift(), 0 * y)[1], total)
        if estimate > POOR_TOTAL and not self._warned:
            self._warned = True
            warn(
                f"the closure's total ū + u′ is about {estimate:.1e} from the fine run at t = {time:g}, "
                f"relative: u′ is cut off at the patches, and is taken to settle at once. {_REMEDY}"
            )
        return Recovered(total, rate, estimate)

    def _factorize(self, weight: float) -> tuple[AssembledMatrix, Inverse]:
        matrix = self._coarse_mass.matrix.copy()
        matrix.scale(weight)
        matrix.axpy(1, self._equation.matrix.matrix)
        system = AssembledMatrix(matrix, self._coarse_mass.layouts)
        cancels = self._cells.functionals.fine.cancels
        massless = [mode for mode in self._cells.floating.modes if cancels(self._mass.apply, mode)]
        return system, self._equation.invert(system, massless)

    def _with_fine_scales(self, y: Array) -> Array:
        return self._cells.copies.joined(self._cells.extend(self._trials.combined(y)))

    def _tested_mass(self) -> AssembledMatrix:
        cells, at_ports = self._cells, self._trials.values.swapaxes(1, 2)
        loads = np.empty(at_ports.shape)
        for part in chunks(at_ports.shape[2], len(cells.copies.sharing), _COLUMN_ENTRIES):
            functions = cells.extend(at_ports[..., part])
            loads[..., part] = cells.condense(cells.copies.product(self._mass, functions))
        return self._equation.tests.matrix(loads, self._trials.dofs)

    def _extended(self, lift: Lift) -> _Boundary:
        if not isinstance(lift.images, np.ndarray):
            return _Boundary(lift)
        self._green.keep()
        no_load = np.zeros((self._mass.rows.layout.owned, 1))
        extension = self._green.total(no_load, lift, 0 * np.asarray(lift.interpolant))[1]
        held = self._equation.tested(self._mass.apply(extension))
        return _Boundary(lift, extension, held, self._equation.tests.tested(lift.images))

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
