"""Interval arithmetic for the operators of UFL.

An interval is a pair of arrays (low, high), and each operation encloses the values that its operands allow.
A condition is an interval in {0, 1}: (0, 1) means that it may go either way. A bound that is not known is
infinite or NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from ufl import classes as nodes

type Interval = tuple[Any, Any]


def _rising(function: Callable[[Any], Any], least: float = -np.inf, most: float = np.inf) -> Callable:
    """Return the operation of a function that rises on its domain, from `least` to `most`."""
    return lambda a: (function(np.clip(a[0], least, most)), function(np.clip(a[1], least, most)))


def _hull(*values: Any) -> Interval:
    stacked = np.broadcast_arrays(*values)
    return np.min(stacked, axis=0), np.max(stacked, axis=0)


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(np.multiply(x, y) for x in a for y in b))


def _reciprocal(a: Interval) -> Interval:
    has_pole = (a[0] <= 0) & (a[1] >= 0)
    return np.where(has_pole, -np.inf, np.divide(1, a[1])), np.where(has_pole, np.inf, np.divide(1, a[0]))


def _absolute(a: Interval) -> Interval:
    return np.maximum(0, np.maximum(a[0], -a[1])), np.maximum(-a[0], a[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    is_whole = (exponent[0] == exponent[1]) & (np.mod(exponent[0], 1) == 0)
    ends = [np.where(is_whole, end, np.maximum(end, 0.0)) for end in base]
    # Besides its ends, only zero can hold an extreme.
    low, high = _hull(*(np.power(x, y) for x in (*ends, np.clip(0.0, *ends)) for y in exponent))
    return np.where(np.isinf(high) & (ends[0] < 0), -np.inf, low), high


def _passes(a: Interval, place: float, period: float) -> Any:
    """Return whether an interval holds `place`, or a whole number of periods from it."""
    return np.floor((a[1] - place) / period) >= np.ceil((a[0] - place) / period)


def _cosine(a: Interval) -> Interval:
    low, high = _hull(np.cos(a[0]), np.cos(a[1]))
    return np.where(_passes(a, np.pi, 2 * np.pi), -1.0, low), np.where(_passes(a, 0, 2 * np.pi), 1.0, high)


def _tangent(a: Interval) -> Interval:
    has_pole = _passes(a, np.pi / 2, np.pi)
    return np.where(has_pole, -np.inf, np.tan(a[0])), np.where(has_pole, np.inf, np.tan(a[1]))


def _angle(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(a, b) for a in y for b in x))
    on_branch_cut = (y[0] <= 0) & (y[1] >= 0) & (x[0] <= 0)
    return np.where(on_branch_cut, -np.pi, low), np.where(on_branch_cut, np.pi, high)


def _less(a: Interval, b: Interval) -> Interval:
    return np.less(a[1], b[0]), ~np.greater_equal(a[0], b[1])


def _equal(a: Interval, b: Interval) -> Interval:
    return _both(_negation(_less(a, b)), _negation(_less(b, a)))


def _negation(a: Interval) -> Interval:
    return np.logical_not(a[1]), np.logical_not(a[0])


def _both(a: Interval, b: Interval) -> Interval:
    return a[0] & b[0], a[1] & b[1]


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    low, high = (np.where(condition[0], a[i], np.where(condition[1], either[i], b[i])) for i in (0, 1))
    return low, high


OPERATIONS: dict[type, Callable[..., Interval]] = {
    nodes.LT: _less,
    nodes.GT: lambda a, b: _less(b, a),
    nodes.LE: lambda a, b: _negation(_less(b, a)),
    nodes.GE: lambda a, b: _negation(_less(a, b)),
    nodes.EQ: _equal,
    nodes.NE: lambda a, b: _negation(_equal(a, b)),
    nodes.NotCondition: _negation,
    nodes.AndCondition: _both,
    nodes.OrCondition: lambda a, b: (a[0] | b[0], a[1] | b[1]),
    nodes.Conditional: _choice,
    nodes.Sum: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    nodes.Product: _product,
    nodes.Division: lambda a, b: _product(a, _reciprocal(b)),
    nodes.Power: _power,
    nodes.Abs: _absolute,
    nodes.MinValue: lambda a, b: (np.fmin(a[0], b[0]), np.fmin(a[1], b[1])),
    nodes.MaxValue: lambda a, b: (np.fmax(a[0], b[0]), np.fmax(a[1], b[1])),
    nodes.Conj: lambda a: a,
    nodes.Sqrt: _rising(np.sqrt, 0),
    nodes.Exp: _rising(np.exp),
    nodes.Ln: _rising(np.log, 0),
    nodes.Erf: _rising(np.vectorize(math.erf, "d")),
    nodes.Sin: lambda a: _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    nodes.Cos: _cosine,
    nodes.Tan: _tangent,
    nodes.Atan2: _angle,
    nodes.Asin: _rising(np.arcsin, -1, 1),
    nodes.Acos: lambda a: _rising(np.arccos, -1, 1)(a)[::-1],
    nodes.Atan: _rising(np.arctan),
    nodes.Sinh: _rising(np.sinh),
    nodes.Cosh: lambda a: _rising(np.cosh)(_absolute(a)),
    nodes.Tanh: _rising(np.tanh),
}
