"""Reads a mesh through meshio, with the groups that meshio drops, and pickles its arrays to the output.

The input is a JSON list of the path, the formats to try and the bytes that may be allocated. Sets have the
keys (name, number), each of which may be None; a set of cells maps blocks to their rows.
"""

import contextlib
import io
import json
import pickle
import sys

import meshio
import numpy as np
from meshio import _common, _helpers, _mesh, _vtk_common
from meshio.med import _med

from .abaqus import read_abaqus
from .exodus import read_exodus
from .memory import allow


def main() -> None:
    path, formats, size = json.load(sys.stdin)
    allow(size)
    _complete_tables()
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        for kind in formats:
            with contextlib.suppress(*([] if kind == formats[-1] else [Exception])):
                mesh = _READERS[kind](path) if kind in _READERS else _plain(path, kind)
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


def _plain(path: str, kind: str) -> meshio.Mesh:
    mesh = _helpers.reader_map[kind](path)
    sets = mesh.cell_sets.items()
    mesh.cell_sets = {
        (name, None): dict(enumerate(rows)) for name, rows in sets if not name.startswith("gmsh:")
    }
    mesh.point_sets = {(name, None): points for name, points in mesh.point_sets.items()}
    return mesh


def _through_vtk(path: str) -> meshio.Mesh:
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


def _with_families(path: str) -> meshio.Mesh:
    """In MED, each element or node has a family, and each family lists its groups."""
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


_READERS = {"VTK": _through_vtk, "med": _with_families, "exodus": read_exodus, "abaqus": read_abaqus}
