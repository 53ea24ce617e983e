"""A mesh with its regions, facet groups and cell data, looked up by name or number."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from numpy.typing import ArrayLike, NDArray

from fevms.errors import InputError
from fevms.meshes.contents import Integers, Reals
from fevms.meshes.extent import bounding_box, round_off
from fevms.meshes.parts import FACET_GROUP, REGION, Group, Parts
from fevms.meshes.periodic import is_periodic, seam_sides
from fevms.parallel import anywhere

type Name = str | int
type Indices = NDArray[np.int32]


class Domain:
    """A distributed mesh and its named parts. All calls are collective.

    `read_mesh` and `box_domain` return one. To name the parts of a mesh of your own, construct it.

    Args:
        mesh: A DOLFINx mesh.
        regions: This rank's cells in each region, by name or number; or cell tags.
        facets: This rank's facets in each group, by name or number; or facet tags.

    Attributes:
        mesh: The DOLFINx mesh. One that fevms made has ghost cells only in 1D.
        notices: What a user should know about how the mesh was read.
        files: Every file that `read_mesh` read for it, with included files and those that hold its arrays.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        regions: Mapping[Name, ArrayLike] | MeshTags | None = None,
        facets: Mapping[Name, ArrayLike] | MeshTags | None = None,
    ) -> None:
        self.mesh = mesh
        self.notices: tuple[str, ...] = ()
        self.files: tuple[Path, ...] = ()
        self.parts = Parts((*self._groups(REGION, regions), *self._groups(FACET_GROUP, facets)))

    @classmethod
    def of_parts(cls, mesh: Mesh, parts: Parts, notices: Sequence[str] = ()) -> Domain:
        domain = cls(mesh)
        domain.parts, domain.notices = parts, tuple(notices)
        return domain

    def __repr__(self) -> str:
        topology = self.mesh.topology
        lists = (f"{kind}s: {self.parts.listing(kind)}" for kind in (REGION, FACET_GROUP))
        count = topology.index_map(topology.dim).size_global
        return f"<Domain of {count} {topology.cell_name()} cells; {'; '.join(lists)}>"

    @property
    def bounds(self) -> Reals:
        """The lowest and highest coordinate along each axis, shape (dim, 2)."""
        return bounding_box(self.mesh)

    @property
    def round_off(self) -> Reals:
        """How far each coordinate may be from where it was meant to be, shape (dim,)."""
        return round_off(self.mesh)

    def cells(self, name: Name) -> Indices:
        """Return this rank's sorted cells in a region. "all" is every cell, unless a region is so named."""
        members = self.parts.members(REGION, name)
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        return (np.arange(owned) if members is None else np.unique(members[members < owned])).astype(np.int32)

    def facets(self, name: Name) -> Indices:
        """Return this rank's owned and ghost facets in a group, sorted; they may lie inside the domain.

        "all" is every exterior facet unless a facet group has that name. Periodic sides lie inside.
        """
        return self._marked(FACET_GROUP, self.parts.members(FACET_GROUP, name))

    def cell_tags(self, tags: Mapping[Name, int] | None = None) -> MeshTags:
        """Return tags for `ufl.Measure("dx", subdomain_data=...)`. Of overlapping regions, the last holds.

        Args:
            tags: The tag for each region that is wanted. By default every region, with its number.
        """
        return self._tags(REGION, tags)

    def facet_tags(self, tags: Mapping[Name, int] | None = None) -> MeshTags:
        """Return tags for `ufl.Measure("ds", subdomain_data=...)`. Of overlapping groups, the last holds.

        Args:
            tags: The tag for each group that is wanted, as in `{"inlet": 1}`. By default every group,
                with its number; those without one follow in the order of `repr(domain)`.
        """
        return self._tags(FACET_GROUP, tags)

    def cell_data(self, name: str) -> fem.Function:
        """Return the mesh file's cell data of this name, as a function that is constant on each cell."""
        values = self.parts.values(name)
        missing = ~np.isfinite(values)
        if anywhere(self.mesh.comm, missing.any()):
            nodes = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][missing][:1], : self.mesh.geometry.dim]
            middle = np.concatenate(self.mesh.comm.allgather(nodes))[0].mean(axis=0)
            raise InputError(
                f"{self.parts.origin}: the cell data {name!r} have no finite value near "
                f"({', '.join(f'{x:.9g}' for x in middle)}). Give every cell one."
            )
        return cell_function(self.mesh, values, name)

    def refined(self, mesh: Mesh, parent: ArrayLike, carry_facets: Callable[[Indices], ArrayLike]) -> Domain:
        """Return the same parts and data on a refinement whose cells stay on their parents' ranks.

        Args:
            mesh: The refined mesh.
            parent: For each of its owned cells, the local cell of this mesh that it lies in.
            carry_facets: Takes local facets of this mesh, and returns the local facets that lie in them.
        """
        new = Domain(mesh)
        parents = np.asarray(parent)[: mesh.topology.index_map(mesh.topology.dim).size_local]
        old_seam, new_seam, groups = seam_sides(self.mesh), seam_sides(mesh), []
        for group in self.parts.groups:
            old = self._marked(group.kind, group.members)
            entities = np.flatnonzero(np.isin(parents, old)) if group.kind == REGION else carry_facets(old)
            members = new._members(group.kind, entities)
            if group.kind == FACET_GROUP:  # Each periodic side keeps to its own cells.
                beside = group.members[old_seam.ravel()[group.members]] // old_seam.shape[1]
                children = np.flatnonzero(np.isin(parents, beside))
                members = members[
                    ~new_seam.ravel()[members] | np.isin(members // new_seam.shape[1], children)
                ]
            groups.append(dataclasses.replace(group, members=members))
        data = {
            name: new._spread(REGION, slice(len(parents)), v[parents]) for name, v in self.parts.data.items()
        }
        new.parts = Parts(tuple(groups), data, self.parts.origin)
        new.notices, new.files = self.notices, self.files
        return new

    def _dim(self, kind: str) -> int:
        return self.mesh.topology.dim - (kind == FACET_GROUP)

    def _entities(self, kind: str) -> Indices:
        """Return the local cell or facet that each possible member of a group stands for."""
        topology = self.mesh.topology
        topology.create_connectivity(self._dim(kind), topology.dim)
        topology.create_connectivity(topology.dim, self._dim(kind))
        return topology.connectivity(topology.dim, self._dim(kind)).array

    def _marked(self, kind: str, members: Integers | None) -> Indices:
        """Return the owned and ghost cells or facets of some members, or of the built-in "all"."""
        entities = self._entities(kind)
        if members is None:
            return np.unique(entities) if kind == REGION else exterior_facet_indices(self.mesh.topology)
        if is_periodic(self.mesh):  # A periodic side is listed for the cells on that side alone.
            return np.flatnonzero(self._spread(kind, entities[members], 1)).astype(np.int32)
        return np.unique(entities[members])

    def _spread(self, kind: str, entities: Integers | Indices | slice, values: ArrayLike) -> Reals:
        """Return, for each local cell or facet, the sum of the values that all ranks give it."""
        total = la.vector(self.mesh.topology.index_map(self._dim(kind)))
        total.array[entities] = values
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return total.array.copy()

    def _members(self, kind: str, entities: ArrayLike) -> Integers:
        possible, given = self._entities(kind), np.asarray(entities).ravel()
        valid = given.dtype.kind in "iu" and ((given >= 0) & (given <= possible.max(initial=-1))).all()
        if anywhere(self.mesh.comm, len(given) and not valid):
            raise InputError(
                f"A {kind} has indices that the mesh lacks. Give whole numbers, local to the rank."
            )
        return np.flatnonzero(self._spread(kind, given.astype(np.int64), 1)[possible])

    def _groups(self, kind: str, given: Mapping[Name, ArrayLike] | MeshTags | None) -> list[Group]:
        if isinstance(given, MeshTags):
            if given.dim != self._dim(kind):
                raise InputError(f"These tags mark dimension {given.dim}. A {kind} needs {self._dim(kind)}.")
            numbers = set(itertools.chain(*self.mesh.comm.allgather(np.unique(given.values).tolist())))
            given = {number: given.find(number) for number in sorted(numbers)}
        groups = []
        for key, entities in (given or {}).items():
            name, number = (key, None) if isinstance(key, str) else (None, int(key))
            groups.append(Group(kind, name, number, self._members(kind, entities)))
        return groups

    def _tags(self, kind: str, tags: Mapping[Name, int] | None) -> MeshTags:
        entities = self._entities(kind)
        marked: list[tuple[int, Integers | None]]
        if tags is None:
            marked = [(number, group.members) for number, group in self.parts.numbered(kind)]
        else:
            marked = [(tag, self.parts.members(kind, name)) for name, tag in tags.items()]
        values = np.full(entities.max(initial=-1) + 1, np.nan)
        for tag, members in marked:
            values[self._marked(kind, members)] = tag
        indices = np.flatnonzero(~np.isnan(values)).astype(np.int32)
        result = meshtags(self.mesh, self._dim(kind), indices, values[indices].astype(np.int32))
        result.name = "cell_tags" if kind == REGION else "facet_tags"
        return result


def cell_function(mesh: Mesh, values: Reals, name: str) -> fem.Function:
    """Return the function with the given value on each local cell."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=name)
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    function.x.scatter_forward()
    return function
