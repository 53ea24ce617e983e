"""Which rank owns which entry of a vector, and the exchange of entries that other ranks need."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import common, fem

from fevms.algebra.arrays import Indices, members
from fevms.parallel import lasting

_ASKING, _EXCHANGING = 1, 2  # tags of messages


class Layout:
    """Local slots for a distributed array: the owned entries, then copies of the `ghosts`.

    Unlike a DOLFINx vector it carries any type and trailing shape, and duplicates no communicator.
    Entries travel only between the ranks that share them.
    Local arrays end in one spare zero slot, so that the index -1 can stand for "no entry".
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: npt.ArrayLike = ()) -> None:
        self.comm = comm = lasting(comm)
        self.owned = int(owned)
        self.ghosts = np.asarray(ghosts, dtype=np.int64)
        self.local = self.owned + len(self.ghosts)
        self.offsets = np.zeros(comm.size + 1, np.int64)
        comm.Allgather(np.array([self.owned]), self.offsets[1:])
        self.offsets = np.cumsum(self.offsets)
        self.start = int(self.offsets[comm.rank])
        self.size = int(self.offsets[-1])
        self.owners = np.searchsorted(self.offsets, self.ghosts, side="right") - 1
        self._by_owner = np.argsort(self.owners, kind="stable")
        self._asked = _shares(*np.unique(self.owners, return_counts=True))
        wanted = self.ghosts[self._by_owner]
        requests = deliver(comm, {rank: wanted[share] for rank, share in self._asked.items()})
        self._served = _shares(list(requests), [len(indices) for indices in requests.values()])
        self._exported = np.concatenate([np.zeros(0, np.int64), *requests.values()]) - self.start

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: common.IndexMap, block_size: int = 1) -> Layout:
        """Return the layout of a DOLFINx index map, with its blocks unrolled."""
        ghosts = index_map.ghosts[:, None] * block_size + np.arange(block_size)
        return cls(comm, index_map.size_local * block_size, ghosts.ravel())

    @classmethod
    def reaching(cls, comm: MPI.Comm, owned: int, indices: Indices) -> tuple[Layout, Indices]:
        """Return the layout with the ghosts that these global indices need, and the indices' slots in it."""
        start = offset(comm, owned)
        remote = (indices < start) | (indices >= start + owned)
        ghosts, positions = np.unique(indices[remote], return_inverse=True)
        slots = indices - start
        slots[remote] = owned + positions
        return cls(comm, owned, ghosts), slots

    @cached_property
    def global_indices(self) -> Indices:
        """The global index of each local slot; -1 for the spare one."""
        return np.concatenate([self.start + np.arange(self.owned), self.ghosts, [-1]])

    def with_ghosts(self, owned: npt.NDArray) -> npt.NDArray:
        """Return the local array: the owned entries, the ghosts' values from their owners, and a zero."""
        local = np.empty((self.local + 1, *owned.shape[1:]), owned.dtype)
        local[: self.owned], local[-1] = owned, 0
        self.update_ghosts(local)
        return local

    def update_ghosts(self, local: npt.NDArray) -> None:
        """Overwrite the ghost slots with their owners' values."""
        if not (self._served or self._asked):
            return
        local[self.owned + self._by_owner] = self._exchange(local[self._exported], self._served, self._asked)

    def ghost_rows(self, rows_of: Callable[[Indices], npt.NDArray]) -> npt.NDArray:
        """Return the ghosts' rows, which their owners compute on request by a function of their slots."""
        received = self._exchange(rows_of(self._exported), self._served, self._asked)
        return received[np.argsort(self._by_owner)]

    def accumulate(self, local: npt.NDArray, operation: np.ufunc = np.add) -> npt.NDArray:
        """Fold the ghost slots into their owners', in place, and return the owned entries."""
        if not (self._served or self._asked):
            return local[: self.owned]
        received = self._exchange(local[self.owned + self._by_owner], self._asked, self._served)
        operation.at(local, self._exported, received)
        return local[: self.owned]

    def count(self, slots: Indices) -> Indices:
        """Return how often the entry of each local slot occurs in the `slots` of all ranks."""
        return self.with_ghosts(self.accumulate(np.bincount(slots[slots >= 0], minlength=self.local + 1)))

    def followed_by(self, other: Layout) -> tuple[Layout, Indices, Indices]:
        """Return the layout of vectors [x; y], stacked on each rank, and where the slots of x and of y go."""
        first_ghosts = self.ghosts + other.offsets[self.owners]
        second_ghosts = other.ghosts + self.offsets[other.owners + 1]
        joint = Layout(self.comm, self.owned + other.owned, np.concatenate([first_ghosts, second_ghosts]))
        ends = np.cumsum([self.owned, other.owned, len(first_ghosts)])
        x, y, x_ghosts, y_ghosts = np.split(np.arange(joint.local, dtype=np.int32), ends)
        return joint, np.concatenate([x, x_ghosts, [-1]]), np.concatenate([y, y_ghosts, [-1]])

    def _exchange(self, rows: npt.NDArray, sent: dict[int, slice], expected: dict[int, slice]) -> npt.NDArray:
        rows = np.ascontiguousarray(rows)
        count = max((share.stop for share in expected.values()), default=0)
        received = np.empty((count, *rows.shape[1:]), rows.dtype)
        requests = [self.comm.Irecv(received[share], rank, _EXCHANGING) for rank, share in expected.items()]
        requests += [self.comm.Isend(rows[share], rank, _EXCHANGING) for rank, share in sent.items()]
        MPI.Request.Waitall(requests)
        return received


