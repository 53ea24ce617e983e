"""Distributed sparse matrices, kept as a sum of small dense blocks or assembled in PETSc."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Indices, Mask, add_at, batches, classify, multiply
from fevms.algebra.layout import Dofs, Layout

# Cells of one kind are multiplied together if a block has so many entries, all cells have so many, and each
# kind has so many cells. Sorting them costs more than it saves below that.
_LEAST_ENTRIES, _LEAST_WORK, _LEAST_ALIKE = 100, 200_000, 16
_STRETCH = 2048  # cells that are sorted together, whose unknowns then stay in the cache
_MOST_PANELS = 10  # Each gathers its own columns.


@dataclass(frozen=True)
class CellMatrix:
    """The sum over cells i of `blocks[kinds[i]]`, placed at the cell's rows and columns."""

    rows: Dofs
    columns: Dofs
    kinds: Indices
    blocks: Array

    def __post_init__(self) -> None:
        fits = (self.rows.table.shape, self.columns.table.shape) == tuple(
            (len(self.kinds), side) for side in self.blocks.shape[1:]
        )
        if len(self.kinds) and not fits:  # the kernels would read out of bounds
            raise ValueError("the blocks do not fit the tables of their rows and columns")

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        return self.rows.layout, self.columns.layout

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """Return the product of the matrix, or of its transpose, with x."""
        source, target = (self.rows, self.columns) if transpose else (self.columns, self.rows)
        local = source.layout.with_ghosts(np.asarray(x, np.float64))
        result = np.zeros((target.layout.local + 1, x.shape[1]))
        if kernels.compiled() is None:
            for cells in batches(self.blocks, len(self.kinds), x.shape[1]):
                products = multiply(self.blocks, self.kinds[cells], local[source.table[cells]], transpose)
                add_at(result, target.table[cells], products)
            return target.layout.accumulate(result)
        kinds, blocks = np.ascontiguousarray(self.kinds, np.int64), np.ascontiguousarray(self.blocks, float)
        tables = source.compact, target.compact
        if x.shape[1] == 1 and self._order is not None:
            shape = target.table.shape[1], source.table.shape[1], transpose
            for panel in self._panels:
                rows, columns = panel[::-1] if transpose else panel
                places, arrays = (
                    (rows, len(rows), columns, len(columns)),
                    (local, len(local), result, len(result)),
                )
                kernels.call(
                    "multiply_alike",
                    len(kinds),
                    self._order,
                    kinds,
                    blocks,
                    *shape,
                    *places,
                    *tables,
                    *arrays,
                )
        else:
            matrices = len(kinds), kinds, blocks, *blocks.shape[1:], transpose
            kernels.call("multiply_cells", *matrices, *tables, local, result, x.shape[1])
        return target.layout.accumulate(result)

    @cached_property
    def _order(self) -> Indices | None:
        """The cells with those of one kind together; None if too few are alike for that to pay."""
        count, entries = len(self.kinds), np.prod(self.blocks.shape[1:])
        if (
            entries < _LEAST_ENTRIES
            or count * entries < _LEAST_WORK
            or count < _LEAST_ALIKE * len(self.blocks)
        ):
            return None
        stretches = np.arange(count) // max(_STRETCH, 4 * _LEAST_ALIKE * len(self.blocks))
        return np.argsort(stretches * len(self.blocks) + self.kinds, kind="stable").astype(np.int32)

    @cached_property
    def _panels(self) -> list[tuple[Indices, Indices]]:
        """The rows and columns of a few parts outside which all blocks are zero, as between components."""
        pattern = self.blocks.any(axis=0)
        kinds, first = classify(np.packbits(pattern, axis=1))
        distinct, panels = pattern[first], [(np.ones(len(pattern), bool), pattern.any(axis=0))]
        for fill in (0, 0.5):  # the least share of a panel's columns that each of its rows uses
            left = distinct.any(axis=1)
            found: list[tuple[Mask, Mask]] = []
            while left.any() and len(found) < _MOST_PANELS:
                columns = distinct[(distinct.sum(axis=1) * left).argmax()]
                fits = (
                    left & ~(distinct & ~columns).any(axis=1) & (distinct.sum(axis=1) > fill * columns.sum())
                )
                found.append((fits[kinds], columns))
                left &= ~fits
            panels = panels if left.any() else found
        return [(_places(rows), _places(columns)) for rows, columns in panels]

    def assembled(self, keep_zeros: bool = False) -> PETSc.Mat:
        """Return the matrix in PETSc's sparse format. With its zeros, the pattern depends on no value."""
        rows = self.rows.layout.global_indices[self.rows.table]
        columns = self.columns.layout.global_indices[self.columns.table]
        return from_blocks(*self.layouts, [(rows, columns, self.blocks[self.kinds])], keep_zeros)


