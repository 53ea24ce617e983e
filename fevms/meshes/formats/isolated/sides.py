"""Sets of sides, which some formats give as an element and the number of one of its sides."""

from typing import Any

import meshio
import numpy as np

FLAT_TYPES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
# The corners of each side of an element, by the start of its type. Formats differ only for solids.
FLAT_SIDES = {"lin": "0 1", "tri": "01 12 20", "qua": "01 12 23 30"}


def add_sides(
    mesh: meshio.Mesh, key: Any, block: meshio.CellBlock, rows: Any, table: dict[str, str], side: int
) -> None:
    """Put one side of some rows of a block in a set, as elements of their own."""
    words = table.get(block.type[:3], "").split()
    if 0 <= side < len(words) and len(corners := block.data[rows][:, list(map(int, words[side]))]):
        mesh.cell_sets.setdefault(key, {})[len(mesh.cells)] = np.arange(len(corners))
        mesh.cells.append(meshio.CellBlock({1: "vertex", 2: "line", **FLAT_TYPES}[len(words[side])], corners))
