"""The meshes and operators of the cases in cases/, and the best LU options found for them.

    python problems.py DIMENSION COUNT MESH.xdmf [CURVED.xdmf]

writes an unstructured mesh, and perhaps a bent copy of it.
"""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
TUNED_LU = MUMPS | {"mat_mumps_icntl_7": 2}  # in 3D, the default ordering is better


def operator(name, space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x, y, *depth = ufl.SpatialCoordinate(space.mesh)
    diffusion = ufl.inner(ufl.grad(u), ufl.grad(v))
    if name == "rough":
        return (1.05 + ufl.sin(50 * ufl.pi * x) * ufl.sin(46 * ufl.pi * y)) * diffusion * ufl.dx
    if name == "constant":
        return (0.01 * diffusion + (u.dx(0) + 0.5 * u.dx(1)) * v) * ufl.dx
    # On curved cells UFL would choose a needlessly high degree.
    dx = ufl.dx(degree=2 * space.ufl_element().degree + 2) if name == "curved" else ufl.dx
    if depth:
        return (0.1 * (1 + x * depth[0]) * diffusion + (y * u.dx(0) - x * u.dx(1) + u.dx(2)) * v) * ufl.dx
    return (0.01 * (1 + x * y) * diffusion + ((1 + y) * u.dx(0) + (0.5 - x) * u.dx(1)) * v) * dx


def unstructured(comm, dimension, count):
    """A Delaunay mesh of the unit square or cube, with as many points as a grid of `count` along each axis.

    Those inside are scattered, so that no straight cut runs through the mesh.
    """
    from scipy.spatial import Delaunay  # the plain scripts must not wait for it

    x = np.stack(np.meshgrid(*dimension * [np.linspace(0, 1, count)]), axis=-1).reshape(-1, dimension)
    rng, spacing, inside = np.random.default_rng(0), 1 / (count - 1), ((x > 0) & (x < 1)).all(axis=1)
    x += 0.2 * spacing * rng.uniform(-1, 1, x.shape) * ((x > 0) & (x < 1))
    x = x[~inside]
    for candidates in rng.random((inside.sum(), 30, dimension)):  # each goes into the widest gap
        candidates = spacing / 2 + (1 - spacing) * candidates
        gaps = np.linalg.norm(candidates[:, None] - x, axis=2).min(axis=1)
        x = np.vstack([x, candidates[gaps.argmax()]])
    cells = Delaunay(x).simplices.astype(np.int64)
    cells = cells[np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-12]  # flat ones, on the walls
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dimension - 2], 1, shape=(dimension,))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), x)


def bent(flat):
    """A mesh of triangles under a quadratic map, which its curved cells follow exactly at any refinement."""
    curved = fem.interpolate_geometry(flat, fem.coordinate_element(mesh.CellType.triangle, 2))
    x = curved.geometry.x[:, :2]
    x += 0.4 * (x * (1 - x))[:, ::-1]
    return curved


if __name__ == "__main__":
    flat = unstructured(MPI.COMM_SELF, *map(int, sys.argv[1:3]))
    for index, path in enumerate(sys.argv[3:]):
        with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
            file.write_mesh(bent(flat) if index else flat)
