"""Projectors that also keep the mean, because no Dirichlet boundary pins the constants."""

from dataclasses import replace

import numpy as np
import ufl

from fevms.algebra import assembly
from fevms.algebra.arrays import Array, Indices, classify
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.parallel import anywhere
from fevms.projectors.dirichlet import Dirichlet
from fevms.projectors.functionals import Functionals
from fevms.scales.elements import parts
from fevms.scales.nesting import Nesting, boundary_dofs


class MeanKeeping(Functionals):
    """A seminorm's functionals, where constants are in its kernel.

    The functionals of a free component then sum to zero, so the mean takes the place of one of them.
    """

    def __init__(
        self, nesting: Nesting, boundary: Dirichlet, form: ufl.Form, settings: Settings, components: list[int]
    ) -> None:
        self._parts = [parts(nesting.coarse.ufl_element())[index] for index in components]
        self._components = [int(part.values[0]) for part in self._parts]
        if not settings.direct:  # C is no longer symmetric
            settings = replace(settings, options={**settings.options, "ksp_type": "gmres"})
        super().__init__(nesting, boundary, form, settings)

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        moments, layout = super().moments(expression), self.nesting.transfer.coarse.layout
        measure = ufl.dx(self.nesting.fine.mesh)
        for component, replaced in zip(self._components, self._replaced, strict=True):
            integral = assembly.assemble_number(_component(expression, component) * measure, layout.comm)
            moments[layout.global_indices[: layout.owned] == replaced] = integral / self._volume
        return moments

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """The inner product is here the seminorm plus the product of the means."""
        coarse, density = self.nesting.transfer.coarse, weights.copy()
        owned = coarse.layout.global_indices[: coarse.layout.owned]
        for part, replaced in zip(self._parts, self._replaced, strict=True):
            mean = coarse.layout.comm.allreduce(weights[owned == replaced].sum())
            density[owned == replaced] = 0
            present = coarse.layout.comm.allreduce(self.gram.apply(density)[owned == replaced].sum())
            density[np.isin(np.arange(len(owned)), coarse.table[:, part.dofs])] += mean - present
        return density, self.nesting.coarse

    def _functionals(self) -> Matrix:
        nesting = self.nesting
        coarse = nesting.transfer.coarse
        seminorm = nesting.transfer.tested_cellwise(nesting.cell_matrix(self.form))
        mass = nesting.mass
        fine_parts = {int(part.values[0]): part for part in parts(nesting.fine.ufl_element())}
        integrals = np.stack(
            [mass.blocks[:, fine_parts[c].dofs].sum(axis=1) for c in self._components], axis=1
        )
        self._volume = nesting.comm.allreduce(integrals[:, 0].sum(axis=1)[mass.kinds].sum())

        indices = coarse.layout.global_indices
        self._replaced = [self._least(indices[coarse.table[:, part.dofs]]) for part in self._parts]
        ghosts = [i for i in self._replaced if i not in indices]
        layout = Layout(nesting.comm, coarse.layout.owned, np.concatenate([coarse.layout.ghosts, ghosts]))
        slots = [np.flatnonzero(layout.global_indices == i)[0] for i in self._replaced]
        table = seminorm.rows.table
        table = np.hstack([np.where(np.isin(table, slots), -1, table), np.tile(slots, (len(table), 1))])
        kinds, first = classify(seminorm.kinds, mass.kinds)
        blocks = [seminorm.blocks[seminorm.kinds[first]], integrals[mass.kinds[first]] / self._volume]
        return CellMatrix(Dofs(layout, table), seminorm.columns, kinds, np.concatenate(blocks, axis=1))

    def _least(self, indices: Indices) -> int:
        return int(min(self.nesting.comm.allgather(indices.min(initial=np.iinfo(np.int64).max))))


def floating_components(name: str, nesting: Nesting, boundary: Dirichlet) -> list[int]:
    """The parts of the element whose constants the named projector's form cannot see."""
    coarse, element = nesting.transfer.coarse, nesting.coarse.ufl_element()
    if name == "h10":
        fixed = coarse.layout.with_ghosts(boundary.coarse)[coarse.table]
        return [
            i
            for i, part in enumerate(parts(element))
            if not anywhere(nesting.comm, fixed[:, part.dofs].any())
        ]
    if name == "mixed":
        free_flux = boundary_dofs(nesting.coarse, coarse.layout) & ~boundary.coarse
        return [] if anywhere(nesting.comm, free_flux.any()) else [len(parts(element)) - 1]
    return []


def _component(expression: ufl.core.expr.Expr, index: int) -> ufl.core.expr.Expr:
    shape = expression.ufl_shape
    return expression[tuple(int(i) for i in np.unravel_index(index, shape))] if shape else expression
