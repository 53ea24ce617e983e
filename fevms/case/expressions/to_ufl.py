"""Turns the tree of an expression into UFL whose structure does not depend on its numbers."""

import itertools
import math
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.case.expressions.arithmetic import Operations
from fevms.case.expressions.evaluation import Evaluation
from fevms.case.expressions.tree import Node


def to_ufl(
    tree: Node,
    mesh: Mesh,
    variables: Mapping[str, Any],
    round_off: Sequence[float],
    unknowns: Collection[str],
) -> ufl.core.expr.Expr:
    """Return a scalar Constant for a number, or else a formula with its numbers in one vector Constant."""
    if tree.is_number:
        return fem.Constant(mesh, np.float64(tree.value))
    # UFL orders separate Constants by the text of their serial numbers, so that a form's signature would
    # depend on how many were made before. The components of one Constant have a fixed order.
    numbers = fem.Constant(mesh, np.array([*round_off, *_numbers(tree)], dtype=np.float64))
    slots = itertools.count(len(round_off))
    x = ufl.SpatialCoordinate(mesh)

    def leaf(node: Node) -> Any:
        if node.is_number:
            return numbers[next(slots)]
        return x[node.dimension - 1] if node.dimension else ufl.as_ufl(variables[node.name])

    errors = [numbers[i] for i in range(len(round_off))]
    return _real(Evaluation(leaf, partial(_operate, unknowns), errors).value(tree))


def _numbers(node: Node) -> Iterator[float]:
    """Yield the numbers of a tree from left to right."""
    if node.is_number:
        yield node.value
    for operand in node.operands:
        yield from _numbers(operand)


def _operate(unknowns: Collection[str], name: str, node: Node, *operands: Any) -> Any:
    if name in _LOGIC:
        return _LOGIC[name](*map(_truth, operands))
    if name == "where":
        return ufl.conditional(_truth(operands[0]), *map(_real, operands[1:]))
    guarded = name in _WITH_FINITE_SLOPE and not node.variables.isdisjoint(unknowns)
    return (_WITH_FINITE_SLOPE if guarded else _OPERATIONS)[name](*map(_real, operands))


def _truth(a: Any) -> Any:
    return a if isinstance(a, ufl.classes.Condition) else ufl.ne(a, 0)


def _real(a: Any) -> Any:
    return ufl.conditional(a, 1.0, 0.0) if isinstance(a, ufl.classes.Condition) else a


def _abs(a: Any) -> Any:
    """Return |a|. UFL's own abs of an abs makes that node its own operand, which this avoids."""
    return a if isinstance(a, ufl.classes.Abs) else abs(a)


def _asinh(a: Any) -> Any:
    root = ufl.sqrt(a * a + 1)
    # Each sign gets the formula that is free of cancellation there.
    return ufl.conditional(ufl.lt(a, 0), -ufl.ln(root - a), ufl.ln(root + a))


def _tanh(a: Any) -> Any:
    """Return tanh a. UFL's own has cosh 2a in its derivative, which overflows far from a thin front."""
    return ufl.conditional(ufl.gt(_abs(a), 20), ufl.sign(a), ufl.tanh(a))


def _root(a: Any) -> Any:
    return ufl.conditional(ufl.eq(a, 0), 0.0, ufl.sqrt(a))


def _power(a: Any, b: Any) -> Any:
    flat = ufl.And(ufl.eq(a, 0), ufl.And(ufl.ge(b, 0), ufl.ne(b, 1)))
    return ufl.conditional(flat, _real(ufl.eq(b, 0)), a**b)


def _exp(a: Any) -> Any:
    return ufl.conditional(ufl.gt(_abs(a), 690), ufl.conditional(ufl.gt(a, 0), 1e300, 0.0), ufl.exp(a))


# Newton's method starts at u = 0, where the plain derivatives of |u|^0.5 u or exp(−1/u) are 0 × ∞.
_WITH_FINITE_SLOPE: Operations = {
    "sqrt": _root,
    "hypot": lambda a, b: _root(a * a + b * b),
    "^": _power,
    "exp": _exp,
}
_LOGIC: Operations = {"and": ufl.And, "or": ufl.Or, "not": ufl.Not}
_OPERATIONS: Operations = {
    "<": lambda a, b, slack: ufl.lt(a, b - slack),
    "<=": lambda a, b, slack: ufl.le(a, b + slack),
    ">": lambda a, b, slack: ufl.gt(a, b + slack),
    ">=": lambda a, b, slack: ufl.ge(a, b - slack),
    "==": lambda a, b, slack: ufl.le(_abs(a - b), slack),
    "!=": lambda a, b, slack: ufl.Not(ufl.le(_abs(a - b), slack)),
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "abs": _abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "fmin": ufl.min_value,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "log2": lambda a: ufl.ln(a) / math.log(2),
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "erfc": lambda a: 1 - ufl.erf(a),
    "tanh": _tanh,
    "asinh": _asinh,
    "acosh": lambda a: ufl.ln(a + ufl.sqrt(a * a - 1)),
    "atanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh", "exp", "sqrt", "sign", "erf")},
}
