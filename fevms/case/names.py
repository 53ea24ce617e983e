"""The tables that define names for formulas: [constants] and [data.NAME]. The data are read later."""

import graphlib
import itertools
import re
from pathlib import Path

from fevms.case import limits
from fevms.case.entries import Entry, canonical, too_much_text
from fevms.case.expressions.names import Scope, is_reserved
from fevms.case.expressions.tokens import NAME, tokenize
from fevms.case.expressions.tree import SOLUTION, TIME
from fevms.case.model import CellData, Data, GridData, MeshFile, Shape, TimeTable
from fevms.case.spelling import shorten
from fevms.errors import InputError

_GRID_CHOICES = {"interpolation": ("constant", "linear", "cubic", "fourier"), "component": ("x", "y", "z")}


def define_constants(section: Entry) -> None:
    """Make the constants known to every expression of the file. They may use one another in any order."""
    entries = dict(section.pairs())
    if len(entries) > limits.CONSTANTS:
        raise section.error(f"there are more than {limits.CONSTANTS:,} constants. Define fewer.")
    if sum(len(e.value) for e in entries.values() if isinstance(e.value, str)) > limits.EXPRESSION_CHARACTERS:
        raise section.error(too_much_text())
    for name, entry in entries.items():
        _check_name(name, entry)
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


def named_tables(section: Entry, example: str) -> dict[str, Entry]:
    """Return the tables such as [data.NAME], each of which defines a variable."""
    if not isinstance(section.value, dict):
        raise section.mismatch(f"a table for each name, as in {example}")
    tables = dict(section.pairs())
    if len(tables) > limits.VARIABLES:
        raise section.error(f"there are more than {limits.VARIABLES:,} tables. Give fewer.")
    for name, entry in tables.items():
        if not isinstance(entry.value, dict):
            raise entry.mismatch(f"a table for each name, as in {example}")
        _check_name(name, entry, also_taken=(SOLUTION, TIME))
    return tables


def read_data(name: str, entry: Entry, mesh: Shape | MeshFile) -> Data:
    """Return where the values of one [data.NAME] table come from."""
    table = entry.table(entry.context.keys["data"])
    decimal = _decimal(table["decimal"]) if "decimal" in table else None
    if "table" in table:
        for other in sorted(table.keys() - {"table", "decimal"}):
            raise table[other].error("table already gives the values, over time. Remove one of them.")
        return TimeTable(entry.key, name, _rows(table["table"]), decimal)
    path = table["file"].file("k.txt") if "file" in table else None
    options = {key: table[key].choice(words) for key, words in _GRID_CHOICES.items() if key in table}
    options |= {key: table[key].text("a word in quotes") for key in ("axes", "dataset") if key in table}
    if isinstance(mesh, MeshFile) and (path is None or path.samefile(mesh.path)):
        for key in options:
            raise table[key].error("this is for a grid of values. Remove it, or give the grid's file.")
        if decimal:
            raise table["decimal"].error("this is for a text file. Remove it, or give such a file.")
        array = table["cell_data"].text("a name in quotes") if "cell_data" in table else name
        return CellData(entry.key, name, array)
    if "cell_data" in table:
        remedy = "Remove file" if isinstance(mesh, MeshFile) else "Give a mesh file under [mesh]"
        raise table["cell_data"].error(f"cell data come from the mesh file. {remedy}, or remove this.")
    if path is None:
        raise entry.child("file", None).error('missing. Give file = "k.txt", or a table in time.')
    return GridData(entry.key, name, path, decimal, **options)


def _rows(entry: Entry) -> Path | tuple[tuple[float, ...], ...]:
    if not isinstance(entry.value, list):
        return entry.file("inflow.csv")
    if len(entry.value) < 2 or not all(isinstance(row, list) and len(row) == 2 for row in entry.value):
        raise entry.mismatch("a file, or rows of a time and a value, as in [[0, 0], [2, 1.5]]")
    return tuple(row.point() for row in entry.items())


def _decimal(entry: Entry) -> str:
    marks, wanted = {".": ".", "point": ".", ",": ",", "comma": ","}, '"." or ","'
    if (mark := marks.get(canonical(entry.text(wanted)))) is None:
        raise entry.mismatch(wanted)
    return mark


def _check_name(name: str, entry: Entry, also_taken: tuple[str, ...] = ()) -> None:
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
