"""PETSc's SNES with its line search, driven by three functions of arrays."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.layout import Layout
from fevms.algebra.matrix_free import matrix_free
from fevms.algebra.options import Settings, in_database

_PREFIX = "fevms_newton_"
_DEFAULTS = {"snes_linesearch_type": "bt", "snes_linesearch_order": 2, "snes_linesearch_max_it": 12}


def iterate(
    layout: Layout,
    start: Array,
    function: Callable[[Array], Array],
    step: Callable[[Array], Array],
    is_over: Callable[[Array, float], bool],
) -> None:
    """Go from x to x − λ·step(function(x)) until is_over(x, ‖function(x)‖), or until no λ lowers that norm.

    `is_over` sees the start too. Whatever the three raise is raised here, and not inside PETSc.
    """
    errors: list[BaseException] = []
    latest = [start]

    def guarded[T](work: Callable[[], T], otherwise: T) -> T:
        try:
            return otherwise if errors else work()
        except BaseException as error:
            errors.append(error)
            return otherwise

    def evaluate(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = guarded(lambda: function(_column(x)), np.zeros_like(start))[:, 0]

    def solve(f: Array, _transpose: bool) -> Array:
        latest[0] = f.copy()
        return guarded(lambda: step(latest[0]), np.zeros_like(start))

    def multiply(_x: Array, _transpose: bool) -> Array:
        return latest[0]  # the line search asks only for the Jacobian times the step

    def test(snes: PETSc.SNES, _: int, norms: tuple[float, float, float]) -> int:
        over = guarded(lambda: is_over(_column(snes.getSolution()), norms[2]), True)
        return PETSc.SNES.ConvergedReason.CONVERGED_ITS if over else PETSc.SNES.ConvergedReason.ITERATING

    jacobian, inverse = matrix_free(layout, multiply), matrix_free(layout, solve)
    state, value = jacobian.createVecs()
    state.array_w[:] = start[:, 0]
    snes = PETSc.SNES().create(layout.comm)
    try:
        settings = Settings({"ksp_type": "preonly", "pc_type": "mat"}, _PREFIX)
        with in_database(settings, {name: settings.get(name, str(v)) for name, v in _DEFAULTS.items()}):
            snes.setOptionsPrefix(_PREFIX)
            snes.setFunction(evaluate, value)
            snes.setJacobian(lambda *_: None, jacobian, inverse)
            snes.setFromOptions()
        snes.setTolerances(rtol=0, atol=0, stol=0, max_it=2**30)
        snes.setMaxFunctionEvaluations(2**30)
        snes.setConvergenceTest(test)
        snes.solve(None, state)
    finally:
        for each in (snes, jacobian, inverse, state, value):
            each.destroy()
    if errors:
        raise errors[0]


def _column(vector: PETSc.Vec) -> Array:
    return vector.array_r[:, None].copy()
