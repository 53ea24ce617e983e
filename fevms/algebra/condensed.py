"""The fast direct solver: a nested elimination on each rank, then a solve on the skeleton that is left."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask, chunks
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.factors import factorize
from fevms.algebra.fronts import Fronts
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix, from_blocks
from fevms.algebra.options import Settings
from fevms.algebra.solvers import Analysis, PetscSolver
from fevms.parallel import anywhere, failing_together

_MOST_DENSE_ENTRIES = 2e7  # of the skeleton's matrix, summed over the ranks that each hold a copy


class Plan:
    """What a factorization needs besides the values. Keep one for each system that is inverted repeatedly.

    It notices by itself when the unknowns or the pattern have changed, and then plans again.

    Args:
        hierarchy: Allows the nested elimination, for a matrix on the cells that it orders.
    """

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self.hierarchy = hierarchy
        self.whole, self.skeleton = Analysis(), Analysis()
        self._fronts: Fronts | None = None
        self._made_for: tuple = ()

    def fronts(self, dofs: Dofs, fixed: Mask, to_the_end: bool) -> Fronts:
        """Return the fronts of this rank's cells, with or without the last merge."""
        layout = dofs.layout
        wanted: tuple = dofs.table, layout.ghosts, fixed.copy(), to_the_end
        same = self._made_for and all(
            old is new or np.array_equal(old, new) for old, new in zip(self._made_for, wanted, strict=True)
        )
        if anywhere(layout.comm, not same) or self._fronts is None:
            assert self.hierarchy is not None
            report.count("plans")
            with report.timed("plan"):
                table = np.where(layout.with_ghosts(fixed)[dofs.table], -1, dofs.table)
                hierarchy = self.hierarchy if to_the_end else self.hierarchy.without_last_merge()
                self._fronts, self._made_for = Fronts(table, _private(layout, table), hierarchy), wanted
        return self._fronts


def _private(layout: Layout, table: Indices) -> Mask:
    """Return the owned unknowns that this rank's cells list, and no other rank's."""
    listed = np.zeros(layout.local + 1, bool)
    listed[table] = True
    private = listed.copy()
    private[layout.owned :] = listed[: layout.owned] = False
    private[: layout.owned] &= ~layout.accumulate(listed, np.logical_or)
    return private


class CondensedSolver:
    """Solves with a cell matrix by nested static condensation, which is a multifrontal method.

    Args:
        loads: If given, they are the only ones to solve for, which takes less than half of the memory.

    Attributes:
        solution: The solution for `loads`.

    Raises:
        numpy.linalg.LinAlgError: On every rank, if the elimination breaks down.
    """

    def __init__(
        self, matrix: CellMatrix, fixed: Mask, plan: Plan, settings: Settings, loads: Array | None = None
    ) -> None:
        self._layout = layout = matrix.rows.layout
        self._fixed = np.flatnonzero(fixed)
        # A user's options need something to apply to, so the last separator then stays with PETSc.
        chosen = anywhere(layout.comm, settings.given)
        fronts = plan.fronts(matrix.rows, fixed, to_the_end=layout.comm.size > 1 or not chosen)
        x = None if loads is None else self._local(loads)
        with report.timed("factorize"):
            with failing_together(layout.comm):
                self._factors = factorize(fronts, matrix.kinds, matrix.blocks, may_delay=True, loads=x)
            table, kinds, blocks = self._factors.take_remainder()
            remains = ~fronts.eliminable
            remains[table] = True
            owned = np.flatnonzero(remains[: layout.owned] & ~fixed)
            skeleton = Layout(layout.comm, len(owned))
            numbers = np.zeros(layout.owned, np.int64)
            numbers[owned] = skeleton.start + np.arange(skeleton.owned) + 1
            numbers = layout.with_ghosts(numbers) - 1
            self._skeleton: _DenseSkeleton | _SparseSkeleton
            if not chosen and _suits_dense(skeleton, table.shape[1]):
                self._skeleton = _DenseSkeleton(skeleton, numbers, table, kinds, blocks)
            else:
                parts = [(numbers[table], numbers[table], blocks[kinds])]
                sparse = from_blocks(skeleton, skeleton, parts, keep_zeros=True)
                self._skeleton = _SparseSkeleton(
                    layout, owned, PetscSolver(sparse, settings, analysis=plan.skeleton)
                )
        self.solution = None if x is None else self._finished(x, False)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Solve for each column of b, with zero at the fixed unknowns."""
        x = self._local(b)
        self._factors.forward(x, transpose)
        return self._finished(x, transpose)

    def _local(self, b: Array) -> Array:
        x = np.empty((self._layout.local + 1, b.shape[1]))
        x[: len(b)], x[len(b) :], x[self._fixed] = b, 0, 0
        return x

    def _finished(self, x: Array, transpose: bool) -> Array:
        self._skeleton.solve(x, transpose)
        self._factors.backward(x, transpose)
        return x[: self._layout.owned]


def _suits_dense(skeleton: Layout, width: int) -> bool:
    """Return whether a skeleton is small, or mostly one rank's block, so that sparsity gains nothing."""
    widest = skeleton.comm.allreduce(width, MPI.MAX)
    return bool(skeleton.size**2 <= max(_MOST_DENSE_ENTRIES / skeleton.comm.size, 2 * widest**2))


class _SparseSkeleton:
    """A PETSc solver for the unknowns that remain. `solve` acts in place on a local array."""

    def __init__(self, layout: Layout, owned: Indices, solver: PetscSolver) -> None:
        self._layout, self._owned, self._solver = layout, owned, solver

    def solve(self, x: Array, transpose: bool) -> None:
        x[self._owned] = self._solver.solve(self._layout.accumulate(x)[self._owned], transpose)
        self._layout.update_ghosts(x)


class _DenseSkeleton:
    """A dense skeleton that every rank factorizes, so that a solve takes a single reduction."""

    def __init__(
        self, skeleton: Layout, numbers: Indices, table: Indices, kinds: Indices, blocks: Array
    ) -> None:
        self._comm, self._size = skeleton.comm, skeleton.size
        if not self._size:
            return
        self._slots = np.flatnonzero(numbers >= 0)
        self._numbers = numbers[self._slots]
        matrix = np.zeros((self._size + 1, self._size + 1))  # the last row and column take the padding
        for row, kind in zip(numbers[table], kinds, strict=True):
            for part in chunks(len(row), len(row)):
                matrix[np.ix_(row[part], row)] += blocks[kind, part]
        self._comm.Allreduce(MPI.IN_PLACE, matrix)
        one = np.zeros(1, np.int32)
        unknowns = np.append(np.arange(self._size), -1)[None]
        with failing_together(self._comm):
            fronts = Fronts(unknowns, np.ones(self._size, bool), Hierarchy(one, one))
            self._factors = factorize(fronts, one, matrix[None])

    def solve(self, x: Array, transpose: bool) -> None:
        if self._size:
            values = np.zeros((self._size, x.shape[1]))
            values[self._numbers] = x[self._slots]
            self._comm.Allreduce(MPI.IN_PLACE, values)
            self._factors.forward(values, transpose)
            self._factors.backward(values, transpose)
            x[self._slots] = values[self._numbers]
