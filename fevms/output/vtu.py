"""Field files in VTK's parallel XML format, written by each rank without VTK."""

import os
import re
import sys
from collections.abc import Mapping
from html import escape
from pathlib import Path

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh

from fevms import backend
from fevms.algebra.arrays import classify
from fevms.errors import InputError
from fevms.meshes.periodic import Corners, is_periodic
from fevms.output import sampling
from fevms.output.files import replacing, with_suffix
from fevms.output.functions import Field, as_functions, space_for
from fevms.parallel import failing_together
from fevms.scales.subdivision import vertex_weights

# VTK's numbers for the linear cell and for the Lagrange cell of any degree.
_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_NUMBER_TYPES = {"float64": "Float64", "int32": "Int32", "int64": "Int64", "uint8": "UInt8"}

type Sections = dict[str, dict[str, np.ndarray]]


def write_fields(path: str | os.PathLike[str], fields: Mapping[str, Field]) -> None:
    """Write fields of one mesh for ParaView and PyVista. Collective.

    The cells are Lagrange cells of the highest degree among the fields and the geometry. They share
    no points if a field is discontinuous. Piecewise constants are cell data.

    Args:
        path: NAME.pvtu. It lists a piece for each rank, and those go into the folder NAME_pieces.
        fields: Functions or UFL expressions, scalar or vector, by name.
    """
    path, functions = with_suffix(path, ".pvtu"), as_functions(fields)
    mesh, *others = (function.function_space.mesh for function in functions.values())
    if not all(backend.same_mesh(other, mesh) for other in others):
        raise InputError("The fields of one file must live on one mesh. Write a file for each mesh.")

    comm = mesh.comm
    sections = _sample(mesh, functions)
    has_cells = comm.allgather(len(sections["Cells"]["types"]) > 0)
    folder = path.with_name(f"{path.stem}_pieces")
    pieces = {rank: folder / f"rank{rank}.vtu" for rank in range(comm.size) if has_cells[rank]}
    with failing_together(comm):
        if comm.rank in pieces:
            with replacing(pieces[comm.rank]) as draft:
                _write_piece(draft, sections)
    with failing_together(comm):
        if comm.rank == min(pieces, default=0):
            with replacing(path) as draft:
                _write_index(draft, sections, list(pieces.values()))
                for piece in set(folder.glob("rank*.vtu")) - set(pieces.values()):
                    if re.fullmatch(r"rank\d+", piece.stem):
                        piece.unlink()


def _sample(mesh: Mesh, fields: Mapping[str, fem.Function]) -> Sections:
    varying = {name: field for name, field in fields.items() if sampling.degree(field) > 0}
    order = max([mesh.geometry.cmaps[0].degree, *map(sampling.degree, varying.values())])
    element = basix.ufl.element("P", mesh.basix_cell(), order, basix.LagrangeVariant.equispaced)
    nodes = element.basix_element.points
    cells = sampling.owned_cells(mesh)
    if all(map(_is_continuous, varying.values())):
        dofs = space_for(mesh, element).dofmap.list[cells]
        if is_periodic(mesh):
            dofs = _cut_open(mesh, dofs, nodes)
        used = np.zeros(dofs.max(initial=0) + 1, dtype=bool)
        used[dofs] = True
        numbers = (np.cumsum(used) - 1)[dofs]
    else:
        numbers = np.arange(len(cells) * len(nodes)).reshape(-1, len(nodes))

    def collect(field: fem.Function | None, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the values of a field, or else the positions, in the given rows."""
        width = 3 if field is None else max(3, *field.ufl_shape) if field.ufl_shape else 1
        array = np.zeros((rows.max(initial=-1) + 1, width))
        for batch in sampling.batches(mesh, cells, points):
            values = sampling.positions(batch) if field is None else batch.values(field)
            array[rows[batch.cells], : values.shape[-1]] = values
        return array

    sections: Sections = {"PointData": {}, "CellData": {}}
    for name, field in fields.items():
        if name in varying:
            sections["PointData"][name] = collect(field, nodes, numbers)
        else:
            sections["CellData"][name] = collect(field, nodes.mean(axis=0, keepdims=True), cells[:, None])
    sections["Points"] = {"Points": collect(None, nodes, numbers)}
    integer = np.int32 if numbers.size < 2**31 else np.int64
    vtk_order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, len(nodes)))
    sections["Cells"] = {
        "connectivity": numbers.astype(integer)[:, vtk_order].ravel(),
        "offsets": len(nodes) * np.arange(1, len(cells) + 1, dtype=integer),
        "types": np.full(len(cells), _CELL_TYPES[mesh.topology.cell_name()][order > 1], dtype=np.uint8),
    }
    return sections


def _cut_open(mesh: Mesh, dofs: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return numbers for the nodes of a periodic mesh that tell the sides of the seam apart."""
    weights = vertex_weights(mesh.basix_cell(), nodes)
    windings = weights @ Corners.of(mesh).windings[: len(dofs)]
    # All cells on one side agree on these sums, which differ by whole numbers from those on another side.
    least = np.full((dofs.max(initial=0) + 1, windings.shape[2]), np.inf)
    np.minimum.at(least, dofs, windings)
    sides = np.rint(windings - least[dofs]).astype(np.int64)
    return classify(dofs.ravel(), sides.reshape(dofs.size, sides.shape[2]))[0].reshape(dofs.shape)


def _is_continuous(field: fem.Function) -> bool:
    element = field.function_space.element.basix_element
    return not element.discontinuous and element.sobolev_space == basix.SobolevSpace.H1


def _opening(kind: str) -> str:
    # Readers take files below version 2.1 to have an older node order in hexahedra.
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" version="2.2" '
        f'byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">\n<{kind}>'
    )


def _describe(name: str, array: np.ndarray) -> str:
    components = array.shape[1] if array.ndim > 1 else 1
    return f'type="{_NUMBER_TYPES[array.dtype.name]}" Name="{escape(name)}" NumberOfComponents="{components}"'


def _write_piece(path: Path, sections: Sections) -> None:
    points, cells = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    lines = [_opening("UnstructuredGrid"), f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">']
    offset = 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_describe(name, array)} format="appended" offset="{offset}"/>')
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for arrays in sections.values():
            for array in arrays.values():
                file.write(array.nbytes.to_bytes(8, sys.byteorder))
                file.write(array.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _write_index(path: Path, sections: Sections, pieces: list[Path]) -> None:
    lines = [_opening("PUnstructuredGrid")]
    for section in ("PointData", "CellData", "Points"):
        arrays = (f"<PDataArray {_describe(*item)}/>" for item in sections[section].items())
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f'<Piece Source="{escape(piece.parent.name)}/{piece.name}"/>' for piece in pieces]
    path.write_text("\n".join([*lines, "</PUnstructuredGrid>", "</VTKFile>", ""]), encoding="utf-8")
