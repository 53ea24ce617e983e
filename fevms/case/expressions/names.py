"""The names that an expression may use, and how their spelling is matched."""

import math
from collections.abc import Collection, Iterable

from fevms.case.expressions.tree import COORDINATES, SOLUTION, TIME, Node, coordinate, number, variable
from fevms.case.spelling import shorten, suggest
from fevms.errors import InputError

KEYWORDS = ("and", "or", "not")
VALUES: dict[str, Node] = {
    **{name: coordinate(axis) for axis, name in enumerate(COORDINATES)},
    "pi": number(math.pi),
    "e": number(math.e),
}
# How many arguments each takes; None stands for two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    **dict.fromkeys(("exp", "log", "log10", "log2", "sqrt", "abs", "sign", "erf", "erfc"), 1),
    **dict.fromkeys(("atan2", "hypot", "pow"), 2),
    **dict.fromkeys(("min", "max"), None),
    "where": 3,
}
_SYNONYMS = {"ln": "log", "if": "where", "conditional": "where"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_MEANINGS = {SOLUTION: "the solution", TIME: "the time"}


def function_named(name: str) -> str | None:
    """Return the usual name of a function, from any of its spellings."""
    name = _SYNONYMS.get(name.casefold(), name.casefold())
    return name if name in FUNCTIONS else None


def is_reserved(name: str) -> bool:
    """Return whether a constant may not take this name. E and Z are free, as an exact match wins."""
    return name in VALUES or name in FUNCTIONS or name == "π" or name.casefold() in KEYWORDS


class Scope:
    """The built-in values, the variables, and the constants, whose trees go in `values` once parsed.

    A constant hides the variable of its name. A `spare` variable also gives way to a constant or variable
    in another letter case, but not to one of the `fields`. `notices` collects the spellings that may not
    mean what the user thinks.
    """

    def __init__(
        self,
        constants: Iterable[str] = (),
        variables: Collection[str] = (),
        spare: Collection[str] = (),
        fields: Collection[str] = (),
    ) -> None:
        constants = list(constants)
        taken = {name.casefold() for name in (*constants, *variables)}
        variables = [*variables, *fields, *(name for name in spare if name.casefold() not in taken)]
        self.values = VALUES | {name: variable(name) for name in variables if name not in constants}
        self.notices: dict[str, None] = {}
        self._names = dict.fromkeys([*self.values, *constants])
        self._spellings: dict[str, list[str]] = {"π": ["pi"]}
        for name in self._names:
            self._spellings.setdefault(name.casefold(), []).append(name)

    def matches(self, name: str) -> list[str]:
        """Return the exact match if there is one, otherwise every match in another letter case."""
        return [name] if name in self._names else self._spellings.get(name.casefold(), [])

    def value(self, name: str) -> Node:
        matches = self.matches(name)
        if len(matches) == 1:
            if matches != [name] and name.casefold() in _MEANINGS:
                self.notices[_respelt(name, matches[0])] = None
            return self.values[matches[0]]
        shown = shorten(name)
        if matches:
            raise InputError(f"'{shown}' could be {' or '.join(matches[:5])}. Match its letter case.")
        if function_named(name):
            raise InputError(f"'{shown}' is a function. Put its argument in parentheses: {shown}(x).")
        if name.casefold() in ("nan", "inf", "infinity"):
            raise InputError(f"'{shown}' is not a finite number. Give a finite one.")
        raise InputError(f"unknown name '{shown}'. {suggest(name, self._names)} Or define it in [constants].")


def _respelt(typed: str, name: str) -> str:
    meaning = _MEANINGS[typed.casefold()]
    if typed in _MEANINGS:
        return f"'{typed}' is read as your {name}. If you mean {meaning}, give {name} another name."
    return f"'{typed}' is read as {name}. Write {name}, or define {typed} in [constants] if it is not that."
