"""The plain Galerkin solution on the coarse mesh, which ignores the fine scales."""

import ufl
from dolfinx import fem

from fevms.algebra.assembly import to_function
from fevms.algebra.inverse import System, solve_with_values
from fevms.algebra.options import Options, Settings
from fevms.green.operator import functionals_of
from fevms.projectors.dirichlet import Dirichlet
from fevms.projectors.projector import Projector
from fevms.scales.elements import degree_of, lagrange
from fevms.scales.nesting import Nesting, flux_dofs


def galerkin(
    a: ufl.Form,
    L: ufl.Form,
    projector: Projector,
    *,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> fem.Function:
    """Solve a(u, v) = L(v) in the coarse space, with the integrals taken on the fine mesh.

    The forms are those of `solve`, and the projector gives the spaces and the Dirichlet conditions. In
    place of a discontinuous coarse space comes the continuous one of its degree, at least 1.
    """
    boundary = functionals_of(projector).boundary
    nesting = functionals_of(projector).nesting
    if not nesting.nested:
        element = nesting.coarse.ufl_element()
        continuous = fem.functionspace(nesting.coarse.mesh, lagrange(element, max(1, degree_of(element))))
        nesting = Nesting(nesting.refinement, continuous, nesting.fine)
        boundary = Dirichlet(nesting, boundary.conditions)
    transfer = nesting.transfer
    matrix = transfer.on_coarse(transfer.tested(nesting.matrix(a)))
    settings = Settings.of(petsc_options, petsc_options_prefix, nesting.refinement.dimension)
    inverse = System(matrix, boundary.coarse, flux_dofs(nesting.coarse, transfer.coarse)).invert(
        settings, "the plain Galerkin system is singular"
    )
    load, fixed = transfer.restrict(nesting.load(L)), boundary.interpolate(boundary.values())
    return to_function(nesting.coarse, solve_with_values(inverse, matrix.apply, load, fixed), "galerkin")
