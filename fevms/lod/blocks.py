"""Square matrices of unequal size. A locally refined cell can have a hundred times the ports of others."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Indices, chunks, classify
from fevms.algebra.layout import Layout


@dataclass(frozen=True)
class CellBlocks:
    """A matrix for each cell. Equal ones are stored once, and those of like size are padded to one stack."""

    stacks: list[Array]  # ascending in size, with the same sizes on all ranks
    stack_of: Indices  # (cells,)
    row_of: Indices  # (cells,) the place in that stack

    @property
    def kinds(self) -> Indices:
        """A label for each cell, which is the same for those that share their matrix."""
        return self.row_of * len(self.stacks) + self.stack_of

    @property
    def widths(self) -> Indices:
        """The padded size of each cell's matrix."""
        return np.array([stack.shape[1] for stack in self.stacks])[self.stack_of]

    def diagonals(self) -> Array:
        """Return the diagonals, with the shape (cells, widest)."""
        result = np.zeros((len(self.row_of), self.stacks[-1].shape[1]))
        for index, stack in enumerate(self.stacks):
            chosen = self.stack_of == index
            result[chosen, : stack.shape[1]] = stack.diagonal(axis1=1, axis2=2)[self.row_of[chosen]]
        return result

    def take(self, cells: Indices, width: int) -> Array:
        """Return the matrices of some cells, padded to a width."""
        result = np.zeros((len(cells), width, width))
        for index in np.unique(self.stack_of[cells]):
            stack, chosen = self.stacks[index], self.stack_of[cells] == index
            result[chosen, : stack.shape[1], : stack.shape[1]] = stack[self.row_of[cells[chosen]]]
        return result

    def stacked(self, cells: Indices, width: int) -> tuple[Indices, Array]:
        """Return a stack of this width that holds the matrices of some cells, and each one's place in it."""
        stack = self.stacks[self.stack_of[cells[0]]]
        if stack.shape[1] == width and (self.stack_of[cells] == self.stack_of[cells[0]]).all():
            return self.row_of[cells], stack
        kinds, first = classify(self.kinds[cells])
        return kinds, self.take(cells[first], width)

    def times(self, x: Array, transpose: bool = False) -> Array:
        """Return each cell's matrix times its part of x, of shape (cells, widest, columns)."""
        result = np.zeros(x.shape)
        for index, stack in enumerate(self.stacks):
            cells, size = np.flatnonzero(self.stack_of == index), stack.shape[1]
            for part in chunks(len(cells), size * size):
                matrices = stack[self.row_of[cells[part]]]
                matrices = matrices.swapaxes(1, 2) if transpose else matrices
                result[cells[part], :size] = matrices @ x[cells[part], :size]
        return result

    def with_ghosts(self, cells: Layout) -> CellBlocks:
        """Return the matrices of the owned cells and of a layout's ghosts."""
        if cells.comm.size == 1:
            return self
        stack_of, row_of = cells.with_ghosts(self.stack_of)[:-1], np.zeros(cells.local, np.int64)
        stacks = []
        for index, stack in enumerate(self.stacks):
            rows = cells.with_ghosts(self.row_of + Layout(cells.comm, len(stack)).start)[:-1]
            layout, slots = Layout.reaching(cells.comm, len(stack), rows[stack_of == index])
            stack = layout.with_ghosts(stack)[:-1]
            same, distinct = classify(stack)  # other ranks have their own numbers for equal cells
            stacks.append(stack[distinct])
            row_of[stack_of == index] = same[slots]
        return CellBlocks(stacks, stack_of, row_of)


def size_classes(comm: MPI.Comm, counts: Indices) -> tuple[list[int], Indices]:
    """Return a few ascending sizes, the same on all ranks, and the least of them that holds each count."""
    present = sorted({1}.union(*comm.allgather(np.unique(counts).tolist())))
    sizes = [present[-1]]
    for size in reversed(present[1:]):
        if size <= sizes[0] / 1.5:
            sizes.insert(0, size)
    return sizes, np.searchsorted(sizes, counts)
