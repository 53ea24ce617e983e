"""Solves the saddle-point systems of many patches at once, as the separate parts of one elimination."""

import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.factors import factorize
from fevms.algebra.fronts import Fronts
from fevms.algebra.matrices import CellMatrix
from fevms.errors import SingularError
from fevms.lod.cells import LARGEST_TRIAL_ERROR
from fevms.lod.multipliers import pseudo_inverses

_ERROR_TO_REFINE = 1e-12
_CONDITION_TO_REFINE = 1e4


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
                self._factors = factorize(fronts, system.kinds, system.blocks, may_delay=True, sizes=sizes)
                self._last, kinds, schur = self._factors.take_remainder()
                self._inverses, condition = pseudo_inverses(schur[kinds], sizes[self._last])
                missed = self._substitute(system.apply(trial), False) - trial
                error = np.abs(missed[:, 0] * np.sqrt(sizes * fine)).max()
        except np.linalg.LinAlgError:
            error = np.inf
        if not error <= LARGEST_TRIAL_ERROR:
            raise SingularError(
                "the operator is singular on a patch, or so nearly that fewer than five digits survive. "
                'Check the boundary conditions and the coefficients, or use method="direct".'
            )
        self._refine = error > _ERROR_TO_REFINE or condition > _CONDITION_TO_REFINE

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """The solution for each column of loads, which are overwritten."""
        if not self._refine:
            return self._substitute(loads, transpose)
        x = self._substitute(loads.copy(), transpose)
        return x + self._substitute(loads - self._system.apply(x, transpose), transpose)

    def _substitute(self, x: Array, transpose: bool) -> Array:
        self._factors.forward(x, transpose)
        x[self._last] = (self._inverses.swapaxes(1, 2) if transpose else self._inverses) @ x[self._last]
        self._factors.backward(x, transpose)
        return x
