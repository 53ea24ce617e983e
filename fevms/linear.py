"""Solves a problem for its resolved and unresolved scales."""

import ufl
from petsc4py import PETSc

from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green.operator import Operator
from fevms.green.solution import Solution, split_solution
from fevms.projectors.projector import Projector, functionals_of
from fevms.report import recording
from fevms.solvers.iterative import FixedPoint

_SETTINGS = {
    "direct": (),
    "gmres": ("tolerance", "max_iterations"),
    "relaxation": ("tolerance", "max_iterations", "weight"),
    "local": ("layers", "tolerance", "max_iterations"),
}


def solve(
    a: ufl.Form,
    L: ufl.Form | PETSc.Vec,
    projector: Projector,
    *,
    method: str = "direct",
    layers: int | None = None,
    weight: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Solution:
    """Solve a(u, v) = L(v) with the projector's Dirichlet conditions, and split u into ū + u′.

    For many loads on one operator, `FineScaleGreen.solve` keeps the factorization.

    Args:
        a: The operator, on the fine space.
        L: A linear form on the fine space, or its assembled vector.
        projector: Gives the two spaces, the conditions and any null space.
        method: "direct" solves on the fine space and projects. "gmres" and "relaxation" iterate with
            the G′ of the operator without its advection. "local" uses a `Closure`.
        layers: For "local", the patch size; 2 by default.
        weight: For "relaxation"; by default it is estimated from the operator.
        tolerance: The relative residual at which an iteration stops; 1e-10 by default. "local"
            iterates only if it is given, and otherwise makes one pass.
        max_iterations: The number of steps after which an iteration fails.
        petsc_options: For the solvers of the matrices that the method inverts.
        petsc_options_prefix: Their prefix in PETSc's options database.
    """
    if method not in _SETTINGS:
        raise InputError(f"unknown method {method!r}. Choose from {', '.join(_SETTINGS)}.")
    given = {"layers": layers, "weight": weight, "tolerance": tolerance, "max_iterations": max_iterations}
    for name, value in given.items():
        if value is not None and name not in _SETTINGS[method]:
            raise InputError(f'{name} has no meaning for method="{method}"')
    functionals, settings = functionals_of(projector), Settings.of(petsc_options, petsc_options_prefix)
    with recording() as report:
        if method == "local":
            from fevms.lod.localized import solve_locally  # other methods need not wait for its imports

            return solve_locally(a, L, projector, layers, tolerance, max_iterations, settings)
        functionals.nesting.require_form(a, 2)
        load = functionals.nesting.load(L)
        residuals: tuple[float, ...] = ()
        if method == "direct":
            total = Operator(a, projector, settings, few_solves=True).solution(load, once=True)
        else:
            iteration = FixedPoint(a, projector, tolerance, max_iterations, settings)
            total, residuals = iteration.gmres(load) if method == "gmres" else iteration.relax(load, weight)
        resolved = functionals.project(total)
        return split_solution(functionals.nesting, total, resolved, residuals=residuals, report=report)
