"""Subdivisions of a reference cell. A child is the array of its vertices, shape (vertices, dimension).

Every child is an affine image of the reference cell, and every coordinate is a dyadic fraction, so
that comparisons of coordinates are exact.
"""

import basix
import numpy as np

from fevms.algebra.arrays import Array, Indices

# Each child's vertices, as midpoints of two of the parent's. The tetrahedra are in Bey's order, which
# keeps their shapes from degrading.
_SIMPLEX_CHILDREN = {
    2: ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def is_box(cell: basix.CellType) -> bool:
    """Return whether the cell is a product of intervals."""
    return cell in (basix.CellType.interval, basix.CellType.quadrilateral, basix.CellType.hexahedron)


def halves(cell: basix.CellType) -> Array:
    """Return the 2^dimension children of one uniform refinement."""
    corners = basix.geometry(cell)
    if is_box(cell):
        return (corners[:, None] + corners) / 2
    table = _SIMPLEX_CHILDREN[corners.shape[1]]
    return corners[[[[int(end) for end in pair] for pair in child.split()] for child in table]].mean(axis=2)


def halve(cell: basix.CellType, children: Array, times: int) -> Array:
    """Refine each child uniformly. The descendants of a child stay together, in a fixed order."""
    corners = halves(cell).reshape(-1, children.shape[2])
    for _ in range(times):
        children = map_points(children, corners).reshape(-1, *children.shape[1:])
    return children


def jacobians(children: Array) -> Array:
    """Return the Jacobian of the map from the reference cell onto each child."""
    _, vertices, dimension = children.shape
    along_axes = [1, 2, 4] if vertices == 8 else list(range(1, dimension + 1))
    return (children[:, along_axes] - children[:, :1]).swapaxes(1, 2)


def map_points(children: Array, points: Array) -> Array:
    """Return the images of reference points in each child, shape (children, points, dimension)."""
    return children[:, :1] + points @ jacobians(children).swapaxes(1, 2)


def vertex_weights(cell: basix.CellType, points: Array) -> Array:
    """Return the linear or multilinear weight of each vertex at each point, free of round-off."""
    if is_box(cell):
        return np.where(basix.geometry(cell) == 1, points[..., None, :], 1 - points[..., None, :]).prod(
            axis=-1
        )
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def supports(cell: basix.CellType, points: Array) -> Indices:
    """Return, for each point, the vertices of the smallest entity that holds it, as a bit set."""
    weights = vertex_weights(cell, points)
    return (weights > 0) @ (1 << np.arange(weights.shape[-1]))


def bit_set(vertices: list[int]) -> int:
    """Return an entity's vertices in the form that `supports` uses."""
    return sum(1 << vertex for vertex in vertices)


def clamp(cell: basix.CellType, points: Array) -> Array:
    """Move points that lie outside the reference cell onto its boundary."""
    points = np.clip(points, 0, 1)
    return points if is_box(cell) else points / np.maximum(1, points.sum(axis=-1, keepdims=True))
