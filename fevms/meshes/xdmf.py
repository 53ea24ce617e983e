"""Reads XDMF as DOLFINx and meshio write it, with HDF5 or inline data.

Neither's reader serves for both: meshio takes a single grid, and so no DOLFINx mesh tags; DOLFINx takes
no mixed topology, and must be told the names of the grids.
"""

from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fevms.errors import InputError
from fevms.meshes.contents import (
    DIMENSIONS,
    Block,
    Contents,
    Integers,
    Label,
    NodeOrder,
    Reals,
    as_integers,
    damaged,
    is_whole,
    leading_rows,
    rows_by_value,
    unsupported,
)
from fevms.meshes.node_orders import xdmf_node_order
from fevms.meshes.xdmf_data import Arrays, read_arrays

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
_GMSH_GROUPS = "gmsh:physical"

# Elements of one type, and their places among the cells of their grid.
type _Part = tuple[NodeOrder, Integers, Integers]


def read_xdmf(path: Path) -> Contents:
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(f"its XML cannot be read ({error})") from None
    # A time series repeats its mesh, or refers to one that stands beside it.
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    grids = grids or root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")[:1]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if len(meshes) != 1:
        raise InputError(
            f"has {len(meshes)} grids with their own topology and geometry. Write exactly one mesh to it."
        )
    geometry = meshes[0].findall("Geometry")[0]
    topologies = [grid.findall("Topology")[0] for grid in grids]
    attributes = [_attributes(grid) for grid in grids]
    arrays = read_arrays([geometry, *topologies, *chain.from_iterable(attributes)], path.parent)
    points = _points(geometry, arrays[geometry])
    parts = []
    for grid, topology, scalars in zip(grids, topologies, attributes, strict=True):
        by_type = _topology(topology, arrays[topology])
        fields = _fields(scalars, arrays, sum(len(places) for _, _, places in by_type))
        for node_order, elements, places in by_type:
            if elements.min() < 0 or elements.max() >= len(points):
                raise damaged("an element uses a node that is not listed")
            parts.append((grid, node_order, elements, {name: tags[places] for name, tags in fields.items()}))

    names = _names(root)
    distinct = {(DIMENSIONS[node_order.shape], name) for _, node_order, _, fields in parts for name in fields}
    field_counts = Counter(dim for dim, _ in distinct)
    blocks = []
    for grid, node_order, elements, fields in parts:
        dim = DIMENSIONS[node_order.shape]
        groups = {}
        for field, tags in fields.items():
            for number, rows in rows_by_value(tags).items():
                if number or field != _GMSH_GROUPS:
                    # Several fields may use one number for different things.
                    name = f"{field}:{number}" if field_counts[dim] > 1 else names.get((dim, number))
                    groups[Label(dim, name, number)] = rows
        blocks.append(Block(node_order, elements, groups, tags_only=grid is not meshes[0]))
    return Contents(points, blocks)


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
            return xdmf_node_order(shape, count or (int(suffix) if suffix.isdecimal() else usual))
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


def _attributes(grid: Element) -> list[Element]:
    """The cell data that may mark groups: Gmsh's physical numbers, or else every scalar."""
    on_cells = grid.findall("Attribute[@Center='Cell']")
    scalars = [item for item in on_cells if item.get("AttributeType", "Scalar") == "Scalar"]
    return [item for item in scalars if item.get("Name") == _GMSH_GROUPS] or scalars


def _fields(attributes: list[Element], arrays: Arrays, cells: int) -> dict[str, Integers]:
    fields = {}
    for attribute in attributes:
        name, values = attribute.get("Name", ""), arrays[attribute].ravel()
        if len(values) != cells:
            raise damaged(f"{name!r} has {len(values)} values for {cells} cells")
        if is_whole(values):
            fields[name] = values.astype(np.int64)
    return fields


def _names(root: Element) -> dict[tuple[int, int], str]:
    """The names of Gmsh's groups, which some versions of meshio keep as XML within the XML."""
    names = {}
    for information in root.iter("Information"):
        if (text := (information.text or "").strip()).startswith("<main"):
            for entry in ElementTree.fromstring(text).findall("map[@key][@dim]"):
                names[int(entry.attrib["dim"]), int(entry.text or "")] = entry.attrib["key"]
    return names
