"""The unknowns of one scale: which are fixed, their fields, and how a matrix on them is inverted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import ufl
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import to_function
from fevms.algebra.condensed import Plan
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import Matrix
from fevms.algebra.options import Settings
from fevms.parallel import anywhere
from fevms.projectors.fields import Field, Fields
from fevms.projectors.null_space import Mode, NullSpace, PseudoInverse, annihilates, telling_rows
from fevms.projectors.slip import Frames
from fevms.scales.elements import parts
from fevms.scales.nesting import Nesting


@dataclass(frozen=True)
class Unknowns:
    """The owned unknowns of a space.

    Attributes:
        fixed: Those that conditions set, in the `frames` of slanted slip walls if there are any.
        masks: Those of each field, by its name.
        auxiliary: Those of fluxes, pressures and multipliers.
        candidates: Gives the functions that may be in an operator's null space.
    """

    layout: Layout
    fixed: Mask
    frames: Frames | None
    masks: dict[str, Mask]
    auxiliary: Mask
    candidates: Callable[[], Sequence[Mode]] = tuple

    @classmethod
    def of(
        cls, space: fem.FunctionSpace, dofs: Dofs, fields: Fields, fixed: Mask, frames: Frames | None
    ) -> Unknowns:
        masks = {field.name: field_mask(space, dofs, fields, field) for field in fields}
        auxiliary = np.zeros_like(fixed)
        for field in fields:
            auxiliary |= masks[field.name] & field.role.auxiliary
        return cls(dofs.layout, fixed, frames, masks, auxiliary)

    def fixed_part(self, x: Array) -> Array:
        """Columns with zero in place of what is free."""
        if self.frames is None:
            return x * self.fixed[:, None]
        return self.frames.apply(self.frames.apply(x, transpose=True) * self.fixed[:, None])

    def free_part(self, x: Array) -> Array:
        """Columns with zero in place of what is fixed."""
        return np.where(self.fixed[:, None], 0, x) if self.frames is None else x - self.fixed_part(x)

    @cached_property
    def modes(self) -> list[Mode]:
        """The candidates that the conditions leave free."""

        def is_free(vector: Array) -> bool:
            held = np.abs(self.fixed_part(vector)).max(initial=0)
            return not anywhere(self.layout.comm, held > 1e-10 * np.abs(vector).max(initial=0))

        return [mode for mode in self.candidates() if is_free(mode.vector)]

    def null_space(self, matrix: Matrix) -> NullSpace | None:
        """The modes that a matrix sends to zero, if any."""
        found = [mode for mode in self.modes if self.cancels(matrix.apply, mode)]
        return NullSpace(self.layout.comm, found, self.free_part) if found else None

    def cancels(self, apply: Callable[[Array], Array], mode: Mode) -> bool:
        """Whether a map into these unknowns sends a mode to zero at the free ones."""
        return annihilates(self.layout.comm, apply, mode, self.free_part, list(self.masks.values()))

    def invert(
        self,
        matrix: Matrix,
        settings: Settings,
        singular: str,
        plan: Plan | None = None,
        preconditioner: Matrix | None = None,
        solver: Callable[[System], Inverse] | None = None,
    ) -> Inverse:
        """The inverse on the free unknowns: a `PseudoInverse` if the matrix has a null space.

        Args:
            solver: Inverts the system, once that is turned and pinned, in place of the usual routes.
        """
        null, frames, fixed = self.null_space(matrix), self.frames, self.fixed
        if null is not None:
            report.route(f"a null space of {', '.join(mode.name for mode in null.modes)}, set to zero mean")
            turned = null.vectors if frames is None else frames.apply(null.vectors, transpose=True)
            pins = self.layout.global_indices[: self.layout.owned, None] == telling_rows(self.layout, turned)
            fixed = fixed | pins.any(axis=1)
        system = self._system(matrix, fixed, preconditioner)
        inverse = solver(system) if solver else system.invert(settings, singular, plan)
        inverse = inverse if frames is None else _Turned(inverse, frames)
        if null is None:
            return inverse
        if not all(self.cancels(lambda x: matrix.apply(x, transpose=True), mode) for mode in null.modes):
            image = matrix.apply(null.vectors, transpose=True)
            null.adjoint_vectors = null.vectors - inverse.solve(image, transpose=True)
        return PseudoInverse(inverse, null)

    def solve_once(
        self, matrix: Matrix, b: Array, settings: Settings, singular: str, plan: Plan
    ) -> Array | None:
        """`invert(...).solve(b)` without keeping the factors; None if frames or a null space need them."""
        if self.frames is not None or self.null_space(matrix) is not None:
            return None
        return self._system(matrix, self.fixed).solve_once(b, settings, singular, plan)

    def _system(self, matrix: Matrix, fixed: Mask, preconditioner: Matrix | None = None) -> System:
        if self.frames is not None:
            matrix, preconditioner = (
                self.frames.turned(matrix),
                preconditioner and self.frames.turned(preconditioner),
            )
        if len(self.masks) == 1:
            return System(matrix, fixed, preconditioner=preconditioner)
        return System(matrix, fixed, self.auxiliary, self.masks, preconditioner)

    def followed_by(self, other: Unknowns, layout: Layout) -> Unknowns:
        """These unknowns and then multipliers, on each rank."""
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

    def with_candidates(self, candidates: Callable[[], Sequence[Mode]]) -> Unknowns:
        return replace(self, candidates=candidates)


@dataclass(frozen=True)
class _Turned:
    inverse: Inverse
    frames: Frames

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return self.frames.apply(self.inverse.solve(self.frames.apply(b, transpose=True), transpose))


def field_mask(space: fem.FunctionSpace, dofs: Dofs, fields: Fields, field: Field) -> Mask:
    """The owned unknowns of one field."""
    if len(fields) == 1:
        return np.ones(dofs.layout.owned, bool)
    ends = np.cumsum([0, *(sub.dim for sub in space.ufl_element().sub_elements)])
    index = fields.members.index(field)
    return marked(dofs, np.arange(*ends[index : index + 2]))


def marked(dofs: Dofs, places: np.ndarray) -> Mask:
    """The owned unknowns that stand at these places among a cell's."""
    mask = np.zeros(dofs.layout.local + 1, bool)
    mask[dofs.table[:, places]] = True
    return dofs.layout.accumulate(mask, np.logical_or)


