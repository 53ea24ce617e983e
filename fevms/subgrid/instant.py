"""The rate, the pressure and the closure term of a state, with no time scheme in them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_function
from fevms.errors import InputError
from fevms.green.solution import split_solution
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.report import recording
from fevms.subgrid.closure_term import ClosureTerm
from fevms.subgrid.transient import TransientProblem

NEEDS_PRESSURE_RATE = (
    'with this projector ū depends on the pressure, as with "energy" on a flow, so the closure term at an '
    'instant needs ∂p/∂t, which one state does not give. Use the projector "stokes", or implicit steps.'
)


class Instant:
    """What M ∂u/∂t + F(u; v) = 0 says about one state, such as a snapshot from another code.

    The fine equations give ∂u/∂t, and for a flow the pressure that keeps the velocity free of divergence.
    The state is copied, and u is left as it is.

    Args:
        F: The steady residual on the fine space: a linear form in which u appears, or a − L.
        u: The state, a Function in the fine space. Fields without a time derivative need no values.
        projector: Gives the two spaces and the conditions.
        mass: The bilinear form M, as for `Evolution`.
        time: A Constant that holds the time of the state, if the data depend on it.
        update: Sets the Dirichlet data for a time, as for `Evolution`. Their rate is taken by differences.

    Attributes:
        solution: ū, u′ and their sum, with the pressure and any other field without a time derivative.
        rate: ∂u/∂t in the fine space. It is zero in the fields that have no time derivative.
        residual: F with that time derivative, at the `solution`. It gives fluxes and forces.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        projector: Projector,
        *,
        mass: ufl.Form | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
    ) -> None:
        self._problem = problem = TransientProblem(F, u, projector, mass, time=time, update=update)
        self._time = 0.0 if time is None else float(time.value)
        self._span = abs(self._time) or 1.0
        nesting, given = problem.nesting, u.x.array.copy()
        with recording() as report:
            try:
                self._state, self._rate = problem.rate_at(problem.equations.state(), self._time, self._span)
            finally:
                u.x.array[:] = given
            resolved = problem.functionals.project(self._state)
            self.solution = split_solution(nesting, self._state, resolved, time=self._time, report=report)
        self.rate = to_function(nesting.fine, self._rate, "rate")
        assert problem.mass is not None
        own_rate = {problem.mass.arguments()[1]: self.rate}
        self.residual = ufl.replace(
            problem.steady + ufl.replace(problem.mass, own_rate), {u: self.solution.total}
        )

    def __repr__(self) -> str:
        return f"<Instant at t = {self._time:g}>"

    @cached_property
    def inconsistency(self) -> float:
        """How far the state is from meeting the Dirichlet conditions and, for a flow, div u = 0.

        It is the largest change that would mend that, relative to the field's largest value.
        """
        problem, given = self._problem, self._problem.u.x.array.copy()
        try:
            return inconsistency(
                problem, self._state, problem.consistent(self._state, self._time, self._span)
            )
        finally:
            problem.u.x.array[:] = given

    def closure_term(self) -> ClosureTerm:
        """Return m(v̄) = −(M P ∂u/∂t + F(Pu); v̄), to which the term of an implicit step tends."""
        if resolves_algebraic_fields(self._problem):
            raise InputError(NEEDS_PRESSURE_RATE)
        self._problem.return_to(self._time)
        return ClosureTerm(self.residual, self.solution.total, self._problem.projector, past=[self.rate])


def inconsistency(problem: TransientProblem, state: Array, consistent: Array) -> float:
    """Return the largest relative difference between two states in a field that has a time derivative."""
    kept = ~problem.is_algebraic
    sizes = problem.equations.unknowns.sizes.largest([(state - consistent) * kept, state, consistent])
    return float((sizes[0] / np.maximum(sizes[1:].max(axis=0), np.finfo(float).tiny)).max())


def resolves_algebraic_fields(problem: TransientProblem) -> bool:
    """Return whether the fields of ū that have a time derivative depend on fields of u that have none."""
    if not (problem.algebraic and problem.nesting.nested) or problem.galerkin:
        return False
    comm, functionals, algebraic = problem.nesting.comm, problem.functionals, problem.is_algebraic
    resolved = functionals.project(
        np.random.default_rng(comm.rank).standard_normal(algebraic.shape) * algebraic
    )
    masks = functionals.spaces.coarse.masks
    return anywhere(comm, any(resolved[masks[field.name]].any() for field in problem.differential))
