"""Which condition holds on which facet of the coarse mesh."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import Layout
from fevms.equations.coefficients import NamedError, warn_of_hidden
from fevms.equations.conditions import Condition, Facets, Marker
from fevms.errors import InputError
from fevms.meshes import Domain
from fevms.parallel import anywhere, failing_together

# Where a marker is tried, on the ways from a facet's middle to its nodes. The last stops short of the
# tolerance with which users mark the next wall.
_SHARES = np.append(np.linspace(0, 1, 16, endpoint=False)[1:], 1 - 1e-4)


class Partition:
    """The facets of each condition. Its masks and tables cover the local facets, and agree between ranks.

    Attributes:
        names: What messages call each condition.
        exterior: Whether each facet is on the boundary.
        holder: The index of each facet's condition, or -1.
    """

    def __init__(self, domain: Domain, conditions: Sequence[Condition]) -> None:
        self._domain, self._conditions = domain, conditions
        self.names = [each.name or f"conditions[{index}]" for index, each in enumerate(conditions)]
        topology, self._comm = domain.mesh.topology, domain.mesh.comm
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        self._layout = Layout.of(self._comm, topology.index_map(topology.dim - 1))
        self.exterior = self.mask(mesh.exterior_facet_indices(topology), "")
        self.holder = np.full(self._layout.local, -1)
        cut = np.full(self._layout.local, -1)
        for index, (condition, name) in enumerate(zip(conditions, self.names, strict=True)):
            chosen, partly = self.mask(condition.on, f"{name}.on"), np.zeros(self._layout.local, bool)
            if condition.where is not None:
                chosen, partly = self._marked(chosen, condition.where, name)
            if not condition.essential:
                self.require_exterior(chosen, f"{name}.on")
            self.holder[chosen], cut[chosen], cut[partly] = index, -1, index
        warn_of_hidden(self._comm, self.holder, self.names)
        self._warn_of_snapping(cut)

    def mask(self, on: Facets, name: str) -> Mask:
        """The facets that `on` stands for."""
        if isinstance(on, np.ndarray):
            if anywhere(self._comm, ((on < 0) | (on >= self._layout.local)).any() or on.dtype == bool):
                raise NamedError(f"{name}: an array must hold local numbers of facets of the coarse mesh")
            facets = on.astype(int)
        else:
            try:
                groups: Any = on if isinstance(on, list | tuple) else [on]
                facets = np.concatenate([self._domain.facets(group) for group in groups])
            except InputError as error:
                raise NamedError(f"{name}: {error}") from error
        mask = np.zeros(self._layout.local + 1, bool)
        mask[facets] = True
        return self._layout.with_ghosts(self._layout.accumulate(mask, np.logical_or))[:-1]

    def part(self, on: Facets, name: str) -> Mask:
        """The facets of a part through which a flux is wanted."""
        mask = self.mask(on, name)
        if anywhere(self._comm, (mask & ~self.exterior & (self.holder < 0)).any()):
            raise NamedError(
                f"{name}: some of these facets lie inside the domain, where there is no outward normal. "
                "Name a part of the boundary, or one with a Dirichlet condition."
            )
        return mask

    def of_kind(self, *kinds: type) -> Mask:
        """The facets whose condition is of one of these classes."""
        return np.isin(self.holder, [i for i, each in enumerate(self._conditions) if isinstance(each, kinds)])

    def tags(self, among: Mask | bool = True) -> mesh.MeshTags:
        """Some of the facets that have a condition, tagged with its index."""
        facets, coarse = np.flatnonzero((self.holder >= 0) & among).astype(np.int32), self._domain.mesh
        return mesh.meshtags(coarse, coarse.topology.dim - 1, facets, self.holder[facets].astype(np.int32))

    def nodes(self, facets: Indices) -> Array:
        """The geometry nodes of facets, shape (facets, nodes, 3)."""
        coarse = self._domain.mesh
        table = mesh.entities_to_geometry(coarse, coarse.topology.dim - 1, facets.astype(np.int32))
        return coarse.geometry.x[table]

    def require_exterior(self, facets: Mask, name: str) -> None:
        """Refuse facets inside the domain."""
        if anywhere(self._comm, (facets & ~self.exterior).any()):
            raise NamedError(
                f"{name}: some of these facets lie inside the domain. Only a Dirichlet condition can hold "
                'there, and not with the projector "mixed". Name a part of the boundary.'
            )

    def _marked(self, among: Mask, where: Marker, name: str) -> tuple[Mask, Mask]:
        """Of some facets, those with a marked midpoint, and those that are marked in part."""
        facets = np.flatnonzero(among)
        nodes = self.nodes(facets)
        middle = nodes.mean(axis=1, keepdims=True)
        chosen, partly = np.zeros((2, len(among)), bool)
        with failing_together(self._comm):
            chosen[facets] = where(middle[:, 0].T)
            for share in _SHARES:
                points = middle + share * (nodes - middle)
                marks = np.asarray(where(points.reshape(-1, 3).T), bool).reshape(nodes.shape[:2])
                partly[facets] |= (marks != chosen[facets, None]).any(axis=1)
        if not anywhere(self._comm, chosen.any()):
            raise NamedError(
                f"{name}.where: no facet of the coarse mesh has its midpoint there. "
                "Widen the condition, or use more cells."
            )
        return chosen, partly

    def _warn_of_snapping(self, cut: Indices) -> None:
        counts = np.bincount(cut[: self._layout.owned] + 1, minlength=len(self.names) + 1)[1:]
        for name, count in zip(self.names, self._comm.allreduce(counts).tolist(), strict=True):
            if count:
                warnings.warn(
                    f"{name}.where ends inside {count} facet{'s' * (count > 1)} of the coarse mesh, and "
                    "snaps to whole facets by their midpoints, so another problem is solved than the one "
                    "stated. Put a vertex of the coarse mesh where the condition ends.",
                    stacklevel=3,
                )
