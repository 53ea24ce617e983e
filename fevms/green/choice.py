"""The choice between a factorization and an iteration on the fine space, and the way back if that fails."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fevms import memory, report
from fevms.algebra.arrays import Array
from fevms.algebra.options import FALLBACK, Options, Settings
from fevms.errors import InputError, SolverError
from fevms.scales.nesting import Nesting

# The numbers of unknowns from which a 3D problem is iterated on. They were measured on cubes.
MULTIGRID_FROM = 300_000
BLOCKS_FROM = 50_000  # At 30,000 a factorization is as fast, and its solves are far cheaper.


def with_multigrid(options: Options, dimension: int, unknowns: float) -> Options:
    """Return the PETSc options for a symmetric, definite problem: the user's, over multigrid if that pays."""
    if dimension < 3 or unknowns <= MULTIGRID_FROM or {"ksp_type", "pc_type"} & set(options):
        return options
    return {"ksp_type": "cg", "pc_type": "gamg", FALLBACK: True, **options}


def takes_blocks(options: Options, dimension: int, unknowns: float) -> bool:
    """Return whether a flow is large enough for the block preconditioner, and no option has chosen for it."""
    return dimension == 3 and unknowns >= BLOCKS_FROM and not options


def is_iterated(options: Options, dimension: int, unknowns: float, *, flow: bool, definite: bool) -> bool:
    """Return whether a problem of this size will be solved without a factorization, before it exists."""
    if flow and takes_blocks(options, dimension, unknowns):
        return True
    chosen = with_multigrid(options, dimension, unknowns) if definite else options
    return not Settings.of(chosen, None).direct


class Retreat:
    """The factorization that stands behind the iterations on one operator.

    Attributes:
        is_taken: Whether an iteration has failed. Later values of the operator are spared the attempt.
    """

    def __init__(self, nesting: Nesting) -> None:
        self._nesting, self.is_taken = nesting, False

    def fits(self) -> bool:
        """Return whether there is enough memory for a factorization."""
        return self._bytes() <= memory.usable_memory(self._nesting.comm)

    def take(self, reason: str) -> None:
        """Report the failure of an iteration, and raise SolverError if no factorization can take over."""
        report.fallback(reason)
        try:
            remedy = "Use a smaller fine space, or take steps in time, on which iterations converge faster."
            memory.require_memory(self._nesting.comm, self._bytes(), "A factorization", remedy)
        except InputError as error:
            raise SolverError(f"{reason}. {error}") from None
        self.is_taken = True

    def _bytes(self) -> float:
        nesting, table = self._nesting, self._nesting.dofs.table
        entries = nesting.comm.allreduce(table.size * table.shape[1])
        return memory.factorization_bytes(nesting.refinement.dimension, nesting.dofs.layout.size, entries)


class WithFallback:
    """An iterative solver, in whose place a factorization is made once it fails.

    Args:
        iterate, factorize: Set up the two solvers, whose `solve` takes the same arguments.
    """

    def __init__(
        self, name: str, iterate: Callable[[], Any], factorize: Callable[[], Any], retreat: Retreat
    ) -> None:
        self._name, self._iterate, self._factorize, self._retreat = name, iterate, factorize, retreat
        self._iteration: Any = None
        self._factors: Any = None

    def solve(self, *arguments: Any, **keywords: Any) -> Array:
        if self._factors is None:
            try:
                with np.errstate(all="ignore"):
                    self._iteration = self._iteration or self._iterate()
                    return self._iteration.solve(*arguments, **keywords)
            except SolverError as error:
                reason = f"{self._name} was given up: {error}"
            self._iteration = None
            self._retreat.take(reason)
            self._factors = self._factorize()
        return self._factors.solve(*arguments, **keywords)
