"""The scales of the in-process benchmarks, and the tuned fine LU that they are compared with."""

from mpi4py import MPI

from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import TUNED_LU, unstructured

import fevms


def scales_for(name, cells, degree):
    """The scales of a case in 2D, with this many coarse cells along each axis."""
    if name == "triangles":
        domain = unstructured(MPI.COMM_WORLD, 2, cells + 1)
    else:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    return fevms.Scales(fem.functionspace(domain, ("Lagrange", degree)), refine=3)


def wall_dofs(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(space, topology.dim - 1, mesh.exterior_facet_indices(topology))


def assembled(a):
    space = a.arguments()[0].ufl_function_space()
    matrix = petsc.assemble_matrix(fem.form(a), bcs=[fem.dirichletbc(0.0, wall_dofs(space), space)])
    matrix.assemble()
    return matrix


def tuned_lu(matrix, **changes):
    options = PETSc.Options("tuned_")
    for name, value in (TUNED_LU | changes).items():
        options[name] = value
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix("tuned_")
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    return solver
