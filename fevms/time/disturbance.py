"""Small disturbances that the equations amplify, as when an unstable state is left.

Such a disturbance may lie far below the tolerance, and yet decide the outcome. Wide implicit steps damp it.
But each step gives a state u with its rate f(u), however wide it is. If f does not depend on the time, the
differences of a few such pairs show the eigenvalues of f′ that rule the motion, as Ritz values. If it does,
the data may have caused that motion, so f′ itself must confirm them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from fevms.algebra.arrays import Array
from fevms.time.accuracy import ABOVE_NOISE, FieldNorm
from fevms.time.schemes import FIRST_STAGE, Step

Point = tuple[Array, Array]  # a state and its rate

_SMALL = 1e-2  # of a field's size. The local errors of a larger disturbance keep the steps short enough.
_LEAST_ANGLE = 3e-3  # Two changes that are closer in direction belong to one mode, which does not oscillate.
_PLAIN_DECAY = -0.99  # the cosine between a change of the state and that of its rate
_AGREEMENT = 0.5  # the share of an eigenvalue by which a drift of the data may have changed it


def with_step(points: Sequence[Point], step: Step) -> tuple[Point, ...]:
    """Return the three latest points after a step, the latest first."""
    stage = step.stage
    if step.starting and len(stage.states) == 2:
        middle, start = stage.states
        points = [(middle, (middle - start) / (FIRST_STAGE * stage.width)), *points]
    return ((step.state, stage.rate * (step.state - stage.past)), *points[:2])


def with_fixed_data(points: Sequence[Point], step: Step, propagate: Callable[[Array], Array]) -> list[Point]:
    """Return points, relative to the latest, whose differences are like these but owe nothing to the data.

    The last stage turns a change y of its past into a change x of its state, with f′x = rate·(x − y).
    """
    state, slope = points[0]
    pasts = [old[0] - state - (old[1] - slope) / step.stage.rate for old in points[1:]]
    changes = [(propagate(past), past) for past in pasts]
    return [(0 * state, 0 * state), *((x, step.stage.rate * (x - y)) for x, y in changes)]


def agree(mode: complex, other: complex) -> bool:
    """Return whether two estimates stand for the same eigenvalue, or for a conjugate pair."""
    return min(abs(mode - other), abs(mode - other.conjugate())) < _AGREEMENT * abs(mode)


def growing_mode(
    points: Sequence[Point], step: Step, norm: FieldNorm, sizes: Array, noise: Callable[[], Array]
) -> complex:
    """Return λ times the step's width, if the motion is a small disturbance that grows as exp(λt); else 0.

    Args:
        points: Those after the step.
        noise: Gives what round-off can do to each field. It is called only if that matters.
    """
    if len(points) < (2 if step.starting else 3):
        return 0
    changes = [new[0] - old[0] for new, old in pairwise(points)]
    bends = [(new[1] - old[1]) * step.stage.width for new, old in pairwise(points)]
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > np.finfo(float).tiny)
    change, bend = (norm(each[0]) * weights for each in (changes, bends))
    if change.max() ** 2 >= _SMALL * bend.max():  # The amplitude of a mode is change²/bend.
        return 0
    count = len(changes)
    products = norm.products([*changes, *bends], weights)
    lengths = np.sqrt(products.diagonal())
    if not lengths.all():
        return 0
    cosines = products / np.outer(lengths, lengths)
    if count == 1:  # One change cannot tell whether an oscillation grows, so it is taken to.
        mode = 1j * lengths[1] / lengths[0] if cosines[0, 1] > _PLAIN_DECAY else 0
    else:
        used = 2 if 1 - cosines[0, 1] ** 2 > _LEAST_ANGLE**2 else 1
        action = cosines[:used, 2 : 2 + used] * lengths[2 : 2 + used] / lengths[:used]
        values = np.linalg.eigvals(np.linalg.solve(cosines[:used, :used], action))
        mode = max(values[values.real > 0], key=abs, default=0)
    return complex(mode) if mode and bend.max() > ABOVE_NOISE * (noise() * weights).max() else 0
