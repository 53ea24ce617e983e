"""Sizes taken field by field, so that no test of convergence depends on units."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array
from fevms.parallel import anywhere
from fevms.projectors.unknowns import Unknowns


class FieldSizes:
    """Measures columns on some unknowns."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._comm, masks = unknowns.layout.comm, list(unknowns.masks.values())
        self._slots = [np.flatnonzero(mask) for mask in masks]
        self._fields = np.full(unknowns.layout.owned, len(masks))
        for field, slots in enumerate(self._slots):
            self._fields[slots] = field
        self._primary = [at for at in self._slots if not anywhere(self._comm, unknowns.auxiliary[at].any())]
        self._signs = np.random.default_rng(self._comm.rank).standard_normal((unknowns.layout.owned, 1))

    def largest(self, columns: Sequence[Array], primary: bool = False) -> Array:
        """The largest magnitude of each column in each field, or in each primary one."""
        fields = self._primary if primary else self._slots
        sizes = np.array([[np.abs(x[:, 0].take(at)).max(initial=0) for at in fields] for x in columns])
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def spread(self, x: Array) -> Array:
        """A column with each field's largest magnitude at all its unknowns; 1 for a field that is zero."""
        sizes = np.append(self.largest([x]), 1.0)
        return np.where(sizes == 0, 1.0, sizes).take(self._fields)[:, None]

    def relative(self, change: Array, x: Array) -> float:
        """The largest change of a primary field, relative to that field; at most 1."""
        return float(self.each_relative([change], x)[0])

    def each_relative(self, changes: Sequence[Array], x: Array) -> Array:
        """`relative` for several changes."""
        sizes = self.largest([x, *changes], primary=True)
        return (sizes[1:] / np.maximum(sizes[1:], np.maximum(sizes[0], np.finfo(float).tiny))).max(axis=1)

    def scrambled(self, x: Array) -> Array:
        """x with random factors. A matrix times this has the size of its terms, which no longer cancel."""
        return x * self._signs

    def norm(self, x: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(float(np.vdot(x, x)))))
