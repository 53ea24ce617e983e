"""The conditions on both scales: ū takes the coarse interpolant of the data, and u′ the rest."""

from collections.abc import Sequence
from functools import cached_property

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array, Map, Mask, classify
from fevms.algebra.inverse import System
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities
from fevms.parallel import anywhere
from fevms.projectors.fields import Fields
from fevms.projectors.slip import Frames, SlipWalls
from fevms.projectors.unknowns import field_mask, marked
from fevms.scales import subdivision
from fevms.scales.carry import carry
from fevms.scales.conditions import fixed_by, refresh_condition
from fevms.scales.elements import Part, parts
from fevms.scales.nesting import Nesting, boundary_dofs

_NONZERO_BASIS = 1e-6  # A basis function that is smaller at a point is zero there, but for round-off.
_NO_TRACE = "a Dirichlet condition on an element without point values must cover whole facets of the boundary"


class EssentialConditions:
    """The unknowns that Dirichlet conditions and slip walls fix.

    Args:
        conditions: None means zero on the whole boundary, for the fields whose role says so.
        slip: Facets of the coarse mesh through which the velocity may not pass.

    Attributes:
        fine, coarse: Masks of the fixed owned unknowns.
        fine_frames, coarse_frames: The directions that those masks refer to on slanted slip walls.
        walls: The slip walls on the fine space, if there are any.
        slots: The positions of the fixed fine unknowns.
        interpolate: Maps fine values to the coarse interpolant's at the fixed unknowns, zero elsewhere.
    """

    def __init__(
        self,
        nesting: Nesting,
        fields: Fields,
        conditions: Sequence[fem.DirichletBC] | None,
        slip: npt.ArrayLike | None = None,
    ) -> None:
        self._nesting, self._layout = nesting, nesting.dofs.layout
        if conditions is not None and not (
            isinstance(conditions, list | tuple) and all(isinstance(bc, fem.DirichletBC) for bc in conditions)
        ):
            raise InputError(
                "bcs must be a list of dolfinx.fem.DirichletBC, or None for u = 0 on the boundary"
            )
        if conditions is None and slip is not None:
            raise InputError("with slip, give bcs too: the conditions on the other facets, or [] for none")
        self.conditions = None if conditions is None else carry(nesting, conditions)
        self.fine = fixed_by(self.conditions or [], self._layout)
        if conditions is None:
            fields.require_settled("state bcs")
            walls = boundary_dofs(nesting.fine, self._layout)
            for field in (field for field in fields if field.role.held):
                self.fine |= walls & field_mask(nesting.fine, nesting.dofs, fields, field)

        self.coarse = np.zeros(nesting.transfer.coarse.layout.owned, bool)
        if nesting.nested:
            reach = nesting.transfer.magnitudes().apply(1.0 * self.fine[:, None], transpose=True)
            self.coarse = reach[:, 0] > _NONZERO_BASIS
        self.interpolate = _interpolation(nesting, self.fine, self.coarse)
        inside = np.random.default_rng(0).uniform(1, 2, (len(self.fine), 1)) * ~self.fine[:, None]
        if anywhere(nesting.comm, np.abs(self.interpolate(inside)).max(initial=0) > _NONZERO_BASIS):
            raise InputError(
                "a Dirichlet condition ends inside a coarse facet, where ū cannot follow it. "
                "Choose its facets on the coarse mesh, and carry them over with scales.to_fine."
            )
        self.fine_frames: Frames | None = None
        self.coarse_frames: Frames | None = None
        self.walls: SlipWalls | None = None
        if slip is not None:
            self._add_slip(fields, slip)
        self.slots = np.flatnonzero(self.fine)

    @property
    def slanted(self) -> bool:
        """Whether the masks refer to turned unknowns somewhere."""
        return self.fine_frames is not None or self.coarse_frames is not None

    def values(self) -> Array:
        """Return the present Dirichlet data, and zero at the free unknowns."""
        return self._set(np.zeros(self._layout.local))

    def data(self) -> Array:
        """Return the data at the `slots`, with work on the boundary alone."""
        return self._set(self._scratch)[self.slots]

    @cached_property
    def _scratch(self) -> Array:
        return np.zeros(self._layout.local)

    def _set(self, local: Array) -> Array:
        for condition in self.conditions or ():
            refresh_condition(condition)
            condition.set(local)
        values = local[: self._layout.owned, None]
        if anywhere(self._layout.comm, not np.isfinite(values[self.slots]).all()):
            raise InputError("the Dirichlet data are not finite everywhere")
        return values

    def _add_slip(self, fields: Fields, slip: npt.ArrayLike) -> None:
        nesting, domain = self._nesting, self._nesting.coarse.mesh
        velocities = fields.with_role("velocity") or list(fields)[:1]
        if velocities[0].shape != (domain.geometry.dim,) or not nesting.nested:
            raise InputError("slip needs a continuous velocity with one component for each axis")
        tags = _wall_tags(domain, slip)
        coarse = SlipWalls(nesting.coarse, nesting.transfer.coarse, fields, velocities[0], tags)
        self.walls = SlipWalls(nesting.fine, nesting.dofs, fields, velocities[0], carry(nesting, tags))
        self.coarse, self.coarse_frames = coarse.added_to(self.coarse)
        self.fine, self.fine_frames = self.walls.added_to(self.fine)


