"""Writes a mesh with its groups and their names, for other programs and for `read_mesh`."""

from dataclasses import replace
from pathlib import Path
from typing import TextIO
from xml.etree import ElementTree

import basix
import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh

from fevms.algebra.arrays import classify
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes.cells import Cells, number_nodes
from fevms.meshes.checks import orientations
from fevms.meshes.contents import DIMENSIONS, Integers, Reals
from fevms.meshes.domain import Domain
from fevms.meshes.entities import cell_names
from fevms.meshes.joining import Link, links_of
from fevms.meshes.node_orders import basix_node_order, gmsh_node_order, gmsh_type, lagrange
from fevms.meshes.partition import bisect, distribute
from fevms.meshes.parts import FACET_GROUP, REGION, Group, Parts
from fevms.meshes.periodic import Corners, is_periodic
from fevms.parallel import anywhere, failing_together, on_root

_FACET_SHAPES = {"interval": "point", "tetrahedron": "triangle", "hexahedron": "quadrilateral"}

# A group's number, its name, and its members in the numbering of the whole mesh.
type _Marked = tuple[int, str | None, Integers]


def write_mesh(path: Path | str, domain: Domain) -> None:
    """Write a mesh with its regions and facet groups, their names and its cell data. Collective.

    Args:
        path: A .msh file, in Gmsh's text format 2.2, which most programs read; or an .xdmf file for
            DOLFINx, with the tags "cell_tags" and "facet_tags", which cannot hold overlapping groups.
        domain: The mesh and its parts. Curved cells stay curved. A periodic mesh is cut open along its
            seam, and `periodic` in `read_mesh` joins it again; a .msh file lists its links for that.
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
    """Return the name of a group. One that had to give up its number keeps that as its name."""
    return group.name or (None if number == group.number else str(group.number))


def _data(domain: Domain) -> dict[str, Reals]:
    """Return the cell data, without the arrays in which formats keep their groups."""
    return {name: v for name, v in domain.parts.data.items() if ":" not in name and name != "cell_tags"}


def _write_xdmf(path: Path, domain: Domain) -> None:
    domain = _cut_open(domain) if is_periodic(domain.mesh) else domain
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
    cells, parts, links = _gathered(domain)
    with failing_together(domain.mesh.comm):
        if domain.mesh.comm.rank == 0:
            try:
                with path.open("w", encoding="utf-8") as file:
                    _print_gmsh(file, cells, parts, links)
            except InputError as error:
                raise InputError(f"The mesh for {path} {error}") from None


def _cut_open(domain: Domain) -> Domain:
    """Return a periodic mesh as an ordinary one, whose opposite sides match."""
    (cells, parts, _), comm = _gathered(domain), domain.mesh.comm
    nodes, points = np.zeros((0, cells.x.shape[1]), np.int64), np.zeros((0, cells.dim))
    with failing_together(comm):
        if comm.rank == 0:
            nodes, points = number_nodes(cells)
    owners = bisect(cells.x.mean(axis=1), comm.size)
    mesh = distribute(comm, cells.shape, cells.degree, nodes, points, owners)
    return Domain.of_parts(mesh, comm.bcast(parts).on(mesh))


def _gathered(domain: Domain) -> tuple[Cells, Parts, list[Link]]:
    """Return on rank 0 the whole mesh, in an order that does not depend on the ranks.

    A periodic mesh is cut open, and the links tell which of its facets were joined.
    """
    mesh = domain.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    order = np.argsort(np.concatenate(mesh.comm.allgather(cell_names(mesh))), kind="stable")

    def gather(rows: np.ndarray) -> np.ndarray:
        shares = mesh.comm.gather(rows[:owned])
        return np.concatenate(shares)[order] if shares else rows[:0]

    groups = []
    for group in domain.parts.groups:
        stride = 1 if group.kind == REGION else mesh.ufl_domain().ufl_cell().num_facets
        held = np.isin(np.arange(owned * stride).reshape(owned, stride), group.members)
        groups.append(replace(group, members=np.flatnonzero(gather(held))))
    parts = Parts(tuple(groups), {name: gather(values) for name, values in _data(domain).items()})
    corners = Corners.of(mesh)
    names, windings, x = (
        gather(corners.names),
        gather(corners.windings).astype(np.int64),
        gather(_nodes(mesh)),
    )
    keys = np.dstack([names, windings])
    vertices = classify(keys.reshape(-1, keys.shape[2]))[0].reshape(names.shape)
    cells = Cells(mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree, vertices, x)
    return cells, parts, links_of(cells, names, windings) if windings.any() else []


def _nodes(mesh: Mesh) -> Reals:
    """Return each cell's map at evenly spaced nodes."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    weights = element.tabulate(0, lagrange(mesh.topology.cell_name(), element.degree).points)[0, :, :, 0]
    weights = np.where(np.isclose(weights, weights.round(), rtol=0, atol=1e-13), weights.round(), weights)
    return weights @ mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.topology.dim]


