"""The fast direct solver: dense elimination inside each rank's groups of cells, PETSc on the rest."""

import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.elimination import Elimination
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix, from_blocks
from fevms.algebra.merging import Hierarchy, Level
from fevms.algebra.options import Settings
from fevms.algebra.solvers import PetscSolver
from fevms.parallel import failing_together

_MOST_PATTERNS = 256
_LARGEST_FRONT = 8000
_MOST_FILL = 2.0  # entries handed to PETSc, against those of the element matrices


def plan(dofs: Dofs, fixed: Mask, multipliers: Mask, hierarchy: Hierarchy) -> list[Level] | None:
    """The levels that are worth eliminating on this rank, or None on all ranks if none are.

    Args:
        fixed: The owned unknowns that are left out.
        multipliers: The owned unknowns with a zero diagonal. They wait until coarse cells have
            merged, since one cell may have too few fine unknowns to give them a pivot.
    """
    layout = dofs.layout
    table = np.where(layout.with_ghosts(fixed)[dofs.table], -1, dofs.table)
    private = layout.count(table) == np.bincount(table[table >= 0], minlength=layout.local + 1)
    private[layout.owned :] = False
    early = private & ~layout.with_ghosts(multipliers)
    levels = []
    if len(table):
        stages = [(labels, early) for labels in (*hierarchy.within, hierarchy.cells)]
        levels = _merge_while_useful(
            table, stages + [(labels, private) for labels in hierarchy.above], layout
        )
    eliminated = sum(pattern.inner.size for level in levels for pattern in level.patterns)
    return levels if layout.comm.allreduce(eliminated) > layout.size / 4 else None


def _merge_while_useful(
    table: np.ndarray, stages: list[tuple[np.ndarray, Mask]], layout: Layout
) -> list[Level]:
    cells = level = Level.of_cells(table)
    levels: list[Level] = []
    for labels, eliminable in stages:
        merged = level.merge(labels, eliminable, _MOST_PATTERNS)
        # The last separator stays with PETSc, whose pivoting and options then apply to it.
        if merged is None or merged.front > _LARGEST_FRONT or len(merged.table) * layout.comm.size == 1:
            break
        levels.append(level := merged)
    while levels and levels[-1].entries > _MOST_FILL * cells.entries:
        levels.pop()
    if not levels:
        unmerged = cells.merge(cells.leaf, stages[0][1])
        levels = [unmerged] if unmerged else []
    return levels


class CondensedSolver:
    """Solves with a cell matrix by the elimination that `plan` laid out.

    Raises:
        numpy.linalg.LinAlgError: On every rank, if a group's inner block is singular.
    """

    def __init__(self, matrix: CellMatrix, fixed: Mask, levels: list[Level], settings: Settings) -> None:
        self._layout = layout = matrix.rows.layout
        self._fixed = np.flatnonzero(fixed)
        with failing_together(layout.comm):
            self._elimination = Elimination(levels, matrix.kinds, matrix.blocks)
        self._skeleton = np.flatnonzero(~(fixed | self._elimination.eliminated(layout.owned)))
        skeleton = Layout(layout.comm, len(self._skeleton))
        numbers = np.full(layout.owned, -1)
        numbers[self._skeleton] = skeleton.start + np.arange(skeleton.owned)
        numbers = layout.with_ghosts(numbers)
        parts = (
            (numbers[pattern.outer], numbers[pattern.outer], matrices[kinds])
            for pattern, kinds, matrices in self._elimination.take_remainder()
        )
        self._solver = PetscSolver(from_blocks(skeleton, skeleton, parts), settings)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Solve for each column of b, with zero at the fixed unknowns."""
        x = np.zeros((self._layout.local + 1, b.shape[1]))
        x[: len(b)] = b
        self._elimination.forward(x, transpose)
        owned = self._layout.accumulate(x)
        owned[self._skeleton] = self._solver.solve(owned[self._skeleton], transpose)
        owned[self._fixed] = 0
        self._layout.update_ghosts(x)
        self._elimination.backward(x, transpose)
        return owned
