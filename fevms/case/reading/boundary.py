"""The [[boundary]] tables. Their names are matched with the parts of the mesh later."""

from fevms.case import limits
from fevms.case.expressions.expression import Expression
from fevms.case.model import BoundaryEntry, BoundaryKind
from fevms.case.reading.tables import KEYS, Entry

_TRANSPORT: tuple[BoundaryKind, ...] = ("dirichlet", "neumann", "robin")
_FLOW: tuple[BoundaryKind, ...] = ("velocity", "traction", "slip")


def read_boundaries(section: Entry, built_in: bool, flow: bool) -> tuple[BoundaryEntry, ...]:
    """The sides of a `built_in` shape are put in lower case; a mesh file's names stay as typed."""
    return tuple(_boundary(entry, built_in, flow) for entry in section.tables(limits.BOUNDARIES))


def part_names(entry: Entry) -> tuple[str, ...]:
    """Parts of the boundary as typed, each once."""
    wanted = "a name in quotes or a number, or a list of them"
    if entry.value == [] or (isinstance(entry.value, list) and len(entry.value) > limits.BOUNDARIES):
        raise entry.mismatch(f"{wanted} with 1 to {limits.BOUNDARIES:,} entries")
    names = (
        str(item.integer(-(2**31), 2**31 - 1)) if isinstance(item.value, int | float) else item.text(wanted)
        for item in entry.items()
    )
    return tuple(dict.fromkeys(names))


def _boundary(entry: Entry, built_in: bool, flow: bool) -> BoundaryEntry:
    table = entry.table(KEYS["boundary"], offered=("on", "where", *(_FLOW if flow else _TRANSPORT)))
    kind = _kind(entry, table, flow)
    if "on" not in table and "where" not in table:
        raise entry.child("on", None).error('missing. Name the part of the boundary, or give on = "all".')
    names = part_names(table["on"]) if "on" in table else ("all",)
    on = tuple(dict.fromkeys(name.lower() if built_in else name for name in names))
    where = table["where"].expression('a condition in quotes, such as "x <= 0"') if "where" in table else None
    if kind == "robin":
        ambient, coefficient = _robin(table[kind])
        return BoundaryEntry(entry.key, on, where, kind, (ambient,), coefficient)
    values = () if kind == "slip" else _vector(table[kind]) if flow else (table[kind].expression(),)
    return BoundaryEntry(entry.key, on, where, kind, values)


def _kind(entry: Entry, table: dict[str, Entry], flow: bool) -> BoundaryKind:
    own, foreign = (_FLOW, _TRANSPORT) if flow else (_TRANSPORT, _FLOW)
    remedy = f"Give exactly one of {own[0]}, {own[1]} and {own[2]}{' = true' * flow} in each [[boundary]]."
    for kind in foreign:
        if kind in table:
            raise table[kind].error(f"this is a condition for [{'equation' if flow else 'flow'}]. {remedy}")
    kinds = [kind for kind in own if kind in table and (kind != "slip" or table[kind].flag())]
    if len(kinds) != 1:
        found = f"{' and '.join(kinds)} conflict" if kinds else "there is no condition"
        raise entry.error(f"{found}. {remedy}")
    return kinds[0]


def _vector(entry: Entry) -> tuple[Expression, ...]:
    wanted = "one entry for each axis of the mesh, as in [1, 0]"
    if isinstance(entry.value, list) and 1 <= len(entry.value) <= 3:
        return tuple(item.expression() for item in entry.items())
    if entry.expression(wanted).constant != 0:
        raise entry.mismatch(wanted)
    return ()


def _robin(entry: Entry) -> tuple[Expression, Expression]:
    form = "robin = { coefficient = 10, ambient = 0 }"
    if not isinstance(entry.value, dict):
        raise entry.mismatch(f"a table, as in {form}")
    table = entry.table(("coefficient", "ambient"))
    if "coefficient" not in table:
        raise entry.child("coefficient", None).error(f"missing. Write it as in {form}.")
    coefficient = table["coefficient"].expression()
    if coefficient.constant is not None and coefficient.constant < 0:
        raise table["coefficient"].error(
            f"{coefficient.constant:g} is negative. Give h ≥ 0 in −diffusion ∂u/∂n = h (u − ambient)."
        )
    return table.get("ambient", entry.child("ambient", 0)).expression(), coefficient
