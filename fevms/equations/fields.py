"""The named fields of a fine space, and the state that the equations on that space share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import Dofs, cell_slots
from fevms.equations.checks import checked
from fevms.equations.conditions import BoundaryConditions, FacetClasses
from fevms.equations.declarations import Field
from fevms.parallel import failing_together
from fevms.projectors.fields import ROLES, field_shapes
from fevms.scales.elements import parts
from fevms.scales.formula import Expr, Formula
from fevms.scales.mixed import field_of
from fevms.scales.nesting import Nesting
from fevms.scales.samples import Samples, sides_of
from fevms.scales.scales import Scales

type Places = tuple[Samples, Indices]  # points, and by component the unknowns at them

_ROUND_OFF = 1e-13  # of a mean over some dozens of cells
_NO_CAPACITY = 1e-100  # gives way to any capacity, and still makes a mean among cells that have none


class FineField:
    """One field of an equation's spaces. It picks its part of any Function on either scale.

    Attributes:
        name, title, role: As they were declared.
        member: The name of the main field of its equation.
        named: Whether its equation is a named member of a `Coupled` one.
        index: Its sub-space, or None if it is the whole space.
        components: Its place in the flattened value of the whole space.
        scale: The factor that turns its values into physical ones.
        exact: Its exact value, if that was given.
        velocity, diffusivity, capacity: What carries it, what spreads it, and the factor of its time
            derivative, as UFL. Each is None if the field has none.
    """

    def __init__(self, declared: Field, member: str, named: bool, nesting: Nesting, position: int) -> None:
        self.name, self.title, self.role = declared.name, declared.title or declared.name, declared.role
        self.member, self.named, self.auxiliary = member, named, ROLES[declared.role].auxiliary
        self._nesting, self._space, self._layout = nesting, nesting.fine, nesting.dofs.layout
        shapes = field_shapes(nesting.fine)
        self.index, self.shape = position if nesting.fine.ufl_element().is_mixed else None, shapes[position]
        first = sum(int(np.prod(shape)) for shape in shapes[:position])
        self.components = range(first, first + int(np.prod(self.shape)))
        self.scale: float | fem.Constant = 1.0
        self.exact: Expr | None = None
        self.velocity: Expr | None = None
        self.diffusivity: Expr | None = None
        self.capacity: Expr | None = None
        chosen = [part for part in parts(self._space.ufl_element()) if part.values[0] in self.components]
        self.element, self._dofs = chosen[0].element, np.array([part.dofs for part in chosen])

    def __repr__(self) -> str:
        return f"<Field {self.name}: {self.role}, of shape {self.shape}>"

    def of(self, whole: Expr) -> Expr:
        """Return this field of a Function, an argument or an expression of the whole space, as UFL."""
        if self.index is None:
            return whole
        entries = [whole[component] for component in self.components]
        return ufl.as_vector(entries) if self.shape else entries[0]

    def function(self, whole: fem.Function) -> fem.Function:
        """Return this field of a fine or a coarse Function, in a space of its own."""
        return whole if self.index is None else field_of(whole, self.index)

    def nodal_values(self, whole: fem.Function, cells: Indices) -> Array:
        """Return this field's unknowns of a fine Function, with the shape (cells, components, nodes)."""
        return whole.x.array[self._table[cells][:, self._dofs]]

    def counts(self, facets: Indices) -> Indices:
        """Return, for each owned unknown, on how many of these fine facets it lies."""
        topology = self._space.mesh.topology
        cells, sides = sides_of(self._space.mesh, facets)
        owned = facets < topology.index_map(topology.dim - 1).size_local
        closure = np.array(self.element.entity_closure_dofs[topology.dim - 1], int)
        slots = self._table[cells[owned, None], self._dofs[:, closure[sides[owned]]]]
        return self._layout.accumulate(np.bincount(slots.ravel(), minlength=self._layout.local + 1))

    def sums(self, values: Array, coarse: bool = False) -> Array:
        """Return the sum of some owned values over the unknowns of each component, on every rank."""
        owned = self._coarse_unknowns if coarse else self._unknowns
        sums = np.array([values[slots].sum() for slots in owned], float)
        self._layout.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def locate(self, chosen: Mask) -> Places:
        """Return the nodes of some owned unknowns, as each owned cell sees them."""
        table = self._table[: self._nesting.refinement.owned]
        cells, nodes = np.nonzero(self._layout.with_ghosts(chosen)[table[:, self._dofs[0]]])
        samples = Samples(self._space.mesh, cells, self.element.points[nodes, None])
        return samples, table[cells, self._dofs[:, nodes]]

    def interpolate(self, formula: Formula, target: fem.Function, at: Places | None = None) -> None:
        """Give this field of a fine Function the formula's values, everywhere or at located nodes.

        Where the cells around a node disagree, as between two regions, the node gets their mean. Without
        `at`, each cell counts by its volume times its capacity, so that the field's content is kept.
        """
        formula, layout = formula.made_known(self._space), self._layout
        capacity = (
            None if at else Formula("capacity", ufl.as_ufl(1) if self.capacity is None else self.capacity)
        )
        capacity = capacity and capacity.made_known(self._space)
        batches = Samples.of_cells(self._space.mesh, self.element.points)
        places = [at] if at else ((s, self._table[s.cells][:, self._dofs].swapaxes(0, 1)) for s in batches)
        sums, counts, contents, capacities = np.zeros((4, layout.local + 1))
        with failing_together(layout.comm):
            for samples, slots in places:
                values = checked(formula, samples)
                np.add.at(sums, slots.ravel(), values.ravel())
                np.add.at(counts, slots.ravel(), 1.0)
                if capacity:
                    weights = np.broadcast_to(_cell_capacities(capacity, samples), values.shape)
                    np.add.at(contents, slots.ravel(), (weights * values).ravel())
                    np.add.at(capacities, slots.ravel(), weights.ravel())
        sums, counts = layout.accumulate(sums), layout.accumulate(counts)
        means = np.divide(sums, counts, out=target.x.array[: layout.owned], where=counts > 0)
        if capacity:
            contents, capacities = layout.accumulate(contents), layout.accumulate(capacities)
            weighted = np.divide(contents, capacities, out=means.copy(), where=counts > 0)
            # Weights add round-off, which would spoil a uniform state or take it beyond a bound such as 1.
            np.copyto(means, weighted, where=~np.isclose(weighted, means, rtol=_ROUND_OFF, atol=0))
        target.x.scatter_forward()

    def fill(self, target: fem.Function, value: float) -> None:
        """Give this field of a fine Function one value everywhere."""
        target.x.array[self._table[:, self._dofs]] = value
        target.x.scatter_forward()

    @cached_property
    def _table(self) -> Indices:
        return backend.kept(self._space, "cell slots", lambda: cell_slots(self._space))

    @cached_property
    def _unknowns(self) -> list[Indices | slice]:
        return self._by_component(self._space, self._nesting.dofs)

    @cached_property
    def _coarse_unknowns(self) -> list[Indices | slice]:
        return self._by_component(self._nesting.coarse, self._nesting.transfer.coarse)

    def _by_component(self, space: fem.FunctionSpace, dofs: Dofs) -> list[Indices | slice]:
        if space.value_size == 1:
            return [slice(None)]
        chosen = [part for part in parts(space.ufl_element()) if part.values[0] in self.components]
        masks = np.zeros((len(chosen), dofs.layout.local + 1), bool)
        for mask, part in zip(masks, chosen, strict=True):
            mask[dofs.table[:, part.dofs]] = True
        return [np.flatnonzero(mask[: dofs.layout.owned]) for mask in masks]


