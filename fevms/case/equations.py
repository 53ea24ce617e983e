"""The tables of the equations, with [[boundary]] and [[well]], read as each equation declares them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from fevms.case import limits
from fevms.case.entries import Entry
from fevms.case.model import Boundary, Member, Tensor, Value, Well
from fevms.case.spelling import listed, shorten, suggest
from fevms.equations import Choice, Coefficient, Equation, Switch
from fevms.equations.conditions import Condition
from fevms.projectors.registry import PROJECTORS

PLACEMENT = ("on", "where", "field")
_WANTED = {
    "scalar": "one value",
    "vector": "one entry for each axis of the mesh, as in [1, 0]",
    "matrix": "a square matrix as a list of rows, such as [[2, 0], [0, 1]]",
}


def read_member(section: Entry, kind: type[Equation], name: str | None, projector: str | None) -> Member:
    """Return one equation without its conditions.

    Args:
        name: The NAME of a [field.NAME] table; None for the leading equation.
        projector: The one that [coarse] names, which holds if it suits this equation.
    """
    declared = {each.name: each for each in kind.coefficients}
    table = section.table([*declared, "projector"] if name else list(declared))
    values: dict[str, Value] = {}
    options: dict[str, str | bool] = {}
    for key, each in declared.items():
        if key not in table:
            if isinstance(each, Coefficient) and each.required:
                raise section.child(key, None).error(_missing(each))
        elif isinstance(each, Choice):
            options[key] = table[key].choice(each.words)
        elif isinstance(each, Switch):
            options[key] = table[key].flag()
        else:
            values[key] = _by_region(table[key], each, kind)
    if "projector" in table:
        projector = table["projector"].choice([p for p in kind.projectors() if PROJECTORS[p].continuous])
    chosen = projector if projector in kind.projectors() else kind.projector
    return Member(section.key, kind, name or kind.fields[0].name, bool(name), values, options, chosen)


def with_boundaries(members: Sequence[Member], section: Entry, built_in: bool) -> list[Member]:
    """Give each [[boundary]] to its equations. The names of its parts are matched with the mesh later.

    Args:
        built_in: Whether the mesh is a shape, whose sides are in lower case. A file's names stay as typed.
    """
    found: dict[str, list[Boundary]] = {member.name: [] for member in members}
    offered = dict.fromkeys([*PLACEMENT, *(key for member in members for key in member.kind.conditions)])
    for entry in section.tables(limits.BOUNDARIES):
        table = entry.table(entry.context.keys["boundary"], offered=offered)
        for member in _addressed(entry, table, members):
            key = _condition_key(entry, table, member, members)
            if "on" not in table and "where" not in table:
                raise entry.child("on", None).error(
                    'missing. Name the part of the boundary, or give on = "all".'
                )
            names = table["on"].part_names() if "on" in table else ("all",)
            on = tuple(dict.fromkeys(name.lower() if built_in else name for name in names))
            where = (
                table["where"].expression('a condition in quotes, such as "x <= 0"')
                if "where" in table
                else None
            )
            kind = member.kind.conditions[key]
            values = _condition_values(table[key], key, kind, member.kind)
            found[member.name].append(Boundary(entry.key, on, where, kind, values))
    return [replace(member, boundaries=tuple(found[member.name])) for member in members]


def with_wells(members: Sequence[Member], section: Entry) -> list[Member]:
    """Give each [[well]] to its equations."""
    found: dict[str, list[Well]] = {member.name: [] for member in members}
    for entry in section.tables(limits.WELLS):
        table = entry.table(entry.context.keys["well"])
        entry.require(table, at=[0.5, 0.5], rate=1)
        rate = Value(table["rate"].key, ((None, _tensor(table["rate"], ["scalar"])),))
        for member in _addressed(entry, table, members):
            if not member.kind.has_wells:
                takers = [other.name for other in members if other.kind.has_wells]
                remedy = (
                    f"Add field = {listed(takers)}."
                    if takers
                    else "Remove it, or give an inflow on the boundary."
                )
                raise entry.error(f"[{member.key}] has no sources at points. {remedy}")
            found[member.name].append(Well(entry.key, table["at"].point(), rate))
    return [replace(member, wells=tuple(found[member.name])) for member in members]


def _addressed(entry: Entry, table: dict[str, Entry], members: Sequence[Member]) -> list[Member]:
    """Return the equations that an entry's `field` names, or else the leading one, or the only one."""
    by_name = {member.name: member for member in members}
    if "field" not in table:
        if members[0].named and len(members) > 1:
            raise entry.child("field", None).error(
                f"missing. Say which field it is for: {listed(list(by_name))}."
            )
        return [members[0]]
    addressed = {}
    for item in table["field"].items() or [table["field"]]:
        typed = item.text("the name of a field in quotes, or a list of them")
        matches = [typed] if typed in by_name else [n for n in by_name if n.casefold() == typed.casefold()]
        if len(matches) != 1:
            raise item.error(f"there is no field '{shorten(typed)}'. {suggest(typed, by_name)}")
        addressed[matches[0]] = by_name[matches[0]]
    return list(addressed.values())


