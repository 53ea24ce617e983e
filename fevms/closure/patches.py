"""Fine-scale problems on patches of coarse cells: each rank solves those around its own cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Indices, chunks, classify, members
from fevms.algebra.layout import Layout, fetch, offset
from fevms.algebra.matrices import from_blocks
from fevms.algebra.merging import Level, Pattern
from fevms.algebra.options import Settings
from fevms.closure.cells import CondensedCells
from fevms.closure.patch_solver import PatchFactors, PatchSolver, functional_strengths
from fevms.parallel import failing_together
from fevms.scales.vertices import cell_entities


@dataclass(frozen=True)
class Batch:
    """Patches that share one factorization."""

    centres: Indices
    slots: Indices  # the place of each centre among its patch's members
    factors: PatchFactors

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """From loads on all cells' ports, (cells, ports, columns), each patch's response to its centre's.

        Returns:
            The values at the members' ports, shape (centres, members, ports, columns).
        """
        return self.factors.solve(self.slots, loads[self.centres], transpose)


class Patches:
    """For each owned coarse cell, the cells within `layers` steps through shared vertices.

    A patch's functions vanish where it borders other cells, and keep the problem's own conditions on
    the boundary of the domain.

    Attributes:
        layout: The owned coarse cells, and as ghosts the others in their patches.
        members: Shape (owned cells, most cells): each patch's cells as slots of `layout`; -1 pads.
    """

    def __init__(self, cells: CondensedCells, layers: int, settings: Settings) -> None:
        coarse, comm, owned = cells.nesting.coarse.mesh, cells.nesting.comm, len(cells.kinds)
        self._settings = settings
        starts, neighbours = _neighbourhoods(coarse, owned, layers)
        self.layout, slots = Layout.reaching(comm, owned, neighbours)
        centres = np.repeat(np.arange(owned), np.diff(starts))
        self.members = np.full((owned, np.diff(starts).max(initial=0)), -1)
        in_order = np.lexsort((*_positions(coarse, self.layout)[slots].T, centres))
        self.members[centres, np.arange(len(slots)) - starts[centres]] = slots[in_order]

        kinds = self.layout.with_ghosts(cells.kinds + offset(comm, len(cells.blocks)))[:-1]
        needed, kinds = np.unique(kinds, return_inverse=True)
        blocks = fetch(comm, cells.blocks, needed)
        same, distinct = classify(blocks)  # other ranks have their own numbers for equal cells
        self._kinds, self._blocks = same[kinds], blocks[distinct] if len(distinct) < len(blocks) else blocks

        unknowns, sharing, multiplier = (
            self.layout.with_ghosts(table)[:-1]
            for table in (cells.unknowns, cells.sharing, cells.is_multiplier)
        )
        _, first, numbers = np.unique(unknowns, return_index=True, return_inverse=True)
        self._is_multiplier = multiplier.ravel()[first]
        self._strengths = functional_strengths(
            self._blocks, multiplier[np.unique(self._kinds, return_index=True)[1]]
        )
        self._patterns: list[Pattern] = []
        if owned:
            table = np.where(unknowns < 0, -1, numbers.reshape(unknowns.shape)).astype(np.int32)
            level = Level.of_cells(table, classify(multiplier)[0])
            quorum = np.where(self._is_multiplier, 1, sharing.ravel()[first])
            self._patterns = cast(tuple, level.patterns_of(self.members, quorum))[0]

    def for_each(self, *visitors: Callable[[Batch], None]) -> None:
        """Factorize each distinct patch once, and hand it to the visitors, which must not communicate."""
        with failing_together(self.layout.comm):
            for batch in self._batches():
                for visit in visitors:
                    visit(batch)

    def _batches(self) -> Iterator[Batch]:
        for pattern in self._patterns:
            solver = PatchSolver(
                np.array(pattern.places), self._is_multiplier[pattern.inner[0]], self._settings
            )
            kinds = self._kinds[pattern.parts]
            slots = (pattern.parts == pattern.groups[:, None]).argmax(axis=1)
            for alike in members(classify(kinds)[0]):
                factors = solver.factorize(self._blocks[kinds[alike[0]]], self._strengths[kinds[alike[0]]])
                for part in chunks(len(alike), factors.places.size):
                    yield Batch(pattern.groups[alike[part]], slots[alike[part]], factors)


def _neighbourhoods(coarse: mesh.Mesh, owned: int, layers: int) -> tuple[Indices, Indices]:
    """The global cells of each owned cell's patch, in compressed rows."""
    cells = Layout(coarse.comm, owned)
    numbers = cells.global_indices[:-1]
    if layers == 0:
        return np.arange(owned + 1), numbers
    vertices = Layout.of(coarse.comm, coarse.topology.index_map(0))
    corners = vertices.global_indices[cell_entities(coarse, 0)[:owned]]
    incidence = from_blocks(
        cells, vertices, [(numbers[:, None], corners, np.ones((owned, 1, corners.shape[1])))]
    )
    reach = touching = incidence.matMult(incidence.transpose(PETSc.Mat()))
    touching.scale(1 / touching.norm(PETSc.NormType.INFINITY))  # so that its powers cannot overflow
    for _ in range(layers - 1):
        before, reach = reach, reach.matMult(touching)
        if reach.getInfo()["nz_used"] == before.getInfo()["nz_used"]:
            break
    starts, columns, _ = reach.getValuesCSR()
    return starts, columns.astype(np.int64)


def _positions(coarse: mesh.Mesh, layout: Layout) -> Indices:
    """The cells' centres on a fine grid. Sorted by them, translated patches list their cells alike."""
    nodes = coarse.geometry.x[coarse.geometry.dofmaps[0][: layout.owned]]
    step = 1e-3 * min(layout.comm.allgather(np.ptp(nodes, axis=1).max(axis=1).min(initial=np.inf)))
    # An irrational shift keeps the centres of a regular mesh away from the grid's lines.
    return layout.with_ghosts(np.floor(nodes.mean(axis=1) / step + np.e).astype(np.int64))
