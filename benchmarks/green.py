"""Setting up and applying G′, and stepping in time with G, on one rank.

python green.py [operator] [steps]
"""

import sys

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from measuring import print_table, timed
from petsc4py import PETSc
from problems import operator
from reference import assembled, scales_for, tuned_lu, wall_dofs
from scipy import sparse

import fevms

CASES = "constant", "variable", "triangles"
COLUMNS, STEPS = 64, 10


def as_scipy(matrix):
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def saddle_point(a, transfer, source):
    """u′ for the H¹₀ projector, from one LU of [[A, Bᵀ], [B, 0]]. It is given R for nothing."""
    space = a.arguments()[0].ufl_function_space()
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    inside = np.ones(transfer.shape[0])
    inside[wall_dofs(space)] = 0
    laplacian = fem.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)).to_scipy()
    free = np.flatnonzero(abs(transfer).T @ (1 - inside) < 1e-9)
    rows = (transfer[:, free].T @ sparse.csr_array(laplacian) @ sparse.diags_array(inside)).tocsr()
    rows.data[np.abs(rows.data) < 1e-13 * np.abs(rows.data).max()] = 0
    rows.eliminate_zeros()
    system = sparse.block_array([[as_scipy(assembled(a)), rows.T], [rows, None]], format="csr")
    indices = (each.astype(PETSc.IntType) for each in (system.indptr, system.indices))
    matrix = PETSc.Mat().createAIJ(system.shape, csr=(*indices, system.data))
    solution, load = matrix.createVecs()
    load.array[: len(inside)] = inside * fem.assemble_vector(fem.form(source)).array
    tuned_lu(matrix, mat_mumps_icntl_14=100).solve(load, solution)
    return solution.array[: len(inside)].copy()


def compared(ours, theirs):
    return f"{ours:.2f} s against {theirs:.2f} s: {ours / theirs:.2f}"


def operator_row(name):
    scales = scales_for(name, 32, 2)
    a, source = operator(name, scales.fine), ufl.TestFunction(scales.fine) * ufl.dx
    matrix, projector = assembled(a), fevms.Projector(scales, "l2-nodal")
    fevms.FineScaleGreen(a, projector)(source)  # compiles the forms
    factorizing, lu = timed(lambda: tuned_lu(matrix))
    setting_up, green = timed(lambda: fevms.FineScaleGreen(a, projector))

    rng, size = np.random.default_rng(0), matrix.getSize()[0]
    loads = PETSc.Mat().createDense((size, COLUMNS))
    loads.getDenseArray()[rng.integers(size, size=COLUMNS), np.arange(COLUMNS)] = 1
    loads.assemble()
    points = rng.uniform(0, 1, (COLUMNS, 2))
    columns = timed(lambda: green.kernels(points))[0], timed(lambda: lu.matSolve(loads, loads.duplicate()))[0]

    transfer = as_scipy(scales.transfer_matrix())
    first, unresolved = timed(lambda: fevms.FineScaleGreen(a, fevms.Projector(scales, "h10"))(source))
    plain, same = timed(lambda: saddle_point(a, transfer, source))
    np.testing.assert_allclose(same, unresolved.x.array, atol=1e-8 * np.abs(same).max())
    return [name, compared(setting_up, factorizing), compared(*columns), compared(first, plain)]


def steps_row(name, degree):
    scales = scales_for(name, 32 // degree, degree)
    space, x = scales.fine, ufl.SpatialCoordinate(scales.fine.mesh)
    u, v, state = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    conductivity = 1 if name == "constant" else 1 + x[0] * x[1]
    a = (u * v + 0.01 * conductivity * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    L = (state + 0.01) * v * ufl.dx
    green = fevms.FineScaleGreen(a, fevms.Projector(scales, "h10"))
    matrix, compiled, walls = assembled(a), fem.form(L), wall_dofs(space)
    load = matrix.createVecLeft()

    def with_green():
        state.x.array[:] = green.solve(L).total.x.array

    def with_lu(lu):
        load.zeroEntries()
        petsc.assemble_vector(load, compiled)
        load.array[walls] = 0
        lu.solve(load, state.x.petsc_vec)

    def stepped(step):
        state.x.array[:] = 0
        return timed(step, STEPS)[0], state.x.array.copy()

    solvers = tuned_lu(matrix), tuned_lu(matrix, pc_factor_mat_solver_type="petsc")
    steps = [with_green, *(lambda lu=lu: with_lu(lu) for lu in solvers)]
    rounds = [[stepped(step) for step in steps] for _ in range(5)]
    np.testing.assert_allclose(rounds[0][0][1], rounds[0][1][1], atol=1e-11)
    ours, *theirs = np.median([[seconds for seconds, _ in each] for each in rounds], axis=0)
    return [name, str(degree), f"{1e3 * ours:.1f} ms", *(f"{1e3 * t:.1f} ms: {ours / t:.2f}" for t in theirs)]


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["operator", "steps"]
    if "operator" in chosen:
        header = ["case", "setting up G′", f"{COLUMNS} kernel columns", "the first u′"]
        print_table("G′ at 263,169 fine and 4,225 coarse unknowns", header, map(operator_row, CASES))
    if "steps" in chosen:
        header = ["case", "degree", "G.solve", "a loop with MUMPS", "a loop with PETSc's LU"]
        rows = (steps_row(name, degree) for name in CASES for degree in (1, 2))
        print_table("A heat step at 66,049 unknowns", header, rows)
