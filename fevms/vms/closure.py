"""The localized closure: a sparse coarse problem whose solution is nearly Pu."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import NamedTuple, overload

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array, chunks
from fevms.algebra.assembly import assemble_number, require_finite, to_column, to_function, to_functions
from fevms.algebra.inverse import solve_with_values, sparse_inverse
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, from_triplets, triplets
from fevms.algebra.solvers import Options, Settings
from fevms.errors import InputError
from fevms.green.cells import CondensedCells
from fevms.green.operator import functionals_of
from fevms.green.patches import Patches
from fevms.parallel import anywhere, failing_together
from fevms.projectors.projector import Projector
from fevms.scales.transfer import multiply_kinds
from fevms.vms import closure_file
from fevms.vms.correctors import Pieces, TestFunctions, corrected

type Source = ufl.Form | fem.Function

_SINGULAR = "the closure's coarse matrix is singular. Check that the problem has a unique solution, or use more layers."


class Closure:
    """The coarse equation with u′ eliminated by a G′ that is cut off at patches of coarse cells.

    It keeps the values that the form's coefficients have now, and never factorizes the fine operator.

    Args:
        a: The operator, on the fine space, with dx and ds integrals.
        projector: One with a continuous coarse space; "quasi" localizes best.
        layers: The layers of coarse cells around each cell that make up its patch.
        petsc_options: For the coarse solver, and for patches too large for a dense one.
        petsc_options_prefix: Their prefix in PETSc's options database.
    """

    def __init__(
        self,
        a: ufl.Form,
        projector: Projector,
        *,
        layers: int = 2,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._layers = require_layers(layers)
        self._condense(a, projector, petsc_options, petsc_options_prefix)
        self._factorize(corrected(self._cells, self._patches, self._operator, self._boundary.coarse))

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        a: ufl.Form,
        projector: Projector,
        *,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> Closure:
        """Read a saved closure on any number of ranks, after checking that it is that of `a` and `projector`."""
        closure = cls.__new__(cls)
        closure._condense(a, projector, petsc_options, petsc_options_prefix)
        closure._layers, pieces = closure_file.read(path, closure._cells)
        closure._factorize(pieces)
        return closure

    def save(self, path: str | PathLike[str]) -> None:
        """Write the closure to one file, whole or not at all."""
        closure_file.write(path, self._layers, self._tests.pieces, self._cells)

    @property
    def layers(self) -> int:
        """The size of the patches."""
        return self._layers

    def matrix(self) -> PETSc.Mat:
        """The sparse coarse matrix, with rows of the identity at Dirichlet unknowns."""
        layout = self._nesting.transfer.coarse.layout
        fixed = layout.start + np.flatnonzero(self._boundary.coarse)
        entries = zip(triplets(self._matrix.matrix), (fixed, fixed, np.ones(len(fixed))), strict=True)
        return from_triplets(layout, layout, *(np.concatenate(pair) for pair in entries))

    @overload
    def solve(self, source: Sequence[Source]) -> list[fem.Function]: ...
    @overload
    def solve(self, source: Source) -> fem.Function: ...
    def solve(self, source: Source | Sequence[Source]) -> fem.Function | list[fem.Function]:
        """ū for a source, or for each of a list of them.

        Args:
            source: f as a Function in the coarse space, which costs coarse work only, or a linear form
                on the fine space, which costs one pass over the fine cells.
        """
        if not isinstance(source, list | tuple):
            return self.solve([source])[0]
        lift, results = self._lift(), []
        for part in chunks(len(source), self._nesting.transfer.coarse.layout.size, 2**22):
            loads = np.hstack([self._coarse_load(each) for each in source[part]])
            resolved = lift.resolved + self._inverse.solve(loads)
            results += to_functions(self._nesting.coarse, resolved, "resolved")
        return results

    def fine_scales(self, source: Source, resolved: fem.Function) -> fem.Function:
        """u′ ≈ G′(f − Lū). This solves every patch again, which takes about as long as building did."""
        nesting, cells, patches, lift = self._nesting, self._cells, self._patches, self._lift()
        known = nesting.transfer.prolong(nesting.coefficients(resolved)) + lift.unresolved
        residual = cells.shared_out(self._fine_load(source)) - cells.summed(self._operator, known)
        loads = cells.condense(residual)
        at_ports = np.zeros((patches.layout.local + 1, *loads.shape[1:]))
        with failing_together(nesting.comm):
            for centres, solutions in patches.solve(loads):
                for centre, solution in zip(centres, solutions, strict=True):
                    at_ports[patches.members[centre, : len(solution)]] += solution
        local = np.zeros((nesting.dofs.layout.local + 1, 1))
        local[nesting.dofs.table] = cells.expand(residual, patches.layout.accumulate(at_ports))
        return to_function(nesting.fine, lift.unresolved + local[: nesting.dofs.layout.owned], "unresolved")

    def truncation(self, source: Source, resolved: fem.Function, unresolved: fem.Function) -> float:
        """An estimate of ‖ū − Pu‖/‖ū‖ in L²: the change that the residual of ū + u′ would make to ū."""
        nesting = self._nesting
        if not isinstance(unresolved, fem.Function) or unresolved.function_space != nesting.fine:
            raise InputError("u′ must be a Function in the fine space, such as fine_scales returns")
        total = nesting.transfer.prolong(nesting.coefficients(resolved)) + to_column(unresolved)
        residual = self._fine_load(source) - self._operator.apply(total)
        change = to_function(nesting.coarse, self._inverse.solve(self._tested(residual)))
        error, size = (assemble_number(ufl.inner(u, u) * ufl.dx, nesting.comm) for u in (change, resolved))
        return float(np.sqrt(error / max(size, error))) if error else 0.0

    def _condense(
        self, a: ufl.Form, projector: Projector, options: Options | None, prefix: str | None
    ) -> None:
        self._functionals = functionals = functionals_of(projector)
        self._nesting, self._boundary = functionals.nesting, functionals.boundary
        if not self._nesting.nested or self._nesting.fine.ufl_element().is_mixed:
            raise InputError(
                'a closure needs a continuous coarse space. Use the projector "quasi", for example.'
            )
        self._settings = Settings.of(options, prefix, self._nesting.refinement.dimension)
        self._operator = self._nesting.cell_matrix(a)
        self._cells = CondensedCells(self._operator, functionals)
        self._last_lift: _Lift | None = None

    def _factorize(self, pieces: Pieces) -> None:
        self._tests = TestFunctions(pieces, self._cells)
        self._matrix = self._coarse_matrix(self._operator)
        self._inverse = sparse_inverse(self._matrix, self._boundary.coarse, self._settings, _SINGULAR)

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self._cells, self._layers, self._settings)

    @cached_property
    def _source_matrix(self) -> AssembledMatrix:
        return self._coarse_matrix(self._nesting.mass)

    def _coarse_matrix(self, fine: CellMatrix) -> AssembledMatrix:
        """A fine matrix between the corrected test functions and the coarse basis."""
        transfer = self._nesting.transfer
        loads = self._cells.condense(self._cells.summed(multiply_kinds(fine, transfer.cellwise)))
        return AssembledMatrix(self._tests.matrix(loads), (transfer.coarse.layout,) * 2)

    def _tested(self, load: Array) -> Array:
        return self._tests.apply(self._cells.condense(self._cells.shared_out(load)))

    def _coarse_load(self, source: Source) -> Array:
        if isinstance(source, fem.Function):
            return self._source_matrix.apply(self._coarse_source(source))
        return self._tested(self._nesting.load(source))

    def _fine_load(self, source: Source) -> Array:
        if isinstance(source, fem.Function):
            return self._nesting.mass.apply(self._nesting.transfer.prolong(self._coarse_source(source)))
        return self._nesting.load(source)

    def _coarse_source(self, source: fem.Function) -> Array:
        if source.function_space != self._nesting.coarse:
            raise InputError(
                "a source must be a Function in the coarse space, or a linear form on the fine one"
            )
        require_finite(source.x.array, self._nesting.comm)
        return to_column(source)

    def _lift(self) -> _Lift:
        """What the Dirichlet data add, kept until they change."""
        values = self._boundary.values()
        data, last = values[self._boundary.slots], self._last_lift
        if last is not None and not anywhere(self._nesting.comm, (data != last.data).any()):
            return last
        transfer, coarse = self._nesting.transfer, self._boundary.interpolate(values)
        missed = np.where(self._boundary.fine[:, None], values - transfer.prolong(coarse), 0)
        load, projected = -self._tested(self._operator.apply(missed)), self._functionals.project(missed)
        resolved = projected + solve_with_values(self._inverse, self._matrix.apply, load, coarse)
        self._last_lift = _Lift(data, resolved, missed - transfer.prolong(projected))
        return self._last_lift


class _Lift(NamedTuple):
    data: Array  # the values at the fixed fine unknowns
    resolved: Array  # ū without a source
    unresolved: Array  # a fine-scale function with the boundary values that ū misses


def require_layers(layers: int) -> int:
    """Refuse anything but a whole number from 0 up."""
    if not isinstance(layers, Integral) or layers < 0:
        raise InputError(f"layers must be a whole number from 0 up, got {layers!r}")
    return int(layers)
