"""Groups the fine cells, level by level, for a nested elimination."""

import basix.ufl
import numpy as np

from fevms.algebra.arrays import Indices, classify
from fevms.algebra.merging import Hierarchy
from fevms.scales.refinement import Refinement


def cell_hierarchy(refinement: Refinement, element: basix.ufl._ElementBase) -> Hierarchy:
    """Undo the halvings, then the grading, and then pair up coarse cells along each axis in turn."""
    fine = np.arange(refinement.owned)
    parent = refinement.parent[fine]
    if refinement.owned == 0:
        return Hierarchy([], fine, [])
    # Levels that eliminate only a few unknowns per group cost more than they save.
    lowest = 0 if element.num_entity_dofs[-1][0] >= 8 else 1 if element.dim > 4 else 2
    within = [fine >> (refinement.dimension * level) for level in range(lowest, refinement.halvings + 1)]
    boxes = refinement.boxes[refinement.child[fine]]
    while boxes.any():
        boxes = boxes >> 1
        within.append(_labels(parent, *boxes.T))
    within = [labels for labels in within if len(np.unique(labels)) > refinement.owned_parents]

    lattice, offsets = _lattice(refinement)
    groupings, count = [], len(lattice)
    cells = _labels(*lattice.T, *offsets.T, np.arange(count))
    while count > 1:
        labels = _labels(*lattice.T)
        if labels.max() + 1 < count:
            groupings.append(labels[parent])
            count = labels.max() + 1
        lattice[:, lattice.max(axis=0).argmax()] >>= 1
    return Hierarchy(within, cells[parent], groupings)


def _lattice(refinement: Refinement) -> tuple[Indices, Indices]:
    """The box of each owned coarse cell in a grid of the typical cell's size, and its place in the box."""
    geometry = refinement.coarse.geometry
    nodes = geometry.x[geometry.dofmaps[0][: refinement.owned_parents]][..., : geometry.dim]
    spacing = np.median(np.ptp(nodes, axis=1), axis=0)
    spacing = np.maximum(spacing, 1e-6 * spacing.max())
    place = (nodes.mean(axis=1) - nodes.min(axis=(0, 1))) / spacing
    return place.astype(np.int64), np.round(place % 1 * 60).astype(np.int64)


def _labels(*keys: Indices) -> Indices:
    """Number the distinct tuples of keys in ascending order."""
    kinds, first = classify(*keys)
    return np.argsort(np.lexsort([key[first] for key in reversed(keys)]))[kinds]