def _shares(ranks: Iterable[int], counts: Iterable[int]) -> dict[int, slice]:
    """Return the slice of each rank's rows, if they follow one another."""
    ends = itertools.pairwise(itertools.accumulate(map(int, counts), initial=0))
    return {int(rank): slice(*pair) for rank, pair in zip(ranks, ends, strict=True)}


def deliver[T](comm: MPI.Comm, parcels: dict[int, T]) -> dict[int, T]:
    """Send a parcel to each of some ranks, and return those that arrive, in the order of their senders."""
    if comm.size == 1:
        return parcels
    addressed, expected = np.zeros(comm.size, np.int32), np.zeros(1, np.int32)
    addressed[list(parcels)] = 1
    # No rank passes this before all have received the last delivery, so deliveries cannot mix.
    comm.Reduce_scatter_block(addressed, expected)
    sending = [comm.isend((comm.rank, parcel), rank, _ASKING) for rank, parcel in parcels.items()]
    arrived = dict(comm.recv(tag=_ASKING) for _ in range(expected[0]))
    MPI.Request.Waitall(sending)
    return {rank: arrived[rank] for rank in sorted(arrived)}


def offset(comm: MPI.Comm, count: int) -> int:
    """Return the sum of the counts of all lower ranks."""
    return int(cast(MPI.Intracomm, comm).scan(count) - count)


def fetch(comm: MPI.Comm, owned: npt.NDArray, wanted: Indices) -> npt.NDArray:
    """Return the rows with global indices `wanted` of an array that is distributed in rank order."""
    layout = Layout(comm, len(owned), wanted)
    return layout.with_ghosts(owned)[layout.owned : -1]


def look_up(comm: MPI.Comm, keys: Indices, values: Indices, wanted: Indices) -> Indices:
    """Return the values of the `wanted` keys in a table spread over the ranks; -1 for a missing key."""
    low = comm.allreduce(float(np.min(keys * 1.0, initial=np.inf)), MPI.MIN)
    high = comm.allreduce(float(np.max(keys * 1.0, initial=-np.inf)), MPI.MAX)
    if low > high:
        return np.full(len(wanted), -1)

    def home(names: Indices) -> Indices:
        """Each rank keeps a range of keys, so a rank whose keys lie together asks few others."""
        return ((names - low) / (high - low + 1) * comm.size).clip(0, comm.size - 1).astype(int)

    known, entries = (
        np.concatenate([own[:0], *_sent(comm, home(keys), own).values()]) for own in (keys, values)
    )
    order = np.argsort(known)
    known, entries = np.append(known[order], np.iinfo(np.int64).max), np.append(entries[order], -1)

    def answer(asked: Indices) -> Indices:
        places = np.searchsorted(known, asked)
        return np.where(known[places] == asked, entries[places], -1)

    return ask(comm, home(wanted), wanted, answer)


def ask(comm: MPI.Comm, homes: Indices, rows: Indices, answer: Callable[[Indices], Indices]) -> Indices:
    """Send each row to its home rank, which answers all that it gets at once, with a number for each."""
    asked = _sent(comm, homes, rows)
    answers = answer(np.concatenate([rows[:0], *asked.values()]))
    shares = _shares(asked, map(len, asked.values()))
    replies = deliver(comm, {rank: answers[share] for rank, share in shares.items()})
    result = np.empty(len(rows), np.int64)
    result[np.argsort(homes, kind="stable")] = np.concatenate([result[:0], *replies.values()])
    return result


def _sent(comm: MPI.Comm, homes: Indices, rows: Indices) -> dict[int, Indices]:
    """Return the rows whose home is this rank, by their senders."""
    return deliver(comm, {rank: rows[own] for rank, own in enumerate(members(homes)) if len(own)})


@dataclass(frozen=True)
class Dofs:
    """The unknowns of a set of cells: `table[i]` holds the local slots of cell i, -1 for none."""

    layout: Layout
    table: Indices

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> Dofs:
        """Return the unknowns of a space's owned cells, with blocks unrolled."""
        dofmap, topology = space.dofmap, space.mesh.topology
        layout = Layout.of(space.mesh.comm, dofmap.index_map, dofmap.index_map_bs)
        return cls(layout, cell_slots(space)[: topology.index_map(topology.dim).size_local])

    @cached_property
    def compact(self) -> Indices:
        """The table as the kernels take it."""
        return np.ascontiguousarray(self.table, np.int32)

    def take(self, cells: Indices) -> Dofs:
        """Return the unknowns of some of the cells."""
        return Dofs(self.layout, self.table[cells])


def cell_slots(space: fem.FunctionSpace) -> Indices:
    """Return, for each cell, owned or ghost, the positions of its unknowns in a Function's array."""
    table, block = space.dofmap.list, space.dofmap.bs
    if block == 1:
        return table
    unrolled = table[:, :, None] * block + np.arange(block, dtype=table.dtype)
    return unrolled.reshape(len(table), table.shape[1] * block)
