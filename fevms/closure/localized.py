"""The Petrov–Galerkin coarse problem whose test functions are corrected on patches."""

from collections.abc import Callable
from functools import cached_property
from numbers import Integral

import numpy as np
import ufl
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_number, to_function
from fevms.algebra.inverse import System, solve_with_values
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.algebra.options import Options, Settings
from fevms.closure.cells import CondensedCells
from fevms.closure.correctors import Correctors, Pieces, TestFunctions
from fevms.closure.patches import Batch, Patches
from fevms.closure.recovery import Recovery
from fevms.errors import InputError
from fevms.green.operator import functionals_of
from fevms.green.solution import Solution, split_solution
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.scales.transfer import multiply_kinds

_SINGULAR = (
    "the closure's coarse matrix is singular. "
    "Check that the problem has a unique solution, or use more layers."
)


class Localized:
    """Condenses the cells at once; `build` or `adopt` then gives it its test functions."""

    def __init__(
        self, a: ufl.Form, projector: Projector, layers: int, options: Options | None, prefix: str | None
    ) -> None:
        self.layers = require_layers(layers)
        self._functionals = functionals = functionals_of(projector)
        self.nesting, self.boundary = functionals.nesting, functionals.boundary
        if not self.nesting.nested or self.nesting.fine.ufl_element().is_mixed:
            raise InputError(
                'a closure needs a continuous coarse space. Use the projector "quasi", for example.'
            )
        self._settings = Settings.of(options, prefix, self.nesting.refinement.dimension)
        self._operator = self.nesting.cell_matrix(a)
        self.cells = CondensedCells(self._operator, functionals)
        self._sourceless: tuple[Array, Array] | None = None

    def build(self, *visitors: Callable[[Batch], None]) -> None:
        """Solve for the test functions. Visitors get each patch while it is factorized."""
        correctors = Correctors(self.cells, self._patches, self._operator, self.boundary.coarse)
        self._patches.for_each(correctors.collect, *visitors)
        self.adopt(correctors.pieces)

    def adopt(self, pieces: Pieces) -> None:
        """Form and factorize the coarse matrix of these test functions."""
        self.tests = TestFunctions(pieces, self.cells)
        self.matrix = self._coarse_matrix(self._operator)
        self._inverse = System(self.matrix, self.boundary.coarse).invert(self._settings, _SINGULAR)

    def solve_once(self, load: Array) -> tuple[Array, Array, float]:
        """ū, ū + u′ and the truncation estimate for one fine load, in one pass over the patches."""
        lift = self._lift()
        recovery = Recovery(self.cells, self._patches, self._operator, load, lift, awaits_resolved=True)
        self.build(recovery.collect)
        resolved = self.resolved(self.tested(load))
        total = self.nesting.transfer.prolong(resolved) + lift + recovery.fine_scales(resolved)
        return resolved, total, self.truncation(load, resolved, total)

    @cached_property
    def source_matrix(self) -> AssembledMatrix:
        """Takes a source in the coarse space to its right-hand side."""
        return self._coarse_matrix(self.nesting.mass)

    def tested(self, load: Array) -> Array:
        """The right-hand side of a fine load."""
        return self.tests.apply(self.cells.condense(self.cells.shared_out(load)))

    def resolved(self, right_hand_sides: Array) -> Array:
        """ū for each column. What the Dirichlet data add is kept until they change."""
        data, last = self.boundary.values()[self.boundary.slots], self._sourceless
        if last is None or anywhere(self.nesting.comm, (data != last[0]).any()):
            # With z the boundary values that ū misses, u = R(ū − Pz) + z + w, and w is a fine scale.
            interpolant, missed = self.boundary.split()
            load = -self.tested(self._operator.apply(missed))
            shifted = solve_with_values(self._inverse, self.matrix.apply, load, interpolant)
            self._sourceless = last = data, shifted + self._functionals.project(missed)
        return last[1] + self._inverse.solve(right_hand_sides)

    def fine_scales(self, load: Array, resolved: Array) -> Array:
        """u′, by another pass over the patches."""
        lift = self._lift()
        known = self.nesting.transfer.prolong(resolved) + lift
        recovery = Recovery(self.cells, self._patches, self._operator, load, known, awaits_resolved=False)
        self._patches.for_each(recovery.collect)
        return lift + recovery.fine_scales(resolved)

    def truncation(self, load: Array, resolved: Array, total: Array) -> float:
        """The relative L² size of the change that the residual of `total` would make to ū."""
        change = self._inverse.solve(self.tested(load - self._operator.apply(total)))
        functions = (to_function(self.nesting.coarse, values) for values in (change, resolved))
        error, size = (assemble_number(ufl.inner(u, u) * ufl.dx, self.nesting.comm) for u in functions)
        return float(np.sqrt(error / max(size, error))) if error else 0.0

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.cells, self.layers, self._settings)

    def _coarse_matrix(self, fine: CellMatrix) -> AssembledMatrix:
        """A fine matrix between the corrected test functions and the coarse basis."""
        transfer = self.nesting.transfer
        loads = self.cells.condense(self.cells.summed(multiply_kinds(fine, transfer.cellwise)))
        return AssembledMatrix(self.tests.matrix(loads), (transfer.coarse.layout,) * 2)

    def _lift(self) -> Array:
        """A fine-scale function with the boundary values that ū misses."""
        missed = self.boundary.split()[1]
        return missed - self.nesting.transfer.prolong(self._functionals.project(missed))


def solve_locally(
    a: ufl.Form,
    L: ufl.Form | PETSc.Vec,
    projector: Projector,
    layers: int | None,
    tolerance: float | None,
    max_iterations: int | None,
    options: Options | None,
    prefix: str | None,
) -> Solution:
    """The method "local" of `fevms.solve`."""
    if tolerance is not None or max_iterations is not None:
        raise InputError('method="local" does not iterate to a tolerance yet')
    problem = Localized(a, projector, 2 if layers is None else layers, options, prefix)
    resolved, total, truncation = problem.solve_once(problem.nesting.load(L))
    return split_solution(problem.nesting, total, resolved, truncation=truncation)


def require_layers(layers: int) -> int:
    """Refuse anything but a whole number from 0 up."""
    if not isinstance(layers, Integral) or layers < 0:
        raise InputError(f"layers must be a whole number from 0 up, got {layers!r}")
    return int(layers)
