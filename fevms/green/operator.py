"""A bilinear form on the fine space, with G and G′ as solvers on arrays."""

from functools import cached_property, partial

import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.green import choice, flow_blocks
from fevms.green.krylov import ProjectedKrylov
from fevms.green.saddle import SaddlePoint
from fevms.parallel import anywhere
from fevms.projectors.null_space import DeflatedInverse, NullSpace
from fevms.projectors.projector import Projector, functionals_of

# Below this many unknowns, one call of PETSc's solver beats the levels of the elimination.
CONDENSE_FROM = 5000

_SINGULAR = (
    "the operator is singular, or so nearly that fewer than five digits survive: the problem has no "
    "unique solution. Add a Dirichlet or Robin condition or a reaction term, or give the projector the "
    "null_space, and check the coefficients. A good conductor that only a poor one holds has this effect "
    "from a contrast of about 1e8 on; lower the contrast, which hardly changes the solution."
)


class Operator:
    """The matrix A with the projector's conditions. A solver is set up at first use, and kept until `update`.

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
        settings: Settings | None = None,
        tolerance: float = 1e-12,
        few_solves: bool = False,
    ) -> None:
        self.form, self._tolerance, self._few_solves = form, tolerance, few_solves
        self.functionals = functionals_of(projector)
        self.nesting, self.boundary = self.functionals.nesting, self.functionals.boundary
        self.settings = (settings or Settings()).in_dimension(self.nesting.refinement.dimension)
        self._plans: dict[str, Plan] = {}
        self._retreat = choice.Retreat(self.nesting)
        self.update()

    def update(self) -> None:
        """Take the present values of the form's coefficients. The compiled form and the plans stay."""
        for stale in ("matrix", "inverse", "constrained"):  # first, so that two factorizations never coexist
            self.__dict__.pop(stale, None)
        self._lifted: tuple[Array, Array] | None = None
        self.functionals.follow_meshes()
        if self._retreat.is_taken and not self.settings.direct:
            self.settings = self.settings.standard()
        large = self.nesting.dofs.layout.size >= CONDENSE_FROM
        self.matrix: Matrix = self.nesting.matrix(self.form, cellwise=self.settings.direct and large)
        self.weak = self.functionals.spaces.weak_modes(self.form, self.matrix)

    def solution(self, load: Array, once: bool = False) -> Array:
        """Return the fine solution, with the Dirichlet data. For `once` alone, no factors are kept."""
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
        """Return the coefficients of u′ = G′(f − Lū) in the nesting's holder."""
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
        """The solver that applies G = A⁻¹."""
        # The solvers must not refer to this object, or their memory would wait for the garbage collector.
        matrix, settings, functionals, tolerance = (
            self.matrix,
            self.settings,
            self.functionals,
            self._tolerance,
        )
        plan, retreat = self._plan("G"), self._retreat

        def iterate(system: System) -> Inverse:
            if isinstance(matrix, CellMatrix):
                return flow_blocks.FlowInverse(system, matrix, functionals, tolerance)
            return system.invert(settings, _SINGULAR)

        def with_fallback(system: System) -> Inverse:
            name = flow_blocks.ROUTE if settings.direct else settings.method
            factorize = partial(system.invert, settings.standard(), _SINGULAR, plan)
            return choice.WithFallback(name, partial(iterate, system), factorize, retreat)

        solver = with_fallback if self._by_blocks() or (settings.falls_back and not settings.direct) else None
        return functionals.fine.invert(matrix, settings, _SINGULAR, plan, solver, self.weak)

    @cached_property
    def constrained(self) -> SaddlePoint | ProjectedKrylov | choice.WithFallback:
        """The solver that applies G′, which is A⁻¹ constrained to the fine scales."""
        settings, problem = self.settings, (self.matrix, self.functionals)
        if settings.direct:
            return SaddlePoint(*problem, settings, self._plan("G′"))
        if not settings.falls_back:
            return ProjectedKrylov(*problem, settings)
        iterate = partial(ProjectedKrylov, *problem, settings)
        factorize = partial(SaddlePoint, *problem, settings.standard(), self._plan("G′"))
        return choice.WithFallback(settings.method, iterate, factorize, self._retreat)

    def _by_blocks(self) -> bool:
        """Return whether to iterate on a flow. Many loads prefer factors, which serve one 20 times faster."""
        size, dimension = self.nesting.dofs.layout.size, self.nesting.refinement.dimension
        return (
            not self._retreat.is_taken
            and choice.takes_blocks(self.settings.given, dimension, size)
            and (self._few_solves or not self._retreat.fits())
            and flow_blocks.suits_blocks(self.functionals, self.matrix)
        )

    def _plan(self, name: str) -> Plan:
        by_cells = isinstance(self.matrix, CellMatrix)
        if name not in self._plans or (self._plans[name].hierarchy is not None) != by_cells:
            self._plans[name] = Plan(self.nesting.hierarchy if by_cells else None)
        return self._plans[name]


def null_space_of(inverse: Inverse) -> NullSpace | None:
    """Return the null space of the matrix behind an inverse, if it has one."""
    return inverse.null_space if isinstance(inverse, DeflatedInverse) else None
