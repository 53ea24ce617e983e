"""Incompressible flow."""

from collections.abc import Sequence

from dolfinx import mesh

from fevms.algebra.options import Options
from fevms.equations.coefficients import Value
from fevms.equations.conditions import Condition, Dirichlet, Neumann
from fevms.equations.equation import Equation
from fevms.equations.flow_forms import FlowForms
from fevms.equations.flow_walls import Slip
from fevms.errors import InputError
from fevms.meshes import Domain
from fevms.scales.scales import Scales


class Flow(Equation):
    """[∂u/∂t] + u·∇u − ∇·(viscosity ∇u) + ∇p = force, with div u = 0.

    Its coarse space is `fevms.coarse_space(mesh, "stokes", degree)`, for the projector "stokes" or "energy".
    Coefficients are given as for `Transport`. If no part of the boundary is open, p has zero mean, and data
    with a net inflow are refused.

    Args:
        domain: The coarse mesh, or a `Domain` if regions and facets are to be named.
        viscosity: Positive; the kinematic one, since the density is 1.
        force: A vector, per unit of mass.
        inertia: False leaves out u·∇u, which gives Stokes flow.
        conditions: `Dirichlet` gives the velocity, `Neumann` the traction viscosity ∂u/∂n − pn, and `Slip`
            a wall without friction. The rest of the boundary is free of traction. None means no slip on
            the whole boundary.
        initial: The velocity at t = 0, or the first guess of a steady flow.
    """

    def __init__(
        self,
        domain: Domain | mesh.Mesh,
        *,
        viscosity: Value,
        force: Value = 0.0,
        inertia: bool = True,
        conditions: Sequence[Condition] | None = None,
        initial: Value | None = None,
    ) -> None:
        coarse = domain.mesh if isinstance(domain, Domain) else domain
        shape = (coarse.geometry.dim if isinstance(coarse, mesh.Mesh) else 0,)
        super().__init__(domain, conditions, (Dirichlet, Neumann, Slip), shape)
        if shape == (1,):
            raise InputError("a flow needs a 2D or 3D mesh")
        self._inertia = bool(inertia)
        self._add("viscosity", viscosity, covering=True)
        self._add("force", force, shape)
        self._add("initial", initial, shape)

    def _forms(self, scales: Scales, projector: str | None, options: Options) -> FlowForms:
        return FlowForms(self, scales, projector or "stokes", options, self._inertia)
