"""The plain Galerkin solution on the coarse mesh, which ignores the fine scales."""

import ufl
from dolfinx import fem

from fevms.algebra.assembly import to_function
from fevms.algebra.options import Options, Settings
from fevms.green.operator import null_space_of
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector, functionals_of
from fevms.report import route
from fevms.solvers.continuation import solve_from
from fevms.solvers.newton import Newton
from fevms.solvers.residuals import (
    GALERKIN_SINGULAR,
    GalerkinResidual,
    continuous_counterpart,
    require_compatible_interpolant,
)


def galerkin(
    a: ufl.Form,
    L: ufl.Form | fem.Function,
    projector: Projector,
    *,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> fem.Function:
    """Solve a problem in the coarse space, with the integrals taken on the fine mesh.

    In place of a discontinuous coarse space comes the continuous one of its degree, at least 1.

    Args:
        a: The bilinear form of `solve`, or the residual F of `solve_nonlinear`.
        L: The linear form; or with F its Function u, whose projection is the first guess, and zero
            the second. u is not changed.
        projector: Gives the spaces and the conditions.
        petsc_options: For the coarse solver.
        petsc_options_prefix: Its prefix in PETSc's options database.

    Raises:
        SolverError: If the coarse problem is singular, or Newton's method finds no solution.
    """
    settings = Settings.of(petsc_options, petsc_options_prefix)
    if isinstance(L, fem.Function):
        return _nonlinear(GalerkinResidual(a, L, projector, settings))
    data, functionals = (
        functionals_of(projector).boundary.values(),
        continuous_counterpart(projector.functionals),
    )
    nesting, transfer = functionals.nesting, functionals.nesting.transfer
    matrix, weak = functionals.galerkin(a, nesting.matrix(a))
    inverse = functionals.coarse.invert(
        matrix, settings.in_dimension(nesting.refinement.dimension), GALERKIN_SINGULAR, weak=weak
    )
    fixed = functionals.boundary.interpolate(data)
    load = transfer.restrict(nesting.load(L)) - matrix.apply(fixed)
    require_compatible_interpolant(null_space_of(inverse), load, matrix, fixed, fixed)
    return to_function(nesting.coarse, fixed + inverse.solve(load), "galerkin")


def _nonlinear(residual: GalerkinResidual) -> fem.Function:
    u, given = residual.u, residual.u.x.array.copy()
    # The projection of a fine solution can be a state that the coarse equation does not allow.
    guesses = [residual.state()]
    if anywhere(residual.nesting.comm, given.any()):
        guesses.append(0 * guesses[0])
    route("Newton's method with a line search")
    try:
        return to_function(residual.space, solve_from(Newton(residual), *guesses), "galerkin")
    finally:
        u.x.array[:] = given
