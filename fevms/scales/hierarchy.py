"""The order in which the fine cells merge in a nested elimination: inside each coarse cell, then across."""

import basix
import numpy as np
from dolfinx import fem, mesh

from fevms import report
from fevms.algebra.arrays import Indices, classify, ranges
from fevms.algebra.dissection import Hierarchy, dissect, touching
from fevms.scales.refinement import Refinement

_INSIDE, _ACROSS = 2**10, 2**20  # the heights of the first cuts
_UNKNOWNS_IN_LEAF = 18  # smaller fronts cost more than they save
_MANY_INTERIOR = 8
_ENTITIES_PER_CELL = {
    "interval": (1, 1),
    "triangle": (1 / 2, 3 / 2, 1),
    "quadrilateral": (1, 2, 1),
    "tetrahedron": (1 / 6, 7 / 6, 2, 1),
    "hexahedron": (1, 3, 3, 1),
}


def cell_hierarchy(refinement: Refinement, space: fem.FunctionSpace) -> Hierarchy:
    """Return a nested dissection of the owned coarse cells, and of the children of each."""
    if refinement.owned == 0:
        return Hierarchy(np.zeros(0, np.int32), np.zeros(0, np.int32))
    cells_first = space.ufl_element().num_entity_dofs[-1][0] >= _MANY_INTERIOR
    leaf = 1 if cells_first else max(1, int(_UNKNOWNS_IN_LEAF / _unknowns_per_cell(space)))
    starts = refinement.first_child[: refinement.owned_parents]
    counts = np.diff(starts, append=refinement.owned)
    with report.timed("plan"):
        parents, across = _coarse_cells(refinement.coarse, counts, leaf)
        source, children, inside = _children(refinement, starts, counts, leaf)
        counts = counts[parents]
        copied = ranges(source[parents], counts)
        gaps = inside[copied]
        gaps[np.cumsum(counts) - 1] = across
        order = np.repeat(starts[parents], counts) + children[copied]
    return Hierarchy(order.astype(np.int32), gaps, cells_first)


def _unknowns_per_cell(space: fem.FunctionSpace) -> float:
    """Return the unknowns per cell of a large regular mesh, where cells share their entities."""
    counts = [entities[0] for entities in space.ufl_element().num_entity_dofs]
    return float(np.dot(counts, _ENTITIES_PER_CELL[space.mesh.topology.cell_name()]))


def _coarse_cells(coarse: mesh.Mesh, counts: Indices, leaf: int) -> tuple[Indices, Indices]:
    geometry, dimension = coarse.geometry, coarse.topology.dim
    nodes = geometry.x[geometry.dofmaps[0][: len(counts)]][..., : geometry.dim]
    spacing = np.median(np.ptp(nodes, axis=1), axis=0)
    points = (nodes - nodes[0, 0]).mean(axis=1) / np.maximum(spacing, 1e-6 * spacing.max())
    pairs = _touching(coarse, np.arange(len(counts)))
    fine_facets = np.ceil(counts[pairs].min(axis=0) ** (1 - 1 / dimension))
    return dissect(points, pairs, fine_facets, counts, 0 * counts, leaf, _ACROSS, slanted=True)


def _children(refinement: Refinement, starts: Indices, counts: Indices, leaf: int) -> tuple[Indices, ...]:
    """Dissect each subdivision once, so that coarse cells which are alike also merge alike.

    Returns:
        For each coarse cell, where its subdivision starts in the other two: the children in their order,
        counted from the first of their parent, and the gap after each.
    """
    place = np.arange(refinement.owned) - np.repeat(starts, counts)
    fingerprints = np.add.reduceat(np.sqrt(refinement.child[: refinement.owned] * (place + 1.0)), starts)
    subdivision, models = classify(counts, fingerprints)  # a chance match costs speed and nothing else
    cells, sizes = ranges(starts[models], counts[models]), counts[models]
    sets, first = np.repeat(np.arange(len(models)), sizes), np.cumsum(sizes) - sizes
    pairs = _touching(refinement.mesh, cells)
    pairs = pairs[:, sets[pairs[0]] == sets[pairs[1]]]
    points = refinement.children[refinement.child[cells]].mean(axis=1)
    order, gaps = dissect(points, pairs, np.ones_like(pairs[0]), np.ones_like(cells), sets, leaf, _INSIDE)
    return first[subdivision], order - first[sets], gaps


def _touching(domain: mesh.Mesh, cells: Indices) -> Indices:
    dimension, entities = domain.topology.dim, basix.topology(domain.basix_cell())
    vertices = domain.topology.connectivity(dimension, 0).array.reshape(-1, len(entities[0]))
    return touching(vertices[cells], entities[dimension - 1])
