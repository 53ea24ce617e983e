"""Reference points in the cells of a mesh, and the positions, Jacobians and values of Functions there."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array, Indices, chunks, classify
from fevms.meshes.entities import cell_entities
from fevms.scales.elements import Element, Part, parts, stored_components, stored_size
from fevms.scales.refinement import coordinate_element

type BasixElement = basix.finite_element.FiniteElement

_POINTS_AT_ONCE = 2**15
_ROUND_OFF = 1e-14  # in Basix's tables, where a zero is meant


class Samples:
    """Some points in each of some cells. Values at them have shape (cells, points).

    Args:
        reference: Shape (1, points, dimension) if all cells have the same points, else (cells, ...).
    """

    def __init__(self, domain: mesh.Mesh, cells: Indices, reference: Array) -> None:
        self.domain, self.cells, self.reference = domain, cells, reference
        self.shape = len(cells), reference.shape[1]
        self._tables: dict[tuple[int, int], Array] = {}

    @classmethod
    def of_cells(cls, domain: mesh.Mesh, reference: Array) -> Iterator[Samples]:
        """Yield the same points in all owned cells, a batch at a time."""
        owned = domain.topology.index_map(domain.topology.dim).size_local
        for part in chunks(owned, len(reference), _POINTS_AT_ONCE):
            yield cls(domain, np.arange(part.start, part.stop), reference[None])

    @classmethod
    def of_facets(cls, domain: mesh.Mesh, facets: Indices) -> Samples:
        """Return the vertices of some facets, each facet seen from one of its cells."""
        cells, sides = sides_of(domain, facets)
        cell = domain.basix_cell()
        return cls(domain, cells, basix.geometry(cell)[np.array(basix.topology(cell)[-2])][sides])

    @classmethod
    def one_each(cls, domain: mesh.Mesh, cells: Indices, reference: Array) -> Samples:
        """Return one point in each cell, from `reference` of shape (cells, dimension)."""
        return cls(domain, cells, reference[:, None])

    def toward_middle(self, shares: Array | float) -> Samples:
        """Return each point moved by a share of its way to the mean of its cell's points."""
        middle = self.reference.mean(axis=1, keepdims=True)
        moved = self.reference + np.reshape(shares, (-1, 1, 1)) * (middle - self.reference)
        return Samples(self.domain, self.cells, moved)

    @cached_property
    def nodes(self) -> Array:
        """The cells' geometry nodes, shape (dimension, nodes, cells)."""
        geometry = self.domain.geometry
        table = geometry.dofmaps[0][self.cells].T
        return np.array([geometry.x[:, axis][table] for axis in range(geometry.dim)])

    @cached_property
    def x(self) -> Array:
        """The positions, shape (dimension, cells, points)."""
        x = self.derivatives_of_x(0)[..., 0]
        if self.domain.geometry.cmaps[0].degree > 1:
            return x
        # Round-off must not put a point beyond a wall, where √x is not finite.
        return np.clip(x, self.nodes.min(axis=1)[..., None], self.nodes.max(axis=1)[..., None])

    @cached_property
    def jacobians(self) -> Array:
        """The Jacobians of the cells' maps, shape (cells, points, dimension, reference dimension)."""
        return np.ascontiguousarray(np.moveaxis(self.derivatives_of_x(1), 0, 2))

    def derivatives_of_x(self, order: int) -> Array:
        """Return the reference derivatives of the position, shape (dimension, cells, points, derivatives)."""
        # Offsets from the first vertex keep their digits in very thin cells.
        offsets = (self.nodes - self.nodes[:, :1]).swapaxes(1, 2)
        found = self._combined(coordinate_element(self.domain), offsets, order)[..., 0, :]
        return found if order else found + self.nodes[:, 0, :, None, None]

    def derivatives(self, function: fem.Function, part: Part, order: int) -> Array:
        """Return a part's reference derivatives, shape (cells, points, components, derivatives)."""
        dofmap = function.function_space.dofmap
        nodes, components = np.divmod(part.dofs, dofmap.bs)
        coefficients = function.x.array[dofmap.list[self.cells][:, nodes] * dofmap.bs + components]
        if part.is_oriented and len(self.cells):
            coefficients = (coefficients[:, None] @ self._orientations(part))[:, 0]
        return self._combined(part.element, coefficients, order)

    def of(self, function: fem.Function, part: Part) -> Array:
        """Return the values of one Lagrange component of a Function."""
        return self.derivatives(function, part, 0)[..., 0, 0]

    def values(self, function: fem.Function) -> Array:
        """Return the values of any Function, shape (cells, points, components). See `orient`."""
        element = function.ufl_element()
        found = [self._mapped(part, self.derivatives(function, part, 0)) for part in parts(element)]
        values = np.concatenate(found, axis=2)[..., 0]
        return values[..., stored_components(element)] if _is_packed(element) else values

    def basis(self, space: fem.FunctionSpace) -> Array:
        """Return the values of the basis, shape (cells, points, a cell's unknowns, components)."""
        element = space.ufl_element()
        values = np.zeros((*self.shape, element.dim, stored_size(element)))
        for part in parts(element) if len(self.cells) else ():
            table = self._table(part.element, 0)[..., 0]
            if part.is_oriented:
                table = self._orientations(part)[:, None] @ table
            values[..., part.dofs[:, None], part.values] = self._mapped(part, table.swapaxes(2, 3)).swapaxes(
                2, 3
            )
        return values[..., stored_components(element)] if _is_packed(element) else values

    def _orientations(self, part: Part) -> Array:
        return part.orientations(self.domain.topology.get_cell_permutation_info()[self.cells])

    def _mapped(self, part: Part, values: Array) -> Array:
        """Apply the Piola map to reference values of shape (cells, points, components, any)."""
        return (
            values if part.element.map_type == basix.MapType.identity else part.piola(self.jacobians) @ values
        )

    def _combined(self, element: BasixElement, coefficients: Array, order: int) -> Array:
        """Return Σ coefficient × basis function for coefficients of shape (..., cells, unknowns)."""
        shape = *coefficients.shape[:-1], self.shape[1], element.value_size, self.reference.shape[2] ** order
        if not len(self.cells):
            return np.zeros(shape)
        table = self._table(element, order)
        table = table.swapaxes(1, 2).reshape(len(table), element.dim, -1)
        return (coefficients @ table[0] if len(table) == 1 else coefficients[..., None, :] @ table).reshape(
            shape
        )

    def _table(self, element: BasixElement, order: int) -> Array:
        """Return derivatives, shape (1 or cells, points, unknowns, components, derivatives)."""
        if (key := (element.hash(), order)) not in self._tables:
            axes, points = range(self.reference.shape[2]), self.reference.reshape(-1, self.reference.shape[2])
            rows = [basix.index(*map(each.count, axes)) for each in itertools.product(axes, repeat=order)]
            kinds, first = classify(points) if len(self.reference) > 1 else (slice(None), slice(None))
            table = np.moveaxis(element.tabulate(order, points[first].astype(element.dtype))[rows], 0, -1)
            table[np.abs(table) < _ROUND_OFF] = 0
            self._tables[key] = table[kinds].reshape(*self.reference.shape[:2], *table.shape[1:])
        return self._tables[key]


def orient(space: fem.FunctionSpace) -> None:
    """Have DOLFINx find how the cells are oriented, if the basis of a space depends on that. Collective."""
    if space.element.needs_dof_transformations:
        space.mesh.topology.create_entity_permutations()


def _is_packed(element: Element) -> bool:
    """Return whether an element stores only the distinct components of a symmetric tensor."""
    return len(stored_components(element)) != stored_size(element)


def sides_of(domain: mesh.Mesh, facets: Indices) -> tuple[Indices, Indices]:
    """Return, for each facet, one cell that has it, and its number in that cell."""
    topology, top = domain.topology, domain.topology.dim
    topology.create_connectivity(top - 1, top)
    up = topology.connectivity(top - 1, top)
    cells = up.array[up.offsets[facets]]
    return cells, (cell_entities(domain, top - 1)[cells] == facets[:, None]).argmax(axis=1)
