"""The order in which cells merge into ever larger groups, found by halving them along short cuts."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Indices, classify

APART = 2**31 - 1
_TILT = 1e-7 * np.sqrt([2.0, 3.0, 5.0])  # so that round-off does not order the cells of a straight row


@dataclass(frozen=True)
class Hierarchy:
    """Cells in a row, with a gap after each. They merge across the lowest gaps first.

    Attributes:
        order: The cells.
        gaps: The height of the gap after each of them. Groups never merge across APART.
        cells_first: Whether each cell has enough unknowns of its own to eliminate them before it merges.
    """

    order: Indices
    gaps: Indices
    cells_first: bool = False

    @classmethod
    def of_labels(cls, *groupings: Indices) -> Hierarchy:
        """Make a hierarchy from ever coarser groupings, each a label per cell. The last groups stay apart."""
        order = np.lexsort(groupings)
        gaps = np.zeros(len(order), np.int32)
        for height, labels in enumerate(groupings, 1):
            gaps[np.flatnonzero(np.diff(labels[order]))] = height
        return cls(order, gaps).split(groupings[-1])

    def split(self, labels: Indices) -> Hierarchy:
        """Return a copy in which cells with different labels stay apart. Equal labels must be in a row."""
        own = labels[self.order]
        return replace(self, gaps=np.where(own != np.roll(own, -1), APART, self.gaps).astype(np.int32))

    def without_last_merge(self) -> Hierarchy:
        """Return a copy in which the two halves of the whole stay apart."""
        return replace(self, gaps=np.where(self.gaps >= self.gaps[:-1].max(initial=0), APART, self.gaps))


def touching(vertices: Indices, facets: list[list[int]]) -> Indices:
    """Return the pairs of cells that share a facet, shape (2, pairs), from each cell's vertices."""
    sides, first = classify(np.sort(vertices[:, facets], axis=2).reshape(-1, len(facets[0])))
    second = np.flatnonzero(first[sides] != np.arange(len(sides)))
    return np.stack([first[sides[second]], second]) // len(facets)


def dissect(
    points: Array,
    pairs: Indices,
    strengths: Indices,
    weights: Indices,
    sets: Indices,
    leaf: int,
    top: int,
    slanted: bool = False,
) -> tuple[Indices, Indices]:
    """Halve each set of items again and again, by the straight cut that is shortest for its balance.

    Args:
        points: The place of each item.
        pairs, strengths: The items that touch, which are in the same set, and the cost of parting them.
        weights: The size of each item. Parts that weigh no more than `leaf` stay whole.
        sets: The set of each item, in ascending order.
        top: The height of the gap at a set's first cut. Each further cut is lower by one.
        slanted: Whether to try more directions than those of the facets of refined reference cells.

    Returns:
        The items, set by set, and the gap after each.
    """
    count, dimension = points.shape
    gaps = np.zeros(count, np.int32)
    if kernels.compiled() is None:
        return np.arange(count), _gaps_by_count(sets, top)
    directions = _directions(dimension, slanted) + _TILT[:dimension]
    orders = np.array([np.lexsort((points @ direction, sets)) for direction in directions], np.int32)
    ends = np.concatenate([pairs, pairs[::-1]], axis=1)
    by_item = np.argsort(ends[0], kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(ends[0], minlength=count))])
    bounds = np.append(np.flatnonzero(np.diff(sets, prepend=-1)), count)
    graph = starts, ends[1, by_item].astype(np.int32), np.tile(strengths, 2)[by_item].astype(np.int64)
    work = len(orders), orders, len(bounds) - 1, bounds
    kernels.call("dissect", count, weights.astype(np.int64), *graph, *work, leaf, top, gaps)
    return orders[0], gaps


def _directions(dimension: int, slanted: bool) -> Array:
    steps = (0, 1, -1) if slanted else (0, 1)
    found = [step for step in itertools.product(steps, repeat=dimension) if step > (0,) * dimension]
    if slanted and dimension == 2:
        found += [(2, 1), (1, 2), (2, -1), (1, -2)]
    return np.array(sorted(found, key=np.count_nonzero), float)


def _gaps_by_count(sets: Indices, top: int) -> Indices:
    """Return gaps by which neighbours in the given order merge in pairs, for use without the C kernel."""
    number = np.arange(1, len(sets) + 1) - np.searchsorted(sets, sets)
    return (top - 32 + np.log2(number & -number)).astype(np.int32)
