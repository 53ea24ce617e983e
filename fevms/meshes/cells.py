"""Turns the elements of a file into Lagrange cells of a single type."""

from dataclasses import dataclass

import basix
import numpy as np

from fevms.algebra.arrays import classify
from fevms.errors import InputError
from fevms.meshes.contents import DIMENSIONS, Block, Integers, Reals, unsupported
from fevms.meshes.extent import place
from fevms.meshes.node_orders import basix_node_order, lagrange

# The two triangles on either side of each diagonal, as corners of the quadrilateral, turning as it does.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])


@dataclass(frozen=True)
class Cells:
    """Cells whose nodes are in Basix order.

    Attributes:
        vertices: The file's point index of each corner, shape (cells, corners).
        x: The coordinates of each node, shape (cells, nodes, dim).
    """

    shape: str
    degree: int
    vertices: Integers
    x: Reals

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]

    def facets(self) -> Integers:
        """Return the corners of each facet of the reference cell."""
        return np.array(basix.topology(basix.CellType[self.shape])[-2])

    def near(self, cell: int) -> str:
        """Return a cell's place, for messages."""
        return f"near {place(self.x[cell].mean(axis=0))}"


def gather_cells(blocks: list[Block], points: Reals) -> dict[str, Cells]:
    """Return the cells of each shape, once each: Gmsh 2.2 repeats an element for each of its groups."""
    degrees = {block.node_order.degree for block in blocks}
    if len(degrees) > 1:
        raise InputError(f"mixes cells of the orders {sorted(degrees)}. Mesh with a single order.")
    degree = degrees.pop()
    cells = {}
    for shape in sorted({block.node_order.shape for block in blocks}):
        alike = [block for block in blocks if block.node_order.shape == shape]
        vertices = np.concatenate([block.vertices() for block in alike])
        x = np.concatenate([_coordinates(block, points) for block in alike])
        _, first = classify(np.sort(vertices, axis=1))
        cells[shape] = Cells(shape, degree, vertices[first], x[first])
    return cells


def _coordinates(block: Block, points: Reals) -> Reals:
    shape, degree, given = block.node_order
    wanted = basix_node_order(shape, degree).nodes
    x = points[block.elements]
    if len(given) == len(wanted):
        return x[:, [given.index(node) for node in wanted]]
    # The serendipity map supplies the nodes that are missing, so the cell keeps its shape.
    serendipity = basix.create_element(
        basix.ElementFamily.serendipity,
        basix.CellType[shape],
        degree,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    at_given, at_wanted = (
        serendipity.tabulate(0, np.array(at) / degree)[0, :, :, 0] for at in (given, wanted)
    )
    complete = x[:, :1] + at_wanted @ np.linalg.inv(at_given) @ (x - x[:, :1])
    complete[:, [wanted.index(node) for node in given]] = x
    return complete


def unify(cells: dict[str, Cells]) -> tuple[Cells, dict[str, Integers]]:
    """Return cells of one shape, and the 1 or 2 new cells that each given cell has become."""
    if len(cells) == 1:
        ((shape, only),) = cells.items()
        return only, {shape: np.arange(len(only.x))[:, None]}
    if "triangle" not in cells:
        raise unsupported("both tetrahedra and hexahedra")
    whole = cells["triangle"]
    vertices, x = _split(cells["quadrilateral"])
    merged = Cells("triangle", whole.degree, np.vstack([whole.vertices, vertices]), np.vstack([whole.x, x]))
    numbers = np.arange(len(merged.x))
    count = len(whole.x)
    return merged, {"triangle": numbers[:count, None], "quadrilateral": numbers[count:].reshape(-1, 2)}


def _split(quads: Cells) -> tuple[Integers, Reals]:
    """Cut each quadrilateral in two, along the diagonal that makes the smaller triangle larger."""
    corners = quads.x[:, _HALVES]
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    # A half that turns against the whole lies outside it, and counts as negative.
    smaller = (areas * np.sign(areas.sum(axis=2, keepdims=True))).min(axis=2)
    diagonal = smaller.argmax(axis=1)

    quad_nodes = basix_node_order("quadrilateral", quads.degree).nodes
    weights = np.array(
        [(quads.degree - i - j, i, j) for i, j in basix_node_order("triangle", quads.degree).nodes]
    )
    places = weights @ basix.geometry(basix.CellType.quadrilateral).astype(int)[_HALVES]
    table = np.apply_along_axis(lambda node: quad_nodes.index(tuple(node)), -1, places)
    rows = np.arange(len(diagonal))[:, None, None]
    x = quads.x[rows, table[diagonal]]

    # A non-convex quadrilateral's own map folds over, so its inner nodes are placed anew.
    inner = (table >= 4 * quads.degree)[diagonal] & (smaller.min(axis=1) <= 0)[:, None, None]
    x[inner] = (weights / quads.degree @ x[:, :, :3])[inner]
    return quads.vertices[rows, _HALVES[diagonal]].reshape(-1, 3), x.reshape(-1, len(weights), 2)


def number_nodes(cells: Cells) -> tuple[Integers, Reals]:
    """Return the cells as rows of node numbers, and the coordinates of the nodes that are in use.

    A node is known by its place between the corners around it, so neighbours share it whatever the file
    called it, and also if the file left it out.
    """
    reference = lagrange(cells.shape, cells.degree).points
    scale = cells.degree**cells.dim
    weights = np.rint(scale * lagrange(cells.shape, 1).tabulate(0, reference)[0, :, :, 0]).astype(np.int64)
    keys = np.where(weights > 0, cells.vertices[:, None, :] * (scale + 1) + weights, -1)
    keys = np.sort(keys, axis=2)[:, :, -(weights > 0).sum(axis=1).max() :]
    numbers, first = classify(keys.reshape(-1, keys.shape[2]))
    points = cells.x.reshape(-1, cells.dim)[first]
    nodes = numbers.reshape(len(cells.x), -1)

    gaps = np.abs(points[nodes] - cells.x).max(axis=(1, 2))
    apart = gaps > 1e-8 * np.ptp(cells.x, axis=1).max(axis=1) + 1e-14 * np.abs(points).max()
    if apart.any():
        raise InputError(
            f"has curved cells that disagree about their common side, {cells.near(int(apart.argmax()))}. "
            "Mesh the domain again."
        )
    return nodes, points
