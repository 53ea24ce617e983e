"""Integrals of an equation's solution, of its field u alone."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_number, assemble_vector, to_column
from fevms.algebra.matrices import Matrix
from fevms.equations.terms import Terms
from fevms.green.solution import Solution


class Integrals:
    """Its forms are compiled once, and serve every time step."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._nesting = terms, terms.scales.nesting

    def of(self, solution: Solution) -> dict[str, Array]:
        """∫ū and ∫(ū + u′)."""
        terms, total = self._terms, to_column(solution.total)
        whole, shape = terms.nodes.sums((self._volumes * total)[:, 0]), terms.of(terms.state).ufl_shape
        if self._nesting.nested:
            resolved = terms.nodes.sums((self._volumes * (total - to_column(solution.unresolved)))[:, 0])
        else:
            resolved = terms.comm.allreduce(self._coarse_volumes.T @ to_column(solution.resolved))
        return {"resolved": resolved.reshape(shape), "total": whole.reshape(shape)}

    def energies(self, solution: Solution) -> dict[str, Array]:
        """½∫|u|² of each scale and of their sum."""
        scales = np.hstack([to_column(solution.total), to_column(solution.unresolved)])
        (total, mixed), (_, unresolved) = self._terms.comm.allreduce(scales.T @ self._mass.apply(scales)) / 2
        return {"resolved": total - 2 * mixed + unresolved, "unresolved": unresolved, "total": total}

    def error(self, function: fem.Function) -> Array:
        """The L² distance of a fine or a coarse Function from the exact solution."""
        terms = self._terms
        difference = terms.of(terms.scales.to_fine(function)) - terms["exact"]
        return np.sqrt(abs(assemble_number(difference**2 * terms.dx, terms.comm)))

    @cached_property
    def _volumes(self) -> Array:
        """The integral of each basis function of u."""
        v = self._terms.of(ufl.TestFunction(self._nesting.fine))
        return self._nesting.load((sum(v) if v.ufl_shape else v) * ufl.dx)

    @cached_property
    def _coarse_volumes(self) -> Array:
        nesting = self._nesting
        return assemble_vector(ufl.TestFunction(nesting.coarse) * ufl.dx, nesting.transfer.coarse.layout)

    @cached_property
    def _mass(self) -> Matrix:
        space = self._nesting.fine
        u, v = self._terms.of(ufl.TrialFunction(space)), self._terms.of(ufl.TestFunction(space))
        return self._nesting.matrix(ufl.inner(u, v) * ufl.dx)
