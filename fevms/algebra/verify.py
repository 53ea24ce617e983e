"""Checks of linear solvers: a factorization by a known solution, and an iteration by its true residual."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.matrices import Matrix, product
from fevms.algebra.sizes import FieldSizes
from fevms.errors import SolverError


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


class ResidualCheck:
    """Checks the true residual of a Krylov method: as a whole, and field by field against the terms' sizes.

    PETSc's own test can pass on a preconditioned residual, or be skipped.
    """

    def __init__(self, operator: PETSc.Mat, fields: Mapping[str, Mask]) -> None:
        self._operator, self._names, self._comm = operator, list(fields), operator.comm.tompi4py()
        self._sizes = FieldSizes(self._comm, fields.values()) if len(fields) > 1 else None
        self._blocks: dict[bool, Array] = {}

    def require_small(self, x: PETSc.Vec, b: PETSc.Vec, transpose: bool, rtol: float, solver: str) -> None:
        """Raise SolverError unless x solves the system about as well as `rtol` asks."""
        tolerance = min(1e-2, max(1e-6, 1e3 * rtol))
        residual = product(self._operator, x.array_r[:, None], transpose)[:, 0] - b.array_r
        missed, size = (np.sqrt(self._comm.allreduce(each @ each)) for each in (residual, b.array_r))
        if not missed <= tolerance * size:
            raise SolverError(
                f"{solver} left a relative residual of {missed / size:.1e}. "
                "Lower ksp_rtol, or change the other PETSc options."
            )
        if self._sizes is None:
            return
        if transpose not in self._blocks:
            self._blocks[transpose] = self._sizes.of_blocks(lambda x: product(self._operator, x, transpose))
        blocks = self._blocks[transpose]
        loads, values, lefts = self._sizes.largest(
            [each[:, None] for each in (b.array_r, x.array_r, residual)]
        )
        # A field may vanish, like the velocity of a fluid at rest. Its equation tells how large it could be.
        own = np.where(blocks.diagonal() > 0, blocks.diagonal(), np.inf)
        terms = loads + blocks @ np.maximum(values, (loads + blocks @ values) / own)
        for name, left, whole in zip(self._names, lefts, terms, strict=True):
            if not left <= tolerance * whole:
                raise SolverError(
                    f"{solver} left a relative residual of {left / whole:.1e} in the equations of the field "
                    f"'{name}'. Lower ksp_rtol, choose units that make the fields alike, or drop the options."
                )
