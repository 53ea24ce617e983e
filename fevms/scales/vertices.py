"""Numbers the fine mesh's vertices through the coarse entities that hold them.

A vertex belongs to the rank that owns its coarse entity, and is told from the entity's other vertices
by its weights on the entity's corners. No search or global sort is needed.
"""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, classify, members, ranges
from fevms.algebra.layout import Layout, offset
from fevms.meshes.entities import cell_entities
from fevms.scales.subdivision import bit_set, supports, vertex_weights


def number_vertices(
    coarse: mesh.Mesh, pattern_of: Indices, patterns: list[Array], first_child: Indices
) -> tuple[Layout, Indices]:
    """Return the layout of the fine vertices, and the local vertices of each fine cell.

    Args:
        pattern_of: The subdivision of each owned and ghost coarse cell.
        patterns: The children of each subdivision.
        first_child: The first fine cell of each coarse cell, and last their total number.
    """
    cell, topology = coarse.basix_cell(), coarse.topology
    entities = [cell_entities(coarse, dimension) for dimension in range(topology.dim + 1)]
    corners = topology.index_map(0).local_to_global(entities[0].ravel()).reshape(entities[0].shape)
    maps = [topology.index_map(dimension) for dimension in range(topology.dim + 1)]
    counts = [np.zeros(m.size_local + m.num_ghosts, np.int64) for m in maps]

    groups = []
    for children, cells in zip(patterns, members(pattern_of), strict=False):
        points = children.reshape(-1, topology.dim)
        node_of, first = classify(points)
        nodes = points[first]
        held = list(_nodes_by_entity(cell, nodes))
        for dimension, local, _, on_entity in held:
            counts[dimension][entities[dimension][cells, local]] = len(on_entity)
        groups.append((cells, node_of.reshape(children.shape[:2]), vertex_weights(cell, nodes), held))

    layout, starts = _lay_out(coarse, counts)
    table = np.empty((first_child[-1], entities[0].shape[1]), np.int32)
    for cells, node_of, weights, held in groups:
        numbers = np.empty((len(cells), len(weights)), np.int32)
        for dimension, local, ends, on_entity in held:
            start = starts[dimension][entities[dimension][cells, local], None]
            if dimension == topology.dim:
                numbers[:, on_entity] = start + np.arange(len(on_entity))
            else:
                numbers[:, on_entity] = start + _ranks(weights[on_entity][:, ends], corners[cells][:, ends])
        table[first_child[cells, None] + np.arange(len(node_of))] = numbers[:, node_of]
    return layout, table


def number_named_vertices(
    coarse: mesh.Mesh, parent: Indices, points: Array, names: np.ndarray
) -> tuple[Layout, Indices]:
    """Return what `number_vertices` does, for vertices with `names` on which all cells and ranks agree."""
    cell = coarse.basix_cell()
    _, first, vertex_of = np.unique(names, return_index=True, return_inverse=True)
    parent, support = (
        parent[first // names.shape[1]],
        supports(cell, points.reshape(-1, points.shape[2])[first]),
    )
    counts: list[Indices] = []
    held = []
    for dimension, entities in enumerate(basix.topology(cell)):
        local = np.full(256, -1)
        local[[bit_set(ends) for ends in entities]] = np.arange(len(entities))
        vertices = np.flatnonzero(local[support] >= 0)
        entity = cell_entities(coarse, dimension)[parent[vertices], local[support[vertices]]]
        index_map = coarse.topology.index_map(dimension)
        counts.append(np.bincount(entity, minlength=index_map.size_local + index_map.num_ghosts))
        held.append(vertices[np.argsort(entity, kind="stable")])
    layout, starts = _lay_out(coarse, counts)
    numbers = np.empty(len(first), np.int32)
    numbers[np.concatenate(held)] = ranges(np.concatenate(starts), np.concatenate(counts))
    return layout, numbers[vertex_of].reshape(names.shape)


def _nodes_by_entity(cell: basix.CellType, nodes: Array) -> Iterator[tuple[int, int, list[int], Indices]]:
    """Yield the dimension, local number, vertices and inner nodes of each entity of the reference cell."""
    support = supports(cell, nodes)
    for dimension, entities in enumerate(basix.topology(cell)):
        for local, ends in enumerate(entities):
            yield dimension, local, ends, np.flatnonzero(support == bit_set(ends))


def _ranks(weights: Array, corners: Indices) -> Indices:
    """Return the order of an entity's nodes, the same from every cell around it; one row per cell."""
    orientations = np.argsort(corners, axis=1)
    kinds, first = classify(orientations)
    return np.array([np.argsort(np.lexsort(weights[:, orientations[cell]].T)) for cell in first])[kinds]


def _lay_out(coarse: mesh.Mesh, counts: list[Indices]) -> tuple[Layout, list[Indices]]:
    """Return the layout of vertices with these counts per entity, and each entity's first local vertex."""
    layouts = [Layout.of(coarse.comm, coarse.topology.index_map(d)) for d in range(len(counts))]
    owned = [count[: layout.owned] for count, layout in zip(counts, layouts, strict=True)]
    ghost = [count[layout.owned :] for count, layout in zip(counts, layouts, strict=True)]
    in_order = np.concatenate(owned + ghost)
    starts = np.split(np.cumsum(in_order) - in_order, np.cumsum([len(part) for part in owned + ghost])[:-1])
    total = sum(int(part.sum()) for part in owned)
    first = offset(coarse.comm, total)
    ghosts = [
        ranges(layout.with_ghosts(first + start)[layout.owned : -1], count)
        for layout, start, count in zip(layouts, starts, ghost, strict=False)
    ]
    by_dimension = [np.concatenate(starts[d :: len(counts)]) for d in range(len(counts))]
    return Layout(coarse.comm, total, np.concatenate(ghosts)), by_dimension
