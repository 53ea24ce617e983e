"""The corrected basis functions v − Σ q_T of a localized closure."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask, add_at, chunks
from fevms.algebra.layout import Dofs, Layout, deliver
from fevms.algebra.matrices import AssembledMatrix, from_blocks
from fevms.lod.cells import CondensedCells
from fevms.lod.patches import Patches, Responses


@dataclass(frozen=True)
class Pieces:
    """Functions as a sum of pieces, each on one coarse cell. Any rank may hold any piece.

    Inside a cell such a function solves the problem without a load, so its port values determine it.
    """

    dofs: Indices  # (pieces,) the global coarse unknown whose function it is part of
    cells: Indices  # (pieces,) the global coarse cell
    values: Array  # (pieces, ports)

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Correctors:
    """Subtracts from the basis functions of every owned cell T their correctors q_T.

    Args:
        left_out: The owned coarse unknowns that need no function.

    Attributes:
        pieces: Complete once all patches are collected.
    """

    def __init__(self, patches: Patches, left_out: Mask) -> None:
        coarse, layout = patches.cells.nesting.transfer.coarse, patches.layout
        # One piece for each coarse unknown and each cell that its correctors reach; the last is spare.
        wanted = (patches.members >= 0)[..., None] & ~coarse.layout.with_ghosts(left_out)[coarse.table][
            :, None
        ]
        keys = coarse.table[:, None, :].astype(np.int64) * layout.local + patches.members[..., None]
        pairs, numbers = np.unique(keys[wanted], return_inverse=True)
        self._piece = np.full(keys.shape, len(pairs))
        self._piece[wanted] = numbers
        self._values = np.zeros((len(pairs) + 1, patches.cells.unknowns.shape[1]))
        own = self._piece[np.arange(layout.owned), patches.slots]
        add_at(self._values, own, patches.cells.basis_values.swapaxes(1, 2))
        dofs, holders = np.divmod(pairs, max(layout.local, 1))
        self.pieces = Pieces(
            coarse.layout.global_indices[dofs], layout.global_indices[holders], self._values[:-1]
        )

    def collect(self, responses: Responses) -> None:
        """Subtract the correctors, which are the first columns of these responses."""
        (_, count, width), functions = responses.places.shape, self._piece.shape[2]
        for part in chunks(len(responses.centres), count * width * functions):
            pieces = self._piece[responses.centres[part], :count, :, None]
            entries = pieces * self._values.shape[1] + np.arange(width)
            terms = np.negative(responses.at_ports(part)[..., :functions].swapaxes(2, 3), order="C")
            add_at(self._values.reshape(-1, 1), entries, terms)


class Basis:
    """Corrected functions, sorted by the owned cells that they reach.

    Attributes:
        dofs: For each cell, the coarse unknowns whose functions reach it.
        values: Shape (cells, functions, ports).
    """

    def __init__(self, pieces: Pieces, cells: CondensedCells) -> None:
        comm, coarse = cells.nesting.comm, cells.nesting.transfer.coarse.layout
        self._cells, self._coarse = Layout(comm, len(cells.unknowns)), coarse
        keys, ports = pieces.cells * coarse.size + pieces.dofs, pieces.values.shape[1]
        home = np.searchsorted(self._cells.offsets, pieces.cells, side="right") - 1
        own, others = np.flatnonzero(home == comm.rank), np.unique(home[home != comm.rank]).tolist()
        arrived = deliver(comm, {rank: (keys[home == rank], pieces.values[home == rank]) for rank in others})
        keys = np.concatenate([keys[own], *(each for each, _ in arrived.values())])
        pairs, pair_of = np.unique(keys, return_inverse=True)
        cell, dofs = np.divmod(pairs - self._cells.start * coarse.size, coarse.size)
        column = np.arange(len(cell)) - np.searchsorted(cell, cell)
        table = np.full((self._cells.owned, max(comm.allgather(column.max(initial=0))) + 1), -1)
        layout, table[cell, column] = Layout.reaching(comm, coarse.owned, dofs)
        self.dofs, self.values = Dofs(layout, table), np.zeros((*table.shape, ports))
        rows, start = (cell * table.shape[1] + column)[pair_of], 0
        parts = (pieces.values[own[part]] for part in chunks(len(own), ports))
        for values in chain(parts, (each for _, each in arrived.values())):
            add_at(self.values.reshape(-1, ports), rows[start : start + len(values)], values)
            start += len(values)

    @property
    def pieces(self) -> Pieces:
        """The functions, cut into one piece for each of them on each owned cell."""
        cell, column = np.nonzero(self.dofs.table >= 0)
        dofs = self.dofs.layout.global_indices[self.dofs.table[cell, column]]
        return Pieces(dofs, self._cells.start + cell, self.values[cell, column])

    def combined(self, coefficients: Array) -> Array:
        """Return the port values of the functions with these coarse coefficients."""
        return self.values.swapaxes(1, 2) @ self.dofs.layout.with_ghosts(coefficients)[self.dofs.table]

    def tested(self, loads: Array) -> Array:
        """Return the coarse right-hand sides of loads that have been carried to the ports."""
        result = np.zeros((self.dofs.layout.local + 1, loads.shape[2]))
        add_at(result, self.dofs.table, self.values @ loads)
        return self.dofs.layout.accumulate(result)

    def matrix(self, loads: Array, columns: Dofs) -> AssembledMatrix:
        """Return the sparse coarse matrix of loads on the ports, which have a column for each unknown."""
        i, j = (dofs.layout.global_indices[dofs.table] for dofs in (self.dofs, columns))
        matrix = from_blocks(self._coarse, self._coarse, [(i, j, self.values @ loads)])
        return AssembledMatrix(matrix, (self._coarse, self._coarse))
