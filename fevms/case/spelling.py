"""Wording shared by the messages about names and values that a user mistyped."""

import difflib
import itertools
from collections.abc import Collection, Sequence

_LISTED = 40


def shorten(text: str, length: int = 60) -> str:
    """Return `text` on one line, cut to `length` characters."""
    line = "".join(c if c.isprintable() else " " for c in text[:length])
    return f"{line}..." if len(text) > length else line


def suggest(name: str, known: Collection[str]) -> str:
    """Return a remedy for an unknown name: the nearest of `known`, if one is near, and all of them."""
    typed = shorten(name).casefold()
    folded = {word.casefold(): word for word in itertools.islice(known, 1000)}
    near = difflib.get_close_matches(typed, folded, n=1)
    near = near or [word for word in folded if len(typed) > 2 and word.startswith(typed)]
    choices = ", ".join(shorten(word) for word in itertools.islice(known, _LISTED))
    guess = f"Did you mean '{shorten(folded[near[0]])}'? " if near else ""
    return f"{guess}Use one of: {choices}{', ...' if len(known) > _LISTED else ''}."


def listed(words: Sequence[str], quotes: str = '"', last_word: str = "or") -> str:
    """Return words as they are typed in a sentence: "a", "b" or "c"."""
    *others, last = (f"{quotes}{word}{quotes}" for word in words)
    return f"{', '.join(others)} {last_word} {last}" if others else last
