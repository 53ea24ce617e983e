"""A bilinear form on the fine space, with G and G′ as solvers on arrays."""

from functools import cached_property

import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Options, Settings
from fevms.green.krylov import ProjectedKrylov
from fevms.green.saddle import SaddlePoint
from fevms.parallel import anywhere
from fevms.projectors.null_space import NullSpace, PseudoInverse
from fevms.projectors.projector import Projector, functionals_of
from fevms.projectors.unknowns import Unknowns

# Below this many unknowns, one call of PETSc's solver beats the levels of the elimination.
CONDENSE_FROM = 5000

_SINGULAR = (
    "the operator is singular, or so nearly that fewer than five digits survive: the problem has no "
    "unique solution. Add a Dirichlet or Robin condition or a reaction term, or give the projector the "
    "null_space, and check the coefficients."
)
_SINGULAR_ON_FINE_SCALES = (
    "G′ does not exist on this fine space: the operator is singular on the fine scales, or the fine space "
    "has too few unknowns per coarse cell for this projector. Refine it, or raise its degree."
)


class Operator:
    """A, with the projector's conditions. Each solver is set up when first used, and kept until `update`.

    Attributes:
        matrix: A, as element matrices if the elimination can use them.
    """

    def __init__(
        self, form: ufl.Form, projector: Projector, options: Options | None, prefix: str | None
    ) -> None:
        self.form = form
        self.functionals = functionals_of(projector)
        self.nesting, self.boundary = self.functionals.nesting, self.functionals.boundary
        self.settings = Settings.of(options, prefix, self.nesting.refinement.dimension)
        self._plans: dict[str, Plan] = {}
        self.update()

    def update(self) -> None:
        """Take the present values of the form's coefficients. The compiled form and the plans stay."""
        for stale in ("matrix", "inverse", "constrained"):  # first, so that two factorizations never coexist
            self.__dict__.pop(stale, None)
        self._lifted: tuple[Array, Array] | None = None
        self.functionals.follow_meshes()
        large = self.nesting.dofs.layout.size >= CONDENSE_FROM
        self.matrix: Matrix = self.nesting.matrix(self.form, cellwise=self.settings.direct and large)

    def solution(self, load: Array, once: bool = False) -> Array:
        """The fine solution, with the Dirichlet data. For `once` alone, the factors need not be kept."""
        values = self.boundary.values()
        if self._lifted is None or anywhere(self.nesting.comm, (values != self._lifted[0]).any()):
            self._lifted = (
                values,
                self.matrix.apply(values) if anywhere(self.nesting.comm, values.any()) else values,
            )
        residual = load - self._lifted[1]
        if once and self.settings.direct and isinstance(self.matrix, CellMatrix):
            x = self.functionals.fine.solve_once(
                self.matrix, residual, self.settings, _SINGULAR, self._plan("G")
            )
            if x is not None:
                return values + x
        if (null := null_space_of(self.inverse)) is not None:
            null.require_compatible(residual, self.matrix.apply, values, values)
        return values + self.inverse.solve(residual)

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
        missed = self.functionals.fine.fixed_part(known - coarse)
        residual = load - self.matrix.apply(coarse + missed)
        return missed + self.constrained.solve(residual, -constraints.apply(missed))

    @cached_property
    def inverse(self) -> Inverse:
        """G."""
        return self._invert("G", self.functionals.fine, self.matrix, _SINGULAR)

    @cached_property
    def constrained(self) -> SaddlePoint | ProjectedKrylov:
        """G′."""
        if not self.settings.direct:
            return ProjectedKrylov(self.matrix, self.functionals, self.settings)
        return SaddlePoint(
            self.matrix,
            self.functionals,
            lambda unknowns, matrix: self._invert("G′", unknowns, matrix, _SINGULAR_ON_FINE_SCALES),
        )

    def _invert(self, name: str, unknowns: Unknowns, matrix: Matrix, singular: str) -> Inverse:
        return unknowns.invert(matrix, self.settings, singular, self._plan(name))

    def _plan(self, name: str) -> Plan:
        if name not in self._plans:
            self._plans[name] = Plan(self.nesting.hierarchy if isinstance(self.matrix, CellMatrix) else None)
        return self._plans[name]


def null_space_of(inverse: Inverse) -> NullSpace | None:
    """The null space of the matrix behind an inverse, if it has one."""
    return inverse.null_space if isinstance(inverse, PseudoInverse) else None
