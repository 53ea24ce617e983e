"""Spreads cells over ranks by recursive bisection, which also copes with fewer cells than ranks."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fevms.algebra.layout import fetch
from fevms.backend import fixed_partitioner
from fevms.meshes.node_orders import lagrange
from fevms.meshes.periodic import with_own_nodes


def bisect(centres: NDArray[np.float64], parts: int) -> NDArray[np.int32]:
    """Return the part of each point in `centres`, shape (n, dim): compact blocks of n / parts, rounded."""
    owners = np.zeros(len(centres), dtype=np.int32)
    starts = -(-len(centres) * np.arange(parts + 1) // parts)

    def split(members: NDArray[np.int64], first: int, end: int) -> None:
        if end - first == 1 or len(members) == 0:
            owners[members] = first
            return
        block = centres[members]
        members = members[np.argsort(block[:, np.ptp(block, axis=0).argmax()], kind="stable")]
        middle = (first + end) // 2
        cut = starts[middle] - starts[first]
        split(members[:cut], first, middle)
        split(members[cut:], middle, end)

    split(np.arange(len(centres)), 0, parts)
    return owners


def distribute(
    comm: MPI.Comm,
    cell_type: str,
    degree: int,
    cells: NDArray[np.int64],
    points: NDArray[np.float64],
    owners: NDArray[np.int32],
) -> dolfinx.mesh.Mesh:
    """Return a mesh from each rank's consecutive share of the input; cell i goes to `owners[i]`."""
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, basix.LagrangeVariant.equispaced, shape=(points.shape[1],)
    )

    destinations = dolfinx.graph.adjacencylist(owners.reshape(-1, 1))
    if cell_type == "interval" and comm.size > 1:
        destinations = _with_ghosts(comm, cells[:, :2], owners)

    partitioner = fixed_partitioner(destinations) if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def distribute_periodic(
    comm: MPI.Comm,
    cell_type: str,
    degree: int,
    vertices: NDArray[np.int64],
    nodes: NDArray[np.float64],
    owners: NDArray[np.int32],
) -> dolfinx.mesh.Mesh:
    """Return a periodic mesh from each rank's consecutive share of the cells; cell i goes to `owners[i]`.

    Args:
        vertices: The corners of each cell, with one number for a vertex and its periodic images.
        nodes: The coordinates of each cell's nodes, shape (cells, nodes, dimension).
    """
    count = comm.allreduce(int(vertices.max(initial=-1)) + 1, MPI.MAX)
    unplaced = np.zeros((len(share(count, comm)), nodes.shape[2]))
    mesh = distribute(comm, cell_type, 1, vertices, unplaced, owners)
    shape = dolfinx.fem.coordinate_element(lagrange(cell_type, degree))
    return with_own_nodes(mesh, shape, fetch(comm, nodes, np.asarray(mesh.topology.original_cell_index)))


def share(count: int, comm: MPI.Comm) -> NDArray[np.int64]:
    """Return this rank's part of the numbers up to `count`."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _with_ghosts(
    comm: MPI.Comm, ends: NDArray[np.int64], owners: NDArray[np.int32]
) -> dolfinx.graph.AdjacencyList:
    """Return each interval's owner, then its neighbours': DOLFINx takes a bare cut for a boundary."""
    all_ends, all_owners = np.concatenate(comm.allgather(ends)), np.concatenate(comm.allgather(owners))
    owner_sums = np.bincount(all_ends.ravel(), all_owners.repeat(2)).astype(np.int32)
    shared = np.bincount(all_ends.ravel())[ends] == 2
    ranks = np.column_stack([owners, np.where(shared, owner_sums[ends] - owners[:, None], owners[:, None])])
    distinct = np.ones(ranks.shape, bool)
    distinct[:, 1:] = ranks[:, 1:] != ranks[:, :1]
    distinct[:, 2] &= ranks[:, 2] != ranks[:, 1]
    offsets = np.cumsum([0, *distinct.sum(axis=1)], dtype=np.int32)
    return dolfinx.graph.adjacencylist(ranks[distinct], offsets)
