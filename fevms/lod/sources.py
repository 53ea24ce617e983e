"""The sources of a closure: Functions in the coarse space, or linear forms on the fine one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import require_finite, to_column
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.errors import InputError
from fevms.lod.equation import CoarseEquation
from fevms.parallel import anywhere
from fevms.scales.copies import refresh

type Source = ufl.Form | PETSc.Vec | fem.Function


@dataclass(frozen=True)
class Load:
    """A source as it was at one time: its coarse load, and on request its fine one."""

    coarse: Array
    fine: Callable[[], Array]


class Sources:
    """Takes sources to loads, at coarse cost for those in the coarse space."""

    def __init__(self, equation: CoarseEquation, mass: CellMatrix) -> None:
        self._equation, self._mass, self._nesting = equation, mass, equation.cells.nesting

    def load(self, source: Source) -> Load:
        """Return the load of a source's present values."""
        if not isinstance(source, fem.Function):
            fine = self._nesting.load(source)
            return Load(self._equation.tested(fine), lambda: fine)
        values = self._values(source)
        return Load(
            self._matrix.apply(values), lambda: self._mass.apply(self._nesting.transfer.prolong(values))
        )

    def fine(self, source: Source) -> Array:
        """Return the fine load alone."""
        if not isinstance(source, fem.Function):
            return self._nesting.load(source)
        return self._mass.apply(self._nesting.transfer.prolong(self._values(source)))

    def follow(self, source: Source | None) -> Callable[[], Load]:
        """Return a call that gives the present load, and computes it only if the source has changed."""
        if source is None:
            transfer = self._nesting.transfer
            zero = Load(
                np.zeros((transfer.coarse.layout.owned, 1)), lambda: np.zeros((transfer.fine.layout.owned, 1))
            )
            return lambda: zero
        load, seen = self.load(source), [each.copy() for each in _data(source)]

        def present() -> Load:
            nonlocal seen, load
            if isinstance(source, ufl.Form):
                refresh(source)
            if anywhere(self._nesting.comm, not all(map(np.array_equal, seen, _data(source)))):
                load, seen = self.load(source), [each.copy() for each in _data(source)]
            return load

        return present

    @cached_property
    def _matrix(self) -> AssembledMatrix:
        return self._equation.on_coarse_basis(self._mass)

    def _values(self, source: fem.Function) -> Array:
        if source.function_space != self._nesting.coarse:
            raise InputError(
                "a source must be a Function in the coarse space, or a linear form on the fine one"
            )
        require_finite(source.x.array, self._nesting.comm)
        return to_column(source)


def _data(source: Source) -> list[Array]:
    """Return the arrays on which a source depends."""
    if isinstance(source, fem.Function):
        return [source.x.array]
    if isinstance(source, PETSc.Vec):
        return [source.array_r]
    if not isinstance(source, ufl.Form):
        return []
    return [*(c.value for c in source.constants()), *(f.x.array for f in source.coefficients())]
