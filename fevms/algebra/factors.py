"""Nested static condensation by the compiled kernels. Fronts with equal data share one factorization."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Indices, members
from fevms.algebra.fronts import Fronts
from fevms.algebra.plain import PlainFactors
from fevms.memory import address_space_left

_LEAST_SPARE, _MOST_SPARE = 2**22, 2**28  # entries, for unknowns that wait
_LARGEST_AT_ONCE = 6  # remainders that wait for their merge, in units of the largest
_FRUGAL_SPARES = (0.04, 0.2)  # of the usual room, tried in turn where reserving it may fail


class _OutOfRoomError(np.linalg.LinAlgError):
    """More unknowns had to wait than there was room for."""


class Factors:
    """Eliminates the inner unknowns of every front, which leaves one dense matrix for each last group.

    A system is solved by `forward`, a solve on the remaining unknowns, and `backward`. Both act in place
    on C-ordered arrays with a row for each unknown. Nothing here communicates.

    Args:
        kinds, blocks: Cell i has the matrix blocks[kinds[i]].
        may_delay: Whether unknowns that find no pivot in their front, such as pressures and multipliers,
            wait for a later one, and remain if there is none.
        loads: If given, they are carried forward at once, and only `backward` can follow, untransposed.
            Less than half of the factors then need to be kept.
        sizes: About the pivot of each unknown. Without them they are read off the blocks, which misleads
            if round-off stands in for the zeros on a diagonal.
        spare: The share of the usual room to reserve for unknowns that wait.

    Raises:
        numpy.linalg.LinAlgError: If an inner block is singular, or too many unknowns wait.
    """

    def __init__(
        self,
        fronts: Fronts,
        kinds: Indices,
        blocks: Array,
        may_delay: bool = False,
        loads: Array | None = None,
        sizes: Array | None = None,
        spare: float = 1.0,
    ) -> None:
        kinds, blocks = np.ascontiguousarray(kinds, np.int64), np.ascontiguousarray(blocks, np.float64)
        frugal, spare = spare < 1, spare if may_delay else 0.0
        self._fronts, twins = fronts, fronts.twins(kinds)
        n, m = fronts.records["inner"], fronts.records["outer"]
        own, left, right = twins == np.arange(len(twins)), n * (n + m), n * (m + 1)
        kept = own if loads is None else np.bincount(twins, minlength=len(twins)) > 1
        self._roots = np.flatnonzero(fronts.records["is_root"])
        entries = {
            "left": left[kept].sum() + left.max(),
            "right": right[own].sum(),
            "remainders": (m[np.unique(twins[self._roots])] ** 2).sum(),
        }
        storage = {name: np.empty(_room(count, spare)) for name, count in entries.items()}
        storage["scratch"] = np.empty(0 if frugal else _LARGEST_AT_ONCE * m.max() ** 2)
        storage["reordered"] = np.empty(_room(fronts.tree.unknowns_used, 1) if may_delay else 0, np.int32)
        rooms = {f"{name}_room": len(array) for name, array in storage.items()}
        self._storage, self._steps = storage, kernels.records("Step", len(twins))
        self._factors = kernels.struct(
            "Factors", count=len(twins), steps=self._steps, unknowns=fronts.unknowns, **storage, **rooms
        )
        sizes = _sizes(fronts, kinds, blocks) if sizes is None else sizes
        matrix = twins, kinds, blocks, np.where(sizes > 0, sizes, 1) ** -0.5
        carried = (None, 0) if loads is None else (loads, loads.shape[1])
        if status := kernels.call("factorize", self._factors, fronts.tree, *matrix, may_delay, *carried):
            if status == kernels.SINGULAR:
                raise np.linalg.LinAlgError("a front is singular")
            raise _OutOfRoomError("too many unknowns lack a pivot")
        self._root_twins = twins[self._roots]
        del storage["scratch"]
        if loads is not None:
            del storage["left"]

    def take_remainder(self) -> tuple[Indices, Indices, Array]:
        """Hand over, once, the last groups in the hierarchy's order, as cells: their table, kinds and blocks.

        The table is padded with -1 and the blocks with zeros.
        """
        steps, pool = self._steps[self._roots], self._storage.pop("remainders")
        _, first, kinds = np.unique(self._root_twins, return_index=True, return_inverse=True)
        width = steps["outer"].max(initial=0)
        table = np.full((len(steps), width), -1, np.int32)
        used = np.arange(width) < steps["outer"][:, None]
        for source, chosen, starts in (
            (self._fronts.unknowns, steps["start"] >= 0, steps["start"]),
            (self._storage["reordered"], steps["start"] < 0, ~steps["start"]),
        ):
            entries = used & chosen[:, None]
            table[entries] = source[((starts + steps["inner"])[:, None] + np.arange(width))[entries]]
        sizes, starts = steps["outer"][first], steps["remainder"][first]
        if np.array_equal(starts, np.arange(len(first)) * width**2) and (sizes == width).all():
            return table, kinds, pool[: len(first) * width**2].reshape(len(first), width, width)
        blocks = np.zeros((len(first), width, width))
        for size, alike in enumerate(members(sizes)):
            if size and len(alike):
                windows = np.lib.stride_tricks.sliding_window_view(pool, size * size)
                blocks[alike, :size, :size] = windows[starts[alike]].reshape(-1, size, size)
        return table, kinds, blocks

    def forward(self, x: Array, transpose: bool = False) -> None:
        """Carry right-hand sides over to the remaining unknowns."""
        self._substitute(x, False, transpose)

    def backward(self, x: Array, transpose: bool = False) -> None:
        """Recover the eliminated unknowns from the remaining ones."""
        self._substitute(x, True, transpose)

    def _substitute(self, x: Array, backward: bool, transpose: bool) -> None:
        if len(x) < len(self._fronts.eliminable) or not ("left" in self._storage or backward > transpose):
            raise ValueError("these factors cannot be applied to this array")
        kernels.call("substitute", self._factors, x, x.shape[1], backward, transpose)


def factorize(
    fronts: Fronts,
    kinds: Indices,
    blocks: Array,
    may_delay: bool = False,
    loads: Array | None = None,
    sizes: Array | None = None,
    frugal: bool = False,
) -> Factors | PlainFactors:
    """Return the compiled `Factors`, or the plain ones if there are no kernels.

    Args:
        frugal: Whether to reserve little room at first, so that short-lived factors reuse freed memory.
    """
    if kernels.compiled() is None or len(kinds) == 0:
        return PlainFactors(fronts, kinds, blocks, may_delay, loads)
    attempt = partial(Factors, fronts, kinds, blocks, may_delay, loads, sizes)
    if not frugal and address_space_left() == np.inf:  # Room that is not written to then costs nothing.
        return attempt()
    given = None if loads is None else loads.copy()
    for spare in _FRUGAL_SPARES:
        with suppress(_OutOfRoomError):
            return attempt(spare)
        if loads is not None:
            loads[:] = given
    return attempt()


def _room(planned: int, spare: float) -> int:
    """Return the entries to reserve. Linux refuses an array that is larger than all its memory."""
    return int(planned + spare * (planned // 2 + min(2 * planned + _LEAST_SPARE, _MOST_SPARE)))


def _sizes(fronts: Fronts, kinds: Indices, blocks: Array) -> Array:
    """Return each unknown's size: its diagonal, or what eliminating others would put there."""
    table, slots = fronts.table, len(fronts.eliminable)
    sizes = np.zeros(slots)
    kernels.call("add_couplings", len(table), kinds, blocks, table.shape[1], table, None, sizes)
    while True:
        known, coupled = sizes > 0, np.zeros(slots)
        reciprocals = np.divide(1, sizes, out=np.zeros(slots), where=known)
        kernels.call("add_couplings", len(table), kinds, blocks, table.shape[1], table, reciprocals, coupled)
        sizes = np.maximum(sizes, coupled)
        if not (sizes[~known] > 0).any():
            return sizes
