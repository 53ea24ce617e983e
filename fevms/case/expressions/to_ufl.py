"""Turns the tree of an expression into UFL whose structure does not depend on its numbers."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.case.expressions.tree import RELATIVE_SLACK, SLACK_AT_ZERO, Node


def to_ufl(tree: Node, mesh: Mesh) -> ufl.core.expr.Expr:
    """A scalar Constant for a number; otherwise a formula in the coordinates and one vector Constant."""
    if tree.dimension == 0:
        return fem.Constant(mesh, np.float64(tree.value))
    # UFL orders separate Constants by the text of their serial numbers, so that a form's signature would
    # depend on how many were made before. The components of one Constant have a fixed order.
    values = list(_numbers(tree))
    numbers = fem.Constant(mesh, np.array(values, dtype=np.float64)) if values else ()
    slots = itertools.count()
    x = ufl.SpatialCoordinate(mesh)

    def value(node: Node) -> Any:
        if node.operation in _COMPARISONS or node.operation in _LOGIC:
            return ufl.conditional(condition(node), 1.0, 0.0)
        if node.operation == "where":
            return ufl.conditional(condition(node.operands[0]), *[value(n) for n in node.operands[1:]])
        if node.operands:
            return _OPERATIONS[node.operation](*[value(n) for n in node.operands])
        return x[node.dimension - 1] if node.dimension else numbers[next(slots)]

    def condition(node: Node) -> Any:
        if node.operation in _COMPARISONS:
            a, b = [value(n) for n in node.operands]
            smaller = ufl.min_value(abs(a), abs(b))
            slack = ufl.conditional(ufl.eq(smaller, 0), SLACK_AT_ZERO, RELATIVE_SLACK * smaller)
            return _COMPARISONS[node.operation](a, b, slack)
        if node.operation in _LOGIC:
            return _LOGIC[node.operation](*[condition(n) for n in node.operands])
        return ufl.ne(value(node), 0)

    return value(tree)


def _numbers(node: Node) -> Iterator[float]:
    """The numbers of a tree from left to right."""
    if node.dimension == 0:
        yield node.value
    for operand in node.operands:
        yield from _numbers(operand)


def _asinh(a: Any) -> Any:
    root = ufl.sqrt(a * a + 1)
    # Each sign gets the formula that is free of cancellation there.
    return ufl.conditional(ufl.lt(a, 0), -ufl.ln(root - a), ufl.ln(root + a))


_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": lambda a, b, slack: ufl.lt(a, b - slack),
    "<=": lambda a, b, slack: ufl.le(a, b + slack),
    ">": lambda a, b, slack: ufl.gt(a, b + slack),
    ">=": lambda a, b, slack: ufl.ge(a, b - slack),
    "==": lambda a, b, slack: ufl.le(abs(a - b), slack),
    "!=": lambda a, b, slack: ufl.Not(ufl.le(abs(a - b), slack)),
}
_LOGIC: dict[str, Callable[..., Any]] = {"and": ufl.And, "or": ufl.Or, "not": ufl.Not}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "log2": lambda a: ufl.ln(a) / math.log(2),
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "erfc": lambda a: 1 - ufl.erf(a),
    "asinh": _asinh,
    "acosh": lambda a: ufl.ln(a + ufl.sqrt(a * a - 1)),
    "atanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh", "tanh", "exp", "sqrt", "sign", "erf")},
}
