"""Sizes taken field by field, so that no test of convergence depends on units."""

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array
from fevms.parallel import anywhere
from fevms.projectors.unknowns import Unknowns


class FieldSizes:
    """Measures columns on some unknowns."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._comm, self._slots = (
            unknowns.layout.comm,
            [np.flatnonzero(mask) for mask in unknowns.masks.values()],
        )
        self._primary = [not anywhere(self._comm, unknowns.auxiliary[slots].any()) for slots in self._slots]
        self._signs = np.random.default_rng(self._comm.rank).standard_normal((unknowns.layout.owned, 1))

    def largest(self, x: Array) -> Array:
        """The largest magnitude in each field."""
        sizes = np.array([np.abs(x[slots, 0]).max(initial=0) for slots in self._slots])
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def spread(self, x: Array) -> Array:
        """A column with each field's largest magnitude at all its unknowns; 1 for a field that is zero."""
        column = np.ones_like(x)
        for slots, size in zip(self._slots, self.largest(x), strict=True):
            column[slots] = size or 1.0
        return column

    def relative(self, change: Array, x: Array) -> float:
        """The largest change of a primary field, relative to that field; at most 1."""
        changes, sizes = self.largest(change), self.largest(x)
        return float(
            (changes / np.maximum(np.maximum(sizes, changes), np.finfo(float).tiny))[self._primary].max()
        )

    def scrambled(self, x: Array) -> Array:
        """x with random factors. A matrix times this has the size of its terms, which no longer cancel."""
        return x * self._signs

    def norm(self, x: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(float(np.vdot(x, x)))))
