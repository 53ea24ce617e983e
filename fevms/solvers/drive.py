"""A uniform force whose strength is an unknown, so that the mean of the solution has a given value."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.errors import ConvergenceError

_TOLERANCE, _ABOVE_NOISE = 1e-10, 10  # a mean is met within this many times the error that a solve may leave
_MOST_SOLVES = 40
_PROBE = 1e-2  # the share of a mean by which a trial force changes it: far above the error of a solve
_BLOCKED = 1e-8  # a direction that responds this much less than the best one is taken to be closed


@dataclass
class Drive:
    """The force, the means that it must give, and what has been learned of how they respond.

    Attributes:
        force: The Constant of the residual that holds the strength in each direction.
        directions: The directions, as orthonormal rows.
        loads: For each direction, the load of a unit force over the volume. Its transpose takes the mean.
        volume: The volume of the domain.
        tolerance: The relative error that a solve may leave, if it is not the default.
        accepted: The forces of the last time steps, the latest first.
        target, target_rate: Functions that return the wanted means and their rates, at the present time.
    """

    force: fem.Constant
    directions: Array
    loads: Array
    volume: float
    target: Callable[[], Array]
    target_rate: Callable[[], Array]
    comm: MPI.Comm
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self.accepted: list[Array] = []
        self._responses: Array | None = None  # the change of the state for each unit force
        self._compliance = 0.0

    @property
    def vector(self) -> Array:
        """The present force, by axis."""
        return self.force.value @ self.directions

    def means(self, states: Array) -> Array:
        """Return the mean of each column in each direction."""
        return self.comm.allreduce(self.loads.T @ states)

    def gap(self, state: Array) -> Array:
        """Return what a state's means lack; zero if that is within the tolerance."""
        gap = self.target() - self.means(state)[:, 0]
        allowed = _ABOVE_NOISE * max(self.tolerance or 0, _TOLERANCE) * self._size(state)
        return gap if np.abs(gap).max() > allowed else np.zeros_like(gap)

    def strengths(self, responses: Array, gap: Array) -> Array:
        """Return the multiples of some responses that change the means by `gap`."""
        return np.linalg.lstsq(self.means(responses), gap, rcond=_BLOCKED)[0]

    def accept(self) -> None:
        """Record the present force as that of an accepted time step."""
        self.accepted = [self.force.value.copy(), *self.accepted[:2]]

    def meet(self, solve: Callable[[], Array], compliance: float, affine: bool = False) -> Array:
        """Adjust the force by Broyden's method until the state has the wanted means, and return that state.

        Args:
            solve: Returns the state for the present force.
            compliance: About the largest change of a mean that a unit force can make.
            affine: Whether the state is affine in the force, and responds alike at the same compliance.
                One solve then does.
        """
        state = solve()
        for _ in range(_MOST_SOLVES):
            if not (gap := self.gap(state)).any():
                return state
            if self._responses is None or (affine and not np.isclose(compliance, self._compliance, atol=0)):
                reach = max(np.abs(gap).max(), _PROBE * self._size(state))
                self._responses = self._probed(solve, state, reach / compliance)
            else:
                self._responses *= compliance / self._compliance
            self._compliance, change = compliance, self.strengths(self._responses, gap)
            if np.abs(self.means(self._responses) @ change - gap).max() > np.abs(gap).max() / 2:
                break
            self.force.value = self.force.value + change
            expected = state + self._responses @ change[:, None]
            if affine:
                return expected
            state = solve()
            self._responses += (state - expected) * change / (change @ change)
        raise ConvergenceError(
            "no uniform force was found that gives this mean velocity. Check that the fluid has a way "
            "through the domain in its direction."
        )

    def _size(self, state: Array) -> float:
        return float(self.comm.allreduce(np.abs(self.loads.T) @ np.abs(state)).max())

    def _probed(self, solve: Callable[[], Array], state: Array, strength: float) -> Array:
        present, responses = self.force.value.copy(), []
        try:
            for direction in np.eye(len(present)):
                self.force.value = present + strength * direction
                responses.append((solve() - state) / strength)
        finally:
            self.force.value = present
        return np.hstack(responses)
