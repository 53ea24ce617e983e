"""A square array of circles: its effective conductivity and its permeability, from one periodic cell.

A mean gradient e_j in a medium of conductivity κ leaves a periodic corrector χ, with ∇·κ(e_j + ∇χ) = 0.
The mean of κ(e_j + ∇χ) is a column of the effective tensor. For circles of conductivity 10 that fill 40 % of
a medium of conductivity 1, Perrins et al. (1979) give 1.980626.

A force e_j drives Stokes flow of unit viscosity between solid circles. Its mean velocity U is a column of the
permeability K. The drag on a circle balances the mean pressure gradient on its whole cell, so that over
viscosity and U it is 1/K for a cell of unit area. Sangani and Acrivos (1982) give 102.90 for circles that
fill 30 %; on ever finer meshes this demo tends to 102.881.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh
from reporting import Report

import fevms
from fevms.equations import effective_diffusion, permeability
from fevms.meshes import Domain, write_mesh

CONTRAST, CONDUCTING_FRACTION, PERRINS = 10.0, 0.4, 1.980626
SOLID_FRACTION, SANGANI_ACRIVOS = 0.3, 102.90
SQUARES, REFINE, FINE_DEGREE = 32, 0, 3

report = Report("homogenization", __doc__)


def periodic_cell(name, fraction, hollow):
    """Return the unit square with a circle in its middle, in cubic triangles, by way of a mesh file."""
    square = mesh.create_rectangle(
        MPI.COMM_WORLD, [(-1, -1), (1, 1)], (SQUARES, SQUARES), diagonal=mesh.DiagonalType.crossed
    )
    regions = {
        "circle": mesh.locate_entities(square, 2, lambda x: np.abs(x).max(axis=0) < 0.5 + 1e-9),
        "medium": mesh.locate_entities(square, 2, lambda x: np.abs(x).max(axis=0) > 0.5 - 1e-9),
    }
    regions["medium"] = np.setdiff1d(regions["medium"], regions["circle"])
    if hollow:
        square, regions = mesh.create_submesh(square, 2, regions["medium"])[0], None
    cubic = fem.coordinate_element(mesh.CellType.triangle, 3, int(basix.LagrangeVariant.equispaced))
    curved = fem.interpolate_geometry(square, cubic)

    # The inner square becomes the circle, and the frame around it the rest of the cell.
    x, radius = curved.geometry.x, np.sqrt(fraction / np.pi)
    level = 2 * np.abs(x).max(axis=1, keepdims=True)
    on_square = x / np.maximum(level, 1e-300)
    on_circle = radius * x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    inside = level * (level**2 * on_circle + (1 - level**2) * 2 * radius * on_square)
    x[:] = np.where(level < 1, inside, (2 - level) * on_circle + (level - 1) * on_square)

    path = report.folder / f"{name}.msh"
    write_mesh(path, Domain(curved, regions=regions))
    return fevms.read_mesh(path, MPI.COMM_WORLD, periodic=["x", "y"])


composite = periodic_cell("composite", CONDUCTING_FRACTION, hollow=False)
heat = effective_diffusion(composite, {"circle": CONTRAST, "medium": 1.0}, refine=REFINE, degree=FINE_DEGREE)
report.value("conductivity", heat.tensor[0, 0])
report.error("conductivity: distance from Perrins et al.", heat.tensor, PERRINS * np.eye(2))
report.value("conductivity: relative change from one degree less", heat.change)

pores = periodic_cell("pores", SOLID_FRACTION, hollow=True)
flow = permeability(pores, refine=REFINE, degree=FINE_DEGREE)
drag = np.linalg.inv(flow.tensor)
report.value("drag", drag[0, 0])
report.error("drag: distance from Sangani and Acrivos", drag, SANGANI_ACRIVOS * np.eye(2))
report.value("drag: relative change from one degree less", flow.change)

corrector = {"corrector χ for a gradient along x": heat.solutions[0].total}
report.fields("corrector", corrector, signed=corrector)
velocity, pressure = fevms.split(flow.solutions[0].total)
fields = {"velocity for a force along x": velocity, "pressure": pressure}
report.fields("flow", fields, signed=["pressure"], streamlines=["velocity for a force along x"])
