"""Skew advection with two outflow layers: plain Galerkin, SUPG and ū.

c·∇u − νΔu = f on the unit square, with u = 0 on the boundary. If X(x) and Y(y) solve the 1D layer
problems c₁X′ − νX″ = 1 and c₂Y′ − νY″ = 1, then f = X + Y has the solution u = XY.

The layers are far thinner than a cell, so the plain Galerkin solution oscillates. SUPG models the fine
scales as u′ ≈ τ(f − Lū), with τ the mean of g′ on each cell. The multiscale ū takes the whole G′, here
by GMRES on the Green's operators of diffusion, and is the H¹₀ projection Pu.
"""

from mpi4py import MPI

import numpy as np
import ufl
from comparison import compare
from dolfinx import fem, mesh
from reporting import Report, grid_points

import fevms
from fevms import closed_form

DIFFUSION, VELOCITY = 0.01, (1.0, 0.5)
CELLS = 10
REFINE, FINE_DEGREE = 3, 2
CUT = 0.7  # the height of the line plot

report = Report("skew_advection", __doc__)
square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS, mesh.CellType.quadrilateral)
scales = fevms.Scales(fevms.coarse_space(square, "h10", 1), refine=REFINE, degree=FINE_DEGREE)
projector = fevms.Projector(scales, "h10")


def factors(x):
    return [
        closed_form.layer_solution(x[i].clip(0, 1), diffusion=DIFFUSION, velocity=VELOCITY[i]) for i in (0, 1)
    ]


u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
nu, c = fem.Constant(scales.fine.mesh, DIFFUSION), fem.Constant(scales.fine.mesh, VELOCITY)
f = fem.Function(scales.fine)
f.interpolate(lambda x: np.add(*factors(x)))
a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(c, ufl.grad(u)) * v) * ufl.dx
L = f * v * ufl.dx

solution = fevms.solve(a, L, projector, method="gmres")
tau = fevms.stabilization_parameter(a, projector)
fields = compare(report, a, L, projector, solution.resolved, tau=tau, velocity=c, diffusion=nu, source=f)

points = grid_points(111)
exact = np.multiply(*factors(points.T))
error = fevms.evaluate(solution.total, points) - exact
report.value(
    "resolved + u': relative RMS distance from exact u", np.linalg.norm(error) / np.linalg.norm(exact)
)

report.fields("comparison", fields, coarse_mesh=square, shared_scale=True, warp=True)
x = np.linspace(0, 1, 801)
cut = np.column_stack([x, np.full_like(x, CUT)])
curves = {"exact": (x, np.multiply(*factors(cut.T)))}
curves |= {name: (x, fevms.evaluate(fields[name], cut)) for name in ("ū", "SUPG", "plain Galerkin")}
report.lines("cut", {f"along y = {CUT}": curves}, columns=1, ylabel="u")