def _places(mask: Mask) -> Indices:
    return np.flatnonzero(mask).astype(np.int32)


@dataclass(frozen=True)
class AssembledMatrix:
    """A PETSc matrix that acts on arrays."""

    matrix: PETSc.Mat
    layouts: tuple[Layout, Layout]

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """Return the product of the matrix, or of its transpose, with x."""
        source, target = self._vectors[:: -1 if transpose else 1]
        action = self.matrix.multTranspose if transpose else self.matrix.mult
        result = np.empty((target.getLocalSize(), x.shape[1]))
        for column in range(x.shape[1]):
            source.array_w[:] = x[:, column]
            action(source, target)
            result[:, column] = target.array_r
        return result

    def assembled(self, keep_zeros: bool = False) -> PETSc.Mat:
        return self.matrix

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.matrix.createVecs()


@dataclass(frozen=True)
class MatrixFree:
    """A square matrix that is known only by its action on one column, and by that of its transpose."""

    layout: Layout
    action: Callable[[Array], Array]
    transposed_action: Callable[[Array], Array]

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        return self.layout, self.layout

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """Return the product of the matrix, or of its transpose, with x."""
        action = self.transposed_action if transpose else self.action
        return action(x) if x.shape[1] == 1 else np.hstack([action(column[:, None]) for column in x.T])

    def assembled(self, keep_zeros: bool = False) -> PETSc.Mat:
        raise TypeError("a matrix-free operator has no entries")


type Matrix = CellMatrix | AssembledMatrix | MatrixFree


def from_blocks(
    rows: Layout, columns: Layout, parts: Iterable[tuple[Indices, Indices, Array]], keep_zeros: bool = False
) -> PETSc.Mat:
    """Sum dense blocks into a PETSc matrix.

    Each part holds global rows (n, r), global columns (n, c) and values (n, r, c). Negative indices
    are left out.
    """
    i, j = [np.zeros(0, PETSc.IntType)], [np.zeros(0, PETSc.IntType)]
    values: list[Array] = [np.zeros(0)]
    for row, column, block in parts:
        kept = (row >= 0)[:, :, None] & (column >= 0)[:, None, :]
        if not keep_zeros:  # but those on the diagonal, without which PETSc fails on single ranks
            kept &= (block != 0) | (rows is columns and row[:, :, None] == column[:, None, :])
        i.append(np.broadcast_to(row.astype(PETSc.IntType)[:, :, None], kept.shape)[kept])
        j.append(np.broadcast_to(column.astype(PETSc.IntType)[:, None, :], kept.shape)[kept])
        values.append(np.broadcast_to(block, kept.shape)[kept])
    return from_triplets(rows, columns, np.concatenate(i), np.concatenate(j), np.concatenate(values))


def from_triplets(rows: Layout, columns: Layout, i: Indices, j: Indices, values: Array) -> PETSc.Mat:
    """Sum entries with global indices, given on any rank, into a PETSc matrix."""
    sizes = (rows.owned, rows.size), (columns.owned, columns.size)
    matrix = PETSc.Mat().create(rows.comm)
    matrix.setSizes(sizes)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    return moved(matrix, rows.comm)  # this drops the assembly plan, which is larger than the entries


def moved(matrix: PETSc.Mat, comm: MPI.Comm) -> PETSc.Mat:
    """Return a copy of a matrix on a communicator of the same ranks. The original is destroyed."""
    sizes, entries = matrix.getSizes(), matrix.getValuesCSR()
    matrix.destroy()
    return PETSc.Mat().createAIJ(sizes, csr=entries, comm=comm)


def product(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """Return the product of a PETSc matrix, or of its transpose, with one column."""
    right, left = matrix.createVecs()
    if transpose:
        return through_vectors(matrix.multTranspose, left, right, x)
    return through_vectors(matrix.mult, right, left, x)


def through_vectors(
    action: Callable[[PETSc.Vec, PETSc.Vec], None], source: PETSc.Vec, target: PETSc.Vec, x: Array
) -> Array:
    """Return what a PETSc call makes of one column. The two vectors that carry it are destroyed."""
    source.array_w[:] = x[:, 0]
    action(source, target)
    result = target.array_r[:, None].copy()
    source.destroy()
    target.destroy()
    return result


def triplets(matrix: PETSc.Mat) -> tuple[Indices, Indices, Array]:
    """Return the global rows, global columns and values of this rank's entries."""
    starts, columns, values = matrix.getValuesCSR()
    return np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts)), columns, values


def submatrix(matrix: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    """Return the part of a matrix in the marked owned rows and columns."""
    starts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    chosen = [
        PETSc.IS().createGeneral((start + np.flatnonzero(mask)).astype(PETSc.IntType), comm=matrix.comm)
        for start, mask in zip(starts, (rows, columns), strict=True)
    ]
    return matrix.createSubMatrix(*chosen)
