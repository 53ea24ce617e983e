"""Subdivisions of any mesh that grow geometrically thinner toward some of its facets, curved or not.

A simplex with the vertices w on a wall and i off it is cut through the points w + (i − w)/2^k. Each slab
is a product of three simplices, and is triangulated by the monotone paths through that product. Vertices
are taken in the order of their names, which makes neighbouring cells match.
"""

import itertools
from dataclasses import replace

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices
from fevms.scales.bisection import Names, Simplices, vertex_names
from fevms.scales.placement import Placement


def graded_toward(coarse: mesh.Mesh, cells: Indices, facets: Indices, halvings: Indices) -> Simplices:
    """Halve cells toward walls, which are given as this rank's cells and their local facets."""
    cell, comm = coarse.basix_cell(), coarse.comm
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[-2])[facets]]
    simplices = Simplices.of(Placement.undivided(coarse))
    walls = np.concatenate(comm.allgather(vertex_names(coarse, simplices.corners.names[cells], corners)))
    names, where = np.unique(walls, return_inverse=True)
    most = np.zeros(len(names), int)
    np.maximum.at(most, where.reshape(walls.shape), np.concatenate(comm.allgather(halvings))[:, None])

    simplices = _without_chords(simplices, walls)
    place = np.searchsorted(names, simplices.names).clip(max=len(names) - 1)
    levels = np.where(names[place] == simplices.names, most[place], 0)
    order = np.lexsort((simplices.names, levels == 0), axis=1)
    points = np.take_along_axis(simplices.points, order[..., None], axis=1)
    levels, touching = np.take_along_axis(levels, order, axis=1), (levels > 0).sum(axis=1)

    whole = np.flatnonzero((touching == 0) | (touching == levels.shape[1]))
    pieces, sources = [points[whole]], [whole]
    for count in range(1, levels.shape[1]):
        chosen = np.flatnonzero(touching == count)
        cut, source = _slabs(points[chosen], levels[chosen, :count])
        pieces.append(cut)
        sources.append(chosen[source])
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    return Simplices.rooted(coarse, simplices.parent[source[order]], np.concatenate(pieces)[order])


def _without_chords(simplices: Simplices, walls: Names) -> Simplices:
    """Bisect the edges that join two vertices of walls but lie in none, and no others."""
    on_wall = np.isin(simplices.names, walls)
    edges = simplices.names[:, :, None] + simplices.names[:, None]
    chords = on_wall[:, :, None] & on_wall[:, None] & ~np.isin(edges, walls[:, :, None] + walls[:, None])
    marked = replace(simplices, squares=1.0 * np.stack([chords, chords], axis=1))
    return marked.bisected(1 * chords.any(axis=(1, 2)), keep_shape=True)


def _slabs(points: Array, levels: Indices) -> tuple[Array, Indices]:
    """Return the pieces of simplices whose first vertices lie on walls, and the simplex of each."""
    count, vertices = levels.shape[1], points.shape[1]
    steps = sorted(set(itertools.permutations([0] * (count - 1) + [1] * (vertices - count - 1) + [2])))
    paths = np.pad(np.eye(3, dtype=int)[np.array(steps)].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    wall, inner, deeper = paths.transpose(2, 0, 1)
    k = np.arange(levels.max(initial=0) + 1)[:, None, None] + deeper
    fraction = np.where(k <= levels[:, None, wall], 0.5**k, 0)
    start, end = points[:, None, wall], points[:, None, count + inner]
    pieces = start + fraction[..., None] * (end - start)
    first, second = np.triu_indices(vertices, 1)
    proper = (pieces[..., first, :] != pieces[..., second, :]).any(axis=-1).all(axis=-1)
    return pieces[proper], np.nonzero(proper)[0]
