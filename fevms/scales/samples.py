"""Points in the cells of a mesh, and the values of Functions there."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array, Indices, chunks
from fevms.scales.elements import Part
from fevms.scales.refinement import coordinate_element

_POINTS_AT_ONCE = 2**15


class Samples:
    """Some points in each of some cells. Values at them have shape (cells, points).

    Args:
        reference: Shape (1, points, dimension) if all cells have the same points, else (cells, ...).
    """

    def __init__(self, domain: mesh.Mesh, cells: Indices, reference: Array) -> None:
        self.domain, self.cells, self.reference = domain, cells, reference
        self.shape = len(cells), reference.shape[1]

    @classmethod
    def of_cells(cls, domain: mesh.Mesh, reference: Array) -> Iterator[Samples]:
        """The same points in all owned cells, a batch at a time."""
        owned = domain.topology.index_map(domain.topology.dim).size_local
        for part in chunks(owned, len(reference), _POINTS_AT_ONCE):
            yield cls(domain, np.arange(part.start, part.stop), reference[None])

    @classmethod
    def of_facets(cls, domain: mesh.Mesh, facets: Indices) -> Samples:
        """The vertices of some facets, each facet seen from one of its cells."""
        cells, sides = sides_of(domain, facets)
        cell = domain.basix_cell()
        return cls(domain, cells, basix.geometry(cell)[np.array(basix.topology(cell)[-2])][sides])

    def toward_middle(self, shares: Array | float) -> Samples:
        """Each point moved by a share of its way to the mean of its cell's points."""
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
        element = coordinate_element(self.domain)
        x = np.array([self._combined(element, nodes.T) for nodes in self.nodes])
        if element.degree == 1:  # Round-off must not put a point beyond a wall, where √x is not finite.
            x = np.clip(x, self.nodes.min(axis=1)[..., None], self.nodes.max(axis=1)[..., None])
        return x

    def of(self, function: fem.Function, part: Part) -> Array:
        """The values of one Lagrange component of a Function."""
        dofmap = function.function_space.dofmap
        nodes, components = np.divmod(part.dofs, dofmap.bs)
        slots = dofmap.list[self.cells][:, nodes] * dofmap.bs + components
        return self._combined(part.element, function.x.array[slots])

    def _combined(self, element: basix.finite_element.FiniteElement, coefficients: Array) -> Array:
        if not len(self.cells):
            return np.zeros(self.shape)
        points = np.ascontiguousarray(self.reference.reshape(-1, self.reference.shape[2]))
        basis = element.tabulate(0, points).reshape(*self.reference.shape[:2], -1)
        basis[np.abs(basis) < 1e-14] = 0
        return coefficients @ basis[0].T if len(basis) == 1 else np.einsum("cpn,cn->cp", basis, coefficients)


def sides_of(domain: mesh.Mesh, facets: Indices) -> tuple[Indices, Indices]:
    """For each facet, one cell that has it, and its number in that cell."""
    topology, top = domain.topology, domain.topology.dim
    topology.create_connectivity(top - 1, top)
    topology.create_connectivity(top, top - 1)
    up = topology.connectivity(top - 1, top)
    cells = up.array[up.offsets[facets]]
    table = topology.connectivity(top, top - 1).array.reshape(
        -1, len(basix.topology(domain.basix_cell())[-2])
    )
    return cells, (table[cells] == facets[:, None]).argmax(axis=1)
