"""Reads a field back from the files that `write_fields` wrote, onto the same mesh or another."""

import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io.utils import cell_perm_vtk

from fevms import backend
from fevms.algebra.arrays import Array, chunks
from fevms.errors import InputError
from fevms.parallel import failing_together
from fevms.scales.points import locate, values_at

# Two meshes of one curved domain differ along its boundary, by a small part of a cell's size.
_GAP = 0.1
# A cell whose nodes lie this near to a straight cell's, relative to its size, is straight.
_STRAIGHT = 1e-10
_TABLE_ENTRIES = 2**21


def read_field(path: str | os.PathLike[str], name: str, space: fem.FunctionSpace) -> fem.Function:
    """Return a field of a file, interpolated into a Lagrange space. Collective.

    The space may have another degree, another mesh of the same domain or of a part of it, and another
    number of ranks. If it contains the space that was written, the values are those that were written.

    Args:
        path: A NAME.pvtu from `write_fields`, from a `Series`, or from the results of a case.
        name: The name of the field in that file.
        space: A Lagrange or DG space of the field's shape.
    """
    function, domain = backend.new_function(space, name), space.mesh
    points = space.tabulate_dof_coordinates()[:, : domain.geometry.dim]
    with failing_together(domain.comm):
        if len(points):
            stored = _stored_near(Path(path), name, points, function.ufl_shape)
            values = function.x.array.reshape(len(points), -1)
            for part in chunks(
                len(points), stored.function_space.mesh.geometry.dofmaps[0].shape[1], _TABLE_ENTRIES
            ):
                values[part] = _values(stored, points[part], path)
    function.x.scatter_forward()
    return function


def stored_fields(path: str | os.PathLike[str]) -> list[str]:
    """Return the names of the fields that a file has at its points."""
    return [array.attrib["Name"] for array in _index(Path(path)).iterfind("*/PPointData/PDataArray")]


def stored_files(path: Path) -> list[Path]:
    """Return a NAME.pvtu, and then the pieces that it lists."""
    return [path, *(path.parent / piece.attrib["Source"] for piece in _index(path).iter("Piece"))]


def _index(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except OSError as error:
        raise InputError(f"'{path}' cannot be read ({error.strerror}). Check its path.") from None
    except ElementTree.ParseError:
        raise InputError(f"'{path}' is not a file of fields. Give a NAME.pvtu that fevms wrote.") from None


def _stored_near(path: Path, name: str, points: Array, shape: tuple[int, ...]) -> fem.Function:
    """Return the stored field on a mesh that this rank has to itself, of the cells near its points."""
    import pyvista

    if name not in (names := stored_fields(path)):
        raise InputError(f"'{path}' has no field '{name}'. It has {', '.join(names) or 'none'}.")
    dimension, rows = points.shape[1], []
    for file in stored_files(path)[1:]:
        if not file.is_file() or (grid := pyvista.read(file)).n_cells == 0:
            raise InputError(f"'{file}' is missing or damaged. Write the fields again.")
        first = grid.get_cell(0)
        if first.dimension != dimension or grid[name].ndim != len(shape) + 1:
            kind = "vector" if grid[name].ndim > 1 else "scalar"
            raise InputError(
                f"'{name}' in '{path}' is a {kind} in {first.dimension}D, which does not fit here."
            )
        # Each row has a node's position and its values; vectors are stored with three components.
        table = np.column_stack([grid.points[:, :dimension], grid[name]])[
            :, : dimension + int(np.prod(shape))
        ]
        cells = table[grid.cell_connectivity.reshape(grid.n_cells, -1)]
        low, high = cells[..., :dimension].min(axis=1), cells[..., :dimension].max(axis=1)
        size = (high - low).max(axis=1, keepdims=True)
        rows.append(
            cells[((low - size <= points.max(axis=0)) & (high + size >= points.min(axis=0))).all(axis=1)]
        )
    if not len(cells := np.concatenate(rows)):
        raise _outside(path)
    simplex = (first.n_faces if dimension == 3 else first.n_edges) == dimension + 1
    kinds = (
        ("interval", "triangle", "tetrahedron") if simplex else ("interval", "quadrilateral", "hexahedron")
    )
    return _on_separate_cells(kinds[dimension - 1], cells[..., :dimension], cells[..., dimension:], shape)


def _on_separate_cells(cell: str, nodes: Array, values: Array, shape: tuple[int, ...]) -> fem.Function:
    """Return a DG Function from the positions and values of each cell's nodes, in VTK's order."""

    def lagrange(degree: int, **options: Any) -> Any:
        return basix.ufl.element("P", cell, degree, basix.LagrangeVariant.equispaced, **options)

    degree = next(k for k in range(1, nodes.shape[1]) if lagrange(k).dim == nodes.shape[1])
    order = cell_perm_vtk(mesh.to_type(cell), nodes.shape[1])
    nodes, values = nodes[:, order], values[:, order]
    weights = lagrange(1).tabulate(0, lagrange(degree).basix_element.points)[0]
    corners = nodes[:, : weights.shape[1]]
    straight = (np.abs(weights @ corners - nodes) <= _STRAIGHT * np.ptp(nodes, axis=1, keepdims=True)).all()
    nodes = corners if straight else nodes
    geometry = ufl.Mesh(lagrange(1 if straight else degree, shape=nodes.shape[2:]))
    numbers = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    domain = mesh.create_mesh(MPI.COMM_SELF, numbers, geometry, nodes.reshape(numbers.size, -1))
    space = fem.functionspace(domain, lagrange(degree, shape=shape or None, discontinuous=True))
    stored = fem.Function(space)
    stored.x.array.reshape(-1, values.shape[2])[space.dofmap.list] = values[
        domain.topology.original_cell_index
    ]
    return stored


def _values(stored: fem.Function, points: Array, path: object) -> Array:
    domain = stored.function_space.mesh
    sizes = np.ptp(domain.geometry.x[domain.geometry.dofmaps[0]], axis=1)
    for slack in (0.0, _GAP * sizes.max()):  # the wider search is slower
        try:
            which, cells, reference = locate(domain, points, slack=slack)
        except InputError:
            continue
        first = np.unique(which, return_index=True)[1]
        return values_at(stored, cells[first], reference[first])
    raise _outside(path)


def _outside(path: object) -> InputError:
    return InputError(f"the mesh reaches beyond that of '{path}'. Give fields that cover the whole domain.")
