"""The operator of a time step of a large 3D flow: applied from its form, and inverted by flexible GMRES."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import fem

from fevms import backend, report
from fevms.algebra.arrays import Array, Map
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import MatrixFree
from fevms.algebra.matrix_free import Krylov
from fevms.algebra.options import Settings
from fevms.errors import ConvergenceError, SolverError
from fevms.green.operator import Operator
from fevms.green.splitting.coefficients import coefficient_integrals
from fevms.green.splitting.correction import PressureCorrection
from fevms.parallel import anywhere
from fevms.projectors.fields import SpaceField
from fevms.projectors.functionals import Functionals
from fevms.projectors.null_space import Levels, WeakModes
from fevms.projectors.projector import Projector, functionals_of
from fevms.scales.hierarchy import cell_hierarchy

# The unknowns from which the iteration beats a solve by kept factors: if it gains one digit, and if many.
ROUGHLY_FROM, SHARPLY_FROM = 10_000, 50_000
_STEPS_PER_DIGIT = 25  # A step within the Courant limit takes 2 to 5. With more, a factorization is faster.
_SINGULAR = "the coarse system of a time step is singular"
_ROUTE = "flexible GMRES on pressure corrections"


def suits_splitting(
    functionals: Functionals, settings: Settings, rough: bool, galerkin: bool = False
) -> bool:
    """Return whether this is a large 3D flow on Lagrange elements, and no option has chosen its solver.

    Args:
        rough: Whether its solves are few, or need to gain only a digit or so.
    """
    nesting, roles = functionals.nesting, [field.role.name for field in functionals.fields]
    size = (functionals.coarse if galerkin else functionals.fine).layout.size
    if (
        nesting.refinement.dimension < 3
        or size < (ROUGHLY_FROM if rough else SHARPLY_FROM)
        or settings.given
        or not settings.direct
    ):
        return False
    if sorted(role for role in roles if role != "value") != ["pressure", "velocity"]:
        return False
    return all(
        not element.is_mixed
        and not element.discontinuous
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.dof_transformations_are_permutations
        for element in (nesting.coarse if galerkin else nesting.fine).ufl_element().sub_elements
    )


class SplitOperator:
    """A bilinear form with a mass term, under the projector's conditions. No matrix of it is stored.

    Args:
        tolerance: By how much a solve lowers the residual of the flow, and of each carried field.
        galerkin: Whether to act on the coarse space, with the integrals taken on the fine mesh.

    Attributes:
        matrix: The form's action, with the values that its coefficients had at the last `update`.
        has_failed: Whether the iteration was given up, for the solvers of an `Operator`.
    """

    def __init__(
        self,
        form: ufl.Form,
        projector: Projector,
        tolerance: float,
        galerkin: bool = False,
    ) -> None:
        self._projector, self._functionals = projector, (functionals := functionals_of(projector))
        self._original, self._tolerance, self._galerkin, self._nesting = (
            form,
            tolerance,
            galerkin,
            functionals.nesting,
        )
        self._copies = {each: each.copy() for each in form.coefficients()}
        self._copies |= {
            each: fem.Constant(each.ufl_domain(), each.value.copy()) for each in form.constants()
        }
        self._form = ufl.replace(form, self._copies)
        self._operand = backend.new_function(self._nesting.fine)

        nesting, fields = self._nesting, functionals.fields
        self._unknowns = unknowns = functionals.coarse if galerkin else functionals.fine
        transposed = cache(lambda: self._action(ufl.adjoint(self._form)))
        self._fine = fine = MatrixFree(
            nesting.dofs.layout, self._action(self._form), lambda x: transposed()(x)
        )
        self.matrix = MatrixFree(
            unknowns.layout, *map(self._restricted, (fine.action, fine.transposed_action))
        )
        velocity, pressure = fields.with_role("velocity"), fields.with_role("pressure")
        self._integrals = coefficient_integrals(self._form, fields)
        self._correction = PressureCorrection(
            nesting.coarse if galerkin else nesting.fine,
            fields,
            unknowns,
            gradient=self._restricted(self._action(self._block(velocity, pressure))),
            divergence=self._restricted(self._action(self._block(pressure, velocity))),
            hierarchy=lambda space: None if galerkin else cell_hierarchy(nesting.refinement, space),
        )
        self._carried = [np.flatnonzero(unknowns.masks[field.name]) for field in fields.with_role("value")]
        self._iteration = Krylov(
            unknowns.layout, "fgmres", round(_STEPS_PER_DIGIT * (1 - np.log10(tolerance)))
        )
        self._weak: WeakModes | None = None
        self._images: Array | None = None
        self._stored: Operator | None = None
        self.has_failed = False
        self.update()

    @property
    def inverse(self) -> Inverse:
        """The solver, under the name that it has in an `Operator`."""
        return self

    @property
    def is_stiff(self) -> bool:
        """Whether diffusion outweighs the mass term in some cell, as of the last solve."""
        return self.has_failed or self._correction.is_stiff

    def update(self) -> None:
        """Take the present values of the form's coefficients."""
        self._nesting.require_form(self._original, 2)
        for original, copy in self._copies.items():
            if isinstance(original, fem.Function):
                copy.x.array[:] = original.x.array
            else:
                copy.value = original.value
        self._factors: Inverse | None = None
        self._is_prepared = False
        # The mass term leaves few modes weak, mostly constant pressures. They stay while their images do.
        weak = self._weak
        if self._images is None or (
            weak and anywhere(self._nesting.comm, (self._fine.apply(weak.vectors) != self._images).any())
        ):
            weak = self._weak = self._functionals.spaces.weak_modes(self._form, self._fine)
            self._images = np.zeros(0) if weak is None else self._fine.apply(weak.vectors)
            weak = self._functionals.on_coarse(weak) if weak and self._galerkin else weak
            self._levels = Levels(weak, self._unknowns.free_part)
            self.null_space = self._levels.null_space

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Solve for each column of b. Entries at fixed unknowns are ignored, and come back as zero."""
        if not (transpose or self.has_failed):
            try:
                with np.errstate(all="ignore"), report.timed("solve"):
                    return np.hstack([self._iterated(column[:, None]) for column in b.T])
            except SolverError as error:
                report.fallback(f"{_ROUTE} was given up: {error}")
                self.has_failed = True
        self._factors = self._factors or self._inverse_of_stored_matrix()
        return self._factors.solve(b, transpose)

    def _inverse_of_stored_matrix(self) -> Inverse:
        if self._galerkin:
            matrix, weak = self._functionals.galerkin(self._form, self._nesting.matrix(self._form))
            return self._unknowns.invert(matrix, Settings(dimension=3), _SINGULAR, weak=weak)
        if self._stored is None:
            self._stored = Operator(self._form, self._projector)
        else:
            self._stored.update()
        return self._stored.inverse

    def _iterated(self, b: Array) -> Array:
        if not self._is_prepared:
            integrals = self._integrals()
            if self._galerkin:
                integrals = np.array([self._nesting.per_coarse_cell(row) for row in integrals])
            self._correction.update(integrals)
            self._is_prepared = True
        b = self._unknowns.free_part(b)
        b = b if self.null_space is None else self.null_space.balanced(b)
        scales = self._scales(b)
        weights, free_part = 1 / scales, self._unknowns.free_part

        def apply(x: Array) -> Array:
            return weights * free_part(self.matrix.apply(x))

        iteration, load = self._iteration, weights * b
        x = iteration.solve(apply, lambda r: self._correction(scales * r), load, self._tolerance)
        report.count("Krylov steps", iteration.steps)
        if not iteration.converged:
            raise ConvergenceError(f"it did not converge in {iteration.steps} steps")
        report.route(_ROUTE)
        return self._levels.adjusted(x, b)

    def _scales(self, b: Array) -> Array:
        """Return the size of each row, so that the flow and each carried field have a load of norm 1."""
        scales = self._correction.scales
        if not self._carried:
            return scales
        squares = (b / scales)[:, 0] ** 2
        carried = [squares[rows].sum() for rows in self._carried]
        squares[np.concatenate(self._carried)] = 0
        norms = np.sqrt(self._nesting.comm.allreduce(np.array([squares.sum(), *carried])))
        norms[norms == 0] = norms.max() or 1
        factors = np.full_like(scales, norms[0])
        for rows, norm in zip(self._carried, norms[1:], strict=True):
            factors[rows] = norm
        return scales * factors

    def _block(self, rows: Sequence[SpaceField], columns: Sequence[SpaceField]) -> ufl.Form:
        chosen = zip(self._form.arguments(), (rows, columns), strict=True)
        parts = {each: self._functionals.fields.only(each, kept) for each, kept in chosen}
        return ufl.algorithms.expand_derivatives(ufl.replace(self._form, parts))

    def _action(self, form: ufl.Form) -> Map:
        operand, layout = self._operand, self._nesting.dofs.layout
        linear = ufl.replace(form, {form.arguments()[1]: operand})

        def action(x: Array) -> Array:
            operand.x.array[: len(x)] = x[:, 0]
            operand.x.scatter_forward()
            return assemble_vector(linear, layout)

        return action

    def _restricted(self, action: Map) -> Map:
        transfer = self._nesting.transfer
        return (lambda x: transfer.restrict(action(transfer.prolong(x)))) if self._galerkin else action
