"""The check on a Krylov method's result. PETSc's own can pass on a preconditioned residual, or be skipped."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.sizes import FieldSizes
from fevms.errors import SolverError


class Residuals:
    """Checks the true residual: as a whole, and in each field's equations against the size of their terms."""

    def __init__(self, operator: PETSc.Mat, fields: Mapping[str, Mask]) -> None:
        self._operator, self._names, self._comm = operator, list(fields), operator.comm.tompi4py()
        self._sizes = FieldSizes(self._comm, fields.values()) if len(fields) > 1 else None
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
        if self._sizes is None:
            return
        if transpose not in self._blocks:
            self._blocks[transpose] = self._sizes.of_blocks(
                lambda x: self._product(x[:, 0], transpose)[:, None]
            )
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

    def _product(self, x: Array, transpose: bool) -> Array:
        source, target = self._operator.createVecs()
        source.array_w[:] = x
        (self._operator.multTranspose if transpose else self._operator.mult)(source, target)
        product = target.array_r.copy()
        source.destroy()
        target.destroy()
        return product
