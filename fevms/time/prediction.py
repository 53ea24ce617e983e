"""The next of a series of states, as a first guess for Newton's method."""

from collections.abc import Iterable

import numpy as np

from fevms.algebra.arrays import Array
from fevms.solvers.sizes import FieldSizes

_MOST_STATES = 10


class Predictor:
    """Extrapolates by the polynomial degree that would have served best in the last step.

    The error of that degree is the next backward difference, so a smooth history gets a high degree and a
    rough one a low degree.

    Args:
        states: At even times, the latest first.
    """

    def __init__(self, sizes: FieldSizes, states: Iterable[Array]) -> None:
        self._sizes = sizes
        self._differences: list[Array] = []
        for state in reversed(list(states)):
            self.add(state)

    def add(self, state: Array) -> None:
        """Take the latest state."""
        differences = [state]
        for older in self._differences[: _MOST_STATES - 1]:
            differences.append(differences[-1] - older)
        self._differences = differences

    def next_state(self) -> Array:
        state, *differences = self._differences
        errors = self._sizes.each_relative(differences, state)
        return sum(differences[: int(np.argmin(errors)) + 1 if differences else 0], state)
