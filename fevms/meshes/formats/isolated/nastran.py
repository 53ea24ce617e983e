"""Nastran's bulk data. meshio's reader skips includes, coordinate systems and elements in large fields."""

import re
import sys
from collections import defaultdict
from pathlib import Path

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.nastran import _nastran

from .text import fortran_float, with_includes

_TYPES = _nastran.nastran_to_meshio_type
# These are other cells, replicated cards, other kinds of nodes, and parts with their own numbers.
_NOT_APPLIED = re.compile("C(QUAD|TRI|TRA|HEX|TET|PENT|PYR|PLST)|=|EGRID|GRID[BFS]|BEGIN|RELOC|INSTNCE")


def read_nastran(path: Path) -> meshio.Mesh:
    text = with_includes(path, r"^[ \t]*include[ \t]+('[^']*'|\S+).*").upper()
    bulk = re.split(r"(?m)^[ \t]*BEGIN[ \t]+BULK.*", text, maxsplit=1)[-1]
    nodes: dict[int, list[float]] = {}
    elements, properties = defaultdict(list), defaultdict(list)
    for name, *fields in _cards(re.split(r"(?m)^[ \t]*ENDDATA", bulk)[0]):
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            sys.exit(f"fevms does not apply the coordinate system {fields[1]}; give the nodes in system 0")
        if name == "GRID":
            point = [fortran_float(word) for word in fields[2:5]]
            if nodes.setdefault(int(fields[0]), point) != point:
                sys.exit(f"it has the node {fields[0]} in two places")
        elif name in _TYPES and _TYPES[name] != "vertex":
            # A solid of second order has the same card, with more nodes.
            if name + "_" in _TYPES and any(fields[2 + num_nodes_per_cell[_TYPES[name]] :]):
                name += "_"
            numbers = fields[2 : 2 + num_nodes_per_cell[_TYPES[name]]]
            elements[_TYPES[name]].append(_nastran._convert_to_vtk_ordering(list(map(int, numbers)), name))
            properties[_TYPES[name]].append(int(fields[1] or 0))
        elif _NOT_APPLIED.match(name):
            sys.exit(f"fevms does not apply the card {name}")
    index = {number: place for place, number in enumerate(nodes)}
    cells = [(kind, [[index[number] for number in row] for row in rows]) for kind, rows in elements.items()]
    data = {"nastran:ref": list(properties.values())} if any(map(any, properties.values())) else {}
    return meshio.Mesh(np.array(list(nodes.values())), cells, cell_data=data)


def _cards(bulk: str) -> list[list[str]]:
    """Return the name and the fields of each card, in free, small or large format, with its continuations."""
    cards: list[list[str]] = []
    for line in re.sub(r"(?m)(\$|^#|^//).*", "", bulk).expandtabs(8).splitlines():
        if not line.strip():
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        width = 16 if "*" in head else 8
        count = 64 // width
        if "," in line:
            fields = [word.strip() for word in line.split(",")[1:]]
            if len(fields) == count + 1 and not fields[-1].isdigit():
                fields.pop()  # It marks a continuation.
        else:
            fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        fields += [""] * (-len(fields) % count)
        if head[:1] in ("", "+", "*") and cards:
            cards[-1] += fields
        elif re.match(r"(GRID|C[A-Z]+\d?) +\S", head):
            sys.exit(f"the card '{line.strip()}' is neither in columns nor separated by commas")
        else:
            cards.append([head.rstrip("* "), *fields])
    return cards
