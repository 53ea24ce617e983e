"""Nodal and edge polynomials on [0, 1], numbered from left to right, in NumPy alone.

A family of polynomials is an array of Legendre coefficients, of shape (degree + 1, functions).
Unlike monomials, these stay well conditioned at high degree.
"""

from numbers import Integral

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from fevms.errors import InputError

type Array = NDArray[np.floating]


def whole_number(name: str, value: object, *, least: int) -> int:
    """Return `value` as an int, and refuse anything but an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give an integer of at least {least}.")
    return int(value)


def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss–Legendre points and weights, which are exact to degree 2 count − 1."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lobatto_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss–Lobatto rule. With p = count − 1 and ξ = 2t − 1, its points solve (1 − ξ²)L′ₚ = 0."""
    p = count - 1
    # The roots of L′ₚ are the eigenvalues of its symmetric recurrence matrix.
    k = np.arange(1, p - 1)
    recurrence = np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1)
    points = np.concatenate([[-1.0], np.linalg.eigvalsh(recurrence)[: p - 1], [1.0]])
    points = (points - points[::-1]) / 2
    return (points + 1) / 2, 1 / (p * count * legendre.legvander(points, p)[:, p] ** 2)


def lagrange(nodes: Array) -> Array:
    """Return the family with ψᵢ(nodes[j]) = δᵢⱼ."""
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


def nodal(degree: int) -> Array:
    """Return the family with ψᵢ(tⱼ) = δᵢⱼ at the degree + 1 Gauss–Lobatto nodes."""
    return lagrange(lobatto_rule(degree + 1)[0])


def edge(degree: int) -> Array:
    """Return the family eᵢ = −Σₖ≤ᵢ ψ′ₖ, whose integral between nodes j and j + 1 of degree + 2 is δᵢⱼ."""
    return -np.cumsum(legendre.legder(nodal(degree + 1), scl=2), axis=1)[:, :-1]


def evaluate(family: Array, t: ArrayLike, *, derivative: int = 0) -> Array:
    """Return the values or derivatives of a family at t, of shape (*t.shape, functions)."""
    series = legendre.legder(family, derivative, scl=2)
    t = np.asarray(t, dtype=float)
    values = legendre.legvander(2 * t.ravel() - 1, len(series) - 1) @ series
    return values.reshape(*t.shape, family.shape[1])


def integrals(family: Array, nodes: Array) -> Array:
    """Return a family's integrals between neighbouring nodes, of shape (nodes − 1, functions)."""
    return np.diff(evaluate(legendre.legint(family, scl=0.5), nodes), axis=0)
