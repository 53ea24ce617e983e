"""The subgrid models of the literature."""

from dataclasses import dataclass

import ufl

from fevms.errors import InputError
from fevms.models.base import Model, Written, require_parameter
from fevms.models.resolved import Resolved
from fevms.scales.formula import Expr


@dataclass(frozen=True)
class Galerkin(Model):
    """No model at all: the plain Galerkin equation on the coarse space."""

    name = "galerkin"

    def term(self, resolved: Resolved, v: Expr) -> None:
        return None


@dataclass(frozen=True)
class Exact(Model):
    """The exact closure term m(v̄) = −(M ∂Pu/∂t + F(Pu); v̄), with which a coarse run gives Pu.

    It is taken from the fine solution, so it runs only in a comparison.
    """

    name = "exact"

    def term(self, resolved: Resolved, v: Expr) -> None:
        return None


@dataclass(frozen=True)
class _Scaled(Model):
    constant: float = 1.0
    power = 1

    def __post_init__(self) -> None:
        require_parameter("constant", self.constant)


@dataclass(frozen=True)
class Supg(_Scaled):
    """The streamline-upwind Petrov–Galerkin term −(τr, c·∇v̄) of Brooks and Hughes, for each carried field.

    With the τ of `Resolved.tau`, linear elements are exact at the vertices in 1D.

    Args:
        constant: A factor of τ.
    """

    name = "supg"

    def term(self, resolved: Resolved, v: Expr) -> Written:
        if not _is_carried(resolved):
            return None
        along = ufl.dot(ufl.grad(v), resolved.velocity)
        return -resolved.constant(self.constant) * resolved.tau * ufl.inner(resolved.residual, along)


@dataclass(frozen=True)
class ResidualBased(_Scaled):
    """The fine scales u′ = τr and p′ = −τ_C div ū, put into the cross and Reynolds stresses.

    For a flow the term is (u′·∇ū, v̄) − (u′, (ū + u′)·∇v̄) − (p′, div v̄), after Bazilevs et al. (2007), with
    τ_C = 1/(4τ tr G). A Taylor–Hood pair needs no term in its continuity equation (Evans, Kamensky and
    Bazilevs, arXiv:1911.02535); their fine pressure, which makes u′ free of divergence, is left out.

    With a given velocity the model is SUPG. With one that is solved for, τ is `Resolved.smooth_tau`, and a
    time step bounds it in u′ as (τ⁻² + 4/Δt²)^(−1/2).

    Args:
        constant: A factor of the whole term.
    """

    name = "residual"

    def term(self, resolved: Resolved, v: Expr) -> Written:
        if not _is_carried(resolved):
            return None
        fields = resolved.fields.items()
        moving = [
            name
            for name, _ in fields
            if name == resolved.name or resolved.depends_on(resolved.velocity, name)
        ]
        fine = {
            name: self._fine_scale(each)
            for name, each in fields
            if name in moving and each.velocity is not None
        }
        own, velocity = fine[resolved.name], resolved.velocity
        if resolved.role == "velocity":
            grad_div = (
                ufl.div(resolved.u) * ufl.div(v) / (4 * _steady_tau(resolved) * ufl.tr(resolved.metric))
            )
            stresses = ufl.dot(ufl.grad(resolved.u) * own, v) - ufl.dot(own, ufl.grad(v) * (velocity + own))
            return resolved.constant(self.constant) * (stresses + grad_div)
        # A field that carries itself, as in Burgers' equation, has the flux ∫c du: take c halfway.
        carrier = resolved.shifted(velocity, fine | {resolved.name: own / 2})
        term = -ufl.inner(own, ufl.dot(ufl.grad(v), carrier))
        if others := {name: each for name, each in fine.items() if name != resolved.name}:
            term += ufl.inner(ufl.dot(ufl.grad(resolved.u), resolved.shifted(velocity, others) - velocity), v)
        return resolved.constant(self.constant) * term

    def _fine_scale(self, resolved: Resolved) -> Expr:
        tau = _steady_tau(resolved)
        if resolved.time_step is not None and resolved.capacity is not None and _is_solved_for(resolved):
            # Without this bound, the Reynolds stress is quadratic in ∂ū/∂t, and short steps have no solution.
            tau /= ufl.sqrt(1 + (2 * resolved.capacity * tau / resolved.time_step) ** 2)
        return tau * resolved.residual


@dataclass(frozen=True)
class Orthogonal(ResidualBased):
    """Codina's orthogonal and dynamic subscales, in the same stresses as `ResidualBased`.

    They solve ∂u′/∂t + u′/τ = r − Πr at each quadrature point, by the backward Euler scheme from u′ = 0. Π
    is the L² projection onto the coarse space without its conditions.

    Args:
        constant: A factor of the whole term.
    """

    name = "orthogonal"

    def _fine_scale(self, resolved: Resolved) -> Expr:
        return resolved._once(self, lambda: _orthogonal_scale(resolved))


def _orthogonal_scale(resolved: Resolved) -> Expr:
    # The time derivative of ū is in the coarse space, and so has no orthogonal part.
    source, tau = (
        resolved.steady_residual - resolved.projection(resolved.steady_residual),
        _steady_tau(resolved),
    )
    if resolved.time_step is None or resolved.capacity is None:
        return tau * source
    before, inertia = resolved.state(source.ufl_shape), resolved.capacity / resolved.time_step
    fine = tau / (1 + tau * inertia) * (source + inertia * before)
    resolved.keep(before, fine)
    return fine


