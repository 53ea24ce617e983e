"""The Green's function of −Δ on the unit square, and its fine-scale part.

The mixed projector takes u to the Raviart–Thomas solution of the same Poisson problem: a discontinuous
ū = Σ ψᵢ ∫μᵢf, with −Δₕ = div M⁻¹ divᵀ and μ = ψ(−Δₕ)⁻¹. The fine-scale Green's function is then

    g′(x, s) = g(x, s) − ψ(x)ᵀ(−Δₕ)⁻¹ψ(s) = g(x, s) − Σ ψᵢ(x) μᵢ(s).

It keeps the logarithmic peak of g, and jumps between coarse cells. The finite-element g and g′ are
compared with the summed series for g and with this formula, away from the source.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, grid_points

import fevms
from fevms import closed_form

SOURCES = [(0.275, 0.224), (0.551, 0.448), (0.724, 0.724)]
CELLS, P = 2, 2
REFINE, FINE_DEGREE = 3, 3
AWAY = 0.25  # errors are taken at least this far from the source

report = Report("green_2d", __doc__)
square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS, mesh.CellType.quadrilateral)
scales = fevms.Scales(fevms.coarse_space(square, "mixed", P - 1), refine=REFINE, degree=FINE_DEGREE)
projector = fevms.Projector(scales, "mixed")
(flux, u), (test_flux, v) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
a = -(ufl.dot(flux, test_flux) + u * ufl.div(test_flux) + ufl.div(flux) * v) * ufl.dx
green = fevms.FineScaleGreen(a, projector)

# μᵢ(s) for every coarse unknown and source. A mixed Function's last component is its scalar.
duals = np.array([fevms.evaluate(projector.dual(i), SOURCES)[:, -1] for i in projector.free_dofs()])
unknowns = scales.coarse.dofmap.index_map
numbers = np.concatenate([np.arange(*unknowns.local_range), unknowns.ghosts])

points = grid_points(30)
whole, fine, marks = {}, {}, {}
for index, source in enumerate(SOURCES):
    g, g_fine = green.full_kernel(source), green.kernel(source)
    x = points[np.linalg.norm(points - source, axis=1) >= AWAY]
    series = closed_form.rectangle_green(x, source)
    coarse_part = fem.Function(scales.coarse)
    coarse_part.x.array[:] = duals[numbers, index]
    formula = series - fevms.evaluate(coarse_part, x)[:, -1]
    report.error(f"source {index + 1}: g - series", fevms.evaluate(g, x)[:, -1], series)
    report.error(f"source {index + 1}: g' - formula", fevms.evaluate(g_fine, x)[:, -1], formula)

    for name, panels, kernel in (("g", whole, g), ("g′", fine, g_fine)):
        title = f"{name}, s = {source}"
        panels[title], marks[title] = kernel.sub(1).collapse(), source

report.fields("kernels", whole | fine, coarse_mesh=square, signed=[*whole, *fine], point=marks)
