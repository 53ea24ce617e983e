"""The fields of a space, and what each is: the one place that gives a mixed space its meaning."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fevms.errors import InputError


@dataclass(frozen=True)
class Role:
    """What a kind of field implies.

    Attributes:
        held: Whether `bcs=None` sets it to zero on the boundary.
        auxiliary: Whether it is a flux or a stress. It then has the units of a derivative of the other
            fields, and no time derivative of its own.
        floats: Whether its constants may be in an operator's null space.
    """

    name: str
    held: bool
    auxiliary: bool
    floats: bool


ROLES = {
    role.name: role
    for role in (
        Role("value", held=True, auxiliary=False, floats=True),
        Role("velocity", held=True, auxiliary=False, floats=True),
        Role("pressure", held=False, auxiliary=True, floats=True),
        Role("flux", held=False, auxiliary=True, floats=False),
        Role("potential", held=False, auxiliary=False, floats=True),
    )
}


@dataclass(frozen=True)
class SpaceField:
    """One sub-space of a mixed space, or the whole of any other.

    Attributes:
        name: The role's name, numbered if that role repeats. PETSc's fieldsplit knows it by this.
        components: Its place in the flattened value of the space's functions.
    """

    name: str
    role: Role
    components: range
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Fields:
    """The fields of a space.

    Attributes:
        settled: False if nothing has said what the fields are, and they do not look alike. They then
            count as values, and whatever would rest on that asks for their roles.
        partial: Whether the space has further fields.
    """

    members: tuple[SpaceField, ...]
    settled: bool = True
    partial: bool = False

    @classmethod
    def of(cls, space: ufl.FunctionSpace, roles: Sequence[str] | None) -> Fields:
        """Return the fields of a space, with these roles in the order of its sub-spaces."""
        shapes = field_shapes(space)
        settled = roles is not None or len(set(shapes)) == 1
        roles = ["value"] * len(shapes) if roles is None else roles
        if isinstance(roles, str) or len(roles) != len(shapes) or not all(role in ROLES for role in roles):
            raise InputError(
                f"fields must list one role for each of the space's {len(shapes)} fields, "
                f"from {', '.join(ROLES)}; got {roles!r}"
            )
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
        names = [role if list(roles).count(role) == 1 else f"{role}{i}" for i, role in enumerate(roles)]
        members = (
            SpaceField(names[i], ROLES[role], range(*ends[i : i + 2]), shapes[i])
            for i, role in enumerate(roles)
        )
        return cls(tuple(members), settled)

    def __iter__(self) -> Iterator[SpaceField]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def primary(self) -> list[SpaceField]:
        """The fields that are not auxiliary: those with a time derivative and an energy."""
        return [field for field in self if not field.role.auxiliary]

    def among(self, chosen: Sequence[SpaceField]) -> Fields:
        """Return some of the fields, which keep their places in the space."""
        return Fields(tuple(chosen), self.settled, self.partial or len(chosen) < len(self))

    def with_role(self, role: str) -> list[SpaceField]:
        """Return the fields that have a role."""
        return [field for field in self if field.role.name == role]

    def holding(self, component: int) -> SpaceField:
        """Return the field that has this component."""
        return next((field for field in self if component in field.components), self.members[0])

    def pick(self, expression: Any, chosen: Sequence[SpaceField]) -> Any:
        """Return some fields of a Function, an Argument or the like, as a scalar or as one vector."""
        if not self.partial and len(self) in (1, len(chosen)):
            return expression
        entries = [expression[i] for field in chosen for i in field.components]
        return entries[0] if [field.shape for field in chosen] == [()] else ufl.as_vector(entries)

    def only(self, expression: Any, chosen: Sequence[SpaceField]) -> Any:
        """Return an expression whose first axis runs over the components, with zero for other fields."""
        if not chosen or (len(chosen) == len(self) and not self.partial):
            return expression if chosen else ufl.zero(*expression.ufl_shape)
        kept, shape = {i for field in chosen for i in field.components}, expression.ufl_shape
        return ufl.as_tensor(
            [expression[i, ...] if i in kept else ufl.zero(*shape[1:]) for i in range(shape[0])]
        )

    def require_settled(self, otherwise: str) -> None:
        """Raise InputError unless the roles of the fields are known."""
        if not self.settled:
            raise InputError(
                "nothing says what the fields of this mixed space are. Give the Projector their roles, as "
                f'in fields=("velocity", "pressure") or fields=("value", "value"), or {otherwise}.'
            )


def field_shapes(space: ufl.FunctionSpace) -> list[tuple[int, ...]]:
    """Return the value shape of each field."""
    element = space.ufl_element()
    subs = element.sub_elements if element.is_mixed else [element]
    return [tuple(ufl.FunctionSpace(space.ufl_domain(), sub).value_shape) for sub in subs]
