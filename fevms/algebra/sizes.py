"""Sizes taken field by field, so that no test of convergence depends on units."""

from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.parallel import anywhere


class FieldSizes:
    """Measures columns of owned values. All results are the same on every rank.

    Args:
        masks: The owned unknowns of each field.
        auxiliary: The owned unknowns of fluxes and pressures.

    Attributes:
        primary: Whether each field is not auxiliary.
    """

    def __init__(self, comm: MPI.Comm, masks: Iterable[Mask], auxiliary: Mask | None = None) -> None:
        self._comm, self._masks = comm, list(masks)
        self._slots = [np.flatnonzero(mask) for mask in self._masks]
        self._fields = np.full(len(self._masks[0]), len(self._masks))
        for field, slots in enumerate(self._slots):
            self._fields[slots] = field
        self.primary = np.array(
            [auxiliary is None or not anywhere(comm, auxiliary[at].any()) for at in self._slots]
        )

    def largest(self, columns: Sequence[Array], primary: bool = False) -> Array:
        """Return the largest magnitude of each column in each field, or in each primary one."""
        sizes = np.array([[np.abs(x[:, 0].take(at)).max(initial=0) for at in self._slots] for x in columns])
        sizes[np.isnan(sizes)] = np.inf  # the ranks would not agree on a maximum with NaN
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes[:, self.primary] if primary else sizes

    def sums(self, columns: Sequence[Array]) -> Array:
        """Return the sum of each column in each field."""
        sums = np.array([[x[:, 0].take(at).sum() for at in self._slots] for x in columns], float)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def norms(self, columns: Sequence[Array]) -> Array:
        """Return the Euclidean norm of each column in each field."""
        return np.sqrt(self.sums([x * x for x in columns]))

    def of_blocks(self, apply: Callable[[Array], Array]) -> Array:
        """Return how large a linear map makes the rows of each field, for values of size 1 in each field."""
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], len(self._fields))
        return self.largest([apply(np.where(mask, signs, 0.0)[:, None]) for mask in self._masks]).T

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


def largest_magnitude(comm: MPI.Comm, values: Array) -> float:
    """Return the largest magnitude among the values of all ranks, or 0 if there are none."""
    return comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with 0 wherever the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros_like(denominator), where=denominator != 0)
