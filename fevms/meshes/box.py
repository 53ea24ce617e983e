"""Intervals, rectangles and boxes on a tensor-product grid, with named sides."""

import math
from collections.abc import Iterable, Sequence

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fevms.errors import InputError
from fevms.meshes.domain import Domain
from fevms.meshes.joining import AXES, FEW_CELLS, Periodic, axes_and_pairs
from fevms.meshes.partition import bisect, distribute, distribute_periodic, share
from fevms.meshes.parts import FACET_GROUP, Group, Parts

# The cells of one box, as its corners: bit k of a corner is set at the high end of axis k.
_CELLS = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, 1, 3, 7], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 4, 6, 7]],
    "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
}
_SHAPES = {
    1: ("the interval", [("left", "right")]),
    2: ("the rectangle", [("left", "right"), ("bottom", "top")]),
    3: ("the box", [("left", "right"), ("front", "back"), ("bottom", "top")]),
}


def box_domain(
    cell_type: str, axes: Sequence[ArrayLike], comm: MPI.Comm, *, periodic: Periodic = False
) -> Domain:
    """Return an interval, rectangle or box with named sides. Collective.

    The sides are left and right in x; bottom and top in the last axis; and front and back in y of a box.

    Boxes are numbered with x running fastest, and the cells of a box follow one another in
    `original_cell_index` and stay on one rank. Simplices share their box's low-to-high diagonal.

    Args:
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        axes: The increasing coordinates of the vertices along each axis.
        comm: The ranks that share the mesh.
        periodic: The axes along which the mesh repeats, such as `["x", "y"]`, or True for all. Each needs
            three or more cells. Its two sides become one set of interior facets, which has both names.

    >>> from mpi4py import MPI
    >>> box_domain("interval", [[0, 0.2, 1]], MPI.COMM_SELF)
    <Domain of 2 interval cells; regions: 'all'; facet groups: 'left', 'right', 'all'>
    """
    grid = _checked_axes(cell_type, axes)
    dim = len(grid)
    vertex_shape = [len(axis) for axis in grid]
    box_shape = [count - 1 for count in vertex_shape]
    joined = _periodic_axes(periodic, box_shape)
    pattern = np.array(_CELLS[cell_type])[..., None] >> np.arange(dim) & 1

    boxes = np.column_stack(np.unravel_index(np.arange(math.prod(box_shape)), box_shape, order="F"))
    mine = share(len(boxes), comm)
    corners = np.moveaxis((boxes[mine, None, None] + pattern).reshape(-1, *pattern.shape[1:]), 2, 0)
    owners = np.repeat(bisect(boxes.astype(float), comm.size)[mine], len(pattern))
    distinct = [count - (axis in joined) for axis, count in enumerate(vertex_shape)]
    cells = np.ravel_multi_index(tuple(corners), distinct, mode="wrap", order="F")

    def coordinates(indices: Iterable[NDArray[np.intp]]) -> NDArray[np.float64]:
        return np.stack([axis[index] for axis, index in zip(grid, indices, strict=True)], axis=-1)

    if joined:
        mesh = distribute_periodic(comm, cell_type, 1, cells, coordinates(corners), owners)
    else:
        vertices = np.unravel_index(share(math.prod(vertex_shape), comm), vertex_shape, order="F")
        mesh = distribute(comm, cell_type, 1, cells, coordinates(vertices), owners)
    return Domain.of_parts(mesh, Parts(tuple(_sides(mesh, grid)), origin=_SHAPES[dim][0]))


def _checked_axes(cell_type: str, axes: Sequence[ArrayLike]) -> list[NDArray[np.float64]]:
    if cell_type not in _CELLS:
        raise InputError(f"There is no cell type {cell_type!r}. Use one of: {', '.join(_CELLS)}.")
    dim = _CELLS[cell_type][0][-1].bit_length()
    if len(axes) != dim:
        raise InputError(f"Cells of type {cell_type!r} need vertices on {dim} axes, not on {len(axes)}.")
    grid = [np.asarray(axis, dtype=np.float64) for axis in axes]
    for name, axis in zip("xyz", grid, strict=False):
        if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
            raise InputError(f"Give the vertices in {name} as two or more finite, increasing numbers.")
    return grid


def _periodic_axes(periodic: Periodic, boxes: list[int]) -> list[int]:
    axes, pairs = axes_and_pairs(periodic, len(boxes))
    opposite = [set(sides) for sides in _SHAPES[len(boxes)][1]]
    for pair in pairs:
        if (names := {str(name).strip().casefold() for name in pair}) not in opposite:
            known = ", ".join(str(list(sides)) for sides in _SHAPES[len(boxes)][1])
            raise InputError(f"{list(pair)} are not opposite sides. Use an axis, or {known}.", key="periodic")
        axes.append(opposite.index(names))
    for axis in axes:
        if boxes[axis] < 3:
            raise InputError(
                f"{FEW_CELLS}, and this one has {boxes[axis]} along {AXES[axis]}. Use more cells there.",
                key="periodic",
            )
    return axes


def _sides(mesh: Mesh, grid: list[NDArray[np.float64]]) -> list[Group]:
    facets = np.array(basix.topology(mesh.basix_cell())[-2])
    groups = []
    for k, names in enumerate(_SHAPES[len(grid)][1]):
        for name, end in zip(names, grid[k][[0, -1]], strict=True):
            on_side = (mesh.geometry.x[:, k] == end)[mesh.geometry.dofmaps[0]]
            groups.append(Group(FACET_GROUP, name, None, np.flatnonzero(on_side[:, facets].all(axis=2))))
    return groups
