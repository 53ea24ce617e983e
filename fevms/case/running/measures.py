"""The numbers that a run reports of a solution, at the end and over time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_number, assemble_vector, to_column
from fevms.algebra.matrices import Matrix
from fevms.case.running.attempt import Attempt

type Table = dict[str, dict[str, Array]]


class Measures:
    """Its forms are compiled once, and serve every time step. NaN stands for a value that does not exist."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem, self._terms = attempt, attempt.problem, attempt.forms.terms
        self._nesting = attempt.scales.nesting

    def __call__(self, with_drain: bool = True) -> Table:
        """The present values, under the keys of the summary. The drain costs about as much as a time step."""
        attempt, problem = self._attempt, self._problem
        table = {"probes": self._at_probes(lambda function: attempt.at_probes([function])[0])}
        table["integral"] = self._integrals()
        if problem.is_flow:
            table["pressure"] = self._at_probes(attempt.pressure_at_probes)
            table["kinetic_energy"] = self._kinetic_energies()
        if problem.parts:
            table["forces" if problem.is_flow else "fluxes"] = self._through_parts()
        if problem.shows_closure_term:
            term = attempt.closure_term if with_drain else None
            table["closure"] = {"drain": np.array(np.nan if term is None else term.drain)}
        return table

    def errors(self) -> dict[str, Array]:
        """L² distances from the exact solution, and its own norm."""
        attempt, terms = self._attempt, self._terms

        def distance(function: fem.Function | None) -> Array:
            if function is None:
                return np.array(np.nan)
            difference = terms.of(attempt.scales.to_fine(function)) - terms["exact"]
            return np.sqrt(abs(assemble_number(difference**2 * terms.dx, terms.comm)))

        functions = {"total": attempt.solution.total, "resolved": attempt.solution.resolved}
        functions |= {"galerkin": attempt.galerkin, "norm": backend.new_function(attempt.scales.fine, "zero")}
        return {name: distance(function) for name, function in functions.items()}

    def _at_probes(self, values: Callable[[fem.Function], Array]) -> dict[str, Array]:
        solution = self._attempt.solution
        resolved, total = values(solution.resolved), values(solution.total)
        plain = self._attempt.galerkin if len(total) else None
        galerkin = np.full_like(total, np.nan) if plain is None else values(plain)
        return {"resolved": resolved, "unresolved": total - resolved, "total": total, "galerkin": galerkin}

    def _integrals(self) -> dict[str, Array]:
        solution, nodes, shape = self._attempt.solution, self._terms.nodes, (-1,) * self._problem.is_flow
        total = to_column(solution.total)
        whole = nodes.sums((self._volumes * total)[:, 0])
        if self._nesting.nested:
            resolved = nodes.sums((self._volumes * (total - to_column(solution.unresolved)))[:, 0])
        else:
            resolved = self._terms.comm.allreduce(self._coarse_volumes.T @ to_column(solution.resolved))
        return {"resolved": resolved.reshape(shape), "total": whole.reshape(shape)}

    @cached_property
    def _volumes(self) -> Array:
        """The integral of each basis function of u."""
        v = self._terms.of(ufl.TestFunction(self._nesting.fine))
        return self._nesting.load((sum(v) if v.ufl_shape else v) * ufl.dx)

    @cached_property
    def _coarse_volumes(self) -> Array:
        nesting = self._nesting
        return assemble_vector(ufl.TestFunction(nesting.coarse) * ufl.dx, nesting.transfer.coarse.layout)

    def _kinetic_energies(self) -> dict[str, Array]:
        solution = self._attempt.solution
        scales = np.hstack([to_column(solution.total), to_column(solution.unresolved)])
        (total, mixed), (_, unresolved) = self._terms.comm.allreduce(scales.T @ self._mass.apply(scales)) / 2
        return {"resolved": total - 2 * mixed + unresolved, "unresolved": unresolved, "total": total}

    @cached_property
    def _mass(self) -> Matrix:
        space = self._nesting.fine
        u, v = self._terms.of(ufl.TrialFunction(space)), self._terms.of(ufl.TestFunction(space))
        return self._nesting.matrix(ufl.inner(u, v) * ufl.dx)

    def _through_parts(self) -> dict[str, Array]:
        problem, residual = self._problem, self._attempt.residual
        if residual is None:
            return {name: np.full((problem.dimension,) * problem.is_flow, np.nan) for name in problem.parts}
        # The force of the fluid on a wall is opposite to the wall's traction on the fluid.
        sign, fluxes = -1 if problem.is_flow else 1, self._attempt.forms.fluxes(problem.parts, residual)
        return {name: sign * np.array(flux) for name, flux in fluxes.items()}


def listed(values: Array, vectors: bool = False) -> object:
    """Values as JSON takes them, with null for what does not exist: a number, or a whole vector."""
    if values.ndim == int(vectors) and not np.isfinite(values).all():
        return None
    return values.tolist() if np.isfinite(values).all() else [listed(part, vectors) for part in values]
