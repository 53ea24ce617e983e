"""The entities of a mesh's cells, and numbers for cells that do not depend on the ranks."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fevms.algebra.arrays import Indices
from fevms.algebra.layout import Layout, offset
from fevms.parallel import anywhere


def cell_entities(mesh: Mesh, dimension: int) -> Indices:
    """Return the local entities of one dimension of each owned and ghost cell."""
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top, dimension)
    per_cell = len(basix.topology(mesh.basix_cell())[dimension])
    return mesh.topology.connectivity(top, dimension).array.reshape(-1, per_cell)


def corner_nodes(mesh: Mesh) -> Indices:
    """Return the geometry node at each corner of each owned and ghost cell."""
    return mesh.geometry.dofmaps[0][:, : len(basix.geometry(mesh.basix_cell()))]


def cell_names(mesh: Mesh, submesh_by_rank: bool = False) -> Indices:
    """Return each owned cell's index in the mesh's input, which no partition changes. Collective.

    A submesh has no input, so its cells are ranked by their nodes.

    Args:
        submesh_by_rank: Number those rank by rank instead, as checkpoints of format 1 do.
    """
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    try:
        names = np.array(mesh.topology.original_cell_index[:owned], np.int64)
    except (RuntimeError, IndexError):
        names = np.zeros(0, np.int64)
    if not anywhere(mesh.comm, len(names) < owned):
        return names
    if submesh_by_rank:
        return offset(mesh.comm, owned) + np.arange(owned)
    nodes = np.sort(np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0][:owned]])
    places = np.unique(np.concatenate(mesh.comm.allgather(nodes)), axis=0, return_inverse=True)[1]
    return places.ravel()[offset(mesh.comm, owned) :][:owned]


def extremes(mesh: Mesh, dimension: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each entity of each cell, the least and the largest value that any cell gives it.

    Collective. The values have the shape (owned and ghost cells, entities of a cell, ...).
    """
    entities = cell_entities(mesh, dimension)
    layout = Layout.of(mesh.comm, mesh.topology.index_map(dimension))
    found = []
    for operation in (np.minimum, np.maximum):
        local = np.zeros((layout.local + 1, *values.shape[2:]), values.dtype)
        local[entities] = values
        operation.at(local, entities, values)
        found.append(layout.with_ghosts(layout.accumulate(local, operation))[entities])
    return found[0], found[1]
