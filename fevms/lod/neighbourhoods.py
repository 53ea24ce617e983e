"""Which coarse cells make up each patch, and how a patch is cut for a nested elimination."""

from numbers import Integral

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import from_blocks
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities


def require_layers(layers: int) -> int:
    """Refuse anything but a whole number from 0 up."""
    if not isinstance(layers, Integral) or layers < 0:
        raise InputError(f"layers must be a whole number from 0 up, got {layers!r}")
    return int(layers)


def neighbourhoods(coarse: mesh.Mesh, owned: int, layers: int) -> tuple[Layout, Indices, Indices]:
    """Return, for each owned cell, the cells within `layers` steps through shared vertices.

    Returns:
        The owned cells, with the others in their patches as ghosts; each patch's cells as slots of that
        layout, padded with -1; and the position of each slot.
    """
    starts, neighbours = _reach(coarse, owned, layers)
    layout, slots = Layout.reaching(coarse.comm, owned, neighbours)
    positions = _positions(coarse, layout)
    centres = np.repeat(np.arange(owned), np.diff(starts))
    members = np.full((owned, np.diff(starts).max(initial=0)), -1)
    in_order = np.lexsort((*positions[slots].T, centres))
    members[centres, np.arange(len(slots)) - starts[centres]] = slots[in_order]
    return layout, members, positions


def numbered(unknowns: Indices, quorum: Indices) -> Indices:
    """Number each patch's free unknowns from 0 in the order of their appearance; -1 for the others.

    Args:
        unknowns: Shape (patches, cells, ports); -1 for none.
        quorum: For each unknown, how many of a patch's cells must have it for it to be free.
    """
    joined = unknowns.reshape(len(unknowns), -1).astype(np.int64)
    bits, rows = joined.shape[1].bit_length(), joined.shape[1] * np.arange(len(joined))[:, None]
    keys = np.sort((joined << bits) | np.arange(joined.shape[1]), axis=1)
    in_order, places = keys >> bits, ((keys & ((1 << bits) - 1)) + rows).ravel()
    starts = np.flatnonzero(np.diff(in_order, axis=1, prepend=-2))
    distinct, repeats = in_order.ravel()[starts], np.diff(starts, append=joined.size)
    free = (distinct >= 0) & (repeats >= quorum[distinct])
    leading, numbers = np.zeros(joined.size, np.int32), np.empty(joined.size, np.int32)
    leading[places[starts]] = free
    before = leading.reshape(joined.shape).cumsum(axis=1).ravel() - 1
    numbers[places] = np.repeat(np.where(free, before[places[starts]], -1), repeats)
    return numbers.reshape(unknowns.shape)


def dissection(patch: Indices, positions: Indices, depth: int) -> list[Indices]:
    """Halve patches `depth` times across their longest side: a label per cell, from the finest cut up.

    Args:
        patch: The patch of each cell, numbered from 0.
    """
    labels, rows = [patch], np.arange(len(patch))
    x = (positions - _means(patch, positions)[patch]).astype(float)
    x /= np.maximum(np.sqrt(_means(patch, x**2)), 1e2)[patch]  # so that stretched cells count as square
    for _ in range(depth):
        x -= _means(labels[0], x)[labels[0]]
        # The biases make patches of one shape break their ties alike.
        axis = (_means(labels[0], x**2) * [1, 0.97, 0.94]).argmax(axis=1)
        labels.insert(0, 2 * labels[0] + (x[rows, axis[labels[0]]] > 0.02))
    return labels


def _means(labels: Indices, x: np.ndarray) -> Array:
    sums = np.column_stack([np.bincount(labels, column) for column in x.T])
    return sums / np.maximum(np.bincount(labels), 1)[:, None]


def _reach(coarse: mesh.Mesh, owned: int, layers: int) -> tuple[Indices, Indices]:
    """Return the global cells of each owned cell's patch, in compressed rows."""
    cells = Layout(coarse.comm, owned)
    numbers = cells.global_indices[:-1]
    if layers == 0:
        return np.arange(owned + 1), numbers
    vertices = Layout.of(coarse.comm, coarse.topology.index_map(0))
    corners = vertices.global_indices[cell_entities(coarse, 0)[:owned]]
    incidence = from_blocks(
        cells, vertices, [(numbers[:, None], corners, np.ones((owned, 1, corners.shape[1])))]
    )
    reach = touching = incidence.matMult(incidence.transpose(PETSc.Mat()))
    touching.scale(1 / touching.norm(PETSc.NormType.INFINITY))  # so that its powers cannot overflow
    for _ in range(layers - 1):
        before, reach = reach, reach.matMult(touching)
        if reach.getInfo()["nz_used"] == before.getInfo()["nz_used"]:
            break
    starts, columns, _ = reach.getValuesCSR()
    return starts, columns.astype(np.int64)


def _positions(coarse: mesh.Mesh, layout: Layout) -> Indices:
    """Return the cells' centres on a fine grid. Sorted by them, translated patches list their cells alike."""
    nodes = coarse.geometry.x[coarse.geometry.dofmaps[0][: layout.owned]]
    step = 1e-3 * min(layout.comm.allgather(np.ptp(nodes, axis=1).max(axis=1).min(initial=np.inf)))
    # An irrational shift keeps the centres of a regular mesh away from the grid's lines.
    return layout.with_ghosts(np.floor(nodes.mean(axis=1) / step + np.e).astype(np.int64))
