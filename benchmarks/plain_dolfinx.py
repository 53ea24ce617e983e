"""The baseline: one tuned fine solve by DOLFINx alone, on one rank.

    python plain_dolfinx.py constant|variable|rough|hexahedra
    python plain_dolfinx.py triangles|tetrahedra|curved FLAT_MESH.xdmf

It solves the problem of the case with that name, and prints the integral of u. On quadrilaterals it also
finds ū and u′, by a sparse H¹₀ projection. Elsewhere it is spared that work.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import MUMPS, TUNED_LU, bent, operator

SPLIT = 8


def fine_solution(name, domain, degree):
    space, facet = fem.functionspace(domain, ("Lagrange", degree)), domain.topology.dim - 1
    domain.topology.create_connectivity(facet, facet + 1)
    boundary = fem.locate_dofs_topological(space, facet, mesh.exterior_facet_indices(domain.topology))
    return LinearProblem(
        operator(name, space),
        ufl.TestFunction(space) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, boundary, space)],
        petsc_options=TUNED_LU if facet == 1 else MUMPS,
        petsc_options_prefix="plain_",
    ).solve()


def coarse_basis_1d(cells, degree):
    """The interior coarse basis functions at the equispaced fine nodes of the unit interval."""
    nodes, points = (np.vander(np.linspace(0, 1, n + 1), degree + 1) for n in (degree, SPLIT * degree))
    local = points @ np.linalg.inv(nodes)
    basis = np.zeros((cells * SPLIT * degree + 1, cells * degree + 1))
    for start in range(0, cells * degree, degree):
        basis[SPLIT * start : SPLIT * (start + degree) + 1, start : start + degree + 1] = local
    return np.where(np.abs(basis) < 1e-14, 0, basis)[:, 1:-1]


def fine_scales(u, cells, degree):
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    space, line = u.function_space, sparse.csr_array(coarse_basis_1d(cells, degree))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    i, j, _ = np.rint(space.tabulate_dof_coordinates() * (line.shape[0] - 1)).astype(int).T
    transfer = sparse.kron(line, line, format="csr")[i * line.shape[0] + j]
    laplacian = fem.assemble_matrix(fem.form(ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)).to_scipy()
    moments = (laplacian @ transfer).T
    resolved = spsolve((moments @ transfer).tocsc(), moments @ u.x.array, permc_spec="MMD_AT_PLUS_A")
    return u.x.array - transfer @ resolved


def main(name, path=None):
    comm, more = MPI.COMM_SELF, ""
    if path is not None:
        with io.XDMFFile(comm, path, "r") as file:
            domain = file.read_mesh()
        for _ in range({"triangles": 4, "curved": 3, "tetrahedra": 2}[name]):
            for dimension in range(1, domain.topology.dim):
                domain.topology.create_entities(dimension)
            # In DOLFINx 0.11, a mesh from uniform_refine gives wrong solutions once it is bent.
            domain = mesh.refine(domain)[0] if name == "curved" else mesh.uniform_refine(domain)
        u = fine_solution(name, bent(domain), 4) if name == "curved" else fine_solution(name, domain, 2)
    elif name == "hexahedra":
        u = fine_solution(name, mesh.create_unit_cube(comm, *3 * [3 * SPLIT], mesh.CellType.hexahedron), 2)
    else:
        cells, degree = (32, 1) if name == "rough" else (64, 2)
        domain = mesh.create_unit_square(comm, SPLIT * cells, SPLIT * cells, mesh.CellType.quadrilateral)
        u = fine_solution(name, domain, degree)
        more = f" and largest u′ {np.abs(fine_scales(u, cells, degree)).max():.6g}"
    print(f"integral {fem.assemble_scalar(fem.form(u * ufl.dx)):.14g}{more}")


if __name__ == "__main__":
    main(*sys.argv[1:])