def possible_null_modes(nesting: Nesting, fields: Fields, fixed: Mask, given: Sequence[Array]) -> list[Mode]:
    """The user's own fine functions, and the constant of each component that may float and is not held."""
    density = fem.Function(nesting.fine)
    load = ufl.inner(density, ufl.TestFunction(nesting.fine)) * ufl.dx

    def mode(name: str, vector: Array, slack: float, auxiliary: bool = False) -> Mode:
        @cache
        def weights(_moves: int) -> Array:
            density.x.array[:] = to_function(nesting.fine, vector).x.array
            return nesting.load(load)

        return Mode(name, vector, lambda: weights(nesting.moves), slack, auxiliary)

    modes = [mode(f"null_space[{i}]", vector, 1e-9) for i, vector in enumerate(given)]
    for part in parts(nesting.fine.ufl_element()):
        field = fields.holding(int(part.values[0]))
        if not (field.role.floats and part.is_nodal) or (given and not field.role.auxiliary):
            continue
        constant = marked(nesting.dofs, part.dofs)
        if anywhere(nesting.comm, (constant & fixed).any()):
            continue
        if field.role.name == "pressure":
            # An open boundary leaves whole terms, so round-off in the geometry needs no closer look.
            modes.append(mode("the constant pressure", 1.0 * constant[:, None], 1e-3, auxiliary=True))
        else:
            where = f" in component {part.values[0]}" * (nesting.fine.value_size > 1)
            modes.append(mode(f"a constant{where}", 1.0 * constant[:, None], 1e-12))
    return modes
