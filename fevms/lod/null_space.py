"""Operators with a null space, as in an insulated body or an enclosed flow. The total gets zero mean."""

from collections.abc import Sequence
from dataclasses import replace

from fevms.algebra.arrays import Array
from fevms.algebra.matrices import CellMatrix
from fevms.errors import SingularError
from fevms.projectors.functionals import Functionals
from fevms.projectors.null_space import Mode
from fevms.projectors.unknowns import Unknowns


class Floating:
    """What a null space asks of loads and solutions; without one, both pass unchanged.

    Attributes:
        modes: Its functions.
    """

    def __init__(self, matrix: CellMatrix, functionals: Functionals) -> None:
        self._matrix, self._functionals = matrix, functionals
        self._null = functionals.fine.null_space(matrix)
        self.modes = () if self._null is None else self._null.modes

    def coarse_unknowns(self, modes: Sequence[Mode]) -> Unknowns:
        """Those of a coarse matrix with these null modes, which its round-off must not hide."""
        coarse, names = self._functionals.coarse, [mode.name for mode in modes]
        # Rows can hold nothing but round-off, on a mode as on any other function.
        known = [replace(mode, slack=1e6) for mode in coarse.modes if mode.name in names] if names else []
        return coarse.with_candidates(lambda: known)

    def balanced(self, load: Array) -> Array:
        """The load without an imbalance of round-off or quadrature. A larger one is refused."""
        if self._null is None:
            return load
        apply, fine = self._matrix.apply, self._functionals.fine
        if not all(fine.cancels(lambda x: apply(x, transpose=True), mode) for mode in self.modes):
            raise SingularError(
                f"the operator is singular, with {self.modes[0].name} in its null space but not in its "
                'adjoint\'s, so a closure cannot tell whether a solution exists. Use method="direct".'
            )
        values = self._functionals.boundary.values()
        residual = load - apply(values)
        self._null.require_compatible(residual, apply, values, values)
        return load + self._null.balanced(residual) - residual

    def normalized(self, total: Array) -> Array:
        """A fine function less its part in the null space."""
        return total if self._null is None else self._null.normalized(total)
