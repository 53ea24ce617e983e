"""G′ by a Krylov method, for problems too large to factorize.

Let E be a right inverse of B, and Q = I − EB. Then w = G′r solves (QᵀAQ + (EB)ᵀA EB) w = Qᵀr. That
operator is symmetric positive definite when A is, and close enough to A for A's own preconditioner.
"""

from collections.abc import Callable

import numpy as np

from fevms.algebra.arrays import Array
from fevms.algebra.inverse import System
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import AssembledMatrix, Matrix, submatrix
from fevms.algebra.matrix_free import matrix_free
from fevms.algebra.options import Settings
from fevms.algebra.solvers import PetscSolver
from fevms.errors import InputError
from fevms.projectors.functionals import Functionals


class ProjectedKrylov:
    """Solves the system of `SaddlePoint` by a Krylov method, without its multipliers."""

    def __init__(self, matrix: Matrix, functionals: Functionals, settings: Settings) -> None:
        if functionals.boundary.slanted:
            raise InputError("G′ with slanted slip walls needs a factorization. Leave out pc_type.")
        self._matrix, self._split = matrix, _Splitting(matrix, functionals)
        free, self._action = self._split.free, self._split.apply
        operator = matrix_free(Layout(functionals.nesting.comm, int(free.sum())), self._action)
        self._solver = PetscSolver(submatrix(matrix.assembled(), free, free), settings, operator)

    def solve(self, load: Array, moments: Array | None = None, transpose: bool = False) -> Array:
        """Return w, zero on the Dirichlet boundary; without `moments` it is G′ times the load."""
        split = self._split
        if moments is not None:
            lift = split.lift(moments)
            return lift + self.solve(load - self._matrix.apply(lift, transpose), None, transpose)
        w = split.padded(self._solver.solve((load - split.coarse_load(load))[split.free], transpose))
        return w - split.coarse(w)


class _Splitting:
    """Applies the projection EB, its transpose, and the operator that they make of A."""

    def __init__(self, matrix: Matrix, functionals: Functionals) -> None:
        nesting, boundary, constraints = functionals.nesting, functionals.boundary, functionals.matrix
        self._matrix, self._constraints = matrix, constraints
        self.free = free = ~boundary.fine
        self._extend: Callable[[Array], Array]
        if nesting.nested:  # E = RC⁻¹
            self._gram_inverse = functionals.gram_inverse
            self._extend, self._restrict = nesting.transfer.prolong, nesting.transfer.restrict
        else:  # E = Bᵀ(BBᵀ)⁻¹
            rows = submatrix(constraints.assembled(), ~boundary.coarse, free)
            gram = AssembledMatrix(rows.matMult(rows.copy().transpose()), functionals.gram.layouts)
            too_small = "the fine space has too few unknowns for this projector. Refine it."
            self._gram_inverse = System(gram, boundary.coarse).invert(functionals.settings, too_small)
            self._extend = lambda weights: constraints.apply(weights, transpose=True) * free[:, None]
            self._restrict = lambda load: constraints.apply(load * free[:, None])

    def apply(self, x: Array, transpose: bool) -> Array:
        w = self.padded(x)
        coarse = self.coarse(w)
        of_fine, of_coarse = (self._matrix.apply(part, transpose) for part in (w - coarse, coarse))
        return (of_fine + self.coarse_load(of_coarse - of_fine))[self.free]

    def lift(self, moments: Array) -> Array:
        """Return E times moments."""
        return self._extend(self._gram_inverse.solve(moments))

    def coarse(self, w: Array) -> Array:
        """Return EB times a function."""
        return self.lift(self._constraints.apply(w))

    def coarse_load(self, load: Array) -> Array:
        """Return (EB)ᵀ times a load."""
        weights = self._gram_inverse.solve(self._restrict(load), transpose=True)
        return self._constraints.apply(weights, transpose=True)

    def padded(self, x: Array) -> Array:
        """Return values at the free unknowns, with zeros at the fixed ones."""
        w = np.zeros((len(self.free), x.shape[1]))
        w[self.free] = x
        return w
