"""Recognizes a periodic mesh from its structure, and finds its periods and its seam. All is collective.

In such a mesh the opposite sides are the same vertices, edges and faces, so that every function space is
periodic. The geometry stays cut open along this seam: the cells around a vertex on it put that vertex in
places that differ by whole periods.
"""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, fem
from dolfinx.mesh import Mesh, create_geometry

from fevms import backend
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import Layout
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities, cell_names, corner_nodes, extremes
from fevms.meshes.extent import bounding_box, place, round_off
from fevms.parallel import anywhere

# Two places of a vertex count as one within this share of the domain, fifty times Gmsh's error.
_SAME_PLACE = 1e-9
# Two edges of a seam may differ by this share of their length, as coordinates of seven digits do.
_SAME_EDGE = 1e-6
# A shift is a new period if this share of it leaves the span of the others.
_INDEPENDENT = 1e-4


def periods(mesh: Mesh) -> Array:
    """Return the translations under which a mesh repeats, one in each row. Collective.

    The shape is (number of periods, dimension), with no rows if the mesh is not periodic. A box has its
    lengths along its periodic axes, in their order.

    Args:
        mesh: Any DOLFINx mesh, coarse or fine, made by fevms or elsewhere.

    >>> from mpi4py import MPI
    >>> from fevms.meshes import box_domain
    >>> strip = box_domain("triangle", [[0, 1, 2, 3], [0, 1]], MPI.COMM_SELF, periodic=["x"])
    >>> periods(strip.mesh).tolist()
    [[3.0, 0.0]]
    """
    if not is_periodic(mesh):
        return np.zeros((0, mesh.geometry.dim))
    # Probes ask at every time step, so the answer is kept until the mesh moves.
    known: dict = backend.kept(mesh.ufl_domain(), "periods", dict)
    if anywhere(mesh.comm, not known or not np.array_equal(known["x"], mesh.geometry.x)):
        known.update(x=mesh.geometry.x.copy(), periods=Corners.of(mesh).periods)
    return known["periods"].copy()


def is_periodic(mesh: Mesh) -> bool:
    """Return whether some vertex lies in different places for different cells."""

    def decide() -> bool:
        low, high = extremes(mesh, 0, _corner_positions(mesh))
        return anywhere(mesh.comm, (high - low > _noise(mesh)).any())

    return backend.kept(mesh.ufl_domain(), "is periodic", decide)


@dataclass(frozen=True)
class Corners:
    """The corners of the owned and ghost cells, each at `positions + windings @ periods`.

    Attributes:
        names: A number for the vertex at each corner, on which all cells and any number of ranks agree.
        positions: One place of that vertex, on which they agree too; shape (cells, corners, dimension).
        windings: By how many of each period the corner is away from there; shape (cells, corners, periods).
    """

    names: Indices
    positions: Array
    windings: Array
    periods: Array

    @classmethod
    def of(cls, mesh: Mesh) -> "Corners":
        """Find the corners of any mesh, periodic or not."""
        x = _corner_positions(mesh)
        names = np.asarray(mesh.geometry.input_global_indices)[corner_nodes(mesh)]
        if is_periodic(mesh) or _disagree(mesh, names):
            cells = Layout.of(mesh.comm, mesh.topology.index_map(mesh.topology.dim))
            own = cells.with_ghosts(cell_names(mesh))[:-1, None] * x.shape[1] + np.arange(x.shape[1])
            names = extremes(mesh, 0, own)[0]
            positions = extremes(mesh, 0, np.where((own == names)[..., None], x, np.inf))[0]
        else:
            positions = x
        basis = _lattice(mesh, (x - positions).reshape(-1, x.shape[2]))
        return cls(names, positions, np.rint((x - positions) @ np.linalg.pinv(basis)), basis)


def seam_sides(mesh: Mesh) -> Mask:
    """Return whether each facet of each owned and ghost cell lies on the seam; shape (cells, facets)."""
    facets = np.array(basix.topology(mesh.basix_cell())[-2])
    if not is_periodic(mesh):
        return np.zeros((len(corner_nodes(mesh)), len(facets)), bool)
    low, high = extremes(mesh, mesh.topology.dim - 1, _corner_positions(mesh)[:, facets].mean(axis=2))
    return (high - low > _noise(mesh)).any(axis=2)


def require_unfolded(mesh: Mesh) -> None:
    """Refuse a mesh whose sides are joined in the geometry too, so that some cells reach back across it."""
    x, dim = _corner_positions(mesh), mesh.topology.dim
    wide = (np.ptp(x, axis=1) > np.ptp(bounding_box(mesh), axis=1) / 2).any(axis=1)
    if dim != mesh.geometry.dim or not anywhere(mesh.comm, wide.any()):
        return
    # The two cells of a facet must lie on its opposite sides.
    facets = np.array(basix.topology(mesh.basix_cell())[-2])
    order = np.argsort(Corners.of(mesh).names[:, facets], axis=2)[..., :dim, None]
    sides = np.sign(np.linalg.det(np.take_along_axis(x[:, facets], order, 2) - x.mean(axis=1)[:, None, None]))
    owned, entities = mesh.topology.index_map(dim).size_local, cell_entities(mesh, dim - 1)
    layout = Layout.of(mesh.comm, mesh.topology.index_map(dim - 1))
    sums, beside = (
        layout.accumulate(np.bincount(entities[:owned].ravel(), each[:owned].ravel(), layout.local + 1))
        for each in (sides, np.broadcast_to(1.0 * wide[:, None], sides.shape))
    )
    if anywhere(mesh.comm, ((np.abs(sums) > 1) & (beside > 0)).any()):
        raise InputError(
            "this mesh is folded: some cells reach back over their neighbours. If it is to be periodic, give "
            "the cells on each side of the seam geometry nodes of their own, as `periodic` in box_domain and "
            "read_mesh does. DOLFINx's refine and interpolate_geometry lose those."
        )


