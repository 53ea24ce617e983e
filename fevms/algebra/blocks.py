"""A block preconditioner for [[F, G], [C, 0]], and GMRES with it.

It solves with the upper triangle [[F, G], [0, −S]], where S = CF⁻¹G. For S⁻¹ it takes the least-squares
commutator L⁻¹ (CD⁻¹FD⁻¹G) L⁻¹, with D the diagonal of F and L = CD⁻¹G. For F⁻¹ it takes a solve on a smaller
space, and then one step of ILU(0). Only L and that smaller matrix are factorized. Neither part needs to
know the viscosity, the time step or the boundary conditions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import product, through_vectors
from fevms.algebra.matrix_free import gmres
from fevms.algebra.options import Settings, explained
from fevms.algebra.sizes import quotient
from fevms.algebra.solvers import PetscSolver
from fevms.errors import SolverError
from fevms.parallel import anywhere

_STEPS_PER_DIGIT, _RESTART = 100, 200


@dataclass(frozen=True)
class Blocks:
    """The blocks of a matrix on its free unknowns.

    Attributes:
        first, second: The owned slots of the two groups of unknowns, in the order of the blocks' rows.
        leading: F, or a sparser matrix like it.
        upper, lower: G and C.
        interpolation: From the smaller space to F's.
        groups: Sets of unknowns with unrelated units, as `gmres` takes them.
    """

    first: Indices
    second: Indices
    leading: PETSc.Mat
    upper: PETSc.Mat
    lower: PETSc.Mat
    interpolation: PETSc.Mat
    groups: Sequence[Mask] = ()


class BlockSolver:
    """Solves by block-preconditioned GMRES, and raises SolverError if its set-up or the iteration fails.

    Args:
        apply: The whole matrix, on columns of the layout's owned entries.
    """

    def __init__(
        self, layout: Layout, apply: Callable[[Array], Array], blocks: Blocks, settings: Settings
    ) -> None:
        self._layout, self._apply, self._blocks = layout, apply, blocks
        diagonal = blocks.leading.getDiagonal()
        self._diagonal = np.abs(diagonal.array_r)[:, None]
        if anywhere(layout.comm, not self._diagonal.all()):
            raise SolverError("the leading block has a zero on its diagonal")
        with explained(settings):
            diagonal.array_w[:] = 1 / self._diagonal[:, 0]
            scaled = blocks.upper.copy()
            scaled.diagonalScale(diagonal)
            laplacian = blocks.lower.matMult(scaled)
            scaled.destroy()
            self._laplacian = PetscSolver(laplacian, settings)
            self._smaller = PetscSolver(blocks.leading.ptap(blocks.interpolation), settings)
            self._smoother = PETSc.PC().create(layout.comm)
            self._smoother.setOperators(blocks.leading)
            self._smoother.setType("bjacobi")  # ILU(0) on each rank
            self._smoother.setUp()
        # In this scale the rows are alike, whatever the units and the sizes of the cells.
        self._sizes = np.zeros((layout.owned, 1))
        self._sizes[blocks.first] = np.sqrt(self._diagonal)
        self._sizes[blocks.second, 0] = np.sqrt(np.abs(laplacian.getDiagonal().array_r))

    def solve(self, b: Array, tolerance: float) -> Array:
        """Return the solution for one column, whose scaled residual has fallen by `tolerance`."""
        weights = quotient(1.0, self._sizes)

        def preconditioned(y: Array) -> Array:
            return weights * self._apply(self._precondition(self._sizes * y))

        most = round(-_STEPS_PER_DIGIT * np.log10(tolerance))
        run = gmres(self._layout, preconditioned, weights * b, tolerance, most, _RESTART, self._blocks.groups)
        report.count("Krylov steps", steps := max(len(run.residuals) - 1, 0))
        if not ((missed := run.missed()) <= 10 * tolerance * run.load and run.converged):
            raise SolverError(f"{steps} steps of GMRES left a relative residual of {missed / run.load:.1e}")
        return self._precondition(self._sizes * run.solution)

    def _precondition(self, r: Array) -> Array:
        blocks, x = self._blocks, np.zeros_like(r)
        inner = product(blocks.upper, self._laplacian.solve(r[blocks.second])) / self._diagonal
        inner = product(blocks.leading, inner) / self._diagonal
        x[blocks.second] = second = -self._laplacian.solve(product(blocks.lower, inner))

        rest = r[blocks.first] - product(blocks.upper, second)
        smaller = self._smaller.solve(product(blocks.interpolation, rest, transpose=True))
        first = product(blocks.interpolation, smaller)
        rest -= product(blocks.leading, first)
        source, target = blocks.leading.createVecs()
        x[blocks.first] = first + through_vectors(self._smoother.apply, source, target, rest)
        return x
