"""Writes a mesh with its groups and their names, for other programs and for `read_mesh`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TextIO
from xml.etree import ElementTree

import basix
import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh

from fevms.errors import InputError, InputWarning, warn
from fevms.meshes.cells import Cells, number_nodes
from fevms.meshes.checks import orientations
from fevms.meshes.contents import DIMENSIONS, Integers, Reals, number_rows
from fevms.meshes.domain import Domain
from fevms.meshes.node_orders import basix_node_order, gmsh_node_order, gmsh_type, lagrange
from fevms.meshes.parts import FACET_GROUP, REGION, Group
from fevms.parallel import anywhere, failing_together, on_root

_FACET_SHAPES = {"interval": "point", "tetrahedron": "triangle", "hexahedron": "quadrilateral"}

# A group's number, its name, and its members in the numbering of the whole mesh.
type _Marked = tuple[int, str | None, Integers]


def write_mesh(path: Path | str, domain: Domain) -> None:
    """Write a mesh with its regions and facet groups, their names and its cell data. Collective.

    Args:
        path: A .msh file, in Gmsh's text format 2.2, which most programs read; or an .xdmf file for
            DOLFINx, with the tags "cell_tags" and "facet_tags", which cannot hold overlapping groups.
        domain: The mesh and its parts. Curved cells stay curved.
    """
    path, mesh = Path(path), domain.mesh
    if path.suffix.lower() not in (".msh", ".xdmf"):
        raise InputError(f"{path}: a mesh is written as .msh or .xdmf. Give one of these endings.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(f"{path}: the cells must have the dimension of their space. Give a flat mesh.")
    try:
        on_root(mesh.comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
        on_root(mesh.comm, path.touch)
        (_write_gmsh if path.suffix.lower() == ".msh" else _write_xdmf)(path, domain)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Give another place.") from None


def _label(number: int, group: Group) -> str | None:
    """A group that had to give up its number keeps it as its name."""
    return group.name or (None if number == group.number else str(group.number))


def _data(domain: Domain) -> dict[str, Reals]:
    """The cell data, without the arrays in which formats keep their groups."""
    return {name: v for name, v in domain.parts.data.items() if ":" not in name and name != "cell_tags"}


def _write_xdmf(path: Path, domain: Domain) -> None:
    mesh, names = domain.mesh, ElementTree.Element("main")
    for dim, kind in enumerate((FACET_GROUP, REGION), mesh.topology.dim - 1):
        numbered = domain.parts.numbered(kind)
        members = np.concatenate([np.empty(0, np.int64), *(group.members for _, group in numbered)])
        if anywhere(mesh.comm, len(np.unique(members)) < len(members)):
            warn(InputWarning, f"{path}: where {kind}s overlap, only the later is kept. Write .msh.")
        for number, group in numbered:
            if name := _label(number, group):
                ElementTree.SubElement(names, "map", key=name, dim=str(dim)).text = str(number)
    with XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for tags in (domain.cell_tags(), domain.facet_tags()):
            if anywhere(mesh.comm, len(tags.indices)):
                file.write_meshtags(tags, mesh.geometry)
        for name, values in _data(domain).items():
            if not anywhere(mesh.comm, not np.isfinite(values).all()):
                file.write_function(domain.cell_data(name))

    def add_names() -> None:
        tree = ElementTree.parse(path)
        information = ElementTree.SubElement(tree.findall("Domain")[0], "Information", Name="names")
        information.text = ElementTree.tostring(names, encoding="unicode")
        tree.write(path, encoding="utf-8", xml_declaration=True)

    mesh.comm.Barrier()
    on_root(mesh.comm, add_names)


def _write_gmsh(path: Path, domain: Domain) -> None:
    mesh = domain.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    original = np.asarray(mesh.topology.original_cell_index)[:owned]
    order = np.argsort(np.concatenate(mesh.comm.allgather(original)), kind="stable")

    def gather(rows: np.ndarray) -> np.ndarray:
        """On rank 0, a row for each cell, in an order that does not depend on the ranks."""
        shares = mesh.comm.gather(rows[:owned])
        return np.concatenate(shares)[order] if shares else rows[:0]

    def marked(kind: str, stride: int) -> Iterator[_Marked]:
        for number, group in domain.parts.numbered(kind, lowest=1):
            held = np.isin(np.arange(owned * stride).reshape(owned, stride), group.members)
            yield number, _label(number, group), np.flatnonzero(gather(held))

    vertices, x = map(gather, _corners_and_nodes(mesh))
    cells = Cells(mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree, vertices, x)
    regions, sides = list(marked(REGION, 1)), list(marked(FACET_GROUP, len(cells.facets())))
    data = {name: gather(values) for name, values in _data(domain).items()}
    with failing_together(mesh.comm):
        if mesh.comm.rank == 0:
            try:
                with path.open("w", encoding="utf-8") as file:
                    _print_gmsh(file, cells, regions, sides, data)
            except InputError as error:
                raise InputError(f"The mesh for {path} {error}") from None


def _corners_and_nodes(mesh: Mesh) -> tuple[Integers, Reals]:
    """Each cell's global vertices, and its map at evenly spaced nodes."""
    topology, element = mesh.topology, mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = topology.index_map(0).local_to_global(topology.connectivity(topology.dim, 0).array)
    weights = element.tabulate(0, lagrange(topology.cell_name(), element.degree).points)[0, :, :, 0]
    weights = np.where(np.isclose(weights, weights.round(), rtol=0, atol=1e-13), weights.round(), weights)
    x = weights @ mesh.geometry.x[mesh.geometry.dofmaps[0], : topology.dim]
    return corners.reshape(-1, len(basix.geometry(mesh.basix_cell()))), x


