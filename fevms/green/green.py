"""The public face of the fine-scale Green's operator."""

from collections.abc import Callable, Iterator, Sequence
from typing import overload

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array, chunks
from fevms.algebra.assembly import to_function, to_functions
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green import dense
from fevms.green.operator import Operator
from fevms.green.solution import Solution, split_solution
from fevms.projectors.fields import field_shapes
from fevms.projectors.projector import Projector
from fevms.report import Report, recording
from fevms.scales.nesting import Nesting
from fevms.scales.points import as_points

type Residual = ufl.Form | PETSc.Vec


class FineScaleGreen:
    """G′ = G − Gμᵀ(μGμᵀ)⁻¹μG for a bilinear form and a projector, factorized once.

    It keeps the values that the form's coefficients have now, until `update`. For the G′ of a nonlinear
    problem about the state that u holds, pass `ufl.derivative(F, u)`.

    Args:
        a: The operator, on the fine space; it need not be symmetric.
        projector: Defines the fine scales, and gives the Dirichlet boundary.
        petsc_options: For the fine solver. A `pc_type` other than "lu" or "cholesky" selects a Krylov
            method with that preconditioner on A.
        petsc_options_prefix: Its prefix in PETSc's options database.
    """

    def __init__(
        self,
        a: ufl.Form,
        projector: Projector,
        *,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        with recording() as self._set_up:
            self._operator = Operator(a, projector, Settings.of(petsc_options, petsc_options_prefix))
            self._operator.constrained  # noqa: B018  A G′ that does not exist is refused here.
        self._nesting = self._operator.nesting

    def update(self) -> None:
        """Take the present values of the coefficients.

        Nothing is compiled or planned anew, and a system is factorized again when it is next used.
        """
        with recording() as self._set_up:
            self._operator.update()

    def solve(self, L: Residual) -> Solution:
        """Solve a(u, v) = L(v) with the projector's present conditions, and split u into ū + u′.

        The first call factorizes A, and later ones only substitute.

        Args:
            L: A linear form, or its assembled vector. A form that is kept is compiled once.
        """
        operator, earlier = self._operator, self._set_up
        with recording(Report(list(earlier.routes), list(earlier.fallbacks))) as self._set_up:
            total = operator.solution(self._nesting.load(L))
            return split_solution(
                self._nesting, total, operator.functionals.project(total), report=self._set_up
            )

    @overload
    def __call__(self, residual: Sequence[Residual]) -> list[fem.Function]: ...
    @overload
    def __call__(self, residual: Residual) -> fem.Function: ...
    def __call__(self, residual: Residual | Sequence[Residual]) -> fem.Function | list[fem.Function]:
        """Return G′r for a linear form or an assembled vector r, or for each of a list of them."""
        return self._apply(residual, transpose=False)

    def adjoint(self, residual: Residual | Sequence[Residual]) -> fem.Function | list[fem.Function]:
        """Return G′*r, which is G′r for the adjoint operator."""
        return self._apply(residual, transpose=True)

    def fine_scales(self, L: ufl.Form, resolved: fem.Function) -> fem.Function:
        """Return u′ = G′(f − Lū), with the part of the Dirichlet data that ū misses.

        A discontinuous ū has a residual on the cell boundaries too, and gives a discontinuous u′.
        """
        operator, nesting = self._operator, self._nesting
        coefficients = nesting.coefficients(resolved)
        unresolved = operator.fine_scales(nesting.load(L), coefficients)
        return to_function(nesting.holder, unresolved, "unresolved")

    def kernel(self, source: npt.ArrayLike, *, component: int | None = None) -> fem.Function:
        """Return g′(·, s) for one source point s.

        Args:
            component: The component that the source acts in. By default the last, if that is a scalar
                field: u for "mixed", but the pressure for a flow, where 0 is a force along x.
        """
        return self.kernels(self._one_point(source), component=component)[0]

    def kernels(self, sources: npt.ArrayLike, *, component: int | None = None) -> list[fem.Function]:
        """Return g′(·, s) for each of many source points, solved together."""
        blocks = kernel_columns(self._nesting, self._solve, sources, component)
        return [
            function for block in blocks for function in to_functions(self._nesting.fine, block, "kernel")
        ]

    def full_kernel(self, source: npt.ArrayLike, *, component: int | None = None) -> fem.Function:
        """Return g(·, s), the Green's function of the operator itself. The first call factorizes A."""
        (column,) = kernel_columns(
            self._nesting, self._operator.inverse.solve, self._one_point(source), component
        )
        return to_function(self._nesting.fine, column, "full_kernel")

    def kernel_values(
        self, points: npt.ArrayLike, sources: npt.ArrayLike, *, component: int | None = None
    ) -> Array:
        """Return g′(x, s) as an array of shape (points, sources), on every rank.

        Args:
            component: The component of both the source and the value, as for `kernel`.
        """
        at_points = self._nesting.at_points(as_points(points, self._nesting.fine.mesh))
        index = _component_index(self._nesting, component)
        blocks = kernel_columns(self._nesting, self._solve, sources, index)
        none = at_points.apply(np.zeros((self._nesting.dofs.layout.owned, 0)))[:, index]
        return np.hstack([none, *(at_points.apply(block)[:, index] for block in blocks)])

    def dense_pieces(self) -> dense.DensePieces:
        """Return the named tuple (g_mu, mu_g_mu, mu_g) of dense PETSc matrices Gμᵀ, μGμᵀ and μG."""
        return dense.dense_pieces(self._operator)

    def dense(self) -> PETSc.Mat:
        """Return G′ as a dense PETSc matrix, from loads to coefficients of the fine space."""
        return dense.dense_green(self._operator)

    def _solve(self, loads: Array, transpose: bool = False) -> Array:
        return self._operator.constrained.solve(loads, transpose=transpose)

    def _apply(
        self, residual: Residual | Sequence[Residual], transpose: bool
    ) -> fem.Function | list[fem.Function]:
        if not isinstance(residual, list | tuple):
            return self._apply([residual], transpose)[0]
        results = []
        for part in chunks(len(residual), self._nesting.dofs.layout.size, dense.COLUMN_BUDGET):
            loads = np.hstack([self._nesting.load(each) for each in residual[part]])
            results += to_functions(self._nesting.fine, self._solve(loads, transpose=transpose), "unresolved")
        return results

    def _one_point(self, source: npt.ArrayLike) -> Array:
        points = as_points(source, self._nesting.fine.mesh)
        if len(points) != 1:
            raise InputError(f"expected one source point, got {len(points)}. kernels() takes many.")
        return points


def kernel_columns(
    nesting: Nesting, solve: Callable[[Array], Array], sources: npt.ArrayLike, component: int | None = None
) -> Iterator[Array]:
    """Return the responses to unit point sources, a block of columns at a time."""
    points = as_points(sources, nesting.fine.mesh)
    index, at_sources = _component_index(nesting, component), nesting.at_points(points)
    for part in chunks(len(points), nesting.dofs.layout.size, dense.COLUMN_BUDGET):
        yield solve(at_sources.sources(index, part))


def _component_index(nesting: Nesting, component: int | None) -> int:
    count = nesting.fine.value_size
    if component is None and (count == 1 or field_shapes(nesting.fine)[-1] == ()):
        return count - 1
    if component is None or component not in range(count):
        raise InputError(f"say in which component the source acts: component = 0 to {count - 1}")
    return component
