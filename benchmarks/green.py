"""Setting up and applying G′, at 263,169 fine and 4,225 coarse unknowns, on one rank."""

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import numpy as np
import ufl
from dolfinx import fem
from measuring import print_table, timed
from petsc4py import PETSc
from problems import operator
from reference import assembled, square, tuned_lu, wall_dofs
from scipy import sparse

import fevms

COLUMNS = 64


def dense_formula(lu, scales, load):
    """u′ = Gr − GBᵀ(BGBᵀ)⁻¹BGr, with GBᵀ found by the fine LU a block of columns at a time."""
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    transfer = scales.transfer_matrix()
    transfer = sparse.csr_array(transfer.getValuesCSR()[::-1], shape=transfer.getSize())
    inside = np.ones(transfer.shape[0])
    inside[wall_dofs(scales.fine)] = 0
    laplacian = fem.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)).to_scipy()
    free = np.flatnonzero(abs(transfer).T @ (1 - inside) < 1e-9)
    rows = (transfer[:, free].T @ sparse.csr_array(laplacian) @ sparse.diags_array(inside)).tocsr()

    def green(columns):
        right = PETSc.Mat().createDense(columns.shape)
        right.getDenseArray()[:] = columns
        right.assemble()
        result = right.duplicate()
        lu.matSolve(right, result)
        return result.getDenseArray().copy()

    starts = range(0, rows.shape[0], COLUMNS)
    gram = np.hstack([rows @ green(rows[start : start + COLUMNS].toarray().T) for start in starts])
    whole = green((inside * load)[:, None])
    return (whole - green(rows.T @ np.linalg.solve(gram, rows @ whole)))[:, 0]


def main():
    scales, rows = square(32, 2), []
    source = ufl.TestFunction(scales.fine) * ufl.dx
    for name in ("variable", "constant"):
        a = operator(name, scales.fine)
        fevms.FineScaleGreen(a, fevms.Projector(scales, "l2-nodal"))(source)  # compiles the forms
        matrix, projector = assembled(a), fevms.Projector(scales, "l2-nodal")
        factorizing, lu = timed(lambda matrix=matrix: tuned_lu(matrix))
        setup, green = timed(lambda a=a, projector=projector: fevms.FineScaleGreen(a, projector))
        reference = f"{factorizing:.2f} s, one tuned LU"
        rows.append(
            [f"setting up G′, {name}", f"{setup:.2f} s", reference, f"{setup / factorizing:.2f} of it"]
        )

    solution, load = matrix.createVecs()
    load.setRandom()
    looping = timed(lambda: [lu.solve(load, solution) for _ in range(COLUMNS)])[0]
    points = np.random.default_rng(0).uniform(0, 1, (COLUMNS, 2))
    together = timed(lambda: green.kernels(points))[0]
    reference = f"{looping:.2f} s, as many back-substitutions"
    rows.append(
        [f"{COLUMNS} kernel columns", f"{together:.2f} s", reference, f"{looping / together:.1f}× faster"]
    )

    first, unresolved = timed(lambda: fevms.FineScaleGreen(a, fevms.Projector(scales, "h10"))(source))
    residual = fem.assemble_vector(fem.form(source)).array
    dense, same = timed(lambda: dense_formula(tuned_lu(assembled(a)), scales, residual), repeats=1)
    np.testing.assert_allclose(same, unresolved.x.array, atol=1e-8 * np.abs(same).max())
    rows.append(
        [
            "the first u′",
            f"{first:.2f} s",
            f"{dense:.0f} s, the dense formula",
            f"{dense / first:.0f}× faster",
        ]
    )
    print_table("The fine-scale Green's operator", ["work", "fevms", "reference", "ratio"], rows)


if __name__ == "__main__":
    main()
