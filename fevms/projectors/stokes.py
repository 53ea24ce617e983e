"""The Stokes projector: the nearest velocity with the same divergence on the coarse pressures.

Its ū solves a coarse Stokes problem with a multiplier ξ, so its fine scales are no null space of local
functionals. With the rows (∇·, ∇v̄), (·, q̄) and (div ·, q̄) in B, they are the w with Bw + Eᵀξ = 0 for
some ξ, where E is the coarse divergence. The multipliers are a coarse pair, then one coarse pressure for the
rows of the divergence, then one for ξ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl

from fevms.algebra.arrays import Array, Mask, classify
from fevms.algebra.inverse import Inverse
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.projectors.functionals import SINGULAR, Functionals, Spaces, Unstored
from fevms.projectors.modes import FreeMode
from fevms.projectors.null_space import DeflatedInverse, Mode, pivot_rows
from fevms.projectors.unknowns import Unknowns
from fevms.projectors.weak_terms import weak_modes


class DivergenceKeeping(Functionals):
    """The functionals of "stokes", for an inner product that keeps velocity and pressure apart.

    Args:
        apart: Returns the functionals of that inner product. Fields after the pair keep theirs.
    """

    def __init__(
        self, spaces: Spaces, form: ufl.Form, settings: Settings, apart: Callable[[], Functionals]
    ) -> None:
        self._make_apart = apart
        super().__init__(spaces, form, settings)

    @cached_property
    def matrix(self) -> CellMatrix:  # type: ignore[override]
        """B, which G′ needs and a projection does not."""
        return self._stacked(self._apart.matrix, self._divergences.matrix)

    def applied(self, fine: Array) -> Array:
        divergence = self._divergences.applied(fine)
        return np.vstack([self._apart.applied(fine), divergence, 0 * divergence])

    def balanced(self, moments: Array) -> Array:
        """Return moments without the net divergence that interpolated data may give an enclosed flow."""
        if self._enclosed is None:
            return moments
        pair, divergence, rest = np.split(moments, 3)
        return np.vstack([pair, self._enclosed.balanced(divergence), rest])

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        divergence = self._divergences.moments(expression)
        return np.vstack([self._apart.moments(expression), divergence, 0 * divergence])

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        """Return (v, q) with μ(u) = (∇u, ∇v) + (div u, q) for a velocity unknown; (0, q) for a pressure."""
        pair, divergence, _ = np.split(weights, 3)
        values, space = self._apart.density(pair)
        return (values + divergence if space == self.nesting.coarse else values), space

    def _functionals(self) -> Matrix:
        """Make the two sets of functionals that B consists of, and return their Gram matrices in its rows."""
        nesting, self._apart = self.nesting, self._make_apart()
        (u, *_), (_, q, *_) = ufl.TrialFunctions(nesting.fine), ufl.TestFunctions(nesting.fine)
        divergence = ufl.div(u) * q * ufl.dx
        self._divergences = Unstored(self.spaces, divergence, self.settings, nesting.cell_matrix(divergence))
        assert isinstance(self._divergences.gram, CellMatrix)
        self._coarse_divergence = self._divergences.gram
        velocity, pressure, *_ = nesting.coarse.ufl_element().sub_elements
        self._pressures = slice(velocity.dim, velocity.dim + pressure.dim)
        coarse = nesting.transfer.coarse.layout
        two, first, second = self._apart.gram.layouts[0].followed_by(coarse)
        self._layout, both, self._slots_of_xi = two.followed_by(coarse)
        self._slots = both[first], both[second]
        return self._stacked(self._apart.gram, self._coarse_divergence)

    def _build(self, matrix: Matrix) -> None:
        vars(self).pop("matrix", None)
        self.gram, self._moves = matrix, self.nesting.moves
        self.gram_inverse = self._gram_inverse()

    def _stacked(self, apart: Matrix, divergence: Matrix) -> CellMatrix:
        """Return the rows of the inner product, followed by those of the divergence."""
        assert isinstance(apart, CellMatrix) and isinstance(divergence, CellMatrix)
        (first, second), pressures = self._slots, self._pressures
        table = np.hstack([first[apart.rows.table], second[divergence.rows.table[:, pressures]]])
        kinds, distinct = classify(apart.kinds, divergence.kinds)
        blocks = [
            apart.blocks[apart.kinds[distinct]],
            divergence.blocks[divergence.kinds[distinct], pressures],
        ]
        return CellMatrix(Dofs(self._layout, table), apart.columns, kinds, np.concatenate(blocks, axis=1))

    def _gram_inverse(self) -> Inverse:
        coarse, apart = self.spaces.coarse, self._apart
        assert isinstance(apart.gram, CellMatrix)
        pressure = coarse.auxiliary
        matrix = self._stokes_matrix(apart.gram)
        # ξ takes the pressure's place, and has a free constant in each enclosed part.
        constants = [
            FreeMode(self._coarse_constant(each.mode), each.fields, ~pressure)
            for each in self.spaces.candidates
            if each.mode.auxiliary
        ]
        enclosed = weak_modes(None, matrix, coarse, self.fields, constants)
        stokes = coarse.invert(matrix, self.settings, SINGULAR, weak=enclosed)
        self._enclosed = stokes.null_space if isinstance(stokes, DeflatedInverse) else None

        absent = ~pressure
        if enclosed is not None:  # the rows of the divergence sum to zero there
            pinned = pivot_rows(coarse.layout, enclosed.vectors)
            absent = absent | np.isin(coarse.layout.global_indices[: len(pressure)], pinned)
        none = np.zeros_like(pressure)
        masks = {name: np.concatenate([mask, none, none]) for name, mask in coarse.masks.items()}
        masks |= {
            "divergence": np.concatenate([none, pressure, none]),
            "xi": np.concatenate([none, none, pressure]),
        }
        fixed = np.concatenate([coarse.fixed, absent, absent])
        self.multipliers = Unknowns(self._layout, fixed, coarse.frames, masks, np.ones_like(fixed))
        self.coupling = self._coupling()
        masses = replace(coarse, fixed=coarse.fixed | ~pressure, frames=None).invert(
            apart.gram, self.settings, SINGULAR
        )
        return _Projection(stokes, masses, pressure[:, None])

    def _coarse_constant(self, mode: Mode) -> Mode:
        transfer = self.nesting.transfer
        vector = 1.0 * (transfer.magnitudes().apply(np.abs(mode.vector), transpose=True) > 0)
        return replace(mode, vector=vector, weigh=lambda: transfer.restrict(mode.weigh()))

    def _stokes_matrix(self, apart: CellMatrix) -> CellMatrix:
        """Return [[K, Eᵀ], [E, 0]], where K may have rows for means."""
        divergence, pressures = self._coarse_divergence, self._pressures
        kinds, first = classify(apart.kinds, divergence.kinds)
        blocks, coupled = apart.blocks[apart.kinds[first]], divergence.blocks[divergence.kinds[first]]
        blocks[:, :, pressures] = 0
        blocks[:, : coupled.shape[1]] += coupled + coupled.swapaxes(1, 2)
        return replace(apart, kinds=kinds, blocks=blocks)

    def _coupling(self) -> CellMatrix:
        """Return [[0, Eᵀ], [E, 0]] on the multipliers of each coarse cell's velocity and on ξ."""
        divergence, pressures = self._coarse_divergence, self._pressures
        assert isinstance(self.gram, CellMatrix)
        rows = self.gram.rows.table
        table = np.hstack([rows, self._slots_of_xi[divergence.rows.table[:, pressures]]])
        blocks = np.zeros((len(divergence.blocks), table.shape[1], table.shape[1]))
        blocks[:, rows.shape[1] :, : divergence.blocks.shape[2]] = divergence.blocks[:, pressures]
        dofs = Dofs(self.multipliers.layout, table)
        return CellMatrix(dofs, dofs, divergence.kinds, blocks + blocks.swapaxes(1, 2))


@dataclass(frozen=True)
class _Projection:
    """From moments to the coarse pair: ū by the Stokes problem, and p̄ by its mass matrix."""

    stokes: Inverse
    apart: Inverse
    pressure: Mask

    def solve(self, b: Array, transpose: bool = False) -> Array:
        pressure = self.pressure
        if transpose:
            weights = self.stokes.solve(b * ~pressure, transpose=True)
            pair = np.where(pressure, self.apart.solve(b * pressure, transpose=True), weights)
            return np.vstack([pair, weights * pressure, 0 * weights])
        pair, divergence, _ = np.split(b, 3)
        return np.where(
            pressure, self.apart.solve(pair), self.stokes.solve(np.where(pressure, divergence, pair))
        )
