"""Refuses meshes on which results would be wrong without showing it."""

import basix
import numpy as np

from fevms.algebra.arrays import classify
from fevms.errors import InputError
from fevms.meshes.cells import Cells
from fevms.meshes.contents import Integers, Reals
from fevms.meshes.node_orders import lagrange

# Cubes of coordinates must not overflow.
_LARGEST = 1e50
_CHUNK = 4096


def flat_points(points: Reals, used: Integers, dim: int) -> Reals:
    """Return the first `dim` coordinates of `points`, once the others are known to be constant on `used`."""
    x = points[used]
    if not (np.abs(x) < _LARGEST).all():
        raise InputError(
            f"has a coordinate that is not finite, or beyond {_LARGEST:g}. Mesh the domain again."
        )
    extent = np.ptp(x, axis=0)
    if (extent[dim:] > 1e-10 * extent.max() + 1e-14 * np.abs(x).max()).any():
        fault, remedy, larger = {
            1: ("lines, and they are not parallel to the x axis", "Lay a 1D mesh along x", "Surface"),
            2: ("a surface, and it is not flat with constant z", "Lay a 2D mesh in the x-y plane", "Volume"),
        }[dim]
        raise InputError(
            f"holds only {fault}. {remedy}. For a {dim + 1}D mesh, run gmsh -{dim + 1} and define a "
            f"Physical {larger}: once there are physical groups, Gmsh saves nothing else."
        )
    return points[:, :dim]


def orientations(cells: Cells) -> Reals:
    """Return the sign of each cell's Jacobian determinant, and refuse a cell in which it changes."""
    divisions = 1 if cells.degree == 1 and cells.shape != "hexahedron" else 2 * cells.degree
    samples = basix.create_lattice(basix.CellType[cells.shape], divisions, basix.LatticeType.equispaced, True)
    gradients = lagrange(cells.shape, cells.degree).tabulate(1, samples)[1:, :, :, 0]
    signs = np.empty(len(cells.x))
    for start in range(0, len(signs), _CHUNK):
        x = cells.x[start : start + _CHUNK]
        jacobians = np.einsum("kqn,cni->cqik", gradients, x - x[:, :1], optimize=True)
        determinants = np.linalg.det(jacobians)
        mean = determinants.mean(axis=1)
        # What rounding the coordinates does to a determinant; thin cells in a layer stay well above it.
        lengths = np.sort(np.linalg.norm(jacobians, axis=2).max(axis=1), axis=1)
        noise = 1e-14 * np.abs(x).max(axis=(1, 2)) * lengths[:, 1:].prod(axis=1)
        sign = signs[start : start + _CHUNK] = np.sign(mean)
        # A straight angle in a corner gives a zero there, which does no harm.
        folded = (determinants * sign[:, None]).min(axis=1) < -noise - 1e-8 * np.abs(mean)
        if (flat := np.abs(determinants).max(axis=1) <= noise).any():
            raise InputError(
                f"has a degenerate cell, of size zero, {cells.near(start + int(flat.argmax()))}. "
                "Mesh the domain again."
            )
        if (folded := folded | (sign == 0)).any():
            raise InputError(
                f"has a tangled or non-convex cell {cells.near(start + int(folded.argmax()))}. Mesh that "
                "part more finely or with simplices; for curved cells, set Mesh.HighOrderOptimize in Gmsh."
            )
    return signs


def check_neighbours(cells: Cells, signs: Reals) -> None:
    """Refuse a facet with more than two cells, or with both of its cells on the same side."""
    local = cells.facets()
    facets = cells.vertices[:, local].reshape(-1, local.shape[1])
    numbers, _ = classify(np.sort(facets, axis=1))
    sides = (signs[:, None] * _reference_sides(cells)).ravel() * _turning(facets)
    overlapping = (np.abs(np.bincount(numbers, sides)) > 1) | (np.bincount(numbers) > 2)
    if overlapping.any():
        cell = int(overlapping[numbers].argmax()) // len(local)
        raise InputError(
            f"is tangled: cells overlap {cells.near(cell)}. Mesh the domain again, each part of it once."
        )


def _reference_sides(cells: Cells) -> Reals:
    """Return the side of each of its facets on which the reference cell lies, as ±1."""
    corners = basix.geometry(basix.CellType[cells.shape])
    return np.sign(np.linalg.det(corners[cells.facets()[:, : cells.dim]] - corners.mean(axis=0)))


def _turning(facets: Integers) -> Integers:
    """Return ±1 for each facet's orientation, against one that depends on its vertex numbers alone."""
    count = facets.shape[1]
    if count <= 2:
        return np.where(facets[:, 0] <= facets[:, -1], 1, -1)
    cycle = facets[:, [0, 1, 3, 2]] if count == 4 else facets
    rows, lowest = np.arange(len(cycle)), cycle.argmin(axis=1)
    return np.sign(cycle[rows, lowest - 1] - cycle[rows, (lowest + 1) % count])


def coincident_vertices(cells: Cells) -> int:
    """Return how many vertices lie, up to rounding, where another one does."""
    _, first = np.unique(cells.vertices, return_index=True)
    x = cells.x[:, : cells.vertices.shape[1]].reshape(-1, cells.dim)[first]
    # The odd offset keeps round coordinates away from the borders of the bins.
    width = 1e-10 * np.ptp(x, axis=0) + 1e-14 * np.abs(x).max(axis=0)
    bins = np.floor((x - x.min(axis=0)) / width + 0.382).astype(np.int64)
    return len(x) - len(classify(bins)[1])
