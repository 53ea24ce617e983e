"""The public face of the localized closure: a sparse coarse problem whose solution is nearly Pu."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import overload

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array, chunks
from fevms.algebra.assembly import require_finite, to_column, to_function, to_functions
from fevms.algebra.matrices import from_triplets, triplets
from fevms.algebra.options import Options
from fevms.closure import file as closure_file
from fevms.closure.localized import Localized
from fevms.errors import InputError
from fevms.projectors.projector import Projector
from fevms.scales.nesting import Nesting

type Source = ufl.Form | fem.Function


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
        self._problem = Localized(a, projector, layers, petsc_options, petsc_options_prefix)
        self._problem.build()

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
        """Read a saved closure on any number of ranks, if it is that of `a` and `projector`."""
        closure = cls.__new__(cls)
        closure._problem = problem = Localized(a, projector, 0, petsc_options, petsc_options_prefix)
        problem.layers, pieces = closure_file.read(path, problem.cells)
        problem.adopt(pieces)
        return closure

    def save(self, path: str | PathLike[str]) -> None:
        """Write the closure to one file, whole or not at all."""
        closure_file.write(path, self.layers, self._problem.tests.pieces, self._problem.cells)

    @property
    def layers(self) -> int:
        """The size of the patches."""
        return self._problem.layers

    def matrix(self) -> PETSc.Mat:
        """The sparse coarse matrix, with rows of the identity at Dirichlet unknowns."""
        layout = self._nesting.transfer.coarse.layout
        fixed = layout.start + np.flatnonzero(self._problem.boundary.coarse)
        rows, columns, values = triplets(self._problem.matrix.matrix)
        rows, columns = np.concatenate([rows, fixed]), np.concatenate([columns, fixed])
        return from_triplets(layout, layout, rows, columns, np.append(values, np.ones(len(fixed))))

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
        results = []
        for part in chunks(len(source), self._nesting.transfer.coarse.layout.size, 2**22):
            loads = np.hstack([self._coarse_load(each) for each in source[part]])
            results += to_functions(self._nesting.coarse, self._problem.resolved(loads), "resolved")
        return results

    def fine_scales(self, source: Source, resolved: fem.Function) -> fem.Function:
        """u′ ≈ G′(f − Lū). This solves every patch again, which takes about as long as building did."""
        unresolved = self._problem.fine_scales(self._fine_load(source), self._nesting.coefficients(resolved))
        return to_function(self._nesting.fine, unresolved, "unresolved")

    def truncation(self, source: Source, resolved: fem.Function, unresolved: fem.Function) -> float:
        """An estimate of ‖ū − Pu‖/‖ū‖ in L²: the change that the residual of ū + u′ would make to ū."""
        if not isinstance(unresolved, fem.Function) or unresolved.function_space != self._nesting.fine:
            raise InputError("u′ must be a Function in the fine space, such as fine_scales returns")
        coefficients = self._nesting.coefficients(resolved)
        total = self._nesting.transfer.prolong(coefficients) + to_column(unresolved)
        return self._problem.truncation(self._fine_load(source), coefficients, total)

    @property
    def _nesting(self) -> Nesting:
        return self._problem.nesting

    def _coarse_load(self, source: Source) -> Array:
        if isinstance(source, fem.Function):
            return self._problem.source_matrix.apply(self._coarse_source(source))
        return self._problem.tested(self._nesting.load(source))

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
