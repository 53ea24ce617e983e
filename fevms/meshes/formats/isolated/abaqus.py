"""Abaqus, section by section: meshio's own loop forgets earlier nodes and gives sets to wrong blocks."""

import io
import itertools
import re
import sys
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio.abaqus import _abaqus

from .sides import FLAT_SIDES, FLAT_TYPES, add_sides

_SOLID_TYPES = {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 6: "wedge", 15: "wedge15"}
_SIDES = FLAT_SIDES | {"tet": "012 031 132 230", "hex": "0123 4765 0451 1562 2673 3740"}
_NO_PARTS = "its parts are moved or share node numbers; have Abaqus write it without parts and assemblies"


def read_abaqus(path: str) -> meshio.Mesh:
    points: list[Any] = []
    nodes: dict[int, int] = {}
    cells, numbers, faces = [], [], []
    sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}

    def members(kind: str, words: list[str]) -> list[int]:
        known = {name.casefold(): ids for name, ids in sets[kind].items()}
        names = (word.rpartition(".")[2].strip('"').casefold() for word in words)
        return [
            number for name in names for number in ([int(name)] if name.isdigit() else known.get(name, []))
        ]

    for section in re.split(r"(?m)^\*", _with_includes(Path(path)))[1:]:
        header, _, body = section.partition("\n")
        keyword = header.partition(",")[0].strip().upper()
        options = _abaqus.get_param_map(header) if keyword in ("NODE", "ELEMENT", "SURFACE", *sets) else {}
        kind, ids = "NSET" if keyword in ("NODE", "NSET") else "ELSET", []
        if keyword == "NODE":
            x, ids, _ = _abaqus._read_nodes(io.StringIO(body))
            if nodes.keys() & ids:
                sys.exit(_NO_PARTS)
            nodes.update({number: index + len(points) for number, index in ids.items()})
            points += [[*point, 0, 0][:3] for point in x]
        elif keyword == "ELEMENT":
            stated = {"TYPE": _known_type(options["TYPE"])}
            shape, rows, ids, _, _ = _abaqus._read_cells(io.StringIO(body), stated, nodes)
            cells.append(meshio.CellBlock(shape, rows))
            numbers.append(list(ids))
        elif keyword in sets and "GENERATE" in options:
            runs = ([*map(int, _words(line)), 1] for line in body.strip().splitlines())
            ids = [number for run in runs for number in range(run[0], run[1] + 1, run[2])]
        elif keyword in sets:
            ids = members(kind, _words(body))
        elif keyword == "SURFACE":
            found = re.findall(r"(?im)^ *(.+?) *, *S(\d)", body)
            faces += [(options["NAME"], members(kind, [word]), int(side) - 1) for word, side in found]
        elif keyword == "INSTANCE" and body.strip():
            sys.exit(_NO_PARTS)
        if ids and (name := options.get(kind)):
            sets[kind].setdefault(name.strip('"'), []).extend(ids)

    mesh = meshio.Mesh(np.array(points, dtype=float), cells)
    for name, ids in sets["NSET"].items():
        mesh.point_sets[name, None] = np.array([nodes[number] for number in ids if number in nodes], int)
    for name, ids in sets["ELSET"].items():
        mesh.cell_sets[name, None] = {
            i: np.flatnonzero(np.isin(block, ids)) for i, block in enumerate(numbers)
        }
    for (name, ids, side), (block, own) in itertools.product(faces, zip(cells, numbers, strict=True)):
        add_sides(mesh, (name.strip('"'), None), block, np.isin(own, ids), _SIDES, side)
    return mesh


def _words(text: str) -> list[str]:
    return [word.strip() for word in re.split("[,\n]", text) if word.strip()]


def _with_includes(path: Path) -> str:
    text = re.sub(r"(?m)^(?:\*\*.*)?\n", "", path.read_text("utf-8-sig", errors="replace"))
    return re.sub(
        r"(?im)^\*include *, *input *=(.*)\n?",
        lambda found: _with_includes(path.parent / found[1].strip(' "')).rstrip() + "\n",
        text,
    )


def _known_type(stated: str) -> str:
    """An Abaqus type's name gives its number of nodes, whatever physics the element is for."""
    stated = stated.upper()
    if found := re.match(r"(?:CP[ES]|D?CAX|[DA]C2D|M3D|DS|(\w?C3D))(\d+)", stated):
        _abaqus.abaqus_to_meshio_type[stated] = (_SOLID_TYPES if found[1] else FLAT_TYPES)[int(found[2])]
    elif found := re.match(r"DC1D([23])", stated):
        return f"T2D{found[1]}"
    return stated
