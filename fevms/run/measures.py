"""The numbers that a run reports of a solution, at the end and over time."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.equations.outputs import is_cut_off, warn_of_truncation
from fevms.run.attempt import Attempt

type Table = dict[str, dict[str, Array]]


class Measures:
    """NaN stands for a value that does not exist."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem = attempt, attempt.problem
        self._integrals = attempt.forms

    def __call__(self, with_drain: bool = True) -> Table:
        """The present values, under the keys of the summary. The drain costs about as much as a time step."""
        attempt, problem = self._attempt, self._problem
        table = {"probes": self._at_probes(lambda function: attempt.at_probes([function])[0])}
        table["integral"] = self._integrals.integral(attempt.solution)
        if problem.is_flow:
            table["pressure"] = self._at_probes(attempt.pressure_at_probes)
            table["kinetic_energy"] = {
                k: np.array(v) for k, v in attempt.forms.energies(attempt.solution).items()
            }
        if problem.parts:
            table["forces" if problem.is_flow else "fluxes"] = self._through_parts()
        if problem.shows_closure_term:
            term = attempt.closure_term if with_drain else None
            table["closure"] = {"drain": np.array(np.nan if term is None else term.drain)}
        return table

    def errors(self) -> dict[str, Array]:
        """L² distances from the exact solution, and its own norm."""
        attempt = self._attempt
        functions = {"total": attempt.solution.total, "resolved": attempt.solution.resolved}
        functions |= {"galerkin": attempt.galerkin, "norm": backend.new_function(attempt.scales.fine, "zero")}
        return {
            name: np.array(np.nan) if f is None else np.array(self._integrals.error(f))
            for name, f in functions.items()
        }

    def _at_probes(self, values: Callable[[fem.Function], Array]) -> dict[str, Array]:
        solution = self._attempt.solution
        resolved, total = values(solution.resolved), values(solution.total)
        plain = self._attempt.galerkin if len(total) else None
        galerkin = np.full_like(total, np.nan) if plain is None else values(plain)
        return {"resolved": resolved, "unresolved": total - resolved, "total": total, "galerkin": galerkin}

    def _through_parts(self) -> dict[str, Array]:
        problem, residual = self._problem, self._attempt.residual
        if residual is None:
            return {name: np.full((problem.dimension,) * problem.is_flow, np.nan) for name in problem.parts}
        case = problem.case
        if case.time is not None and case.solver.method == "local" and is_cut_off(self._attempt.solution):
            warn_of_truncation('Set method = "direct"')
        # The force of the fluid on a wall is opposite to the wall's traction on the fluid.
        forms = self._attempt.forms
        fluxes = (forms.forces if problem.is_flow else forms.fluxes)(problem.parts, residual)
        return {name: np.array(flux) for name, flux in fluxes.items()}


def listed(values: Array, vectors: bool = False) -> object:
    """Values as JSON takes them, with null for what does not exist: a number, or a whole vector."""
    if values.ndim == int(vectors) and not np.isfinite(values).all():
        return None
    return values.tolist() if np.isfinite(values).all() else [listed(part, vectors) for part in values]
