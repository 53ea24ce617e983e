"""Carries a Dirichlet condition to the fine space.

DOLFINx keeps a condition's unknowns, not its facets. It is taken to hold, for each component, on the
boundary facets of which it fixes all unknowns, and on the edges and vertices that it fixes beyond those.
"""

import basix
import numpy as np
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.assembly import to_function
from fevms.algebra.layout import Layout
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes.entities import cell_entities
from fevms.parallel import anywhere
from fevms.scales.elements import parts
from fevms.scales.geometry import facet_normals
from fevms.scales.nesting import Nesting, boundary_dofs

_REMEDY = "Carry its facet tags over with to_fine, and state it on scales.fine."


def carry_condition(nesting: Nesting, condition: fem.DirichletBC) -> fem.DirichletBC:
    """Return the condition on the fine space that has the coarse one's extent and boundary values."""
    if backend.contains(nesting.fine, condition.function_space):
        return condition
    if not backend.contains(nesting.coarse, condition.function_space) or not nesting.nested:
        raise InputError("a Dirichlet condition must be on scales.fine, or on a continuous coarse space")
    coarse, layout = nesting.transfer.coarse.layout, nesting.dofs.layout
    slots = np.flatnonzero(layout.with_ghosts(_extent(nesting, fixed_by([condition], coarse))))
    return CarriedCondition(condition, nesting, slots)


def refresh_condition(condition: fem.DirichletBC) -> None:
    """Bring a condition that was carried to the fine space up to date with its coarse original."""
    if isinstance(condition, CarriedCondition):
        condition.refresh()


class CarriedCondition(fem.DirichletBC):
    """A condition on some unknowns of the fine space, which follows the values of a coarse condition."""

    def __init__(self, coarse: fem.DirichletBC, nesting: Nesting, slots: Indices) -> None:
        self._coarse, self._transfer = coarse, nesting.transfer
        self._seen = self._read()
        self._data = to_function(nesting.fine, self._transfer.prolong(self._seen))
        unknowns = slots.astype(np.int32)
        super().__init__(backend.unwrapped(fem.dirichletbc(self._data, [unknowns, unknowns], nesting.fine)))

    def refresh(self) -> None:
        """Copy the values of the coarse condition again if they have changed."""
        values, layout = self._read(), self._transfer.fine.layout
        if anywhere(layout.comm, (values != self._seen).any()):
            self._seen = values
            self._data.x.array[:] = layout.with_ghosts(self._transfer.prolong(values))[:-1, 0]

    def _read(self) -> Array:
        layout = self._transfer.coarse.layout
        local = np.zeros(layout.local)
        self._coarse.set(local)
        return local[: layout.owned, None]


def fixed_by(conditions: list[fem.DirichletBC], layout: Layout) -> Mask:
    """Return the owned unknowns that Dirichlet conditions set."""
    fixed = np.zeros(layout.local + 1, bool)
    for condition in conditions:
        fixed[condition.dof_indices()[0]] = True
    return layout.accumulate(fixed, np.logical_or)


def _extent(nesting: Nesting, fixed: Mask) -> Mask:
    """Return the owned fine unknowns on the entities of which all coarse unknowns are `fixed`."""
    refinement, coarse, fine = nesting.refinement, nesting.transfer.coarse, nesting.dofs
    if anywhere(nesting.comm, (fixed & ~boundary_dofs(nesting.coarse, coarse.layout)).any()):
        raise InputError(
            "this Dirichlet condition sets unknowns inside the domain, so its extent on the fine mesh is "
            f"not clear. {_REMEDY}"
        )
    fixed, top = coarse.layout.with_ghosts(fixed), refinement.dimension
    explained, chosen = ~fixed, np.zeros(fine.layout.local + 1, bool)
    facets = cell_entities(refinement.coarse, top - 1)[: refinement.owned_parents]
    exterior = np.isin(facets, mesh.exterior_facet_indices(refinement.coarse.topology))
    pairs = list(zip(parts(nesting.coarse.ufl_element()), parts(nesting.fine.ufl_element()), strict=True))
    for dimension in reversed(range(top)):
        holders = refinement.holders(dimension)
        for source, target in pairs:
            slots = coarse.table[:, source.closure(dimension)]
            held = fixed[slots].all(axis=2) & ~explained[slots].all(axis=2)
            if dimension == top - 1:
                held &= exterior
                _warn_of_enclosed(nesting, held, slots[held])
            explained[slots[held]] = True
            cells = refinement.children_of(np.flatnonzero(held.any(axis=1)))
            within = holders[refinement.child[cells]]
            inside = (within >= 0) & held[refinement.parent[cells, None], within]
            chosen[fine.table[cells][:, target.closure(dimension)][inside]] = True
        explained = coarse.layout.with_ghosts(coarse.layout.accumulate(explained, np.logical_or))
        if not anywhere(nesting.comm, not explained[:-1].all()):
            break
    return fine.layout.accumulate(chosen, np.logical_or) & boundary_dofs(nesting.fine, fine.layout)


def _warn_of_enclosed(nesting: Nesting, held: Mask, slots: Indices) -> None:
    """Warn of fixed facets whose unknowns all belong to other walls, as the ends of a strip's do."""
    domain, layout = nesting.coarse.mesh, nesting.transfer.coarse.layout
    cells, facets = np.nonzero(held)
    normals, middles = facet_normals(domain, cells, facets)
    directions = normals[:, :, None] * normals[:, None]

    def summed(values: Array) -> Array:
        local = np.zeros((layout.local + 1, *values.shape[1:]))
        np.add.at(local, slots, values[:, None])
        return layout.with_ghosts(layout.accumulate(local))[slots]

    def aligned(counted: Mask) -> Array:
        """Return Σ cos² of the angles with the counted facets that share each unknown of each facet."""
        return np.einsum("fuij,fij->fu", summed(directions * counted[:, None, None]), directions)

    every = np.ones(len(cells), bool)
    enclosed = (summed(1.0 * every) - aligned(every) > 0.6).all(axis=1)
    doubtful = enclosed & (aligned(~enclosed) < 0.9).all(axis=1)
    places = np.concatenate(nesting.comm.allgather(middles[doubtful]))
    if len(places) and domain.basix_cell() != basix.CellType.interval:
        warn(
            InputWarning,
            f"a Dirichlet condition on the coarse space fixes {len(places)} facets, as the one at "
            f"({', '.join(f'{x:.6g}' for x in min(places.tolist()))}), only because all their unknowns lie "
            f"on its other facets. They may be meant to stay free. {_REMEDY}",
        )
