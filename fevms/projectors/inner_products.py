"""The UFL forms behind the named projectors, and the coarse spaces that they take."""

import basix
import basix.ufl
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives

from fevms.errors import InputError
from fevms.scales.nesting import Nesting

NAMES = ("h10", "l2", "l2-nodal", "energy", "mixed", "quasi")


def coarse_space(domain: mesh.Mesh, projector: str, degree: int) -> fem.FunctionSpace:
    """The scalar space of ū for a named projector; for "mixed", the space of the pair (flux, ū)."""
    _require_name(projector)
    cell, discontinuous = domain.basix_cell(), projector in ("l2", "mixed")
    if degree < (least := 0 if discontinuous else 1):
        raise InputError(f'the projector "{projector}" needs degree {least} or more, got {degree}')
    scalar = basix.ufl.element(
        "P", cell, degree, basix.LagrangeVariant.gll_warped, discontinuous=discontinuous
    )
    if projector != "mixed":
        return fem.functionspace(domain, scalar)
    # In 1D, the Raviart–Thomas fluxes are the continuous polynomials.
    flux = (
        basix.ufl.element("P", cell, degree + 1, shape=(1,))
        if cell == basix.CellType.interval
        else basix.ufl.element("RT", cell, degree + 1)
    )
    return fem.functionspace(domain, basix.ufl.mixed_element([flux, scalar]))


def named_form(name: str, nesting: Nesting, operator: ufl.Form | None) -> ufl.Form:
    """The inner product of a named projector, on the fine space."""
    _require_name(name)
    _require_suitable_space(name, nesting)
    if (operator is not None) != (name == "energy"):
        raise InputError('pass the bilinear form as operator=a to the projector "energy", and to no other')
    u, v = ufl.TrialFunction(nesting.fine), ufl.TestFunction(nesting.fine)
    if operator is not None:
        nesting.require_form(operator, 2)
        return without_advection(operator)
    if name == "h10":
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if name == "mixed":
        (flux, u), (test_flux, v) = ufl.split(u), ufl.split(v)
        return -(ufl.dot(flux, test_flux) + u * ufl.div(test_flux) + ufl.div(flux) * v) * ufl.dx
    return ufl.inner(u, v) * ufl.dx


def without_advection(operator: ufl.Form) -> ufl.Form:
    """The terms that differentiate both arguments or neither: diffusion, reaction and Robin terms."""
    expanded = expand_derivatives(operator)
    arguments = operator.arguments()
    no_gradients = {ufl.grad(w): ufl.zero(*ufl.grad(w).ufl_shape) for w in arguments}
    no_values = {w: ufl.zero(*w.ufl_shape) for w in arguments} | {ufl.grad(w): ufl.grad(w) for w in arguments}
    kept = ufl.Form(
        [*ufl.replace(expanded, no_values).integrals(), *ufl.replace(expanded, no_gradients).integrals()]
    )
    if len(kept.arguments()) != 2:
        raise InputError("the operator has no diffusion, reaction or Robin term")
    return kept


def _require_name(name: str) -> None:
    if name not in NAMES:
        raise InputError(f"unknown projector {name!r}. Choose from {', '.join(NAMES)}.")


def _require_suitable_space(name: str, nesting: Nesting) -> None:
    element = nesting.coarse.ufl_element()
    if name == "mixed":
        shapes = [sub.reference_value_shape for sub in element.sub_elements] if element.is_mixed else []
        suitable, needed = shapes == [(nesting.refinement.dimension,), ()], "a Raviart–Thomas × DG"
    elif name == "l2":
        suitable, needed = not nesting.nested, "a discontinuous"
    else:
        lagrange = not element.is_mixed and element.sobolev_space == ufl.H1
        suitable, needed = nesting.nested and lagrange, "a continuous Lagrange"
    if not suitable:
        raise InputError(
            f'the projector "{name}" needs {needed} coarse space. '
            f'fevms.coarse_space(mesh, "{name}", degree) makes one.'
        )
