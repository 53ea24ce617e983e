"""The fine-scale problem with the inside of each coarse cell eliminated, the cells kept apart."""

from typing import cast

import numpy as np

from fevms.algebra.arrays import Array, add_at, batches, classify, multiply
from fevms.algebra.elimination import Elimination
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.merging import Level
from fevms.errors import InputError, SingularError
from fevms.green.saddle import cellwise_system
from fevms.parallel import failing_together
from fevms.projectors.functionals import Functionals


class CondensedCells:
    """Each owned coarse cell's saddle-point matrix on its ports.

    A cell's ports are its multipliers and its fine unknowns that are shared or fixed, in the order in
    which its children list them. Every cell has its own copy of all its unknowns; a "copies" array has
    one row for each, and a spare one.

    Attributes:
        kinds, blocks: The kind of each cell and each kind's matrix, padded with zeros to one size.
        unknowns: Shape (cells, ports): global numbers; -1 for padding and for fixed unknowns.
        sharing: Shape (cells, ports): how many coarse cells have the unknown.
        is_multiplier: Shape (cells, ports).
        cell_of_copy: The cell of each copy but the spare one.
    """

    def __init__(self, matrix: CellMatrix, functionals: Functionals) -> None:
        self.nesting = nesting = functionals.nesting
        if not isinstance(functionals.matrix, CellMatrix):
            raise InputError("patches need a projector whose form has dx and ds integrals only")
        system, boundary = cellwise_system(matrix, functionals.matrix), functionals.boundary
        layout, slots = system.rows.layout, system.rows.table
        parent = nesting.refinement.parent[: len(slots), None]
        copies, first = classify((parent * (layout.local + 1) + slots + 1).ravel())
        copies, slot_of = (
            np.where(slots < 0, -1, copies.reshape(slots.shape)),
            np.append(slots.ravel()[first], -1),
        )
        fixed = layout.with_ghosts(np.concatenate([boundary.fine, boundary.coarse]))[slot_of]
        multiplier = layout.with_ghosts(np.arange(layout.owned) >= len(boundary.fine))[slot_of]
        sharing = layout.count(slot_of)[slot_of]
        self._copies, self._count = copies[:, : matrix.blocks.shape[1]], len(slot_of)
        self.cell_of_copy = parent[first // slots.shape[1], 0]
        self._sharing = np.maximum(sharing, 1)[:, None]

        levels = [Level.of_cells(copies)]
        for labels in (*nesting.hierarchy.within, nesting.hierarchy.cells) if len(slots) else ():
            levels.append(cast(Level, levels[-1].merge(labels, (sharing == 1) & ~fixed & ~multiplier)))
        with failing_together(nesting.comm):
            try:
                self._elimination = Elimination(levels[1:], system.kinds, system.blocks)
            except np.linalg.LinAlgError as error:
                raise SingularError("the operator is singular inside a coarse cell") from error
        self._collect_ports(
            parent[levels[-1].leaf, 0],
            max(nesting.comm.allgather(levels[-1].table.shape[1] * bool(len(slots)))),
        )
        self.unknowns = np.where(fixed, -1, layout.global_indices[slot_of])[self._ports]
        self.sharing, self.is_multiplier = sharing[self._ports], multiplier[self._ports]

    def _collect_ports(self, cell_of_group: np.ndarray, width: int) -> None:
        self._ports = np.full((len(cell_of_group), width), -1)
        self.kinds = np.zeros(len(cell_of_group), np.int64)
        blocks = [np.zeros((0, width, width))]
        for pattern, kinds, matrices in self._elimination.take_remainder():
            cells, order = cell_of_group[pattern.groups], np.argsort(pattern.outer[0])
            self._ports[cells, : len(order)] = pattern.outer[:, order]
            self.kinds[cells] = kinds + sum(map(len, blocks))
            padding = (0, width - len(order))
            blocks.append(np.pad(matrices[:, order[:, None], order], ((0, 0), padding, padding)))
        self.blocks = np.concatenate(blocks)

    def summed(self, matrix: CellMatrix, x: Array | None = None) -> Array:
        """Copies that hold each coarse cell's own part of a matrix times x.

        Without x, the columns are those of the matrix's blocks.
        """
        local = None if x is None else matrix.columns.layout.with_ghosts(x)
        copies = np.zeros((self._count, matrix.blocks.shape[2] if x is None else x.shape[1]))
        for cells in batches(matrix.blocks, len(matrix.kinds), copies.shape[1]):
            kinds = matrix.kinds[cells]
            terms = (
                matrix.blocks[kinds]
                if local is None
                else multiply(matrix.blocks, kinds, local[matrix.columns.table[cells]])
            )
            add_at(copies, self._copies[cells], terms)
        return copies

    def shared_out(self, load: Array) -> Array:
        """Copies that split an assembled load evenly among the cells around each unknown."""
        dofs = self.nesting.dofs
        copies = np.zeros((self._count, load.shape[1]))
        copies[self._copies] = dofs.layout.with_ghosts(load)[dofs.table]
        return copies / self._sharing

    def values_at_ports(self, matrix: CellMatrix) -> Array:
        """The port values of functions that the blocks' columns give on each fine cell."""
        copies = np.zeros((self._count, matrix.blocks.shape[2]))
        for cells in batches(matrix.blocks, len(matrix.kinds), 1):
            copies[self._copies[cells]] = matrix.blocks[matrix.kinds[cells]]
        return copies[self._ports]

    def condense(self, copies: Array, transpose: bool = False) -> Array:
        """Carry loads to the ports, shape (cells, ports, columns). `copies` is then ready for `expand`."""
        self._elimination.forward(copies, transpose)
        copies[-1] = 0
        return copies[self._ports]

    def expand(self, copies: Array, at_ports: Array) -> Array:
        """The solution on each fine cell, shape (fine cells, unknowns, columns), from its port values."""
        copies[self._ports] = at_ports
        self._elimination.backward(copies)
        return copies[self._copies]
