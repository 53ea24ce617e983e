"""Reads a mesh file on one rank, checks it and spreads it over all ranks."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from fevms.meshes import checks
from fevms.meshes.cells import gather_cells, number_nodes, unify
from fevms.meshes.contents import Contents, Integers, Reals
from fevms.meshes.domain import Domain
from fevms.meshes.formats.choice import naming, read_contents, with_facets
from fevms.meshes.groups import match_parts
from fevms.meshes.partition import bisect, distribute
from fevms.meshes.parts import REGION, Parts
from fevms.parallel import failing_together


@dataclass(frozen=True)
class _WholeMesh:
    shape: str
    degree: int
    nodes: Integers
    points: Reals
    parts: Parts
    notices: list[str]
    files: tuple[Path, ...]


def read_mesh(path: Path | str, comm: MPI.Comm, *, facets: Path | str | None = None) -> Domain:
    """Read a mesh with its regions, facet groups and cell data. Collective.

    Args:
        path: A file from Gmsh, DOLFINx, VTK, Abaqus, Salome or Cubit, or in another format of meshio.
        comm: Rank 0 reads the file, and these ranks share the mesh.
        facets: A second file, whose facet tags replace those of the first.

    Raises:
        InputError: The file is missing, damaged or too large, or its mesh cannot be used.
    """
    whole = outline = None
    with failing_together(comm):
        if comm.rank == 0:
            whole = _load(Path(path), facets)
            outline = dataclasses.replace(whole, nodes=whole.nodes[:0], points=whole.points[:0])
    outline = comm.bcast(outline)
    share = whole or outline
    owners = bisect(share.points[share.nodes].mean(axis=1), comm.size)
    mesh = distribute(comm, share.shape, share.degree, share.nodes, share.points, owners)
    notices = [f"Mesh file {path}: {notice}" for notice in share.notices]
    domain = Domain.of_parts(mesh, _local_parts(mesh, share.parts, f"the mesh in {path}"), notices)
    domain.files = share.files
    return domain


def _load(path: Path, facets: Path | str | None) -> _WholeMesh:
    with naming(f"The mesh file {path}"):
        contents = read_contents(path)
        dim = contents.dim
    if facets is not None:
        with naming(f"The file of facets {facets}"):
            contents = with_facets(contents, Path(facets))
    with naming(f"The mesh file {path}"):
        return _build(contents, dim)


def _build(contents: Contents, dim: int) -> _WholeMesh:
    blocks = [block for block in contents.blocks if block.dim == dim and not block.tags_only]
    used = np.unique(np.concatenate([block.elements.ravel() for block in blocks]))
    given = gather_cells(blocks, checks.flat_points(contents.points, used, dim))
    cells, children = unify(given)
    checks.check_neighbours(cells, checks.orientations(cells))

    notices = list(contents.notices)
    if len(given) > 1:
        count = len(children["quadrilateral"])
        notices.append(f"it mixes cell types, so its {count} quadrilaterals were split into triangles.")
    if count := checks.coincident_vertices(cells):
        notices.append(
            f"{count} of its vertices coincide with others, so the cells there are not joined. "
            "Unless a slit is meant, merge them: in Gmsh, with Coherence or BooleanFragments."
        )
    parts = match_parts(contents, given, cells, children)
    files = tuple(dict.fromkeys(file.resolve() for file in contents.files))
    return _WholeMesh(cells.shape, cells.degree, *number_nodes(cells), parts, notices, files)


def _local_parts(mesh: Mesh, parts: Parts, origin: str) -> Parts:
    """This rank's share of the groups and data, in its own numbering of the cells."""
    original = np.asarray(mesh.topology.original_cell_index)
    local = np.full(mesh.topology.index_map(mesh.topology.dim).size_global, -1)
    local[original] = np.arange(len(original))
    groups = []
    for group in parts.groups:
        stride = 1 if group.kind == REGION else mesh.ufl_domain().ufl_cell().num_facets
        cells, places = np.divmod(group.members, stride)
        groups.append(dataclasses.replace(group, members=(local[cells] * stride + places)[local[cells] >= 0]))
    return Parts(tuple(groups), {name: values[original] for name, values in parts.data.items()}, origin)
