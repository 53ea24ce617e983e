"""A nested fine mesh that knows where each of its cells lies in the coarse one."""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, mesh

from fevms.algebra.arrays import Array, Indices, members, ranges
from fevms.algebra.identical import congruent_cells
from fevms.algebra.layout import Layout, offset
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.scales import subdivision
from fevms.scales.grading import Grading, graded_subdivisions
from fevms.scales.vertices import cell_entities, number_vertices


class Refinement:
    """Subdivides every coarse cell on the rank that holds it. Curved cells stay curved.

    The children of a cell are consecutive, and owned cells come before ghosts, as in the coarse mesh.

    Attributes:
        mesh: The fine mesh.
        children: The vertices, in the parent's reference cell, of each sort of child.
        child: The sort of each fine cell.
        parent: The coarse cell of each fine cell.
        first_child: The first fine cell of each coarse cell, and last their total number.
        boxes: For each sort of child, the index of its box in a graded parent.
    """

    def __init__(self, coarse: mesh.Mesh, halvings: int, grading: Grading | None = None) -> None:
        self.coarse, self.halvings = coarse, halvings
        self.cell, self.dimension = coarse.basix_cell(), coarse.topology.dim
        parents = Layout.of(coarse.comm, coarse.topology.index_map(self.dimension))
        whole = basix.geometry(self.cell)[None], np.zeros((1, self.dimension), int)
        self.pattern_of, bases = np.zeros(parents.local, int), [whole]
        if grading is not None:
            self.pattern_of, graded = graded_subdivisions(coarse, grading)
            bases = graded or bases
        split = 2 ** (self.dimension * min(halvings, 32))
        base_counts = np.array([len(children) for children, _ in bases])
        if anywhere(coarse.comm, max(1, int(base_counts[self.pattern_of].sum())) * split >= 2**28):
            raise InputError(
                f"refine = {halvings} makes too many cells for one rank. Refine less, or use more ranks."
            )

        patterns = [subdivision.halve(self.cell, children, halvings) for children, _ in bases]
        self.children = np.concatenate(patterns)
        self.boxes = np.concatenate([boxes for _, boxes in bases]).repeat(split, axis=0)
        self.pattern_starts = np.cumsum([0, *base_counts * split])
        counts = base_counts[self.pattern_of] * split
        self.first_child = np.concatenate([[0], np.cumsum(counts)])
        self.child = ranges(self.pattern_starts[self.pattern_of], counts)
        self.parent = np.repeat(np.arange(parents.local), counts)
        self.owned_parents, self.owned = parents.owned, int(self.first_child[parents.owned])

        first = offset(coarse.comm, self.owned)
        ghost_starts = parents.with_ghosts(first + self.first_child[: parents.owned])[parents.owned : -1]
        cells = Layout(coarse.comm, self.owned, ranges(ghost_starts, counts[parents.owned :]))
        self.mesh = self._build(cells, *number_vertices(coarse, self.pattern_of, patterns, self.first_child))

    @cached_property
    def congruence(self) -> Indices:
        """Labels that are equal for owned fine cells of one shape and orientation."""
        return congruent_cells(self.mesh)

    def children_of(self, parents: Indices) -> Indices:
        """The fine cells in some coarse cells."""
        return ranges(self.first_child[parents], np.diff(self.first_child)[parents])

    def entities_in(self, dimension: int, marked: Indices) -> tuple[Indices, Indices]:
        """The fine entities that lie in `marked` coarse ones of their dimension, and in which of them."""
        coarse_entities = cell_entities(self.coarse, dimension)
        position = np.full(coarse_entities.max(initial=0) + 1, -1)
        position[marked] = np.arange(len(marked))
        cells = self.children_of(np.flatnonzero((position[coarse_entities] >= 0).any(axis=1)))

        ends = basix.topology(self.cell)[dimension]
        local_entity = np.full(256, -1)
        local_entity[[subdivision.bit_set(entity) for entity in ends]] = np.arange(len(ends))
        spans = np.bitwise_or.reduce(subdivision.supports(self.cell, self.children)[:, ends], axis=2)
        within = local_entity[spans][self.child[cells]]
        holder = np.where(within < 0, -1, position[coarse_entities[self.parent[cells, None], within]])
        entities, first = np.unique(
            cell_entities(self.mesh, dimension)[cells][holder >= 0], return_index=True
        )
        return entities.astype(np.int32), holder[holder >= 0][first]

    def _build(self, cells: Layout, vertices: Layout, table: Indices) -> mesh.Mesh:
        """Make the mesh from its parts: create_mesh would spend most of a run on reordering it."""
        comm, geometry = self.coarse.comm, self.coarse.geometry
        vertex_map, cell_map = (
            common.IndexMap(comm, part.owned, part.ghosts, part.owners.astype(np.int32), 1101 + tag)
            for tag, part in enumerate((vertices, cells))
        )
        links = graph.adjacencylist(table.ravel(), np.arange(len(table) + 1, dtype=np.int32) * table.shape[1])
        topology = cpp.mesh.Topology(
            self.coarse.topology.cell_type, vertex_map, cell_map, links._cpp_object, cells.global_indices[:-1]
        )
        linear = basix.ufl.element("Lagrange", self.cell, 1, shape=(geometry.dim,))
        straight = mesh.create_geometry(
            vertex_map,
            table,
            fem.coordinate_element(linear.basix_element),
            np.zeros((vertices.local, geometry.dim)),
            vertices.global_indices[:-1],
        )
        fine = mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, straight._cpp_object), ufl.Mesh(linear))
        if geometry.cmaps[0].degree > 1:
            fine = fem.interpolate_geometry(fine, geometry.cmaps[0])
        self._place_nodes(fine)
        return fine

    def _place_nodes(self, fine: mesh.Mesh) -> None:
        """Put each geometry node where the parent's own map takes it."""
        element = coordinate_element(self.coarse)
        coarse_nodes = self.coarse.geometry.x[self.coarse.geometry.dofmaps[0]]
        for pattern, parents in enumerate(members(self.pattern_of)):
            children = self.children[slice(*self.pattern_starts[pattern : pattern + 2])]
            points = subdivision.map_points(children, element.points).reshape(-1, self.dimension)
            weights: Array = (
                subdivision.vertex_weights(self.cell, points)
                if element.degree == 1
                else element.tabulate(0, points)[0, :, :, 0]
            )
            # Offsets from a vertex keep a wall that is parallel to an axis exactly flat.
            origin = coarse_nodes[parents, :1]
            nodes = origin + weights @ (coarse_nodes[parents] - origin)
            fine.geometry.x[fine.geometry.dofmaps[0][self.children_of(parents)].ravel()] = nodes.reshape(
                -1, 3
            )


def coordinate_element(domain: mesh.Mesh) -> basix.finite_element.FiniteElement:
    """The scalar Basix element of a mesh's geometry."""
    cmap = domain.geometry.cmaps[0]
    return basix.create_element(
        basix.ElementFamily.P, domain.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    )
