"""Wording shared by the messages about names and values that a user mistyped."""

import difflib
import itertools
from collections.abc import Collection

_LISTED = 40


def shorten(text: str, length: int = 60) -> str:
    """`text` on one line, cut to `length` characters."""
    line = "".join(c if c.isprintable() else " " for c in text[:length])
    return line + "..." * (len(text) > length)


def suggest(name: str, known: Collection[str]) -> str:
    """A remedy for an unknown name: the nearest of `known`, if one is near, and the list of them."""
    typed = shorten(name).casefold()
    folded = {word.casefold(): word for word in itertools.islice(known, 1000)}
    near = difflib.get_close_matches(typed, folded, n=1)
    near = near or [word for word in folded if len(typed) > 2 and word.startswith(typed)]
    listed = ", ".join(shorten(word) for word in itertools.islice(known, _LISTED))
    guess = f"Did you mean '{shorten(folded[near[0]])}'? " if near else ""
    return f"{guess}Use one of: {listed}{', ...' * (len(known) > _LISTED)}."
