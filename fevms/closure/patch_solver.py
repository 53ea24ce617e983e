"""Solves the saddle-point systems of many patches at once, as the separate parts of one elimination."""

from dataclasses import dataclass

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask, add_at, batches, multiply
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.factors import factorize
from fevms.algebra.fronts import Fronts
from fevms.closure.cells import LARGEST_TRIAL_ERROR
from fevms.closure.multipliers import pseudo_inverses
from fevms.errors import SingularError

_ERROR_TO_REFINE = 1e-12
_CONDITION_TO_REFINE = 1e4


@dataclass(frozen=True)
class PatchSystem:
    """Patches side by side, each with unknowns of its own. Arrays over those end in a spare row."""

    table: Indices  # (cells of all patches, ports) the unknowns; -1 where a patch's functions vanish
    kinds: Indices  # (cells of all patches,)
    blocks: Array  # (kinds, ports, ports)
    fine: Mask  # (unknowns + 1,) those that are not multipliers
    sizes: Array  # (unknowns + 1,) about their pivots

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """The matrix, or its transpose, times x."""
        result = np.zeros(x.shape)
        for cells in batches(self.blocks, len(self.kinds), x.shape[1]):
            table = self.table[cells]
            add_at(result, table, multiply(self.blocks, self.kinds[cells], x[table], transpose))
        result[-1] = 0
        return result


class PatchSolver:
    """Eliminates the fine unknowns in the order of a hierarchy, and then solves for the multipliers."""

    def __init__(self, system: PatchSystem, hierarchy: Hierarchy) -> None:
        self._system, fine, sizes = system, system.fine, system.sizes
        trial = np.zeros((len(fine), 1))
        trial[fine, 0] = np.random.default_rng(0).uniform(0, 1, fine.sum()) / np.sqrt(sizes[fine])
        try:
            with np.errstate(all="ignore"):
                fronts = Fronts(system.table, fine, hierarchy)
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
