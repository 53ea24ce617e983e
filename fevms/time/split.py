"""Split steps: the BDF with the inertia, and whatever else is `explicit`, taken at an extrapolated state.

What is left is a Stokes problem with a mass term, and a diffusion problem for each carried field. Its matrix
does not change with the flow. In 2D and for few unknowns it is factorized once; a large 3D flow iterates on
pressure corrections. Either way the step solves that whole problem, so no splitting error puts a layer on
walls or open ends, and a steady state is that of the implicit scheme.
"""

from __future__ import annotations

from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fevms import backend, report
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.errors import ConvergenceError, InputError
from fevms.green.splitting.coefficients import CellIntegrals, Expr, PointwiseTerms
from fevms.green.splitting.operator import SplitOperator
from fevms.parallel import anywhere
from fevms.solvers.newton import Newton
from fevms.solvers.residuals import GalerkinResidual, Residual, assign
from fevms.subgrid.transient import TransientProblem
from fevms.time.schemes import BDF, History, Stage, Step, combined
from fevms.time.stepper import FineStepper

# Of the residual of the extrapolated state, whose error is 4.5 times the step's own truncation error.
_SOLVE_TOLERANCE = 0.05
_HUGE = 1e30  # No units make a value this large, and a few products of it overflow.
_MOST_PASSES = 3  # of a starting stage, each of which gains one order in the width

# For each order, a and b such that a wave with the frequency ω and the implicit damping σ is stable for
# ωΔt ≤ a + bσΔt. They are from the roots of the characteristic polynomial.
_STABLE = {2: (0.68, 0.26), 3: (0.63, 0.18)}
_FREQUENCY = (0.23, 1.95, -0.45)  # times |u|/h: the highest ω for each degree, as a fitted parabola
_ON_SIMPLICES = 1.35  # times that, as measured on periodic triangles and tetrahedra


