"""Orthogonal projectors. Where no condition pins what a seminorm cannot see, they keep its mean too."""

from dataclasses import replace

import numpy as np
import ufl

from fevms.algebra import assembly
from fevms.algebra.arrays import Array, classify
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.projectors.functionals import Functionals, Spaces, tested
from fevms.projectors.null_space import Mode, telling_rows


def orthogonal(spaces: Spaces, form: ufl.Form, settings: Settings) -> Functionals:
    """The functionals of the projection in an inner product, or in a seminorm."""
    matrix = tested(spaces.nesting, form)
    unseen = [mode for mode in spaces.fine.modes if spaces.coarse.cancels(matrix.apply, mode)]
    if unseen and isinstance(matrix, CellMatrix):
        return MeanKeeping(spaces, form, settings, unseen)
    return Functionals(spaces, form, settings, matrix)


class MeanKeeping(Functionals):
    """A seminorm's functionals are dependent, so for each mode in its kernel a mean takes the place of one.

    The mean of u in a mode z is its coefficient in the L² projection of u onto all the modes.
    """

    def __init__(self, spaces: Spaces, form: ufl.Form, settings: Settings, modes: list[Mode]) -> None:
        self._modes = np.hstack([mode.vector for mode in modes])
        if not settings.direct:  # C is no longer symmetric
            settings = replace(settings, options={**settings.options, "ksp_type": "gmres"})
        super().__init__(spaces, form, settings)

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        moments, nesting = super().moments(expression), self.nesting
        load = assembly.assemble_vector(
            ufl.inner(expression, ufl.TestFunction(nesting.fine)) * ufl.dx, nesting.dofs.layout
        )
        return moments + self._rows @ (nesting.comm.allreduce(self._duals.T @ load) - self._picked(moments))

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """The inner product is here the seminorm plus the products of the means."""
        means = self._picked(weights)
        density = weights - self._rows @ means
        lacking = means - self._picked(self.gram.apply(density))
        return density + self.project(self._modes) @ lacking, self.nesting.coarse

    def _picked(self, x: Array) -> Array:
        """The entries at the rows of the means, on every rank."""
        return self.nesting.comm.allreduce(self._rows.T @ x)

    def _functionals(self) -> Matrix:
        nesting, mass = self.nesting, self.nesting.mass
        seminorm = nesting.transfer.tested_cellwise(nesting.cell_matrix(self.form))
        coarse = nesting.transfer.coarse.layout
        self._duals = self._modes @ np.linalg.inv(
            nesting.comm.allreduce(self._modes.T @ mass.apply(self._modes))
        )
        replaced = self._replaced_rows()
        self._rows = 1.0 * (coarse.global_indices[: coarse.owned, None] == replaced)

        ghosts = np.concatenate([coarse.ghosts, np.setdiff1d(replaced, coarse.global_indices)])
        layout = Layout(nesting.comm, coarse.owned, ghosts)
        slots = (layout.global_indices[:, None] == replaced).argmax(axis=0)
        table = seminorm.rows.table
        table = np.hstack([np.where(np.isin(table, slots), -1, table), np.tile(slots, (len(table), 1))])
        on_cells = nesting.dofs.layout.with_ghosts(self._duals)[nesting.dofs.table]
        kinds, first = classify(seminorm.kinds, mass.kinds, on_cells)
        means = on_cells[first].swapaxes(1, 2) @ mass.blocks[mass.kinds[first]]
        blocks = np.concatenate([seminorm.blocks[seminorm.kinds[first]], means], axis=1)
        return CellMatrix(Dofs(layout, table), seminorm.columns, kinds, blocks)

    def _replaced_rows(self) -> np.ndarray:
        """Free coarse unknowns at which the modes differ, judged by their averages around each."""
        transfer, unknowns = self.nesting.transfer, self.multipliers
        reach = transfer.magnitudes()
        sums, weights = (reach.apply(x, transpose=True) for x in (self._modes, np.ones_like(self._modes)))
        averages = np.where(unknowns.fixed[:, None], 0, sums / weights)
        if unknowns.frames is not None:
            averages[unknowns.frames.slots] = 0
        return telling_rows(unknowns.layout, averages)
