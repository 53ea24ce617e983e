"""The time schemes. Each stage solves F(u) + M·rate·(u − past) = 0, and differs only in rate and past.

A step is a backward difference once enough states are known. Until then it is Alexander's two stages, which
are L-stable, of second order, and have one rate, so that starting costs one factorization and no order.
"""

from collections.abc import Sequence

import numpy as np

from fevms.algebra.arrays import Array

STAGE = 1 - np.sqrt(0.5)  # where in the step the first stage ends; both have the rate 1/(STAGE·Δt)

# For each order: the rate times Δt, and the weights of the known states in `past`, the latest first.
BACKWARD_DIFFERENCES = {2: (3 / 2, (4 / 3, -1 / 3)), 3: (11 / 6, (18 / 11, -9 / 11, 2 / 11))}


def combined(weights: Sequence[float], states: Sequence[Array]) -> Array:
    """The weighted sum of the first states."""
    return np.sum([weight * state for weight, state in zip(weights, states, strict=False)], axis=0)


def past_of_second_stage(start: Array, first_stage: Array) -> Array:
    return start + (1 - STAGE) / STAGE * (first_stage - start)
