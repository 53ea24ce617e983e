"""G′ as one factorization of the saddle-point system [[A, Bᵀ], [B, 0]]."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, chunks, classify
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, Matrix
from fevms.projectors.functionals import Functionals


class SaddlePoint:
    """Solves Aw + Bᵀλ = load with Bw = moments.

    Args:
        invert: Makes the solver of a system.
    """

    def __init__(
        self, operator: System, functionals: Functionals, invert: Callable[[System], Inverse]
    ) -> None:
        matrix, constraints = operator.matrix, functionals.matrix
        system: Matrix
        if isinstance(matrix, CellMatrix) and isinstance(constraints, CellMatrix):
            self._scale = _power_of_two(_largest(matrix), _largest(constraints))
            system = cellwise_system(matrix, constraints, self._scale)
        else:
            system, self._scale = _assembled_system(matrix, constraints)
        fixed = np.concatenate([operator.fixed, functionals.boundary.coarse])
        auxiliary = np.ones_like(fixed)
        auxiliary[: len(operator.fixed)] = False if operator.auxiliary is None else operator.auxiliary
        self._size = len(fixed)
        self._inverse = invert(System(system, fixed, auxiliary))

    def solve(self, load: Array, moments: Array | None = None, transpose: bool = False) -> Array:
        """w, zero on the Dirichlet boundary; without `moments` it is G′ times the load."""
        right = np.zeros((self._size, load.shape[1]))
        right[: len(load)] = load
        if moments is not None:
            right[len(load) :] = self._scale * moments
        return self._inverse.solve(right, transpose)[: len(load)]


def cellwise_system(matrix: CellMatrix, constraints: CellMatrix, scale: float = 1) -> CellMatrix:
    """The saddle-point matrix of each fine cell, with B multiplied by `scale`."""
    layout, fine_slots, multiplier_slots = matrix.rows.layout.followed_by(constraints.rows.layout)
    table = np.hstack([fine_slots[matrix.rows.table], multiplier_slots[constraints.rows.table]])
    dofs = Dofs(layout, table.astype(np.int32))
    kinds, first = classify(matrix.kinds, constraints.kinds)
    n, side = matrix.blocks.shape[1], table.shape[1]
    blocks = np.zeros((len(first), side, side))
    for part in chunks(len(first), side * side):
        blocks[part, :n, :n] = matrix.blocks[matrix.kinds[first[part]]]
        blocks[part, n:, :n] = scaled = scale * constraints.blocks[constraints.kinds[first[part]]]
        blocks[part, :n, n:] = scaled.swapaxes(1, 2)
    return CellMatrix(dofs, dofs, kinds, blocks)


def _assembled_system(matrix: Matrix, constraints: Matrix) -> tuple[AssembledMatrix, float]:
    layout = matrix.layouts[0].followed_by(constraints.layouts[0])[0]
    operator, rows = matrix.assembled(), constraints.assembled().copy()
    scale = _power_of_two(*(part.norm(PETSc.NormType.INFINITY) for part in (operator, rows)))
    rows.scale(scale)
    nest = PETSc.Mat().createNest([[operator, rows.copy().transpose()], [rows, None]], comm=layout.comm)
    return AssembledMatrix(nest.convert("aij"), (layout, layout)), scale


def _largest(matrix: CellMatrix) -> float:
    own = max(matrix.blocks.max(initial=0), -matrix.blocks.min(initial=0))
    return float(matrix.rows.layout.comm.allreduce(own, MPI.MAX))


def _power_of_two(numerator: float, denominator: float) -> float:
    """The factor that brings B to the size of A, for pivoting. A power of two scales without round-off."""
    return float(2 ** np.round(np.log2(numerator / denominator))) if numerator and denominator else 1.0
