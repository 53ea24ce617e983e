"""G′ as one factorization of the saddle-point system [[A, Bᵀ], [B, D]]. D is zero for most projectors."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Indices, chunks, classify
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import SINGULAR_ERROR, Inverse, System
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.algebra.sizes import quotient
from fevms.errors import SingularError
from fevms.projectors.functionals import Functionals

_SINGULAR = (
    "G′ does not exist on this fine space: the operator is singular on the fine scales, or the fine space "
    "has too few unknowns per coarse cell for this projector. Refine it, or raise its degree."
)
_UNLIKE_UNITS = (
    "G′ cannot be computed to five digits. The projector compares the flux with the potential's gradient, so "
    "choose units in which the conductivity is nearer to 1. If it is, the operator is singular on the fine "
    "scales."
)


class SaddlePoint:
    """Solves Aw + Bᵀλ = load with Bw + Dλ = moments."""

    def __init__(self, matrix: Matrix, functionals: Functionals, settings: Settings, plan: Plan) -> None:
        constraints, coupling = functionals.matrix, functionals.coupling
        system: Matrix
        if isinstance(matrix, CellMatrix) and isinstance(constraints, CellMatrix):
            self._scale = _power_of_two(_largest(matrix), _largest(constraints))
            system = cellwise_system(matrix, constraints, self._scale)
            if coupling is not None:
                slots = matrix.rows.layout.followed_by(constraints.rows.layout)[2]
                parents = functionals.nesting.refinement.parent[: len(matrix.kinds)]
                system = _with_coupling(
                    system, coupling, constraints.blocks.shape[1], slots, parents, self._scale
                )
        else:
            system, self._scale = _assembled_system(matrix, constraints, coupling)
        unknowns = functionals.fine.followed_by(functionals.multipliers, system.layouts[0])
        self._size, self._balanced = len(unknowns.fixed), functionals.balanced
        # Nobody sees λ, which loses twice the digits of w where a constraint mixes fields of unlike size.
        # It is checked only for a discontinuous ū, whose constraints can be too many for the fine space.
        unchecked = (
            np.arange(self._size) >= len(functionals.fine.fixed) if functionals.nesting.nested else None
        )
        singular = _UNLIKE_UNITS if functionals.fields.with_role("flux") else _SINGULAR

        def invert(whole: System) -> Inverse:
            return replace(whole, unchecked=unchecked).invert(settings, singular, plan)

        self._inverse = unknowns.invert(system, settings, singular, solver=invert)
        if singular is _UNLIKE_UNITS and self._round_off(functionals) > SINGULAR_ERROR:
            raise SingularError(singular)

    def solve(self, load: Array, moments: Array | None = None, transpose: bool = False) -> Array:
        """Return w, zero on the Dirichlet boundary; without `moments` it is G′ times the load."""
        right = np.zeros((self._size, load.shape[1]))
        right[: len(load)] = load
        if moments is not None:
            right[len(load) :] = self._scale * self._balanced(moments)
        return self._inverse.solve(right, transpose)[: len(load)]

    def _round_off(self, functionals: Functionals) -> float:
        """Return how far PG′r = 0 fails in the worst field, for a source in the potential's equation.

        The check of a factorization takes one field at a time, and misses what a large one does to a small.
        """
        fine = functionals.fine
        source = np.random.default_rng(fine.layout.comm.rank).random((fine.layout.owned, 1))
        w = self.solve(source * ~fine.auxiliary[:, None])
        difference, size = fine.sizes.largest(
            [functionals.nesting.transfer.prolong(functionals.project(w)), w]
        )
        has_fine_scales = fine.layout.size > functionals.coarse.layout.size
        return float(quotient(difference, size).max()) if has_fine_scales else 0.0


def cellwise_system(matrix: CellMatrix, constraints: CellMatrix, scale: float = 1) -> CellMatrix:
    """Return the saddle-point matrix of each fine cell, with B multiplied by `scale`."""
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


def _with_coupling(
    system: CellMatrix, coupling: CellMatrix, rows: int, slots: Indices, parents: Indices, scale: float
) -> CellMatrix:
    """Return the system with D, a matrix on the coarse cells, shared out among each one's children."""
    fine = system.blocks.shape[1] - rows
    table = np.hstack([system.rows.table[:, :fine], slots[coupling.rows.table][parents]])
    dofs = Dofs(system.rows.layout, table.astype(np.int32))
    siblings = np.bincount(parents)[parents]
    kinds, first = classify(system.kinds, coupling.kinds[parents], siblings)
    extra = (0, coupling.blocks.shape[1] - rows)
    blocks = np.pad(system.blocks[system.kinds[first]], ((0, 0), extra, extra))
    shares = scale / siblings[first, None, None]
    blocks[:, fine:, fine:] += shares * coupling.blocks[coupling.kinds[parents[first]]]
    return CellMatrix(dofs, dofs, kinds, blocks)


def _assembled_system(
    matrix: Matrix, constraints: Matrix, coupling: Matrix | None
) -> tuple[AssembledMatrix, float]:
    layout = matrix.layouts[0].followed_by(constraints.layouts[0])[0]
    operator, rows = matrix.assembled(), constraints.assembled().copy()
    scale = _power_of_two(*(part.norm(PETSc.NormType.INFINITY) for part in (operator, rows)))
    rows.scale(scale)
    corner = None if coupling is None else scale * coupling.assembled()
    nest = PETSc.Mat().createNest([[operator, rows.copy().transpose()], [rows, corner]], comm=layout.comm)
    return AssembledMatrix(nest.convert("aij"), (layout, layout)), scale


def _largest(matrix: CellMatrix) -> float:
    own = max(matrix.blocks.max(initial=0), -matrix.blocks.min(initial=0))
    return float(matrix.rows.layout.comm.allreduce(own, MPI.MAX))


def _power_of_two(numerator: float, denominator: float) -> float:
    """Return the factor that brings B to the size of A. A power of two scales without round-off."""
    return float(2 ** np.round(np.log2(numerator / denominator))) if numerator and denominator else 1.0
