"""Joins the opposite sides of a mesh from a file, which makes it periodic, and lists such links for a file.

A side is a list of facets, each given as cell × (facets per cell) + the facet's place in its cell.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import basix
import numpy as np

from fevms.algebra.arrays import classify
from fevms.errors import InputError
from fevms.meshes.cells import Cells, number_nodes
from fevms.meshes.contents import Contents, Integers, Reals
from fevms.meshes.extent import place
from fevms.meshes.node_orders import lagrange
from fevms.meshes.parts import FACET_GROUP, Parts

type Periodic = bool | str | Sequence[str | Sequence[str | int]]
type Pair = tuple[str | int, str | int]

AXES = "xyz"
FEW_CELLS = "A periodic mesh needs three or more cells along each period"
# A node may miss its partner by this share of the domain, as in a file with seven digits, but by no more
# than this share of its cell's shortest edge. It is then moved into place.
_OF_DOMAIN, _OF_EDGE = 1e-6, 1e-3


class _Sides(NamedTuple):
    first: Integers
    second: Integers
    description: str


class Link(NamedTuple):
    """The facets of a mesh that one translation joins. Each array has the originals, and then their images.

    Attributes:
        facets: One of those facets, and its image.
        cells, corners: The cell and the corner of each of their vertices, shape (2, facets, vertices).
    """

    facets: Integers
    cells: Integers
    corners: Integers


def links_of(cells: Cells, names: Integers, windings: Integers) -> list[Link]:
    """Return the links of a periodic mesh that was cut open, from the names and windings of its corners."""
    local, numbers = cells.facets(), _facet_numbers(cells, names)
    order = np.argsort(numbers, kind="stable")
    pairs = np.stack([order[:-1], order[1:]])[:, np.diff(numbers[order]) == 0]
    owners, corners = pairs[..., None] // len(local), local[pairs % len(local)]
    corners = np.take_along_axis(corners, np.argsort(names[owners, corners], axis=2), axis=2)
    turns = np.diff(windings[owners, corners][:, :, 0], axis=0)[0]
    links = []
    for turn in np.unique(np.vstack([turns, -turns]), axis=0):
        if turn.tolist() > (-turn).tolist():
            ahead, back = (turns == turn).all(axis=1), (turns == -turn).all(axis=1)
            facets, *rest = (
                np.hstack([each[:, ahead], each[::-1, back]]) for each in (pairs, owners, corners)
            )
            links.append(Link(facets[:, 0], *rest))
    return links


def axes_and_pairs(periodic: Periodic, dim: int) -> tuple[list[int], list[Pair]]:
    """Sort what the argument `periodic` lists into axes and pairs of boundary parts."""
    if isinstance(periodic, bool):
        return list(range(dim)) if periodic else [], []
    axes: list[int] = []
    pairs: list[Pair] = []
    items: Sequence[Any] = periodic if isinstance(periodic, list | tuple) else [periodic]
    if len(items) == 2 and all(
        isinstance(item, str | int) and str(item).lower() not in tuple(AXES) for item in items
    ):
        items = [items]  # one pair, without the outer brackets
    for item in items:
        if isinstance(item, str) and item.lower() in tuple(AXES[:dim]):
            axes.append(AXES.index(item.lower()))
        elif isinstance(item, list | tuple) and len(item) == 2:
            pairs.append((item[0], item[1]))
        else:
            raise InputError(
                f"{item!r} is neither an axis of this mesh ({', '.join(AXES[:dim])}) nor a pair of its "
                'boundary parts. Give a list such as ["x"] or [["left", "right"]].',
                key="periodic",
            )
    return axes, pairs


def joined(cells: Cells, parts: Parts, contents: Contents, periodic: Periodic) -> Cells:
    """Return the cells with one number for the vertices that `periodic` joins, and exactly matching sides."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    boundary = _Boundary(cells)
    if periodic is True:
        sides = boundary.linked(contents)
    else:
        axes, pairs = axes_and_pairs(periodic, cells.dim)
        sides = [boundary.ends(axis) for axis in axes] + [boundary.named(parts, pair) for pair in pairs]
    matches = [boundary.match(each) for each in sides]

    points, nodes = boundary.points.copy(), boundary.nodes
    for first, second, shift in matches:
        points[second] = points[first] + shift
    links = np.hstack([match[:2] for match in matches])
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1][nodes[:, : cells.vertices.shape[1]]]
    vertices = np.unique(labels, return_inverse=True)[1].reshape(labels.shape).astype(np.int64)
    result = replace(cells, vertices=vertices, x=points[nodes])
    _require_distinct_edges(result, min(np.abs(shift).max() for *_, shift in matches))
    for each in sides:
        boundary.require_same_facets(each, vertices)
    return result


