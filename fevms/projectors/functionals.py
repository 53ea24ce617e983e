"""The local functionals B of a projector, and their Gram matrix C = BR."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import ufl

from fevms import backend
from fevms.algebra import assembly
from fevms.algebra.arrays import Array
from fevms.algebra.inverse import Inverse, solve_with_values
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.projectors.dirichlet import EssentialConditions
from fevms.projectors.fields import Fields
from fevms.projectors.modes import FreeMode, FreeModes
from fevms.projectors.null_space import COMPUTED, WEAK, Mode, WeakModes, largest
from fevms.projectors.unknowns import Unknowns
from fevms.projectors.weak_terms import weak_modes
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
    boundary: EssentialConditions
    null_vectors: Sequence[Array] = ()

    @cached_property
    def fine(self) -> Unknowns:
        nesting, boundary = self.nesting, self.boundary
        return Unknowns.of(nesting.fine, nesting.dofs, self.fields, boundary.fine, boundary.fine_frames)

    @cached_property
    def coarse(self) -> Unknowns:
        nesting, boundary = self.nesting, self.boundary
        return Unknowns.of(
            nesting.coarse, nesting.transfer.coarse, self.fields, boundary.coarse, boundary.coarse_frames
        )

    @property
    def candidates(self) -> list[FreeMode]:
        """The fine functions that may be in an operator's null space."""
        return self._candidates(self.nesting.moves)

    def weak_modes(self, form: ufl.Form, matrix: Matrix, below: float = WEAK) -> WeakModes | None:
        """Return the modes on which a form is singular or nearly so, given its present fine matrix."""
        return weak_modes(form, matrix, self.fine, self.fields, self.candidates, below)

    @cached_property
    def _candidates(self) -> Callable[[int], list[FreeMode]]:
        arguments = self.nesting, self.fields, self.boundary, self.fine, self.null_vectors
        return lru_cache(1)(lambda _moves: list(FreeModes(*arguments)))


class Functionals:
    """B = RᵀS for an inner product S. The coefficients of Pu are C⁻¹Bu.

    Rows at fixed coarse unknowns do not count: there, Pu interpolates u.

    Attributes:
        fine, coarse: The unknowns of the two spaces.
        matrix: B.
        multipliers: The rows of B. They are the coarse unknowns, unless there is a `coupling`.
        coupling: For a projector whose fine scales are those with Bw + Dλ = 0 for some λ, the block D.
            A coarse cell's unknowns in it are its rows of B, and then any others.
        gram: C.
        flux_apart: Whether a potential alone projects to no flux, as with the mixed Laplacian.
    """

    coupling: CellMatrix | None = None
    flux_apart = False

    def __init__(
        self, spaces: Spaces, form: ufl.Form, settings: Settings, matrix: Matrix | None = None
    ) -> None:
        self.spaces, self.form, self.settings = spaces, form, settings
        self.nesting, self.fields, self.boundary = spaces.nesting, spaces.fields, spaces.boundary
        self.fine, self.coarse, self.multipliers = spaces.fine, spaces.coarse, spaces.coarse
        self._build(self._functionals() if matrix is None else matrix)

    def follow_meshes(self) -> None:
        """Assemble again if the meshes have moved."""
        self.nesting.require_form(self.form, 2)
        if self._moves != self.nesting.moves:
            if self.boundary.walls is not None:
                raise InputError("the mesh has moved, and its slip walls with it. Make a new Projector.")
            self._build(self._functionals())

    def galerkin(self, form: ufl.Form, matrix: Matrix) -> tuple[Matrix, WeakModes | None]:
        """Return RᵀAR and its weak modes, for a form and its present fine matrix A."""
        transfer, weak = self.nesting.transfer, self.spaces.weak_modes(form, matrix)
        return transfer.on_coarse(transfer.tested(matrix)), weak and self.on_coarse(weak)

    def on_coarse(self, weak: WeakModes) -> WeakModes:
        """Return the weak modes of RᵀAR, given those of A."""

        def restricted(images: Array) -> Array:
            return self.coarse.free_part(self.nesting.transfer.restrict(images))

        advected = weak.advected
        return replace(
            weak,
            layout=self.coarse.layout,
            modes=[self.coarse_mode(mode) for mode in weak.modes],
            images=restricted(weak.images),
            adjoint_images=restricted(weak.adjoint_images),
            advected=advected and (lambda: self.nesting.transfer.restrict(advected())),
        )

    def coarse_mode(self, mode: Mode) -> Mode:
        """Return a fine mode in the coarse space, which holds it."""
        comm, transfer = self.nesting.comm, self.nesting.transfer
        vector = self.project(mode.vector) * (transfer.magnitudes().apply(np.abs(mode.vector), True) > 0)
        # A constant must be one to the last digit, which the projection's round-off would spoil.
        if largest(comm, vector - vector.round()) <= COMPUTED**0.5 * largest(comm, vector.round()):
            vector = vector.round()
        return replace(
            mode, vector=self.coarse.free_part(vector), weigh=lambda: transfer.restrict(mode.weigh())
        )

    def project(self, fine: Array) -> Array:
        """Return the coefficients of Pu, from those of a fine function u."""
        if not self.flux_apart:
            return self.from_moments(self.applied(fine), fine)
        # The round-off of a potential can exceed a flux in other units, so each is projected by itself.
        flux = fine * self.fine.auxiliary[:, None]
        of_flux, of_potential = (self.from_moments(self.applied(part), part) for part in (flux, fine - flux))
        return of_flux + of_potential * ~self.coarse.auxiliary[:, None]

    def applied(self, fine: Array) -> Array:
        """Return Bu, from the coefficients of a fine function u."""
        return self.matrix.apply(fine)

    def from_moments(self, moments: Array, boundary_values: Array) -> Array:
        """Return the coefficients of Pu, from Bu and a fine function with u's Dirichlet values."""
        fixed = self.boundary.interpolate(boundary_values)
        return solve_with_values(self.gram_inverse, self.gram.apply, moments, fixed)

    def balanced(self, moments: Array) -> Array:
        """Return moments without the part that P ignores, such as a net inflow into an enclosed flow."""
        return moments

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        """Return Bu for an expression u on the fine mesh, by quadrature."""
        return self.nesting.transfer.restrict(paired(self.form, expression, self.nesting.holder))

    def moments_of_solution(self, load: Array) -> Array | None:
        """Return Bu for the u that solves S(u, v) = load(v), or None if S poses no such problem."""
        poses_problem = type(self) is Functionals and self.nesting.nested
        return self.nesting.transfer.restrict(load) if poses_problem else None

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """Return the function μ, and its space, for which S(u, μ) is weightsᵀ·Bu."""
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