def require_translations(mesh: Mesh) -> None:
    """Refuse a periodic mesh whose cells disagree about the shape of an edge that they share."""
    if not is_periodic(mesh) or mesh.topology.dim == 1:
        return
    cell, geometry = mesh.basix_cell(), mesh.geometry
    ends = np.array(basix.topology(cell)[1])
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    weights = element.tabulate(0, basix.geometry(cell)[ends].mean(axis=1))[0, :, :, 0]
    middles = weights @ geometry.x[geometry.dofmaps[0], : geometry.dim]
    order = np.argsort(Corners.of(mesh).names[:, ends], axis=2)
    halves = np.take_along_axis(_corner_positions(mesh)[:, ends], order[..., None], 2) - middles[:, :, None]
    low, high = extremes(mesh, 1, halves)
    gaps = np.abs(high - low).max(axis=(2, 3))
    allowed = _SAME_EDGE * np.abs(halves).max(axis=(2, 3)) + 4 * round_off(mesh).max()
    found = [(gaps[at], middles[at].tolist()) for at in _largest(gaps * (gaps > allowed))]
    if worst := max(mesh.comm.allgather(found)):
        raise InputError(
            f"the joined sides of this periodic mesh do not match: they differ by {worst[0][0]:.3g} near "
            f"{place(worst[0][1])}. Join only sides that are translates of each other, with three or more "
            "cells along each period."
        )


def with_own_nodes(mesh: Mesh, shape: fem.CoordinateElement, nodes: Array | None = None) -> Mesh:
    """Return a mesh with the same topology, in which each cell has geometry nodes of its own.

    Args:
        shape: The coordinate element.
        nodes: The nodes of the owned and ghost cells, shape (cells, nodes, dimension). By default zeros.
    """
    cells, count, dim = mesh.topology.index_map(mesh.topology.dim), shape.dim, mesh.geometry.dim
    ghosts = (cells.ghosts[:, None] * count + np.arange(count)).ravel()
    owners = cells.owners.repeat(count).astype(np.int32)
    index_map = common.IndexMap(mesh.comm, cells.size_local * count, ghosts, owners, 1103)
    table = np.arange((cells.size_local + cells.num_ghosts) * count, dtype=np.int32).reshape(-1, count)
    x = np.zeros((table.size, dim)) if nodes is None else np.ascontiguousarray(nodes.reshape(-1, dim))
    names = np.asarray(mesh.topology.original_cell_index)[:, None] * count + np.arange(count)
    geometry = create_geometry(index_map, table, shape, x, names.ravel())
    variant = basix.LagrangeVariant(shape.variant)
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), shape.degree, variant, shape=(dim,))
    return backend.with_geometry(mesh, geometry, ufl.Mesh(element))


def _corner_positions(mesh: Mesh) -> Array:
    return mesh.geometry.x[corner_nodes(mesh), : mesh.geometry.dim]


def _noise(mesh: Mesh) -> float:
    box = bounding_box(mesh)
    return float(_SAME_PLACE * np.ptp(box, axis=1).max() + 64 * np.spacing(np.abs(box).max()))


def _disagree(mesh: Mesh, names: Indices) -> bool:
    """Return whether the cells around a vertex give it different names."""
    return anywhere(mesh.comm, not np.array_equal(*extremes(mesh, 0, names)))


def _largest(values: Array) -> list[tuple]:
    """Return the index of the largest value, if there is a positive one."""
    return [np.unravel_index(values.argmax(), values.shape)] if (values > 0).any() else []


def _lattice(mesh: Mesh, shifts: Array) -> Array:
    """Return the shortest independent ones among all ranks' shifts, of which the others are sums."""
    noise, basis = _noise(mesh), np.zeros((0, shifts.shape[1]))
    shifts = shifts[np.abs(shifts).max(axis=1) > noise]
    shifts = np.where(np.abs(shifts) > noise, shifts, 0)
    shifts = shifts * np.sign(np.take_along_axis(shifts, np.abs(shifts).argmax(axis=1)[:, None], 1)) + 0.0
    for _ in range(shifts.shape[1]):
        lengths = np.linalg.norm(shifts, axis=1)
        outside = np.linalg.norm(shifts - shifts @ np.linalg.pinv(basis) @ basis, axis=1)
        rows = np.column_stack([lengths, shifts])[outside > _INDEPENDENT * lengths]
        if candidates := [row for own in mesh.comm.allgather(_first_row(rows)) for row in own]:
            basis = np.vstack([basis, min(candidates)[1:]])
    return basis[np.argsort(np.abs(basis).argmax(axis=1), kind="stable")]


def _first_row(rows: Array) -> list[list[float]]:
    return rows[np.lexsort(rows.T[::-1])[:1]].tolist()
