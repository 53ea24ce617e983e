"""A script that reads a mesh through meshio, with the groups that meshio drops, and pickles it to its output.

It runs in a process of its own because meshio prints, exits, or loops forever on a damaged file. Its input
is a JSON list of the path, the possible formats and the bytes that it may allocate. Sets come back under the
keys (name, number), each of which may be None; a set of cells maps blocks to their rows.
"""

import contextlib
import io
import itertools
import json
import pickle
import re
import resource
import sys
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import psutil
from meshio import _common, _helpers, _mesh, _vtk_common
from meshio.abaqus import _abaqus
from meshio.exodus import _exodus
from meshio.med import _med

_FLAT = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLID = {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27", 6: "wedge"}
# The corners of each side of an element, by the start of its type.
_FLAT_SIDES = {"lin": "0 1", "tri": "01 12 20", "qua": "01 12 23 30"}
_EXODUS_SIDES = _FLAT_SIDES | {"tet": "013 123 032 021", "hex": "0154 1265 2376 0473 0321 4567"}
_ABAQUS_SIDES = _FLAT_SIDES | {"tet": "012 031 132 230", "hex": "0123 4765 0451 1562 2673 3740"}
_NO_PARTS = "its parts are moved or share node numbers; have Abaqus write it without parts and assemblies"


def main() -> None:
    path, formats, size = json.load(sys.stdin)
    allowed = psutil.Process().memory_info().vms + size
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (allowed, allowed))
    _complete_tables()
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        for kind in formats:
            with contextlib.suppress(*([] if kind == formats[-1] else [Exception])):
                mesh = _READERS.get(kind, _plain)(path, kind)
                break
    if "cannot handle" in " ".join(said.getvalue().split()):
        sys.exit("it has cells of a type that meshio skips")
    cells = [(block.type, block.data) for block in mesh.cells]
    parts = mesh.points, cells, mesh.cell_data, mesh.cell_sets, mesh.point_sets, mesh.field_data
    pickle.dump(parts, sys.stdout.buffer)


def _complete_tables() -> None:
    """Add the element types that meshio can read but has no entry for."""
    _vtk_common.vtk_to_meshio_type[11] = "voxel"
    _common.num_nodes_per_cell.update(pixel=4, voxel=8)
    _mesh.topological_dimension.update(pixel=2, voxel=3)
    _med.med_to_meshio_type.update(QU9="quad9", H27="hexahedron27")
    types = _exodus.exodus_to_meshio_type
    types.update(TETRA4="tetra", TET4="tetra", TET="tetra", TET10="tetra10", TRISHELL3="triangle")
    types.update(EDGE2="line", EDGE3="line3", BAR="line", BAR3="line3", TRUSS="line", TRUSS2="line")


def _plain(path: str, kind: str) -> meshio.Mesh:
    mesh = _helpers.reader_map[kind](path)
    sets = mesh.cell_sets.items()
    mesh.cell_sets = {
        (name, None): dict(enumerate(rows)) for name, rows in sets if not name.startswith("gmsh:")
    }
    mesh.point_sets = {(name, None): points for name, points in mesh.point_sets.items()}
    return mesh


def _through_vtk(path: str, _: str) -> meshio.Mesh:
    """What meshio does not know of VTK's files: recent versions, polygonal data and structured grids."""
    import pyvista

    with pyvista.VtkErrorCatcher(send_to_logging=False) as faults:
        grid = pyvista.read(path).cast_to_unstructured_grid()
    if faults.events or not grid.n_cells:
        sys.exit("it is cut short or damaged")
    ends = np.array(grid.GetCells().GetOffsetsArray())[1:]
    data = {name: np.array(grid.cell_data[name]) for name in grid.cell_data if not name.startswith("vtk")}
    cells, data = _vtk_common.vtk_cells_from_data(
        np.array(grid.cell_connectivity), ends, grid.celltypes, data
    )
    return meshio.Mesh(np.array(grid.points), cells, cell_data=data)


