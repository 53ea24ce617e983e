"""Fine-scale problems on patches of coarse cells: each rank solves those around its own cells."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask, add_at, chunks, classify, members, multiply
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix
from fevms.lod.cells import CondensedCells
from fevms.lod.neighbourhoods import dissection, neighbourhoods, numbered, require_layers
from fevms.lod.patch_solver import PatchSolver
from fevms.parallel import failing_together

_BATCH_ENTRIES = 2**20  # of the cells' matrices, over the patches that are factorized together
_SOLUTION_ENTRIES = 2**20
_LEAF_UNKNOWNS = 40


@dataclass(frozen=True)
class Responses:
    """Solutions on some patches. Equal patches with equal loads share theirs."""

    centres: Indices  # (patches,)
    kinds: Indices  # (patches,)
    values: Array  # (kinds, unknowns + 1, columns)
    places: Indices  # (kinds, members, ports) the unknown at each port of each cell of the patch

    def at_ports(self, patches: slice) -> Array:
        """Return the solutions on some of the patches, shape (patches, members, ports, columns)."""
        kinds = self.kinds[patches]
        size, columns = self.values.shape[1:]
        rows = self.places[kinds] % size + size * kinds[:, None, None]
        return self.values.reshape(-1, columns).take(rows, axis=0)

    def add_to(self, at_ports: Array, members: Indices, weights: Array) -> None:
        """Add each patch's combination of its columns to an array of shape (cells, ports).

        Args:
            members: The cells of every patch.
            weights: Shape (cells, columns).
        """
        (_, size, columns), (_, count, width) = self.values.shape, self.places.shape
        for part in chunks(len(self.centres), size * columns):
            centres, kinds = self.centres[part], self.kinds[part]
            combined = multiply(self.values, kinds, weights[centres, :columns, None])[..., 0]
            terms = combined[np.arange(len(kinds))[:, None, None], self.places[kinds]]
            ports = members[centres, :count, None] * at_ports.shape[1] + np.arange(width)
            add_at(at_ports.reshape(-1, 1), ports, terms)


@dataclass(frozen=True)
class Task:
    """Loads on the ports of every owned cell, and who takes the responses of that cell's patch.

    Attributes:
        loads: Shape (cells, ports, columns); None stands for a unit load at each port.
        collectors: They must not communicate.
    """

    loads: Array | None
    collectors: list[Callable[[Responses], None]]
    transpose: bool = False


@dataclass(frozen=True)
class _Patch:
    """A distinct patch, and all the cells whose patches have the same matrix."""

    centres: list[int]
    places: Indices  # (members, ports) its unknowns, numbered from 0; -1 where its functions vanish
    size: int


class Patches:
    """For each owned coarse cell, the cells within `layers` steps through shared vertices.

    A patch's functions vanish where it borders other cells, and keep the problem's own conditions on
    the boundary of the domain.

    Attributes:
        layout: The owned coarse cells, and as ghosts the others in their patches.
        members: Shape (owned cells, most cells): each patch's cells as slots of `layout`; -1 pads.
        slots: The place of each owned cell among its patch's members.
    """

    def __init__(self, cells: CondensedCells, layers: int) -> None:
        self.cells, self.layers, owned = cells, require_layers(layers), len(cells.unknowns)
        self.layout, self.members, self._positions = neighbourhoods(cells.nesting.coarse.mesh, owned, layers)
        self.slots = np.nonzero(self.members == np.arange(owned)[:, None])[1]
        self._blocks = cells.blocks.with_ghosts(self.layout)
        unknowns, sharing, self._is_multiplier, self._sizes = (
            self.layout.with_ghosts(table)[:-1]
            for table in (cells.unknowns, cells.sharing, cells.is_multiplier, cells.sizes)
        )
        self._kinds = classify(self._blocks.kinds, self._is_multiplier)[0]
        _, first, numbers = np.unique(unknowns, return_index=True, return_inverse=True)
        table = np.where(unknowns < 0, -1, numbers.reshape(unknowns.shape)).astype(np.int32)
        # A fine unknown is free if all its cells are in the patch, and a multiplier if any is.
        quorum = np.where(self._is_multiplier, 1, sharing).ravel()[first]
        self._distinct = self._find_distinct(table, quorum)

    def solve(self, *tasks: Task, among: Mask | None = None) -> None:
        """Factorize the distinct patches a batch at a time, and do all tasks on each batch.

        Args:
            among: The owned cells whose patches are needed; all by default.
        """
        needed = [patch for patch in self._distinct if among is None or among[patch.centres].any()]
        with report.timed("patches"), failing_together(self.layout.comm):
            for batch in _batches(needed):
                self._solve_batch(batch, tasks)
        report.count("patch factorizations", self.layout.comm.allreduce(len(needed)))

    def summed(self, responses: Iterable[Responses], weights: Array) -> Array:
        """Return the sum of all responses on the owned cells' ports, with each patch's columns weighted."""
        at_ports = np.zeros((self.layout.local + 1, self.cells.unknowns.shape[1]))
        for each in responses:
            each.add_to(at_ports, self.members, weights)
        return self.layout.accumulate(at_ports)[..., None]

    @property
    def response_entries(self) -> int:
        """Estimate how many numbers this rank's responses to unit loads have."""
        return sum(p.size * p.places.shape[1] * len(np.unique(self.slots[p.centres])) for p in self._distinct)

    def _find_distinct(self, table: Indices, quorum: Indices) -> list[_Patch]:
        found: dict[tuple[bytes, bytes], _Patch] = {}
        table = np.vstack([table, np.full(table.shape[1], -1, table.dtype)])
        widths = np.append(self._blocks.widths, 0)[self.members].max(axis=1, initial=0)
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            for part in chunks(len(alike), self.members.shape[1] * width):
                for centre, places in zip(
                    alike[part], numbered(table[self.members[alike[part]], :width], quorum), strict=True
                ):
                    cells = self.members[centre][self.members[centre] >= 0]
                    key = self._kinds[cells].tobytes(), places[: len(cells)].tobytes()
                    if key not in found:
                        own = np.frombuffer(key[1], places.dtype).reshape(len(cells), width)
                        found[key] = _Patch([], own, int(own.max()) + 1)
                    found[key].centres.append(centre)
        return list(found.values())

    def _solve_batch(self, batch: list[_Patch], tasks: Iterable[Task]) -> None:
        solver, places = self._factorize(batch)
        for task in tasks:
            for responses in self._respond(batch, solver, places, task):
                for collect in task.collectors:
                    collect(responses)

    def _factorize(self, batch: list[_Patch]) -> tuple[PatchSolver, Indices]:
        """Return the solver of a batch of patches, padded to one size, and their padded places."""
        width, rows = batch[0].places.shape[1], max(patch.size for patch in batch) + 1
        places = np.full((len(batch), max(len(patch.places) for patch in batch), width), -1, np.int32)
        for padded, patch in zip(places, batch, strict=True):
            padded[: len(patch.places)] = patch.places
        chosen = self.members[[patch.centres[0] for patch in batch]]
        patch_of, slot = np.nonzero(chosen >= 0)
        cells, local = chosen[patch_of, slot], places[patch_of, slot]
        table = np.where(local < 0, -1, local + rows * patch_of[:, None]).astype(np.int32)
        fine, own = np.zeros(rows * len(batch) + 1, bool), self._sizes[cells, :width]
        fine[table], fine[-1] = ~self._is_multiplier[cells, :width], False
        sizes = np.bincount(table.ravel() % len(fine), own.ravel(), len(fine))
        depth = int(np.log2(max(1, min(rows / _LEAF_UNKNOWNS, places.shape[1] / 2))))
        groupings = dissection(patch_of, self._positions[cells], depth)
        dofs = Dofs(Layout(MPI.COMM_SELF, len(fine)), table)
        system = CellMatrix(dofs, dofs, *self._blocks.stacked(cells, width))
        return PatchSolver(system, fine, sizes, Hierarchy.of_labels(*groupings)), places

    def _respond(
        self, batch: list[_Patch], solver: PatchSolver, places: Indices, task: Task
    ) -> Iterator[Responses]:
        """Solve each distinct problem once. Those of one patch stand side by side, as columns."""
        width, rows = places.shape[2], max(patch.size for patch in batch) + 1
        centres = np.concatenate([patch.centres for patch in batch])
        patch_of = np.repeat(np.arange(len(batch)), [len(patch.centres) for patch in batch])
        keys = [] if task.loads is None else [task.loads[centres]]
        problem_of, first = classify(patch_of, self.slots[centres], *keys)
        turn_of = np.arange(len(first)) - np.searchsorted(patch_of[first], patch_of[first])
        columns = width if task.loads is None else task.loads.shape[2]
        for turns in chunks(turn_of.max() + 1, len(batch) * rows * columns, _SOLUTION_ENTRIES):
            now = (turns.start <= turn_of) & (turn_of < turns.stop)
            patch, centre, turn = patch_of[first[now]], centres[first[now]], turn_of[now] - turns.start
            x = np.zeros((len(batch) * rows + 1, (turns.stop - turns.start) * columns))
            by_patch = x[:-1].reshape(len(batch), rows, -1, columns)
            loads = np.eye(width) if task.loads is None else task.loads[centre, :width]
            by_patch[patch[:, None], places[patch, self.slots[centre]], turn[:, None]] = loads
            by_patch[:, -1] = 0
            values = solver.solve(x, task.transpose)[:-1].reshape(by_patch.shape)[patch, :, turn]
            served = now[problem_of]
            yield Responses(centres[served], (np.cumsum(now) - 1)[problem_of[served]], values, places[patch])


def _batches(distinct: list[_Patch]) -> Iterator[list[_Patch]]:
    """Yield batches of patches of one width and with about as many centres, which are solved together."""
    sorts = np.array([(p.places.shape[1], (len(p.centres) - 1).bit_length()) for p in distinct])
    for alike in members(classify(sorts)[0]):
        patches = [distinct[index] for index in alike]
        entries = max(patch.places.size * patch.places.shape[1] for patch in patches)
        yield from (patches[part] for part in chunks(len(patches), entries, _BATCH_ENTRIES))
