"""The [[boundary]] tables. Their names are matched with the parts of the mesh later."""

from fevms.case import limits
from fevms.case.expressions.expression import Expression
from fevms.case.model import BoundaryEntry, BoundaryKind
from fevms.case.reading.tables import KEYS, Entry

_KINDS: tuple[BoundaryKind, ...] = ("dirichlet", "neumann", "robin")


def read_boundaries(section: Entry, built_in: bool) -> tuple[BoundaryEntry, ...]:
    """The sides of a `built_in` shape are put in lower case; a mesh file's names stay as typed."""
    if not isinstance(section.value, list | dict):
        raise section.mismatch("tables that each start with [[boundary]]")
    values = [section.value] if section.value and isinstance(section.value, dict) else list(section.value)
    if len(values) > limits.BOUNDARIES:
        raise section.error(f"there are more than {limits.BOUNDARIES:,}. Let one entry list several parts.")
    return tuple(_boundary(entry, built_in) for entry in Entry(section.key, values, section.context).items())


def _boundary(entry: Entry, built_in: bool) -> BoundaryEntry:
    table = entry.table(KEYS["boundary"])
    kinds = [kind for kind in _KINDS if kind in table]
    if len(kinds) != 1:
        found = f"{' and '.join(kinds)} conflict" if kinds else "there is no condition"
        raise entry.error(f"{found}. Give exactly one of dirichlet, neumann and robin in each [[boundary]].")
    if "on" not in table and "where" not in table:
        raise entry.child("on", None).error('missing. Name the part of the boundary, or give on = "all".')
    on = _parts(table["on"], built_in) if "on" in table else ("all",)
    where = table["where"].expression('a condition in quotes, such as "x <= 0"') if "where" in table else None
    kind = kinds[0]
    value, coefficient = _robin(table[kind]) if kind == "robin" else (table[kind].expression(), None)
    return BoundaryEntry(entry.key, on, where, kind, value, coefficient)


def _parts(on: Entry, built_in: bool) -> tuple[str, ...]:
    wanted = "a name in quotes or a number, or a list of them"
    if on.value == [] or (isinstance(on.value, list) and len(on.value) > limits.BOUNDARIES):
        raise on.mismatch(f"{wanted} with 1 to {limits.BOUNDARIES:,} entries")
    names = (
        str(item.integer(0, 2**31 - 1)) if isinstance(item.value, int | float) else item.text(wanted)
        for item in on.items()
    )
    return tuple(dict.fromkeys(name.lower() if built_in else name for name in names))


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
