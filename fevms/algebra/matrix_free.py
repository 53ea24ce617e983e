"""Linear maps as PETSc matrices, and GMRES on them."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.layout import Layout
from fevms.algebra.options import Settings, explained, in_database


class _Action:
    """The context of a matrix-free PETSc matrix."""

    def __init__(self, apply: Callable[[Array, bool], Array]) -> None:
        # PETSc loses track of the objects that a context frees during a clean-up, so this holds none.
        self._apply = weakref.proxy(apply)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], False)[:, 0]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], True)[:, 0]


def matrix_free(layout: Layout, apply: Callable[[Array, bool], Array]) -> PETSc.Mat:
    """A square PETSc matrix whose action on x is apply(x, transpose). The caller keeps `apply` alive."""
    size = layout.owned, layout.size
    return PETSc.Mat().createPython((size, size), _Action(apply), comm=layout.comm).setUp()


@dataclass(frozen=True)
class GmresRun:
    """What GMRES reached: the iterate, the residual norms from step 0 on, and the Ritz values."""

    solution: Array
    residuals: Array
    ritz_values: np.ndarray
    converged: bool


def gmres(
    layout: Layout, apply: Callable[[Array], Array], b: Array, tolerance: float, steps: int, restart: int
) -> GmresRun:
    """Run PETSc's GMRES, without a preconditioner, on a linear map. The caller judges the outcome."""

    def action(x: Array, _: bool) -> Array:
        return apply(x)

    operator = matrix_free(layout, action)
    solution, load = operator.createVecs()
    load.array_w[:] = b[:, 0]
    # Classical Gram-Schmidt stalls on a long basis.
    settings = Settings({"pc_type": "none", "ksp_gmres_modifiedgramschmidt": True}, "fevms_fixed_point_")
    ksp = PETSc.KSP().create(layout.comm)
    with in_database(settings, {"ksp_gmres_restart": min(steps, restart), "ksp_max_it": steps}):
        ksp.setOptionsPrefix(settings.prefix)
        ksp.setOperators(operator)
        ksp.setFromOptions()
    ksp.setTolerances(rtol=tolerance, atol=0.0)
    ksp.setConvergenceHistory(steps + steps // restart + 2)
    ksp.setComputeEigenvalues(True)
    with explained(settings):
        ksp.solve(load, solution)
    converged = ksp.getConvergedReason() > 0 or load.norm() == 0
    run = GmresRun(
        solution.array_r[:, None].copy(), ksp.getConvergenceHistory(), ksp.computeEigenvalues(), converged
    )
    ksp.destroy()
    return run
