"""A mesh with its regions and facet groups, looked up by name or number."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from fevms.errors import InputError
from fevms.meshes.extent import bounding_box, round_off

REGION, FACET_GROUP = "region", "facet group"


@dataclass(frozen=True)
class Group:
    """Cells, or facets given as cell × (facets per cell) + the facet's place in its cell."""

    kind: str
    name: str | None
    number: int | None
    members: NDArray[np.int64]
    # Why the group cannot be used. It is raised on lookup, so that an unused group does no harm.
    fault: str | None = None

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return repr(self.name) if self.number is None else f"{self.name!r} ({self.number})"


class Domain:
    """A distributed mesh and its named parts. Lookups are collective.

    Attributes:
        mesh: The DOLFINx mesh. Only in 1D does it have ghost cells.
        notices: What a user should know about how the mesh was read.
    """

    def __init__(self, mesh: Mesh, groups: Sequence[Group], origin: str, notices: Sequence[str] = ()) -> None:
        self.mesh = mesh
        self.notices: tuple[str, ...] = tuple(notices)
        self._groups = tuple(groups)
        self._origin = origin

    @property
    def bounds(self) -> NDArray[np.float64]:
        """The lowest and highest coordinate along each axis, shape (dim, 2)."""
        return bounding_box(self.mesh)

    @property
    def round_off(self) -> NDArray[np.float64]:
        """How far each coordinate may be from where it was meant to be, shape (dim,)."""
        return round_off(self.mesh)

    def cells(self, name: str | int) -> NDArray[np.int32]:
        """This rank's cells in a region, sorted. "all" is every cell unless a region has that name."""
        members = self._members(REGION, name)
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        return (np.arange(owned) if members is None else np.unique(members[members < owned])).astype(np.int32)

    def facets(self, name: str | int) -> NDArray[np.int32]:
        """This rank's owned and ghost facets in a group, sorted; they may lie inside the domain.

        "all" is every exterior facet unless a facet group has that name.
        """
        members = self._members(FACET_GROUP, name)
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        if members is None:
            return exterior_facet_indices(topology)
        facets = topology.connectivity(topology.dim, topology.dim - 1).array
        return np.unique(facets[members]).astype(np.int32)

    def _members(self, kind: str, name: str | int) -> NDArray[np.int64] | None:
        """The members of the groups called `name`; None stands for the built-in "all"."""
        found = self._find(kind, name)
        if not found:
            if str(name).strip().casefold() == "all":
                return None
            raise InputError(self._unknown(kind, name))
        if len({group.name for group in found}) > 1:
            raise InputError(
                f"{self._origin}: {name!r} fits more than one {kind}: {', '.join(map(str, found))}. "
                "Give one of these names exactly."
            )
        for group in found:
            if group.fault:
                raise InputError(f"{self._origin}: the {kind} {group} {group.fault}")
        return np.concatenate([group.members for group in found])

    def _find(self, kind: str, name: str | int) -> list[Group]:
        groups = [group for group in self._groups if group.kind == kind]
        text = str(name).strip()
        exact = [group for group in groups if group.name == name]
        numbered = [group for group in groups if group.number is not None and str(group.number) == text]
        similar = [group for group in groups if group.name and group.name.casefold() == text.casefold()]
        return exact or numbered or similar

    def _unknown(self, kind: str, name: str | int) -> str:
        groups = [group for group in self._groups if group.kind == kind]
        names = {"all": "all"} | {group.name.casefold(): group.name for group in groups if group.name}
        choices = [str(group) for group in groups]
        if not self._find(kind, "all"):
            choices.append("'all'")
        message = f"{self._origin} has no {kind} {name!r}."
        other = FACET_GROUP if kind == REGION else REGION
        if self._find(other, name):
            message += f" {name!r} is a {other}, which has another dimension."
        elif closest := difflib.get_close_matches(str(name).casefold(), names, n=1):
            message += f" Did you mean {names[closest[0]]!r}?"
        return f"{message} Its {kind}s are: {', '.join(choices)}."
