"""Solves the saddle-point system of one patch, whose functionals may be zero or dependent."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.inverse import SINGULAR_ERROR
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import from_blocks
from fevms.algebra.solvers import Settings, Solver
from fevms.errors import SolverError

_LARGEST_DENSE = 900
# Both are relative, and apply to BA⁻¹Bᵀ, in which round-off in B is squared.
_ZERO_FUNCTIONAL = 1e-20
_DEPENDENT_FUNCTIONAL = 1e-11

_SINGULAR = "the operator is singular on a patch. Check that the problem has a unique solution."


class PatchSolver:
    """For all patches of one pattern.

    Args:
        places: Shape (cells, ports): each port's unknown in the patch; those past the last are zero.
        is_multiplier: For each unknown of the patch.
    """

    def __init__(self, places: Indices, is_multiplier: Mask, settings: Settings) -> None:
        self._settings = settings
        self._size, self._fine = len(is_multiplier), int((~is_multiplier).sum())
        fine_first = np.append(np.argsort(np.argsort(is_multiplier, kind="stable")), self._size)
        self._places = fine_first[np.minimum(places, self._size)]
        self._trial = np.cos(np.arange(self._fine))[:, None] + 2
        if self._fine <= _LARGEST_DENSE:
            self._entries = (self._places[:, :, None] + self._places[:, None, :] * (self._size + 1)).ravel()

    def factorize(self, blocks: Array) -> Callable[[Indices, Array], Array]:
        """The solver for a patch of cells with these matrices.

        It takes, for each of some problems, the loaded cell's position and the load on its ports, and
        returns the solutions at all ports.
        """
        n, size = self._fine, self._size
        inverse, image, columns, rows = self._dense(blocks) if n <= _LARGEST_DENSE else self._sparse(blocks)
        solved = inverse(np.hstack([image, columns]))
        if not np.abs(solved[:, :1] - self._trial).max(initial=0) <= SINGULAR_ERROR:
            raise SolverError(_SINGULAR)
        responses = solved[:, 1:]
        schur = rows[:, n:] - rows[:, :n] @ responses
        kept, factors = _independent(schur)

        def solve(cells: Indices, loads: Array) -> Array:
            x = np.zeros((size + 1, len(cells), loads.shape[2]))
            x[self._places[cells], np.arange(len(cells))[:, None]] = loads
            flat = x.reshape(size + 1, -1)
            flat[:n] = inverse(flat[:n])
            multipliers = factors @ (flat[n:size][kept] - rows[kept, :n] @ flat[:n])
            flat[:n] -= responses[:, kept] @ multipliers
            flat[n:] = 0
            flat[n + kept] = multipliers
            return np.moveaxis(x[self._places], 2, 0)

        return solve

    def _dense(self, blocks: Array) -> tuple[Callable[[Array], Array], Array, Array, Array]:
        """The inverse of the fine block, its product with the trial vector, and the multipliers' parts."""
        n, side = self._fine, self._size + 1
        matrix = np.bincount(self._entries, blocks.ravel(), side * side).reshape(side, side).T
        if n == 0:
            return np.copy, self._trial, matrix[:0, :-1], matrix[:-1, :-1]
        factors, pivots, _ = lapack.dgetrf(matrix[:n, :n])
        image = matrix[:n, :n] @ self._trial
        return lambda b: lapack.dgetrs(factors, pivots, b)[0], image, matrix[:n, n:-1], matrix[n:-1, :-1]

    def _sparse(self, blocks: Array) -> tuple[Callable[[Array], Array], Array, Array, Array]:
        n, size, places = self._fine, self._size, self._places
        layout, fine = Layout(MPI.COMM_SELF, n), np.where(places < n, places, -1)
        matrix = from_blocks(layout, layout, [(fine, fine, blocks)])
        image = np.zeros((size + 1, 1))
        np.add.at(image, places, blocks @ np.append(self._trial, 0)[fine][..., None])
        cell, port = np.nonzero((n <= places) & (places < size))
        borders = np.zeros((2, size - n, size + 1))
        for border, entries in zip(borders, (blocks[cell, :, port], blocks[cell, port]), strict=True):
            np.add.at(border, (places[cell, port, None] - n, places[cell]), entries)
        return Solver(matrix, self._settings).solve, image[:n], borders[0, :, :n].T, borders[1, :, :size]


def _independent(schur: Array) -> tuple[Indices, Array]:
    """A largest independent set of the functionals, and the inverse of their part of −BA⁻¹Bᵀ."""
    sizes = np.abs(np.diag(schur))
    kept = np.flatnonzero(sizes > _ZERO_FUNCTIONAL * sizes.max(initial=0))
    if len(kept) == 0:
        return kept, np.zeros((0, 0))
    scale = sizes[kept] ** -0.5
    scaled = schur[np.ix_(kept, kept)] * scale * scale[:, None]
    triangle, order, *_ = lapack.dgeqp3(scaled)
    pivots = np.abs(np.diag(triangle))
    chosen = order[pivots > _DEPENDENT_FUNCTIONAL * pivots[0]] - 1
    return kept[chosen], np.linalg.inv(scaled[np.ix_(chosen, chosen)]) * scale[chosen] * scale[chosen, None]
