"""The tree of a parsed expression: how it is built, with numbers folded, and what its nodes mean."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fevms.case import limits
from fevms.errors import InputError

COORDINATES = ("x", "y", "z")

# Comparisons take values this close for equal. Gmsh writes coordinates with errors of some 1e-12.
RELATIVE_SLACK = 1e-10
SLACK_AT_ZERO = 1e-11


class Node(NamedTuple):
    """An operation on operands, a coordinate, or the "number" `value`."""

    operation: str
    operands: tuple[Node, ...] = ()
    value: float = 0.0
    dimension: int = 0  # how many coordinates a point needs
    size: int = 1
    depth: int = 0


def number(value: float) -> Node:
    return Node("number", value=value)


def coordinate(axis: int) -> Node:
    return Node(COORDINATES[axis], dimension=axis + 1)


def apply(operation: str, *operands: Node) -> Node:
    """The node for an operation; a plain number if no operand depends on a coordinate."""
    dimension = max(operand.dimension for operand in operands)
    if dimension == 0:
        with np.errstate(all="ignore"):
            value = float(_OPERATIONS[operation](*(operand.value for operand in operands)))
        if not math.isfinite(value):
            values = [f"{operand.value:g}" for operand in operands]
            term = f"{operation}({', '.join(values)})" if operation.isalnum() else operation.join(values)
            raise InputError(f"{term} is not a finite number. Change the values that lead to it.")
        return number(value)
    if operation == "/" and operands[1] == number(0.0):
        raise InputError("a division by 0 is not finite. Change the divisor.")
    size = 1 + sum(operand.size for operand in operands)
    depth = 1 + max(operand.depth for operand in operands)
    if depth > limits.EXPRESSION_DEPTH:
        raise too_deep()
    if size > limits.EXPRESSION_SIZE:
        raise InputError(
            f"with its constants written out, the expression has more than {limits.EXPRESSION_SIZE:,} "
            "numbers and operations. Simplify it."
        )
    return Node(operation, operands, 0.0, dimension, size, depth)


def too_deep() -> InputError:
    return InputError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep. Flatten it.")


def negate(node: Node) -> Node:
    """−node. The sign goes into a leading number, so that 1 − 2*x and 1 + 2*x have one structure."""
    first = node
    while first.operation in ("*", "/"):
        first = first.operands[0]
    if first is not node and first.dimension == 0:
        return apply(node.operation, negate(node.operands[0]), node.operands[1])
    return apply("negative", node)


def chain(operation: str, operands: Sequence[Node]) -> Node:
    """Join operands by an associative operation, in a tree whose depth grows only logarithmically."""
    if len(operands) == 1:
        return operands[0]
    middle = (len(operands) + 1) // 2
    return apply(operation, chain(operation, operands[:middle]), chain(operation, operands[middle:]))


def evaluate(node: Node, points: np.ndarray) -> Any:
    """The values at points of shape (n, dim): an array, or one number if they are all alike."""
    if node.operands:
        return _OPERATIONS[node.operation](*[evaluate(operand, points) for operand in node.operands])
    return points[:, node.dimension - 1] if node.dimension else node.value


def switches(node: Node) -> list[Node]:
    """The parts that step from one value to another: comparisons and signs."""
    own = [node] if node.operation in ("<", "<=", ">", ">=", "==", "!=", "sign") else []
    return own + [found for operand in node.operands for found in switches(operand)]


def _slack(a: Any, b: Any) -> Any:
    if isinstance(a, float) and isinstance(b, float):  # Without coordinates, a tiny number is not zero.
        return RELATIVE_SLACK * min(abs(a), abs(b))
    smaller = np.minimum(abs(a), abs(b))
    return np.where(smaller == 0, SLACK_AT_ZERO, RELATIVE_SLACK * smaller)


def _close(a: Any, b: Any) -> Any:
    return abs(a - b) <= _slack(a, b)


def _special(name: str, a: Any) -> Any:
    from scipy import special  # Slow to import, and seldom needed.

    return getattr(special, name)(a)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "<": lambda a, b: 1.0 * (a < b - _slack(a, b)),
    "<=": lambda a, b: 1.0 * (a <= b + _slack(a, b)),
    ">": lambda a, b: 1.0 * (a > b + _slack(a, b)),
    ">=": lambda a, b: 1.0 * (a >= b - _slack(a, b)),
    "==": lambda a, b: 1.0 * _close(a, b),
    "!=": lambda a, b: 1.0 - _close(a, b),
    "and": lambda a, b: 1.0 * ((a != 0) & (b != 0)),
    "or": lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    "not": lambda a: 1.0 * (a == 0),
    "where": np.where,
    "min": np.minimum,
    "max": np.maximum,
    "erf": lambda a: _special("erf", a),
    "erfc": lambda a: _special("erfc", a),
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "hypot")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "sign")},
}
