"""Composite Gauss rules whose panels follow kinks, layers and the features of a given function."""

from collections.abc import Iterator

import numpy as np

from fevms.bases import polynomials
from fevms.bases.polynomials import Array
from fevms.closed_form.inputs import ScalarFunction, sample
from fevms.errors import InputError

type Rule = tuple[Array, Array]

# Panel ends in units of the layer width; past the last, a layer is below round-off.
_LAYER_STEPS = np.array([8.0, 20.0, 38.0])
_MOST_PANELS = 2000
_POINTS_AT_ONCE = 200_000


def composite(breaks: Array, rule: Rule) -> Rule:
    """Return the points and weights (..., panels, points) of a rule on [0, 1], mapped between breaks."""
    widths = np.diff(breaks)[..., None]
    return breaks[..., :-1, None] + widths * rule[0], widths * rule[1]


def graded(centres: Array, breaks: Array, rate: float) -> Array:
    """Return sorted breaks (..., m) that also resolve exp(−|rate (x − centre)|), for centres (..., n)."""
    steps = _LAYER_STEPS[abs(rate) * np.diff(breaks).max() > _LAYER_STEPS] / abs(rate)
    near = (centres[..., None] + np.concatenate([-steps, [0], steps])).reshape(*centres.shape[:-1], -1)
    given = np.broadcast_to(breaks, (*centres.shape[:-1], len(breaks)))
    return np.sort(np.concatenate([given, near.clip(breaks[0], breaks[-1])], axis=-1))


def split_at(targets: Array, breaks: Array, rate: float, rule: Rule) -> Iterator[tuple[slice, Array, Array]]:
    """Yield, for each target, a rule that is split there and resolves the layers there and at the ends.

    Yields a slice of the targets with its points and weights (targets, panels, points), to bound memory.
    """
    breaks = np.unique(graded(breaks[[0, -1]], breaks, rate))
    step = max(1, _POINTS_AT_ONCE // ((len(breaks) + 2 * len(_LAYER_STEPS)) * len(rule[0])))
    for start in range(0, len(targets), step):
        chunk = slice(start, start + step)
        yield chunk, *composite(graded(targets[chunk, None], breaks, rate), rule)


def resolving(field: ScalarFunction, breaks: Array, count: int) -> Array:
    """Halve panels until, on each, `field` is a polynomial with `count` coefficients to round-off."""
    # Samples next to the panel ends see thin layers, but not a jump that lies on a break.
    nodes = polynomials.lobatto_rule(count)[0].clip(1e-11, 1 - 1e-11)
    highest = polynomials.lagrange(nodes)[-3:]
    rule = nodes, polynomials.lobatto_rule(count)[1]
    resolution = 32 * np.spacing(np.abs(breaks).max())
    most = len(breaks) + _MOST_PANELS
    while len(breaks) <= most:
        points, weights = composite(breaks, rule)
        values = sample(field, points)
        error = np.abs(values @ highest.T).max(axis=1) * np.diff(breaks)
        # The second term is what the rounding of the points alone does to the values.
        rough = error > 1e-14 * np.sum(weights * np.abs(values)) + resolution * np.ptp(values, axis=1)
        rough &= np.diff(breaks) > resolution
        if not rough.any():
            return breaks
        breaks = np.union1d(breaks, (breaks[:-1] + breaks[1:])[rough] / 2)
    raise InputError(
        f"The function is not resolved by {_MOST_PANELS} quadrature panels; "
        "give one that is piecewise smooth and computed in double precision."
    )