def _print_gmsh(file: TextIO, cells: Cells, parts: Parts, links: list[Link]) -> None:
    def section(name: str, rows: list[str], header: str = "") -> None:
        file.write("\n".join([f"${name}", f"{header}{len(rows)}", *rows, f"$End{name}\n"]))

    nodes, points = number_nodes(cells)
    regions, sides = (
        [(number, _label(number, group), group.members) for number, group in parts.numbered(kind, lowest=1)]
        for kind in (REGION, FACET_GROUP)
    )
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
            distinct = rows[members][classify(np.sort(rows[members], axis=1))[1]] + 1
            elements += [f"{start} {' '.join(map(str, row))}" for row in distinct.tolist()]

    file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
    if names:
        section("PhysicalNames", names)
    xyz = np.pad(points, ((0, 0), (0, 3 - cells.dim))).tolist()
    section("Nodes", [f"{i} {x!r} {y!r} {z!r}" for i, (x, y, z) in enumerate(xyz, 1)])
    section("Elements", [f"{i} {element}" for i, element in enumerate(elements, 1)])
    if links:
        section("Periodic", [_link_lines(link, cells.dim, nodes, sides) for link in links])
    listed = np.concatenate([members for *_, members in regions])
    for name, values in parts.data.items():
        # Facets get a value too, since some programs want one for every element.
        padded = [0.0] * (len(elements) - len(listed)) + values[listed].tolist()
        lines = [f"{i} {value!r}" for i, value in enumerate(padded, 1)]
        section("ElementData", lines, f'1\n"{name}"\n1\n0\n3\n0\n1\n')


def _link_lines(link: Link, dim: int, nodes: Integers, sides: list[_Marked]) -> str:
    """Return a link as Gmsh lists it: the entities of the image and the original, and then their nodes."""
    original, image = (next((tag for tag, _, held in sides if facet in held), 0) for facet in link.facets)
    pairs = np.unique(nodes[link.cells, link.corners].reshape(2, -1)[::-1].T, axis=0) + 1
    return "\n".join(
        [f"{dim - 1} {image} {original}", str(len(pairs)), *(f"{a} {b}" for a, b in pairs.tolist())]
    )


def _columns(cells: Cells, places: Integers) -> list[int]:
    """Return which of a cell's nodes sit at these places of its lattice."""
    lattice = basix_node_order(cells.shape, cells.degree).nodes
    return [lattice.index(tuple(place)) for place in places.tolist()]


def _cell_rows(cells: Cells, nodes: Integers) -> Integers:
    """Return the cells in Gmsh's order, mirrored where that makes their Jacobian positive."""
    places = np.array(gmsh_node_order(gmsh_type(cells.shape, cells.degree)).nodes)
    mirrored = cells.degree - places if cells.dim == 1 else places[:, [1, 0, 2][: cells.dim]]
    positive = orientations(cells)[:, None] > 0
    return np.where(positive, nodes[:, _columns(cells, places)], nodes[:, _columns(cells, mirrored)])


def _facet_rows(cells: Cells, shape: str, nodes: Integers) -> Integers:
    """Return every facet of every cell, in Gmsh's order."""
    places = np.array(gmsh_node_order(gmsh_type(shape, cells.degree)).nodes, dtype=int)
    corners = basix.geometry(basix.CellType[cells.shape]).astype(int)[cells.facets()]
    columns = [_columns(cells, cells.degree * c[0] + places @ (c[1 : cells.dim] - c[0])) for c in corners]
    return nodes[:, columns].reshape(-1, len(places))