def _condition_key(entry: Entry, table: dict[str, Entry], member: Member, members: Sequence[Member]) -> str:
    own = member.kind.conditions
    spellings = [key if kind.coefficients else f"{key} = true" for key, kind in own.items()]
    remedy = f"Give exactly one of {listed(spellings, '', 'and')} in each [[boundary]]."
    for key in table:
        if key not in own and key not in PLACEMENT:
            takers = [other.name for other in members if key in other.kind.conditions]
            remedy = f"Set field = {listed(takers)}." if takers else remedy
            raise table[key].error(f"this is no condition for [{member.key}]. {remedy}")
    keys = [key for key, kind in own.items() if key in table and (kind.coefficients or table[key].flag())]
    if len(keys) != 1:
        fault = f"{' and '.join(keys)} conflict" if keys else "there is no condition"
        raise entry.error(f"{fault}. {remedy}")
    return keys[0]


def _condition_values(
    entry: Entry, key: str, kind: type[Condition], equation: type[Equation]
) -> dict[str, Value]:
    """Read a condition's only value from its key, and several from an inline table."""
    declared = {each.name: each for each in kind.coefficients}
    table = dict.fromkeys(declared, entry)
    if len(declared) > 1:
        form = f"{key} = {{ {', '.join(f'{name} = {each.example:g}' for name, each in declared.items())} }}"
        if not isinstance(entry.value, dict):
            raise entry.mismatch(f"a table, as in {form}")
        table = entry.table(declared)
        for name, each in declared.items():
            if each.required and name not in table:
                raise entry.child(name, None).error(f"missing. Write it as in {form}.")
    values = {}
    for name, given in table.items():
        tensor = _tensor(given, _shapes(declared[name], equation))
        values[name] = Value(given.key, ((None, tensor),), declared[name].variables in ("all", "other"))
    return values


def _shapes(declared: Coefficient, kind: type[Equation]) -> list[str]:
    return [kind.fields[0].shape if shape == "field" else shape for shape in declared.shapes]


def _missing(declared: Coefficient) -> str:
    example = [1, 0] if declared.shapes[0] == "vector" else declared.example
    wanted = f"a {declared.sign} value" if declared.sign else "a value"
    return f"missing. Give {wanted}, such as {declared.name} = {example}."


def _by_region(entry: Entry, declared: Coefficient, kind: type[Equation]) -> Value:
    """Read a coefficient that holds everywhere, or that is or has tables by region."""
    tables = _region_tables(entry)
    regions = tables[0].value.keys() if tables else ()
    for table in tables:
        if not 0 < len(table.value) <= limits.REGIONS:
            raise table.mismatch(f"{{ region = value, ... }} for 1 to {limits.REGIONS:,} regions")
        if odd := regions ^ table.value.keys():
            raise table.error(
                f"region '{shorten(min(odd))}' is in only one of this and {tables[0].key}. "
                "Name the same regions in every entry."
            )
    pieces = []
    for region in regions or [None]:
        piece = entry if region is None else entry.child(region, _picked(entry.value, region))
        tensor = _tensor(piece, _shapes(declared, kind))
        if declared.variables == "none":
            tensor = replace(tensor, entries=tuple(each.at_start() for each in tensor.entries))
        pieces.append((region, tensor))
    return Value(entry.key, tuple(pieces), declared.variables == "all")


def _region_tables(entry: Entry) -> list[Entry]:
    """Return the tables that are the value itself, or stand among the entries of a vector or a matrix."""
    if isinstance(entry.value, list) and len(entry.value) <= 3:
        return [table for item in entry.items() for table in _region_tables(item)]
    return [entry] if isinstance(entry.value, dict) else []


def _picked(value: Any, region: str) -> Any:
    if isinstance(value, list) and len(value) <= 3:
        return [_picked(item, region) for item in value]
    return value[region] if isinstance(value, dict) else value


def _tensor(entry: Entry, shapes: Collection[str]) -> Tensor:
    """Read a value of one of some shapes. A bare value is a vector in 1D, and a bare 0 in any dimension."""
    if not isinstance(entry.value, list) or list(shapes) == ["scalar"]:
        expression = entry.expression()
        return Tensor((1,) if "scalar" not in shapes and expression.constant != 0 else (), (expression,))
    rows, size = entry.items(), len(entry.value)
    if 1 <= size <= 3:
        if "matrix" in shapes and all(isinstance(row, list) and len(row) == size for row in entry.value):
            return Tensor((size, size), tuple(item.expression() for row in rows for item in row.items()))
        if "vector" in shapes:
            return Tensor((size,), tuple(row.expression() for row in rows))
    raise entry.mismatch(", or ".join(_WANTED[shape] for shape in shapes))
