"""Sizes taken field by field, so that no test of convergence depends on units."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array
from fevms.parallel import anywhere
from fevms.projectors.unknowns import Unknowns


class FieldSizes:
    """Measures columns on some unknowns. All results are the same on every rank.

    Attributes:
        primary: Whether each field is neither a flux nor a pressure.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._comm, masks = unknowns.layout.comm, list(unknowns.masks.values())
        self._slots = [np.flatnonzero(mask) for mask in masks]
        self._fields = np.full(unknowns.layout.owned, len(masks))
        for field, slots in enumerate(self._slots):
            self._fields[slots] = field
        self.primary = np.array(
            [not anywhere(self._comm, unknowns.auxiliary[at].any()) for at in self._slots]
        )

    def largest(self, columns: Sequence[Array], primary: bool = False) -> Array:
        """Return the largest magnitude of each column in each field, or in each primary one."""
        sizes = np.array([[np.abs(x[:, 0].take(at)).max(initial=0) for at in self._slots] for x in columns])
        sizes[np.isnan(sizes)] = np.inf  # the ranks would not agree on a maximum with NaN
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes[:, self.primary] if primary else sizes

    def norms(self, columns: Sequence[Array]) -> Array:
        """Return the Euclidean norm of each column in each field."""
        squares = np.array([[np.square(x[:, 0].take(at)).sum() for at in self._slots] for x in columns])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares)

    def spread(self, values: Array) -> Array:
        """Return the column that has each field's value at all its unknowns."""
        return np.append(values, 0).take(self._fields)[:, None]

    def relative(self, change: Array, x: Array) -> float:
        """Return the largest change of a primary field, relative to that field. It is at most 1."""
        return float(self.each_relative([change], x)[0])

    def each_relative(self, changes: Sequence[Array], x: Array) -> Array:
        """Return `relative` for each of several changes."""
        sizes = self.largest([x, *changes], primary=True)
        return (sizes[1:] / np.maximum(sizes[1:], np.maximum(sizes[0], np.finfo(float).tiny))).max(axis=1)


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with 0 wherever the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros_like(denominator), where=denominator != 0)
