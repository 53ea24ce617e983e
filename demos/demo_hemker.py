"""Hemker's problem: a hot cylinder in a uniform stream, from a coarse mesh and a tolerance alone.

∂u/∂x − νΔu = 0 on (−3, 9) × (−3, 3) outside the unit disc, with u = 0 at the inlet, u = 1 on the cylinder
and no diffusive flux elsewhere. For ν = 1e-4, a layer of thickness ν lies on the curved front of the
cylinder, and two layers of thickness √(νx) leave its top and bottom. The solution is between 0 and 1.

The fine mesh is graded toward the cylinder from the coefficients, and then bisected wherever two degrees
disagree. Far behind the cylinder each inner layer is close to an error function, which rises from 0.1 to
0.9 over a width of 4 erf⁻¹(0.8) √(νx).
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report
from scipy.special import erfinv

import fevms
from fevms.adapt import solve_to_tolerance

DIFFUSION, TOLERANCES = 1e-4, (3e-2, 1e-2)
STATION = 4.0  # where the wake is measured
SIDE, RINGS = 6, 3  # cells along a side of the square around the cylinder, and from there to the cylinder


def coarse_mesh():
    """Rings between the cylinder and a square, and a grid behind that square; curved at the cylinder."""
    along, depth = np.linspace(-3, 3, SIDE + 1), np.linspace(0, 1, RINGS + 1)[:, None] ** 1.3
    blocks = [np.add.outer(np.linspace(3, 9, SIDE + 1), 1j * along)]
    for turn in 1j ** np.arange(4):
        blocks.append(turn * ((1 - depth) * np.exp(1j * np.pi * along / 12) + depth * (3 + 1j * along)))
    halves = [(z[:-1, :-1], z[1:, 1:], third) for z in blocks for third in (z[1:, :-1], z[:-1, 1:])]
    corners = np.concatenate([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
    points, cells = np.unique(corners.round(12), return_inverse=True)

    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    x = np.column_stack([points.real, points.imag])
    straight = mesh.create_mesh(MPI.COMM_WORLD, cells.reshape(-1, 3)[mine], element, x[mine])
    curved = fem.interpolate_geometry(straight, fem.coordinate_element(mesh.CellType.triangle, 2))
    curved.geometry.x[:] /= np.minimum(np.linalg.norm(curved.geometry.x, axis=1, keepdims=True), 1)
    return curved


def held(value, where):
    facets = mesh.locate_entities_boundary(domain, 1, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(coarse, 1, facets), coarse)


def forms(scales):
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    a = (DIFFUSION * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
    return a, fem.Constant(scales.fine.mesh, 0.0) * v * ufl.dx, fevms.Projector(scales, "l2-nodal", bcs=bcs)


report = Report("hemker", __doc__)
domain = coarse_mesh()
coarse = fevms.coarse_space(domain, "l2-nodal", 2)
bcs = [held(0.0, lambda x: x[0] < -2.99), held(1.0, lambda x: np.hypot(x[0], x[1]) < 1.01)]

y, profiles = np.linspace(0.85, 1.15, 601), {}
for tolerance in TOLERANCES:
    solution = solve_to_tolerance(forms, coarse, tolerance=tolerance, pointwise=True)
    wake = fevms.evaluate(solution.total, np.column_stack([np.full_like(y, STATION), y]))
    rising = np.maximum.accumulate(wake[::-1])
    width = np.ptp(np.interp([0.1, 0.9], rising, y[::-1]))
    overshoot = max(domain.comm.allgather(np.abs(solution.total.x.array - 0.5).max(initial=0.5) - 0.5))
    profiles[f"tolerance {tolerance:g}"] = y, wake
    report.value(f"tolerance {tolerance:g}: fine unknowns", solution.history[-1]["unknowns"])
    report.value(f"tolerance {tolerance:g}: estimated error", solution.estimate)
    report.value(f"tolerance {tolerance:g}: overshoot", overshoot)
    report.value(f"tolerance {tolerance:g}: width of the layer at x = {STATION:g}", width)
report.value("width of the error function there", 4 * erfinv(0.8) * np.sqrt(DIFFUSION * STATION))

fields = {
    "ū + u′": solution.total,
    "ū": solution.resolved,
    "u′": solution.unresolved,
    "fine mesh": solution.scales.fine.mesh,
}
report.fields("wake", fields, signed=["u′"])
report.lines("profile", {f"u across the layer at x = {STATION:g}": profiles}, columns=1, xlabel="y")
