"""Checks and conversions of the arguments that the closed forms share."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fevms.bases.polynomials import Array
from fevms.errors import InputError

type ScalarFunction = Callable[[Array], ArrayLike] | float


def finite(name: str, value: ArrayLike) -> Array:
    """Return `value` as an array of floats, and refuse it unless they are finite."""
    try:
        array = np.asarray(value).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers; give a number or an array of them.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; give finite values.")
    return array


def constants(diffusion: float, velocity: float) -> tuple[float, float]:
    """Return the diffusion ν and the rate c/ν at which layers decay."""
    nu, c = finite("diffusion", diffusion), finite("velocity", velocity)
    if nu.size != 1 or c.size != 1:
        raise InputError("The closed forms have constant coefficients; give one number for each.")
    if nu.item() <= 0 or not np.isfinite(c.item() / nu.item()):
        raise InputError(f"diffusion is {nu.item():g}; give a positive number that keeps c/ν finite.")
    return nu.item(), c.item() / nu.item()


def increasing(name: str, value: ArrayLike) -> Array:
    """Return a copy of at least two strictly increasing coordinates."""
    array = finite(name, value)
    if array.ndim != 1 or array.size < 2 or (np.diff(array) <= 0).any():
        raise InputError(f"{name} must be two or more numbers in increasing order; sort them, drop repeats.")
    return array.copy()


def ends(bounds: ArrayLike) -> tuple[float, float]:
    """Return the two ends of an interval."""
    array = finite("bounds", bounds)
    if array.shape != (2,) or array[0] >= array[1]:
        raise InputError(f"bounds are {array.tolist()}; give (low, high) with low < high.")
    return float(array[0]), float(array[1])


def inside(name: str, value: ArrayLike, low: float, high: float) -> Array:
    """Return coordinates in [low, high], and refuse others. Round-off beyond the ends is clipped."""
    array = finite(name, value)
    slack = 1e-12 * (high - low) + 4 * np.spacing(max(abs(low), abs(high)))
    outside = array[(array < low - slack) | (array > high + slack)]
    if outside.size:
        raise InputError(f"{name} = {outside[0]} lies outside [{low}, {high}]; give points in the domain.")
    return np.clip(array, low, high)


def pairs(x: ArrayLike, s: ArrayLike, low: float, high: float) -> tuple[Array, Array]:
    """Return field and source coordinates in [low, high] that broadcast against each other."""
    x, s = inside("x", x, low, high), inside("s", s, low, high)
    try:
        np.broadcast_shapes(x.shape, s.shape)
    except ValueError as error:
        raise InputError(
            f"Points x and s, laid out as {x.shape} and {s.shape}, do not broadcast; "
            "for every pair, pass x[:, None] and s."
        ) from error
    return x, s


def sample(field: ScalarFunction, x: Array) -> Array:
    """Return the values of a number or a vectorized function at x, in the shape of x."""
    values = finite("The function", field(x.ravel()) if callable(field) else field)
    if values.shape == ():
        return np.full(x.shape, values)
    if not callable(field) or values.shape != (x.size,):
        raise InputError("Give a number, or a function that maps an array of points to one value for each.")
    return values.reshape(x.shape)
