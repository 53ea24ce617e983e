"""The fine scales of a 2D Poisson solution under the mixed projector.

−Δu = f on the unit square, with u = sin 2πx sin 2πy, is written for the pair (σ, u) with σ = ∇u:

    −(σ, τ) − (u, div τ) − (div σ, v) = (f, v).

The projection ū is the Raviart–Thomas solution on the coarse mesh, and needs only f. It is
discontinuous, and so is u′ = G′(f − Lū), but their sum is the smooth u. On 2 × 2 cells with p = 1,
ū = ±1/3, whereas the cell means of u are ±4/π² = ±0.405.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, grid_points

import fevms

CELLS = 2
P_VALUES = (1, 4)
REFINE, FINE_DEGREE = 3, 3

report = Report("poisson_2d", __doc__)
square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS, mesh.CellType.quadrilateral)
points = grid_points(50)


def exact(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])


for p in P_VALUES:
    scales = fevms.Scales(fevms.coarse_space(square, "mixed", p - 1), refine=REFINE, degree=FINE_DEGREE)
    projector = fevms.Projector(scales, "mixed")
    (flux, u), (test_flux, v) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    a = -(ufl.dot(flux, test_flux) + u * ufl.div(test_flux) + ufl.div(flux) * v) * ufl.dx
    x = ufl.SpatialCoordinate(scales.fine.mesh)
    L = 8 * np.pi**2 * ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1]) * v * ufl.dx

    pair = projector.from_source(L)
    resolved = pair.sub(1).collapse()
    unresolved = fevms.FineScaleGreen(a, projector).fine_scales(L, pair).sub(1).collapse()

    values = fevms.evaluate(resolved, points)
    # Since Pu′ = 0, the sum is u only if ū is Pu.
    report.error(f"p {p}: resolved + u' - u", values + fevms.evaluate(unresolved, points), exact(points.T))
    if (CELLS, p) == (2, 1):
        report.error("p 1: resolved - sign(u)/3", values, np.sign(exact(points.T)) / 3)

    solution, missed = fem.Function(unresolved.function_space), fem.Function(unresolved.function_space)
    solution.interpolate(exact)
    missed.x.array[:] = solution.x.array - scales.to_fine(pair).sub(1).collapse().x.array
    fields = {
        "exact u": solution,
        f"projection ū, p = {p}": resolved,
        "u − ū": missed,
        "u′ from G′": unresolved,
    }
    report.fields(f"scales_p{p}", fields, coarse_mesh=square, signed=list(fields), warp=True)
