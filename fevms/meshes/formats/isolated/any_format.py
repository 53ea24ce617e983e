"""Reads a mesh through meshio, with the groups that meshio drops, and pickles its arrays to the output.

The input is a JSON list of the path, the formats to try and the bytes that may be allocated. Sets have the
keys (name, number), each of which may be None; a set of cells maps blocks to their rows.
"""

import contextlib
import io
import itertools
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path

import meshio
import numpy as np
from meshio import _common, _helpers, _mesh, _vtk_common
from meshio.med import _med

from .abaqus import read_abaqus
from .exodus import read_exodus
from .memory import allow
from .nastran import read_nastran
from .netgen import read_netgen
from .text import FILES, read_text

# meshio reads these right only from plain text, so it gets a clean copy.
_TEXT_ENDINGS = {".su2", ".mesh", ".avs", ".mdpa", ".obj", ".off", ".dat", ".tec", ".node", ".ele", ".wkt"}
_TEXT_ENDINGS |= {".post", ".dato"}
# meshio would read the first zone alone, or mix them.
_ZONES = {"su2": r"(?m)^\s*NDIME\s*=", "tecplot": r"(?im)^\s*ZONE\b"}


def main() -> None:
    path, formats, size = json.load(sys.stdin)
    allow(size)
    _complete_tables()
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        for kind in formats:
            with contextlib.suppress(*([] if kind == formats[-1] else [Exception])):
                mesh = _READERS[kind](Path(path)) if kind in _READERS else _plain(Path(path), kind)
                break
    if "cannot handle" in " ".join(said.getvalue().split()):
        sys.exit("it has cells of a type that meshio skips")
    cells = [(block.type, block.data) for block in mesh.cells]
    parts = mesh.points, cells, mesh.cell_data, mesh.cell_sets, mesh.point_sets
    pickle.dump((*parts, _names(mesh), FILES), sys.stdout.buffer)


def _names(mesh: meshio.Mesh) -> dict[tuple[int, int], str]:
    """Return the names of groups by dimension and number, which meshio keeps as field data."""
    if isinstance(mesh.info, dict) and "names" in mesh.info:
        return mesh.info["names"]
    pairs = {name: value for name, value in mesh.field_data.items() if isinstance(value, np.ndarray)}
    return {(int(p[1]), int(p[0])): k for k, p in pairs.items() if p.shape == (2,) and p.dtype.kind in "iuf"}


def _complete_tables() -> None:
    """Add the element types that meshio can read but has no entry for."""
    _vtk_common.vtk_to_meshio_type[11] = "voxel"
    _common.num_nodes_per_cell.update(pixel=4, voxel=8)
    _mesh.topological_dimension.update(pixel=2, voxel=3)
    _med.med_to_meshio_type.update(QU9="quad9", H27="hexahedron27")


def _plain(path: Path, kind: str) -> meshio.Mesh:
    with path.open("rb") as file:
        says_ascii = kind in ("vtk", "ply") and re.search(rb"(?im)^(format )?ascii\b", file.read(512))
    if says_ascii or path.suffix.lower() in _TEXT_ENDINGS:
        mesh = _from_clean_copy(path, kind)
    else:
        mesh = _helpers.reader_map[kind](str(path))
    sets = mesh.cell_sets.items()
    mesh.cell_sets = {
        (name, None): dict(enumerate(rows)) for name, rows in sets if not name.startswith("gmsh:")
    }
    mesh.point_sets = {(name, None): points for name, points in mesh.point_sets.items()}
    return mesh


def _from_clean_copy(path: Path, kind: str) -> meshio.Mesh:
    files = [path.with_suffix(".node"), path.with_suffix(".ele")] if kind == "tetgen" else [path]
    names: dict[int, str] = {}
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            text = read_text(file)
            if kind in _ZONES and len(re.findall(_ZONES[kind], text)) > 1:
                sys.exit("it has several zones, and fevms reads one")
            if kind == "su2":
                text, names = _numbered_markers(text)
            copy = Path(folder, "mesh" + file.suffix.lower())
            copy.write_text(text.rstrip() + "\n", encoding="utf-8")
        mesh = _helpers.reader_map[kind](str(copy))
    if names:
        mesh.info = {"names": {(mesh.points.shape[1] - 1, number): name for number, name in names.items()}}
    return mesh


def _numbered_markers(text: str) -> tuple[str, dict[int, str]]:
    """Return an SU2 text without comments and with numbers for its markers, and the markers' names."""
    text = re.sub(r"(?m)^\s+", "", re.sub(r"[ \t]*=[ \t]*", "=", re.sub("%.*", "", text)))
    start, *markers = re.split(r"(?m)^MARKER_TAG=(\S+).*", text)
    taken = {int(tag) for tag in markers[::2] if tag.isdecimal()}
    names, number = {}, 0
    for index in range(0, len(markers), 2):
        if markers[index].isdecimal():
            number = int(markers[index])
        else:
            number = next(free for free in itertools.count(number + 1) if free not in taken)
            taken.add(number)
            names[number] = markers[index].strip("\"'")
        markers[index] = f"MARKER_TAG={number}"
    return start + "".join(markers), names


def _through_vtk(path: Path) -> meshio.Mesh:
    """Read what meshio does not know of VTK's files: recent versions, polygonal data and structured grids."""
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


def _with_families(path: Path) -> meshio.Mesh:
    """Read a MED file, in which each element or node has a family, and each family lists its groups."""
    mesh = _plain(path, "med")

    def families(tags: dict[int, list[str]]) -> dict[tuple[str, None], list[int]]:
        names = sorted({name for names in tags.values() for name in names})
        return {(name, None): [family for family in tags if name in tags[family]] for name in names}

    for key, numbers in families(mesh.cell_tags).items():
        blocks = enumerate(mesh.cell_data.get("cell_tags", []))
        mesh.cell_sets[key] = {index: np.flatnonzero(np.isin(tags, numbers)) for index, tags in blocks}
    for key, numbers in families(mesh.point_tags).items():
        mesh.point_sets[key] = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", []), numbers))
    return mesh


_READERS = {"VTK": _through_vtk, "med": _with_families, "exodus": read_exodus}
_READERS |= {"abaqus": read_abaqus, "nastran": read_nastran, "netgen": read_netgen}
