"""The fine-scale problem with the inside of each coarse cell eliminated.

The unknowns of [[A, Bᵀ], [B, 0]] that a cell keeps are its ports: its multipliers, and its fine unknowns
that are shared or fixed. All work on patches is done on the ports, in arrays of shape (cells, ports,
columns). Saved closures rely on their order, which is that in which the cell's children list them.
"""

from functools import cached_property
from typing import cast

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask, add_at, chunks, classify, members
from fevms.algebra.elimination import Elimination
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.merging import Level
from fevms.closure.blocks import Blocks
from fevms.closure.copies import Copies
from fevms.errors import SingularError
from fevms.green.saddle import cellwise_system
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals

LARGEST_TRIAL_ERROR = 1e-5


class CondensedCells:
    """Each owned coarse cell's matrix S on its ports, and the way from fine arrays to the ports and back.

    Attributes:
        blocks: S.
        unknowns: Shape (cells, ports): global numbers; -1 for padding and for fixed unknowns.
        sharing, is_multiplier, stiffness: For each port. `sharing` counts the coarse cells that have it.
        fine_stiffness: For each owned fine unknown, about A's diagonal: it tells the unknown's unit.
    """

    def __init__(self, matrix: CellMatrix, functionals: Functionals, projector_name: str) -> None:
        self.nesting, self.matrix, self.functionals = functionals.nesting, matrix, functionals
        self.projector_name = projector_name
        self._constraints, boundary = cast(CellMatrix, functionals.matrix), functionals.boundary
        system = cellwise_system(matrix, self._constraints)
        self.copies = copies = Copies(self.nesting, system.rows)
        fixed = copies.of(np.concatenate([boundary.fine, boundary.coarse]))
        multiplier = copies.of(np.arange(system.rows.layout.owned) >= len(boundary.fine))
        self.fine_stiffness, pressures = _stiffness(matrix)
        if anywhere(self.nesting.comm, not self.fine_stiffness.all()):
            raise SingularError(
                "the operator is singular: it is zero on some unknowns. Check its coefficients."
            )
        stiffness, late = copies.of(self.fine_stiffness), copies.of(pressures)

        private = (copies.sharing == 1) & ~fixed & ~multiplier
        if not self._eliminate(system, private, late, stiffness):
            has_pressures = anywhere(self.nesting.comm, pressures.any())
            if not (has_pressures and self._eliminate(system, private & ~late, late, stiffness)):
                raise SingularError(
                    "the operator is singular inside a coarse cell, or so nearly that fewer than five digits "
                    "survive. Check its coefficients, or use other coarse cells."
                )
            report.fallback("closure: a coarse cell is singular inside, so the cells keep their pressures")
        self.unknowns = np.where(fixed, -1, copies.unknown)[self._ports]
        self.sharing, self.is_multiplier = copies.sharing[self._ports], multiplier[self._ports]
        self.stiffness = stiffness[self._ports]

    def condense(self, loads: Array) -> Array:
        """Carry copies of loads to the ports. They are changed in place, to what `expand` needs."""
        self._elimination.forward(loads)
        loads[-1] = 0
        return loads[self._ports]

    def expand(self, condensed: Array, at_ports: Array) -> Array:
        """Copies of the solution with these port values, in place of the loads that `condense` left."""
        condensed[self._ports] = at_ports
        self._elimination.backward(condensed)
        return condensed

    def extend(self, at_ports: Array) -> Array:
        """Copies of the functions that have these port values and no load inside the cells."""
        return self.expand(np.zeros((len(self.copies.sharing), at_ports.shape[2])), at_ports)

    def values(self, functions: Array) -> Array:
        """The port values of copies of fine functions."""
        return functions[self._ports]

    def images(self, functions: Array, transpose: bool = False) -> Array:
        """Each cell's part of Aw, or of Aᵀw, carried to the ports, for copies of functions w.

        Condensing (Aw, Bw) gives S times w's port values, which spares a pass and its round-off.
        """
        moments = self.copies.product(self._constraints, functions, self.copies.multipliers)
        return self.blocks.times(self.values(functions), transpose) - self.values(moments)

    @cached_property
    def basis_values(self) -> Array:
        """The port values of each cell's coarse basis functions."""
        return self.values(self.copies.coarse_basis())

    @cached_property
    def basis_images(self) -> Array:
        """The `images` of each cell's coarse basis functions."""
        return self.images(self.copies.coarse_basis())

    @cached_property
    def symmetric(self) -> bool:
        """Whether A is symmetric, so that one patch problem serves trial and test functions."""
        blocks = self.matrix.blocks
        for part in chunks(len(blocks), blocks[:1].size):
            sizes = np.abs(blocks[part].diagonal(axis1=1, axis2=2)) ** 0.5
            noise = 1e-14 * (sizes[:, None] * sizes[:, :, None] + np.abs(blocks[part]))
            if (np.abs(blocks[part] - blocks[part].swapaxes(1, 2)) > noise).any():
                return not anywhere(self.nesting.comm, True)
        return not anywhere(self.nesting.comm, False)

    def _eliminate(self, system: CellMatrix, inner: Mask, late: Mask, stiffness: Array) -> bool:
        """Eliminate the `inner` copies, the `late` ones last; False on all ranks if a trial solve fails."""
        copies, hierarchy, comm = self.copies, self.nesting.hierarchy, self.nesting.comm
        self._ports = copies.by_cell(~inner)
        stages = [*((labels, inner & ~late) for labels in hierarchy.within), (hierarchy.cells, inner)]
        levels = [Level.of_cells(copies.table)]
        for labels, eliminable in stages if len(copies.table) else ():
            levels.append(cast(Level, levels[-1].merge(labels, eliminable)))
        unit = np.divide(1, np.sqrt(stiffness), where=stiffness > 0, out=np.zeros(len(stiffness)))[:, None]
        trial = unit * np.random.default_rng(0).uniform(0, 1, unit.shape)
        try:
            with np.errstate(all="ignore"):
                self._elimination = Elimination(levels[1:], system.kinds, system.blocks)
                load = copies.product(self.matrix, trial)
                self.condense(load)
                error = np.abs(self.expand(load, self.values(trial)) - trial)
            failed = not (error <= LARGEST_TRIAL_ERROR * unit).all()
        except np.linalg.LinAlgError:
            failed = True
        if anywhere(comm, failed):
            return False
        self.blocks = Blocks.of(comm, len(self._ports), self._remainders(levels[-1].leaf))
        return True

    def _remainders(self, leaf: Indices) -> list[tuple[Indices, Indices, Array]]:
        """What the elimination left of the cells, reordered from its own order to that of the ports."""
        parts: list[tuple[Indices, Indices, Array]] = []
        for pattern, kinds, matrices in self._elimination.take_remainder():
            cells, orders = self.nesting.refinement.parent[leaf[pattern.groups]], np.argsort(pattern.outer)
            for alike in members(classify(orders)[0]) if orders.size else [np.arange(len(cells))]:
                used, renumbered = np.unique(kinds[alike], return_inverse=True)
                parts.append((cells[alike], renumbered, matrices[np.ix_(used, *[orders[alike[0]]] * 2)]))
        return parts


def _stiffness(matrix: CellMatrix) -> tuple[Array, Mask]:
    """The size of A's diagonal, and where it is zero, as for a pressure; there, the Schur complement's."""
    layout, table = matrix.rows.layout, matrix.rows.table

    def summed(by_cell: Array) -> Array:
        local = np.zeros((layout.local + 1, 1))
        add_at(local, table, by_cell)
        return layout.accumulate(local)[:, 0]

    diagonal = summed(np.abs(matrix.blocks.diagonal(axis1=1, axis2=2))[matrix.kinds])
    zero = diagonal == 0
    if anywhere(layout.comm, zero.any()):
        couplings = np.abs(matrix.blocks * matrix.blocks.swapaxes(1, 2))
        flexibility = np.divide(1, diagonal, where=~zero, out=np.zeros(len(zero)))[:, None]
        schur = CellMatrix(matrix.rows, matrix.columns, matrix.kinds, couplings).apply(flexibility)
        diagonal = np.where(zero, schur[:, 0], diagonal)
    return diagonal, zero
