"""The element types of Gmsh and VTK, and where each puts its nodes."""

import functools

import basix
import dolfinx
import numpy as np

from fevms.meshes.contents import NodeOrder, unsupported

type _Nodes = list[tuple[int, ...]]

# Gmsh's type numbers, by degree from 1.
_GMSH_TYPES = {
    "interval": (1, 8, 26, 27, 28),
    "triangle": (2, 9, 21, 23, 25),
    "quadrilateral": (3, 10, 36, 37, 38),
    "tetrahedron": (4, 11, 29),
    "hexahedron": (5, 12, 92),
}
# Serendipity elements have the first nodes of a complete type.
_GMSH_SERENDIPITY = {16: (10, 8), 17: (12, 20)}
_GMSH_PRISMS_AND_PYRAMIDS = {6, 7, 13, 14, 18, 19, 90, 91, *range(106, 132)}
# One word per node, one digit per axis.
_GMSH_SOLIDS = {
    4: "000 100 010 001",
    11: "000 200 020 002 100 110 010 001 011 101",
    29: "000 300 030 003 100 200 210 120 020 010 002 001 012 021 102 201 110 101 011 111",
    5: "000 100 110 010 001 101 111 011",
    12: """000 200 220 020 002 202 222 022 100 010 001 210 201 120 221 021 102 012 212 122
        110 101 011 211 121 112 111""",
    92: """000 300 330 030 003 303 333 033 100 200 010 020 001 002 310 320 301 302 230 130 331 332
        031 032 103 203 013 023 313 323 233 133 110 120 220 210 101 201 202 102 011 012 022 021
        311 321 322 312 231 131 132 232 113 213 223 123 111 211 221 121 112 212 222 122""",
}
_POINT = NodeOrder("point", 1, ((),))


def gmsh_type(shape: str, degree: int) -> int:
    if shape == "point":
        return 15
    if degree > len(_GMSH_TYPES.get(shape, ())):
        raise unsupported(f"{shape} cells of order {degree}")
    return _GMSH_TYPES[shape][degree - 1]


@functools.cache
def gmsh_node_order(number: int) -> NodeOrder:
    if number == 15:
        return _POINT
    if number in _GMSH_SERENDIPITY:
        complete, count = _GMSH_SERENDIPITY[number]
        return gmsh_node_order(complete)._replace(nodes=gmsh_node_order(complete).nodes[:count])
    for shape, numbers in _GMSH_TYPES.items():
        if number not in numbers:
            continue
        degree = numbers.index(number) + 1
        if number in _GMSH_SOLIDS:
            nodes = [tuple(map(int, word)) for word in _GMSH_SOLIDS[number].split()]
        elif shape == "interval":
            nodes = [(i,) for i in (0, degree, *range(1, degree))]
        else:
            nodes = _rings(shape, degree)
        return NodeOrder(shape, degree, tuple(nodes))
    raise unsupported(
        "prisms or pyramids" if number in _GMSH_PRISMS_AND_PYRAMIDS else f"elements of Gmsh type {number}"
    )


def _rings(shape: str, degree: int) -> _Nodes:
    """Return Gmsh's order in 2D: the corners, the edges anticlockwise, then the inside in the same way."""
    if degree <= 0:
        return [(0, 0)] if degree == 0 else []
    corners = [(0, 0), (1, 0), (0, 1)] if shape == "triangle" else [(0, 0), (1, 0), (1, 1), (0, 1)]
    nodes: _Nodes = [(degree * x, degree * y) for x, y in corners]
    for (x0, y0), (x1, y1) in zip(corners, corners[1:] + corners[:1], strict=True):
        nodes += [((degree - i) * x0 + i * x1, (degree - i) * y0 + i * y1) for i in range(1, degree)]
    return nodes + [(x + 1, y + 1) for x, y in _rings(shape, degree - (3 if shape == "triangle" else 2))]


@functools.cache
def vtk_node_order(shape: str, count: int) -> NodeOrder:
    """Return the element with `count` nodes in VTK's order."""
    if shape == "point" and count == 1:
        return _POINT
    complete = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}.get((shape, count), count)
    for degree in range(1, len(_GMSH_TYPES.get(shape, ())) + 1):
        nodes = basix_node_order(shape, degree).nodes
        if len(nodes) == complete:
            order = np.argsort(dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.to_type(shape), complete))
            return NodeOrder(shape, degree, tuple(nodes[i] for i in order[:count]))
    raise unsupported(f"{shape} elements with {count} nodes")


def lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )


@functools.cache
def basix_node_order(shape: str, degree: int) -> NodeOrder:
    nodes = np.rint(lagrange(shape, degree).points * degree).astype(int)
    return NodeOrder(shape, degree, tuple(map(tuple, nodes.tolist())))
