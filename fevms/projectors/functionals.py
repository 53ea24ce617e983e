"""The local functionals B of a projector, and their Gram matrix C = BR."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl

from fevms.algebra import assembly
from fevms.algebra.arrays import Array
from fevms.algebra.inverse import Inverse, solve_with_values
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.projectors.dirichlet import Dirichlet
from fevms.projectors.fields import Fields
from fevms.projectors.null_space import Mode
from fevms.projectors.unknowns import Unknowns, possible_null_modes
from fevms.scales.nesting import Nesting

SINGULAR = (
    "the projector's form is singular on the coarse space, so it is no inner product. "
    "Give every part of the domain a Dirichlet condition, give its null_space, or add a term in u·v."
)


@dataclass(frozen=True)
class Spaces:
    """The two spaces, what their fields are, their conditions, and the null space that the user gave."""

    nesting: Nesting
    fields: Fields
    boundary: Dirichlet
    null_vectors: Sequence[Array] = ()

    @cached_property
    def fine(self) -> Unknowns:
        nesting, boundary = self.nesting, self.boundary
        unknowns = Unknowns.of(nesting.fine, nesting.dofs, self.fields, boundary.fine, boundary.fine_frames)
        held = boundary.fine & (boundary.fine_frames is None)
        return unknowns.with_candidates(
            lambda: possible_null_modes(nesting, self.fields, held, self.null_vectors)
        )

    @cached_property
    def coarse(self) -> Unknowns:
        nesting, boundary = self.nesting, self.boundary
        return Unknowns.of(
            nesting.coarse, nesting.transfer.coarse, self.fields, boundary.coarse, boundary.coarse_frames
        )


class Functionals:
    """B = RᵀS for an inner product S. The coefficients of Pu are C⁻¹Bu.

    Rows at fixed coarse unknowns do not count: there, Pu interpolates u.

    Attributes:
        fine: The fine unknowns.
        matrix: B.
        multipliers: The rows of B. They are the coarse unknowns, unless there is a `coupling`.
        coupling: For a projector whose fine scales are those with Bw + Dλ = 0 for some λ, the block D.
            A coarse cell's unknowns in it are its rows of B, and then any others.
        gram: C.
    """

    coupling: CellMatrix | None = None

    def __init__(
        self, spaces: Spaces, form: ufl.Form, settings: Settings, matrix: Matrix | None = None
    ) -> None:
        self.spaces, self.form, self.settings = spaces, form, settings
        self.nesting, self.fields, self.boundary = spaces.nesting, spaces.fields, spaces.boundary
        self.fine, self.multipliers = spaces.fine, spaces.coarse
        self._build(self._functionals() if matrix is None else matrix)

    def follow_meshes(self) -> None:
        """Assemble again if the meshes have moved."""
        self.nesting.require_form(self.form, 2)
        if self._moves != self.nesting.moves:
            if self.boundary.walls is not None:
                raise InputError("the mesh has moved, and its slip walls with it. Make a new Projector.")
            self._build(self._functionals())

    @cached_property
    def coarse(self) -> Unknowns:
        """The coarse unknowns, with the projections of the fine ones' possible null modes."""

        def projected(mode: Mode) -> Mode:
            comm, vector = self.nesting.comm, self.project(mode.vector)
            vector *= self.spaces.coarse.auxiliary[:, None] == mode.auxiliary
            # A constant must cancel to the last digits, which the projection's round-off would spoil.
            if anywhere(comm, (np.abs(vector - vector.round()) > 1e-7 * vector.round().max(initial=0)).any()):
                mode = replace(mode, vector=vector, slack=max(mode.slack, 1e-9))
            else:
                mode = replace(mode, vector=vector.round())
            return replace(mode, weigh=lambda: self.nesting.transfer.restrict(mode.weigh()))

        return self.spaces.coarse.with_candidates(lambda: [projected(mode) for mode in self.fine.modes])

    def project(self, fine: Array) -> Array:
        """The coefficients of Pu, from those of a fine function u."""
        return self.from_moments(self.matrix.apply(fine), fine)

    def from_moments(self, moments: Array, boundary_values: Array) -> Array:
        """The coefficients of Pu, from Bu and fine coefficients that are u's on the Dirichlet boundary."""
        fixed = self.boundary.interpolate(boundary_values)
        return solve_with_values(self.gram_inverse, self.gram.apply, moments, fixed)

    def balanced(self, moments: Array) -> Array:
        """Moments less what no function that meets the conditions with zero can have, and P ignores."""
        return moments

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        """Bu for an expression u on the fine mesh, by quadrature."""
        return self.nesting.transfer.restrict(paired(self.form, expression, self.nesting.holder))

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """The function μ, and its space, for which S(u, μ) is weightsᵀ·Bu."""
        return weights, self.nesting.coarse

    def _build(self, matrix: Matrix) -> None:
        self.matrix, self._moves = matrix, self.nesting.moves
        self.gram = self._gram()
        self.gram_inverse = self._gram_inverse()

    def _functionals(self) -> Matrix:
        return tested(self.nesting, self.form)

    def _gram(self) -> Matrix:
        return self.nesting.transfer.on_coarse(self.matrix)

    def _gram_inverse(self) -> Inverse:
        return self.multipliers.invert(self.gram, self.settings, SINGULAR)


def tested(nesting: Nesting, form: ufl.Form) -> Matrix:
    """RᵀS."""
    return nesting.transfer.tested(nesting.matrix(form) if nesting.nested else nesting.cell_matrix(form))


def paired(form: ufl.Form, expression: ufl.core.expr.Expr, space: ufl.FunctionSpace) -> Array:
    """S(u, v) for the basis functions v of a space on the fine mesh."""
    test, trial = form.arguments()
    linear = ufl.replace(form, {trial: expression, test: ufl.TestFunction(space)})
    layout = Dofs.of(space).layout
    linear = ufl.algorithms.expand_derivatives(linear)
    return np.zeros((layout.owned, 1)) if linear.empty() else assembly.assemble_vector(linear, layout)
