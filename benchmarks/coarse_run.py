"""A coarse run with Smagorinsky's model, against the same in plain DOLFINx, and on two fine spaces."""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from measuring import print_table

import fevms
from fevms import models
from fevms.equations import Dirichlet, Flow

VISCOSITY, CONSTANT, WIDTH = 1e-3, 0.17, 0.01
PROBES = [[0.5, 0.2], [0.3, 0.8], [0.9, 0.6]]


def force(x):
    return ufl.as_vector([ufl.sin(2 * np.pi * x[1]), x[0] ** 2])


def with_fevms(square, steps, refine, scheme):
    """Return the processor time of all steps but the first two, and the velocity at the end."""
    flow = Flow(
        square, viscosity=VISCOSITY, force=lambda x: force(x), conditions=[Dirichlet([0, 0], on="all")]
    )
    forms = flow.on(fevms.Scales(flow.coarse_space(), refine=refine), warn=False)
    run = models.CoarseRun(forms, models.Smagorinsky(CONSTANT), end=steps * WIDTH, steps=steps, scheme=scheme)
    run.advance(2 * WIDTH)
    start = time.process_time()
    resolved = run.solve()
    return time.process_time() - start, fevms.evaluate(resolved, PROBES)[:, :2]


def with_dolfinx(square, steps, cells):
    """The same by BDF2, with Newton's method and MUMPS as DOLFINx offers them."""
    space = fevms.coarse_space(square, "stokes", 2)
    w, last, before = (fem.Function(space) for _ in range(3))
    (u, p), (v, q), weights = ufl.split(w), ufl.TestFunctions(space), fem.Constant(square, [1.0, -1.0, 0.0])
    rate = (weights[0] * u + weights[1] * ufl.split(last)[0] + weights[2] * ufl.split(before)[0]) / WIDTH
    strain = ufl.sym(ufl.grad(u))
    eddy = CONSTANT**2 / (8 * cells**2) * ufl.sqrt(2 * ufl.inner(strain, strain) + 1e-24)
    F = (
        ufl.dot(rate + ufl.grad(u) * u - force(ufl.SpatialCoordinate(square)), v)
        - p * ufl.div(v)
        - q * ufl.div(u)
    )
    F += ufl.inner(VISCOSITY * ufl.grad(u) + 2 * eddy * strain, ufl.grad(v))
    square.topology.create_connectivity(1, 2)
    velocities = space.sub(0).collapse()[0]
    walls = fem.locate_dofs_topological(
        (space.sub(0), velocities), 1, mesh.exterior_facet_indices(square.topology)
    )
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_24": 1,
    }
    options |= {"snes_rtol": 1e-10, "snes_linesearch_type": "basic", "snes_error_if_not_converged": True}
    conditions = [fem.dirichletbc(fem.Function(velocities), walls, space.sub(0))]
    problem = NonlinearProblem(
        F * ufl.dx(degree=5), w, bcs=conditions, petsc_options=options, petsc_options_prefix="plain_"
    )
    for step in range(steps):
        if step == 2:
            start = time.process_time()
        problem.solve()
        before.x.array[:], last.x.array[:], weights.value = last.x.array, w.x.array, [1.5, -2.0, 0.5]
    return time.process_time() - start, fevms.evaluate(w, PROBES)[:, :2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=24, help="along each side; default: %(default)s")
    parser.add_argument("--steps", type=int, default=50, help="default: %(default)s")
    options = parser.parse_args()
    square = mesh.create_unit_square(MPI.COMM_SELF, options.cells, options.cells)
    runs = {"plain DOLFINx": with_dolfinx(square, options.steps, options.cells)}
    for scheme, refine in (("implicit", 0), ("implicit", 3), ("split", 0)):
        runs[f"fevms, {scheme}, refine {refine}"] = with_fevms(square, options.steps, refine, scheme)
    plain = runs["plain DOLFINx"][1]
    rows = [
        [
            name,
            f"{1e3 * seconds / (options.steps - 2):.1f}",
            f"{np.abs(values - plain).max() / np.abs(plain).max():.0e}",
        ]
        for name, (seconds, values) in runs.items()
    ]
    header = ["run", "ms per step", "difference from plain DOLFINx"]
    print_table(
        f"Smagorinsky's model on {options.cells} × {options.cells} × 2 Taylor–Hood cells", header, rows
    )


if __name__ == "__main__":
    main()
