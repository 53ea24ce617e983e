"""The [data.NAME] tables: where the values of each name come from. The files are read later."""

from pathlib import Path

from fevms.case import limits
from fevms.case.expressions.tree import SOLUTION, TIME
from fevms.case.model import CellData, GridData, MeshFile, Shape
from fevms.case.reading.constants import check_name
from fevms.case.reading.paths import existing_file
from fevms.case.reading.tables import KEYS, Entry, canonical

_FORM = 'a table for each name, as in [data.k] with file = "k.txt"'


def data_names(section: Entry) -> list[str]:
    pairs = section.pairs()
    if len(pairs) > limits.DATA:
        raise section.error(f"there are more than {limits.DATA:,} tables. Give fewer.")
    for name, entry in pairs:
        if not isinstance(entry.value, dict):
            raise entry.mismatch(_FORM)
        check_name(name, entry, also_taken=(SOLUTION, TIME))
    return [name for name, _ in pairs]


def read_data(section: Entry, folder: Path, mesh: Shape | MeshFile) -> tuple[GridData | CellData, ...]:
    return tuple(_source(name, entry, folder, mesh) for name, entry in section.pairs())


def _source(name: str, entry: Entry, folder: Path, mesh: Shape | MeshFile) -> GridData | CellData:
    table = entry.table(KEYS["data"])
    path = existing_file(table["file"], folder, "k.txt") if "file" in table else None
    if isinstance(mesh, MeshFile) and (path is None or path.samefile(mesh.path)):
        if "decimal" in table:
            raise table["decimal"].error("this is for a text file. Remove it, or give such a file.")
        array = table["cell_data"].text("a name in quotes") if "cell_data" in table else name
        return CellData(entry.key, name, array)
    if "cell_data" in table:
        remedy = "Remove file" if isinstance(mesh, MeshFile) else "Give a mesh file under [mesh]"
        raise table["cell_data"].error(f"cell data come from the mesh file. {remedy}, or remove this.")
    if path is None:
        raise entry.child("file", None).error(f"missing. Give {_FORM}.")
    return GridData(entry.key, name, path, _decimal(table["decimal"]) if "decimal" in table else None)


def _decimal(entry: Entry) -> str:
    marks, wanted = {".": ".", "point": ".", ",": ",", "comma": ","}, '"." or ","'
    if (mark := marks.get(canonical(entry.text(wanted)))) is None:
        raise entry.mismatch(wanted)
    return mark
