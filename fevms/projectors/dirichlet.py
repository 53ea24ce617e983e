"""Dirichlet conditions on both scales: ū takes the coarse interpolant of the data, and u′ the rest."""

from collections.abc import Callable, Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array, Mask, classify
from fevms.algebra.inverse import System
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.scales import subdivision
from fevms.scales.carry import carry, fixed_by
from fevms.scales.elements import Part, is_flux_pair, parts
from fevms.scales.nesting import Nesting, boundary_dofs


class Dirichlet:
    """The unknowns that Dirichlet conditions fix.

    Args:
        conditions: None means zero on the whole boundary, which for a mixed space fixes nothing.

    Attributes:
        fine, coarse: Masks of the fixed owned unknowns.
        slots: The positions of the fixed fine ones.
        interpolate: Maps fine values to the coarse interpolant's at the fixed unknowns, zero elsewhere.
    """

    def __init__(self, nesting: Nesting, conditions: Sequence[fem.DirichletBC] | None) -> None:
        self._nesting, self._layout = nesting, nesting.dofs.layout
        if conditions is not None and not (
            isinstance(conditions, list | tuple) and all(isinstance(bc, fem.DirichletBC) for bc in conditions)
        ):
            raise InputError(
                "bcs must be a list of dolfinx.fem.DirichletBC, or None for u = 0 on the boundary"
            )
        self.conditions = None if conditions is None else carry(nesting, conditions)
        self._carried = [
            _Carried(given, fine, nesting)
            for given, fine in zip(conditions or (), self.conditions or (), strict=True)
            if given is not fine
        ]
        if self.conditions is None and not is_flux_pair(nesting.fine.ufl_element()):
            self.fine = boundary_dofs(nesting.fine, self._layout)
        else:
            self.fine = fixed_by(self.conditions or [], self._layout)

        self.slots = np.flatnonzero(self.fine)
        self.coarse = np.zeros(nesting.transfer.coarse.layout.owned, bool)
        if nesting.nested:
            reach = nesting.transfer.magnitudes().apply(1.0 * self.fine[:, None], transpose=True)
            self.coarse = reach[:, 0] > 1e-6
        self.interpolate = self._interpolation()
        inside = np.random.default_rng(0).uniform(1, 2, (len(self.fine), 1)) * ~self.fine[:, None]
        if anywhere(nesting.comm, np.abs(self.interpolate(inside)).max(initial=0) > 1e-6):
            raise InputError(
                "a Dirichlet condition ends inside a coarse facet, where ū cannot follow it. "
                "Choose its facets on the coarse mesh, and carry them over with scales.to_fine."
            )

    def values(self) -> Array:
        """The present Dirichlet data, and zero at the free unknowns."""
        for carried in self._carried:
            carried.refresh()
        local = np.zeros(self._layout.local)
        for condition in self.conditions or ():
            condition.set(local)
        values = local[: self._layout.owned, None]
        if anywhere(self._layout.comm, not np.isfinite(values[self.slots]).all()):
            raise InputError("the Dirichlet data are not finite everywhere")
        return values

    def split(self) -> tuple[Array, Array]:
        """The coarse interpolant of the data, and what it misses at the fixed fine unknowns."""
        values = self.values()
        interpolant = self.interpolate(values)
        return interpolant, (values - self._nesting.transfer.prolong(interpolant)) * self.fine[:, None]

    def _interpolation(self) -> Callable[[Array], Array]:
        nesting = self._nesting
        coarse = nesting.transfer.coarse
        fixed = coarse.layout.with_ghosts(self.coarse)[coarse.table]
        pairs = zip(parts(nesting.coarse.ufl_element()), parts(nesting.fine.ufl_element()), strict=True)
        involved = [pair for pair in pairs if anywhere(nesting.comm, fixed[:, pair[0].dofs].any())]
        if not involved:
            return lambda fine: np.zeros((coarse.layout.owned, fine.shape[1]))
        if all(source.is_nodal for source, _ in involved):
            matrices = [_values_at_nodes(nesting, fixed, *pair) for pair in involved]
            return lambda fine: np.sum([matrix.apply(fine) for matrix in matrices], axis=0)
        if is_flux_pair(nesting.fine.ufl_element()) and [source.values[0] for source, _ in involved] == [0]:
            return _flux_moments(nesting, self.coarse)
        raise InputError("Dirichlet conditions need a nodal Lagrange element, or the flux of a mixed space")


class _Carried:
    """Keeps the fine copy of a coarse condition up to date with its values."""

    def __init__(self, coarse: fem.DirichletBC, fine: fem.DirichletBC, nesting: Nesting) -> None:
        self._coarse, self._fine, self._transfer = coarse, fine, nesting.transfer
        self._values = self._read()

    def refresh(self) -> None:
        values, layout = self._read(), self._transfer.fine.layout
        if anywhere(layout.comm, (values != self._values).any()):
            self._values = values
            self._fine.g.x.array[:] = layout.with_ghosts(self._transfer.prolong(values))[:-1, 0]

    def _read(self) -> Array:
        layout = self._transfer.coarse.layout
        local = np.zeros(layout.local)
        self._coarse.set(local)
        return local[: layout.owned, None]


def _values_at_nodes(nesting: Nesting, fixed: Mask, source: Part, target: Part) -> CellMatrix:
    """The matrix that evaluates one component of a fine function at its fixed coarse nodes."""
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
    """The child that holds a reference point, and the point's coordinates in it."""
    inside = np.linalg.solve(subdivision.jacobians(children), (point - children[:, 0])[..., None])[..., 0]
    clamped = subdivision.clamp(cell, inside)
    holder = int(np.abs(clamped - inside).max(axis=1).argmin())
    return holder, clamped[holder]


def _flux_moments(nesting: Nesting, fixed: Mask) -> Callable[[Array], Array]:
    """The L² projection of the normal flux on each fixed facet, which conserves what passes through it."""
    normal = ufl.FacetNormal(nesting.fine.mesh)
    flux, test = ufl.TrialFunctions(nesting.fine)[0], ufl.TestFunctions(nesting.fine)[0]
    mass = nesting.cell_matrix(ufl.dot(flux, normal) * ufl.dot(test, normal) * ufl.ds)
    moments = nesting.transfer.tested_cellwise(mass)
    gram = nesting.transfer.on_coarse_cells(moments)
    inverse = System(gram, ~fixed).invert(Settings(), "only the flux through the boundary can be prescribed")
    return lambda fine: inverse.solve(moments.apply(fine))
