"""Brings to rank 0 as much of a 2D or 3D field, or of a mesh, as a picture can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.output import sampling, simplices

# Samples across the domain: those that look smooth, and those beyond which pixels show no more.
_SMOOTH, _SMOOTH_SOLID = 200, 64
_FINEST = 480
_MOST_SIMPLICES = 2 * _FINEST**2

# The axis that a plane is normal to, and its coordinate.
type Plane = tuple[int, float]


@dataclass
class Sheet:
    """Triangles of (x, y, z, value), shape (triangles, 3, 4), and the values' range before any thinning."""

    triangles: np.ndarray
    least: float
    greatest: float


def gather_sheet(
    field: fem.Function,
    box: np.ndarray,
    planes: Sequence[Plane] = (),
    warp: bool = False,
    component: int | None = None,
) -> Sheet:
    """Sample a 2D field, or a 3D one on `planes`. Collective; only rank 0 gets triangles.

    A vector gives its magnitude, or one `component`.
    """
    mesh = field.function_space.mesh
    comm, dim = mesh.comm, mesh.topology.dim
    parts, count, widest = _select(mesh, box, planes)
    degree = max(sampling.degree(field), mesh.geometry.cmaps[0].degree)
    per_step = 1 if _is_simplex(mesh) else math.factorial(dim)
    affordable = int(((dim - 1) * _MOST_SIMPLICES / per_step / max(count, 1)) ** (1 / dim))
    steps = max(1, min(math.ceil(_SMOOTH * widest), 6 * degree, max(degree, affordable)))
    if degree == 1 and _is_simplex(mesh):
        steps = 1
    points, pattern = simplices.lattice(mesh.basix_cell(), steps)

    dense = count * (len(pattern) if dim == 2 else 8 * steps**2) > _MOST_SIMPLICES
    grid = np.column_stack([box, [0, 0]])
    if dense and warp:
        # With the height on the grid too, a thin layer stays as a wall.
        batches = sampling.batches(mesh, parts[0], points)
        grid[:, 3] = _range(comm, [_ends(sampling.scalar(batch, field)) for batch in batches])
    pieces, ends = [np.empty((0, 3, 4))], []
    for cells, plane in zip_longest(parts, planes):
        for batch in sampling.batches(mesh, cells, points, len(pattern)):
            samples = np.dstack([sampling.positions(batch), sampling.scalar(batch, field, component)])
            piece = _spread(samples, pattern, plane)
            piece = piece[np.isfinite(piece[..., 3]).all(axis=1)]
            ends.append(_ends(piece[..., 3]))
            pieces.append(simplices.thin(piece, grid, _FINEST // (dim - 1)) if dense else piece)
    return Sheet(_gather(comm, pieces), *_range(comm, ends))


def gather_isosurface(field: fem.Function, level: float, colour: fem.Function, box: np.ndarray) -> Sheet:
    """Sample `colour` on the surface where a 3D `field` has this level. Collective, as `gather_sheet` is."""
    mesh = field.function_space.mesh
    (cells,), _, widest = _select(mesh, box, ())
    degree = sampling.degree(field)
    steps = min(3 * degree, max(degree, math.ceil(_SMOOTH_SOLID * widest)))
    points, pattern = simplices.lattice(mesh.basix_cell(), steps)
    pieces = [np.empty((0, 3, 4))]
    for batch in sampling.batches(mesh, cells, points, len(pattern)):
        columns = (
            sampling.positions(batch),
            sampling.scalar(batch, colour),
            sampling.scalar(batch, field),
        )
        pieces.append(simplices.cut(np.dstack(columns), pattern, 4, level)[..., :4])
    ends = _range(mesh.comm, [_ends(piece[..., 3]) for piece in pieces])
    if mesh.comm.allreduce(sum(map(len, pieces))) > 2 * _MOST_SIMPLICES:
        pieces = [simplices.thin(piece, np.column_stack([box, [0, 0]]), _FINEST // 2) for piece in pieces]
    return Sheet(_gather(mesh.comm, pieces), *ends)


def gather_edges(
    mesh: Mesh, box: np.ndarray, planes: Sequence[Plane] = (), warp: bool = False, across: int = 90
) -> np.ndarray:
    """Return the outlines of the cells or of their cuts by `planes`, of shape (segments, 2, 3). Collective.

    Only rank 0 gets segments, and none if there are more than `across`² cells, which would hide the field.
    """
    parts, count, widest = _select(mesh, box, planes)
    if count > across**2 * (2 if _is_simplex(mesh) else 1):
        return np.empty((0, 2, 3))
    straight = mesh.geometry.cmaps[0].degree == 1 and not warp
    steps = 1 if straight and (not planes or _is_simplex(mesh)) else math.ceil(_SMOOTH * widest)
    steps = max(1, min(steps, 8 if planes else 64))
    points, pattern = simplices.facet_lattice(mesh.basix_cell(), steps)
    if warp:
        # Just inside its cell, each outline follows its own side of a jump.
        points += 1e-4 * (points.mean(axis=0) - points)
    pieces = [np.empty((0, 2, 3))]
    for cells, plane in zip_longest(parts, planes):
        batches = sampling.batches(mesh, cells, points, len(pattern))
        pieces += [_spread(sampling.positions(batch), pattern, plane) for batch in batches]
    return _gather(mesh.comm, pieces)


def _is_simplex(mesh: Mesh) -> bool:
    return mesh.topology.cell_name() in ("triangle", "tetrahedron")


def _select(mesh: Mesh, box: np.ndarray, planes: Sequence[Plane]) -> tuple[list[np.ndarray], int, float]:
    """Return this rank's cells near each plane, their total number, and the widest's share of `box`."""
    cells = sampling.owned_cells(mesh)
    nodes = mesh.geometry.dofmaps[0][: len(cells)].T
    parts, widest = [] if planes else [cells], 0.0
    for axis in range(mesh.topology.dim):
        x = mesh.geometry.x[:, axis][np.ascontiguousarray(nodes)]
        lower, upper = x.min(axis=0), x.max(axis=0)
        widest = max(widest, (upper - lower).max(initial=0) / (box[1, axis] - box[0, axis]))
        # A curved cell can bulge beyond its nodes.
        bulge = 0.25 * (upper - lower) * (mesh.geometry.cmaps[0].degree > 1)
        for normal, level in planes:
            if normal == axis:
                parts.append(cells[(lower - bulge <= level) & (level <= upper + bulge)])
    return parts, mesh.comm.allreduce(sum(map(len, parts))), mesh.comm.allreduce(widest, op=MPI.MAX)


def _spread(samples: np.ndarray, pattern: np.ndarray, plane: Plane | None) -> np.ndarray:
    if plane is not None:
        return simplices.cut(samples, pattern, *plane)
    return samples[:, pattern].reshape(-1, pattern.shape[1], samples.shape[-1])


def _ends(values: np.ndarray) -> tuple[float, float]:
    finite = np.isfinite(values)
    return values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)


def _range(comm: MPI.Comm, ends: list[tuple[float, float]]) -> tuple[float, float]:
    least, greatest = _ends(np.array(comm.allreduce(ends)))
    return (float(least), float(greatest)) if least <= greatest else (0.0, 0.0)


def _gather(comm: MPI.Comm, pieces: list[np.ndarray]) -> np.ndarray:
    own = np.concatenate(pieces)
    return own if comm.size == 1 else np.concatenate(comm.gather(own) or [own[:0]])
