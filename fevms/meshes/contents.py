"""What the readers of all formats return, and the array tools that they share.

Errors raised below `read_mesh` continue a sentence whose subject is the mesh file.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fevms.errors import InputError

type Integers = NDArray[np.int64]
type Reals = NDArray[np.float64]

MAX_BYTES = 2**30
DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


class NodeOrder(NamedTuple):
    """An element type. Node i sits at `nodes[i] / degree` in the Basix reference cell."""

    shape: str
    degree: int
    nodes: tuple[tuple[int, ...], ...]


class Label(NamedTuple):
    """A group as the file states it."""

    dim: int
    name: str | None
    number: int | None


@dataclass(frozen=True)
class Block:
    """Elements of one type, as rows of point indices, with each group's rows and each row's data."""

    node_order: NodeOrder
    elements: Integers
    groups: dict[Label, Integers]
    data: dict[str, NDArray] = field(default_factory=dict)
    # The elements only mark cells or facets that other blocks define.
    tags_only: bool = False

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.node_order.shape]

    def vertices(self) -> Integers:
        """Return the elements' corners in Basix order, shape (elements, corners)."""
        nodes = self.node_order.nodes
        corners = [i for i, node in enumerate(nodes) if set(node) <= {0, self.node_order.degree}]
        return self.elements[:, sorted(corners, key=lambda i: nodes[i][::-1])]


@dataclass(frozen=True)
class Contents:
    """A mesh file: points of shape (n, 3), elements of any dimension, and the groups it declares.

    `node_sets` holds point indices by name and number. Such a set stands for the exterior facets in it.
    Each of the periodic `links` has rows of two point indices: an original, and its image.
    """

    points: Reals
    blocks: list[Block]
    declared: list[Label] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    node_sets: dict[tuple[str | None, int | None], Integers] = field(default_factory=dict)
    links: list[Integers] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The topological dimension of the cells."""
        dim = max(
            (block.dim for block in self.blocks if len(block.elements) and not block.tags_only), default=0
        )
        if dim == 0:
            raise InputError("has no cells. Mesh the geometry before saving it, for instance with gmsh -2.")
        return dim


def damaged(reason: str) -> InputError:
    return InputError(f"is cut short or damaged: {reason}. Copy or export it again.")


def unsupported(elements: str) -> InputError:
    return InputError(
        f"has {elements}, which fevms cannot use. Mesh with triangles, quadrilaterals, tetrahedra alone or "
        "hexahedra alone, of order 1 to 3 (in Gmsh, with Mesh.SecondOrderIncomplete = 0)."
    )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"holds {size / 2**30:.3g} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB. "
            "Give a coarser mesh: fevms refines it itself."
        )


def parse_numbers(text: str | bytes, where: str) -> Reals:
    if not text.strip():
        return np.empty(0)
    with warnings.catch_warnings():
        # Before version 2.3, NumPy only warns when it stops at a word that is not a number.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            raise damaged(f"{where} holds text that is not a number") from None


def is_whole(values: NDArray) -> bool:
    if values.dtype.kind in "iu":
        return True
    return bool(((np.abs(values) < 2**53) & (values == np.rint(values))).all())


def as_integers(values: NDArray, where: str) -> Integers:
    if not is_whole(values):
        raise damaged(f"{where} has a fraction or a huge number where an integer belongs")
    return values.astype(np.int64)


def leading_rows(values: NDArray, width: int, header: slice) -> NDArray:
    """Return the rows of `width` entries at the start of `values` whose `header` equals the first row's."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    if len(rows) == 0:
        raise damaged("the list of elements ends within an element")
    # A growing window keeps the work linear when the element type changes often.
    count = 16
    while (same := (rows[:count, header] == rows[0, header]).all(axis=1)).all() and count < len(rows):
        count *= 4
    return rows if same.all() else rows[: same.argmin()]


def rows_by_value(values: Integers) -> dict[int, Integers]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))
