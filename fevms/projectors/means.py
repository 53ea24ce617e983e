"""Orthogonal projectors. Where no condition pins what a seminorm cannot see, they keep its mean too."""

from dataclasses import replace

import numpy as np
import ufl

from fevms.algebra import assembly
from fevms.algebra.arrays import Array, classify
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.projectors.functionals import Functionals, Spaces, Unstored, paired
from fevms.projectors.null_space import Levels, WeakModes, pivot_rows
from fevms.projectors.weak_terms import without_derivatives


def orthogonal(spaces: Spaces, form: ufl.Form, settings: Settings, stored: bool = True) -> Functionals:
    """Return the functionals of the projection in an inner product, or in a seminorm.

    Args:
        stored: False for functionals that are part of others, and whose matrix may never be needed.
    """
    nesting = spaces.nesting
    matrix = nesting.matrix(form) if nesting.nested else nesting.cell_matrix(form)
    if isinstance(matrix, CellMatrix) and nesting.nested and _unseen(spaces, form, matrix) is not None:
        return MeanKeeping(spaces, form, settings, matrix)
    if isinstance(matrix, CellMatrix) and nesting.nested and not stored:
        return Unstored(spaces, form, settings, matrix)
    return Functionals(spaces, form, settings, nesting.transfer.tested(matrix))


def _unseen(spaces: Spaces, form: ufl.Form, matrix: Matrix) -> WeakModes | None:
    weak = spaces.weak_modes(form, matrix)
    return weak and weak.only(weak.exact)


class MeanKeeping(Functionals):
    """The dependent functionals of a seminorm, with a mean in place of one for each of its null modes.

    The mean of u in a mode z is its coefficient in the L² projection of u onto those modes. If weak terms do
    see z, it is their S(u, z) instead. That is a sum of the rows of B, so P stays the same, and keeps its
    digits.
    """

    def __init__(self, spaces: Spaces, form: ufl.Form, settings: Settings, matrix: CellMatrix) -> None:
        if not settings.direct:  # C is not symmetric
            settings = replace(settings, options={**settings.options, "ksp_type": "gmres"})
        super().__init__(spaces, form, settings, self._with_means(spaces, form, matrix))

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        nesting, means = self.nesting, []
        if self._null.shape[1]:
            load = ufl.inner(expression, ufl.TestFunction(nesting.fine)) * ufl.dx
            load = assembly.assemble_vector(load, nesting.dofs.layout)
            means.append(nesting.comm.allreduce(self._duals.T @ load))
        if self._levels.shapes.shape[1]:
            weak_terms = without_derivatives(self.form)
            means.append(self._levels.of_solution(paired(weak_terms, expression, nesting.fine)))
        return self._replaced(super().moments(expression), np.vstack(means))

    def moments_of_solution(self, load: Array) -> Array | None:
        if self._null.shape[1]:
            return None
        return self._replaced(self.nesting.transfer.restrict(load), self._levels.of_solution(load))

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """Return μ and its space, for the inner product that adds the products of the L² means to S."""
        means, count = self._picked(weights), self._null.shape[1]
        density = weights - self._rows @ means + self.project(self._levels.tests) @ means[count:]
        lacking = (means - self._picked(self.gram.apply(density)))[:count]
        return density + self.project(self._null) @ lacking, self.nesting.coarse

    def _replaced(self, moments: Array, means: Array) -> Array:
        return moments * ~self._rows.any(axis=1, keepdims=True) + self._rows @ means

    def _picked(self, x: Array) -> Array:
        """Return the entries at the rows of the means, on every rank."""
        return self.nesting.comm.allreduce(self._rows.T @ x)

    def _functionals(self) -> Matrix:
        return self._with_means(self.spaces, self.form, self.nesting.cell_matrix(self.form))

    def _with_means(self, spaces: Spaces, form: ufl.Form, matrix: CellMatrix) -> CellMatrix:
        nesting, mass, dofs = spaces.nesting, spaces.nesting.mass, spaces.nesting.dofs
        seminorm, coarse = nesting.transfer.tested_cellwise(matrix), nesting.transfer.coarse.layout
        self._levels = levels = Levels(_unseen(spaces, form, matrix), spaces.fine.free_part)
        self._null = null = levels.shapes[:, :0] if levels.null_space is None else levels.null_space.vectors
        self._duals = null @ np.linalg.inv(nesting.comm.allreduce(null.T @ mass.apply(null)))
        replaced = _replaced_rows(spaces, np.hstack([null, levels.shapes]))
        self._rows = 1.0 * (coarse.global_indices[: coarse.owned, None] == replaced)

        ghosts = np.concatenate([coarse.ghosts, np.setdiff1d(replaced, coarse.global_indices)])
        layout = Layout(nesting.comm, coarse.owned, ghosts)
        slots = (layout.global_indices[:, None] == replaced).argmax(axis=0)
        table = seminorm.rows.table
        table = np.hstack([np.where(np.isin(table, slots), -1, table), np.tile(slots, (len(table), 1))])
        on_cells = dofs.layout.with_ghosts(self._duals)[dofs.table]
        shares = (dofs.layout.with_ghosts(levels.duals) / dofs.layout.count(dofs.table).clip(1)[:, None])[
            dofs.table
        ]
        kinds, first = classify(seminorm.kinds, mass.kinds, np.dstack([on_cells, shares]))
        means = on_cells[first].swapaxes(1, 2) @ mass.blocks[mass.kinds[first]]
        blocks = [seminorm.blocks[seminorm.kinds[first]], means, shares[first].swapaxes(1, 2)]
        return CellMatrix(Dofs(layout, table), seminorm.columns, kinds, np.concatenate(blocks, axis=1))


def _replaced_rows(spaces: Spaces, modes: Array) -> np.ndarray:
    """Return free coarse unknowns at which the modes differ, judged by their averages around each."""
    unknowns, reach = spaces.coarse, spaces.nesting.transfer.magnitudes()
    sums, weights = (reach.apply(x, transpose=True) for x in (modes, np.ones_like(modes)))
    averages = np.where(unknowns.fixed[:, None], 0, sums / weights)
    if unknowns.frames is not None:
        averages[unknowns.frames.slots] = 0
    return pivot_rows(unknowns.layout, averages)
