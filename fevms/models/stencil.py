"""The neighbours of each cell, in an order that does not depend on the ranks, across periodic seams too."""

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.layout import Layout
from fevms.meshes.entities import corner_nodes, extremes


class Stencil:
    """Each owned cell, the cells across its facets, those across their other facets, and so on.

    Attributes:
        size: The number of cells in a stencil. Some cells occur twice.
        geometry: For each owned cell, the vertices of its stencil from its own middle, and then whether each
            neighbour exists. One that does not is a copy of the cell that it would lie beside.
        columns: The names of those.
    """

    def __init__(self, domain: mesh.Mesh, layers: int) -> None:
        comm, dimension = domain.comm, domain.geometry.dim
        cells = Layout.of(comm, domain.topology.index_map(domain.topology.dim))
        own, facets = cells.global_indices[: cells.owned], np.array(basix.topology(domain.basix_cell())[-2])
        count = len(facets)
        sides = cells.global_indices[:-1, None] * count + np.arange(count)
        # A facet has two sides, so their sum less one's own is the other. On the boundary it is one's own.
        across = (sum(extremes(domain, domain.topology.dim - 1, sides)) - sides)[: cells.owned]
        vertices = domain.geometry.x[corner_nodes(domain)[: cells.owned], :dimension]
        middles = vertices[:, facets].mean(axis=2)

        def of_cells(values: np.ndarray, wanted: Indices) -> np.ndarray:
            layout, slots = Layout.reaching(comm, cells.owned, wanted.ravel())
            return layout.with_ghosts(values)[slots].reshape(*wanted.shape, *values.shape[1:])

        # An entry has its cell, the side that it was entered by, its shift over seams, and whether it exists.
        layer, entered = own[:, None], np.zeros((cells.owned, 1), int)
        shifts, exists = -vertices.mean(axis=1)[:, None], np.ones((cells.owned, 1), bool)
        found = [(layer, shifts, exists)]
        for depth in range(layers):
            ways = (
                np.arange(count - 1) + (np.arange(count - 1) >= entered[..., None])
                if depth
                else entered[..., None] + np.arange(count)
            )
            others = np.take_along_axis(of_cells(across, layer), ways, axis=2)
            leaving = np.take_along_axis(of_cells(middles, layer), ways[..., None], axis=2)
            is_there = exists[..., None] & (others != layer[..., None] * count + ways)
            others = np.where(is_there, others, layer[..., None] * count + ways)
            arriving = np.take_along_axis(
                of_cells(middles, others // count), (others % count)[..., None, None], axis=3
            )
            shape = cells.owned, ways.shape[1] * ways.shape[2]
            shifts = (shifts[:, :, None] + leaving - arriving[:, :, :, 0]).reshape(*shape, dimension)
            (layer, entered), exists = np.divmod(others.reshape(shape), count), is_there.reshape(shape)
            found.append((layer, shifts, exists))
        members, shifts, exists = (np.concatenate(each, axis=1) for each in zip(*found, strict=True))
        self.size = members.shape[1]
        self._layout, slots = Layout.reaching(comm, cells.owned, members.ravel())
        self._slots = slots.reshape(members.shape)
        places = [
            (cell, vertex, axis)
            for cell in range(self.size)
            for vertex in range(vertices.shape[1])
            for axis in "xyz"[:dimension]
        ]
        positions = (of_cells(vertices, members) + shifts[:, :, None]).reshape(cells.owned, len(places))
        self.geometry = np.hstack([positions, exists[:, 1:]])
        self.columns = [f"{axis} at vertex {vertex} of cell {cell}" for cell, vertex, axis in places]
        self.columns += [f"cell {cell} exists" for cell in range(1, self.size)]

    def gathered(self, values: Array) -> Array:
        """Return the rows of each stencil side by side, given a row for each owned cell."""
        return self._layout.with_ghosts(values)[self._slots].reshape(len(values), self.size * values.shape[1])
