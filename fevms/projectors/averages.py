"""Projectors that project on each coarse cell alone, and average the cells' values at shared nodes."""

from dataclasses import replace

import numpy as np
import ufl

from fevms.algebra.arrays import Array, add_at, classify
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals, paired
from fevms.scales.transfer import multiply_kinds


class NodalAverages(Functionals):
    """B = Σ M⁻¹RᵀM over the coarse cells, each with its own mass matrix M. C is diagonal."""

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        tests = replace(self._duals, columns=Dofs.of(self.nesting.broken))
        return tests.apply(paired(self.form, expression, self.nesting.broken))

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        space = self.nesting.broken_coarse
        return replace(self._local, columns=Dofs.of(space)).apply(weights, transpose=True), space

    def _functionals(self) -> Matrix:
        transfer, refinement = self.nesting.transfer, self.nesting.refinement
        mass = self.nesting.cell_matrix(self.form)
        coarse = transfer.on_coarse_cells(transfer.tested_cellwise(mass))
        if anywhere(self.nesting.comm, not (mass.blocks.diagonal(axis1=1, axis2=2) > 0).all()):
            raise InputError("the projector's weight must be positive everywhere")
        self._local = self._weighted(replace(coarse, blocks=np.linalg.inv(coarse.blocks)))
        local = transfer.cellwise
        kinds = self._local.kinds[refinement.parent[: refinement.owned]]
        self._duals = multiply_kinds(
            CellMatrix(local.columns, local.columns, kinds, self._local.blocks),
            CellMatrix(local.columns, local.rows, local.kinds, local.blocks.swapaxes(1, 2)),
        )
        return multiply_kinds(self._duals, mass)

    def _weighted(self, inverse: CellMatrix) -> CellMatrix:
        """Return each cell's M⁻¹, with its rows scaled by the cell's weight at each node."""
        return inverse

    def _gram(self) -> Matrix:
        coarse = self.nesting.transfer.coarse
        identity = np.eye(coarse.table.shape[1])[None]
        return CellMatrix(coarse, coarse, np.zeros(len(coarse.table), int), identity)


class WeightedAverages(NodalAverages):
    """Weighted averages. A cell's weight at node i is 1/(M⁻¹)ᵢᵢ.

    That is the least weighted square integral of a function on the cell that is 1 at the node.
    """

    def _weighted(self, inverse: CellMatrix) -> CellMatrix:
        layout, table = inverse.rows.layout, inverse.rows.table
        weights = 1 / inverse.blocks.diagonal(axis1=1, axis2=2)[inverse.kinds]
        sums = np.zeros((layout.local + 1, 1))
        add_at(sums, table, weights[..., None])
        # As shares of 1, so that the rows of B are of one size at any contrast.
        self._shares = weights / layout.with_ghosts(layout.accumulate(sums))[table, 0]
        kinds, first = classify(inverse.kinds, self._shares)
        blocks = self._shares[first, :, None] * inverse.blocks[inverse.kinds[first]]
        return CellMatrix(inverse.rows, inverse.columns, kinds, blocks)

    def _gram(self) -> Matrix:
        coarse = self.nesting.transfer.coarse
        kinds, first = classify(self._shares)
        return CellMatrix(coarse, coarse, kinds, self._shares[first, :, None] * np.eye(coarse.table.shape[1]))
