"""A cantilever in plane stress, split by its energy projector.

−div σ(u) = 0 on (0, ℓ) × (−d/2, d/2), with a parabolic shear load of total W on the end x = ℓ. With
I = d³/12, Young's modulus E and Poisson's ratio ν, the displacement is the cubic

    u₁ =  Wy ((6ℓ − 3x)x + (2 + ν)(y² − d²/4)) / (6EI)
    u₂ = −W (3νy²(ℓ − x) + (4 + 5ν)d²x/4 + (3ℓ − x)x²) / (6EI),

which is prescribed at x = 0. The projection ū in the energy ∫σ(u):ε(v) is the Galerkin solution. On
linear triangles it is far too stiff, and u′ = G′(f − Lū) is the bending that it misses. The cubic fine
space holds u, so ū + u′ is exact.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, distance

import fevms

LENGTH, DEPTH = 4.0, 1.0
YOUNG, POISSON, LOAD = 1000.0, 0.3, 1.0
CELLS, DEGREE = (8, 2), 1
REFINE, FINE_DEGREE = 1, 3

report = Report("elasticity", __doc__)
INERTIA = DEPTH**3 / 12


def displacement(points):
    x, y = points[:2]
    along = y * ((6 * LENGTH - 3 * x) * x + (2 + POISSON) * (y**2 - DEPTH**2 / 4))
    down = 3 * POISSON * y**2 * (LENGTH - x) + (4 + 5 * POISSON) * DEPTH**2 * x / 4 + (3 * LENGTH - x) * x**2
    return LOAD / (6 * YOUNG * INERTIA) * np.array([along, -down])


beam = mesh.create_rectangle(MPI.COMM_WORLD, [(0, -DEPTH / 2), (LENGTH, DEPTH / 2)], CELLS)
scales = fevms.Scales(fem.functionspace(beam, ("Lagrange", DEGREE, (2,))), refine=REFINE, degree=FINE_DEGREE)
fine_mesh = scales.fine.mesh
exact = fem.Function(scales.fine)
exact.interpolate(displacement)
held = fem.dirichletbc(exact, fem.locate_dofs_geometrical(scales.fine, lambda x: np.isclose(x[0], 0)))

# The loaded end is tagged on the coarse mesh.
end = mesh.locate_entities_boundary(beam, 1, lambda x: np.isclose(x[0], LENGTH))
ds = ufl.Measure("ds", domain=fine_mesh, subdomain_data=scales.to_fine(mesh.meshtags(beam, 1, end, 1)))

shear = fem.Constant(fine_mesh, YOUNG / (2 * (1 + POISSON)))
lame = fem.Constant(fine_mesh, YOUNG * POISSON / (1 - POISSON**2))
traction = fem.Function(scales.fine)
traction.interpolate(lambda x: (0 * x[1], LOAD * (x[1] ** 2 - DEPTH**2 / 4) / (2 * INERTIA)))
u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
stress = 2 * shear * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(2)
a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
L = ufl.dot(traction, v) * ds(1)

projector = fevms.Projector(scales, "energy", operator=a, bcs=[held])
resolved = projector.from_source(L)
unresolved = fevms.FineScaleGreen(a, projector).fine_scales(L, resolved)
total = scales.to_fine(resolved)
total.x.array[:] += unresolved.x.array

projected = projector(exact)
for name, field in (("resolved", resolved), ("Galerkin", fevms.galerkin(a, L, projector))):
    report.value(f"{name}: relative L2 distance from Pu", distance(scales, field, projected))
report.value("resolved + u': relative L2 distance from exact u", distance(scales, total, exact))
tip = np.array([LENGTH, 0])
for name, field in (("resolved", resolved), ("resolved + u'", total)):
    report.error(
        f"{name}: tip deflection / exact - 1", fevms.evaluate(field, tip)[0, 1] / displacement(tip)[1], 1
    )

fields = {"ū": resolved, "u′": unresolved, "ū + u′": total, "exact u": exact}
report.fields("displacement", fields, coarse_mesh=beam, shared_scale=True)
x = np.linspace(0, LENGTH, 161)
axis = np.column_stack([x, 0 * x])
curves = {"exact": (x, displacement(axis.T)[1])}
curves |= {name: (x, fevms.evaluate(fields[name], axis)[:, 1]) for name in ("ū + u′", "ū", "u′")}
report.lines("deflection", {"deflection of the axis": curves}, columns=1, ylabel="u₂")
