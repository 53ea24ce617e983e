"""Splits the text of an expression into numbers, names and symbols."""

import re
from typing import NamedTuple

from fevms.case.expressions.names import KEYWORDS
from fevms.case.spelling import shorten
from fevms.errors import InputError

# One character for another, so that positions still refer to what was typed.
_TYPOGRAPHY = str.maketrans("−–‐‑×·⋅÷\u200b\ufeff", "----***/  ")
_SYNONYMS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>≤≥≠])|(?P<other>\S)"
)
_REMEDIES = {
    ".": "Write sin(x), by its plain name; there are no attributes. A file goes in [data.NAME].",
    "[]{}": "Group with ( and ); the coordinates are x, y and z. A vector is a TOML list of expressions.",
    "=": "Compare with ==, <= or >=.",
    "&|!~": "Write and, or, not; an absolute value is abs(x).",
    "?:": "Write where(condition, a, b).",
    _SUPERSCRIPTS: "Write a power with ^, as in x^2.",
}


class Token(NamedTuple):
    kind: str  # "number", "name", "end", or the symbol or keyword itself
    text: str
    start: int


def located(text: str, start: int, message: str) -> InputError:
    """Return an error at an index of `text`, quoted with its surroundings."""
    first = max(0, start - 30)
    return InputError(
        f'at character {start + 1} of "{"..." if first else ""}{shorten(text[first:])}", {message}'
    )


def tokenize(text: str) -> list[Token]:
    """Return the tokens of `text`, closed by one of kind "end"."""
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY)):
        kind, word = str(match.lastgroup), match.group()
        if kind == "other":
            remedies = (remedy for characters, remedy in _REMEDIES.items() if word in characters)
            remedy = next(remedies, "Use numbers, names, functions and + - * / ^.")
            raise located(text, match.start(), f"{word!r} has no meaning. {remedy}")
        if kind == "symbol":
            kind = _SYNONYMS.get(word, word)
        elif word.casefold() in KEYWORDS:
            kind = word.casefold()
        tokens.append(Token(kind, word, match.start()))
    return [*tokens, Token("end", "", len(text))]
