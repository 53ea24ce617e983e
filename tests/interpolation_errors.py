"""What polynomials can reach on one cell: the bounds for the demos' errors."""

from math import factorial

ROUND_OFF = 1e-10


def chebyshev(steepness, degree):
    """The interpolation error on a cell of width h, where the n-th derivative is (steepness/h)ⁿ."""
    return 2 * (steepness / 4) ** (degree + 1) / factorial(degree + 1)


def legendre(steepness, degree):
    """The leading error of the L² projection for the same function, at the ends of the cell."""
    return steepness ** (degree + 1) * factorial(degree + 1) / factorial(2 * degree + 2)
