"""A residual form F(u; v) as equations on arrays: on the fine space, or by Galerkin on the coarse one."""

from __future__ import annotations

from dataclasses import replace

import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Condition, Expr, Power, ScalarValue, Sqrt
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import Matrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.green.operator import Operator, null_space_of
from fevms.green.splitting.operator import SplitOperator, suits_splitting
from fevms.projectors.dirichlet import EssentialConditions
from fevms.projectors.functionals import Functionals
from fevms.projectors.null_space import NullSpace
from fevms.projectors.projector import Projector, functionals_of
from fevms.projectors.unknowns import Unknowns
from fevms.scales.copies import stand_in
from fevms.scales.elements import degree_of, lagrange
from fevms.scales.nesting import Nesting
from fevms.solvers.iterative import FixedPoint

_LINEAR_TOLERANCE = 1e-12
_NEWTON_STEP_TOLERANCE = 1e-3  # a kept Jacobian gains no more than this in a step


def residual_form(F: ufl.Form, u: fem.Function, nesting: Nesting) -> ufl.Form:
    """Return F as a linear form in which u stands for the solution, also for the trial function of a − L."""
    if not isinstance(u, fem.Function) or u.function_space != nesting.fine:
        raise InputError("u must be a Function in scales.fine")
    if isinstance(F, ufl.Form) and len(F.arguments()) == 2:
        F = ufl.replace(F, {F.arguments()[1]: u})
    nesting.require_form(F, 1)
    return F if u in F.coefficients() else stand_in(F, u)


def jacobian_form(F: ufl.Form, u: fem.Function) -> ufl.Form:
    """Return F′(u). A root has the slope 0 at 0, so that |∇u| can be linearized at rest."""
    jacobian = _derivative(map_integrand_dags(_SafeRoots(), F) if _nodes(F, Sqrt, Power) else F, u)
    if len(jacobian.arguments()) != 2:
        raise InputError("the residual F does not depend on the Function u that was passed with it")
    return jacobian


def is_affine(F: ufl.Form, u: fem.Function) -> bool:
    """Return whether a form is affine in u. A switch on u makes it nonlinear, though that has no slope."""
    if u not in F.coefficients():
        return True
    switches = _nodes(F, Condition)
    if any(u in ufl.algorithms.extract_coefficients(switch) for switch in switches):
        return False
    return u not in _derivative(F, u).coefficients()


def _derivative(F: ufl.Form, u: fem.Function) -> ufl.Form:
    return ufl.algorithms.expand_derivatives(ufl.derivative(F, u))


def _nodes(F: ufl.Form, *kinds: type) -> list[Expr]:
    nodes = (node for integral in F.integrals() for node in unique_pre_traversal(integral.integrand()))
    return [node for node in nodes if isinstance(node, kinds)]


class _SafeRoots(MultiFunction):
    """Rewrites roots so that their derivative is 0, and not 0/0, where their argument is 0."""

    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Expr, base: Expr) -> Expr:
        return ufl.conditional(ufl.eq(base, 0), 0, ufl.sqrt(base))

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        power = self.expr(node, base, exponent)
        if isinstance(exponent, ScalarValue) and not 0 < float(exponent) < 1:
            return power
        is_root = ufl.And(ufl.gt(exponent, 0), ufl.lt(exponent, 1))
        return ufl.conditional(ufl.And(ufl.eq(base, 0), is_root), 0, power)


def default_mass(F: ufl.Form, functionals: Functionals) -> ufl.Form:
    """Return the form (u, v) of the fields that are neither flux nor pressure."""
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


def assign(u: fem.Function, owned: Array) -> None:
    """Give a Function these owned values."""
    u.x.array[: len(owned)] = owned[:, 0]
    u.x.scatter_forward()


