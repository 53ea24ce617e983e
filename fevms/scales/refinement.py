"""A nested fine mesh that knows where each of its cells lies in the coarse one."""

from collections.abc import Iterator

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, fem, mesh

from fevms import backend
from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Indices, chunks, members, ranges
from fevms.algebra.layout import Layout, offset
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities
from fevms.meshes.periodic import is_periodic, with_own_nodes
from fevms.parallel import anywhere, in_turn
from fevms.scales import subdivision
from fevms.scales.grading import Grading, graded_subdivisions
from fevms.scales.placement import Placement
from fevms.scales.vertices import number_vertices

MOST_CELLS = 2**28  # on one rank


class FineDomain(ufl.Mesh):
    """The UFL domain of a fine mesh, through which any Function on it leads to its `placement`."""

    def __init__(self, element: ufl.AbstractFiniteElement, placement: Placement) -> None:
        super().__init__(element)
        self.placement = placement


class Refinement:
    """Subdivides every coarse cell on the rank that holds it. Curved cells stay curved.

    The children of a cell are consecutive, and owned cells come before ghosts, as in the coarse mesh.

    Attributes:
        mesh: The fine mesh.
        cell, children, child, parent, first_child, pattern_of: The attributes of its `placement`.
        owned, owned_parents: The numbers of owned fine and coarse cells.
        is_local: Whether it was refined cell by cell, and not by `halvings` and `grading`.
    """

    is_local = False
    _shape: list[Array]

    def __init__(self, coarse: mesh.Mesh, halvings: int, grading: Grading | None = None) -> None:
        self.halvings, self.grading = halvings, grading
        in_turn(coarse.comm, kernels.compiled)  # One rank of each machine compiles them.
        cell, dimension = coarse.basix_cell(), coarse.topology.dim
        pattern_of = np.zeros(len(coarse.geometry.dofmaps[0]), int)
        bases = [basix.geometry(cell)[None]]
        if grading is not None:
            pattern_of, graded = graded_subdivisions(coarse, grading)
            bases = graded or bases
        split = 2 ** (dimension * min(halvings, 32))
        base_counts = np.array([len(children) for children in bases])
        if anywhere(coarse.comm, max(1, int(base_counts[pattern_of].sum())) * split >= MOST_CELLS):
            raise InputError(
                f"refine = {halvings} makes too many cells for one rank. Refine less, or use more ranks."
            )

        patterns = [subdivision.halve(cell, children, halvings) for children in bases]
        self.pattern_starts = np.cumsum([0, *base_counts * split])
        counts = base_counts[pattern_of] * split
        first_child = np.concatenate([[0], np.cumsum(counts)])
        child = ranges(self.pattern_starts[pattern_of], counts)
        self._build(
            Placement(coarse, cell, np.concatenate(patterns), child, first_child, pattern_of),
            *number_vertices(coarse, pattern_of, patterns, first_child),
            coarse.geometry.cmaps[0],
        )

    def children_of(self, parents: Indices) -> Indices:
        """Return the fine cells in some coarse cells."""
        return ranges(self.first_child[parents], np.diff(self.first_child)[parents])

    def holders(self, dimension: int) -> Indices:
        """Return the parent's entity of this dimension around each entity of each sort of child, or -1."""
        cell = self.coarse.basix_cell()
        if dimension == self.dimension:
            return np.zeros((len(self.children), 1), int)
        local_entity = np.full(256, -1)
        for number, entity in enumerate(basix.topology(cell)[dimension]):
            local_entity[subdivision.bit_set(entity)] = number
        supports = subdivision.supports(cell, self.children)[:, basix.topology(self.cell)[dimension]]
        return local_entity[np.bitwise_or.reduce(supports, axis=2)]

    def entities_in(self, dimension: int, marked: Indices) -> tuple[Indices, Indices]:
        """Return the fine entities that lie in `marked` coarse ones of their dimension, and in which."""
        coarse_entities = cell_entities(self.coarse, dimension)
        position = np.full(coarse_entities.max(initial=0) + 1, -1)
        position[marked] = np.arange(len(marked))
        cells = self.children_of(np.flatnonzero((position[coarse_entities] >= 0).any(axis=1)))
        within = self.holders(dimension)[self.child[cells]]
        holder = np.where(within < 0, -1, position[coarse_entities[self.parent[cells, None], within]])
        entities, first = np.unique(
            cell_entities(self.mesh, dimension)[cells][holder >= 0], return_index=True
        )
        return entities.astype(np.int32), holder[holder >= 0][first]

    def has_moved(self) -> bool:
        """Return whether a mesh has moved since the last call, and refuse meshes that are not nested."""
        if not anywhere(self.coarse.comm, not all(map(np.array_equal, self._coordinates(), self._shape))):
            return False
        x, table = self.mesh.geometry.x, self.mesh.geometry.dofmaps[0]
        noise, apart = 64 * np.finfo(float).eps * np.abs(x).max(initial=0), False
        for cells, nodes in self._nodes():
            size = np.ptp(nodes, axis=1).max(axis=1)
            apart |= (np.abs(x[table[cells]] - nodes).max(axis=(1, 2)) > 1e-9 * size + noise).any()
        if anywhere(self.coarse.comm, apart):
            raise InputError(
                "a mesh has moved, and the fine one is no longer nested in the coarse one. "
                "Move the coarse mesh, and make new Scales from it."
            )
        self._shape = [x.copy() for x in self._coordinates()]
        return True

    def _coordinates(self) -> list[Array]:
        return [domain.geometry.x for domain in (self.coarse, self.mesh)]

    def _build(
        self, placement: Placement, vertices: Layout, table: np.ndarray, shape: fem.CoordinateElement
    ) -> None:
        """Make the mesh from its parts: create_mesh would spend most of a run on reordering it."""
        self.placement, self.coarse, self.cell = placement, placement.coarse, placement.cell
        self.children, self.child, self.parent = placement.children, placement.child, placement.parent
        self.first_child, self.pattern_of = placement.first_child, placement.pattern_of
        comm, self.dimension = self.coarse.comm, self.coarse.topology.dim
        parents = Layout.of(comm, self.coarse.topology.index_map(self.dimension))
        self.owned_parents, self.owned = parents.owned, int(self.first_child[parents.owned])

        starts = parents.with_ghosts(offset(comm, self.owned) + self.first_child[: parents.owned])
        ghosts = ranges(starts[parents.owned : -1], np.diff(self.first_child)[parents.owned :])
        vertex_map, cell_map = (
            common.IndexMap(comm, part.owned, part.ghosts, part.owners.astype(np.int32), 1101 + tag)
            for tag, part in enumerate((vertices, Layout(comm, self.owned, ghosts)))
        )
        linear = basix.ufl.element("Lagrange", self.cell, 1, shape=(self.coarse.geometry.dim,))
        straight = mesh.create_geometry(
            vertex_map,
            table,
            fem.coordinate_element(linear.basix_element),
            np.zeros((vertices.local, self.coarse.geometry.dim)),
            vertices.global_indices[:-1],
        )
        cell_type, names = mesh.CellType[self.cell.name], placement.names(parents)
        self.mesh = backend.mesh_from_parts(
            comm, cell_type, vertex_map, cell_map, table, names, straight, ufl.Mesh(linear)
        )
        if periodic := is_periodic(self.coarse):
            self.mesh = with_own_nodes(self.mesh, shape)
        elif shape.degree > 1:
            self.mesh = fem.interpolate_geometry(self.mesh, shape)
        for cells, nodes in self._nodes():
            self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][cells].ravel()] = nodes.reshape(-1, 3)
        self._shape = [x.copy() for x in self._coordinates()]
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        self.mesh = mesh.Mesh(backend.unwrapped(self.mesh), FineDomain(element, placement))
        backend.kept(self.mesh.ufl_domain(), "is periodic", lambda: periodic)  # spares a pass over fine cells

    def _nodes(self) -> Iterator[tuple[Indices, Array]]:
        """Yield batches of fine cells, and where the parents' own maps put their geometry nodes."""
        points = coordinate_element(self.mesh).points
        for pattern, parents in enumerate(members(self.pattern_of)):
            children = self.children[slice(*self.pattern_starts[pattern : pattern + 2])]
            reference = subdivision.map_points(children, points).reshape(1, -1, self.dimension)
            for part in chunks(len(parents), reference.shape[1]):
                nodes = positions(self.coarse, parents[part], reference)
                yield self.children_of(parents[part]), nodes.reshape(-1, len(points), 3)


def placement_of(domain: mesh.Mesh) -> Placement:
    """Return where the cells of a fine mesh lie in its coarse one; any other mesh is its own coarse one."""
    symbol = domain.ufl_domain()
    return symbol.placement if isinstance(symbol, FineDomain) else Placement.undivided(domain)


def positions(domain: mesh.Mesh, cells: Indices, reference: Array) -> Array:
    """Return reference points, of shape (cells or 1, points, dimension), mapped into cells."""
    element = coordinate_element(domain)
    if element.degree == 1:
        weights = subdivision.vertex_weights(domain.basix_cell(), reference)
    else:
        weights = element.tabulate(0, reference.reshape(-1, reference.shape[2]))
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][cells]]
    # Offsets from a vertex keep a wall that is parallel to an axis exactly flat.
    return nodes[:, :1] + weights.reshape(*reference.shape[:2], element.dim) @ (nodes - nodes[:, :1])


def coordinate_element(domain: mesh.Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar Basix element of a mesh's geometry."""
    cmap = domain.geometry.cmaps[0]
    return basix.create_element(
        basix.ElementFamily.P, domain.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    )
