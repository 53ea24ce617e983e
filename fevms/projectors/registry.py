"""The named projectors. A new one is an inner product and an entry in `PROJECTORS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import ufl

from fevms.errors import InputError
from fevms.projectors.fields import Fields
from fevms.projectors.terms import without_advection

type Expr = ufl.core.expr.Expr
type SpaceFamily = Literal["continuous", "discontinuous", "flux pair", "flow pair"]
type Construction = Literal["orthogonal", "flux apart", "averaged", "averaged by weight", "divergence kept"]


@dataclass(frozen=True)
class Recipe:
    """What makes a projector.

    Attributes:
        inner_product: Its form, from the trial and test functions, the fields, and the argument `takes`.
        space: The family of coarse spaces that it projects onto.
        construction: How its functionals come from the inner product.
        roles: The role of each field of its space, if the name settles that.
        takes: The argument of `Projector` that it needs, if any.
    """

    inner_product: Callable[[Expr, Expr, Fields, Any], ufl.Form]
    space: SpaceFamily = "continuous"
    construction: Construction = "orthogonal"
    roles: tuple[str, ...] | None = None
    takes: Literal["operator", "weight"] | None = None

    @property
    def continuous(self) -> bool:
        """Whether ū is continuous."""
        return self.space in ("continuous", "flow pair")

    @property
    def least_degree(self) -> int:
        """The lowest degree of ū."""
        return 2 if self.space == "flow pair" else int(self.continuous)


def _gradients(u: Expr, v: Expr, *_: Any) -> ufl.Form:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def _values(u: Expr, v: Expr, *_: Any) -> ufl.Form:
    return ufl.inner(u, v) * ufl.dx


def _weighted_values(u: Expr, v: Expr, _: Fields, weight: Expr) -> ufl.Form:
    shape = weight.ufl_shape
    if shape and shape != shape[:1] * 2:
        raise InputError(f"the weight must be a scalar or a square matrix, and has the shape {shape}")
    return (ufl.tr(weight) / shape[0] if shape else weight) * ufl.inner(u, v) * ufl.dx


def _energy(_u: Expr, _v: Expr, fields: Fields, operator: ufl.Form) -> ufl.Form:
    # What looks like a reaction in the Jacobian of a flow is part of its inertia.
    return without_advection(operator, fields, reaction=not fields.with_role("pressure"))


def _mixed_laplacian(trial: Expr, test: Expr, *_: Any) -> ufl.Form:
    (flux, u), (test_flux, v) = ufl.split(trial), ufl.split(test)
    return -(ufl.dot(flux, test_flux) + u * ufl.div(test_flux) + ufl.div(flux) * v) * ufl.dx


def _gradients_and_pressure(trial: Expr, test: Expr, *_: Any) -> ufl.Form:
    (*u, p), (*v, q) = trial, test
    return (ufl.inner(ufl.grad(ufl.as_vector(u)), ufl.grad(ufl.as_vector(v))) + p * q) * ufl.dx


PROJECTORS = {
    "h10": Recipe(_gradients),
    "l2": Recipe(_values, "discontinuous", "averaged"),
    "l2-nodal": Recipe(_values),
    "energy": Recipe(_energy, takes="operator"),
    "mixed": Recipe(_mixed_laplacian, "flux pair", "flux apart", ("flux", "potential")),
    "quasi": Recipe(_values, construction="averaged"),
    "weighted": Recipe(_weighted_values, construction="averaged by weight", takes="weight"),
    "stokes": Recipe(_gradients_and_pressure, "flow pair", "divergence kept", ("velocity", "pressure")),
}


def recipe_of(name: str) -> Recipe:
    """Return the entry of a named projector."""
    if name not in PROJECTORS:
        raise InputError(f"unknown projector {name!r}. Choose from {', '.join(PROJECTORS)}.")
    return PROJECTORS[name]
