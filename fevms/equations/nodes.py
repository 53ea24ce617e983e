"""The unknowns of one Lagrange field of the fine space: which lie on facets, and how to give them values."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import cell_slots
from fevms.equations.checks import require_finite
from fevms.parallel import failing_together
from fevms.scales.elements import parts
from fevms.scales.formula import Formula
from fevms.scales.nesting import Nesting
from fevms.scales.samples import Samples, sides_of

type Places = tuple[Samples, Indices]  # points, and by component the unknowns at them


class Nodes:
    """The nodes of the field that has some `components` of the fine space's value."""

    def __init__(self, nesting: Nesting, components: range) -> None:
        self._space, self._layout = nesting.fine, nesting.dofs.layout
        chosen = [part for part in parts(self._space.ufl_element()) if part.values[0] in components]
        self._element, self._dofs = chosen[0].element, np.array([part.dofs for part in chosen])

    def counts(self, facets: Indices) -> Indices:
        """For each owned unknown, how many of these fine facets it lies on."""
        topology = self._space.mesh.topology
        cells, sides = sides_of(self._space.mesh, facets)
        owned = facets < topology.index_map(topology.dim - 1).size_local
        closure = np.array(self._element.entity_closure_dofs[topology.dim - 1], int)
        slots = self._table[cells[owned, None], self._dofs[:, closure[sides[owned]]]]
        return self._layout.accumulate(np.bincount(slots.ravel(), minlength=self._layout.local + 1))

    def sums(self, values: Array) -> Array:
        """The sum of some owned values over the unknowns of each component, on every rank."""
        return self._layout.comm.allreduce(np.array([values[slots].sum() for slots in self._owned]))

    def locate(self, chosen: Mask) -> Places:
        """The nodes of some owned unknowns, as each owned cell sees them."""
        top = self._space.mesh.topology.dim
        table = self._table[: self._space.mesh.topology.index_map(top).size_local]
        cells, nodes = np.nonzero(self._layout.with_ghosts(chosen)[table[:, self._dofs[0]]])
        samples = Samples(self._space.mesh, cells, self._element.points[nodes, None])
        return samples, table[cells, self._dofs[:, nodes]]

    def interpolate(self, formula: Formula, target: fem.Function, at: Places | None = None) -> None:
        """Give this field of a Function the formula's values, everywhere or at located nodes. Collective.

        Where the cells around a node disagree, as between two regions, it gets their mean.
        """
        formula, layout = formula.made_known(self._space), self._layout
        batches = Samples.of_cells(self._space.mesh, self._element.points)
        places = [at] if at else ((s, self._table[s.cells][:, self._dofs].swapaxes(0, 1)) for s in batches)
        sums, counts = np.zeros((2, layout.local + 1))
        with failing_together(layout.comm):
            for samples, slots in places:
                values = formula.at(samples)
                require_finite(formula.name, values, samples)
                np.add.at(sums, slots.ravel(), values.ravel())
                np.add.at(counts, slots.ravel(), 1.0)
        sums, counts = layout.accumulate(sums), layout.accumulate(counts)
        np.divide(sums, counts, out=target.x.array[: layout.owned], where=counts > 0)
        target.x.scatter_forward()

    def fill(self, target: fem.Function, value: float) -> None:
        """Give this field of a Function one value everywhere."""
        target.x.array[self._table[:, self._dofs]] = value
        target.x.scatter_forward()

    @cached_property
    def _table(self) -> Indices:
        return cell_slots(self._space)

    @cached_property
    def _owned(self) -> list[Indices | slice]:
        if self._space.value_size == 1:
            return [slice(None)]
        masks = np.zeros((len(self._dofs), self._layout.local), bool)
        for mask, dofs in zip(masks, self._dofs, strict=True):
            mask[self._table[:, dofs]] = True
        return [np.flatnonzero(mask[: self._layout.owned]) for mask in masks]