class Unstored(Functionals):
    """The functionals of an inner product on cells, which apply B from the form and store it only on demand.

    Unless the cells are all alike, the blocks of B take several times the memory of all else in a time step.

    Args:
        inner: The present matrix of S.
    """

    def __init__(self, spaces: Spaces, form: ufl.Form, settings: Settings, inner: CellMatrix) -> None:
        self._operand = backend.new_function(spaces.nesting.fine)
        self._action = ufl.replace(form, {form.arguments()[1]: self._operand})
        super().__init__(spaces, form, settings, inner)

    @cached_property
    def matrix(self) -> Matrix:  # type: ignore[override]
        return tested(self.nesting, self.form)

    @cached_property
    def gram_inverse(self) -> Inverse:  # type: ignore[override]
        return self._gram_inverse()

    def applied(self, fine: Array) -> Array:
        loads = []
        for column in fine.T:
            self._operand.x.array[: len(column)] = column
            self._operand.x.scatter_forward()
            loads.append(assembly.assemble_vector(self._action, self.nesting.dofs.layout))
        return self.nesting.transfer.restrict(np.hstack([fine[:, :0], *loads]))

    def _functionals(self) -> Matrix:
        return self.nesting.cell_matrix(self.form)

    def _build(self, matrix: Matrix) -> None:
        assert isinstance(matrix, CellMatrix)
        for stale in ("matrix", "gram_inverse"):
            vars(self).pop(stale, None)
        self.gram, self._moves = (
            self.nesting.transfer.on_coarse_cells(matrix, tested=False),
            self.nesting.moves,
        )


def tested(nesting: Nesting, form: ufl.Form) -> Matrix:
    """Return RᵀS for an inner product S."""
    return nesting.transfer.tested(nesting.matrix(form) if nesting.nested else nesting.cell_matrix(form))


def paired(form: ufl.Form, expression: ufl.core.expr.Expr, space: ufl.FunctionSpace) -> Array:
    """Return S(u, v) for the basis functions v of a space on the fine mesh."""
    test, trial = form.arguments()
    linear = ufl.replace(form, {trial: expression, test: ufl.TestFunction(space)})
    layout = Dofs.of(space).layout
    linear = ufl.algorithms.expand_derivatives(linear)
    return np.zeros((layout.owned, 1)) if linear.empty() else assembly.assemble_vector(linear, layout)
