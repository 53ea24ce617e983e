"""The local functionals B of a projector, and their Gram matrix C = BR."""

import numpy as np
import ufl

from fevms.algebra import assembly
from fevms.algebra.arrays import Array
from fevms.algebra.inverse import System, solve_with_values
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.projectors.dirichlet import Dirichlet
from fevms.scales.nesting import Nesting, flux_dofs
from fevms.scales.transfer import multiply_kinds

_SINGULAR = (
    "the projector's form is singular on the coarse space, so it is no inner product. "
    "Give every part of the domain a Dirichlet condition, or add a term in u·v."
)


class Functionals:
    """B = RᵀS for an inner product S. The coefficients of Pu are C⁻¹Bu.

    Rows at fixed coarse unknowns do not count: there, Pu interpolates u.

    Attributes:
        matrix: B.
        gram: C.
    """

    def __init__(self, nesting: Nesting, boundary: Dirichlet, form: ufl.Form, settings: Settings) -> None:
        self.nesting, self.boundary, self.form, self.settings = nesting, boundary, form, settings
        self.matrix: Matrix = self._functionals()
        self.gram = self._gram()
        self.gram_inverse = System(
            self.gram, boundary.coarse, flux_dofs(nesting.coarse, nesting.transfer.coarse)
        ).invert(self.settings, _SINGULAR)

    def project(self, fine: Array) -> Array:
        """The coefficients of Pu, from those of a fine function u."""
        return self.from_moments(self.matrix.apply(fine), fine)

    def from_moments(self, moments: Array, boundary_values: Array) -> Array:
        """The coefficients of Pu, from Bu and fine coefficients that are u's on the Dirichlet boundary."""
        fixed = self.boundary.interpolate(boundary_values)
        return solve_with_values(self.gram_inverse, self.gram.apply, moments, fixed)

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        """Bu for an expression u on the fine mesh, by quadrature."""
        return self.nesting.transfer.restrict(self._paired(expression, self.nesting.holder))

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """The function μ, and its space, for which S(u, μ) is weightsᵀ·Bu."""
        return weights, self.nesting.coarse

    def _functionals(self) -> Matrix:
        nesting = self.nesting
        inner = nesting.matrix(self.form) if nesting.nested else nesting.cell_matrix(self.form)
        return nesting.transfer.tested(inner)

    def _gram(self) -> Matrix:
        return self.nesting.transfer.on_coarse(self.matrix)

    def _paired(self, expression: ufl.core.expr.Expr, space: ufl.FunctionSpace) -> Array:
        """S(u, v) for the basis functions v of a space on the fine mesh."""
        test, trial = self.form.arguments()
        paired = ufl.replace(self.form, {trial: expression, test: ufl.TestFunction(space)})
        layout = Dofs.of(space).layout
        paired = ufl.algorithms.expand_derivatives(paired)
        return np.zeros((layout.owned, 1)) if paired.empty() else assembly.assemble_vector(paired, layout)


class CellProjections(Functionals):
    """The L² projection on each coarse cell, summed at shared nodes: B = Σ M⁻¹RᵀM, and C is diagonal."""

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        broken = Dofs.of(self.nesting.broken)
        tests = CellMatrix(self._duals.rows, broken, self._duals.kinds, self._duals.blocks)
        return tests.apply(self._paired(expression, self.nesting.broken))

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        space = self.nesting.broken_coarse
        inverse = self._inverse_mass
        return CellMatrix(Dofs.of(space), inverse.columns, inverse.kinds, inverse.blocks).apply(
            weights
        ), space

    def _functionals(self) -> Matrix:
        transfer, refinement = self.nesting.transfer, self.nesting.refinement
        mass = self.nesting.cell_matrix(self.form)
        coarse = transfer.on_coarse_cells(transfer.tested_cellwise(mass))
        self._inverse_mass = CellMatrix(
            coarse.rows, coarse.columns, coarse.kinds, np.linalg.inv(coarse.blocks)
        )
        local = transfer.cellwise
        kinds = coarse.kinds[refinement.parent[: refinement.owned]]
        self._duals = multiply_kinds(
            CellMatrix(local.columns, local.columns, kinds, self._inverse_mass.blocks),
            CellMatrix(local.columns, local.rows, local.kinds, local.blocks.swapaxes(1, 2)),
        )
        return multiply_kinds(self._duals, mass)

    def _gram(self) -> Matrix:
        coarse = self.nesting.transfer.coarse
        return CellMatrix(
            coarse, coarse, np.zeros(len(coarse.table), int), np.eye(coarse.table.shape[1])[None]
        )
