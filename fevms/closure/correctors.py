"""The corrected test functions v − Σ q_T of a localized closure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Indices, Mask, add_at, chunks
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import CellMatrix, from_blocks
from fevms.closure.cells import CondensedCells
from fevms.closure.patches import Batch, Patches
from fevms.scales.transfer import multiply_kinds


@dataclass(frozen=True)
class Pieces:
    """Test functions as a sum of pieces, each on one coarse cell. Any rank may hold any piece.

    Inside a cell a test function solves the adjoint problem, so its values at the ports determine it.
    """

    dofs: Indices  # (pieces,) the global coarse unknown whose test function it is part of
    cells: Indices  # (pieces,) the global coarse cell
    values: Array  # (pieces, ports)


class Correctors:
    """Collects the correctors q_T of the basis functions of every owned cell T, and subtracts them."""

    def __init__(self, cells: CondensedCells, patches: Patches, matrix: CellMatrix, fixed: Mask) -> None:
        transfer, layout = cells.nesting.transfer, patches.layout
        coarse = transfer.coarse
        adjoint = CellMatrix(matrix.columns, matrix.rows, matrix.kinds, matrix.blocks.swapaxes(1, 2))
        self._loads = cells.condense(cells.summed(multiply_kinds(adjoint, transfer.cellwise)), transpose=True)

        # One piece for each free coarse unknown and each cell that its correctors reach; the last is spare.
        wanted = (patches.members >= 0)[:, :, None] & ~coarse.layout.with_ghosts(fixed)[coarse.table][
            :, None, :
        ]
        keys = coarse.table[:, None, :].astype(np.int64) * layout.local + patches.members[:, :, None]
        pairs, numbers = np.unique(keys[wanted], return_inverse=True)
        self._piece = np.full(keys.shape, len(pairs))
        self._piece[wanted] = numbers
        self._values = np.zeros((len(pairs) + 1, self._loads.shape[1]))
        own = self._piece[patches.members == np.arange(layout.owned)[:, None]]
        add_at(self._values, own, cells.values_at_ports(transfer.cellwise).swapaxes(1, 2))
        dofs, holders = np.divmod(pairs, max(layout.local, 1))
        self.pieces = Pieces(
            coarse.layout.global_indices[dofs], layout.global_indices[holders], self._values[:-1]
        )

    def collect(self, batch: Batch) -> None:
        """Solve on some patches. `pieces` is complete once all are collected."""
        correctors = batch.solve(self._loads, transpose=True).swapaxes(2, 3)
        add_at(self._values, self._piece[batch.centres, : correctors.shape[1]], -correctors)


class TestFunctions:
    """Applies the test functions to loads that have been carried to the ports."""

    def __init__(self, pieces: Pieces, cells: CondensedCells) -> None:
        self.pieces, self._coarse = pieces, cells.nesting.transfer.coarse
        comm = cells.nesting.comm
        self._cell_layout, self._cells = Layout.reaching(comm, len(cells.kinds), pieces.cells)
        self._dof_layout, self._dofs = Layout.reaching(comm, self._coarse.layout.owned, pieces.dofs)

    def apply(self, loads: Array) -> Array:
        """The coarse right-hand sides of loads of shape (cells, ports, columns)."""
        result = np.zeros((self._dof_layout.local + 1, loads.shape[2]))
        add_at(result, self._dofs, self._by_piece(loads))
        return self._dof_layout.accumulate(result)

    def matrix(self, loads: Array) -> PETSc.Mat:
        """The sparse coarse matrix of loads that have one column for each basis function of their cell."""
        layout = self._coarse.layout
        columns = self._cell_layout.with_ghosts(layout.global_indices[self._coarse.table])[self._cells]
        return from_blocks(
            layout, layout, [(self.pieces.dofs[:, None], columns, self._by_piece(loads)[:, None])]
        )

    def _by_piece(self, loads: Array) -> Array:
        local = self._cell_layout.with_ghosts(loads)
        result = np.empty((len(self._cells), loads.shape[2]))
        for part in chunks(len(result), local[0].size):
            result[part] = (self.pieces.values[part, None] @ local[self._cells[part]])[:, 0]
        return result
