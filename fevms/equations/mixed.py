"""Diffusion in the pair (σ, u), with σ = diffusion ∇u / (a typical diffusion), for the projector "mixed".

For a constant scalar diffusion σ is ∇u, and the diffusion term a multiple of the mixed Laplacian. Dirichlet
and Robin conditions are natural here, and the flux is prescribed on the rest of the boundary.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.inverse import System
from fevms.algebra.options import Settings
from fevms.equations.conditions import Dirichlet, Neumann, Robin
from fevms.equations.declarations import Field
from fevms.equations.terms import Terms
from fevms.errors import InputError
from fevms.projectors.inputs import interpolated
from fevms.scales.conditions import fixed_by
from fevms.scales.formula import Expr
from fevms.scales.mixed import collapsed

FIELDS = Field("flux", "vector", "flux"), Field("u", role="potential")


def diffusion(pair: tuple[Expr, Expr], tests: tuple[Expr, Expr], terms: Terms) -> tuple[Expr, Expr]:
    """Return the integrand of the diffusion term, and ∇u as the flux gives it."""
    (flux, u), (test, v), nu = pair, tests, terms["diffusion"]
    terms.fields[0].scale = scale = fem.Constant(terms.mesh, terms.typical("diffusion"))
    if "initial" in terms.values and not terms.values["initial"].uniform:
        space, slots = collapsed(terms.scales.fine.sub(0))
        terms.state.x.array[slots] = interpolated(space, nu * ufl.grad(terms["initial"]) / scale).x.array
    gradient = scale * (ufl.inv(nu) * flux if nu.ufl_shape else flux / nu)
    return -scale * (ufl.dot(gradient, test) + u * ufl.div(test) + ufl.div(flux) * v), gradient


def boundary_residual(pair: tuple[Expr, Expr], tests: tuple[Expr, Expr], terms: Terms) -> ufl.Form:
    """Return the integrals by which Dirichlet and Robin conditions hold u."""
    form, boundary, scale = ufl.Form([]), terms.boundary, terms.fields[0].scale
    if boundary.homogeneous:
        return form
    outflow, test = (ufl.dot(each[0], ufl.FacetNormal(terms.mesh)) for each in (pair, tests))
    for index, data in terms.conditions(Dirichlet):
        boundary.require_exterior(boundary.holder == index, f"{boundary.names[index]}.on")
        form += scale * data["value"] * test * terms.ds(index)
    for index, data in _exchanges(terms).items():
        terms.signs[terms.data[index]["coefficient"].name] = "positive"
        form += scale * (data["ambient"] - scale * outflow / data["coefficient"]) * test * terms.ds(index)
    return form


def prescribed_flux(terms: Terms) -> fem.DirichletBC:
    """Prescribe the normal flux, as its L² projection, wherever u is not held."""
    nesting, topology, normal = terms.scales.nesting, terms.mesh.topology, ufl.FacetNormal(terms.mesh)
    given = {index: terms.data[index]["value"] for index, _ in terms.conditions(Neumann)}
    for value in given.values():
        if value.uses(terms.state):
            raise InputError(
                'with the projector "mixed" a flux is prescribed, and cannot depend on u. Write it as a '
                "Robin condition, or use another projector.",
                key=value.name,
            )
    topology.create_connectivity(topology.dim - 1, topology.dim)
    held = terms.facets(*dict(terms.conditions(Dirichlet)), *_exchanges(terms))
    facets = np.setdiff1d(mesh.exterior_facet_indices(topology), held)
    data, layout = backend.new_function(nesting.fine, "flux"), nesting.dofs.layout
    condition = fem.dirichletbc(data, fem.locate_dofs_topological(nesting.fine, topology.dim - 1, facets))
    if given:
        outflow, test = (ufl.dot(f(nesting.fine)[0], normal) for f in (ufl.TrialFunctions, ufl.TestFunctions))
        scale = terms.fields[0].scale
        load = sum(
            (value.expression / scale * test * terms.ds(i) for i, value in given.items()), ufl.Form([])
        )
        system = System(nesting.matrix(outflow * test * terms.ds()), ~fixed_by([condition], layout))
        inverse = system.invert(Settings(), "a boundary facet is degenerate")

        def project() -> None:
            terms.check_boundary((terms.state,))
            data.x.array[:] = layout.with_ghosts(inverse.solve(nesting.load(load)))[:-1, 0]

        terms.follow(project, *given.values())
    return condition


def _exchanges(terms: Terms) -> dict[int, dict[str, Expr]]:
    """Return the Robin conditions, but for those with the plain coefficient 0, which insulate."""
    given = terms.equation.data
    return {index: data for index, data in terms.conditions(Robin) if not given[index]["coefficient"].is_zero}
