"""A problem with a known solution, by which a factorization proves itself."""

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.matrices import Matrix


class KnownSolution:
    """A random solution in each field in turn, zero in the others, and the loads that it takes.

    A factorization of a singular matrix seldom meets an exact zero, and its residuals are small. But it
    cannot recover the part of a solution that lies in the null space. Each solution is compared within its
    own field only, so the units of fields and of equations do not matter.

    Args:
        fields: Shape (owned unknowns, fields): which unknowns are free ones of each field.
    """

    def __init__(self, matrix: Matrix, fields: Mask, transpose: bool = False) -> None:
        self._comm, self._fields = matrix.layouts[0].comm, fields
        self.loads = matrix.apply(self._wanted(), transpose)

    def error(self, found: Array) -> float:
        """Return the largest error of solutions for `loads`, which should be of size 1."""
        return self.largest(found - self._wanted())

    def largest(self, x: Array) -> float:
        """Return the largest value that a column has in its own field."""
        own = np.abs(x * self._fields).max(initial=0)
        return float(self._comm.allreduce(own if np.isfinite(own) else np.inf, MPI.MAX))

    def _wanted(self) -> Array:
        return np.random.default_rng(self._comm.rank).random((len(self._fields), 1)) * self._fields
