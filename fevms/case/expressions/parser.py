"""Parses an expression by precedence climbing. The text never reaches Python's own parser."""

import math
from collections.abc import Sequence

from fevms.case import limits
from fevms.case.expressions.names import FUNCTIONS, Scope, function_named
from fevms.case.expressions.tokens import Token, located, tokenize
from fevms.case.expressions.tree import Node, apply, chain, negate, number, too_deep
from fevms.case.spelling import shorten, suggest
from fevms.errors import InputError

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER = range(7)
_LEVELS = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/"), _PRODUCT),
    "^": _POWER,
}
# Longer products are regrouped; short ones keep the order, and so the rounding, in which they are written.
_SHORT_PRODUCT = 8


def parse(text: str, scope: Scope) -> Node:
    """Return the tree of `text`, or raise an InputError that gives the position and the remedy."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression has more than {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it."
        )
    tokens = tokenize(text)
    if len(tokens) == 1:
        raise InputError("the expression is empty. Give a number or a formula in x, y, z.")
    parser = _Parser(tokens, scope)
    try:
        tree = parser.expression(_OR, 0)
        parser.close("end")
    except InputError as error:
        raise located(text, parser.last.start, str(error)) from None
    return tree


class _Parser:
    def __init__(self, tokens: list[Token], scope: Scope) -> None:
        self._ahead = tokens[::-1]
        self._scope = scope
        self.last = tokens[0]

    def _peek(self) -> str:
        return self._ahead[-1].kind

    def _take(self) -> Token:
        self.last = self._ahead.pop()
        return self.last

    def expression(self, lowest: int, depth: int) -> Node:
        """Read on for as long as the operators bind at least as tightly as the level `lowest`."""
        # A pair of parentheses and the operator before it are two calls, but one level to the user.
        if depth > 2 * limits.EXPRESSION_DEPTH:
            raise too_deep()
        left = self._operand(lowest, depth)
        while (level := _LEVELS.get(self._peek(), -1)) >= lowest:
            operators, operands = [], [left]
            while _LEVELS.get(self._peek()) == level:
                operators.append(self._take().kind)
                operands.append(self.expression(min(level + 1, _POWER), depth + 1))
            left = _join(level, operators, operands)
        return left

    def _operand(self, lowest: int, depth: int) -> Node:
        kind, text, _ = self._take()
        if kind == "number":
            if math.isinf(value := float(text)):
                raise InputError(f"{shorten(text)} is not a finite number. Stay below 1e308.")
            return number(value)
        if kind == "name":
            return self._call(text, depth) if self._peek() == "(" else self._scope.value(text)
        if kind == "(":
            inner = self.expression(_OR, depth + 1)
            self.close(")")
            return inner
        if kind in ("+", "-"):
            inner = self.expression(_POWER, depth + 1)
            return negate(inner) if kind == "-" else inner
        if kind == "not" and lowest <= _NOT:
            return apply("not", self.expression(_NOT, depth + 1))
        found = "the expression ends" if kind == "end" else f"'{text}' stands"
        raise InputError(f"{found} where a value is expected. Put a number, a name or '(' there.")

    def _call(self, typed: str, depth: int) -> Node:
        name, start = function_named(typed), self.last
        if name is None and self._scope.matches(typed):
            remedy = "Write it without arguments or, to multiply, put * before the '('."
            raise InputError(f"'{shorten(typed)}' is not a function. {remedy}")
        if name is None:
            raise InputError(f"unknown function '{shorten(typed)}'. {suggest(typed, FUNCTIONS)}")
        arguments: list[Node] = []
        while not arguments or self._peek() == ",":
            self._take()
            arguments.append(self.expression(_OR, depth + 1))
        self.close(")")
        self.last = start
        count = FUNCTIONS[name]
        if count is None and len(arguments) > 1:
            return chain(name, arguments)
        if len(arguments) != count:
            wanted = {None: "2 or more arguments", 1: "1 argument"}.get(count, f"{count} arguments")
            raise InputError(
                f"{typed} takes {wanted}, not {len(arguments)}. Commas separate arguments, and decimals "
                "take a point."
            )
        return apply("^" if name == "pow" else name, *arguments)

    def close(self, expected: str) -> None:
        """Take the token that ends a group, or explain the one that stands in its place."""
        kind, text, _ = self._take()
        if kind == expected:
            return
        if kind == "end":
            raise InputError("a '(' is still open. Add the missing ')'.")
        if kind == ")":
            raise InputError("')' closes nothing. Remove it or add its '('.")
        if kind == ",":
            raise InputError(
                "',' stands outside a function's arguments. Write decimals with a point, as in 0.5, "
                'and a vector as a list, as in [1, "x"].'
            )
        if text.casefold() == "if":
            raise InputError("'if' cannot follow a value. Write where(condition, a, b).")
        raise InputError(f"an operator is missing before '{shorten(text)}'. To multiply, write *, as in 2*x.")


def _join(level: int, operators: Sequence[str], operands: Sequence[Node]) -> Node:
    """Return the node for a run of operators of one level, with the operands around them."""
    first, rest = operands[0], list(zip(operators, operands[1:], strict=True))
    if level == _SUM:
        return chain("+", [first, *(negate(term) if sign == "-" else term for sign, term in rest)])
    if level == _COMPARISON:
        return chain("and", [apply(sign, *operands[i : i + 2]) for i, sign in enumerate(operators)])
    if level in (_AND, _OR):
        return chain(operators[0], operands)
    if len(rest) > _SHORT_PRODUCT:
        factors = (apply("/", number(1.0), factor) if sign == "/" else factor for sign, factor in rest)
        return chain("*", [first, *factors])
    for operator, operand in rest:
        first = apply(operator, first, operand)
    return first
