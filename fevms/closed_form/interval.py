"""Green's functions of −νu″ + cu′ with u = 0 at both ends of an interval."""

import numpy as np
from numpy.typing import ArrayLike

from fevms.bases.polynomials import Array
from fevms.closed_form import inputs


def interval_green(
    x: ArrayLike, s: ArrayLike, *, diffusion: float = 1.0, velocity: float = 0.0, bounds: ArrayLike = (0, 1)
) -> Array:
    """Return the Green's function g(x, s) of −νu″ + cu′: the solution at x for a unit source at s.

    On [a, b], with k = c/ν and E(t) = (1 − exp(−|k|t))/|k|,

        g = exp(min(k(x − s), 0)) E(min(x, s) − a) E(b − max(x, s)) / (ν E(b − a)).

    No exponent is positive. At c = 0, E(t) = t and this is the Green's function of Poisson's equation.

    Args:
        x: Field points.
        s: Source points. They broadcast with x, so `x[:, None], s` gives every pair.
        diffusion: ν.
        velocity: c, of either sign.
        bounds: The two ends of the interval.

    Examples:
        >>> from fevms.closed_form import interval_green
        >>> print(interval_green(0.25, 0.5))
        0.125
    """
    nu, rate = inputs.constants(diffusion, velocity)
    low, high = inputs.ends(bounds)
    return unit_green(*inputs.pairs(x, s, low, high), low, high, rate) / nu


def element_green(
    x: ArrayLike, s: ArrayLike, vertices: ArrayLike, *, diffusion: float = 1.0, velocity: float = 0.0
) -> Array:
    """Return the Green's function of the cell that holds s, zero outside that cell.

    Args:
        x: Field points.
        s: Source points. They broadcast with x, so `x[:, None], s` gives every pair.
        vertices: The ends of the cells, in rising order.
        diffusion: ν.
        velocity: c, of either sign.
    """
    nu, rate = inputs.constants(diffusion, velocity)
    vertices = inputs.increasing("vertices", vertices)
    x, s = inputs.pairs(x, s, vertices[0], vertices[-1])
    cell = np.searchsorted(vertices[1:-1], s, side="right")
    low, high = vertices[cell], vertices[cell + 1]
    return unit_green(np.clip(x, low, high), s, low, high, rate) / nu


@np.errstate(under="ignore")
def unit_green(x: Array, s: Array, low: Array | float, high: Array | float, rate: float) -> Array:
    """Return νg(x, s), without checking the arguments."""
    left = _saturated(np.minimum(x, s) - low, rate) / _saturated(high - low, rate)
    return np.exp(np.minimum(rate * (x - s), 0)) * left * _saturated(high - np.maximum(x, s), rate)


@np.errstate(under="ignore")
def unit_green_slope(x: Array, s: Array, low: float, high: float, rate: float) -> Array:
    """Return ν ∂g/∂x, unchecked. It drops by 1 at x = s, where it has the value from the left."""
    left = np.exp(min(rate, 0) * (x - low) - max(rate, 0) * np.abs(x - s)) * _saturated(high - s, rate)
    right = np.exp(min(rate, 0) * np.abs(x - s) - max(rate, 0) * (high - x)) * _saturated(s - low, rate)
    return np.where(x <= s, left, -right) / _saturated(high - low, rate)


def _saturated(t: Array | float, rate: float) -> Array:
    """Return E(t) = (1 − exp(−|rate| t))/|rate|."""
    # So small a rate changes nothing, and its product with t could lose digits to underflow.
    if abs(rate) < 1e-100:
        return np.asarray(t)
    return -np.expm1(-abs(rate) * t) / abs(rate)
