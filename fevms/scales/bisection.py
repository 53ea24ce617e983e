"""Conforming subdivisions into simplices, refined by bisecting longest edges.

Simplices are held in the reference cells of their coarse cells. A vertex is named by a hash of its
weights on the coarse vertices, which all cells and ranks compute alike, and an edge by the sum of its
ends' names. So the subdivision does not depend on the number of ranks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import Layout
from fevms.meshes.entities import cell_entities
from fevms.meshes.periodic import Corners
from fevms.parallel import anywhere
from fevms.scales.placement import Placement
from fevms.scales.subdivision import vertex_weights

type Names = npt.NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Simplices:
    """The leaves of a forest of bisections, in the order of a walk through it.

    Attributes:
        corners: The corners of the coarse cells.
        parent: The owned or ghost coarse cell of each.
        points, names: Its vertices in the parent's reference cell, and their names.
        squares: The squared distances between its vertices, in space and in a metric that makes the
            roots equilateral; shape (leaves, 2, vertices, vertices).
        depth: How many bisections made it.
        source: The leaf that it came from in the last call of `bisected`.
    """

    coarse: mesh.Mesh
    corners: Corners
    parent: Indices
    points: Array
    names: Names
    squares: Array
    depth: Indices
    source: Indices

    @classmethod
    def of(cls, placement: Placement) -> Simplices:
        """Return the cells of a subdivision, with quadrilaterals cut in two."""
        points, parent = placement.children[placement.child], placement.parent
        if placement.cell == basix.CellType.quadrilateral:
            points, parent = points[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3, 2), parent.repeat(2)
        return cls.rooted(placement.coarse, parent, points)

    @classmethod
    def rooted(cls, coarse: mesh.Mesh, parent: Indices, points: Array) -> Simplices:
        """Return a forest whose roots are these simplices, sorted by parent."""
        corners = Corners.of(coarse)
        squares = _squared_distances(coarse, corners, parent, points)
        largest = coarse.comm.allreduce(squares.max(initial=0), MPI.MAX)
        equilateral = 1 - np.eye(points.shape[1]) + 1e-3 * np.sqrt(squares / largest)  # space breaks the ties
        squares = np.stack([squares, equilateral], axis=1)
        names = vertex_names(coarse, corners.names[parent], points)
        depth, source = np.zeros(len(parent), int), np.arange(len(parent))
        return cls(coarse, corners, parent, points, names, squares, depth, source)

    def edges(self) -> Names:
        """Return the names of each simplex's edges, in the order of `np.triu_indices`."""
        first, second = np.triu_indices(self.names.shape[1], 1)
        return self.names[:, first] + self.names[:, second]

    def bisected(self, times: Indices, keep_shape: bool = False) -> Simplices:
        """Bisect each simplex that often, and then whatever has a vertex in the middle of an edge.

        Args:
            keep_shape: Whether thin cells get children as thin as they are. Otherwise they get shorter ones.
        """
        # Lengths that are handed down lose the short edges of thin cells to round-off.
        afresh = _squared_distances(self.coarse, self.corners, self.parent, self.points)
        leaves = replace(
            self, squares=np.stack([afresh, self.squares[:, 1]], axis=1), source=np.arange(len(afresh))
        )
        comm, on_border = self.coarse.comm, _touches_other_ranks(self.coarse)
        cut = np.zeros(0, np.uint64)
        sieve = np.zeros(2**22, bool)  # of the names in `cut`, by their first bits
        while True:
            edges = leaves.edges()
            suspects = np.flatnonzero(sieve[edges >> 42].any(axis=1))
            chosen = times > 0
            chosen[suspects] |= np.isin(edges[suspects], cut).any(axis=1)
            if not anywhere(comm, chosen.any()):
                return leaves
            shared = on_border[leaves.parent[chosen]]
            leaves, new = leaves._split(chosen, int(keep_shape))
            new = np.concatenate([new, *comm.allgather(np.unique(new[shared]))])
            times, cut = (times - 1).repeat(1 + chosen), np.concatenate([cut, new])
            sieve[new >> 42] = True

    def _split(self, chosen: Mask, metric: int) -> tuple[Simplices, Names]:
        """Return the leaves after one bisection of the chosen ones, and the edges that this cuts."""
        ends = np.array(np.triu_indices(self.names.shape[1], 1))
        squares, edges, rows = self.squares[chosen], self.edges()[chosen], np.arange(chosen.sum())
        longest = np.lexsort((edges, squares[:, metric, ends[0], ends[1]]), axis=1)[:, -1]
        (i, j), old = ends[:, longest], np.flatnonzero(chosen)
        middle = (self.points[old, i] + self.points[old, j]) / 2
        name = vertex_names(self.coarse, self.corners.names[self.parent[old]], middle[:, None])[:, 0]
        medians = (squares[rows, :, i] + squares[rows, :, j]) / 2 - squares[rows, :, i, j][..., None] / 4

        copied = np.arange(len(chosen)).repeat(1 + chosen)
        arrays = ("parent", "points", "names", "squares", "depth", "source")
        new = replace(self, **{array: getattr(self, array)[copied] for array in arrays})
        for child, replaced in ((old + rows, j), (old + rows + 1, i)):
            new.points[child, replaced], new.names[child, replaced] = middle, name
            new.squares[child, :, replaced] = new.squares[child, :, :, replaced] = medians
            new.squares[child, :, replaced, replaced] = 0
            new.depth[child] += 1
        return new, edges[rows, longest]


def vertex_names(coarse: mesh.Mesh, corners: Indices, points: Array) -> Names:
    """Return the names of reference points, shape (cells, n, dimension), from those of the cells' corners."""
    weights = vertex_weights(coarse.basix_cell(), points)
    seeds = _scrambled(corners[:, None].astype(np.uint64) + 1)
    return _scrambled((_scrambled(seeds ^ weights.view(np.uint64)) * (weights > 0)).sum(axis=2))


def _scrambled(bits: np.ndarray) -> Names:
    """Apply the mixing function of the SplitMix64 generator."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return bits ^ (bits >> 31)


def _squared_distances(coarse: mesh.Mesh, corners: Corners, parent: Indices, points: Array) -> Array:
    """Return the squared distances between the vertices of each simplex.

    Sums run in one order, and whole periods are kept apart from them, so all cells agree to the last bit.
    """
    order = np.argsort(corners.names, axis=1)[parent]
    places = np.concatenate([corners.positions, corners.windings], axis=2)[parent[:, None], order]
    weights = np.take_along_axis(vertex_weights(coarse.basix_cell(), points), order[:, None], axis=2)
    x = reduce(np.add, (weights[..., k, None] * places[:, None, k] for k in range(order.shape[1])))

    def gaps(column: int) -> Array:
        return x[:, :, None, column] - x[:, None, :, column]

    dim = coarse.geometry.dim
    along = (
        gaps(axis) + sum(gaps(dim + k) * length for k, length in enumerate(corners.periods[:, axis]))
        for axis in range(dim)
    )
    return reduce(np.add, (gap**2 for gap in along))


def _touches_other_ranks(coarse: mesh.Mesh) -> Mask:
    """Return whether each coarse cell has a vertex that another rank sees too."""
    vertices = Layout.of(coarse.comm, coarse.topology.index_map(0))
    return (vertices.count(np.arange(vertices.local)) > 1)[cell_entities(coarse, 0)].any(axis=1)
