"""The [constants] table: names for numbers and formulas, which may use one another in any order."""

import graphlib
import itertools
import re

from fevms.case import limits
from fevms.case.expressions.names import Scope, is_reserved
from fevms.case.expressions.tokens import NAME, tokenize
from fevms.case.reading.tables import Entry, too_much_text
from fevms.case.spelling import shorten
from fevms.errors import InputError


def define_constants(section: Entry) -> None:
    """Make the constants known to every expression of the file."""
    entries = dict(section.pairs())
    if len(entries) > limits.CONSTANTS:
        raise section.error(f"there are more than {limits.CONSTANTS:,} constants. Define fewer.")
    if sum(len(e.value) for e in entries.values() if isinstance(e.value, str)) > limits.EXPRESSION_CHARACTERS:
        raise section.error(too_much_text())
    for name, entry in entries.items():
        check_name(name, entry)
    scope = section.context.scope
    needs = {name: [n for n in _names_used(entry, scope) if n in entries] for name, entry in entries.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise entries[cycle[0]].error(
            f"the definition is circular ({shorten(' -> '.join(cycle), 100)}). Give one of these a number."
        ) from None
    for name in order:
        scope.values[name] = entries[name].expression().tree


def check_name(name: str, entry: Entry, also_taken: tuple[str, ...] = ()) -> None:
    """Refuse a name that the user may not define."""
    if not re.fullmatch(NAME, name):
        raise entry.error("no expression could use this name. Use a letter, then letters, digits or _.")
    if is_reserved(name) or name in also_taken:
        raise entry.error(f"'{name}' is a built-in name. Remove it or call it {name}_0.")


def _names_used(entry: Entry, scope: Scope) -> list[str]:
    if not isinstance(entry.value, str):
        return []
    try:
        tokens = tokenize(entry.value)
    except InputError as error:
        raise entry.error(str(error)) from None
    found = (
        scope.matches(token.text)
        for token, following in itertools.pairwise(tokens)
        if token.kind == "name" and following.kind != "("
    )
    return [matches[0] for matches in found if len(matches) == 1]
