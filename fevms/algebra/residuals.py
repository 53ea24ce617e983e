"""The check on a Krylov method's result. PETSc's own can pass on a preconditioned residual, or be skipped."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Mask
from fevms.errors import SolverError


class Residuals:
    """Checks the true residual: as a whole, and in each field's equations against the size of their terms."""

    def __init__(self, operator: PETSc.Mat, fields: Mapping[str, Mask]) -> None:
        self._operator, self._fields = operator, fields if len(fields) > 1 else {}
        self._comm = operator.comm.tompi4py()
        self._blocks: dict[bool, Array] = {}

    def require_small(self, x: PETSc.Vec, b: PETSc.Vec, transpose: bool, rtol: float, solver: str) -> None:
        """Raise SolverError unless x solves the system about as well as `rtol` asks."""
        tolerance = min(1e-2, max(1e-6, 1e3 * rtol))
        residual = self._product(x.array_r, transpose) - b.array_r
        missed, size = (np.sqrt(self._comm.allreduce(each @ each)) for each in (residual, b.array_r))
        if not missed <= tolerance * size:
            raise SolverError(
                f"{solver} left a relative residual of {missed / size:.1e}. "
                "Lower ksp_rtol, or change the other PETSc options."
            )
        if not self._fields:
            return
        blocks, loads, values = self._block_sizes(transpose), self._sizes(b.array_r), self._sizes(x.array_r)
        # A field may vanish, like the velocity of a fluid at rest. Its equation tells how large it could be.
        own = np.where(blocks.diagonal() > 0, blocks.diagonal(), np.inf)
        terms = loads + blocks @ np.maximum(values, (loads + blocks @ values) / own)
        for name, left, whole in zip(self._fields, self._sizes(residual), terms, strict=True):
            if not left <= tolerance * whole:
                raise SolverError(
                    f"{solver} left a relative residual of {left / whole:.1e} in the equations of the field "
                    f"'{name}'. Lower ksp_rtol, choose units that make the fields alike, or drop the options."
                )

    def _block_sizes(self, transpose: bool) -> Array:
        """How large the rows of each field become for values of size 1 in each field."""
        if transpose not in self._blocks:
            signs = np.random.default_rng(self._comm.rank).choice(
                [-1.0, 1.0], self._operator.getLocalSize()[0]
            )
            products = (self._product(signs * mask, transpose) for mask in self._fields.values())
            self._blocks[transpose] = np.column_stack([self._sizes(product) for product in products])
        return self._blocks[transpose]

    def _sizes(self, values: Array) -> Array:
        sizes = np.array([np.abs(values[mask]).max(initial=0) for mask in self._fields.values()])
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _product(self, x: Array, transpose: bool) -> Array:
        source, target = self._operator.createVecs()
        source.array_w[:] = x
        (self._operator.multTranspose if transpose else self._operator.mult)(source, target)
        product = target.array_r.copy()
        source.destroy()
        target.destroy()
        return product
