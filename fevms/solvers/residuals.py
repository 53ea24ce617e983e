"""A residual form F(u; v) as equations on arrays: on the fine space, or by Galerkin on the coarse one."""

from __future__ import annotations

from dataclasses import replace

import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import Matrix
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green.operator import Operator, null_space_of
from fevms.projectors.dirichlet import Dirichlet
from fevms.projectors.functionals import Functionals
from fevms.projectors.null_space import NullSpace
from fevms.projectors.projector import Projector, functionals_of
from fevms.projectors.unknowns import Unknowns
from fevms.scales.copies import stand_in
from fevms.scales.elements import degree_of, lagrange
from fevms.scales.nesting import Nesting
from fevms.solvers.iterative import FixedPoint

_NEWTON_STEP_TOLERANCE = 1e-3  # a kept Jacobian gains no more than this in a step


def residual_form(F: ufl.Form, u: fem.Function, nesting: Nesting) -> ufl.Form:
    """F as a linear form in which u stands for the solution. A trial function, as in a − L, becomes u."""
    if not isinstance(u, fem.Function) or u.function_space != nesting.fine:
        raise InputError("u must be a Function in scales.fine")
    if isinstance(F, ufl.Form) and len(F.arguments()) == 2:
        F = ufl.replace(F, {F.arguments()[1]: u})
    nesting.require_form(F, 1)
    return F if u in F.coefficients() else stand_in(F, u)


def jacobian_form(F: ufl.Form, u: fem.Function) -> ufl.Form:
    """F′(u)."""
    jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(F, u, ufl.TrialFunction(u.function_space)))
    if len(jacobian.arguments()) != 2:
        raise InputError("the residual F does not depend on the Function u that was passed with it")
    return jacobian


def assign(u: fem.Function, owned: Array) -> None:
    """Give a Function these owned values."""
    u.x.array[: len(owned)] = owned[:, 0]
    u.x.scatter_forward()


class Residual:
    """F on the fine space.

    Attributes:
        is_linear: Whether F′ is free of u.
        keeps: Whether solving is so much cheaper than linearizing that an old F′ is worth keeping.
        few_solves: False for a series of problems, such as time steps.
        matrix, inverse, null_space: Those of F′, once `linearize` has been called.
    """

    matrix: Matrix
    inverse: Inverse
    null_space: NullSpace | None = None
    few_solves = True

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        projector: Projector,
        method: str,
        options: Options | None,
        prefix: str | None,
    ) -> None:
        if method not in ("direct", "gmres"):
            raise InputError(f'the method must be "direct" or "gmres" here, got {method!r}')
        self.functionals: Functionals = functionals_of(projector)
        self.nesting = self.functionals.nesting
        self.form, self.u = residual_form(F, u, self.nesting), u
        self.jacobian = jacobian_form(self.form, u)
        self.is_linear = u not in self.jacobian.coefficients()
        self.settings = Settings.of(options, prefix, self.nesting.refinement.dimension)
        self.keeps = method == "direct" and self.settings.direct
        self._solver: Operator | FixedPoint | None = None
        self._arguments = projector, method, options, prefix

    def of_form(self, F: ufl.Form) -> Residual:
        """Another residual in the same u, on the same space and with the same solver."""
        return Residual(F, self.u, *self._arguments)

    @property
    def unknowns(self) -> Unknowns:
        return self.functionals.fine

    @property
    def space(self) -> fem.FunctionSpace:
        return self.nesting.fine

    def values(self) -> Array:
        """The present Dirichlet data."""
        return self.functionals.boundary.values()

    def state(self) -> Array:
        """The coefficients of what u holds."""
        return to_column(self.u)

    def on_fine(self, x: Array) -> Array:
        """The fine coefficients of a state."""
        return x

    def resolved(self, x: Array) -> Array:
        """The coarse coefficients of a state's ū."""
        return self.functionals.project(x)

    def evaluate(self, x: Array) -> Array:
        """F at a state, which u then holds. Raises InputError if it is not finite."""
        assign(self.u, x)
        return self.nesting.load(self.form)

    def linearize(self, x: Array) -> None:
        """Assemble and factorize F′ at a state."""
        assign(self.u, x)
        self.__dict__.pop("inverse", None)  # so that two factorizations never coexist
        if self._solver is None:
            projector, method, options, prefix = self._arguments
            inexact = {} if self.is_linear else {"tolerance": _NEWTON_STEP_TOLERANCE}
            self._solver = (
                Operator(self.jacobian, projector, options, prefix, few_solves=self.few_solves, **inexact)
                if method == "direct"
                else FixedPoint(self.jacobian, projector, None, None, options, prefix)
            )
        else:
            self._solver.update()
        self.matrix = self._solver.matrix
        if isinstance(self._solver, FixedPoint):
            self.inverse, self.null_space = self._solver, self._solver.null_space
        else:
            self.inverse = self._solver.inverse
            self.null_space = null_space_of(self.inverse)

    def require_compatible(self, x: Array, residual: Array) -> None:
        """Refuse data that leave no solution, given F at a state that meets the conditions."""
        if self.null_space is not None:
            self.null_space.require_compatible(-residual, self.matrix.apply, x, self.unknowns.fixed_part(x))


