"""The families of coarse spaces that the named projectors take."""

from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import basix
import basix.ufl
import ufl
from dolfinx import fem, mesh

from fevms.errors import InputError
from fevms.projectors.fields import field_shapes
from fevms.projectors.registry import recipe_of
from fevms.scales.degrees import CoarseSpace
from fevms.scales.elements import Element
from fevms.scales.nesting import Nesting

_DESCRIPTIONS = {
    "continuous": "a continuous Lagrange",
    "discontinuous": "a discontinuous",
    "flux pair": "a Raviart–Thomas × DG",
    "flow pair": "a velocity × pressure",
}


def coarse_space(domain: mesh.Mesh, projector: str | Sequence[str], degree: int) -> fem.FunctionSpace:
    """Return the space of ū for a named projector.

    It is scalar, except that "mixed" has the pairs (flux, ū), and "stokes" the Taylor–Hood pairs
    (velocity, pressure), which "energy" takes for a flow too.

    Args:
        domain: The coarse mesh.
        projector: The projector's name. A list of names, such as ["stokes", "h10"], gives the mixed space
            of all their fields.
        degree: The polynomial degree of ū; for a flow, of its velocity, and so then is that of `Scales`.
    """
    names = [projector] if isinstance(projector, str) else projector
    return space_of(domain, [each for name in names for each in elements_for(domain, name, degree)], degree)


def elements_for(
    domain: mesh.Mesh, projector: str, degree: int, shape: tuple[int, ...] = ()
) -> list[Element]:
    """Return the element of each field that a projector takes. `shape` is that of a field on its own."""
    recipe, cell = recipe_of(projector), domain.basix_cell()
    if degree < recipe.least_degree:
        raise InputError(
            f'the projector "{projector}" needs degree {recipe.least_degree} or more, got {degree}'
        )

    def lagrange(degree: int, shape: tuple[int, ...] = ()) -> Element:
        variant, broken = basix.LagrangeVariant.gll_warped, not recipe.continuous
        return basix.ufl.element("P", cell, degree, variant, shape=shape or None, discontinuous=broken)

    if recipe.space == "flow pair":
        return [lagrange(degree, (domain.geometry.dim,)), lagrange(degree - 1)]
    if recipe.space != "flux pair":
        return [lagrange(degree, shape)]
    if cell == basix.CellType.interval:  # Its Raviart–Thomas fluxes are the continuous polynomials.
        return [basix.ufl.element("P", cell, degree + 1, shape=(1,)), lagrange(degree)]
    return [basix.ufl.element("RT", cell, degree + 1), lagrange(degree)]


def space_of(domain: mesh.Mesh, elements: Sequence[Element], degree: int) -> fem.FunctionSpace:
    """Return the coarse space of one field or of several."""
    if len(elements) == 1:
        return fem.functionspace(domain, elements[0])
    return CoarseSpace(domain, basix.ufl.mixed_element(list(elements)), degree)


def require_suitable_space(names: Sequence[str], nesting: Nesting) -> None:
    """Refuse a coarse space that is not of the family of the first of some named projectors."""
    name, element, shapes = names[0], nesting.coarse.ufl_element(), field_shapes(nesting.coarse)
    subs = element.sub_elements if element.is_mixed else [element]
    continuous = [sub.sobolev_space == ufl.H1 for sub in subs]
    is_pair = shapes[:2] == [(nesting.coarse.mesh.geometry.dim,), ()] and len(shapes) == len(names) + 1
    is_flow = is_pair and continuous[0] and all(continuous[2:])
    suitable = {
        "continuous": all(continuous) or (name == "energy" and is_flow),
        "discontinuous": not nesting.nested,
        "flux pair": is_pair,
        "flow pair": is_flow,
    }
    if not suitable[family := recipe_of(name).space]:
        raise InputError(
            f'the projector "{name}" needs {_DESCRIPTIONS[family]} coarse space. '
            f'fevms.coarse_space(mesh, "{name}", degree) makes one.'
        )
