"""Nested static condensation in dense BLAS. Groups with equal data share one factorization."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask, add_at, batches, chunks, classify, multiply
from fevms.algebra.merging import Level, Pattern


@dataclass(frozen=True)
class _Step:
    """One block elimination, for groups whose matrices are [[D, U], [L, ·]] over [inner, outer]."""

    inner: Indices
    outer: Indices
    kinds: Indices
    inverse: Array  # D⁻¹
    upper: Array  # D⁻¹U
    lower: Array  # L


class Elimination:
    """Eliminates the inner unknowns of every level, which leaves one dense matrix per last group.

    A system is solved by `forward`, a solve on the remaining unknowns, and `backward`. Both act in
    place on local arrays. Nothing here communicates.

    Raises:
        numpy.linalg.LinAlgError: If an inner block is singular.
    """

    def __init__(self, levels: list[Level], kinds: Indices, blocks: Array) -> None:
        self._steps: list[_Step] = []
        matrices = [blocks]
        pattern_of = np.zeros_like(kinds)
        for level in levels:
            merged_kinds, merged = np.empty(len(level.table), np.int64), []
            for pattern in level.patterns:
                merged_kinds[pattern.groups], distinct = classify(kinds[pattern.parts])
                sources = [matrices[index] for index in pattern_of[pattern.parts[0]]]
                *factors, remainder = _condense(pattern, sources, kinds[pattern.parts[distinct]])
                merged.append(remainder)
                if pattern.inner.size:
                    self._steps.append(
                        _Step(pattern.inner, pattern.outer, merged_kinds[pattern.groups], *factors)
                    )
            kinds, matrices, pattern_of = merged_kinds, merged, level.pattern_of
        self._last = list(zip(levels[-1].patterns, matrices, strict=True)) if levels else []
        self._last_kinds = kinds

    def take_remainder(self) -> Iterator[tuple[Pattern, Indices, Array]]:
        """Hand over, once, each last pattern with the kinds of its groups and the kinds' matrices."""
        while self._last:
            pattern, matrices = self._last.pop(0)
            yield pattern, self._last_kinds[pattern.groups], matrices

    def eliminated(self, slots: int) -> Mask:
        """Which local slots were eliminated."""
        mask = np.zeros(slots, bool)
        for step in self._steps:
            mask[step.inner] = True
        return mask

    def forward(self, x: Array, transpose: bool = False) -> None:
        """Carry right-hand sides over to the remaining unknowns."""
        loaded = x.any(axis=1)  # a point source touches only one group per level
        for step in self._steps:
            active = np.flatnonzero(loaded[step.inner].any(axis=1))
            loaded[step.outer[active]] = True
            for batch in batches(step.upper, len(active), x.shape[1]):
                groups = active[batch]
                kinds, load = step.kinds[groups], x[step.inner[groups]]
                if transpose:
                    carried = multiply(step.upper, kinds, load, transpose=True)
                else:
                    x[step.inner[groups]] = solved = multiply(step.inverse, kinds, load)
                    carried = multiply(step.lower, kinds, solved)
                add_at(x, step.outer[groups], -carried)

    def backward(self, x: Array, transpose: bool = False) -> None:
        """Recover the eliminated unknowns from the remaining ones."""
        for step in reversed(self._steps):
            for groups in batches(step.upper, len(step.kinds), x.shape[1]):
                kinds, inner, known = step.kinds[groups], step.inner[groups], x[step.outer[groups]]
                if transpose:
                    load = x[inner] - multiply(step.lower, kinds, known, transpose=True)
                    x[inner] = multiply(step.inverse, kinds, load, transpose=True)
                else:
                    x[inner] -= multiply(step.upper, kinds, known)


def _condense(pattern: Pattern, sources: list[Array], kinds: Indices) -> tuple[Array, Array, Array, Array]:
    """D⁻¹, D⁻¹U, L and the Schur complement of each distinct group; `kinds` lists those of its parts."""
    count, n, m = len(kinds), pattern.inner.shape[1], pattern.outer.shape[1]
    inverse, upper, lower, remainder = (np.empty((count, *s)) for s in ((n, n), (n, m), (m, n), (m, m)))
    side = n + m + 1  # the last row and column take what is discarded
    parts = list(chunks(count, side * side))
    offsets = np.arange(parts[0].stop)[:, None, None] * side * side
    targets = [(offsets + (place[:, None] * side + place)).ravel() for place in pattern.places]
    for part in parts:
        front = np.zeros((part.stop - part.start, side, side))
        for source, target, kind in zip(sources, targets, kinds[part].T, strict=True):
            entries = (source[kind[0]] if len(kind) == 1 else source[kind]).ravel()
            np.add.at(front.reshape(-1), target[: len(entries)], entries)
        inverse[part] = np.linalg.inv(front[:, :n, :n])
        lower[part] = front[:, n:-1, :n]
        np.matmul(inverse[part], front[:, :n, n:-1], out=upper[part])
        np.matmul(lower[part], upper[part], out=remainder[part])
        np.subtract(front[:, n:-1, n:-1], remainder[part], out=remainder[part])
    return inverse, upper, lower, remainder