class State:
    """What the equations on one fine space share.

    Args:
        members: The declared fields of each equation, by the name of its main field.
        boundaries: The conditions of each equation.
        named: The members whose one field takes the member's name.

    Attributes:
        u: The Function that stands for the solution.
        time: The Constant that stands for t.
        fields: All fields by name, in the order of the sub-spaces.
        forms: The `Forms` of the whole problem.
    """

    forms: Any

    def __init__(
        self,
        scales: Scales,
        members: Mapping[str, Sequence[Field]],
        boundaries: Sequence[BoundaryConditions],
        quadrature_degree: int,
        named: Sequence[str] = (),
    ) -> None:
        domain = scales.fine.mesh
        self.u, self.time = backend.new_function(scales.fine, "u"), fem.Constant(domain, 0.0)
        self.dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": quadrature_degree})
        self._scales, self._boundaries, self._members = scales, boundaries, list(members)
        self.fields: dict[str, FineField] = {}
        for member, fields in members.items():
            for field in fields:
                own = replace(field, name=member, title=None) if member in named else field
                fine = FineField(own, member, member in named, scales.nesting, len(self.fields))
                self.fields[own.name] = fine

    @cached_property
    def tags(self) -> mesh.MeshTags:
        """The class of each fine facet that is exterior or has a condition."""
        return self.tags_within(None)

    def tags_within(self, among: Mask | None) -> mesh.MeshTags:
        """Return the `tags` of the fine facets in some coarse ones."""
        return self._scales.to_fine(self._classes.tags(among))

    def classes(self, member: str, conditions: Sequence[int]) -> tuple[int, ...]:
        """Return the classes of the facets on which some conditions of one equation hold; -1 is none."""
        holders = self._classes.holders[:, self._members.index(member)]
        # UFL needs a number even for a condition that holds nowhere.
        return tuple(np.flatnonzero(np.isin(holders, conditions)).tolist()) or (len(holders),)

    @cached_property
    def _classes(self) -> FacetClasses:
        return FacetClasses(self._scales.coarse.mesh, self._boundaries)


def _cell_capacities(capacity: Formula, samples: Samples) -> Array:
    """Return a column that is proportional to the volume times the capacity of each sampled cell."""
    middles = Samples(samples.domain, samples.cells, samples.reference.mean(axis=1, keepdims=True))
    values, jacobians = capacity.at(middles), middles.jacobians
    volumes = np.abs(np.linalg.qr(jacobians, mode="r").diagonal(axis1=2, axis2=3).prod(axis=2))
    return volumes * np.where(np.isfinite(values) & (values > 0), values, _NO_CAPACITY)
