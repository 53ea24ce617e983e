"""The conditions on both scales: ū takes the coarse interpolant of the data, and u′ the rest."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array
from fevms.algebra.layout import Layout
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.projectors.fields import Fields
from fevms.projectors.slip import Frames, SlipWalls
from fevms.projectors.traces import interpolation
from fevms.projectors.unknowns import field_mask
from fevms.scales.carry import carry
from fevms.scales.conditions import fixed_by, refresh_condition
from fevms.scales.nesting import Nesting, boundary_dofs


class Dirichlet:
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
            self.coarse = reach[:, 0] > 1e-6
        self.interpolate = interpolation(nesting, self.fine, self.coarse)
        inside = np.random.default_rng(0).uniform(1, 2, (len(self.fine), 1)) * ~self.fine[:, None]
        if anywhere(nesting.comm, np.abs(self.interpolate(inside)).max(initial=0) > 1e-6):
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
        """The present Dirichlet data, and zero at the free unknowns."""
        return self._set(np.zeros(self._layout.local))

    def data(self) -> Array:
        """Those at the `slots`, with work on the boundary alone."""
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
    """Exterior facets, marked on every rank that sees them."""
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
