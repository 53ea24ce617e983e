"""Array tools: telling equal rows apart, and batches of small matrices of which many are the same."""

from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt

from fevms.algebra import kernels

type Array = npt.NDArray[np.floating]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]
type Map = Callable[[Array], Array]

_CACHE_ENTRIES = 2**17


def classify(*tables: npt.NDArray) -> tuple[npt.NDArray[np.int64], npt.NDArray[np.int64]]:
    """Number the distinct rows of tables laid side by side, in order of appearance.

    Returns:
        The kind of each row, and the first row of each kind.
    """
    count = len(tables[0])
    if count == 0:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    parts = [table.reshape(count, -1) for table in tables]
    # Adding 0.0 makes the bits of -0.0 those of 0.0.
    parts = [(part + 0.0).view(np.int64) if part.dtype.kind == "f" else part for part in parts]
    rows = np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack(parts), np.int64)
    if kernels.compiled() is not None:
        kinds, first = np.empty(count, np.int64), np.empty(count, np.int64)
        kernels.call("classify_rows", *rows.shape, rows, kinds, first)
        return kinds, first[: kinds.max() + 1].copy()
    _, first, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[kinds.ravel()], first[order]


def members(kinds: Indices) -> list[Indices]:
    """Return, for each kind 0, 1, ..., the positions that hold it."""
    if len(kinds) == 0:
        return []
    return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])


def ranges(starts: Indices, counts: Indices) -> Indices:
    """Return the concatenation of arange(start, start + count) over all pairs."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def chunks(count: int, entries_each: int, budget: int = _CACHE_ENTRIES) -> Iterator[slice]:
    """Return slices of `count` items, each small enough for its temporaries to stay in cache."""
    step = max(1, budget // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def multiply(blocks: Array, kinds: Indices, x: Array, transpose: bool = False) -> Array:
    """Return blocks[kinds[i]] @ x[i] for each item i, where x has the shape (items, size, columns)."""
    blocks = blocks.swapaxes(1, 2) if transpose else blocks
    if len(kinds) == 0 or (kinds != kinds[0]).any():
        return blocks[kinds] @ x
    shared = blocks[kinds[0]]
    return (x[..., 0] @ shared.T)[..., None] if x.shape[2] == 1 else shared @ x


def summed_products(
    left: tuple[Indices, Array], right: tuple[Indices, Array], targets: Indices, transpose: bool = False
) -> Array:
    """Return, for each target, the sum of its items' products. Each side is a pair (kinds, blocks).

    Args:
        transpose: Whether the left blocks are transposed.
    """
    (left_kinds, a), (right_kinds, b) = (
        (np.ascontiguousarray(kinds, np.int64), np.ascontiguousarray(blocks, float))
        for kinds, blocks in (left, right)
    )
    targets, count = np.ascontiguousarray(targets, np.int64), len(targets)
    height, width = a.shape[:0:-1] if transpose else a.shape[1:]
    if count and (width != b.shape[1] or not len(left_kinds) == len(right_kinds) == count):
        raise ValueError("the blocks do not fit each other")
    sums = np.zeros((targets.max(initial=-1) + 1, height, b.shape[2]))
    if kernels.compiled() is not None:
        factors = left_kinds, a, *a.shape[1:], transpose, right_kinds, b, b.shape[2]
        kernels.call("add_block_products", count, *factors, targets, sums)
        return sums
    for part in chunks(count, width * max(height, b.shape[2])):
        np.add.at(sums, targets[part], multiply(a, left_kinds[part], b[right_kinds[part]], transpose))
    return sums


def batches(blocks: Array, count: int, columns: int) -> Iterator[slice]:
    """Return slices of items for `multiply`, which copies a block per item unless all share one."""
    _, height, width = blocks.shape
    return chunks(count, (height + width) * columns + (height * width if len(blocks) > 1 else 0))


def add_at(target: Array, rows: Indices, values: Array) -> None:
    """Add values to some rows of a C-ordered 2D array, in place. A row may occur several times."""
    columns = target.shape[1]
    # ufunc.at is fast on flat arrays only.
    flat = rows if columns == 1 else rows.astype(np.int64)[..., None] * columns + np.arange(columns)
    np.add.at(target.reshape(-1), flat.ravel(), values.ravel())
