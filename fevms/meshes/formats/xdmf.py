"""Reads XDMF as DOLFINx and meshio write it, with HDF5 or inline data.

Neither's reader serves for both: meshio takes a single grid, and so no DOLFINx mesh tags; DOLFINx takes
no mixed topology, and must be told the names of the grids.
"""

from collections import defaultdict
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fevms.errors import InputError
from fevms.meshes.contents import (
    Block,
    Contents,
    Integers,
    NodeOrder,
    Reals,
    as_integers,
    damaged,
    leading_rows,
    unsupported,
)
from fevms.meshes.formats.tags import with_tag_groups
from fevms.meshes.formats.xdmf_data import Arrays, read_arrays
from fevms.meshes.node_orders import vtk_node_order

# Topology types, by the start of their name: the shape and its usual number of nodes.
_TYPES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge": ("interval", 2),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "hex": ("hexahedron", 8),
}
_MIXED_TYPES = {
    1: "polyvertex",
    2: "polyline",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    9: "hexahedron",
    34: "edge_3",
    35: "quadrilateral_9",
    36: "triangle_6",
    37: "quadrilateral_8",
    38: "tetrahedron_10",
    48: "hexahedron_20",
    50: "hexahedron_27",
    **dict.fromkeys((7, 8, 39, 40, 41), "wedge"),
}

# Elements of one type, and their places among the cells of their grid.
type _Part = tuple[NodeOrder, Integers, Integers]


def read_xdmf(path: Path, points: Reals | None = None) -> Contents:
    """Read the mesh and its tags. `points` serve a file that has tags alone."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(f"its XML cannot be read ({error})") from None
    # A time series repeats its mesh, or refers to one that stands beside it.
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    grids = grids or root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")[:1]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if len(meshes) > 1 or (not meshes and points is None):
        raise InputError(
            f"has {len(meshes)} grids with their own topology and geometry. Write exactly one mesh to it."
        )
    geometries = [grid.findall("Geometry")[0] for grid in meshes]
    topologies = [grid.findall("Topology")[0] for grid in grids]
    attributes = [_cell_scalars(grid) for grid in grids]
    # DOLFINx writes each function as a series that refers to the mesh.
    series = root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[1]")
    functions = [item for grid in series if grid.find("Topology") is None for item in _cell_scalars(grid)]
    arrays, files = read_arrays([*geometries, *topologies, *chain(*attributes), *functions], path.parent)
    if geometries or points is None:
        points = _points(geometries[0], arrays[geometries[0]])
    blocks, extras = [], []
    for grid, topology, scalars in zip(grids, topologies, attributes, strict=True):
        by_type = _topology(topology, arrays[topology])
        count = sum(len(places) for _, _, places in by_type)
        fields = _fields(scalars, arrays, count)
        series_data = _fields(
            [f for f in functions if grid in meshes and arrays[f].size == count], arrays, count
        )
        for node_order, elements, places in by_type:
            if elements.min() < 0 or elements.max() >= len(points):
                raise damaged("an element uses a node that is not listed")
            data = {name: values[places] for name, values in fields.items()}
            blocks.append(Block(node_order, elements, {}, data, tags_only=grid not in meshes))
            extras.append({name: values[places] for name, values in series_data.items()})
    blocks = with_tag_groups(blocks, _names(root))
    for block, extra in zip(blocks, extras, strict=True):
        block.data.update(extra)
    return Contents(points, blocks, files=files)


def _points(geometry: Element, values: NDArray) -> Reals:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"has a geometry of type {kind!r}. Write it with the type XY or XYZ.")
    if values.size % len(kind) or values.shape[1:] not in ((), (len(kind),)):
        raise damaged(f"its points do not have {len(kind)} coordinates each")
    return np.pad(values.reshape(-1, len(kind)).astype(np.float64), ((0, 0), (0, 3 - len(kind))))


def _node_order(kind: str, count: int | None = None) -> NodeOrder:
    for start, (shape, usual) in _TYPES.items():
        if kind.startswith(start):
            suffix = kind.rpartition("_")[2]
            return vtk_node_order(shape, count or (int(suffix) if suffix.isdecimal() else usual))
    raise unsupported("prisms or pyramids" if kind.startswith(("wedge", "pyramid")) else f"{kind!r} cells")


def _topology(topology: Element, data: NDArray) -> list[_Part]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    values = as_integers(data, "the topology") - int(topology.get("BaseOffset", 0))
    if values.size == 0:
        return []
    if kind == "mixed":
        return _mixed(values.ravel())
    node_order = _node_order(
        kind, values.shape[1] if values.ndim == 2 else int(topology.get("NodesPerElement", 0))
    )
    if values.size % len(node_order.nodes):
        raise damaged("the list of elements ends within an element")
    elements = values.reshape(-1, len(node_order.nodes))
    return [(node_order, elements, np.arange(len(elements)))]


def _mixed(values: Integers) -> list[_Part]:
    runs = defaultdict(list)
    place = 0
    while len(values):
        code = int(values[0])
        # Points and lines state their number of nodes after their type.
        header = 2 if code in (1, 2) else 1
        count = int(values[1]) if header == 2 and len(values) > 1 else None
        node_order = _node_order(_MIXED_TYPES.get(code, f"type {code}"), count)
        rows = leading_rows(values, header + len(node_order.nodes), slice(header))
        runs[node_order].append((rows[:, header:], place + np.arange(len(rows))))
        values, place = values[rows.size :], place + len(rows)
    return [
        (node_order, np.concatenate([rows for rows, _ in run]), np.concatenate([places for _, places in run]))
        for node_order, run in runs.items()
    ]


def _cell_scalars(grid: Element) -> list[Element]:
    on_cells = grid.findall("Attribute[@Center='Cell']")
    return [item for item in on_cells if item.get("AttributeType", "Scalar") == "Scalar"]


def _fields(attributes: list[Element], arrays: Arrays, cells: int) -> dict[str, NDArray]:
    fields = {attribute.get("Name", ""): arrays[attribute].ravel() for attribute in attributes}
    for name, values in fields.items():
        if len(values) != cells:
            raise damaged(f"{name!r} has {len(values)} values for {cells} cells")
    return fields


def _names(root: Element) -> dict[tuple[int, int], str]:
    """Return the names of Gmsh's groups, which some versions of meshio keep as XML within the XML."""
    names = {}
    for information in root.iter("Information"):
        if (text := (information.text or "").strip()).startswith("<main"):
            for entry in ElementTree.fromstring(text).findall("map[@key][@dim]"):
                names[int(entry.attrib["dim"]), int(entry.text or "")] = entry.attrib["key"]
    return names
