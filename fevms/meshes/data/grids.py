"""Values that are constant on the cells of an even grid, from a file and as a coefficient on a mesh."""

import io
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.decoding import decode
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes.contents import MAX_BYTES, Reals
from fevms.meshes.data.rows import parse_rows
from fevms.meshes.domain import cell_function
from fevms.meshes.extent import bounding_box, round_off
from fevms.parallel import on_root

# Of a cell's width: a line of the grid that comes no further into the cell does not cut it.
_GRAZING = 1e-6
# Of the grid's size: curved cells bulge a little beyond the nodes of a coarser mesh.
_OVERHANG = 0.05


def read_grid(path: Path | str, comm: MPI.Comm, *, decimal: str | None = None) -> Reals:
    """Read the values on a grid from a text or .npy file. Collective.

    Args:
        path: Rows of numbers, the first at the lowest y, or a NumPy array with 1 to 3 axes.
        comm: Rank 0 reads the file, and every rank gets all values.
        decimal: "." or ",", for a text that can be read both ways.

    Returns:
        The array for `grid_function`. That of a text has the shape (rows, columns).

    Raises:
        InputError: The file is missing, ragged or ambiguous, or lacks a value.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark is "." or ",", not {decimal!r}.')
    values, doubts = on_root(comm, lambda: _load(Path(path), decimal))
    for doubt in doubts:
        warn(InputWarning, f"{path}: {doubt}")
    return values


def grid_function(
    values: ArrayLike, mesh: Mesh, *, bounds: ArrayLike | None = None, name: str = "data"
) -> fem.Function:
    """The function that is constant on each cell of `mesh`, with the grid's value at its middle. Collective.

    It warns if lines of the grid cut through cells, since it then differs from the data.

    Args:
        values: Indexed [x], [y, x] or [z, y, x], from the lowest coordinate up; the same on all ranks.
        mesh: Usually the fine mesh.
        bounds: The two ends of the grid along x, y and z; by default those of the mesh.
        name: For the function and for messages.
    """
    box = _box(mesh, bounds)
    try:
        grid = _fitted(_checked(np.asarray(values)), len(box))
    except InputError as error:
        raise InputError(f"The grid of {name}: {error}") from None
    counts = np.array(grid.shape[::-1])
    cut = mesh.comm.allreduce(int(cut_cells(grid.shape, mesh, box).sum()))
    if fraction := cut / mesh.topology.index_map(mesh.topology.dim).size_global:
        warn(
            InputWarning,
            f"The lines of the {' × '.join(map(str, counts))} grid of {name} cut through "
            f"{100 * fraction:.3g} % of the cells, which each take the value at their middle. "
            "Choose the mesh and its refinement so that whole cells fill each cell of the grid.",
        )
    # Nudged, so that round-off does not decide for a middle that lies on a line.
    places = (_cell_nodes(mesh).mean(axis=1) - box[:, 0] + round_off(mesh)) / np.ptp(box, axis=1)
    indices = np.clip((places * counts).astype(np.int64), 0, counts - 1)
    return cell_function(mesh, grid[tuple(indices.T[::-1])], name)


def cut_cells(shape: tuple[int, ...], mesh: Mesh, bounds: ArrayLike | None = None) -> np.ndarray:
    """For each owned cell of `mesh`, whether a line of a grid of this shape runs through it. Collective."""
    box, cells = _box(mesh, bounds), mesh.topology.index_map(mesh.topology.dim)
    counts = np.array([np.prod(shape)] if len(box) == 1 else shape[::-1][: len(box)])
    nodes = _cell_nodes(mesh)[: cells.size_local] - box[:, 0]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    margin = _GRAZING * (high - low) + round_off(mesh)
    first, last = (
        np.clip(np.floor(end / np.ptp(box, axis=1) * counts), 0, counts - 1)
        for end in (low + margin, high - margin)
    )
    return (first < last).any(axis=1)


def _cell_nodes(mesh: Mesh) -> Reals:
    return mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]


def _box(mesh: Mesh, bounds: ArrayLike | None) -> Reals:
    own = bounding_box(mesh)
    box = own if bounds is None else np.atleast_2d(np.asarray(bounds, dtype=np.float64))
    if box.shape != own.shape or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise InputError(f"Give the grid's bounds as the low and high end of each axis: {own.tolist()}.")
    if ((own - box) * [-1, 1] > _OVERHANG * np.ptp(box, axis=1, keepdims=True)).any():
        raise InputError(
            f"The mesh spans {own.tolist()}, beyond the grid's bounds. Give bounds that hold it."
        )
    return box


def _fitted(grid: Reals, dim: int) -> Reals:
    """The grid with one axis for each of the mesh."""
    if dim == 1 and max(grid.shape) == grid.size:
        return grid.ravel()
    if grid.ndim >= dim and set(grid.shape[:-dim]) <= {1}:
        return grid.reshape(grid.shape[-dim:])
    remedy = (
        "one row or one column",
        "rows along x, one for each y",
        "a .npy array indexed [z, y, x]; an axis of length 1 means no change along it",
    )[dim - 1]
    raise InputError(f"it has the shape {grid.shape}, but the mesh is {dim}D. Give {remedy}.")


def _checked(values: np.ndarray) -> Reals:
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds values of the type {values.dtype}. Give real numbers.")
    if not 1 <= values.ndim <= 3 or values.size == 0:
        raise InputError(f"it has the shape {values.shape}. Give values along 1 to 3 axes.")
    if not (finite := np.isfinite(values)).all():
        place = np.argwhere(~finite)[0]
        raise InputError(f"the value at index {place.tolist()} is {values[tuple(place)]}. Give a number.")
    return values.astype(np.float64)


def _load(path: Path, decimal: str | None) -> tuple[Reals, list[str]]:
    try:
        if not path.is_file():
            raise InputError("there is no such file. Check its name and folder.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES / 2**30:g} GiB. Give a coarser grid.")
        data = path.read_bytes()
        if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("this is a workbook or an archive. Save the one grid in it as CSV or as .npy.")
        if data.startswith(b"\x93NUMPY"):
            return _checked(_array(data)), []
        return parse_rows(decode(data), decimal)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its rights.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _array(data: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header fails in many ways.
        raise InputError(f"it is no whole array of numbers ({error}). Save it again with np.save.") from None
