"""The size of a mesh, and how exact its coordinates are. Collective."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fevms.meshes.contents import Reals

# Gmsh misplaces nodes by some 1e-12 of the domain. A mesh with far thinner cells shows that it is better.
_OF_DOMAIN = 2e-11
_OF_THINNEST_CELL = 1e-4
_OF_COORDINATE = 2e-15


def bounding_box(mesh: Mesh) -> Reals:
    """Return the lowest and highest coordinate of the nodes along each axis, shape (dim, 2)."""
    return box_around(mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim])


def box_around(comm: MPI.Comm, points: NDArray) -> Reals:
    """Return the box around all ranks' points, of shape (..., dim). With no points its ends are infinite."""
    columns = np.moveaxis(points, -1, 0)
    least = np.array([[x.min(initial=np.inf), -x.max(initial=-np.inf)] for x in columns], np.float64)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least * [1, -1]


def round_off(mesh: Mesh) -> Reals:
    """Return how far a coordinate may be from where it was meant to be, along each axis."""
    box = bounding_box(mesh)
    widths = np.ptp(mesh.geometry.x[mesh.geometry.dofmaps[0], : len(box)], axis=1)
    thinnest = box_around(mesh.comm, widths)[:, 0]
    generated = np.minimum(_OF_DOMAIN * np.ptp(box, axis=1), _OF_THINNEST_CELL * thinnest)
    return generated + _OF_COORDINATE * np.abs(box).max(axis=1)


def place(point: ArrayLike) -> str:
    """Return a point as messages give it."""
    return "(" + ", ".join(f"{value + 0.0:.9g}" for value in np.ravel(point)) + ")"