def _wall_tags(domain: mesh.Mesh, slip: npt.ArrayLike) -> mesh.MeshTags:
    """Return exterior facets, marked on every rank that sees them."""
    topology, facets = domain.topology, np.asarray(slip).ravel()
    topology.create_connectivity(topology.dim - 1, topology.dim)
    layout = Layout.of(domain.comm, topology.index_map(topology.dim - 1))
    valid = facets.size == 0 or (
        facets.dtype.kind in "iu" and facets.min() >= 0 and facets.max() < layout.local
    )
    mask = np.zeros(layout.local + 1, bool)
    mask[facets.astype(np.int64) if valid else []] = True
    owned = layout.accumulate(mask, np.logical_or)
    if anywhere(
        domain.comm,
        not (valid and np.isin(np.flatnonzero(owned), mesh.exterior_facet_indices(topology)).all()),
    ):
        raise InputError("slip must list facets of the coarse mesh's boundary, by their local numbers")
    return mesh.meshtags(
        domain, topology.dim - 1, np.flatnonzero(layout.with_ghosts(owned)).astype(np.int32), 1
    )


def _interpolation(nesting: Nesting, fine: Mask, coarse: Mask) -> Map:
    """Return the coarse interpolation of data: by point values if the element has them, else by moments."""
    dofs = nesting.transfer.coarse
    fixed = dofs.layout.with_ghosts(coarse)[dofs.table]
    maps: list[Map] = []
    for source, target in zip(
        parts(nesting.coarse.ufl_element()), parts(nesting.fine.ufl_element()), strict=False
    ):
        if not anywhere(nesting.comm, fixed[:, source.dofs].any()):
            continue
        if source.is_nodal:
            maps.append(_values_at_nodes(nesting, fixed, source, target).apply)
        else:
            maps.append(_facet_moments(nesting, fine, coarse & marked(dofs, source.dofs), target))
    return lambda x: sum((each(x) for each in maps), np.zeros((dofs.layout.owned, x.shape[1])))


def _values_at_nodes(nesting: Nesting, fixed: Mask, source: Part, target: Part) -> CellMatrix:
    """Return the matrix that evaluates one component of a fine function at its fixed coarse nodes."""
    refinement, coarse = nesting.refinement, nesting.transfer.coarse
    table = coarse.table[:, source.dofs]
    cells, nodes = np.nonzero(fixed[:, source.dofs] & (table < coarse.layout.owned))
    slots, first = np.unique(table[cells, nodes], return_index=True)
    cells, nodes = cells[first], nodes[first]
    kinds, distinct = classify(refinement.pattern_of[cells], nodes)
    holders, reference = np.zeros(len(distinct), int), np.zeros((len(distinct), refinement.dimension))
    for kind, (cell, node) in enumerate(zip(cells[distinct], nodes[distinct], strict=True)):
        children = refinement.children[refinement.child[slice(*refinement.first_child[cell : cell + 2])]]
        holders[kind], reference[kind] = _find_in(refinement.cell, children, source.element.points[node])
    blocks = target.element.tabulate(0, reference)[0].swapaxes(1, 2)
    columns = nesting.dofs.table[refinement.first_child[cells] + holders[kinds]][:, target.dofs]
    return CellMatrix(Dofs(coarse.layout, slots[:, None]), Dofs(nesting.dofs.layout, columns), kinds, blocks)


def _find_in(cell: basix.CellType, children: Array, point: Array) -> tuple[int, Array]:
    """Return the child that holds a reference point, and the point's coordinates in it."""
    inside = np.linalg.solve(subdivision.jacobians(children), (point - children[:, 0])[..., None])[..., 0]
    clamped = subdivision.clamp(cell, inside)
    holder = int(np.abs(clamped - inside).max(axis=1).argmin())
    return holder, clamped[holder]


def _facet_moments(nesting: Nesting, fine: Mask, coarse: Mask, part: Part) -> Map:
    """Return the L² projection of one part's trace on the fixed facets, which conserves their flux."""
    domain, dofs = nesting.fine.mesh, nesting.dofs
    below = domain.topology.dim - 1
    closures = part.dofs[np.array(part.element.entity_closure_dofs[below], int)]
    held = dofs.layout.with_ghosts(fine)[dofs.table[:, closures]].all(axis=2)
    facets = np.unique(cell_entities(domain, below)[: len(held)][held]).astype(np.int32)
    ds = ufl.Measure("ds", domain, subdomain_id=1, subdomain_data=mesh.meshtags(domain, below, facets, 1))
    normal = ufl.FacetNormal(domain)

    def trace(w: ufl.Argument) -> ufl.core.expr.Expr:
        value = ufl.as_vector([w[int(i)] for i in part.values]) if w.ufl_shape else w
        if part.element.map_type == basix.MapType.contravariantPiola:
            return ufl.dot(value, normal)
        return (
            value - ufl.dot(value, normal) * normal
            if part.element.map_type == basix.MapType.covariantPiola
            else value
        )

    u, v = trace(ufl.TrialFunction(nesting.fine)), trace(ufl.TestFunction(nesting.fine))
    moments = nesting.transfer.tested_cellwise(nesting.cell_matrix(ufl.inner(u, v) * ds))
    inverse = System(nesting.transfer.on_coarse_cells(moments), ~coarse).invert(Settings(), _NO_TRACE)
    return lambda x: inverse.solve(moments.apply(x))
