"""Solves the saddle-point systems of many patches at once, as the separate parts of one elimination."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask, add_at, batches, multiply
from fevms.algebra.elimination import Elimination
from fevms.algebra.merging import Level
from fevms.closure.cells import LARGEST_TRIAL_ERROR
from fevms.closure.multipliers import functional_strengths, pseudo_inverses
from fevms.errors import SingularError

_ERROR_TO_REFINE = 1e-12
_CONDITION_TO_REFINE = 1e4
_LARGEST_FRONT = 8000


@dataclass(frozen=True)
class PatchSystem:
    """Patches side by side, each with unknowns of its own. Arrays over those end in a spare row."""

    table: Indices  # (cells of all patches, ports) the unknowns; -1 where a patch's functions vanish
    kinds: Indices  # (cells of all patches,)
    blocks: Array  # (kinds, ports, ports)
    is_multiplier: Mask  # (kinds, ports)
    stiffness: Array  # (unknowns + 1,) zero for all but fine unknowns

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """The matrix, or its transpose, times x."""
        result = np.zeros(x.shape)
        for cells in batches(self.blocks, len(self.kinds), x.shape[1]):
            table = self.table[cells]
            add_at(result, table, multiply(self.blocks, self.kinds[cells], x[table], transpose))
        result[-1] = 0
        return result


class PatchSolver:
    """Eliminates the fine unknowns level by level, and then solves for the multipliers.

    Args:
        groupings: Ever coarser labels of the cells; the last are the patches.

    Attributes:
        nested: False if the levels failed, and each patch was factorized whole.
    """

    def __init__(self, system: PatchSystem, groupings: list[Indices]) -> None:
        self._system = system
        self.nested = self._factorize(groupings)
        # A part of a patch can be singular where the whole is not.
        small = np.count_nonzero(system.stiffness) <= _LARGEST_FRONT * (groupings[-1].max() + 1)
        if not (self.nested or (small and len(groupings) > 1 and self._factorize(groupings[-1:]))):
            raise SingularError(
                "the operator is singular on a patch. A closure needs a problem with a unique solution: "
                "check the boundary conditions and the coefficients."
            )

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """The solution for each column of loads, which are overwritten."""
        if not self._refine:
            return self._substitute(loads, transpose)
        x = self._substitute(loads.copy(), transpose)
        return x + self._substitute(loads - self._system.apply(x, transpose), transpose)

    def _substitute(self, x: Array, transpose: bool) -> Array:
        x[-1] = 0
        self._elimination.forward(x, transpose)
        for unknowns, inverses, _ in self._multipliers:
            x[unknowns] = (inverses.swapaxes(1, 2) if transpose else inverses) @ x[unknowns]
        self._elimination.backward(x, transpose)
        return x

    def _factorize(self, groupings: list[Indices]) -> bool:
        """Whether this way to eliminate recovers a trial solution."""
        system = self._system
        fine = system.stiffness > 0
        levels = [Level.of_cells(system.table)]
        for labels in groupings:
            levels.append(cast(Level, levels[-1].merge(labels, fine)))
        strengths = np.zeros((len(fine), 1))
        add_at(
            strengths, system.table, functional_strengths(system.blocks, system.is_multiplier)[system.kinds]
        )
        trial = np.zeros((len(fine), 1))
        trial[fine, 0] = np.random.default_rng(0).uniform(0, 1, fine.sum()) / np.sqrt(system.stiffness[fine])
        try:
            with np.errstate(all="ignore"):
                self._elimination = Elimination(levels[1:], system.kinds, system.blocks)
                self._multipliers = [
                    (pattern.outer, *pseudo_inverses(matrices[kinds], strengths[pattern.outer, 0]))
                    for pattern, kinds, matrices in self._elimination.take_remainder()
                    if pattern.outer.size
                ]
                missed = self._substitute(system.apply(trial), False) - trial
                error = np.abs(missed[:, 0] * np.sqrt(system.stiffness)).max()
        except np.linalg.LinAlgError:
            return False
        self._refine = error > _ERROR_TO_REFINE or any(
            c > _CONDITION_TO_REFINE for *_, c in self._multipliers
        )
        return bool(error <= LARGEST_TRIAL_ERROR)
