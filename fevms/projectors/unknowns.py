"""The unknowns of one scale: which are fixed, their fields, and how a matrix on them is inverted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import Matrix
from fevms.algebra.options import Settings
from fevms.algebra.sizes import FieldSizes
from fevms.projectors.fields import Fields, SpaceField
from fevms.projectors.null_space import DeflatedInverse, WeakModes, largest, pivot_rows
from fevms.projectors.slip import Frames

# A pin goes where the terms are at least this share of the largest. In a poor conductor, it would leave the
# good one floating.
_STIFF = 1e-3


@dataclass(frozen=True)
class Unknowns:
    """The owned unknowns of a space.

    Attributes:
        fixed: The unknowns that conditions set, in the `frames` of slanted slip walls if there are any.
        masks: The unknowns of each field, by its name.
        auxiliary: The unknowns of fluxes, pressures and multipliers.
    """

    layout: Layout
    fixed: Mask
    frames: Frames | None
    masks: dict[str, Mask]
    auxiliary: Mask

    @classmethod
    def of(
        cls, space: fem.FunctionSpace, dofs: Dofs, fields: Fields, fixed: Mask, frames: Frames | None
    ) -> Unknowns:
        masks = {field.name: field_mask(space, dofs, fields, field) for field in fields}
        auxiliary = np.zeros_like(fixed)
        for field in fields:
            auxiliary |= masks[field.name] & field.role.auxiliary
        return cls(dofs.layout, fixed, frames, masks, auxiliary)

    @cached_property
    def sizes(self) -> FieldSizes:
        """Measures columns on these unknowns, field by field."""
        return FieldSizes(self.layout.comm, self.masks.values(), self.auxiliary)

    def fixed_part(self, x: Array) -> Array:
        """Return columns with zero in place of what is free."""
        if self.frames is None:
            return x * self.fixed[:, None]
        return self.frames.apply(self.frames.apply(x, transpose=True) * self.fixed[:, None])

    def free_part(self, x: Array) -> Array:
        """Return columns with zero in place of what is fixed."""
        return np.where(self.fixed[:, None], 0, x) if self.frames is None else x - self.fixed_part(x)

    def invert(
        self,
        matrix: Matrix,
        settings: Settings,
        singular: str,
        plan: Plan | None = None,
        solver: Callable[[System], Inverse] | None = None,
        weak: WeakModes | None = None,
    ) -> Inverse:
        """Return the inverse of a matrix on the free unknowns.

        Args:
            singular: What to tell the user if the matrix is singular.
            solver: Inverts the system, once that is turned and pinned, in place of the usual routes.
            weak: The modes on which the matrix is singular or nearly so. The result is then a
                `DeflatedInverse`.
        """
        system = self.system(matrix, self.fixed if weak is None else self.fixed | self._pins(matrix, weak))
        inverse = solver(system) if solver else system.invert(settings, singular, plan)
        inverse = inverse if self.frames is None else _Turned(inverse, self.frames)
        if weak is None:
            return inverse
        deflated = DeflatedInverse(inverse, weak, self.free_part)
        null = () if deflated.null_space is None else deflated.null_space.modes
        if null:
            names = ", ".join(dict.fromkeys(mode.name for mode in null))
            parts = " in each separate part" if any(mode.place for mode in null) else ""
            report.route(f"a null space of {names}, set to zero mean{parts}")
        if len(null) < len(weak.modes):
            report.route("levels from the weak terms alone")
        return deflated

    def system(self, matrix: Matrix, fixed: Mask) -> System:
        """Return a matrix in the frames of any slanted slip walls, without the `fixed` unknowns."""
        matrix = matrix if self.frames is None else self.frames.turned(matrix)
        if len(self.masks) == 1:
            return System(matrix, fixed)
        return System(matrix, fixed, self.auxiliary, self.masks)

    def _pins(self, matrix: Matrix, weak: WeakModes) -> Mask:
        layout, vectors = self.layout, weak.vectors
        if not all(mode.auxiliary for mode in weak.modes):
            signs = np.random.default_rng(layout.comm.rank).standard_normal((len(vectors), 1))
            terms = np.abs(matrix.apply(vectors * signs)) * (vectors != 0)
            vectors = vectors * np.where(terms >= _STIFF * largest(layout.comm, terms), 1, _STIFF)
        if self.frames is not None:
            vectors = self.frames.apply(self.free_part(vectors), transpose=True)
        return np.isin(layout.global_indices[: layout.owned], pivot_rows(layout, vectors))

    def followed_by(self, other: Unknowns, layout: Layout) -> Unknowns:
        """Return these unknowns and then multipliers, on each rank."""
        before, after = np.zeros_like(self.fixed), np.zeros_like(other.fixed)
        masks = {name: np.concatenate([mask, after]) for name, mask in self.masks.items()}
        masks |= {f"{name}_multiplier": np.concatenate([before, mask]) for name, mask in other.masks.items()}
        return Unknowns(
            layout,
            np.concatenate([self.fixed, other.fixed]),
            Frames.stacked(self.frames, other.frames, len(self.fixed)),
            masks,
            np.concatenate([self.auxiliary, ~after]),
        )


@dataclass(frozen=True)
class _Turned:
    inverse: Inverse
    frames: Frames

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return self.frames.apply(self.inverse.solve(self.frames.apply(b, transpose=True), transpose))


def field_mask(space: fem.FunctionSpace, dofs: Dofs, fields: Fields, field: SpaceField) -> Mask:
    """Return the mask of the owned unknowns of one field."""
    if len(fields) == 1:
        return np.ones(dofs.layout.owned, bool)
    ends = np.cumsum([0, *(sub.dim for sub in space.ufl_element().sub_elements)])
    index = fields.members.index(field)
    return marked(dofs, np.arange(*ends[index : index + 2]))


def marked(dofs: Dofs, places: np.ndarray) -> Mask:
    """Return the mask of the owned unknowns that stand at these places among a cell's."""
    mask = np.zeros(dofs.layout.local + 1, bool)
    mask[dofs.table[:, places]] = True
    return dofs.layout.accumulate(mask, np.logical_or)