class SplitStepper(FineStepper):
    """Steps a problem with its `explicit` form, and any subgrid model's term, extrapolated."""

    implicit = False

    def __init__(self, problem: TransientProblem) -> None:
        super().__init__(problem)
        space = problem.nesting.fine
        # The problem's own rate and shift also serve the closure term, so the last step's form has others.
        self._rate, self._stable = fem.Constant(space.mesh, 0.0), fem.Constant(space.mesh, _STABLE[2])
        self._shift, self._ahead, self._shift_ahead = (backend.new_function(space) for _ in range(3))
        self._form = problem.F + ufl.replace(
            problem.derivative_term, {problem.rate: self._rate, problem.shift: self._shift}
        )
        extrapolated = {problem.u: self._ahead, problem.rate: self._rate, problem.shift: self._shift_ahead}
        for form in (problem.explicit, problem.model_term):
            if form is not None:
                self._form += ufl.replace(form, extrapolated)
        arguments = self._form, problem.u, problem.projector, problem.equations.settings
        self._equations = (
            GalerkinResidual(*arguments, series=True, split_tolerance=_SOLVE_TOLERANCE)
            if problem.galerkin
            else Residual(*arguments, problem.method, series=True, split_tolerance=_SOLVE_TOLERANCE)
        )
        self._newton = Newton(self._equations, problem.tolerance, problem.max_iterations)
        self._order, self._is_starting, self._width = 2, True, 0.0

    def step(self, scheme: BDF, history: History, time: float, width: float) -> Step:
        self._order, self._is_starting = scheme.order, len(history.states) < scheme.order
        self._stable.value, self._width = _STABLE[max(scheme.order, 2)], width
        report.route("split steps")
        return super().step(scheme, history, time, width)

    def solve(self, stage: Stage, history: History) -> Array:
        problem, on_fine, count = self.problem, self._equations.on_fine, self._order + 1
        if problem.model_term is not None:
            problem.set_derivative(stage.rate, on_fine(stage.past), stage.width)
        if stage.rate != self._rate.value:
            self._newton.operator_changed()
        self._rate.value, weights = stage.rate, history.extrapolation(stage.elapsed, count)
        assign(self._shift, on_fine(stage.rate * stage.past))
        state = combined(weights, history.states)
        ahead = combined(history.explicit_weights(stage.elapsed, self._order), history.states)
        with problem.at(stage.time):
            # With too few states to extrapolate from, the stage's own result takes their place.
            for _ in range(min(1 + count - len(weights), _MOST_PASSES)):
                assign(self._ahead, on_fine(ahead))
                if problem.model_term is not None:
                    derivative = self._rate_ahead(stage, history, ahead)
                    assign(self._shift_ahead, on_fine(stage.rate * ahead - derivative))
                state = ahead = self._solved(state, history)
        return state

    def step_residual(self) -> ufl.Form | None:
        return None if self._is_starting else self._form

    def propagate(self, error: Array) -> Array:
        return self._equations.inverse.solve(self._rate.value * self.problem.mass_times(error))

    def error_after(self, error: Array, state: Array, earlier: History) -> Array:
        equations, rate = self._equations, self._rate.value
        if isinstance(equations.inverse, SplitOperator) and not equations.inverse.is_stiff:
            return error  # One step changes it little, and to say by how much would double the step's cost.
        if self.problem.explicit is None or self.problem.model_term is not None:
            return self.propagate(error)
        # The step's residual, with its past and its explicit terms freed of their errors, holds both what
        # those terms make of earlier errors and the error of extrapolating them.
        ahead = state - combined(earlier.explicit_weights(self._width, self._order), earlier.states)
        kept = to_column(self._ahead), to_column(self._shift)
        try:
            assign(self._ahead, equations.on_fine(ahead))
            assign(self._shift, kept[1] - equations.on_fine(rate * error))
            return equations.inverse.solve(equations.evaluate(state))
        finally:
            assign(self._ahead, kept[0])
            assign(self._shift, kept[1])

    def round_off(self, state: Array) -> Array:
        return self._newton.round_off(state)

    def longest(self, state: Array) -> float:
        if self._fastest_rates is None:
            return np.inf
        assign(self.problem.u, self._equations.on_fine(state))
        rates, volumes = self._fastest_rates()
        fastest = self.problem.nesting.comm.allreduce((rates / volumes).max(initial=0), MPI.MAX)
        return float(1 / fastest) if fastest else np.inf

    def _rate_ahead(self, stage: Stage, history: History, ahead: Array) -> Array:
        """Return the ∂u/∂t that a model's term is given: that of the polynomial through the last states."""
        if len(history.states) > self._order:
            ahead = combined(history.extrapolation(stage.elapsed, self._order + 1), history.states)
        return stage.rate * (ahead - stage.past)

    def _solved(self, guess: Array, history: History) -> Array:
        advice = "Take shorter steps, or give a tolerance in place of their number."
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                state = self._newton.solve(guess)
        except InputError as error:
            has_blown_up = anywhere(self.problem.nesting.comm, not (np.abs(guess) < _HUGE).all())
            if error.key is not None or not (has_blown_up or len(history.states) > 1):
                raise  # The data are at fault.
            raise ConvergenceError(
                f"the split steps have led to terms that are not finite. {advice}"
            ) from error
        if not np.isfinite(self.problem.nesting.comm.allreduce(state.sum())):
            raise ConvergenceError(f"the solution is not finite, so the split steps are unstable. {advice}")
        return state

    @cached_property
    def _fastest_rates(self) -> CellIntegrals | None:
        """The integrals of the inverse of the longest stable step; None if nothing is explicit."""
        problem = self.problem
        if problem.explicit is None or problem.u not in problem.explicit.coefficients():
            return None
        jacobian = ufl.derivative(problem.explicit, problem.u)
        explicit, implicit, mass = map(PointwiseTerms, (jacobian, self._equations.jacobian, problem.mass))
        rates = [
            self._fastest_rate(explicit.advection(field), implicit.diffusion(field), mass.reaction(field))
            for field in problem.differential
        ]
        degree = problem.nesting.fine.ufl_element().embedded_superdegree
        return CellIntegrals(problem.nesting.fine.mesh, [reduce(ufl.max_value, rates)], degree - 1)

    def _fastest_rate(self, velocity: Expr, diffusion: Expr, capacity: Expr) -> Expr:
        """Return the inverse of the longest step for which all waves that the cells can hold are stable."""
        space, domain = self._equations.space, self.problem.nesting.fine.mesh
        if isinstance(velocity, ufl.classes.Zero):
            return ufl.zero()
        along = ufl.JacobianInverse(domain) * velocity
        crossings = sum(abs(each) for each in along)  # cells per time
        if domain.ufl_cell().is_simplex and len(along) > 1:
            crossings = _ON_SIMPLICES * (crossings + abs(sum(along))) / 2
        own, fine = (each.topology.index_map(len(along)).size_global for each in (space.mesh, domain))
        factor = np.polyval(_FREQUENCY, space.ufl_element().embedded_superdegree) * (own / fine) ** (
            1 / len(along)
        )
        frequency, square, (undamped, gain) = (
            float(factor) * crossings,
            ufl.dot(velocity, velocity),
            self._stable,
        )
        # Short waves are damped most. The least stable one has this share of the highest frequency.
        damping = 2 * gain * abs(diffusion) * frequency
        share = ufl.conditional(square < damping, square / damping, 1)
        rate = frequency * share * (1 - share * damping / (2 * square)) / (undamped * capacity)
        return ufl.conditional(ufl.And(square > 0, capacity > 0), rate, 0)
