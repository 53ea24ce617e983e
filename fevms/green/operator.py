"""A bilinear form on the fine space, with G and G′ as solvers on arrays."""

from functools import cached_property, partial

import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Options, Settings
from fevms.green.flow_blocks import FlowInverse, suits_blocks
from fevms.green.krylov import ProjectedKrylov
from fevms.green.saddle import SaddlePoint
from fevms.parallel import anywhere
from fevms.projectors.null_space import DeflatedInverse, NullSpace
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

    Args:
        tolerance: By how much G lowers the residual, where it chooses to iterate.
        few_solves: Whether G serves so few loads that iterating can beat a factorization that fits in memory.

    Attributes:
        matrix: A, as element matrices if the elimination can use them.
        weak: The modes on which A is singular or nearly so, or None.
    """

    def __init__(
        self,
        form: ufl.Form,
        projector: Projector,
        options: Options | None,
        prefix: str | None,
        tolerance: float = 1e-12,
        few_solves: bool = False,
    ) -> None:
        self.form, self._tolerance, self._few_solves = form, tolerance, few_solves
        self.functionals = functionals_of(projector)
        self.nesting, self.boundary = self.functionals.nesting, self.functionals.boundary
        self.settings = Settings.of(options, prefix, self.nesting.refinement.dimension)
        self._plans: dict[str, Plan] = {}
        self._failures: list[str] = []
        self.update()

    def update(self) -> None:
        """Take the present values of the form's coefficients. The compiled form and the plans stay."""
        for stale in ("matrix", "inverse", "constrained"):  # first, so that two factorizations never coexist
            self.__dict__.pop(stale, None)
        self._lifted: tuple[Array, Array] | None = None
        self.functionals.follow_meshes()
        large = self.nesting.dofs.layout.size >= CONDENSE_FROM
        self.matrix: Matrix = self.nesting.matrix(self.form, cellwise=self.settings.direct and large)
        self.weak = self.functionals.spaces.weak_modes(self.form, self.matrix)

    def solution(self, load: Array, once: bool = False) -> Array:
        """The fine solution, with the Dirichlet data. For `once` alone, the factors need not be kept."""
        values = self.boundary.values()
        if self._lifted is None or anywhere(self.nesting.comm, (values != self._lifted[0]).any()):
            self._lifted = (
                values,
                self.matrix.apply(values) if anywhere(self.nesting.comm, values.any()) else values,
            )
        residual = load - self._lifted[1]
        fine = self.functionals.fine
        if once and self.weak is None and fine.frames is None and not self._by_blocks():
            system = fine.system(self.matrix, fine.fixed)
            if self.settings.direct and isinstance(self.matrix, CellMatrix):
                return values + system.solve_once(residual, self.settings, _SINGULAR, self._plan("G"))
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
        matrix, settings, functionals, plan = self.matrix, self.settings, self.functionals, self._plan("G")

        def by_blocks(system: System) -> Inverse:
            assert isinstance(matrix, CellMatrix)
            factorize = partial(system.invert, settings, _SINGULAR, plan)
            return FlowInverse(system, matrix, functionals, self._tolerance, factorize, self._failures)

        solver = by_blocks if self._by_blocks() else None
        return functionals.fine.invert(matrix, settings, _SINGULAR, plan, solver, self.weak)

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

    def _by_blocks(self) -> bool:
        """Once the block preconditioner has failed, later values of the form are spared the attempt."""
        return not self._failures and suits_blocks(
            self.functionals, self.matrix, self.settings, self._few_solves
        )

    def _invert(self, name: str, unknowns: Unknowns, matrix: Matrix, singular: str) -> Inverse:
        return unknowns.invert(matrix, self.settings, singular, self._plan(name))

    def _plan(self, name: str) -> Plan:
        if name not in self._plans:
            self._plans[name] = Plan(self.nesting.hierarchy if isinstance(self.matrix, CellMatrix) else None)
        return self._plans[name]


def null_space_of(inverse: Inverse) -> NullSpace | None:
    """The null space of the matrix behind an inverse, if it has one."""
    return inverse.null_space if isinstance(inverse, DeflatedInverse) else None