class GalerkinResidual(Residual):
    """F tested and solved in the coarse space, with its integrals taken on the fine mesh."""

    def __init__(
        self, F: ufl.Form, u: fem.Function, projector: Projector, options: Options | None, prefix: str | None
    ) -> None:
        super().__init__(F, u, projector, "direct", options, prefix)
        self.functionals = continuous_counterpart(self.functionals)
        self.nesting, self._plan = self.functionals.nesting, Plan()

    def of_form(self, F: ufl.Form) -> Residual:
        projector, _, options, prefix = self._arguments
        return GalerkinResidual(F, self.u, projector, options, prefix)

    @property
    def unknowns(self) -> Unknowns:
        return self.functionals.coarse

    @property
    def space(self) -> fem.FunctionSpace:
        return self.nesting.coarse

    def values(self) -> Array:
        return self.functionals.boundary.interpolate(super().values())

    def state(self) -> Array:
        return self.functionals.project(super().state())

    def on_fine(self, x: Array) -> Array:
        return self.nesting.transfer.prolong(x)

    def resolved(self, x: Array) -> Array:
        return x

    def evaluate(self, x: Array) -> Array:
        return self.nesting.transfer.restrict(super().evaluate(self.on_fine(x)))

    def linearize(self, x: Array) -> None:
        assign(self.u, self.on_fine(x))
        transfer = self.nesting.transfer
        self.matrix = transfer.on_coarse(transfer.tested(self.nesting.matrix(self.jacobian)))
        self.inverse = self.unknowns.invert(self.matrix, self.settings, GALERKIN_SINGULAR, self._plan)
        self.null_space = null_space_of(self.inverse)

    def require_compatible(self, x: Array, residual: Array) -> None:
        require_compatible_interpolant(
            self.null_space, -residual, self.matrix, x, self.unknowns.fixed_part(x)
        )


GALERKIN_SINGULAR = "the plain Galerkin system is singular"


def require_compatible_interpolant(
    null: NullSpace | None, residual: Array, matrix: Matrix, x: Array, values: Array
) -> None:
    """The check for the coarse space, where the interpolant of balanced velocities may well leak."""
    if null is not None and not any(mode.auxiliary for mode in null.modes):
        null.require_compatible(residual, matrix.apply, x, values)


def continuous_counterpart(functionals: Functionals) -> Functionals:
    """The functionals or, for a discontinuous ū, those of L² on the continuous space of its degree."""
    nesting, spaces = functionals.nesting, functionals.spaces
    if nesting.nested:
        return functionals
    element = nesting.coarse.ufl_element()
    continuous = fem.functionspace(nesting.coarse.mesh, lagrange(element, max(1, degree_of(element))))
    nesting = Nesting(nesting.refinement, continuous, nesting.fine)
    boundary = Dirichlet(nesting, spaces.fields, spaces.boundary.conditions)
    return Functionals(
        replace(spaces, nesting=nesting, boundary=boundary), functionals.form, functionals.settings
    )
