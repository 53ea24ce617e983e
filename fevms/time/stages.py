"""The implicit problem of one stage of a time step, solved again and again with one compiled form."""

import numpy as np
import ufl
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import SingularError, SolverError
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals
from fevms.solvers.continuation import solve_from
from fevms.solvers.newton import Newton, Stalled
from fevms.solvers.residuals import Residual


def default_mass(F: ufl.Form, functionals: Functionals) -> ufl.Form:
    """(u, v) for the fields that are neither flux nor pressure."""
    fields, space = functionals.fields, functionals.nesting.fine
    fields.require_settled("give the form of the time derivative as mass")
    u, v = (fields.pick(w, fields.primary) for w in (ufl.TrialFunction(space), ufl.TestFunction(space)))
    # On F's own quadrature, if that is enough, the two are assembled in one pass.
    enough = 2 * space.ufl_element().embedded_superdegree
    rules = [
        i.metadata() for i in F.integrals_by_type("cell") if i.metadata().keys() == {"quadrature_degree"}
    ]
    rules = [rule for rule in rules if rule["quadrature_degree"] >= enough]
    return ufl.inner(u, v) * ufl.Measure("dx", space.mesh, metadata=rules[0] if rules else None)


class StageSolver:
    """Factorizes a linear problem when its operator has changed, and a nonlinear one when that pays."""

    def __init__(
        self, residual: Residual, rate: fem.Constant, tolerance: float, max_iterations: int | None
    ) -> None:
        self._residual, self._tolerance = residual, tolerance
        residual.few_solves = False
        self.newton = Newton(residual, max_iterations)
        self._watched: list = [rate]
        if residual.is_linear:
            self._watched = [*residual.jacobian.constants(), *residual.jacobian.coefficients()]
        self._seen: list[Array] | None = None

    def solve(self, guess: Array, last: Array) -> Array:
        """The stage's state, from a guess at it or, if that fails, from the last state."""
        residual, newton = self._residual, self.newton
        guess = residual.unknowns.free_part(guess) + residual.values()
        if residual.is_linear:
            value = residual.evaluate(guess)
            if self._changed() or newton.stale:
                newton.linearize(guess)
            residual.require_compatible(guess, value)
            return guess - residual.inverse.solve(value)
        newton.stale |= self._changed()
        try:
            return newton.solve(guess, self._tolerance)
        except Stalled:
            report.fallback("from the extrapolated state to the last one, where Newton's method stalled")
        try:
            return solve_from(newton, last, self._tolerance)
        except SingularError:
            raise
        except SolverError as error:
            raise SolverError(
                "Newton's method found no solution for this step. Take shorter steps, or refine the fine "
                "space; or the solution blows up about here."
            ) from error

    def _changed(self) -> bool:
        present = [item.x.array if isinstance(item, fem.Function) else item.value for item in self._watched]
        present += [self._residual.nesting.fine.mesh.geometry.x]
        same = self._seen is not None and all(map(np.array_equal, present, self._seen))
        if changed := anywhere(self._residual.nesting.comm, not same):
            self._seen = [np.array(values) for values in present]
        return changed
