"""Samples of fields and meshes, in the shapes that pictures and files want."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.algebra.arrays import chunks
from fevms.meshes.extent import box_around
from fevms.scales.samples import Samples

_SAMPLES_PER_BATCH = 250_000


def degree(field: fem.Function) -> int:
    """Return the lowest Lagrange degree that holds the field on the reference cell."""
    return field.function_space.element.basix_element.embedded_superdegree


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_count(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def bounds(*meshes: Mesh) -> np.ndarray:
    """Return the lower and upper corner of the box around some meshes, shape (2, 3). Collective."""
    return box_around(meshes[0].comm, np.concatenate([mesh.geometry.x for mesh in meshes])).T


def batches(mesh: Mesh, cells: np.ndarray, points: np.ndarray, entries: int = 0) -> Iterator[Samples]:
    """Yield reference points in runs of cells that take little memory, with that many entries for each."""
    for part in chunks(len(cells), max(entries, len(points)), _SAMPLES_PER_BATCH):
        yield Samples(mesh, cells[part], points[None])


def positions(samples: Samples) -> np.ndarray:
    """Return the positions with three coordinates, shape (cells, points, 3)."""
    return np.stack([*samples.x, *np.zeros((3 - len(samples.x), *samples.shape))], axis=-1)


def scalar(samples: Samples, field: fem.Function, component: int | None = None) -> np.ndarray:
    """Return the value of a scalar, or a vector's magnitude or `component`, shape (cells, points)."""
    values = samples.values(field)
    if component is None and values.shape[-1] > 1:
        return np.linalg.norm(values, axis=-1)
    return values[..., component or 0]
