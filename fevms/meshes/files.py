"""Reads a mesh file on one rank, checks it and spreads it over all ranks."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fevms.meshes import checks
from fevms.meshes.cells import Cells, gather_cells, number_nodes, unify
from fevms.meshes.contents import Contents, Integers, Reals
from fevms.meshes.domain import Domain
from fevms.meshes.formats.choice import naming, read_contents, with_facets
from fevms.meshes.groups import match_parts
from fevms.meshes.joining import Periodic, joined
from fevms.meshes.partition import bisect, distribute, distribute_periodic
from fevms.meshes.parts import Parts
from fevms.parallel import failing_together


@dataclass(frozen=True)
class _WholeMesh:
    """A mesh on one rank. If periodic, `nodes` are its joined vertices, and `points` each cell's own."""

    shape: str
    degree: int
    nodes: Integers
    points: Reals
    parts: Parts
    notices: list[str]
    files: tuple[Path, ...]


def read_mesh(
    path: Path | str, comm: MPI.Comm, *, facets: Path | str | None = None, periodic: Periodic = False
) -> Domain:
    """Read a mesh with its regions, facet groups and cell data. Collective.

    Args:
        path: A file from Gmsh, DOLFINx, VTK, Abaqus, Salome or Cubit, or in another format of meshio.
        comm: Rank 0 reads the file, and these ranks share the mesh.
        facets: A second file, whose facet tags replace those of the first.
        periodic: The sides to join, which must be translates of each other, node for node. List pairs of
            facet groups, as in `[("left", "right")]`, or axes, as in `["x"]` for the flat ends of the mesh
            in x. True takes them from the `$Periodic` section of a Gmsh file.

    Raises:
        InputError: The file is missing, damaged or too large, or its mesh cannot be used.
    """
    whole = outline = None
    with failing_together(comm):
        if comm.rank == 0:
            whole = _load(Path(path), facets, periodic)
            outline = dataclasses.replace(whole, nodes=whole.nodes[:0], points=whole.points[:0])
    outline = comm.bcast(outline)
    share = whole or outline
    spread, x = (distribute_periodic, share.points) if periodic else (distribute, share.points[share.nodes])
    mesh = spread(
        comm, share.shape, share.degree, share.nodes, share.points, bisect(x.mean(axis=1), comm.size)
    )
    notices = [f"Mesh file {path}: {notice}" for notice in share.notices]
    domain = Domain.of_parts(mesh, share.parts.on(mesh), notices)
    domain.files = share.files
    return domain


def _load(path: Path, facets: Path | str | None, periodic: Periodic) -> _WholeMesh:
    with naming(f"The mesh file {path}"):
        contents = read_contents(path)
        dim = contents.dim
    if facets is not None:
        with naming(f"The file of facets {facets}"):
            contents = with_facets(contents, Path(facets))
    with naming(f"The mesh file {path}"):
        cells, parts, notices = _build(contents, dim)
        nodes, points = number_nodes(cells)
    parts = dataclasses.replace(parts, origin=f"the mesh in {path}")
    if periodic:
        cells = joined(cells, parts, contents, periodic)
        with naming(f"With its periodic sides joined, the mesh in {path}"):
            checks.check_neighbours(cells, checks.orientations(cells))
        nodes, points = cells.vertices, cells.x
    elif contents.links:
        notices.append("its periodic links are ignored. To use them, set periodic to true.")
    files = tuple(dict.fromkeys(file.resolve() for file in contents.files))
    return _WholeMesh(cells.shape, cells.degree, nodes, points, parts, notices, files)


def _build(contents: Contents, dim: int) -> tuple[Cells, Parts, list[str]]:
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
    return cells, match_parts(contents, given, cells, children), notices
