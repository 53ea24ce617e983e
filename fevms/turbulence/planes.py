"""Quadrature on the planes across one axis of any mesh."""

import itertools
from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fevms.algebra.arrays import Array, chunks
from fevms.meshes.entities import corner_nodes
from fevms.meshes.extent import bounding_box, round_off
from fevms.scales.samples import Samples

# A mesh whose vertices have more heights than this is taken to have no layers, and gets so many even planes.
_MOST_HEIGHTS = 257
_POINTS_AT_ONCE = 2**13
# By dimension, and by how many of a simplex's vertices are below a plane: the simplices of its cut. Each of
# their corners lies on the edge between two of those vertices, which are counted from the lowest.
_CUTS = {
    2: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
    3: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 2), (1, 3)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    },
}


class Planes:
    """Cuts a 2D or 3D mesh, as if its cells were straight. On simplices and boxes the cuts are exact.

    Args:
        degree: The degree of the elements whose functions are to be integrated.
    """

    def __init__(self, mesh: Mesh, axis: int, degree: int) -> None:
        self._mesh, self._axis, dim = mesh, axis, mesh.topology.dim
        self._ends, self._slack = bounding_box(mesh)[axis], round_off(mesh)[axis]
        self._corners = mesh.geometry.x[corner_nodes(mesh)[: mesh.topology.index_map(dim).size_local], :dim]
        self._simplices = np.arange(dim + 1)[None]
        if not mesh.ufl_cell().is_simplex:  # Each path along the edges of a box spans one simplex.
            steps = itertools.permutations(2 ** np.arange(dim))
            self._simplices, degree = np.cumsum([[0, *each] for each in steps], axis=1), degree * (dim - 1)
        cut = basix.CellType.interval if dim == 2 else basix.CellType.triangle
        points, self._weights = basix.make_quadrature(cut, degree)
        self._barycentric = np.column_stack([1 - points.sum(axis=1), points])

    def heights(self, per_layer: int) -> Array:
        """Return so many even heights in each layer of cells. Collective."""

        def distinct(heights: Array) -> Array:
            heights = np.sort(heights, axis=None)
            return heights[np.diff(heights, prepend=-np.inf) > self._slack][: _MOST_HEIGHTS + 1]

        layers = distinct(np.concatenate(self._mesh.comm.allgather(distinct(self._corners[..., self._axis]))))
        if len(layers) > _MOST_HEIGHTS:
            return np.linspace(self._ends[0], self._ends[1], _MOST_HEIGHTS)
        return np.append(np.linspace(layers[:-1], layers[1:], per_layer, endpoint=False).T, layers[-1])

    def quadrature(self, height: float) -> Iterator[tuple[Samples, Array]]:
        """Yield points of the owned cells on one plane, and their weights."""
        # A plane along facets belongs to the cells above it, unless it is the last.
        height += self._slack if height < self._ends[1] - 2 * self._slack else -2 * self._slack
        levels, reference = self._corners[..., self._axis], basix.geometry(self._mesh.basix_cell())
        near = np.flatnonzero((levels.min(axis=1) < height) & (levels.max(axis=1) >= height))
        cells, vertices = np.repeat(near, len(self._simplices)), np.tile(self._simplices, (len(near), 1))
        vertices = np.take_along_axis(vertices, np.argsort(levels[cells[:, None], vertices]), axis=1)
        below = (levels[cells[:, None], vertices] < height).sum(axis=1)
        for count, pieces in _CUTS[reference.shape[1]].items():
            chosen = np.flatnonzero(below == count)
            batches = chunks(len(chosen), len(self._weights), _POINTS_AT_ONCE)
            for part, edges in itertools.product(batches, pieces):
                own = cells[chosen[part], None]
                low, high = (vertices[chosen[part]][:, ends] for ends in np.transpose(edges))
                share = ((height - levels[own, low]) / (levels[own, high] - levels[own, low]))[..., None]
                corners = (1 - share) * self._corners[own, low] + share * self._corners[own, high]
                areas = np.abs(np.linalg.det(np.delete(corners[:, 1:] - corners[:, :1], self._axis, axis=2)))
                points = self._barycentric @ ((1 - share) * reference[low] + share * reference[high])
                yield Samples(self._mesh, own[:, 0], points), areas[:, None] * self._weights
