"""Potential flow past a heated cylinder, on a curved Gmsh mesh: plain Galerkin, SUPG and ū.

c·∇u − νΔu = 0, with u = 0 at the inlet, u = 1 on the cylinder and no diffusive flux elsewhere. Around
a cylinder of radius R, with (x, y) measured from its centre, the flow of unit speed is

    c = ∇(x + R²x/(x² + y²)).

The thermal layer is thinner than a cell. SUPG takes τ from the cell means of the H¹₀ projector's g′.
ū is the L² projection Pu of the fine solution, so no coarse solution with these boundary values is
closer to u in L². G′ recovers the layer and the narrow wake from the residual of Pu. With that u′ as its
model of the fine scales, Galerkin's coarse equation must give Pu back: the ū shown is its solution.

In the coordinates of potential and stream function the cylinder is a plate of length 4R. The heat that
the flow carries off, ∫c·∇u dx, therefore tends to 8√(νR/π) as ν/R → 0.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from comparison import compare
from dolfinx import fem
from reporting import Report, distance, integral

import fevms

MESH = Path(__file__).parent / "meshes" / "obstacle.msh"
CENTRE, RADIUS, BOX_AREA = (0.8, 0.5), 0.2, 3.0  # as in obstacle.geo
DIFFUSION = 0.004
PROJECTOR = "l2-nodal"
REFINE, FINE_DEGREE = 3, 2

report = Report("obstacle", __doc__)
domain = fevms.read_mesh(MESH, MPI.COMM_WORLD)
coarse = fevms.coarse_space(domain.mesh, PROJECTOR, 1)
scales = fevms.Scales(coarse, refine=REFINE, degree=FINE_DEGREE)

# The conditions are stated on the coarse mesh, which has the names, and carried to the fine one.
conditions = [
    fem.dirichletbc(value, fem.locate_dofs_topological(coarse, 1, domain.facets(name)), coarse)
    for name, value in (("inlet", 0.0), ("obstacle", 1.0))
]
bcs = scales.to_fine(conditions)
projector = fevms.Projector(scales, PROJECTOR, bcs=bcs)
fine_mesh = scales.fine.mesh


def flow(x):
    conjugate = 1 - (RADIUS / (x[0] - CENTRE[0] + 1j * (x[1] - CENTRE[1]))) ** 2
    return conjugate.real, -conjugate.imag


c = fem.Function(fem.functionspace(fine_mesh, ("Lagrange", FINE_DEGREE, (2,))))
c.interpolate(flow)
nu, f = fem.Constant(fine_mesh, DIFFUSION), fem.Constant(fine_mesh, 0.0)
u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(c, ufl.grad(u)) * v) * ufl.dx
L = f * v * ufl.dx

projected = fevms.solve(a, L, projector).resolved
unresolved = fevms.FineScaleGreen(a, projector).fine_scales(L, projected)
resolved = fevms.galerkin(a, L - ufl.action(a, unresolved), projector)
tau = fevms.stabilization_parameter(a, fevms.Projector(scales, "h10", bcs=bcs))
fields = compare(report, a, L, projector, resolved, tau=tau, velocity=c, diffusion=nu, source=f)

total = scales.to_fine(resolved)
total.x.array[:] += unresolved.x.array
report.value("resolved + u': relative L2 distance from fine u", distance(scales, total, fields["fine u"]))

heat = integral(ufl.dot(c, ufl.grad(fields["fine u"])), fine_mesh)
report.error("fine u: heat / thin-layer limit - 1", heat / (8 * np.sqrt(DIFFUSION * RADIUS / np.pi)), 1)
report.error("fine mesh: area - exact", integral(1, fine_mesh), BOX_AREA - np.pi * RADIUS**2)
report.fields("comparison", fields, coarse_mesh=domain.mesh, shared_scale=True)
