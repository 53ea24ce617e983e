"""The groups and cell data of a mesh, and how a name or a number finds them."""

import difflib
import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx.mesh import Mesh

from fevms.errors import InputError
from fevms.meshes.contents import Integers, Reals

REGION, FACET_GROUP = "region", "facet group"
_LISTED = 60


@dataclass(frozen=True)
class Group:
    """Cells, or facets given as cell × (facets per cell) + the facet's place in its cell."""

    kind: str
    name: str | None
    number: int | None
    members: Integers
    # Why the group cannot be used. It is raised on lookup, so that an unused group does no harm.
    fault: str | None = None

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return repr(self.name) if self.number is None else f"{self.name!r} ({self.number})"


@dataclass(frozen=True)
class Parts:
    """The groups, the values of cell data on each cell, and what messages call the mesh."""

    groups: tuple[Group, ...] = ()
    data: dict[str, Reals] = field(default_factory=dict)
    origin: str = "the mesh"

    def members(self, kind: str, name: str | int) -> Integers | None:
        """Return the members of the groups called `name`; None stands for the built-in "all"."""
        found = self._find(kind, name)
        if not found:
            if str(name).strip().casefold() == "all":
                return None
            raise InputError(self._unknown(kind, name))
        if len({group.name for group in found}) > 1:
            raise InputError(
                f"{self.origin}: {name!r} fits more than one {kind}: {', '.join(map(str, found))}. "
                "Give one of these names exactly."
            )
        for group in found:
            if group.fault:
                raise InputError(f"{self.origin}: the {kind} {group} {group.fault}")
        return np.concatenate([group.members for group in found])

    def values(self, name: str) -> Reals:
        """Return the cell data called `name`, in any letter case if that leaves no doubt."""
        found = (
            [name] if name in self.data else [key for key in self.data if key.casefold() == name.casefold()]
        )
        if len(found) != 1:
            known = ", ".join(map(repr, self.data))
            remedy = f"Use one of: {known}." if known else "Save it with one number for each cell."
            raise InputError(f"{self.origin} has no cell data {name!r}. {remedy}")
        return self.data[found[0]]

    def numbered(self, kind: str, lowest: int = -(2**31)) -> list[tuple[int, Group]]:
        """Return the usable groups with distinct numbers from `lowest` up, their own where possible."""
        groups = [group for group in self.groups if group.kind == kind and not group.fault]
        owners = {g.number: g for g in groups[::-1] if g.number is not None and lowest <= g.number < 2**31}
        own = {id(group): number for number, group in owners.items()}
        spare = (number for number in itertools.count(1) if number not in owners)
        return [(own[id(group)] if id(group) in own else next(spare), group) for group in groups]

    def listing(self, kind: str) -> str:
        """Return the groups that can be looked up, for a message."""
        choices = [str(group) for group in self.groups if group.kind == kind]
        if len(choices) > _LISTED:
            choices[_LISTED:] = ["..."]
        return ", ".join(choices if self._find(kind, "all") else [*choices, "'all'"])

    def on(self, mesh: Mesh) -> "Parts":
        """Return this rank's share of the parts of a whole mesh, in its own numbering of the cells."""
        original = np.asarray(mesh.topology.original_cell_index)
        local = np.full(mesh.topology.index_map(mesh.topology.dim).size_global, -1)
        local[original] = np.arange(len(original))
        groups = []
        for group in self.groups:
            stride = 1 if group.kind == REGION else mesh.ufl_domain().ufl_cell().num_facets
            cells, places = np.divmod(group.members, stride)
            groups.append(replace(group, members=(local[cells] * stride + places)[local[cells] >= 0]))
        return Parts(
            tuple(groups), {name: values[original] for name, values in self.data.items()}, self.origin
        )

    def _find(self, kind: str, name: str | int) -> list[Group]:
        groups = [group for group in self.groups if group.kind == kind]
        text = str(name).strip()
        exact = [group for group in groups if group.name == name]
        numbered = [group for group in groups if group.number is not None and str(group.number) == text]
        similar = [group for group in groups if group.name and group.name.casefold() == text.casefold()]
        return exact or numbered or similar

    def _unknown(self, kind: str, name: str | int) -> str:
        names = {"all": "all"} | {g.name.casefold(): g.name for g in self.groups if g.name and g.kind == kind}
        message = f"{self.origin} has no {kind} {name!r}."
        other = FACET_GROUP if kind == REGION else REGION
        if self._find(other, name):
            message += f" {name!r} is a {other}, which has another dimension."
        elif closest := difflib.get_close_matches(str(name).casefold(), names, n=1):
            message += f" Did you mean {names[closest[0]]!r}?"
        return f"{message} Its {kind}s are: {self.listing(kind)}."
