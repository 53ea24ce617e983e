"""The problem M ∂u/∂t + F(u) = 0, and what follows from a state alone: its rate and its pressure.

A field without a time derivative is algebraic. If its own equation holds no algebraic field, as div u = 0
holds no pressure, that equation is a constraint, and the rate must keep it. So the rate and the corrections
of the algebraic fields solve one linear system, which for a flow is

    [ M  Bᵀ ] [ ∂u/∂t ]     [ F(u, p)    ]
    [ B  0  ] [ δp    ] = − [ ∂(div u)/∂t at fixed u ]
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fevms import backend
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import require_finite
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import Matrix
from fevms.algebra.options import Options, Settings
from fevms.algebra.sizes import largest_magnitude
from fevms.algebra.watch import Watch
from fevms.errors import ConvergenceError, InputError, SolverError
from fevms.green.operator import Operator
from fevms.green.splitting.operator import SplitOperator, suits_splitting
from fevms.parallel import anywhere, failing_together
from fevms.projectors.fields import SpaceField
from fevms.projectors.projector import Projector, functionals_of
from fevms.scales.copies import stand_in
from fevms.solvers.drive import Drive
from fevms.solvers.residuals import (
    GALERKIN_SINGULAR,
    GalerkinResidual,
    Residual,
    assign,
    default_mass,
    jacobian_form,
    residual_form,
)

_MOST_ITERATIONS, _SETTLED = 30, 1e-9  # of Newton's method for algebraic fields that enter nonlinearly
_MOST_QUOTIENTS, _AGREED = 12, 1e-6  # for the rate of the data, with each difference a tenth of the last
_MASS_SOLVER = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12}
_SPLIT_TOLERANCE = 1e-8  # Each further digit costs a large 3D flow as much as a time step.
_ITERATE_FROM = 5000  # unknowns; below that a factorization of a mass matrix costs nothing

# Runs may share a projector, and with it their data. This is the time that those were last set to.
_DATA_TIMES: WeakKeyDictionary[Projector, float] = WeakKeyDictionary()


class StepTerm(Protocol):
    """A term of F that reads the time step, and may keep a state from step to step, as subgrid models do."""

    def form(self, rate: ufl.core.expr.Expr, width: fem.Constant) -> ufl.Form:
        """Return the term, given ∂u/∂t and the width of the step."""

    def accept(self) -> None:
        """Take note that a step stands. u, the rate and the width hold its values."""


@dataclass(eq=False)
class TransientProblem:
    """The semi-discrete problem M ∂u/∂t + F(u) = 0. Its arguments are those of `Evolution`.

    Attributes:
        steady: F + explicit.
        form: That with the `derivative_term` M ∂u/∂t of `set_derivative`, and any `model_term`.
        rate, shift: The Constant and the Function in ∂u/∂t = rate·u − shift.
        differential, algebraic: The fields with a time derivative, and the others.
    """

    F: ufl.Form
    u: fem.Function
    projector: Projector
    mass: ufl.Form | None = None
    explicit: ufl.Form | None = None
    term: StepTerm | None = None
    time: fem.Constant | None = None
    update: Callable[[float], object] | None = None
    method: str = "direct"
    galerkin: bool = False
    tolerance: float | None = None
    max_iterations: int | None = None
    options: Options | None = None
    prefix: str | None = None
    drive: Drive | None = None

    def __post_init__(self) -> None:
        if self.time is not None and not (isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()):
            raise InputError("time must be a scalar dolfinx.fem.Constant")
        self.functionals = functionals_of(self.projector)
        self.nesting = nesting = self.functionals.nesting
        self.F = self.steady = residual_form(self.F, self.u, nesting)
        if self.explicit is not None:
            self.explicit = residual_form(self.explicit, self.u, nesting)
            self.steady = self.F + self.explicit
        mass = default_mass(self.F, self.functionals) if self.mass is None else self.mass
        nesting.require_form(mass, 2)
        self.mass = stand_in(mass, self.u)
        require_finite(self.u.x.array, nesting.comm)
        self._given = given = self.u
        self.drive = self.drive and replace(self.drive, tolerance=self.tolerance)  # a copy, which learns
        if self.galerkin:  # Its states must not pass for fine ones, so its forms get a u of their own.
            own = {self.u: self.u.copy()}
            if (drive := self.drive) is not None:
                own[drive.force] = force = fem.Constant(nesting.fine.mesh, 0 * drive.force.value)
                self.drive = replace(drive, force=force, loads=nesting.transfer.restrict(drive.loads))
            self.F, self.steady, self.mass = (ufl.replace(f, own) for f in (self.F, self.steady, self.mass))
            self.explicit = None if self.explicit is None else ufl.replace(self.explicit, own)
            self.u = own[self.u]

        self._mass = self.mass
        self.rate, self.width = (fem.Constant(nesting.fine.mesh, value) for value in (0.0, 1.0))
        self.shift = backend.new_function(nesting.fine, "shift")
        derivative = self.rate * self.u - self.shift
        self.derivative_term = ufl.replace(self._mass, {self._mass.arguments()[1]: derivative})
        self.model_term = None if self.term is None else self.term.form(derivative, self.width)
        self.form = self.steady + self.derivative_term
        if self.model_term is not None:
            self.model_term = residual_form(ufl.replace(self.model_term, {given: self.u}), self.u, nesting)
            self.form += self.model_term
        fields = self.functionals.fields
        self.differential = [field for field in fields if not self._block(self._mass, rows=[field]).empty()]
        self.algebraic = [field for field in fields if field not in self.differential]
        if not self.differential:
            raise InputError(
                "no field has a time derivative, since the mass form is zero. Solve it as steady."
            )
        self._operator: Operator | SplitOperator | None = None
        self._mass_watch = Watch(self._mass)

    @cached_property
    def equations(self) -> Residual:
        """The residual `form`, as equations on arrays. States are columns on its unknowns."""
        settings = Settings.of(self.options, self.prefix)
        if self.galerkin:
            return GalerkinResidual(self.form, self.u, self.projector, settings, series=True)
        return Residual(self.form, self.u, self.projector, settings, self.method, series=True)

    @cached_property
    def constraints(self) -> list[SpaceField]:
        """The algebraic fields whose equations hold no algebraic field."""
        return [f for f in self.algebraic if self._block(self._jacobian, [f], self.algebraic).empty()]

    @cached_property
    def is_algebraic(self) -> Mask:
        """A column that marks the unknowns of the algebraic fields."""
        return self._mask(self.algebraic)

    @contextmanager
    def at(self, time: float) -> Iterator[None]:
        """Set the problem to a time, and attach that time to any error that the block raises."""
        try:
            _DATA_TIMES[self.projector] = time
            if self.time is not None:
                self.time.value = time
            if self.update is not None:
                with failing_together(self.nesting.comm):
                    self.update(time)
            yield
        except (InputError, SolverError) as error:
            error.time = time if error.time is None else error.time
            raise

    def return_to(self, time: float) -> None:
        """Set the problem to a time, unless it is still there."""
        if _DATA_TIMES.get(self.projector) != time or (self.time is not None and self.time.value != time):
            with self.at(time):
                pass

    def set_derivative(self, rate: float, past: Array, width: float | None = None) -> None:
        """Let ∂u/∂t in `form` be rate·(u − past), for the fine coefficients of a past."""
        self.rate.value = rate
        self.width.value = self.width.value if width is None else width
        assign(self.shift, rate * past)

    def fix_derivative(self, derivative: Array) -> None:
        """Let ∂u/∂t in `form` have these fine coefficients, whatever u is."""
        self.rate.value = 0.0
        assign(self.shift, -derivative)

    def accept(self, state: Array, rate: float, past: Array) -> None:
        """Tell the `term` that a step stands."""
        if self.term is not None:
            self.set_derivative(rate, self.equations.on_fine(past))
            for function in dict.fromkeys((self.u, self._given)):
                assign(function, self.equations.on_fine(state))
            self.term.accept()

    def mass_times(self, x: Array) -> Array:
        """Return Mx, with the present values of the mass form's coefficients."""
        if self.constraints:  # A flow's element matrices would take more memory than all the rest.
            operand, action = self._mass_action
            assign(operand, self.equations.on_fine(x))
            product = self.nesting.load(action)
        else:
            if self._mass_watch.changed():
                self._mass_matrix = self.nesting.matrix(self._mass)
            product = self._mass_matrix.apply(self.equations.on_fine(x))
        return self.equations.nesting.transfer.restrict(product) if self.galerkin else product

    def consistent(self, state: Array, time: float, span: float) -> Array:
        """Return the state that an implicit step of no width would give, with its own algebraic fields.

        It is the nearest one, in the norm of M, that meets the Dirichlet conditions and the constraints.
        """
        with self.at(time):
            held = self.equations.unknowns.free_part(state) + self.equations.values()
            if not (self.algebraic or anywhere(self.nesting.comm, (held != state).any())):
                return state
            load = self._steady_residual(held) * self._mask(self.constraints)
            load += self.mass_times(held - state)
            held -= self._inverse().solve(load) * ~self.is_algebraic
            if self.drive is not None and (gap := self.drive.gap(held)).any():
                held += (
                    self._responses @ self.drive.strengths(self._responses, gap)[:, None] * ~self.is_algebraic
                )
        return self.rate_at(held, time, span)[0] if self.algebraic else held

    def rate_at(self, state: Array, time: float, span: float) -> tuple[Array, Array]:
        """Return the state with the algebraic fields that its other fields imply, and its ∂u/∂t.

        Args:
            span: A time over which the data are smooth: positive to read them after `time`, else before.
        """
        unknowns, algebraic, is_constraint = (
            self.equations.unknowns,
            self.is_algebraic,
            self._mask(self.constraints),
        )
        boundary_rate, drift = np.hsplit(self._rate_of_data(state, time, span), 2)
        with self.at(time):
            state = np.where(algebraic, unknowns.free_part(state) + self.equations.values(), state)
            for _ in range(_MOST_ITERATIONS):
                load = np.where(is_constraint, drift, self._steady_residual(state))
                inverse = self._inverse()
                if anywhere(self.nesting.comm, boundary_rate.any()):
                    load += self._system_matrix().apply(boundary_rate)
                found = inverse.solve(load)
                if (drive := self.drive) is not None:
                    gap = drive.target_rate() - drive.means(boundary_rate - found)[:, 0]
                    change = drive.strengths(self._responses, gap)
                    drive.force.value = drive.force.value + change
                    found -= self._responses @ change[:, None]
                state = state - found * algebraic
                if self._is_affine or self._has_settled(found * algebraic, state):
                    return state, boundary_rate - found * ~algebraic
            raise ConvergenceError("the fields without a time derivative could not be found from the others")

    def _inverse(self) -> Inverse:
        """Return the solver of the system in the module's docstring, for the state that u holds."""
        if self._system_watch.changed():
            if self._operator is not None:
                self._operator.update()
            elif suits_splitting(self.functionals, self.equations.settings, True, self.galerkin):
                self._operator = SplitOperator(self._system, self.projector, _SPLIT_TOLERANCE, self.galerkin)
            elif self.galerkin:
                functionals, fine = self.equations.functionals, self.nesting.matrix(self._system)
                self._coarse_system, weak = functionals.galerkin(self._system, fine)
                self._coarse_inverse = functionals.coarse.invert(
                    self._coarse_system, Settings(), GALERKIN_SINGULAR, weak=weak
                )
            else:
                iterates = not self.algebraic and self.nesting.dofs.layout.size >= _ITERATE_FROM
                options = _MASS_SOLVER if iterates else None
                self._operator = Operator(
                    self._system, self.projector, Settings.of(options, "fevms_rate_"), few_solves=True
                )
        return self._coarse_inverse if self._operator is None else self._operator.inverse

    @cached_property
    def _mass_action(self) -> tuple[fem.Function, ufl.Form]:
        operand = backend.new_function(self.nesting.fine)
        return operand, ufl.replace(self._mass, {self._mass.arguments()[1]: operand})

    def _system_matrix(self) -> Matrix:
        return self._coarse_system if self._operator is None else self._operator.matrix

    @cached_property
    def _responses(self) -> Array:
        """The rate and the pressure that each unit force of the drive gives."""
        assert self.drive is not None
        loads = np.hsplit(self.drive.volume * self.drive.loads, len(self.drive.directions))
        return np.hstack([self._inverse().solve(load) for load in loads])

    @cached_property
    def _jacobian(self) -> ufl.Form:
        return jacobian_form(self.steady, self.u)

    @cached_property
    def _system(self) -> ufl.Form:
        system = self._mass
        if self.algebraic:
            system += self._block(self._jacobian, columns=self.algebraic)
        if self.constraints:
            system += self._block(self._jacobian, self.constraints, self.differential)
        return system

    @cached_property
    def _system_watch(self) -> Watch:
        return Watch(self._system)

    @cached_property
    def _constraint_watch(self) -> Watch:
        return Watch(self._block(self.steady, self.constraints), ignored=self.u)

    @cached_property
    def _is_affine(self) -> bool:
        """Whether the algebraic fields enter linearly, so that one solve finds them."""
        if not self.algebraic or self.u not in self._system.coefficients():
            return True
        direction = self.functionals.fields.only(self.shift, self.algebraic)
        return expand_derivatives(ufl.derivative(self._system, self.u, direction)).empty()

    def _has_settled(self, change: Array, state: Array) -> bool:
        changes, sizes = self.equations.unknowns.sizes.largest([change, state])
        return bool((changes <= _SETTLED * sizes).all())

    def _steady_residual(self, state: Array) -> Array:
        self.fix_derivative(np.zeros((self.nesting.dofs.layout.owned, 1)))
        return self.equations.evaluate(state)

    def _rate_of_data(self, state: Array, time: float, span: float) -> Array:
        """Return two columns: the rates of the Dirichlet data, and of the constraints at a fixed state."""
        still, comm = np.zeros((len(state), 2)), self.nesting.comm
        if self.time is None and self.update is None:
            return still

        def data(moment: float, drifting: bool) -> Array:
            with self.at(moment):
                drift = (
                    self._steady_residual(state) * self._mask(self.constraints) if drifting else still[:, 1:]
                )
                return np.hstack([self.equations.values() * ~self.is_algebraic, drift])

        def largest(columns: Array) -> float:
            return float(largest_magnitude(comm, columns[:, 0]))

        # Data that are the same after two odd shares of the span are taken to stand still.
        present, drifts, reach = data(time, False), False, 0.0
        self._constraint_watch.changed()
        for shift in (span / np.pi**5, span / np.pi):
            reach = max(reach, largest(data(time + shift, False) - present))
            drifts |= self._constraint_watch.changed()
        if not (reach or drifts):
            return still
        # A rate that happens to be zero is judged against the change nearby, and against round-off.
        typical = (reach + _AGREED**0.5 * largest(present)) / abs(span)
        present, earlier = data(time, drifts), None
        for power in range(_MOST_QUOTIENTS):
            shift = (time + span / np.pi**5 / 10**power) - time
            if not shift:
                break
            near, far = (data(time + count * shift, drifts) - present for count in (1, 2))
            quotient = (4 * near - far) / (2 * shift)
            if earlier is not None and largest(quotient - earlier) <= _AGREED * (typical + largest(quotient)):
                return quotient
            earlier = quotient
        raise ConvergenceError("the Dirichlet data have no finite rate of change", time=time)

    def _mask(self, fields: Sequence[SpaceField]) -> Mask:
        unknowns = self.equations.unknowns
        return np.any([np.zeros_like(unknowns.fixed), *(unknowns.masks[f.name] for f in fields)], axis=0)[
            :, None
        ]

    def _block(
        self,
        form: ufl.Form,
        rows: Sequence[SpaceField] | None = None,
        columns: Sequence[SpaceField] | None = None,
    ) -> ufl.Form:
        """Return the part of a form that is tested in some fields, and acts on some others."""
        chosen = zip(form.arguments(), (rows, columns), strict=False)
        parts = {each: self.functionals.fields.only(each, kept) for each, kept in chosen if kept is not None}
        return expand_derivatives(ufl.replace(expand_derivatives(form), parts))
