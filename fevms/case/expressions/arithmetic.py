"""What the operations of an expression mean for numbers and NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

type Operations = dict[str, Callable[..., Any]]

# Two plain numbers that agree this well were meant to be equal, as 0.1 + 0.2 and 0.3 are.
_AGREEMENT = 1e-10


def _agreement(a: float, b: float) -> float:
    return _AGREEMENT * min(abs(a), abs(b))


def _special(name: str, a: Any) -> Any:
    from scipy import special  # Slow to import, and seldom needed.

    return getattr(special, name)(a)


# Each takes a and b for equal when they are within the slack of one another.
COMPARISONS: Operations = {
    "<": lambda a, b, slack: 1.0 * (a < b - slack),
    "<=": lambda a, b, slack: 1.0 * (a <= b + slack),
    ">": lambda a, b, slack: 1.0 * (a > b + slack),
    ">=": lambda a, b, slack: 1.0 * (a >= b - slack),
    "==": lambda a, b, slack: 1.0 * (abs(a - b) <= slack),
    "!=": lambda a, b, slack: 1.0 - (abs(a - b) <= slack),
}
LOGIC: Operations = {
    "and": lambda a, b: 1.0 * ((a != 0) & (b != 0)),
    "or": lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    "not": lambda a: 1.0 * (a == 0),
}
OPERATIONS: Operations = {
    **COMPARISONS,
    **LOGIC,
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "where": np.where,
    "min": np.minimum,
    "max": np.maximum,
    "fmin": np.fmin,
    "erf": lambda a: _special("erf", a),
    "erfc": lambda a: _special("erfc", a),
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "hypot")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "sign")},
}


def fold(operation: str, *numbers: float) -> float:
    """Return the result of an operation on plain numbers. It need not be finite."""
    slack = [_agreement(*numbers)] if operation in COMPARISONS else []
    with np.errstate(all="ignore"):
        return float(OPERATIONS[operation](*numbers, *slack))
