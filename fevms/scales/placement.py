"""Where each fine cell lies in its coarse one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, chunks, ranges
from fevms.algebra.layout import Layout, ask, offset
from fevms.meshes.entities import cell_names
from fevms.parallel import anywhere
from fevms.scales import subdivision

_INSIDE = 1e-9  # in the coordinates of a reference cell


@dataclass(frozen=True, eq=False)
class Placement:
    """A subdivision of the owned and ghost cells of a mesh. The children of a cell are consecutive.

    Attributes:
        cell: The type of the children.
        children: The vertices, in the parent's reference cell, of each sort of child.
        child: The sort of each fine cell.
        first_child: The first fine cell of each coarse cell, and last their total number.
        pattern_of: Labels that are equal only for coarse cells that are subdivided alike.
    """

    coarse: mesh.Mesh
    cell: basix.CellType
    children: Array
    child: Indices
    first_child: Indices
    pattern_of: Indices

    @classmethod
    def undivided(cls, coarse: mesh.Mesh) -> Placement:
        """Return the placement in which each cell is its own only child."""
        cell, zeros = coarse.basix_cell(), np.zeros(len(coarse.geometry.dofmaps[0]), int)
        return cls(coarse, cell, basix.geometry(cell)[None], zeros, np.arange(len(zeros) + 1), zeros)

    @cached_property
    def parent(self) -> Indices:
        """The coarse cell of each fine cell."""
        return np.repeat(np.arange(len(self.pattern_of)), np.diff(self.first_child))

    def names(self, parents: Layout) -> np.ndarray:
        """Return numbers for the fine cells that follow the input order of the coarse ones, on any ranks."""
        comm, counts = parents.comm, np.diff(self.first_child)
        original = cell_names(self.coarse)
        span = comm.allreduce(int(original.max(initial=0)), MPI.MAX) + 1
        usual = comm.allreduce(int(counts.max(initial=0)), MPI.MAX)

        def starts(rows: Indices) -> Indices:
            (numbers, sizes), found = rows.T, np.empty(len(rows), np.int64)
            order = np.argsort(numbers, kind="stable")
            found[order] = offset(comm, int(sizes.sum())) + np.cumsum(sizes[order]) - sizes[order]
            return found

        if span == parents.size and not anywhere(comm, (counts != usual).any()):
            first = original * usual
        else:
            rows = np.column_stack([original, counts[: parents.owned]])
            first = ask(comm, original * comm.size // span, rows, starts)
        return ranges(parents.with_ghosts(first)[:-1], counts)

    def coordinates_in(self, cells: Indices, points: Array) -> Array:
        """Map the parents' reference points, shape (cells, n, dimension), into those of fine cells."""
        sorts = self.child[cells]
        return (points - self.children[sorts, :1]) @ self._inverses[sorts]

    def holds(self, coordinates: Array) -> np.ndarray:
        """Return whether points, given in a fine cell's reference coordinates, lie in that cell."""
        return self._excess(coordinates) <= _INSIDE

    def find(self, parents: Indices, points: Array) -> Indices:
        """Return a fine cell that holds each point of a coarse cell's reference cell."""
        found = np.empty(len(parents), np.int64)
        for part in chunks(len(parents), 8):
            which, cells = self._candidates(parents[part], points[part])
            excess = self._excess(self.coordinates_in(cells, points[part][which, None])[:, 0])
            order = np.lexsort((excess, which))
            found[part] = cells[order[np.diff(which[order], prepend=-1) > 0]]
        return found

    def _candidates(self, parents: Indices, points: Array) -> tuple[Indices, Indices]:
        """Return pairs of a point and a cell whose box holds it. Consecutive cells lie together."""
        first, last = self.first_child[parents], self.first_child[parents + 1] - 1
        top = int((last - first).max()).bit_length()
        which, block = np.arange(len(points)), first >> top
        straddling = np.flatnonzero(last >> top != block)
        which, block = np.append(which, straddling), np.append(block, block[straddling] + 1)
        for level in range(top, -1, -1):
            if level < top:
                which, block = which.repeat(2), (2 * block[:, None] + [0, 1]).ravel()
            kept = (first[which] >> level <= block) & (block <= last[which] >> level)
            which, block = which[kept], block[kept]
            (low, high), x = self._boxes[level], points[which]
            kept = ((low[block] <= x) & (x <= high[block])).all(axis=1)
            which, block = which[kept], block[kept]
        return which, block

    @cached_property
    def _boxes(self) -> list[tuple[Array, Array]]:
        """For each level, the bounding boxes of the blocks of 2^level fine cells."""
        margin = 64 * np.finfo(float).eps
        boxes: list[tuple[Array, Array]] = [
            (self.children.min(axis=1)[self.child] - margin, self.children.max(axis=1)[self.child] + margin)
        ]
        while len(boxes[-1][0]) > 1:
            (low, high), pairs = boxes[-1], np.arange(0, len(boxes[-1][0]), 2)
            boxes.append((np.minimum.reduceat(low, pairs), np.maximum.reduceat(high, pairs)))
        return boxes

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(subdivision.jacobians(self.children)).swapaxes(1, 2)

    def _excess(self, coordinates: Array) -> Array:
        beyond = coordinates.max(axis=-1) if subdivision.is_box(self.cell) else coordinates.sum(axis=-1)
        return np.maximum(beyond - 1, -coordinates.min(axis=-1))
