"""The baseline: ū and u′ from DOLFINx alone, by one tuned fine solve and a sparse H¹₀ projection.

    python plain_dolfinx.py constant|variable|rough

It solves the problem of the case with that name, on one rank, and prints the integral of u.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import TUNED_LU, operator
from scipy import interpolate, sparse
from scipy.sparse.linalg import spsolve

SPLIT = 8


def coarse_basis_1d(cells, degree):
    """The interior coarse basis functions at the equispaced fine nodes of the unit interval."""
    shapes = interpolate.BarycentricInterpolator(np.linspace(0, 1, degree + 1), np.eye(degree + 1))
    local = shapes(np.linspace(0, 1, SPLIT * degree + 1))
    basis = np.zeros((cells * SPLIT * degree + 1, cells * degree + 1))
    for start in range(0, cells * degree, degree):
        basis[SPLIT * start : SPLIT * (start + degree) + 1, start : start + degree + 1] = local
    return sparse.csr_array(basis[:, 1:-1])


def main(name):
    cells, degree = (32, 1) if name == "rough" else (64, 2)
    domain = mesh.create_unit_square(MPI.COMM_SELF, SPLIT * cells, SPLIT * cells, mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Lagrange", degree))
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    u = LinearProblem(
        operator(name, space),
        test * ufl.dx,
        bcs=[fem.dirichletbc(0.0, boundary, space)],
        petsc_options=TUNED_LU,
        petsc_options_prefix="plain_",
    ).solve()

    line = coarse_basis_1d(cells, degree)
    i, j, _ = np.rint(space.tabulate_dof_coordinates() * (line.shape[0] - 1)).astype(int).T
    transfer = sparse.kron(line, line, format="csr")[i * line.shape[0] + j]
    laplacian = fem.assemble_matrix(fem.form(ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)).to_scipy()
    moments = (laplacian @ transfer).T
    resolved = spsolve((moments @ transfer).tocsc(), moments @ u.x.array, permc_spec="MMD_AT_PLUS_A")
    largest = np.abs(u.x.array - transfer @ resolved).max()
    print(f"integral {fem.assemble_scalar(fem.form(u * ufl.dx)):.14g}, largest u′ {largest:.6g}")


if __name__ == "__main__":
    main(sys.argv[1])
