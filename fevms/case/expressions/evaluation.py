"""Walks the tree of an expression, for NumPy and for UFL alike.

A comparison takes two values for equal when round-off could explain their difference. The round-off of
the coordinates is carried through the formula beside the values, so no threshold depends on units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fevms.case.expressions.arithmetic import COMPARISONS, LOGIC
from fevms.case.expressions.tree import TIME, Node

_ROUNDING = 2e-15  # relative: a few operations' worth
_TIME_ROUNDING = 1e-12  # relative: t may be a sum of many steps
_LARGEST = 1e300

type _Error = Any | None  # None where only the rounding of the value itself is in it


@dataclass(frozen=True)
class Evaluation:
    """One way to compute with a tree.

    Attributes:
        leaf: The value of a number, a coordinate or a variable; called for each, from left to right.
        operate: Takes the name of an operation, the node that it serves, and the operands.
        round_off: How far each coordinate may be from where it was meant to be.
    """

    leaf: Callable[[Node], Any]
    operate: Callable[..., Any]
    round_off: Sequence[Any]

    def value(self, node: Node) -> Any:
        if not node.operands:
            return self.leaf(node)
        if node.operation not in COMPARISONS:
            return self.operate(node.operation, node, *[self.value(operand) for operand in node.operands])
        (a, error_a), (b, error_b) = [self._with_error(operand) for operand in node.operands]
        slack = _ROUNDING * self.operate("fmin", node, self._abs(a, node), self._abs(b, node))
        if (error := _total(error_a, error_b)) is not None:
            # At a pole the error says nothing.
            slack = slack + self.operate("where", node, self.operate("<", node, error, _LARGEST, 0), error, 0)
        return self.operate(node.operation, node, a, b, slack)

    def _abs(self, value: Any, node: Node) -> Any:
        return self.operate("abs", node, value)

    def _with_error(self, node: Node) -> tuple[Any, _Error]:
        if node.operation in COMPARISONS or node.operation in LOGIC or node.operation == "sign":
            return self.operate("*", node, self.value(node), 1.0), None
        if node.operands:
            values, errors = zip(*[self._with_error(operand) for operand in node.operands], strict=True)
            result = self.operate(node.operation, node, *values)
            exact = all(error is None for error in errors)
            return result, None if exact else self._carried(node, result, values, errors)
        value = self.leaf(node)
        if node.variables:
            return value, (_TIME_ROUNDING if TIME in node.variables else _ROUNDING) * self._abs(value, node)
        return value, self.round_off[node.dimension - 1] if node.dimension else None

    def _carried(self, node: Node, result: Any, values: Sequence[Any], errors: Sequence[_Error]) -> _Error:
        """Return a bound on the error that an operation's result inherits from its operands."""
        name = node.operation
        if name in ("+", "negative", "abs"):
            return _total(*errors)
        if name == "*":
            pairs = zip(errors, values[::-1], strict=True)
            return _total(*(error * self._abs(other, node) for error, other in pairs if error is not None))
        if name in ("where", "min", "max"):
            if errors[-1] is None and errors[-2] is None:
                return None
            sign = "<" if name == "min" else ">"
            first = values[0] if name == "where" else self.operate(sign, node, *values, 0)
            return self.operate("where", node, first, *(0 if e is None else e for e in errors[-2:]))

        def change(index: int, step: Any) -> Any:
            moved = [value + step if i == index else value for i, value in enumerate(values)]
            return self._abs(self.operate(name, node, *moved) - result, node)

        # A step to one side may leave the function's domain or cross its branch cut.
        steps = ((i, error) for i, error in enumerate(errors) if error is not None)
        return _total(*(self.operate("fmin", node, change(i, step), change(i, -step)) for i, step in steps))


def _total(*errors: _Error) -> _Error:
    present = [error for error in errors if error is not None]
    return sum(present[1:], present[0]) if present else None
