"""The families of coarse spaces that the named projectors take."""

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import basix
import basix.ufl
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.errors import InputError
from fevms.projectors.fields import field_shapes
from fevms.projectors.registry import recipe_of
from fevms.scales.nesting import Nesting

_DESCRIPTIONS = {
    "continuous": "a continuous Lagrange",
    "discontinuous": "a discontinuous",
    "flux pair": "a Raviart–Thomas × DG",
    "flow pair": "a velocity × pressure",
}


def coarse_space(domain: mesh.Mesh, projector: str, degree: int) -> fem.FunctionSpace:
    """The space of ū for a named projector.

    It is scalar, except that "mixed" has the pairs (flux, ū), and "stokes" the Taylor–Hood pairs
    (velocity, pressure), which "energy" takes for a flow too.

    Args:
        domain: The coarse mesh.
        projector: The projector's name.
        degree: The polynomial degree of ū; for a flow, of its velocity, and so then is that of `Scales`.
    """
    recipe, cell = recipe_of(projector), domain.basix_cell()
    if degree < recipe.least_degree:
        raise InputError(
            f'the projector "{projector}" needs degree {recipe.least_degree} or more, got {degree}'
        )

    def lagrange(degree: int, shape: tuple[int] | None = None) -> object:
        variant = basix.LagrangeVariant.gll_warped
        return basix.ufl.element("P", cell, degree, variant, shape=shape, discontinuous=not recipe.continuous)

    if recipe.space == "flow pair":
        pair = [lagrange(degree, (domain.geometry.dim,)), lagrange(degree - 1)]
        space = fem.functionspace(domain, basix.ufl.mixed_element(pair))
        backend.kept(space, "degree above the lowest", lambda: 1)  # Scales then counts the velocity's
        return space
    if recipe.space != "flux pair":
        return fem.functionspace(domain, lagrange(degree))
    if cell == basix.CellType.interval:  # its Raviart–Thomas fluxes are the continuous polynomials
        pair = [basix.ufl.element("P", cell, degree + 1, shape=(1,)), lagrange(degree)]
    else:
        pair = [basix.ufl.element("RT", cell, degree + 1), lagrange(degree)]
    return fem.functionspace(domain, basix.ufl.mixed_element(pair))


def require_suitable_space(name: str, nesting: Nesting) -> None:
    """Refuse a coarse space that is not of the named projector's family."""
    family, element = recipe_of(name).space, nesting.coarse.ufl_element()
    subs = element.sub_elements if element.is_mixed else [element]
    continuous = [sub.sobolev_space == ufl.H1 for sub in subs]
    is_pair = field_shapes(nesting.coarse) == [(nesting.coarse.mesh.geometry.dim,), ()]
    suitable = {
        "continuous": all(continuous) or (name == "energy" and is_pair and continuous[0]),
        "discontinuous": not nesting.nested,
        "flux pair": is_pair,
        "flow pair": is_pair and continuous[0],
    }
    if not suitable[family]:
        raise InputError(
            f'the projector "{name}" needs {_DESCRIPTIONS[family]} coarse space. '
            f'fevms.coarse_space(mesh, "{name}", degree) makes one.'
        )