class Residual:
    """F on the fine space.

    Args:
        method: "direct" or "gmres", as for `solve_nonlinear`.
        series: Whether F is solved many times over, as in time steps.
        split_tolerance: For split steps, by how much an iterative solve of a linear F lowers the residual.

    Attributes:
        is_linear: Whether F is affine in u.
        has_constant_jacobian: Whether F′ is free of u, as it also is if u only switches a source.
        is_factorized: Whether solving is so much cheaper than linearizing that an old F′ is worth keeping.
        matrix, inverse, null_space: F′, its solver and its null space, once `linearize` has been called.
    """

    matrix: Matrix
    inverse: Inverse
    null_space: NullSpace | None = None

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        projector: Projector,
        settings: Settings | None = None,
        method: str = "direct",
        series: bool = False,
        split_tolerance: float | None = None,
    ) -> None:
        if method not in ("direct", "gmres"):
            raise InputError(f'the method must be "direct" or "gmres" here, got {method!r}')
        self.functionals: Functionals = functionals_of(projector)
        self.nesting, self.series = self.functionals.nesting, series
        self.form, self.u = residual_form(F, u, self.nesting), u
        self.jacobian = jacobian_form(self.form, u)
        self.has_constant_jacobian = u not in self.jacobian.coefficients()
        self.is_linear = self.has_constant_jacobian and is_affine(self.form, u)
        self.settings = (settings or Settings()).in_dimension(self.nesting.refinement.dimension)
        self.is_factorized = method == "direct" and self.settings.direct
        self._projector, self._method = projector, method
        self._solver: Operator | FixedPoint | None = None
        self._split: SplitOperator | None = None
        self._split_tolerance = split_tolerance

    def of_form(self, F: ufl.Form) -> Residual:
        """Return another residual in the same u, on the same space and with the same solver."""
        return Residual(F, self.u, self._projector, self.settings, self._method)

    @property
    def dofs(self) -> Dofs:
        return self.nesting.dofs

    @property
    def unknowns(self) -> Unknowns:
        return self.functionals.fine

    @property
    def space(self) -> fem.FunctionSpace:
        return self.nesting.fine

    def values(self) -> Array:
        """Return the present Dirichlet data."""
        return self.functionals.boundary.values()

    def state(self) -> Array:
        """Return the coefficients of what u holds."""
        return to_column(self.u)

    def on_fine(self, x: Array) -> Array:
        """Return the fine coefficients of a state."""
        return x

    def resolved(self, x: Array) -> Array:
        """Return the coarse coefficients of a state's ū."""
        return self.functionals.project(x)

    def evaluate(self, x: Array) -> Array:
        """Return F at a state, which u then holds. Raises InputError if it is not finite."""
        assign(self.u, x)
        return self.nesting.load(self.form)

    def removable(self, value: Array) -> Array:
        """Return the part of a value of F that a step can remove: its free rows, less any imbalance."""
        free = self.unknowns.free_part(value)
        return free if self.null_space is None else self.null_space.balanced(free)

    def linearize(self, x: Array) -> None:
        """Assemble and factorize F′ at a state."""
        assign(self.u, x)
        if self._linearized_without_matrix(galerkin=False):
            return
        self.__dict__.pop("inverse", None)  # so that two factorizations never coexist
        if self._solver is None:
            settings = self.settings
            inexact = {} if self.is_linear else {"tolerance": _NEWTON_STEP_TOLERANCE}
            self._solver = (
                Operator(self.jacobian, self._projector, settings, few_solves=not self.series, **inexact)
                if self._method == "direct"
                else FixedPoint(self.jacobian, self._projector, None, None, settings)
            )
        else:
            self._solver.update()
        self.matrix = self._solver.matrix
        if isinstance(self._solver, FixedPoint):
            self.inverse, self.null_space = self._solver, self._solver.null_space
        else:
            self.inverse = self._solver.inverse
            self.null_space = null_space_of(self.inverse)

    def _linearized_without_matrix(self, galerkin: bool) -> bool:
        """Take F′ as a `SplitOperator` in the time steps of a large 3D flow. Return whether it was taken."""
        rough, split = self._split_tolerance is not None, self._split
        if split is None and self.series and self._method == "direct":
            if suits_splitting(self.functionals, self.settings, rough, galerkin):
                tolerance = (
                    self._split_tolerance or _LINEAR_TOLERANCE if self.is_linear else _NEWTON_STEP_TOLERANCE
                )
                split = self._split = SplitOperator(self.jacobian, self._projector, tolerance, galerkin)
        elif split is not None:
            split.update()
        if split is not None:
            self.matrix, self.inverse, self.null_space = split.matrix, split, split.null_space
            self.is_factorized = split.has_failed
        return split is not None

    def require_compatible(self, x: Array, residual: Array) -> None:
        """Refuse data that leave no solution, given F at a state that meets the conditions."""
        if self.null_space is not None:
            self.null_space.require_compatible(-residual, self.matrix.apply, x, self.unknowns.fixed_part(x))


class GalerkinResidual(Residual):
    """F tested and solved in the coarse space, with its integrals taken on the fine mesh."""

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        projector: Projector,
        settings: Settings | None = None,
        series: bool = False,
        split_tolerance: float | None = None,
    ) -> None:
        super().__init__(F, u, projector, settings, series=series, split_tolerance=split_tolerance)
        self.functionals = continuous_counterpart(self.functionals)
        self.nesting, self._plan = self.functionals.nesting, Plan()

    def of_form(self, F: ufl.Form) -> Residual:
        return GalerkinResidual(F, self.u, self._projector, self.settings)

    @property
    def dofs(self) -> Dofs:
        return self.nesting.transfer.coarse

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
        if self._linearized_without_matrix(galerkin=True):
            return
        self.matrix, weak = self.functionals.galerkin(self.jacobian, self.nesting.matrix(self.jacobian))
        self.inverse = self.unknowns.invert(
            self.matrix, self.settings, GALERKIN_SINGULAR, self._plan, weak=weak
        )
        self.null_space = null_space_of(self.inverse)

    def require_compatible(self, x: Array, residual: Array) -> None:
        if self.null_space is not None:
            fixed = self.unknowns.fixed_part(x)
            require_compatible_interpolant(self.null_space, -residual, self.matrix, x, fixed)


GALERKIN_SINGULAR = "the plain Galerkin system is singular"


def require_compatible_interpolant(
    null: NullSpace | None, residual: Array, matrix: Matrix, x: Array, values: Array
) -> None:
    """Refuse coarse data that leave no solution. The interpolant of balanced velocities may leak, though."""
    if null is not None:
        null.require_compatible(residual, matrix.apply, x, values, leaks=True)


def continuous_counterpart(functionals: Functionals) -> Functionals:
    """Return the functionals or, for a discontinuous ū, those of L² on the continuous space of its degree."""
    nesting, spaces = functionals.nesting, functionals.spaces
    if nesting.nested:
        return functionals
    element = nesting.coarse.ufl_element()
    continuous = fem.functionspace(nesting.coarse.mesh, lagrange(element, max(1, degree_of(element))))
    nesting = Nesting(nesting.refinement, continuous, nesting.fine)
    boundary = EssentialConditions(nesting, spaces.fields, spaces.boundary.conditions)
    return Functionals(
        replace(spaces, nesting=nesting, boundary=boundary), functionals.form, functionals.settings
    )