def _carried_share(resolved: Resolved, flow: Resolved) -> Expr:
    """Return the k of a field's velocity c = k u + …, such as ρc for heat. It scales the eddy flux too."""
    step, axes = ufl.variable(resolved.constant(0.0)), ufl.Identity(dim := len(flow.u))
    moved = [resolved.shifted(resolved.velocity, {flow.name: step * axes[i, :]})[i] for i in range(dim)]
    return abs(ufl.algorithms.expand_derivatives(ufl.diff(sum(moved), step))) / dim


@dataclass(frozen=True)
class _EddyViscosity(Model):
    constant: float = 0.0
    prandtl: float | None = None
    power = 2

    def __post_init__(self) -> None:
        require_parameter("constant", self.constant)
        if self.prandtl is not None:
            require_parameter("prandtl", self.prandtl, zero=False)

    def term(self, resolved: Resolved, v: Expr) -> Written:
        flows = [each for each in resolved.fields.values() if each.role == "velocity"]
        if resolved.role == "velocity":
            if self.prandtl is not None and len(resolved.fields) <= 2:
                raise InputError(
                    "it is for the fields that a flow carries, and there are none", key="prandtl"
                )
            return (
                2
                * self.viscosity(resolved, resolved.u)
                * ufl.inner(ufl.sym(ufl.grad(resolved.u)), ufl.grad(v))
            )
        if not flows:
            return self._without_flow(resolved, v)
        if (
            self.prandtl is None
            or resolved.velocity is None
            or not resolved.depends_on(resolved.velocity, flows[0].name)
        ):
            return None
        diffusivity = self.viscosity(flows[0], flows[0].u) / resolved.constant(self.prandtl)
        return _carried_share(resolved, flows[0]) * diffusivity * ufl.inner(ufl.grad(resolved.u), ufl.grad(v))

    def viscosity(self, resolved: Resolved, velocity: Expr) -> Expr:
        """Return the eddy viscosity ν_t of a velocity."""
        return (resolved.constant(self.constant) * resolved.size) ** 2 * self._frequency(ufl.grad(velocity))

    def _frequency(self, gradient: Expr) -> Expr:
        raise NotImplementedError

    def _without_flow(self, resolved: Resolved, v: Expr) -> Written:
        raise InputError('it is a model of a flow, and this equation is none. For transport, try "supg".')


@dataclass(frozen=True)
class Smagorinsky(_EddyViscosity):
    """Smagorinsky's term (2ν_t S, ∇v̄), with S = sym ∇ū and ν_t = (constant × Δ)² √(2 S:S).

    A scalar that carries itself, as in Burgers' equation, gets (2ν_t ∇ū, ∇v̄) with the S of its velocity.

    Args:
        constant: Smagorinsky's constant.
        prandtl: If given, the fields that a flow carries get the eddy diffusivity ν_t/prandtl. One whose
            velocity is k times the flow's, as with ρc for heat, gets k times that.
    """

    name = "smagorinsky"
    constant: float = 0.17

    def _frequency(self, gradient: Expr) -> Expr:
        return ufl.sqrt(2 * ufl.inner(ufl.sym(gradient), ufl.sym(gradient)))

    def _without_flow(self, resolved: Resolved, v: Expr) -> Written:
        if self.prandtl is not None:
            raise InputError("it is for the fields that a flow carries, and there is no flow", key="prandtl")
        own = [
            each
            for each in resolved.fields.values()
            if each.velocity is not None and each.depends_on(each.velocity)
        ]
        if not own:
            return super()._without_flow(resolved, v)
        if resolved not in own:
            return None
        gradient = ufl.grad(resolved.u)
        flux = ufl.sym(gradient) if len(gradient.ufl_shape) == 2 else gradient
        return 2 * self.viscosity(resolved, resolved.velocity) * ufl.inner(flux, ufl.grad(v))


@dataclass(frozen=True)
class Wale(_EddyViscosity):
    """The wall-adapting eddy viscosity of Nicoud and Ducros, which vanishes like y³ at a wall.

    It is ν_t = (constant × Δ)² (D:D)^(3/2)/((S:S)^(5/2) + (D:D)^(5/4)), where D is the traceless symmetric
    part of (∇ū)². A 2D flow counts as a 3D one that does not change along z.

    Args:
        constant: Their constant.
        prandtl: As for `Smagorinsky`.
    """

    name = "wale"
    constant: float = 0.5

    def _frequency(self, gradient: Expr) -> Expr:
        square, size = ufl.sym(gradient * gradient), gradient.ufl_shape[0]
        mean = ufl.tr(square) / 3
        deviator = square - mean * ufl.Identity(size)
        turning = ufl.sqrt(ufl.inner(deviator, deviator) + (3 - size) * mean**2)
        strain = ufl.inner(ufl.sym(gradient), ufl.sym(gradient))
        below = strain**2 * ufl.sqrt(strain) + turning**2 * ufl.sqrt(turning)
        return ufl.conditional(below > 0, turning**3 / below, 0)


def _is_solved_for(resolved: Resolved) -> bool:
    """Return whether the velocity that carries a field depends on the solution."""
    return any(resolved.depends_on(resolved.velocity, name) for name in resolved.fields)


def _steady_tau(resolved: Resolved) -> Expr:
    return resolved.smooth_tau if _is_solved_for(resolved) else resolved.tau


def _is_carried(resolved: Resolved) -> bool:
    if all(each.velocity is None for each in resolved.fields.values()):
        raise InputError("it needs a velocity that carries a field, and this equation has none")
    return resolved.velocity is not None
