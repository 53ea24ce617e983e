"""The tree of a parsed expression, and how it is built, with numbers folded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from fevms.case import limits
from fevms.case.expressions.arithmetic import fold
from fevms.errors import InputError

COORDINATES = ("x", "y", "z")
SOLUTION, TIME = "u", "t"


class Node(NamedTuple):
    """An operation on operands, a coordinate, a "variable", or the "number" `value`."""

    operation: str
    operands: tuple[Node, ...] = ()
    value: float = 0.0
    dimension: int = 0  # how many coordinates a point needs
    variables: frozenset[str] = frozenset()
    size: int = 1
    depth: int = 0

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def name(self) -> str:
        """The name of a variable."""
        (name,) = self.variables
        return name


def number(value: float) -> Node:
    return Node("number", value=value)


def coordinate(axis: int) -> Node:
    return Node(COORDINATES[axis], dimension=axis + 1)


def variable(name: str) -> Node:
    return Node("variable", variables=frozenset([name]))


def apply(operation: str, *operands: Node) -> Node:
    """Return the node for an operation; a plain number if all its operands are."""
    if all(operand.is_number for operand in operands):
        value = fold(operation, *(operand.value for operand in operands))
        if not math.isfinite(value):
            values = [f"{operand.value:g}" for operand in operands]
            term = f"{operation}({', '.join(values)})" if operation.isalnum() else operation.join(values)
            raise InputError(f"{term} is not a finite number. Change the values that lead to it.")
        return number(value)
    if operation == "/" and operands[1] == number(0.0):
        raise InputError("a division by 0 is not finite. Change the divisor.")
    return _unfolded(operation, operands)


def _unfolded(operation: str, operands: tuple[Node, ...]) -> Node:
    dimension = max(operand.dimension for operand in operands)
    variables = frozenset().union(*(operand.variables for operand in operands))
    size = 1 + sum(operand.size for operand in operands)
    depth = 1 + max(operand.depth for operand in operands)
    if depth > limits.EXPRESSION_DEPTH:
        raise too_deep()
    if size > limits.EXPRESSION_SIZE:
        raise InputError(
            f"with its constants written out, the expression has more than {limits.EXPRESSION_SIZE:,} "
            "numbers and operations. Simplify it."
        )
    return Node(operation, operands, 0.0, dimension, variables, size, depth)


def too_deep() -> InputError:
    return InputError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep. Flatten it.")


def negate(node: Node) -> Node:
    """Return −node. A leading number takes the sign, so that 1 − 2*x and 1 + 2*x have one structure."""
    first = node
    while first.operation in ("*", "/"):
        first = first.operands[0]
    if first is not node and first.is_number:
        return apply(node.operation, negate(node.operands[0]), node.operands[1])
    return apply("negative", node)


def chain(operation: str, operands: Sequence[Node]) -> Node:
    """Join operands by an associative operation, in a tree whose depth grows only logarithmically."""
    if len(operands) == 1:
        return operands[0]
    middle = (len(operands) + 1) // 2
    return apply(operation, chain(operation, operands[:middle]), chain(operation, operands[middle:]))


def substitute(node: Node, name: str, value: float) -> Node:
    """Return the tree with a number for a variable. Parts may become infinite, as erfc(x/√t) at t = 0."""
    if name not in node.variables:
        return node
    if not node.operands:
        return number(value)
    operands = tuple(substitute(operand, name, value) for operand in node.operands)
    try:
        return apply(node.operation, *operands)
    except InputError:
        return _unfolded(node.operation, operands)
