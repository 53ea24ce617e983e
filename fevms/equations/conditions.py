"""Boundary conditions, and which of them holds on which facet of the coarse mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.layout import Layout
from fevms.equations.declarations import Coefficient
from fevms.equations.values import Value, warn_of_hidden
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes import Domain
from fevms.meshes.entities import cell_entities
from fevms.meshes.periodic import is_periodic, seam_sides
from fevms.parallel import anywhere, failing_together
from fevms.scales.formula import Expr

type Marker = Callable[[Array], Mask]
type Facets = str | int | Sequence[str | int] | Indices

# Where a marker is tried, on the ways from a facet's middle to its nodes. The last stops short of the
# tolerance with which users mark the next wall.
_SHARES = np.append(np.linspace(0, 1, 16, endpoint=False)[1:], 1 - 1e-4)


@dataclass(frozen=True, eq=False)
class Condition:
    """The base of all conditions. Where several cover a facet or meet at a node, the later one holds.

    Args:
        on: "all", the name or number of a facet group, a list of those, or a NumPy array of coarse facets.
        where: A marker of x, as for `dolfinx.mesh.locate_entities`. It keeps the facets whose midpoint it
            marks.
        name: What messages call it.

    Attributes:
        coefficients: The declarations of its values, each of which is an attribute.
        essential: Whether it prescribes the field. Only such a condition may lie inside the domain.
    """

    _: KW_ONLY
    on: Facets = "all"
    where: Marker | None = None
    name: str | None = None

    coefficients: ClassVar[tuple[Coefficient, ...]] = ()
    essential: ClassVar[bool] = False

    def flux(self, u: Expr, values: Mapping[str, Expr]) -> Expr | None:
        """Return the flux into the domain that a natural condition gives, or None for any other."""
        return None


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """The condition u = value.

    Args:
        value: It is given like a coefficient, but without u. For a transported field it may depend on other
            coupled fields, and is then imposed weakly, by Nitsche's method.
        on: "all", the name or number of a facet group, a list of those, or a NumPy array of coarse facets.
            They may lie inside the domain.
        where: A marker of x, as for `dolfinx.mesh.locate_entities`. It keeps the facets whose midpoint it
            marks.
        name: What messages call the condition.
    """

    value: Value = 0.0

    coefficients = (Coefficient("value", ("field",), default=0.0, variables="other"),)
    essential = True


@dataclass(frozen=True, eq=False)
class Neumann(Condition):
    """The condition diffusion ∂u/∂n = value, with n the outward normal. For a flow it gives the traction.

    Args:
        value: It is given like a coefficient.
        on, where, name: As for `Dirichlet`.
    """

    value: Value = 0.0

    coefficients = (Coefficient("value", ("field",), default=0.0),)

    def flux(self, u: Expr, values: Mapping[str, Expr]) -> Expr:
        return values["value"]


@dataclass(frozen=True, eq=False)
class Robin(Condition):
    """The condition −diffusion ∂u/∂n = coefficient (u − ambient).

    Args:
        coefficient: It is at least 0, and is given like a coefficient.
        ambient: It is given like a coefficient.
        on, where, name: As for `Dirichlet`.
    """

    coefficient: Value
    ambient: Value = 0.0

    coefficients = (
        Coefficient("coefficient", required=True, sign="non-negative", example=10),
        Coefficient("ambient", ("field",), default=0.0),
    )

    def flux(self, u: Expr, values: Mapping[str, Expr]) -> Expr:
        return values["coefficient"] * (values["ambient"] - u)


class BoundaryConditions:
    """The conditions of one field, and their facets. Its masks cover the local facets on every rank.

    Args:
        conditions: None means that the field vanishes on the whole boundary.

    Attributes:
        homogeneous: Whether no conditions were given.
        names: What messages call each condition.
        exterior: Whether each facet is on the boundary.
        holder: The index of each facet's condition, or -1.
    """

    def __init__(self, domain: Domain, conditions: Sequence[Condition] | None) -> None:
        self._domain, self.homogeneous = domain, conditions is None
        self.conditions: list[Condition] = [Dirichlet()] if conditions is None else list(conditions)
        self.names = [each.name or f"conditions[{index}]" for index, each in enumerate(self.conditions)]
        topology, self._comm = domain.mesh.topology, domain.mesh.comm
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        self._layout = Layout.of(self._comm, topology.index_map(topology.dim - 1))
        self.exterior = self.mask(mesh.exterior_facet_indices(topology), "")
        self.holder = np.full(self._layout.local, -1)
        cut = np.full(self._layout.local, -1)
        for index, (condition, name) in enumerate(zip(self.conditions, self.names, strict=True)):
            chosen, partly = self.mask(condition.on, f"{name}.on"), np.zeros(self._layout.local, bool)
            if condition.where is not None:
                chosen, partly = self._marked(chosen, condition.where, name)
            if not self.homogeneous:
                self._require_walls(chosen, f"{name}.on")
            if not condition.essential:
                self.require_exterior(chosen, f"{name}.on")
            self.holder[chosen], cut[chosen], cut[partly] = index, -1, index
        if not self.homogeneous:
            warn_of_hidden(self._comm, self.holder, self.names)
            self._warn_of_snapping(cut)

    def mask(self, on: Facets, name: str) -> Mask:
        """Return the facets that `on` stands for."""
        if isinstance(on, np.ndarray):
            if anywhere(self._comm, ((on < 0) | (on >= self._layout.local)).any() or on.dtype == bool):
                raise InputError("an array must hold local numbers of facets of the coarse mesh", key=name)
            facets = on.astype(int)
        else:
            try:
                groups: Any = on if isinstance(on, list | tuple) else [on]
                facets = np.concatenate([self._domain.facets(group) for group in groups])
            except InputError as error:
                raise InputError(str(error), key=name) from error
        mask = np.zeros(self._layout.local + 1, bool)
        mask[facets] = True
        return self._layout.with_ghosts(self._layout.accumulate(mask, np.logical_or))[:-1]

    def part(self, on: Facets, name: str) -> Mask:
        """Return the facets of a part through which a flux is wanted."""
        mask = self.mask(on, name)
        if anywhere(self._comm, (mask & ~self.exterior & (self.holder < 0)).any()):
            seam = " or on a periodic side" if is_periodic(self._domain.mesh) else ""
            raise InputError(
                f"some of these facets lie inside the domain{seam}, where there is no outward normal. "
                "Name a part of the boundary, or one with a Dirichlet condition.",
                key=name,
            )
        return mask

    def of_kind(self, *kinds: type) -> Mask:
        """Return the facets whose condition is of one of these classes."""
        return np.isin(self.holder, [i for i, each in enumerate(self.conditions) if isinstance(each, kinds)])

    def require_exterior(self, facets: Mask, name: str) -> None:
        """Refuse facets inside the domain."""
        if anywhere(self._comm, (facets & ~self.exterior).any()):
            raise InputError(
                "some of these facets lie inside the domain. Only a Dirichlet condition can hold there, and "
                'not with the projector "mixed". Name a part of the boundary.',
                key=name,
            )

    def _require_walls(self, facets: Mask, name: str) -> None:
        coarse = self._domain.mesh
        if not is_periodic(coarse):
            return
        seam = cell_entities(coarse, coarse.topology.dim - 1)[seam_sides(coarse)]
        if not anywhere(self._comm, facets.any()):
            raise InputError(
                "all sides of this mesh are periodic, so it has no boundary. Remove this.", key=name
            )
        if anywhere(self._comm, facets[seam].any()):
            raise InputError(
                "this is a periodic side, which takes no condition. Remove the condition, or that side from "
                "periodic.",
                key=name,
            )

    def _marked(self, among: Mask, where: Marker, name: str) -> tuple[Mask, Mask]:
        """Return, of some facets, those with a marked midpoint and those that are marked in part."""
        facets, coarse = np.flatnonzero(among), self._domain.mesh
        table = mesh.entities_to_geometry(coarse, coarse.topology.dim - 1, facets.astype(np.int32))
        nodes = coarse.geometry.x[table]
        middle = nodes.mean(axis=1, keepdims=True)
        chosen, partly = np.zeros((2, len(among)), bool)
        with failing_together(self._comm):
            chosen[facets] = where(middle[:, 0].T)
            for share in _SHARES:
                points = middle + share * (nodes - middle)
                marks = np.asarray(where(points.reshape(-1, 3).T), bool).reshape(nodes.shape[:2])
                partly[facets] |= (marks != chosen[facets, None]).any(axis=1)
        if not anywhere(self._comm, chosen.any()):
            note = " A periodic side takes no condition." if is_periodic(coarse) else ""
            raise InputError(
                "no facet of the coarse mesh has its midpoint there. Widen the condition, or use more cells."
                + note,
                key=f"{name}.where",
            )
        return chosen, partly

    def _warn_of_snapping(self, cut: Indices) -> None:
        counts = np.bincount(cut[: self._layout.owned] + 1, minlength=len(self.names) + 1)[1:]
        for name, count in zip(self.names, self._comm.allreduce(counts).tolist(), strict=True):
            if count:
                warn(
                    InputWarning,
                    f"{name}.where ends inside {count} {'facets' if count > 1 else 'facet'} of the coarse "
                    "mesh, and snaps to whole facets by their midpoints, so another problem is solved than "
                    "the one stated. Put a vertex of the coarse mesh where the condition ends.",
                )


class FacetClasses:
    """Sorts the coarse facets by the conditions of all fields, since a form takes one set of facet tags.

    Attributes:
        holders: For each class, the index of its condition in each boundary, or -1.
    """

    def __init__(self, coarse: mesh.Mesh, boundaries: Sequence[BoundaryConditions]) -> None:
        table = np.column_stack([boundary.holder for boundary in boundaries])
        self._coarse, self._facets = coarse, np.flatnonzero((table >= 0).any(axis=1) | boundaries[0].exterior)
        own, which = np.unique(table[self._facets], axis=0, return_inverse=True)
        self.holders = np.unique(np.vstack(coarse.comm.allgather(own)), axis=0)
        numbers = [np.flatnonzero((self.holders == row).all(axis=1))[0] for row in own]
        self._classes = np.array(numbers, np.int32)[which.ravel()]

    def tags(self, among: Mask | None = None) -> mesh.MeshTags:
        """Tag the facets that are exterior or have a condition, or some of them, with their classes."""
        kept = slice(None) if among is None else among[self._facets]
        facets = self._facets[kept].astype(np.int32)
        return mesh.meshtags(self._coarse, self._coarse.topology.dim - 1, facets, self._classes[kept])
