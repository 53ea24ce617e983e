"""A bilinear form on the fine space, with G and G′ as solvers on arrays."""

from functools import cached_property

import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.inverse import Inverse, System, solve_with_values
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green.krylov import ProjectedKrylov
from fevms.green.saddle import SaddlePoint
from fevms.projectors.functionals import Functionals
from fevms.projectors.projector import Projector
from fevms.scales.nesting import flux_dofs

# Below this many unknowns, one call of PETSc's solver beats the levels of the elimination.
CONDENSE_FROM = 5000

_SINGULAR = (
    "the operator is singular, or so nearly that fewer than five digits survive: the problem has no "
    "unique solution. Add a Dirichlet or Robin condition or a reaction term, and check the coefficients."
)
_SINGULAR_ON_FINE_SCALES = (
    "G′ does not exist on this fine space: the operator is singular on the fine scales, or the fine space "
    "has too few unknowns per coarse cell for this projector. Refine it, or raise its degree."
)


class Operator:
    """A, with the projector's Dirichlet conditions. Each solver is set up when first used.

    Attributes:
        matrix: A, as element matrices if the elimination can use them.
    """

    def __init__(
        self, form: ufl.Form, projector: Projector, options: Options | None, prefix: str | None
    ) -> None:
        self.functionals = functionals_of(projector)
        self.nesting, self.boundary = self.functionals.nesting, self.functionals.boundary
        self.settings = Settings.of(options, prefix, self.nesting.refinement.dimension)
        # The inner blocks of a mixed problem are singular, so its pivots need a global choice.
        primal = not self.nesting.fine.ufl_element().is_mixed
        large = self.nesting.dofs.layout.size >= CONDENSE_FROM
        self.matrix: Matrix = self.nesting.matrix(form, cellwise=self.settings.direct and primal and large)

    def solution(self, load: Array) -> Array:
        """The fine solution, with the Dirichlet data."""
        return solve_with_values(self.inverse, self.matrix.apply, load, self.boundary.values())

    def fine_scales(self, load: Array, resolved: Array) -> Array:
        """The coefficients of u′ = G′(f − Lū) in the nesting's holder."""
        constraints, known = self.functionals.matrix, self.boundary.values()
        if not self.nesting.nested:
            # Lū has point sources and dipoles on the cell boundaries. Since G(Lū) = ū, the sum ū + u′ is
            # the continuous function that meets the fine-scale equation and has ū's moments.
            moments = self.functionals.gram.apply(resolved) - constraints.apply(known)
            total = known + self.constrained.solve(load - self.matrix.apply(known), moments)
            return self.nesting.difference(total, resolved)
        coarse = self.nesting.transfer.prolong(resolved)
        missed = (known - coarse) * self.boundary.fine[:, None]
        residual = load - self.matrix.apply(coarse + missed)
        return missed + self.constrained.solve(residual, -constraints.apply(missed))

    @cached_property
    def inverse(self) -> Inverse:
        """G."""
        return self._invert(self._system, _SINGULAR)

    @cached_property
    def constrained(self) -> SaddlePoint | ProjectedKrylov:
        """G′."""
        if not self.settings.direct:
            return ProjectedKrylov(self.matrix, self.functionals, self.settings)
        return SaddlePoint(
            self._system, self.functionals, lambda system: self._invert(system, _SINGULAR_ON_FINE_SCALES)
        )

    @property
    def _system(self) -> System:
        return System(self.matrix, self.boundary.fine, flux_dofs(self.nesting.fine, self.nesting.dofs))

    def _invert(self, system: System, singular: str) -> Inverse:
        by_cells = isinstance(system.matrix, CellMatrix)
        return system.invert(self.settings, singular, self.nesting.hierarchy if by_cells else None)


def functionals_of(projector: Projector) -> Functionals:
    """The functionals behind a user's projector."""
    if not isinstance(projector, Projector):
        raise InputError(f"expected a fevms.Projector, got a {type(projector).__name__}")
    return projector.functionals
