"""The dense matrices of the formula G′ = G − Gμᵀ(μGμᵀ)⁻¹μG, for study."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, chunks
from fevms.algebra.layout import Layout
from fevms.green.operator import Operator
from fevms.memory import require_memory

COLUMN_BUDGET = 2**25  # entries of the block of columns that is solved for at once


class DensePieces(NamedTuple):
    """Dense PETSc matrices, with a row or column per fine unknown and per `Projector.free_dofs()`."""

    g_mu: PETSc.Mat
    mu_g_mu: PETSc.Mat
    mu_g: PETSc.Mat


def dense_pieces(operator: Operator) -> DensePieces:
    """Return Gμᵀ, μGμᵀ and μG as dense matrices."""
    functionals, fine = operator.functionals, operator.nesting.dofs.layout
    free = ~operator.boundary.coarse
    duals = Layout(fine.comm, int(free.sum()))
    _require_room(fine, (3 * fine.size + duals.size) * duals.size, "Gμᵀ, μGμᵀ and μG")

    def responses(unit: Array, transpose: bool = False) -> Array:
        weights = np.zeros((len(free), unit.shape[1]))
        weights[free] = unit
        loads = functionals.matrix.apply(
            functionals.gram_inverse.solve(weights, transpose=True), transpose=True
        )
        return operator.inverse.solve(loads, transpose)

    g_mu = _by_columns(fine, duals, responses)
    mu_g_mu = _empty(duals, duals)
    for part in chunks(duals.size, fine.size, COLUMN_BUDGET):
        mu_g_mu.getDenseArray()[:, part] = functionals.project(g_mu.getDenseArray()[:, part])[free]
    adjoint = _by_columns(fine, duals, lambda unit: responses(unit, transpose=True))
    return DensePieces(g_mu, mu_g_mu, adjoint.transpose(PETSc.Mat()))


def dense_green(operator: Operator) -> PETSc.Mat:
    """Return G′ as a dense matrix."""
    fine = operator.nesting.dofs.layout
    _require_room(fine, fine.size**2, "G′")
    return _by_columns(fine, fine, operator.constrained.solve)


def _require_room(layout: Layout, entries: int, name: str) -> None:
    require_memory(
        layout.comm, 8.0 * entries, f"{name} in dense form", "Apply G′ to residuals or points instead."
    )


def _empty(rows: Layout, columns: Layout) -> PETSc.Mat:
    matrix = PETSc.Mat().createDense(((rows.owned, rows.size), (columns.owned, columns.size)), comm=rows.comm)
    matrix.assemble()
    return matrix


def _by_columns(rows: Layout, columns: Layout, apply: Callable[[Array], Array]) -> PETSc.Mat:
    """Return the matrix of a linear map."""
    matrix = _empty(rows, columns)
    for part in chunks(columns.size, rows.size, COLUMN_BUDGET):
        unit = columns.global_indices[: columns.owned, None] == np.arange(part.start, part.stop)
        matrix.getDenseArray()[:, part] = apply(1.0 * unit)
    return matrix
