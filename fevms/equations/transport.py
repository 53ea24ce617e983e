"""Advection, diffusion and reaction of one scalar."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

import fevms.equations.mixed as mixed
from fevms.algebra.options import Options
from fevms.equations.base import Equation
from fevms.equations.conditions import Condition
from fevms.equations.declarations import EXACT, INITIAL, Coefficient, Field
from fevms.equations.forms import Forms
from fevms.equations.resolution import STRONG_INFLOW, Diagnosis, diagnose_transport, inflow_number
from fevms.equations.terms import Terms
from fevms.equations.values import Value
from fevms.equations.wells import Wells
from fevms.errors import FevmsWarning, InputWarning
from fevms.green.choice import with_multigrid
from fevms.meshes import Domain
from fevms.projectors.registry import PROJECTORS
from fevms.scales.formula import Expr
from fevms.scales.points import as_points

_RATE = Coefficient("rate", variables="time")


class _Unspecified(float):
    """The default of an argument that means more than its number, which a user cannot pass by accident."""


_AT_REST_OR_CARRIED = _Unspecified(0.0)


class Transport(Equation):
    """The equation [capacity ∂u/∂t] − ∇·(diffusion ∇u) + velocity·∇u + reaction u = source.

    A coefficient is a number, a UFL expression or Function on the coarse mesh, a list of those for a vector
    or a matrix, or a dictionary of those by region. It can also be a function that returns one of them, with
    arguments named among `x`, `t`, `u` and `scales`, such as `lambda x, u: 1 + x[0] * u**2`.

    Args:
        domain: The coarse mesh, or a `Domain` if regions and facets are to be named.
        diffusion: A positive scalar or matrix.
        velocity: A vector. By default it is that of the flow that the field is coupled to, or else zero.
        reaction: A scalar.
        source: A scalar.
        capacity: The factor of ∂u/∂t, which is at least 0 and by default 1. With 0 there is no time
            derivative. It does not multiply the velocity.
        wells: Point sources, as pairs of a point and a rate. A rate may depend on t.
        conditions: `Dirichlet`, `Neumann` and `Robin` conditions. The rest of the boundary is insulated.
            None means u = 0 on the whole boundary.
        initial: The value at t = 0, or the first guess of a nonlinear equation.
        exact: The exact solution, if it is known.
    """

    table = "equation"
    coefficients = (
        Coefficient("diffusion", ("scalar", "matrix"), required=True, sign="positive"),
        Coefficient("velocity", ("vector",), default=0.0),
        Coefficient("reaction", default=0.0),
        Coefficient("source", default=0.0),
        Coefficient("capacity", sign="non-negative", covering=True),
        EXACT,
        INITIAL,
    )
    diffusivity = "diffusion"
    has_wells = True

    def __init__(
        self,
        domain: Domain | mesh.Mesh,
        *,
        diffusion: Value,
        velocity: Value = _AT_REST_OR_CARRIED,
        reaction: Value = 0.0,
        source: Value = 0.0,
        capacity: Value | None = None,
        wells: Sequence[tuple[npt.ArrayLike, Value]] = (),
        conditions: Sequence[Condition] | None = None,
        initial: Value | None = None,
        exact: Value | None = None,
    ) -> None:
        super().__init__(
            domain,
            conditions=conditions,
            diffusion=diffusion,
            velocity=velocity,
            reaction=reaction,
            source=source,
            capacity=capacity,
            initial=initial,
            exact=exact,
        )
        self._follows_flow = velocity is _AT_REST_OR_CARRIED or velocity is None
        points: Any = [point for point, _ in wells]
        self._points, self._rates = as_points(points, self.domain.mesh), [rate for _, rate in wells]

    def residual(self, u: Any, v: Any, terms: Terms) -> tuple[ufl.Form, ufl.Form]:
        """Return the weak form. Every term is present, zero or not, so that a new number compiles nothing."""
        if terms.projector == "mixed":
            implicit, gradient = mixed.diffusion(u, v, terms)
        else:
            gradient = ufl.grad(u)
            implicit = ufl.dot(terms["diffusion"] * gradient, ufl.grad(v))
        u, v = terms.main(u), terms.main(v)
        explicit = ufl.dot(terms.field.velocity, gradient) * v
        for name, term in (("reaction", terms["reaction"] * u * v), ("source", -terms["source"] * v)):
            if terms.depends_on_fields(name):
                explicit += term
            else:
                implicit += term
        if terms.depends_on_fields("source"):
            terms.source = terms.values["source"].name, terms["source"] * v * terms.dx
        if self._rates:
            rates = [terms.written(self._given(_RATE, r, f"wells[{i}]")) for i, r in enumerate(self._rates)]
            implicit -= Wells(terms, self._points, rates).density * v
        return implicit * terms.dx, explicit * terms.dx

    def boundary_residual(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        return (mixed.boundary_residual if terms.projector == "mixed" else super().boundary_residual)(
            u, v, terms
        )

    def essential(self, terms: Terms) -> list[fem.DirichletBC]:
        return [mixed.prescribed_flux(terms)] if terms.projector == "mixed" else super().essential(terms)

    def boundary_fluxes(self, u: Any, terms: Terms) -> tuple[dict[int, Expr], list[int]]:
        if terms.projector != "mixed":
            return super().boundary_fluxes(u, terms)
        shown = terms.fields[0].scale * ufl.dot(u[0], ufl.FacetNormal(terms.mesh))
        return dict.fromkeys(range(len(terms.data)), shown), []

    def velocity(self, terms: Terms) -> Expr:
        flows = [field.of(terms.state) for field in terms.shared.fields.values() if field.role == "velocity"]
        return flows[0] if flows and self._follows_flow else terms["velocity"]

    def _diagnose(self, terms: Terms) -> Diagnosis:
        reaction = terms["reaction"]
        if terms.depends_on_fields("reaction", "source"):
            whole = ufl.variable(terms.state)
            loss = ufl.replace(reaction * terms.of(terms.state) - terms["source"], {terms.state: whole})
            reaction = terms.of(ufl.diff(loss, whole))
        return diagnose_transport(terms, terms["diffusion"], terms.field.velocity, reaction)

    def advice(self, terms: Terms) -> Iterator[FevmsWarning]:
        is_carried = terms.field.velocity is not terms["velocity"]
        bare, name = self.boundary.exterior & (self.boundary.holder < 0), terms.field.name
        if is_carried and (peclet := inflow_number(terms, bare)) > STRONG_INFLOW:
            yield InputWarning(
                f"fluid enters where {name} has no condition, at a Péclet number of {peclet:.3g}. It then "
                f"brings in whatever {name} is there already. Give {name} its value at the inlet.",
                topic=f"inflow of {name}",
                severity=peclet,
            )

    def _preferred_options(self, forms: Forms) -> Options:
        multigrid = with_multigrid({}, self.domain.mesh.topology.dim, forms.scales.nesting.dofs.layout.size)
        if not (multigrid and forms.linear):
            return {}
        definite = forms._diagnosis.symmetric and not forms._diagnosis.indefinite
        fixed = not any(each is forms.time for each in forms.a.constants())
        return multigrid if definite and fixed else {}

    def _fields_for(self, projector: str) -> tuple[Field, ...]:
        return mixed.FIELDS if projector == "mixed" else self.fields

    @classmethod
    def projectors(cls) -> list[str]:
        return [name for name in PROJECTORS if name == "mixed" or name in super().projectors()]
