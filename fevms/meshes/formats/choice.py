"""Picks the reader for a mesh file, and joins a second file of facet tags to it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fevms.errors import InputError
from fevms.meshes.contents import Contents, Integers, Reals, check_size, damaged
from fevms.meshes.formats.gmsh import read_gmsh
from fevms.meshes.formats.through_meshio import meshio_formats, read_through_meshio
from fevms.meshes.formats.xdmf import read_xdmf

_FORMATS = "Give a mesh as .msh, .xdmf, .vtu, .vtk, .inp, .med, .exo, .mesh or another format of meshio."
# Of the mesh's size: two files may round the same point differently.
_SAME_POINT = 1e-6


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Turn any failure to read a file into an InputError about `subject`."""
    try:
        # Damaged numbers may overflow on their way to the check that refuses them.
        with np.errstate(all="ignore"):
            yield
        return
    except InputError as error:
        fault = str(error)
    except OSError as error:
        fault = f"cannot be read: {error.strerror or error}. Check its path and permissions."
    except MemoryError:
        fault = "does not fit in memory. Give a coarser mesh: fevms refines it itself."
    except (ValueError, OverflowError, SyntaxError) as error:
        fault = str(damaged(str(error)))
    raise InputError(f"{subject} {fault}")


def read_contents(path: Path, points: Reals | None = None) -> Contents:
    """Read a file in any format. `points` serve an XDMF file that has tags alone."""
    contents = _read(path, points)
    return replace(contents, files=[path, *contents.files])


def _read(path: Path, points: Reals | None) -> Contents:
    if not path.exists():
        raise InputError("does not exist. Check its name and folder.")
    if not path.is_file():
        raise InputError(f"is a folder or a device. {_FORMATS}")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()
    if not start:
        raise InputError("is empty. Copy or export it again.")
    if re.match(rb"\$MeshFormat\s+4(\.0*)?\s", start):
        return read_through_meshio(path, ["gmsh"])
    if start.startswith(b"$") and (b"$MeshFormat" in start or path.suffix.lower() == ".msh"):
        return read_gmsh(path)
    if start.startswith(b"<") and (b"<Xdmf" in start or path.suffix.lower() in (".xdmf", ".xmf")):
        return read_xdmf(path, points)
    # Fluent's files share Gmsh's ending.
    if (formats := meshio_formats(path)) and (formats != ["ansys"] or start.startswith(b"(")):
        return read_through_meshio(path, formats)
    raise InputError(f"is in no format that fevms reads. {_FORMATS}")


def with_facets(contents: Contents, path: Path) -> Contents:
    """Return the mesh with the facet groups of another file in place of its own."""
    dim, other = contents.dim, read_contents(path, contents.points)
    tagged = [block for block in other.blocks if block.dim == dim - 1 and block.groups]
    if not tagged:
        kind = ("points", "lines", "faces")[dim - 1]
        raise InputError(f"has no {kind} with tags. Write the facets to it, with whole numbers as cell data.")
    index = _same_points(other.points[:, :dim], contents.points[:, :dim])
    tagged = [replace(block, elements=index[block.elements], tags_only=True) for block in tagged]
    if any((block.vertices() < 0).any() for block in tagged):
        raise InputError("has facets at points that the mesh lacks. Write both files from the same mesh.")
    return replace(
        contents,
        blocks=[block for block in contents.blocks if block.dim == dim] + tagged,
        declared=[label for label in contents.declared if label.dim == dim],
        node_sets={},
        files=contents.files + other.files,
    )


def _same_points(points: Reals, known: Reals) -> Integers:
    """Return the index in `known` of each point, or -1."""
    if np.array_equal(points, known):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distances, nearest = KDTree(known).query(points)
    return np.where(distances <= _SAME_POINT * np.ptp(known, axis=0).max(), nearest, -1)
