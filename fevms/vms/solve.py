"""Solves a problem for its resolved and unresolved scales."""

import ufl

from fevms.algebra.options import Options
from fevms.errors import InputError
from fevms.green.operator import Operator, functionals_of
from fevms.green.solution import Solution, split_solution
from fevms.projectors.projector import Projector
from fevms.vms.iterative import FixedPoint

_SETTINGS = {
    "direct": (),
    "gmres": ("tolerance", "max_iterations"),
    "relaxation": ("tolerance", "max_iterations", "weight"),
    "local": ("layers",),
}


def solve(
    a: ufl.Form,
    L: ufl.Form,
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

    Args:
        method: "direct" solves on the fine space and projects. "gmres" and "relaxation" iterate with
            the G′ of the operator without its advection. "local" uses a `Closure`.
        layers: For "local", the patch size; 2 by default.
        weight: For "relaxation"; by default it is estimated from the operator.
        tolerance: The relative residual at which an iteration stops; 1e-10 by default.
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
    functionals = functionals_of(projector)
    nesting, petsc = functionals.nesting, (petsc_options, petsc_options_prefix)
    load = nesting.load(L)
    residuals: tuple[float, ...] = ()
    truncation = None
    if method == "local":
        from fevms.closure.localized import Localized  # it loads SciPy, which other methods need not wait for

        resolved, total, truncation = Localized(
            a, projector, 2 if layers is None else layers, *petsc
        ).solve_once(load)
    else:
        if method == "direct":
            total = Operator(a, projector, *petsc).solution(load)
        else:
            iteration = FixedPoint(a, projector, tolerance, max_iterations, *petsc)
            total, residuals = iteration.gmres(load) if method == "gmres" else iteration.relax(load, weight)
        resolved = functionals.project(total)
    return split_solution(nesting, total, resolved, residuals=residuals, truncation=truncation)
