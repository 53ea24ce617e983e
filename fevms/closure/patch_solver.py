"""Solves the saddle-point system of one patch, whose functionals may be zero or dependent."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from fevms.algebra.arrays import Array, Indices, Mask, chunks
from fevms.algebra.inverse import SINGULAR_ERROR
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import from_blocks
from fevms.algebra.options import Settings
from fevms.algebra.solvers import PetscSolver
from fevms.errors import SingularError

LARGEST_DENSE = 900
# Both apply to BA⁻¹Bᵀ, in which round-off in B is squared.
_ZERO_FUNCTIONAL = 1e-14
_DEPENDENT_FUNCTIONAL = 1e-11

type _Inverse = Callable[[Array, bool], Array]


@dataclass(frozen=True)
class PatchFactors:
    """A patch's matrix [[A, U], [L, D]] over its fine unknowns and its independent multipliers."""

    places: Indices
    size: int
    kept: Indices  # the unknowns that are independent multipliers
    inverse: _Inverse  # of A
    upper: Array  # A⁻¹U
    lower: Array  # L
    schur_inverse: _Inverse  # of D − LA⁻¹U

    def solve(self, cells: Indices, loads: Array, transpose: bool) -> Array:
        """The solutions at all ports, (problems, cells, ports, columns), for loads on one cell each."""
        x = np.zeros((self.size + 1, len(cells), loads.shape[2]))
        x[self.places[cells], np.arange(len(cells))[:, None]] = loads
        flat, n = x.reshape(self.size + 1, -1), len(self.upper)
        if transpose:
            multipliers = self.schur_inverse(flat[self.kept] - self.upper.T @ flat[:n], True)
            flat[:n] = self.inverse(flat[:n] - self.lower.T @ multipliers, True)
        else:
            free = self.inverse(flat[:n], False)
            multipliers = self.schur_inverse(flat[self.kept] - self.lower @ free, False)
            flat[:n] = free - self.upper @ multipliers
        flat[n:] = 0
        flat[self.kept] = multipliers
        return x[self.places].transpose(2, 0, 1, 3)


