"""The lid-driven cavity at Reynolds number 1000, on 8 × 8 quadratic cells.

u·∇u − νΔu + ∇p = 0 and div u = 0 in the unit square, whose lid slides at speed 1. The coarse cells are far
too wide for the layers at the walls, and plain Galerkin wiggles. ū has the main vortex, and u′ the layers.

"stokes" takes for ū the nearest coarse velocity without divergence. "energy" takes the solution of a coarse
Stokes problem, which depends on the pressure too. The total is the same, and is compared with the extreme
velocities on the middle lines that Botella and Peyret (1998) found by a spectral method.
"""

from mpi4py import MPI

import numpy as np
from flows import draw_scales
from reporting import Report

import fevms
from fevms.equations import Dirichlet, Flow
from fevms.meshes import box_domain

REYNOLDS, CELLS = 1000, 8
POINTS, COMPONENTS = [[0.5, 0.1717], [0.1578, 0.5], [0.9092, 0.5]], [0, 1, 1]
EXTREMES = [-0.3885698, 0.3769447, -0.5270771]

report = Report("cavity", __doc__)
box = box_domain("quadrilateral", [np.linspace(0, 1, CELLS + 1)] * 2, MPI.COMM_WORLD)
walls = [Dirichlet([1, 0], on="top"), Dirichlet(0, on=["left", "right", "bottom"])]
flow = Flow(box, viscosity=1 / REYNOLDS, conditions=walls)
scales = fevms.Scales(fevms.coarse_space(box.mesh, "stokes", 2), refine=2, degree=4)

solution = None
for projector in ("energy", "stokes"):
    forms = flow.on(scales, projector)
    if solution is not None:
        forms.u.x.array[:] = solution.total.x.array
    solution = forms.solve()
    energies = forms.energies(solution)
    report.value(f"{projector}: share of u′ in L²", np.sqrt(energies["unresolved"] / energies["total"]))
report.value("kinetic energy", energies["total"])

plain = forms.galerkin()
pairs = {"ū + u′": solution.total, "ū": solution.resolved, "Galerkin": plain}
for name, pair in pairs.items():
    found = fevms.evaluate(pair, POINTS)[range(3), COMPONENTS]
    report.error(f"{name}: distance from the extreme velocities", found, EXTREMES)

draw_scales(report, solution, plain)
line, middle = np.linspace(0, 1, 401), np.full(401, 0.5)
profiles = {
    title: {
        name: (line, fevms.evaluate(pair, np.column_stack(points))[:, axis]) for name, pair in pairs.items()
    }
    for axis, (title, points) in enumerate(
        {"u along x = ½": (middle, line), "v along y = ½": (line, middle)}.items()
    )
}
report.lines("profiles", profiles, xlabel="position on the line")
