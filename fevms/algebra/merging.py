"""The plan of a nested elimination: which unknowns drop out as cells merge into ever larger groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fevms.algebra.arrays import Indices, Mask, chunks, classify, members
from fevms.algebra.dissection import Hierarchy as Hierarchy

_NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Pattern:
    """The groups of one level whose parts fit together in the same way."""

    groups: Indices  # (n,) their numbers in this level
    parts: Indices  # (n, parts) the groups one level down that make them up
    places: list[Indices]  # for each part, where its unknowns go in [inner, outer, discarded]
    inner: Indices  # (n, inner) the unknowns that are eliminated
    outer: Indices  # (n, outer) those that remain


@dataclass(frozen=True)
class Level:
    """All groups of one level."""

    patterns: list[Pattern]
    pattern_of: Indices  # (groups,)
    table: Indices  # (groups, most outer) the remaining unknowns, padded with -1
    widths: Indices  # (groups,) the size of each group's matrix
    leaf: Indices  # (groups,) one fine cell of each group
    order: Indices  # (groups,) the label that orders the parts of the next level

    @classmethod
    def of_cells(cls, table: Indices, patterns: Indices | None = None) -> Level:
        """The lowest level, whose groups are single cells."""
        cells = np.arange(len(table))
        patterns = np.zeros_like(cells) if patterns is None else patterns
        return cls([], patterns, table, np.full(len(table), table.shape[1]), cells, cells)

    @property
    def entries(self) -> int:
        """The number of matrix entries that remain."""
        return int((self.widths.astype(np.int64) ** 2).sum())

    @property
    def front(self) -> int:
        """The size of the largest matrix that this level factorizes a part of."""
        return max(pattern.inner.shape[1] + pattern.outer.shape[1] for pattern in self.patterns)

    def merge(self, labels: Indices, eliminable: Mask, most_patterns: float = np.inf) -> Level | None:
        """The next level, or None if its groups are too unlike each other to be worked in batches.

        An unknown is eliminated when it is `eliminable` and occurs in no other group.
        """
        parts = _parts_of_groups(labels[self.leaf], self.order)
        occurrences = np.bincount(self.table[self.table >= 0], minlength=len(eliminable))
        found = self.patterns_of(parts, np.where(eliminable, occurrences, _NEVER), most_patterns)
        if found is None:
            return None
        patterns, pattern_of = found
        widths = np.array([pattern.outer.shape[1] for pattern in patterns])
        table = np.full((len(parts), max(1, widths.max())), -1, self.table.dtype)
        for pattern, width in zip(patterns, widths, strict=True):
            table[pattern.groups, :width] = pattern.outer
        leaf = self.leaf[parts[:, 0]]
        return Level(patterns, pattern_of, table, widths[pattern_of], leaf, labels[leaf])

    def patterns_of(
        self, parts: Indices, quorum: Indices, most_patterns: float = np.inf
    ) -> tuple[list[Pattern], Indices] | None:
        """Sort unions of groups, which may overlap, by pattern; None if there are too many patterns.

        Args:
            parts: The groups in each union, padded with -1.
            quorum: For each unknown, in how many parts it must occur to be an inner one.
        """
        padded = np.vstack([self.table, np.full(self.table.shape[1], -1, self.table.dtype)])
        joined = padded[parts].reshape(len(parts), -1)
        roles = np.empty(joined.shape, np.int64)
        for rows in chunks(len(parts), joined.shape[1]):
            roles[rows] = _roles(joined[rows], quorum)
        pattern_of, first = classify(roles, np.where(parts < 0, -1, self.pattern_of[parts]))
        if len(first) > most_patterns:
            return None
        patterns = [self._pattern(groups, parts, joined, roles[groups[0]]) for groups in members(pattern_of)]
        return patterns, pattern_of

    def _pattern(self, groups: Indices, parts: Indices, joined: Indices, roles: Indices) -> Pattern:
        first, is_inner = roles >> 1, (roles & 1).astype(bool)
        leading = first == np.arange(len(roles))
        inner, outer = np.flatnonzero(leading & is_inner), np.flatnonzero(leading & ~is_inner)
        size = len(inner) + len(outer)
        place = np.full(len(roles) + 1, size)
        place[np.concatenate([inner, outer])] = np.arange(size)
        present = parts[groups[0]][parts[groups[0]] >= 0]
        by_part = place[first].reshape(parts.shape[1], -1)
        places = [by_part[slot, : self.widths[part]] for slot, part in enumerate(present)]
        unknowns = joined[groups]
        return Pattern(groups, parts[groups, : len(present)], places, unknowns[:, inner], unknowns[:, outer])


def _parts_of_groups(labels: Indices, order: Indices) -> Indices:
    """A row for each label, with the items that carry it, padded with -1."""
    items = np.lexsort((order, labels))
    opens = np.diff(labels[items], prepend=labels[items[0]] - 1) != 0
    group = np.cumsum(opens) - 1
    slot = np.arange(len(items)) - np.flatnonzero(opens)[group]
    parts = np.full((group[-1] + 1, slot.max() + 1), -1)
    parts[group, slot] = items
    return parts


def _roles(joined: Indices, quorum: Indices) -> Indices:
    """For each entry of each row: twice the column where its unknown first occurs, plus 1 if it is inner.

    Padding gets -1.
    """
    bits = joined.shape[1].bit_length()
    keys = np.sort((joined.astype(np.int64) << bits) | np.arange(joined.shape[1]), axis=1)
    unknowns, columns = keys >> bits, keys & ((1 << bits) - 1)
    opens = np.ones(joined.shape, bool)
    opens[:, 1:] = unknowns[:, 1:] != unknowns[:, :-1]
    starts = np.flatnonzero(opens)
    distinct = unknowns.ravel()[starts]
    repeats = np.diff(starts, append=opens.size)
    role = np.where(distinct < 0, -1, 2 * columns.ravel()[starts] + (repeats >= quorum[distinct]))
    roles = np.empty(joined.shape, np.int64)
    np.put_along_axis(roles, columns, np.repeat(role, repeats).reshape(opens.shape), axis=1)
    return roles