def _add_sides(
    mesh: meshio.Mesh, key: Any, block: meshio.CellBlock, rows: Any, table: dict[str, str], side: int
) -> None:
    """Put one side of some rows of a block in a set, as elements of their own."""
    words = table.get(block.type[:3], "").split()
    if 0 <= side < len(words) and len(corners := block.data[rows][:, list(map(int, words[side]))]):
        mesh.cell_sets.setdefault(key, {})[len(mesh.cells)] = np.arange(len(corners))
        mesh.cells.append(meshio.CellBlock({1: "vertex", 2: "line", **_FLAT}[len(words[side])], corners))


def _with_families(path: str, kind: str) -> meshio.Mesh:
    """In MED, each element or node has a family, and each family lists its groups."""
    mesh = _plain(path, kind)

    def families(tags: dict[int, list[str]]) -> dict[tuple[str, None], list[int]]:
        names = sorted({name for names in tags.values() for name in names})
        return {(name, None): [family for family in tags if name in tags[family]] for name in names}

    for key, numbers in families(mesh.cell_tags).items():
        blocks = enumerate(mesh.cell_data.get("cell_tags", []))
        mesh.cell_sets[key] = {index: np.flatnonzero(np.isin(tags, numbers)) for index, tags in blocks}
    for key, numbers in families(mesh.point_tags).items():
        mesh.point_sets[key] = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", []), numbers))
    return mesh


def _with_blocks_and_sides(path: str, kind: str) -> meshio.Mesh:
    """Of Exodus' element blocks, side sets and node sets, meshio keeps only node sets that have names."""
    import netCDF4

    mesh = _plain(path, kind)
    cells = list(mesh.cells)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)

        def sets(prefix: str, variable: str) -> list[tuple[str, tuple[str | None, int]]]:
            """The variable of each set that has members, and its key."""
            numbers = file[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in file.variables else []
            rows = file[f"{prefix}_names"][:] if f"{prefix}_names" in file.variables else [[]] * len(numbers)
            names = [b"".join(row).decode(errors="replace").strip() or None for row in rows]
            keys = enumerate(zip(names, numbers, strict=True), 1)
            return [(f"{variable}{i}", key) for i, key in keys if f"{variable}{i}" in file.variables]

        stored = [name for name in file.variables if name.startswith("connect")]
        blocks = [(stored.index(name), key) for name, key in sets("eb", "connect")]
        mesh.cell_sets = {key: {index: np.arange(len(cells[index]))} for index, key in blocks}
        mesh.point_sets = {key: file[name][:] - 1 for name, key in sets("ns", "node_ns")}
        for name, key in sets("ss", "elem_ss"):
            rows, sides = file[name][:] - 1, file[name.replace("elem", "side")][:] - 1
            for index, _ in blocks:
                block, stated = cells[index], file[stored[index]].elem_type.upper()
                # The first two sides of a shell are its faces.
                shell = "SHELL" in stated or (stated[:3] == "TRI" and len(file.dimensions["num_dim"]) == 3)
                for side in np.unique(sides):
                    chosen = rows[(rows >= 0) & (rows < len(block)) & (sides == side)]
                    _add_sides(mesh, key, block, chosen, _EXODUS_SIDES, side - 2 * shell)
                rows = rows - len(block)
    return mesh


def _with_all_sets(path: str, _: str) -> meshio.Mesh:
    """Abaqus. meshio reads each section, but forgets earlier nodes and sets, and mixes up their blocks."""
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
        keyword, options = header.partition(",")[0].strip().upper(), _abaqus.get_param_map(header)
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
        _add_sides(mesh, (name.strip('"'), None), block, np.isin(own, ids), _ABAQUS_SIDES, side)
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
        _abaqus.abaqus_to_meshio_type[stated] = (_SOLID if found[1] else _FLAT)[int(found[2])]
    elif found := re.match(r"DC1D([23])", stated):
        return f"T2D{found[1]}"
    return stated


_READERS = {
    "VTK": _through_vtk,
    "med": _with_families,
    "exodus": _with_blocks_and_sides,
    "abaqus": _with_all_sets,
}

if __name__ == "__main__":
    main()
