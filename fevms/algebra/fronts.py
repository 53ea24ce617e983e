"""The plan of a nested elimination: which unknowns drop out as cells merge into ever larger groups."""

import numpy as np

from fevms.algebra import kernels
from fevms.algebra.arrays import Indices, Mask
from fevms.algebra.dissection import Hierarchy


class Fronts:
    """One front for each merge. Its inner unknowns occur in no other group, and its outer ones remain.

    It depends on no value, so it serves every matrix on these cells.

    Args:
        table: The unknowns of each cell, -1 for none.
        eliminable: For each unknown, whether it may ever be an inner one.
    """

    def __init__(self, table: Indices, eliminable: Mask, hierarchy: Hierarchy) -> None:
        self.table = np.ascontiguousarray(table, np.int32)
        self.eliminable, self.hierarchy = np.ascontiguousarray(eliminable), hierarchy
        if kernels.compiled() is not None:
            room = 6 * (self.table.size + 4 * len(table))  # what is not written takes no memory
            while self._plan(room) == kernels.OUT_OF_ROOM:
                room *= 4

    def _plan(self, room: int) -> int:
        (cells, width), hierarchy = self.table.shape, self.hierarchy
        records = kernels.records("Front", 2 * cells)
        parts, self.unknowns, patterns = (np.empty(size, np.int32) for size in (3 * cells, room, room))
        self._storage = {"fronts": records, "parts": parts, "unknowns": self.unknowns, "patterns": patterns}
        self.tree = kernels.struct("Tree", room=room, **self._storage)
        order, gaps = (np.ascontiguousarray(each, np.int32) for each in (hierarchy.order, hierarchy.gaps))
        slots = len(self.eliminable), self.eliminable
        status = kernels.call(
            "plan_fronts", self.tree, cells, self.table, width, order, gaps, hierarchy.cells_first, *slots
        )
        self.records = records[: self.tree.count]
        return status

    def twins(self, kinds: Indices) -> Indices:
        """Return, for each front, the first one with the same matrix, given the kinds of the cells."""
        twins = np.empty(len(self.records), np.int64)
        kernels.call("find_twins", self.tree, kinds, twins)
        return twins
