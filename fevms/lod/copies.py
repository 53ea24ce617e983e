"""Gives every coarse cell its own copy of its unknowns, so that the cells can be eliminated apart."""

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask, chunks, classify
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix
from fevms.scales.nesting import Nesting


class Copies:
    """The copies of the fine unknowns and multipliers, numbered in the order in which fine cells list them.

    An array of copies has a row for each, and a spare one for the index -1.

    Args:
        dofs: For each fine cell, its fine unknowns and then its multipliers.

    Attributes:
        table: The table of the cells' unknowns, numbered as copies.
        fine, multipliers: Its two parts.
        cell: The coarse cell of each copy.
        sharing: How many coarse cells have each copy's unknown.
        unknown: The global number of each copy's unknown.
    """

    def __init__(self, nesting: Nesting, dofs: Dofs) -> None:
        self._nesting, self._layout = nesting, dofs.layout
        present = dofs.table >= 0
        slots = dofs.table[present]
        cells = nesting.refinement.parent[np.nonzero(present)[0]].astype(np.int64)
        numbers, first = classify(cells * dofs.layout.local + slots)
        self.table = np.full(dofs.table.shape, -1, np.int32)
        self.table[present] = numbers
        self.fine, self.multipliers = np.hsplit(self.table, [nesting.dofs.table.shape[1]])
        self.cell, self._slot = cells[first], np.append(slots[first], -1)
        self.sharing = dofs.layout.count(self._slot)[self._slot]
        self.unknown = dofs.layout.global_indices[self._slot]

    def of(self, owned: np.ndarray) -> np.ndarray:
        """Return copies of values at the owned fine unknowns, and at the multipliers if those follow."""
        joint = np.zeros((self._layout.owned, *owned.shape[1:]), owned.dtype)
        joint[: len(owned)] = owned
        return self._layout.with_ghosts(joint)[self._slot]

    def shared_out(self, load: Array) -> Array:
        """Split an assembled load evenly among the cells around each unknown."""
        return self.of(load) / np.maximum(self.sharing, 1)[:, None]

    def joined(self, copies: Array) -> Array:
        """Return the owned fine coefficients of functions whose copies agree."""
        local = np.zeros((self._layout.local + 1, copies.shape[1]))
        local[self._slot] = copies
        return local[: self._nesting.dofs.layout.owned]

    def coarse_basis(self) -> Array:
        """Return a column for each basis function of a copy's coarse cell."""
        local = self._nesting.transfer.cellwise
        copies = np.zeros((len(self._slot), local.blocks.shape[2]))
        for cells in chunks(len(local.kinds), local.blocks[:1].size):
            copies[self.fine[cells]] = local.blocks[local.kinds[cells]]
        return copies

    def product(self, matrix: CellMatrix, copies: Array, rows: Indices | None = None) -> Array:
        """Return each coarse cell's part of a matrix times functions. By default the rows are fine ones."""
        own = Layout(MPI.COMM_SELF, len(copies))
        targets, sources = Dofs(own, self.fine if rows is None else rows), Dofs(own, self.fine)
        return CellMatrix(targets, sources, matrix.kinds, matrix.blocks).apply(copies)

    def by_cell(self, chosen: Mask) -> Indices:
        """Return the chosen copies of each owned coarse cell, padded with -1 to one width on all ranks."""
        copies = np.flatnonzero(chosen[:-1])
        counts = np.bincount(self.cell[copies], minlength=self._nesting.refinement.owned_parents)
        table = np.full((len(counts), max(self._layout.comm.allgather(counts.max(initial=1)))), -1)
        table[np.arange(table.shape[1]) < counts[:, None]] = copies
        return table
