"""The Green's function of −νΔu with u = 0 on the sides of a rectangle."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fevms.bases.polynomials import Array, whole_number
from fevms.closed_form import inputs
from fevms.closed_form.interval import unit_green
from fevms.errors import InputError

# Field coordinates, source coordinates and the two ends, along one direction.
type Axis = tuple[Array, Array, float, float]


@np.errstate(under="ignore")
def rectangle_green(
    x: ArrayLike,
    s: ArrayLike,
    *,
    diffusion: float = 1.0,
    bounds: ArrayLike = ((0, 1), (0, 1)),
    terms: int | None = None,
) -> Array:
    """Return the Green's function g(x, s) of −νΔu on a rectangle, by the method of images.

    By default g is exact to round-off, and infinite at x = s. With `terms` it is the partial sum of
    the paper's series, which on [0, a] × [0, b], with κ = nπ/a, reads

        νg = Σₙ (2/a) sin κx₁ sin κs₁ sinh(κ min(x₂, s₂)) sinh(κ(b − max(x₂, s₂))) / (κ sinh κb).

    Args:
        x: Field points, of shape (..., 2).
        s: Source points, which broadcast with x to a result of shape (...).
        diffusion: ν.
        bounds: ((left, right), (bottom, top)).
        terms: The number of terms of the series.
    """
    nu, _ = inputs.constants(diffusion, 0)
    x, s, bounds = inputs.finite("x", x), inputs.finite("s", s), inputs.finite("bounds", bounds)
    if bounds.shape != (2, 2):
        raise InputError(f"bounds are {bounds.tolist()}; give ((left, right), (bottom, top)).")
    if x.shape[-1:] != (2,) or s.shape[-1:] != (2,):
        raise InputError(f"x and s have shapes {x.shape} and {s.shape}; give points of shape (..., 2).")
    axes: list[Axis] = []
    for i, (low, high) in enumerate(map(inputs.ends, bounds)):
        axes.append((*inputs.pairs(x[..., i], s[..., i], low, high), low, high))
    if terms is not None:
        return _series(axes[0], axes[1], whole_number("terms", terms, least=1)) / nu
    short, long = sorted(axes, key=lambda axis: axis[3] - axis[2])
    return _images(short, long) / nu


def _images(across: Axis, along: Axis) -> Array:
    """Reflect the closed-form Green's function of an infinite strip in the rectangle's two short sides."""
    x, s, left, right = across
    y, t, bottom, top = along
    scale, period = np.pi / (right - left), 2 * (top - bottom)
    sines = np.sin(scale * np.minimum(x - left, right - x)) * np.sin(scale * np.minimum(s - left, right - s))
    offset = np.sin(scale * (x - s) / 2) ** 2

    def strip(distance: Array) -> Array:
        exponent = -scale * np.abs(distance)
        decay = 4 * np.exp(exponent)
        return np.log1p(decay * sines / (np.expm1(exponent) ** 2 + decay * offset))

    total = np.zeros(np.broadcast_shapes(x.shape, s.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Images beyond these weigh less than exp(−40).
        for n in range(math.ceil(40 / (scale * period)) + 1):
            total += strip(y - t + n * period) - strip((y - bottom) + (t - bottom) + n * period)
            total += strip(y - t - (n + 1) * period) - strip((top - y) + (top - t) + n * period)
    on_boundary = (sines == 0) | (np.minimum(y, t) == bottom) | (np.maximum(y, t) == top)
    return np.where(on_boundary, 0.0, total) / (4 * np.pi)


def _series(across: Axis, along: Axis, terms: int) -> Array:
    x, s, left, right = across
    y, t, bottom, top = along
    total = np.zeros(np.broadcast_shapes(x.shape, s.shape))
    for n in range(1, terms + 1):
        kappa = n * np.pi / (right - left)
        # The quotient of sinh's is the 1D kernel of rate 2κ with its decay shared between both sides.
        profile = unit_green(np.maximum(y, t), np.minimum(y, t), bottom, top, 2 * kappa)
        modes = np.sin(kappa * (x - left)) * np.sin(kappa * (s - left))
        total += modes * profile * np.exp(-kappa * np.abs(y - t))
    return 2 * total / (right - left)
