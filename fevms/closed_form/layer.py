"""The solution of −νu″ + cu′ = 1 with u = 0 at both ends, which has a layer at the outflow end."""

import math

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from fevms.bases.polynomials import Array
from fevms.closed_form import inputs


def layer_solution(
    x: ArrayLike, *, diffusion: float = 1.0, velocity: float = 0.0, bounds: ArrayLike = (0, 1)
) -> Array:
    """Return the solution u(x) of −νu″ + cu′ = 1, in the shape of x. It is accurate for c → 0 too.

    On [0, 1], with α = c/(2ν),

        u = (x − (exp(2α(x − 1)) − exp(−2α)) / (1 − exp(−2α))) / c.

    Args:
        x: Field points.
        diffusion: ν.
        velocity: c, of either sign.
        bounds: The two ends of the interval.
    """
    return _layer(x, diffusion, velocity, bounds)[0]


def layer_gradient(
    x: ArrayLike, *, diffusion: float = 1.0, velocity: float = 0.0, bounds: ArrayLike = (0, 1)
) -> Array:
    """Return the derivative du/dx of `layer_solution`, which has the same arguments."""
    return _layer(x, diffusion, velocity, bounds)[1]


@np.errstate(under="ignore")
def _layer(x: ArrayLike, diffusion: float, velocity: float, bounds: ArrayLike) -> tuple[Array, Array]:
    nu, rate = inputs.constants(diffusion, velocity)
    low, high = inputs.ends(bounds)
    x = inputs.inside("x", x, low, high)
    length = high - low
    peclet = abs(rate) * length
    direction = 1 if rate >= 0 else -1
    from_inflow, to_outflow = ((x - low) / length, (high - x) / length)[::direction]
    if peclet < 1:
        # The closed form cancels as c → 0; its Taylor series in the Péclet number does not.
        terms = np.array([peclet ** (n - 2) / math.factorial(n) for n in range(2, 22)])
        series = Polynomial([0, terms.sum(), *-terms]) / (1 + peclet * terms.sum())
        value, slope = series(from_inflow), series.deriv()(from_inflow)
    else:
        layer = np.exp(-peclet * to_outflow) / -np.expm1(-peclet)
        value = (from_inflow + layer * np.expm1(-peclet * from_inflow)) / peclet
        slope = 1 / peclet - layer
    return value * length**2 / nu, direction * slope * length / nu
