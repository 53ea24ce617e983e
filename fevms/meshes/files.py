"""Reads a mesh file on one rank, checks it and spreads it over all ranks."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from fevms.errors import InputError
from fevms.meshes import checks
from fevms.meshes.cells import gather_cells, number_nodes, unify
from fevms.meshes.contents import Contents, Integers, Reals, check_size, damaged
from fevms.meshes.domain import REGION, Domain, Group
from fevms.meshes.gmsh import read_gmsh
from fevms.meshes.groups import match_groups
from fevms.meshes.partition import bisect, distribute
from fevms.meshes.xdmf import read_xdmf
from fevms.parallel import failing_together

_FORMATS = "Give a Gmsh mesh (.msh, version 2.2 or 4.1) or an XDMF file (.xdmf)."


@dataclass(frozen=True)
class _WholeMesh:
    shape: str
    degree: int
    nodes: Integers
    points: Reals
    groups: list[Group]
    notices: list[str]


def read_mesh(path: Path | str, comm: MPI.Comm) -> Domain:
    """Read a Gmsh or XDMF mesh with its regions and facet groups. Collective.

    Raises:
        InputError: The file is missing, damaged or too large, or its mesh cannot be used.
    """
    whole = outline = None
    with failing_together(comm):
        if comm.rank == 0:
            whole = _load(Path(path))
            outline = dataclasses.replace(whole, nodes=whole.nodes[:0], points=whole.points[:0])
    outline = comm.bcast(outline)
    share = whole or outline
    owners = bisect(share.points[share.nodes].mean(axis=1), comm.size)
    mesh = distribute(comm, share.shape, share.degree, share.nodes, share.points, owners)
    notices = [f"Mesh file {path}: {notice}" for notice in share.notices]
    return Domain(mesh, _local_groups(mesh, share.groups), f"the mesh in {path}", notices)


def _load(path: Path) -> _WholeMesh:
    try:
        # Damaged numbers may overflow on their way to the check that refuses them.
        with np.errstate(all="ignore"):
            return _build(_read(path))
    except InputError as error:
        fault = str(error)
    except OSError as error:
        fault = f"cannot be read: {error.strerror or error}. Check its path and permissions."
    except MemoryError:
        fault = "does not fit in memory. Give a coarser mesh: fevms refines it itself."
    except (ValueError, OverflowError, SyntaxError) as error:
        fault = str(damaged(str(error)))
    raise InputError(f"The mesh file {path} {fault}")


def _read(path: Path) -> Contents:
    if not path.exists():
        raise InputError("does not exist. Check its name and folder.")
    if not path.is_file():
        raise InputError(f"is a folder or a device. {_FORMATS}")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()
    if not start:
        raise InputError("is empty. Copy or export it again.")
    if start.startswith(b"$"):
        return read_gmsh(path)
    if start.startswith(b"<") and (b"<Xdmf" in start or path.suffix.lower() in (".xdmf", ".xmf")):
        return read_xdmf(path)
    raise InputError(f"is in no format that fevms reads. {_FORMATS}")


def _build(contents: Contents) -> _WholeMesh:
    blocks = [block for block in contents.blocks if len(block.elements) and not block.tags_only]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("has no cells. Mesh the geometry before saving it, for instance with gmsh -2.")
    blocks = [block for block in blocks if block.dim == dim]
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
    groups = match_groups(contents, given, cells, children)
    return _WholeMesh(cells.shape, cells.degree, *number_nodes(cells), groups, notices)


def _local_groups(mesh: Mesh, groups: list[Group]) -> list[Group]:
    """This rank's part of each group, in its own numbering of the cells."""
    original = np.asarray(mesh.topology.original_cell_index)
    local = np.full(mesh.topology.index_map(mesh.topology.dim).size_global, -1)
    local[original] = np.arange(len(original))
    parts = []
    for group in groups:
        stride = 1 if group.kind == REGION else mesh.ufl_domain().ufl_cell().num_facets
        cells, places = np.divmod(group.members, stride)
        parts.append(dataclasses.replace(group, members=(local[cells] * stride + places)[local[cells] >= 0]))
    return parts
