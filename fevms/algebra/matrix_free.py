"""Linear maps as PETSc matrices, and GMRES on them."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.layout import Layout
from fevms.algebra.options import Settings, explained, in_database
from fevms.algebra.sizes import FieldSizes

_FLEXIBLE_RESTART = 12  # Each step keeps two vectors, and a good preconditioner gains little from more.


class _Action:
    """The context of a matrix-free PETSc matrix or preconditioner."""

    def __init__(self, apply: Callable[[Array, bool], Array]) -> None:
        # PETSc loses track of the objects that a context frees during a clean-up, so this holds none.
        self._apply = weakref.proxy(apply)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], False)[:, 0]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], True)[:, 0]

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], False)[:, 0]


def matrix_free(layout: Layout, apply: Callable[[Array, bool], Array]) -> PETSc.Mat:
    """Return a square PETSc matrix that acts as apply(x, transpose). The caller keeps `apply` alive."""
    size = layout.owned, layout.size
    return PETSc.Mat().createPython((size, size), _Action(apply), comm=layout.comm).setUp()


class Krylov:
    """One of PETSc's Krylov methods for many loads, with a preconditioner that may vary.

    Args:
        method: "fgmres", or "cg" for symmetric positive maps.
        most_steps: After these it stops, converged or not.

    Attributes:
        steps, converged: The number of steps and the outcome of the last solve.
    """

    def __init__(self, layout: Layout, method: str, most_steps: int) -> None:
        maps: list[Callable[[Array], Array]] = []  # only during a solve, so that their owner can be freed
        self._maps, self._actions = maps, [lambda x, _: maps[0](x), lambda x, _: maps[1](x)]
        operator = matrix_free(layout, self._actions[0])
        self._solution, self._load = operator.createVecs()
        self._ksp = ksp = PETSc.KSP().create(layout.comm)
        ksp.setOperators(operator)
        ksp.setType(method)
        ksp.setGMRESRestart(_FLEXIBLE_RESTART)
        ksp.setTolerances(atol=0.0, max_it=most_steps)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Action(self._actions[1]))
        self.steps, self.converged = 0, True

    def solve(
        self,
        apply: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        b: Array,
        tolerance: float,
    ) -> Array:
        """Return the iterate for one column once its residual has fallen by `tolerance`."""
        self._maps[:], self._load.array_w[:] = (apply, precondition), b[:, 0]
        self._ksp.setTolerances(rtol=tolerance)
        try:
            with explained(Settings(preferred={"ksp_type": self._ksp.getType(), "pc_type": "python"})):
                self._ksp.solve(self._load, self._solution)
        finally:
            self._maps.clear()
        self.steps, self.converged = self._ksp.getIterationNumber(), self._ksp.getConvergedReason() > 0
        return self._solution.array_r[:, None].copy()


@dataclass(frozen=True)
class GmresRun:
    """What GMRES reached. All norms have the weights of any groups.

    Attributes:
        residuals: The norms of the residual from step 0 on, as GMRES estimates them.
        missed: Returns the norm of the true residual, which round-off can leave far above that estimate.
        load, length: The norms of the right-hand side and of the solution.
    """

    solution: Array
    residuals: Array
    ritz_values: np.ndarray
    converged: bool
    missed: Callable[[], float]
    load: float
    length: float


def gmres(
    layout: Layout,
    apply: Callable[[Array], Array],
    b: Array,
    tolerance: float,
    steps: int,
    restart: int,
    groups: Sequence[Mask] = (),
) -> GmresRun:
    """Run PETSc's GMRES on a linear map that includes its preconditioner. The caller judges the outcome.

    Args:
        groups: Divide the unknowns into sets with unrelated units, which then count alike in the norm.
    """
    scales = _scales(layout, apply, b, groups) if len(groups) > 1 else None

    def action(x: Array, _: bool) -> Array:
        return apply(x) if scales is None else apply(scales * x) / scales

    b = b if scales is None else b / scales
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
    x, history, ritz_values = (
        solution.array_r[:, None].copy(),
        ksp.getConvergenceHistory(),
        ksp.computeEigenvalues(),
    )
    ksp.destroy()

    def missed() -> float:
        return float(np.sqrt(layout.comm.allreduce(np.sum((b - action(x, False)) ** 2))))

    unscaled = x if scales is None else scales * x
    return GmresRun(unscaled, history, ritz_values, converged, missed, load.norm(), solution.norm())


def _scales(layout: Layout, apply: Callable[[Array], Array], b: Array, groups: Sequence[Mask]) -> Array:
    """Return the size of each group's load. One without any gets it from the others, within a few steps."""
    sizes, residuals = FieldSizes(layout.comm, groups), [b]
    for _ in groups[1:]:
        residuals.append(residuals[-1] - apply(residuals[-1]))
    norms = sizes.norms(residuals).max(axis=0)
    return sizes.spread(np.where(norms > 0, norms, 1))
