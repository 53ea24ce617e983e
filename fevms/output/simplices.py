"""Loose simplices: arrays (simplices, corners, columns) whose first three columns are x, y and z.

No corner is shared, so values in further columns may jump from one simplex to the next.
"""

import itertools

import basix
import numpy as np

# By the corners of a simplex and how many lie below a plane: the edges that carry each piece of the cut.
_CUTS = {
    3: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
    4: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    },
}


def lattice(cell: basix.CellType, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points that cut each edge of the reference cell into `steps`, and simplices that fill it."""
    vertices = basix.geometry(cell)
    dim = vertices.shape[1]
    grid = np.indices((steps + 1,) * dim).reshape(dim, -1).T
    strides = (steps + 1) ** np.arange(dim)[::-1]
    # Each order of walking along the axes through a cube gives one of its simplices.
    walks = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    simplices = (np.flatnonzero((grid < steps).all(axis=1))[:, None, None] + walks).reshape(-1, dim + 1)
    if len(vertices) == dim + 1:
        # The part x ≥ y ≥ z of the cube shears onto the reference simplex.
        grid = -np.diff(grid, axis=1, append=0)
        inside = (grid >= 0).all(axis=1)
        simplices = (np.cumsum(inside) - 1)[simplices[inside[simplices].all(axis=1)]]
        grid = grid[inside]
    return grid / steps, simplices


def facet_lattice(cell: basix.CellType, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what `lattice` does, for the boundary of the reference cell."""
    vertices = basix.geometry(cell)
    dim = vertices.shape[1]
    points, simplices = lattice(basix.cell.subentity_types(cell)[dim - 1][0], steps)
    facets = [vertices[facet] for facet in basix.topology(cell)[dim - 1]]
    return (
        np.concatenate([facet[0] + points @ (facet[1:dim] - facet[0]) for facet in facets]),
        np.concatenate([simplices + index * len(points) for index in range(len(facets))]),
    )


def cut(samples: np.ndarray, simplices: np.ndarray, axis: int, level: float) -> np.ndarray:
    """Return where a column has this level in the `simplices` of `samples` (cells, points, columns)."""
    size = simplices.shape[1]
    below = (samples[..., axis] < level)[:, simplices].sum(axis=-1)
    pieces = []
    for count, shapes in _CUTS[size].items():
        cells, met = np.nonzero(below == count)
        corners = samples[cells[:, None], simplices[met]]
        corners = np.take_along_axis(corners, np.argsort(corners[..., axis], axis=1)[..., None], axis=1)
        for edges in np.array(shapes):
            start, end = corners[:, edges[:, 0]], corners[:, edges[:, 1]]
            share = (level - start[..., axis]) / (end[..., axis] - start[..., axis])
            pieces.append(start + share[..., None] * (end - start))
    return np.concatenate(pieces)


def thin(simplices: np.ndarray, box: np.ndarray, steps: int) -> np.ndarray:
    """Move corners to a grid of `steps` across `box` and drop the simplices that collapse.

    Neighbours move alike, so no gap opens, and what is left is bounded by the grid, not by the mesh.
    `box` has shape (2, columns); columns in which it has no extent stay as they are.
    """
    columns = np.flatnonzero(box[1] > box[0])
    lower, spacing = box[0, columns], (box[1] - box[0])[columns] / steps
    # The odd offset keeps round coordinates away from ties, which round-off would break either way.
    nodes = np.floor((simplices[..., columns] - lower) / spacing + 0.50137)
    keys = nodes @ (steps + 3.0) ** np.arange(len(columns))
    kept = (keys != np.roll(keys, 1, axis=1)).all(axis=1)
    simplices = simplices[kept]
    simplices[..., columns] = lower + spacing * nodes[kept]
    return simplices


def areas(triangles: np.ndarray) -> np.ndarray:
    sides = triangles[:, 1:, :3] - triangles[:, :1, :3]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=-1) / 2