def _print_gmsh(
    file: TextIO, cells: Cells, regions: list[_Marked], sides: list[_Marked], data: dict[str, Reals]
) -> None:
    def section(name: str, rows: list[str], header: str = "") -> None:
        file.write("\n".join([f"${name}", f"{header}{len(rows)}", *rows, f"$End{name}\n"]))

    nodes, points = number_nodes(cells)
    # Some programs skip the cells that are in no group.
    rest = np.setdiff1d(np.arange(len(nodes)), np.concatenate([[], *(members for *_, members in regions)]))
    regions = [*regions, (max((number for number, *_ in regions), default=0) + 1, None, rest)]
    facet_shape = _FACET_SHAPES.get(cells.shape, "interval")
    shapes = [(facet_shape, _facet_rows(cells, facet_shape, nodes), sides)]
    shapes.append((cells.shape, _cell_rows(cells, nodes), regions))
    names, elements = [], []
    for shape, rows, groups in shapes:
        for number, name, members in groups:
            if name:
                names.append(f'{DIMENSIONS[shape]} {number} "{name}"')
            start = f"{gmsh_type(shape, cells.degree)} 2 {number} {number}"
            distinct = rows[members][number_rows(np.sort(rows[members], axis=1))[0]] + 1
            elements += [f"{start} {' '.join(map(str, row))}" for row in distinct.tolist()]

    file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
    if names:
        section("PhysicalNames", names)
    xyz = np.pad(points, ((0, 0), (0, 3 - cells.dim))).tolist()
    section("Nodes", [f"{i} {x!r} {y!r} {z!r}" for i, (x, y, z) in enumerate(xyz, 1)])
    section("Elements", [f"{i} {element}" for i, element in enumerate(elements, 1)])
    listed = np.concatenate([members for *_, members in regions])
    for name, values in data.items():
        # Facets get a value too, since some programs want one for every element.
        padded = [0.0] * (len(elements) - len(listed)) + values[listed].tolist()
        lines = [f"{i} {value!r}" for i, value in enumerate(padded, 1)]
        section("ElementData", lines, f'1\n"{name}"\n1\n0\n3\n0\n1\n')


def _columns(cells: Cells, places: Integers) -> list[int]:
    """Which of a cell's nodes sit at these places of its lattice."""
    lattice = basix_node_order(cells.shape, cells.degree).nodes
    return [lattice.index(tuple(place)) for place in places.tolist()]


def _cell_rows(cells: Cells, nodes: Integers) -> Integers:
    """The cells in Gmsh's order, mirrored where that makes their Jacobian positive."""
    places = np.array(gmsh_node_order(gmsh_type(cells.shape, cells.degree)).nodes)
    mirrored = cells.degree - places if cells.dim == 1 else places[:, [1, 0, 2][: cells.dim]]
    positive = orientations(cells)[:, None] > 0
    return np.where(positive, nodes[:, _columns(cells, places)], nodes[:, _columns(cells, mirrored)])


def _facet_rows(cells: Cells, shape: str, nodes: Integers) -> Integers:
    """Every facet of every cell, in Gmsh's order."""
    places = np.array(gmsh_node_order(gmsh_type(shape, cells.degree)).nodes, dtype=int)
    corners = basix.geometry(basix.CellType[cells.shape]).astype(int)[cells.facets()]
    columns = [_columns(cells, cells.degree * c[0] + places @ (c[1 : cells.dim] - c[0])) for c in corners]
    return nodes[:, columns].reshape(-1, len(places))
