"""The fine-scale problem with the inside of each coarse cell eliminated.

The unknowns of [[A, Bᵀ], [B, 0]] that a cell keeps are its ports: its multipliers, and its fine unknowns
that are shared or fixed. All work on patches is done on the ports, in arrays of shape (cells, ports,
columns). Saved closures rely on their order, which is that in which the cell's children list them.
"""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import ufl

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask, add_at, chunks, classify
from fevms.algebra.dissection import APART, Hierarchy
from fevms.algebra.factors import Factors, factorize
from fevms.algebra.fronts import Fronts
from fevms.algebra.inverse import SINGULAR_ERROR
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.plain import PlainFactors
from fevms.errors import SingularError
from fevms.green.saddle import cellwise_system
from fevms.lod.blocks import CellBlocks, size_classes
from fevms.lod.copies import Copies
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals
from fevms.projectors.null_space import WEAK_FOR_ITERATIONS, Levels, WeakModes

_ASYMMETRY = 1e-14  # what round-off leaves in the entries of a symmetric form


class CondensedCells:
    """Each owned coarse cell's matrix S on its ports, and the way from fine arrays to the ports and back.

    Attributes:
        blocks: S.
        unknowns: Shape (cells, ports): global numbers; -1 for padding and for fixed unknowns.
        sharing, is_multiplier: For each port. `sharing` counts the coarse cells that have it.
        sizes: For each port, about its pivot: A's diagonal, or for a multiplier the cell's part of BA⁻¹Bᵀ.
        fine_stiffness: For each owned fine unknown, about A's diagonal: it tells the unknown's unit.
        levels: The amplitudes of the modes on which A is singular or nearly so.
    """

    def __init__(
        self, form: ufl.Form, matrix: CellMatrix, functionals: Functionals, projector_name: str
    ) -> None:
        self.nesting, self.matrix, self.functionals = functionals.nesting, matrix, functionals
        self.projector_name = projector_name
        self.levels = Levels(
            functionals.spaces.weak_modes(form, matrix, WEAK_FOR_ITERATIONS), functionals.fine.free_part
        )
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
        stiffness, late = copies.of(self.fine_stiffness), copies.of(pressures | functionals.fine.auxiliary)

        private = (copies.sharing == 1) & ~fixed & ~multiplier
        mixed = self.nesting.fine.ufl_element().is_mixed
        if not any(self._eliminate(system, private, delay, stiffness) for delay in (mixed, not mixed)):
            if not (mixed and self._eliminate(system, private & ~late, False, stiffness)):
                raise SingularError(
                    "the operator is singular inside a coarse cell, or so nearly that fewer than five digits "
                    "survive. Check its coefficients, or use other coarse cells."
                )
            report.fallback("closure: a coarse cell is singular inside, so the cells keep their pressures")
        self.unknowns = np.where(fixed, -1, copies.unknown)[self._ports]
        self.sharing, self.is_multiplier = copies.sharing[self._ports], multiplier[self._ports]
        flexibility = np.divide(1, stiffness, where=stiffness > 0, out=np.zeros(len(stiffness)))[:, None]
        squares = replace(self._constraints, blocks=self._constraints.blocks**2)
        sizes = stiffness + copies.product(squares, flexibility, copies.multipliers)[:, 0]
        self.sizes = sizes[self._ports] + self.is_multiplier * np.abs(self.blocks.diagonals())

    def balanced(self, load: Array) -> Array:
        """Return the load without an imbalance of round-off or quadrature, and refuse a larger one."""
        if not self.levels.is_complete:
            raise SingularError(
                "the operator is singular, and its null space is not its adjoint's, so a closure cannot tell "
                'whether a solution exists. Use method="direct".'
            )
        if (null := self.levels.null_space) is None:
            return load
        values = self.functionals.boundary.values()
        residual = load - self.matrix.apply(values)
        null.require_compatible(residual, self.matrix.apply, values, values)
        return load + null.balanced(residual) - residual

    def massless_modes(self, mass: CellMatrix) -> WeakModes | None:
        """Return the coarse null space of a time step, which is that of A in the fields without mass."""
        modes = () if self.levels.null_space is None else self.levels.null_space.modes
        massless = [mode for mode in modes if not anywhere(self.nesting.comm, mass.apply(mode.vector).any())]
        coarse = [self.functionals.coarse_mode(mode) for mode in massless]
        return WeakModes.null(self.functionals.coarse.layout, coarse) if coarse else None

    def condense(self, loads: Array) -> Array:
        """Carry copies of loads to the ports. They are changed in place, to what `expand` needs."""
        for factors in self._factors:
            factors.forward(loads)
        loads[-1] = 0
        return loads[self._ports]

    def expand(self, condensed: Array, at_ports: Array) -> Array:
        """Return copies of the solution with these port values, in place of the condensed loads."""
        condensed[self._ports] = at_ports
        for factors in self._factors:
            factors.backward(condensed)
        return condensed

    def extend(self, at_ports: Array) -> Array:
        """Return copies of the functions that have these port values and no load inside the cells."""
        return self.expand(np.zeros((len(self.copies.sharing), at_ports.shape[2])), at_ports)

    def values(self, functions: Array) -> Array:
        """Return the port values of copies of fine functions."""
        return functions[self._ports]

    def images(self, functions: Array, transpose: bool = False) -> Array:
        """Return each cell's part of Aw, or of Aᵀw, carried to the ports, for copies of functions w.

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
        return is_symmetric(self.matrix)

    def _eliminate(self, system: CellMatrix, inner: Mask, may_delay: bool, stiffness: Array) -> bool:
        """Eliminate the `inner` copies. Return False on all ranks if a known solution is then missed."""
        copies, comm = self.copies, self.nesting.comm
        self._ports = copies.by_cell(~inner)
        sizes, stack_of = size_classes(comm, (self._ports >= 0).sum(axis=1))
        unit = np.divide(1, np.sqrt(stiffness), where=stiffness > 0, out=np.zeros(len(stiffness)))[:, None]
        trial = unit * np.random.default_rng(0).uniform(0, 1, unit.shape)
        self._factors: list[Factors | PlainFactors] = []
        stacks: list[Array] = [np.zeros((0, size, size)) for size in sizes]
        row_of = np.zeros_like(stack_of)
        try:
            with np.errstate(all="ignore"):
                for index in np.unique(stack_of):
                    chosen = stack_of == index
                    cells, row_of[cells], stacks[index] = self._factorize(
                        system, inner, may_delay, chosen, sizes[index]
                    )
                load = copies.product(self.matrix, trial)
                self.condense(load)
                error = np.abs(self.expand(load, self.values(trial)) - trial)
            failed = not (error <= SINGULAR_ERROR * unit).all()
        except np.linalg.LinAlgError:
            failed = True
        self.blocks = CellBlocks(stacks, stack_of, row_of)
        return not anywhere(comm, failed)

    def _factorize(
        self, system: CellMatrix, inner: Mask, may_delay: bool, chosen: Mask, size: int
    ) -> tuple[Indices, Indices, Array]:
        """Return the chosen cells, the kind of each, and the kinds' S, in the order of the ports."""
        parent = self.nesting.refinement.parent[: len(system.kinds)]
        hierarchy = self.nesting.hierarchy.split(parent)
        among = chosen[parent[hierarchy.order]]
        children, gaps = hierarchy.order[among], hierarchy.gaps[among]
        gaps[-1] = APART
        in_a_row = Hierarchy(np.arange(len(children)), gaps, hierarchy.cells_first)
        fronts = Fronts(self.copies.table[children], inner, in_a_row)
        self._factors.append(factorize(fronts, system.kinds[children], system.blocks, may_delay))
        table, kinds, blocks = self._factors[-1].take_remainder()
        if inner[table].any():
            raise np.linalg.LinAlgError("an unknown has found no pivot inside its cell")
        orders = np.argsort(np.where(table < 0, len(inner), table), kind="stable")
        kinds, first = classify(old_kinds := kinds, orders)
        stack, width, orders = np.zeros((len(first), size, size)), table.shape[1], orders[first]
        for part in chunks(len(first), width**2):
            entries = (orders[part] + width * old_kinds[first[part], None])[:, :, None] * width
            stack[part, :width, :width] = blocks.ravel()[entries + orders[part, None]]
        return parent[children[gaps == APART]], kinds, stack


def is_symmetric(matrix: CellMatrix) -> bool:
    """Return whether every cell's block is symmetric, up to round-off."""
    blocks = matrix.blocks
    for part in chunks(len(blocks), blocks[:1].size):
        sizes = np.abs(blocks[part].diagonal(axis1=1, axis2=2)) ** 0.5
        noise = _ASYMMETRY * (sizes[:, None] * sizes[:, :, None] + np.abs(blocks[part]))
        if (np.abs(blocks[part] - blocks[part].swapaxes(1, 2)) > noise).any():
            return not anywhere(matrix.rows.layout.comm, True)
    return not anywhere(matrix.rows.layout.comm, False)


def _stiffness(matrix: CellMatrix) -> tuple[Array, Mask]:
    """Return the size of the diagonal of A, or of its Schur complement, and where that of A is zero."""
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
