"""Sizes and places of the parts of a Domain, over all ranks."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

WORLD = MPI.COMM_WORLD


def volume(domain, name="all"):
    mesh = domain.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 8)
    gradients = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, :, :, 0]
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][domain.cells(name)], : mesh.geometry.dim]
    return WORLD.allreduce(np.sum(np.abs(np.linalg.det(np.einsum("kqn,cni->cqik", gradients, x))) @ weights))


def midpoints(domain, name):
    """The midpoints of a group's facets over all ranks, sorted."""
    mesh = domain.mesh
    facets = domain.facets(name)
    owned = facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    points = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, owned)[:, : mesh.geometry.dim]
    return sorted(map(tuple, np.vstack(WORLD.allgather(points)).round(12).tolist()))


def cells_in_order(mesh):
    owned = slice(mesh.topology.index_map(mesh.topology.dim).size_local)
    x = np.concatenate(WORLD.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0][owned], : mesh.geometry.dim]))
    return x[np.argsort(np.concatenate(WORLD.allgather(mesh.topology.original_cell_index[owned])))]