class _Boundary:
    """The exterior facets of a mesh, and their nodes."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.nodes, self.points = number_nodes(cells)
        numbers = _facet_numbers(cells, cells.vertices)
        self.exterior = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
        on_facets = lagrange(cells.shape, cells.degree).entity_closure_dofs[-2]
        self.facet_nodes = self.nodes[:, on_facets].reshape(len(numbers), -1)

        edges = cells.x[:, basix.topology(basix.CellType[cells.shape])[1]]
        shortest = np.linalg.norm(edges[:, :, 1] - edges[:, :, 0], axis=2).min(axis=1)
        self.slack = np.full(len(self.points), _OF_DOMAIN * np.ptp(self.points, axis=0).max())
        np.minimum.at(self.slack, self.nodes, _OF_EDGE * shortest[:, None])
        self.slack += 8 * np.spacing(np.abs(self.points).max())

    def ends(self, axis: int) -> _Sides:
        """Return the facets at the lowest and at the highest coordinate along an axis."""
        x, name = self.points[:, axis], AXES[axis]
        low, high = (
            self.exterior[(np.abs(x - end) <= self.slack)[self.facet_nodes[self.exterior]].all(axis=1)]
            for end in (x.min(), x.max())
        )
        if not (len(low) and len(high)):
            raise _refusal(f"the mesh has no flat sides at both ends of {name}. Name two boundary parts.")
        return _Sides(low, high, f"the sides {name} = {x.min():.9g} and {name} = {x.max():.9g}")

    def named(self, parts: Parts, pair: Pair) -> _Sides:
        """Return the facets of two groups."""
        try:
            first, second = (parts.members(FACET_GROUP, name) for name in pair)
        except InputError as error:
            raise _refusal(error.message) from None
        description = f"the sides {pair[0]!r} and {pair[1]!r}"
        if first is None or second is None or np.isin(first, second).any():
            raise _refusal(f"{description} have facets in common. Name two opposite parts of the boundary.")
        if not np.isin(np.append(first, second), self.exterior).all():
            raise _refusal(f"{description} have facets inside the domain. Name two parts of the boundary.")
        return _Sides(first, second, description)

    def linked(self, contents: Contents) -> list[_Sides]:
        """Return the facets that the periodic links of the file join."""
        from scipy.spatial import KDTree

        corners = self.cells.vertices[:, self.cells.facets()].reshape(len(self.facet_nodes), -1)
        points, sides = contents.points[:, : self.cells.dim], []
        listed = np.concatenate([np.empty((0, 2), np.int64), *contents.links])
        facets = self.exterior[np.isin(corners[self.exterior], listed).all(axis=1)]
        middles = points[corners[facets]].mean(axis=1)
        tree, slack = KDTree(middles), self.slack[self.facet_nodes[facets]].min(axis=1)
        for link in contents.links:
            first, second = (np.isin(corners[facets], ends).all(axis=1) for ends in link.T)
            # The rim of a side may be listed only in the links of its curves and points.
            shift = np.median(points[link[:, 1]] - points[link[:, 0]], axis=0)
            gaps, images = tree.query(middles + shift)
            first[gaps <= slack] = second[images[gaps <= slack]] = True
            if first.any() or second.any():
                sides.append(_Sides(facets[first], facets[second], "the sides that $Periodic links"))
        if not sides:
            raise _refusal(
                "the mesh file has no readable $Periodic section that links parts of its boundary. "
                'Name the axes or the pairs of sides, such as ["x"] or [["left", "right"]].'
            )
        return sides

    def match(self, sides: _Sides) -> tuple[Integers, Integers, Reals]:
        """Return the nodes of the first side, their partners on the second, and the translation."""
        from scipy.spatial import KDTree

        first, second = (np.unique(self.facet_nodes[side]) for side in sides[:2])
        if not (len(first) and len(second)):
            raise _refusal(f"{sides.description} do not match: one has no facets. Mesh the domain again.")
        x, y = self.points[first], self.points[second]
        shift = (y.min(axis=0) - x.min(axis=0) + y.max(axis=0) - x.max(axis=0)) / 2
        # The median keeps one misplaced node from shifting all the others.
        shift = np.median(y[KDTree(y).query(x + shift)[1]] - x, axis=0) if len(x) == len(y) else shift
        shift[np.abs(shift) <= self.slack[first].min()] = 0
        (ahead, partners), (back, _) = KDTree(y).query(x + shift), KDTree(x).query(y - shift)
        nodes, gaps = np.append(first, second), np.append(ahead, back)
        excess = np.where(gaps > self.slack[nodes], gaps, 0)
        if excess.any() or len(first) != len(second):
            worst = int(excess.argmax())
            raise _refusal(
                f"{sides.description} do not match: under the translation {place(shift)}, the node at "
                f"{place(self.points[nodes[worst]])} misses the other side's nodes by {gaps[worst]:.3g}. "
                "Mesh both sides alike; in Gmsh, with Periodic Curve or Periodic Surface and Translate."
            )
        if not shift.any():
            raise _refusal(f"{sides.description} lie in one place. Name opposite parts of the boundary.")
        return first, second[partners], shift

    def require_same_facets(self, sides: _Sides, vertices: Integers) -> None:
        """Refuse sides whose nodes match but whose facets do not, as when their diagonals cross."""
        numbers = _facet_numbers(self.cells, vertices)
        alone = sides.first[~np.isin(numbers[sides.first], numbers[sides.second])]
        if len(alone):
            raise _refusal(
                f"{sides.description} do not match: they have the same nodes, but other facets near "
                f"{place(self.points[self.facet_nodes[alone[0]]].mean(axis=0))}. Mesh both sides alike; "
                "in Gmsh, with Periodic Surface and Translate."
            )


def _facet_numbers(cells: Cells, vertices: Integers) -> Integers:
    """Return a number for each facet of each cell, which is the same from its two sides."""
    return classify(np.sort(vertices[:, cells.facets()], axis=2).reshape(-1, cells.facets().shape[1]))[0]


def _require_distinct_edges(cells: Cells, period: float) -> None:
    """Refuse two edges between the same vertices: DOLFINx knows an edge by its ends alone."""
    local = basix.topology(basix.CellType[cells.shape])[1]
    ends, x = cells.vertices[:, local].reshape(-1, 2), cells.x[:, local].reshape(-1, 2, cells.dim)
    vectors = (x[:, 1] - x[:, 0]) * np.sign(ends[:, 1:] - ends[:, :1])
    numbers, first = classify(np.sort(ends, axis=1))
    clashing = (ends[:, 0] == ends[:, 1]) | (
        np.abs(vectors - vectors[first[numbers]]).max(axis=1) > period / 2
    )
    if clashing.any():
        where = cells.near(int(clashing.argmax()) // len(local))
        raise _refusal(f"two cells or fewer span a period {where}. {FEW_CELLS}: mesh it more finely.")


def _refusal(message: str) -> InputError:
    return InputError(message, key="periodic")
