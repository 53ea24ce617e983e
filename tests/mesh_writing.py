"""Writes small Gmsh files, following the description of the format in Gmsh's manual."""

import struct
from itertools import product

import numpy as np

FORMATS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]

# Corners, edges and faces in Gmsh's numbering.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_REFERENCE = {
    "interval": ([(0,), (1,)], "01", ""),
    "triangle": ([(0, 0), (1, 0), (0, 1)], "01 12 20", "012"),
    "quadrilateral": (_SQUARE, "01 12 23 30", "0123"),
    "tetrahedron": ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], "01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": (
        [(*corner, z) for z, corner in product((0, 1), _SQUARE)],
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
}


def reference_nodes(shape, degree):
    """The nodes of Gmsh's element of degree 1 to 3, in the unit cell."""
    corners, edges, faces = _REFERENCE[shape]
    corners = np.array(corners, dtype=float)
    nodes = list(corners)
    for edge in edges.split():
        a, b = corners[list(map(int, edge))]
        nodes += [a + (b - a) * i / degree for i in range(1, degree)]
    parts = [corners[list(map(int, face))] for face in faces.split()]
    for part in parts + [corners] * (shape == "hexahedron"):
        centre = part.mean(axis=0)
        if degree == (3 if len(part) == 3 else 2):
            nodes.append(centre)
        elif degree == 3:
            nodes += list(centre + (part - centre) / 3)
    return np.array(nodes)


def gmsh_bytes(points, entities, names=None, version="4.1", binary=False):
    """A mesh file whose node tags have gaps and fall.

    `entities` holds (dimension, element type, rows of point indices, physical numbers), and `names` maps
    (dimension, physical number) to a name.
    """

    def line(codes, *values):
        if binary:
            return struct.pack("<" + codes, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, body):
        return b"$%b\n%b\n$End%b\n" % (name, body if binary else body.rstrip(), name)

    points = np.pad(np.array(points, dtype=float), ((0, 0), (0, 3 - len(points[0])))).tolist()
    tags = [3 * (len(points) - i) + 7 for i in range(len(points))]
    entities = [(dim, kind, [[tags[i] for i in row] for row in rows], on) for dim, kind, rows, on in entities]
    data = section(b"MeshFormat", f"{version} {binary:d} 8\n".encode() + (line("i", 1) if binary else b""))
    if names:
        rows = "".join(f'{dim} {number} "{name}"\n' for (dim, number), name in names.items())
        data += f"$PhysicalNames\n{len(names)}\n{rows}$EndPhysicalNames\n".encode()
    sections = _version_2(line, binary, tags, points, entities) if version == "2.2" else None
    for name, body in sections or _version_4(line, tags, points, entities):
        data += section(name, b"".join(body))
    return data


def _version_2(line, binary, tags, points, entities):
    nodes = [line("iddd", tag, *point) for tag, point in zip(tags, points, strict=True)]
    elements = []
    for entity, (_, kind, rows, groups) in enumerate(entities, 1):
        for row, group in product(rows, groups or [0]):
            number = len(elements) + 1
            values = [*((kind, 1, 2, number) if binary else (number, kind, 2)), group, entity, *row]
            elements.append(line("i" * len(values), *values))
    return [(b"Nodes", [b"%d\n" % len(nodes), *nodes]), (b"Elements", [b"%d\n" % len(elements), *elements])]


def _version_4(line, tags, points, entities):
    entities = sorted(entities, key=lambda entity: entity[0])
    listing = [line("4Q", *(sum(entity[0] == dim for entity in entities) for dim in range(4)))]
    total = sum(len(rows) for _, _, rows, _ in entities)
    elements = [line("4Q", len(entities), total, 1, total)]
    numbers = iter(range(1, total + 1))
    for tag, (dim, kind, rows, groups) in enumerate(entities, 1):
        box = [0.0] * (6 if dim else 3)
        listing.append(line(f"i{len(box)}dQ{len(groups)}i", tag, *box, len(groups), *groups))
        listing += [line("Q", 0)] * (dim > 0)
        elements.append(line("3iQ", dim, tag, kind, len(rows)))
        elements += [line(f"{len(row) + 1}Q", next(numbers), *row) for row in rows]
    nodes = [line("4Q", 1, len(tags), min(tags), max(tags))]
    nodes += [line("3iQ", entities[-1][0], len(entities), 0, len(tags))]
    nodes += [line("Q", tag) for tag in tags] + [line("3d", *point) for point in points]
    return [(b"Entities", listing), (b"Nodes", nodes), (b"Elements", elements)]
