"""Reads every other format through meshio."""

import pickle
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fevms.errors import InputError
from fevms.meshes.contents import Block, Contents, Integers, Label, NodeOrder, Reals, damaged, unsupported
from fevms.meshes.formats.child import run_child
from fevms.meshes.formats.tags import with_tag_groups
from fevms.meshes.node_orders import basix_node_order, lagrange, vtk_node_order

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
}
_MORE_ENDINGS = {".g": ["exodus"], ".gen": ["exodus"], ".exo2": ["exodus"], ".rmed": ["med"]}
_MORE_ENDINGS |= {".vtu": ["vtu", "VTK"], ".vtk": ["vtk", "VTK"]}
_MORE_ENDINGS |= {ending: ["VTK"] for ending in (".vtp", ".vti", ".vtr", ".vts")}
# meshio hands on some elements as their format orders them. Where VTK's nodes are in those orders:
_EXODUS = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
_OTHER_ORDERS = {
    ("interval", 3): [[0, 2, 1]],
    ("hexahedron", 20): [_EXODUS],
    ("hexahedron", 27): [[*_EXODUS, 23, 24, 25, 26, 21, 22, 20], [*range(18), 19, 18, *range(20, 27)]],
    ("hexahedron", 64): [[*range(28), 30, 31, 28, 29, *range(32, 64)]],
}


def meshio_formats(path: Path) -> list[str]:
    """Return the formats that the ending of `path` may stand for."""
    import meshio

    known = meshio.extension_to_filetypes | _MORE_ENDINGS
    endings = ("".join(path.suffixes[i:]).lower() for i in range(len(path.suffixes)))
    return [kind for ending in endings for kind in known.get(ending, []) if kind not in ("gmsh", "svg")]


def read_through_meshio(path: Path, formats: list[str]) -> Contents:
    size = path.stat().st_size
    output, complaint = run_child("any_format", [str(path), formats, 2**31 + 200 * size], 30 + size / 2e5)
    if not output:
        cause = re.sub(r"^[\w.]+Error:? ?", "", complaint) or "it is not laid out as expected"
        raise InputError(
            f"cannot be read in the format {formats[-1]} ({cause}). Export it again, or as .msh or .vtu."
        )
    coordinates, cells, cell_data, cell_sets, point_sets, names, files = pickle.loads(output)
    points, blocks = _points(np.asarray(coordinates)), []
    for index, (kind, rows) in enumerate(cells):
        if len(rows) == 0:
            continue
        node_order = _node_order(kind, len(rows[0]))
        elements = np.asarray(rows, dtype=np.int64)
        if elements.min() < 0 or elements.max() >= len(points):
            raise damaged("an element uses a node that is not listed")
        block = Block(node_order, _in_vtk_order(node_order, elements, points), {})
        for (name, number), sets in cell_sets.items():
            if sets.get(index) is not None and len(sets[index]):
                block.groups[Label(block.dim, name, number)] = np.asarray(sets[index], dtype=np.int64)
        for name, arrays in cell_data.items():
            if index < len(arrays) and _is_scalar(values := np.asarray(arrays[index]), len(rows)):
                block.data[name] = values.ravel()
        blocks.append(block)
    node_sets = {key: np.asarray(nodes, dtype=np.int64) for key, nodes in point_sets.items()}
    return Contents(points, with_tag_groups(blocks, names), node_sets=node_sets, files=files)


def _points(coordinates: NDArray) -> Reals:
    if coordinates.ndim != 2 or not 1 <= coordinates.shape[1] <= 3:
        raise damaged("it lists no points with 1 to 3 coordinates")
    if coordinates.dtype.kind == "f" and coordinates.dtype.itemsize == 4:
        # By its shortest digits, so that a wall at 0.3 is not at 0.30000001.
        coordinates = coordinates.astype(str)
    return np.pad(coordinates.astype(np.float64), ((0, 0), (0, 3 - coordinates.shape[1])))


def _is_scalar(values: NDArray, count: int) -> bool:
    return values.dtype.kind in "iuf" and values.size == count


def _node_order(kind: str, count: int) -> NodeOrder:
    word = kind.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if word in ("pixel", "voxel"):
        return basix_node_order("quadrilateral" if word == "pixel" else "hexahedron", 1)
    if word == "polygon" and count in (3, 4):
        word = "triangle" if count == 3 else "quad"
    if word not in _SHAPES:
        raise unsupported("prisms or pyramids" if word in ("wedge", "pyramid") else f"{kind!r} cells")
    return vtk_node_order(_SHAPES[word], count)


def _in_vtk_order(node_order: NodeOrder, elements: Integers, points: Reals) -> Integers:
    """Reorder the nodes by whichever known convention leaves the elements' sides straightest."""
    others = _OTHER_ORDERS.get((node_order.shape, len(node_order.nodes)))
    if not others:
        return elements
    places = np.array(node_order.nodes) / node_order.degree
    weights = lagrange(node_order.shape, 1).tabulate(0, places)[0, :, :, 0]

    def bending(rows: Integers) -> float:
        straight = weights @ points[Block(node_order, rows, {}).vertices()]
        return float(np.square(points[rows] - straight).sum())

    return min([elements, *(elements[:, order] for order in others)], key=bending)
