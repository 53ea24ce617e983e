"""Subdivisions that grow geometrically finer toward the walls of an interval, rectangle or box.

Planes parallel to the walls cut every cell into boxes. A simplex is cut by the same planes, and each
piece is triangulated by coning from its least vertex, which makes neighbouring pieces match.
"""

import functools
import itertools
from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, classify
from fevms.errors import InputError
from fevms.meshes.extent import bounding_box
from fevms.parallel import anywhere
from fevms.scales.subdivision import is_box, jacobians

type Grading = Sequence[tuple[int, int]]

MOST_HALVINGS = 40  # thinner cells drown in the round-off of their coordinates


def graded_subdivisions(domain: mesh.Mesh, grading: Grading) -> tuple[Indices, list[Array]]:
    """Return the subdivision of each owned and ghost cell, and each subdivision's children."""
    halvings = np.asarray(grading)
    dimension = domain.topology.dim
    if (
        halvings.shape != (dimension, 2)
        or halvings.dtype.kind != "i"
        or not np.isin(halvings, range(MOST_HALVINGS + 1)).all()
    ):
        raise InputError(
            f"grading takes one (low, high) pair per axis, each a whole number from 0 to {MOST_HALVINGS}; "
            f"got {grading!r}"
        )
    x = domain.geometry.x[domain.geometry.dofmaps[0]][..., :dimension]
    low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
    corners = (x - low) / (high - low)
    # Far from the origin, round-off in the coordinates is a larger part of a cell.
    slack = 1e-10 + 8 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high)) / (high - low)
    straight = domain.geometry.cmaps[0].degree == 1 and domain.geometry.dim == dimension
    if anywhere(domain.comm, not straight or (np.abs(corners - corners.round()) > slack).any()):
        raise InputError(
            "grading needs a mesh of axis-aligned boxes, or of simplices cut from them. "
            "Use refine on other meshes."
        )
    box = bounding_box(domain)
    gaps = np.concatenate([low - box[:, 0], box[:, 1] - high], axis=1) / (high - low)
    own_halvings = (gaps < slack).swapaxes(1, 2) * halvings
    thinnest = (high - low)[:, 0, :, None] * 0.5**own_halvings
    if anywhere(
        domain.comm, (thinnest < 16 * np.spacing(np.abs(np.stack([low, high], axis=-1)[:, 0]))).any()
    ):
        raise InputError(
            "this grading makes cells as thin as the round-off in their coordinates. "
            "Grade less, or move the mesh closer to the origin."
        )
    corners = corners.round()
    kinds, first = classify(corners, own_halvings)
    return kinds, [_subdivide(domain.basix_cell(), corners[cell], own_halvings[cell]) for cell in first]


def _breaks(low: int, high: int) -> Array:
    return np.unique([0, 1, *0.5 ** np.arange(1, low + 1), *(1 - 0.5 ** np.arange(1, high + 1))])


def _subdivide(cell: basix.CellType, corners: Array, halvings: Indices) -> Array:
    """Return the children of a cell with these `corners` in its bounding box, scaled to the unit box."""
    breaks = [_breaks(*pair) for pair in halvings]
    boxes = np.indices([len(axis) - 1 for axis in breaks]).reshape(len(breaks), -1).T
    low, high = (
        np.stack([axis[boxes[:, i] + end] for i, axis in enumerate(breaks)], axis=1) for end in (0, 1)
    )
    to_reference = np.round(2 * np.linalg.inv(jacobians(corners[None])[0])) / 2
    if is_box(cell):
        pieces = np.where(corners == 1, high[:, None], low[:, None])
    else:
        # The simplex is where its barycentric coordinates, normals @ x - bounds, are not negative.
        normals = np.vstack([-to_reference.sum(axis=0), to_reference])
        bounds = normals @ corners[0] - np.eye(len(normals))[0]
        pieces = _cut_simplex(normals, bounds, low, high)
    return (pieces - corners[0]) @ to_reference.T


def _cut_simplex(normals: Array, bounds: Array, low: Array, high: Array) -> Array:
    """Return the simplices that fill the simplex's part of each box."""
    dimension = low.shape[1]
    planes = np.vstack([np.eye(dimension), -np.eye(dimension), normals])
    levels = np.hstack([low, -high, np.broadcast_to(bounds, (len(low), len(bounds)))])
    meeting = np.array(list(itertools.combinations(range(len(planes)), dimension)))
    meeting = meeting[np.abs(np.linalg.det(planes[meeting])) > 1e-9]
    candidates = np.einsum("mij,bmj->bmi", np.linalg.inv(planes[meeting]), levels[:, meeting])
    inside = (candidates @ planes.T >= levels[:, None]).all(axis=2)
    pieces = []
    for box in np.flatnonzero(inside.any(axis=1)):
        vertices = np.unique(candidates[box, inside[box]], axis=0)
        touching = (vertices @ planes.T == levels[box]).T
        faces = frozenset(frozenset(np.flatnonzero(row).tolist()) for row in touching)
        simplices = [s for s in _cones(frozenset(range(len(vertices))), faces) if len(s) == dimension + 1]
        pieces += [vertices[list(simplex)] for simplex in simplices]
    return np.array(pieces)


@functools.cache
def _cones(polytope: frozenset[int], planes: frozenset[frozenset[int]]) -> list[tuple[int, ...]]:
    """Triangulate a convex polytope, given the vertices that lie in each bounding plane."""
    apex = min(polytope)
    if len(polytope) == 1:
        return [(apex,)]
    faces = {polytope & plane for plane in planes} - {polytope}
    facets = sorted((f for f in faces if apex not in f and not any(f < other for other in faces)), key=sorted)
    return [(apex, *base) for facet in facets for base in _cones(facet, planes)]