class PatchSolver:
    """Factorizes the patches of one pattern.

    Args:
        places: Shape (cells, ports): each port's unknown in the patch; those past the last are zero.
        is_multiplier: For each unknown of the patch.
    """

    def __init__(self, places: Indices, is_multiplier: Mask, settings: Settings) -> None:
        self._settings = settings
        self._size, self._fine = len(is_multiplier), int((~is_multiplier).sum())
        fine_first = np.append(np.argsort(np.argsort(is_multiplier, kind="stable")), self._size)
        self._places = places = fine_first[np.minimum(places, self._size)]
        self._trial = np.cos(np.arange(self._fine)) + 2
        self._trial_at_ports = np.append(self._trial, 0)[np.minimum(places, self._fine), None]
        if self._fine <= LARGEST_DENSE:
            self._entries = self._dense_entries()

    def factorize(self, blocks: Array, strengths: Array) -> PatchFactors:
        """The factors of a patch whose cells have these matrices and these `functional_strengths`."""
        n = self._fine
        image = blocks @ self._trial_at_ports
        mirrored = blocks.swapaxes(1, 2) @ self._trial_at_ports
        symmetric = np.abs(image - mirrored).max() <= 1e-14 * np.abs(image).max()
        inverse, columns, rows = (
            self._dense(blocks, symmetric) if n <= LARGEST_DENSE else self._sparse(blocks)
        )
        load = np.bincount(self._places.ravel(), image.ravel())[:n]
        solved = inverse(np.column_stack([load, columns]), False)
        if not np.abs(solved[:, 0] - self._trial).max(initial=0) <= SINGULAR_ERROR:
            raise SingularError(
                "the operator is singular on a patch. Check that the problem has a unique solution."
            )
        whole = np.bincount(self._places.ravel(), strengths.ravel())[n : self._size]
        kept, schur_inverse = _independent(rows[:, n:] - rows[:, :n] @ solved[:, 1:], whole)
        return PatchFactors(
            self._places, self._size, n + kept, inverse, solved[:, 1 + kept], rows[kept, :n], schur_inverse
        )

    def _dense_entries(self) -> Indices:
        """Where each entry of the blocks goes: A by columns, as LAPACK wants it, then the whole border."""
        n, side = self._fine, self._size + 1
        i, j = self._places[:, :, None], self._places[:, None, :]
        border = n * n + np.where(i >= n, (i - n) * side + j, (side - n + j - n) * side + i)
        return np.where((i < n) & (j < n), i + j * n, border).ravel()

    def _dense(self, blocks: Array, symmetric: bool) -> tuple[_Inverse, Array, Array]:
        """The inverse of A, then U, then [L, D]."""
        n, side = self._fine, self._size + 1
        entries = np.bincount(self._entries, blocks.ravel(), n * n + 2 * (side - n) * side)
        matrix, (rows, columns) = entries[: n * n].reshape(n, n).T, entries[n * n :].reshape(2, -1, side)
        borders = columns[:-1, :n].T, rows[:-1, :-1]
        if symmetric and n:
            triangle, indefinite = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if indefinite:
                return self._dense(blocks, symmetric=False)
            return lambda b, _: lapack.dpotrs(triangle, b, lower=True)[0], *borders
        return _lu(matrix), *borders

    def _sparse(self, blocks: Array) -> tuple[_Inverse, Array, Array]:
        n, size, places = self._fine, self._size, self._places
        layout, fine = Layout(MPI.COMM_SELF, n), np.where(places < n, places, -1)
        solver = PetscSolver(from_blocks(layout, layout, [(fine, fine, blocks)]), self._settings)
        cell, port = np.nonzero((n <= places) & (places < size))
        borders = np.zeros((2, size - n, size + 1))
        for border, entries in zip(borders, (blocks[cell, :, port], blocks[cell, port]), strict=True):
            np.add.at(border, (places[cell, port, None] - n, places[cell]), entries)
        return solver.solve, borders[0, :, :n].T, borders[1, :, :size]


def functional_strengths(blocks: Array, is_multiplier: Mask) -> Array:
    """What each port's functional adds to BA⁻¹Bᵀ, roughly, if none of it is cut off; (blocks, ports)."""
    strengths = np.empty(blocks.shape[:2])
    for part in chunks(len(blocks), blocks.shape[1] ** 2):
        fine = ~is_multiplier[part, None, :]
        reach = np.abs(blocks[part] * fine).max(axis=2)
        stiffness = np.maximum((reach * fine[:, 0]).max(axis=1, keepdims=True), np.finfo(float).tiny ** 0.5)
        strengths[part] = reach**2 / stiffness + np.abs(blocks[part].diagonal(axis1=1, axis2=2))
    return strengths


def _independent(schur: Array, whole: Array) -> tuple[Indices, _Inverse]:
    """A largest independent set of the functionals, and the inverse of their part of −BA⁻¹Bᵀ."""
    sizes = np.abs(schur.diagonal())
    kept = np.flatnonzero(sizes > _ZERO_FUNCTIONAL * whole)
    scale = sizes[kept, None] ** -0.5
    scaled = schur[kept][:, kept] * scale * scale.T
    if len(kept):
        triangle, order, *_ = lapack.dgeqp3(scaled)
        pivots = np.abs(triangle.diagonal())
        chosen = order[pivots > _DEPENDENT_FUNCTIONAL * pivots[0]] - 1
        kept, scale, scaled = kept[chosen], scale[chosen], scaled[chosen][:, chosen]
    inverse = _lu(scaled)
    return kept, lambda b, transpose: scale * inverse(scale * b, transpose)


def _lu(matrix: Array) -> _Inverse:
    if matrix.size == 0:
        return lambda b, _: b.copy()
    factors, pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
    return lambda b, transpose: lapack.dgetrs(factors, pivots, b, trans=transpose)[0]
