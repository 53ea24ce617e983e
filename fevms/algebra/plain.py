"""The nested elimination in plain NumPy: the reference for the kernels, and their stand-in."""

from dataclasses import dataclass

import numpy as np

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.dissection import APART
from fevms.algebra.fronts import Fronts

_LEAST_SINGULAR_VALUE = 1e-9

type _Group = tuple[Indices, Array]  # its unknowns, and its matrix over them


@dataclass(frozen=True)
class _Step:
    """One block elimination, for a front [[D, U], [L, ·]] over [inner, outer]."""

    inner: Indices
    outer: Indices
    diagonal: Array  # D
    upper: Array  # D⁻¹U
    lower: Array  # L


class PlainFactors:
    """The elimination of `Factors` in NumPy. It takes one front at a time, and equal fronts share nothing."""

    def __init__(
        self,
        fronts: Fronts,
        kinds: Indices,
        blocks: Array,
        may_delay: bool = False,
        loads: Array | None = None,
    ) -> None:
        self._fronts, self._kinds, self._blocks, self._may_delay = fronts, kinds, blocks, may_delay
        self._holders = np.bincount(fronts.table[fronts.table >= 0], minlength=len(fronts.eliminable))
        self._steps: list[_Step] = []
        order, gaps = fronts.hierarchy.order, fronts.hierarchy.gaps[:-1]
        runs = _runs(order, gaps, APART) if len(order) else []
        self._last = [self._merged([self._group(*run)]) for run in runs]
        if loads is not None:
            self.forward(loads)

    def _group(self, cells: Indices, gaps: Indices) -> _Group:
        if len(cells) > 1:
            return self._merged([self._group(*run) for run in _runs(cells, gaps, int(gaps.max()))])
        unknowns = self._fronts.table[cells[0]]
        return unknowns[unknowns >= 0], self._blocks[self._kinds[cells[0]]][np.ix_(*2 * [unknowns >= 0])]

    def _merged(self, parts: list[_Group]) -> _Group:
        unknowns, listed = np.unique(np.concatenate([own for own, _ in parts]), return_counts=True)
        self._holders[unknowns] -= listed - 1
        front = np.zeros((len(unknowns), len(unknowns)))
        for own, matrix in parts:
            np.add.at(front, np.ix_(*2 * [np.searchsorted(unknowns, own)]), matrix)
        inner = (self._holders[unknowns] == 1) & self._fronts.eliminable[unknowns]
        if self._may_delay and not inner.all():
            # Pressures and multipliers wait if they have no pivot yet, and all wait if that is not enough.
            choices = inner, inner & (front.diagonal() != 0), np.zeros_like(inner)
            inner = next(choice for choice in choices if _is_regular(front[choice][:, choice]))
        diagonal, lower = front[inner][:, inner], front[~inner][:, inner]
        upper = np.linalg.solve(diagonal, front[inner][:, ~inner])
        self._steps.append(_Step(unknowns[inner], unknowns[~inner], diagonal, upper, lower))
        return unknowns[~inner], front[~inner][:, ~inner] - lower @ upper

    def take_remainder(self) -> tuple[Indices, Indices, Array]:
        width = max((len(unknowns) for unknowns, _ in self._last), default=0)
        table, blocks = np.full((len(self._last), width), -1), np.zeros((len(self._last), width, width))
        for row, block, (unknowns, matrix) in zip(table, blocks, self._last, strict=True):
            row[: len(unknowns)], block[: len(unknowns), : len(unknowns)] = unknowns, matrix
        return table, np.arange(len(table)), blocks

    def forward(self, x: Array, transpose: bool = False) -> None:
        for step in self._steps:
            if transpose:
                x[step.outer] -= step.upper.T @ x[step.inner]
            else:
                x[step.inner] = np.linalg.solve(step.diagonal, x[step.inner])
                x[step.outer] -= step.lower @ x[step.inner]

    def backward(self, x: Array, transpose: bool = False) -> None:
        for step in reversed(self._steps):
            if transpose:
                x[step.inner] = np.linalg.solve(step.diagonal.T, x[step.inner] - step.lower.T @ x[step.outer])
            else:
                x[step.inner] -= step.upper @ x[step.outer]


def _runs(cells: Indices, gaps: Indices, height: int) -> list[tuple[Indices, Indices]]:
    """Return the cells, and the gaps between them, cut at each gap of this height."""
    ends = np.append(np.flatnonzero(gaps == height) + 1, len(cells))
    return [(cells[a:b], gaps[a : b - 1]) for a, b in zip([0, *ends[:-1]], ends, strict=True)]


def _is_regular(matrix: Array) -> bool:
    values = np.linalg.svd(matrix, compute_uv=False)
    return bool(values.min(initial=np.inf) > _LEAST_SINGULAR_VALUE * values.max(initial=0))
