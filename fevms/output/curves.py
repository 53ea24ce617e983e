"""A function on an interval as one polyline on rank 0, broken where it jumps."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.output import sampling
from fevms.scales.samples import Samples

_COLUMNS = 2000
_MOST_POINTS = 40_000
_MOST_VERTICES = 200
# Steps below this share of the curve's height are thinner than its line.
_VISIBLE_JUMP = 1e-3


def gather_curve(field: fem.Function) -> tuple[np.ndarray, np.ndarray] | None:
    """Return x and y in order, with NaN at each jump, or None off rank 0. Collective."""
    mesh = field.function_space.mesh
    lower, upper = sampling.bounds(mesh)[:, 0]
    degree = max(1, sampling.degree(field))
    affordable = _MOST_POINTS // sampling.cell_count(mesh) - 1
    steps = 1 if degree == 1 else max(degree, min(24 * degree, affordable))
    points = np.linspace(0, 1, steps + 1)[:, None]
    where = Samples(mesh, sampling.owned_cells(mesh), points[None])

    samples = np.empty((0, 3))
    if len(where.cells):
        x = where.x[0]
        centres = np.broadcast_to(x.mean(axis=1, keepdims=True), x.shape)
        samples = _in_order(np.stack([x, sampling.scalar(where, field), centres], axis=-1).reshape(-1, 3))
        if sampling.cell_count(mesh) * len(points) > _MOST_POINTS:
            samples = samples[_outline(samples[:, 0], samples[:, 1], lower, upper)]
    gathered = mesh.comm.gather(samples)
    if gathered is None:
        return None
    x, y, _ = _in_order(np.concatenate(gathered)).T
    finite = y[np.isfinite(y)]
    height = max(np.ptp(finite), 1e-9 * np.abs(finite).max()) if len(finite) else 0.0
    breaks = 1 + np.flatnonzero(_jumps(x, y) > _VISIBLE_JUMP * height)
    return np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)


def gather_vertices(mesh: Mesh | None) -> np.ndarray:
    """Return the vertices in order, or only the two ends if there are too many to mark. Collective."""
    if mesh is None:
        return np.empty(0)
    if sampling.cell_count(mesh) > _MOST_VERTICES:
        return sampling.bounds(mesh)[:, 0]
    ends = mesh.geometry.x[mesh.geometry.dofmaps[0][:, :2], 0].ravel()
    return np.unique(np.concatenate(mesh.comm.allgather(ends)))


def _in_order(samples: np.ndarray) -> np.ndarray:
    """Sort rows (x, y, cell centre) by cell and then by x, as the two sides of a jump have the same x."""
    return samples[np.lexsort((samples[:, 0], samples[:, 2]))]


def _jumps(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the size of the jump after each point but the last."""
    return np.where(np.diff(x) <= 4e-15 * np.abs(x).max(), np.abs(np.diff(y)), 0.0)


def _outline(x: np.ndarray, y: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Return the points that draw the same picture: each column's ends and extremes, and the large jumps."""
    column = ((x - lower) / (upper - lower) * _COLUMNS).astype(int)
    first = np.flatnonzero(np.diff(column, prepend=-1))
    last = np.append(first[1:], len(x)) - 1
    by_height = np.lexsort((y, column))
    jumps = np.argsort(_jumps(x, y))[-_COLUMNS:]
    # Another rank's cells begin where this rank's end, perhaps with a jump.
    gaps = np.argsort(np.diff(x))[-_COLUMNS // 10 :]
    kept = [first, last, by_height[first], by_height[last], jumps, jumps + 1, gaps, gaps + 1]
    return np.unique(np.concatenate(kept))
