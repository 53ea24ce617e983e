"""The backward differentiation formulas (BDF) on uneven steps, and the scheme that starts them.

Each stage of a step solves F(u) + M ∂u/∂t = 0, with ∂u/∂t a weighted sum of u and earlier states. Until
enough states are known, a step is Alexander's two-stage SDIRK scheme. It is L-stable, of second order, and
has one matrix for both stages, so that starting costs one factorization and no order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fevms.algebra.arrays import Array

FIRST_STAGE = 1 - np.sqrt(0.5)  # where in a starting step the first stage ends
EXPLICIT_STATES = 3  # from which explicit terms are extrapolated


@dataclass(frozen=True)
class History:
    """The latest states of a run, the latest first. There is one at the start, and after a switch.

    Attributes:
        time: The time of the latest state.
        widths: The widths of the steps between the states. Weights are made of these and not of the times,
            so that equal steps have equal matrices to the last digit.
        rate: ∂u/∂t at the latest state, if it is known and the states are too few to do without it.
    """

    time: float
    states: tuple[Array, ...]
    widths: tuple[float, ...] = ()
    rate: Array | None = None

    @property
    def times(self) -> Array:
        """The times of the states."""
        return self.time - self.distances(0.0)

    def distances(self, width: float) -> Array:
        """Return how far each state lies before the end of a step of this width."""
        return np.cumsum([width, *self.widths])

    def extrapolation(self, width: float, count: int) -> Array:
        """Return the weights of the latest `count` states in their polynomial, a step of this width ahead."""
        nodes = list(enumerate(self.distances(width)[:count]))
        return np.array(
            [math.prod((d / (d - own) for j, d in nodes if j != i), start=1.0) for i, own in nodes]
        )

    def explicit_weights(self, width: float, order: int) -> Array:
        """Return the weights of the states in the one at which a step of this order takes explicit terms.

        With the BDF of order 2, a straight line would amplify every undamped wave, and a parabola would
        bear little explicit damping. Their mean does neither.
        """
        weights = self.extrapolation(width, EXPLICIT_STATES)
        if order == 2 and len(weights) == EXPLICIT_STATES:
            return (weights + np.append(self.extrapolation(width, 2), 0)) / 2
        return weights

    def advanced(self, time: float, width: float, state: Array, count: int) -> History:
        """Return the history after one more step, with at most `count` states."""
        return History(time, (state, *self.states)[:count], (width, *self.widths)[: count - 1])

    def restarted(self) -> History:
        """Return the history without its earlier states."""
        return History(self.time, self.states[:1])


@dataclass(frozen=True)
class Stage:
    """One implicit equation, in which ∂u/∂t = weights[0]·u + weights[1]·states[0] + …

    Attributes:
        time: The time of its data.
        elapsed: How far it lies after the latest state of the history.
        width: The width of the whole step.
    """

    time: float
    elapsed: float
    width: float
    weights: Array
    states: tuple[Array, ...]

    @property
    def rate(self) -> float:
        """The factor in ∂u/∂t = rate·(u − past)."""
        return float(self.weights[0])

    @cached_property
    def past(self) -> Array:
        """The combination of the earlier states in ∂u/∂t = rate·(u − past)."""
        return combined(-self.weights[1:] / self.weights[0], self.states)

    def with_past(self, past: Array) -> Stage:
        """Return the stage with the same rate and another past."""
        return replace(self, weights=np.array([self.rate, -self.rate]), states=(past,))


@dataclass(frozen=True)
class Step:
    """The result of a step.

    Attributes:
        error: The estimate of its local error.
        stage: The last equation that it solved.
        starting: Whether it had too few states for the BDF. Its `error` is then that of a first-order step.
    """

    state: Array
    error: Array
    stage: Stage
    starting: bool = False


@dataclass(frozen=True)
class BDF:
    """The backward differentiation formula of an order. That of order 1 is the backward Euler scheme."""

    order: int

    def step(self, history: History, time: float, width: float, solve: Callable[[Stage], Array]) -> Step:
        """Take a step that ends at `time`, with a function that solves each stage."""
        stage, state = self.solved(history, time, width, solve)
        if len(history.states) >= self.order:
            return Step(state, self.error(history, width, state), stage)
        middle, start = stage.states
        return Step(state, state - start - (middle - start) / FIRST_STAGE, stage, starting=True)

    def solved(
        self, history: History, time: float, width: float, solve: Callable[[Stage], Array]
    ) -> tuple[Stage, Array]:
        """Solve the stages of a step, and return the last one with its state."""
        if len(history.states) >= self.order:
            stage = Stage(time, width, width, self.weights(history, width), history.states[: self.order])
        else:
            start, elapsed = history.states[0], FIRST_STAGE * width
            first = Stage(time - width + elapsed, elapsed, width, np.array([1, -1]) / elapsed, (start,))
            weights = np.array([1, 1 - 1 / FIRST_STAGE, 1 / FIRST_STAGE - 2]) / elapsed
            stage = Stage(time, width, width, weights, (solve(first), start))
        return stage, solve(stage)

    def weights(self, history: History, width: float) -> Array:
        """Return the weights in ∂u/∂t of the new state and of the latest ones, as many as the order uses."""
        distances = history.distances(width)[: self.order]
        return np.array([np.sum(1 / distances), *(-history.extrapolation(width, self.order) / distances)])

    def error(self, history: History, width: float, state: Array) -> Array:
        """Estimate a step's local error from the gap between its state and the extrapolated one."""
        count = self.order + 1
        distances, weights = history.distances(width)[:count], history.extrapolation(width, count)
        gap, reach = state - combined(weights, history.states), distances[-1]
        if len(distances) < count and history.rate is not None:
            # The rate stands in for the state that is missing, as in Hermite interpolation.
            slope: Array | float = 0.0
            if history.widths:
                earlier = History(history.time, history.states[1:], history.widths[1:])
                slope = combined(self.weights(earlier, history.widths[0]), history.states)
            gap -= (history.rate - slope) * width * weights[0]
            reach = width
        return gap / (reach * np.sum(1 / distances[: self.order]))


def combined(weights: Sequence[float] | Array, states: Sequence[Array]) -> Array:
    """Return the weighted sum of the first states."""
    total = weights[0] * states[0]
    for weight, state in zip(weights[1:], states[1:], strict=False):
        total += weight * state
    return total
