"""Solves the saddle-point systems of many patches at once, as the separate parts of one elimination."""

from contextlib import suppress

import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.factors import factorize
from fevms.algebra.fronts import Fronts
from fevms.algebra.inverse import SINGULAR_ERROR
from fevms.algebra.matrices import CellMatrix
from fevms.errors import SingularError

# Beyond either, a step of iterative refinement gains digits that an iteration to 1e-10 needs.
_ERROR_TO_REFINE = 1e-12
_CONDITION_TO_REFINE = 1e4
# Both apply to BA⁻¹Bᵀ, in which round-off in B is squared.
_ZERO_FUNCTIONAL = 1e-14
_DEPENDENT_FUNCTIONAL = 1e-11
_SURELY_INDEPENDENT = 1e-3 / _DEPENDENT_FUNCTIONAL  # the largest entry of an inverse that needs no SVD
_TINY = np.finfo(float).tiny ** 0.5


class PatchSolver:
    """Eliminates the fine unknowns in the order of a hierarchy, and then solves for the multipliers.

    Args:
        system: Patches side by side on this rank, each with unknowns of its own, and a spare unknown last.
        fine: The unknowns that are not multipliers.
        sizes: About the pivot of each unknown.
    """

    def __init__(self, system: CellMatrix, fine: Mask, sizes: Array, hierarchy: Hierarchy) -> None:
        self._system = system
        trial = np.zeros((len(fine), 1))
        trial[fine, 0] = np.random.default_rng(0).uniform(0, 1, fine.sum()) / np.sqrt(sizes[fine])
        try:
            with np.errstate(all="ignore"):
                fronts = Fronts(system.rows.table, fine, hierarchy)
                self._factors = factorize(
                    fronts, system.kinds, system.blocks, may_delay=True, sizes=sizes, frugal=True
                )
                self._last, kinds, schur = self._factors.take_remainder()
                self._inverses, condition = pseudo_inverses(schur[kinds], sizes[self._last])
                missed = self._substitute(system.apply(trial), False) - trial
                error = np.abs(missed[:, 0] * np.sqrt(sizes * fine)).max()
        except np.linalg.LinAlgError:
            error = np.inf
        if not error <= SINGULAR_ERROR:
            raise SingularError(
                "the operator is singular on a patch, or so nearly that fewer than five digits survive. "
                'Check the boundary conditions and the coefficients, or use method="direct".'
            )
        self._refine = error > _ERROR_TO_REFINE or condition > _CONDITION_TO_REFINE

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """Return the solution for each column of loads, which are overwritten."""
        if not self._refine:
            return self._substitute(loads, transpose)
        x = self._substitute(loads.copy(), transpose)
        return x + self._substitute(loads - self._system.apply(x, transpose), transpose)

    def _substitute(self, x: Array, transpose: bool) -> Array:
        self._factors.forward(x, transpose)
        x[self._last] = (self._inverses.swapaxes(1, 2) if transpose else self._inverses) @ x[self._last]
        self._factors.backward(x, transpose)
        return x


def pseudo_inverses(schur: Array, strengths: Array) -> tuple[Array, float]:
    """Invert matrices −BA⁻¹Bᵀ, of shape (patches, m, m), on their independent functionals.

    Cut off at the rim of a patch, some functionals may be zero or dependent.

    Returns:
        The inverses, and about the largest of their condition numbers.
    """
    diagonal = np.abs(schur.diagonal(axis1=1, axis2=2))
    # This is the diagonal itself if A is definite. The functionals of a pressure can have none.
    sizes = (schur * schur.swapaxes(1, 2)) / np.maximum(np.maximum(diagonal, strengths), _TINY)[:, None]
    sizes = np.maximum(diagonal, np.abs(sizes).max(axis=2, initial=0))
    kept = sizes > _ZERO_FUNCTIONAL * strengths
    scale = kept / np.sqrt(np.where(kept, sizes, 1))
    scale = scale[:, None] * scale[:, :, None]
    scaled = schur * scale + np.eye(schur.shape[1]) * ~kept[:, None]
    inverses = np.full(schur.shape, np.inf)
    with suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(scaled)
    doubtful = ~(np.abs(inverses).max(axis=(1, 2), initial=0) < _SURELY_INDEPENDENT)
    if doubtful.any():
        inverses[doubtful] = np.linalg.pinv(scaled[doubtful], _DEPENDENT_FUNCTIONAL)
    return inverses * scale, float(np.abs(inverses).max(initial=0))
