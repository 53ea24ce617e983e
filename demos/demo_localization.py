"""How far g′ reaches for each projector, and what cutting it off costs.

The Green's function of −Δ spans the domain. Its fine-scale part g′(·, s) decays exponentially if the
fine scales have zero local averages, as they do for "l2", "l2-nodal" and "quasi". For "h10" and "mixed",
g′ is the error of a Galerkin solution, which falls only as a power of the distance. With constant
diffusion "energy" is the same projector as "h10".

A closure replaces each coarse test function v by v − Σ q_T, where q_T solves the adjoint fine-scale
problem on k layers of cells around the cell T. Its solution tends to Pu as k grows. The second part
measures that for c·∇u − νΔu = 1 with u = 0 on the boundary.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, distance, grid_points

import fevms

CELLS, REFINE = 16, 3
SOURCE = (0.52, 0.54)
DEGREES = {"h10": 1, "energy": 1, "mixed": 0, "l2": 0, "l2-nodal": 1, "quasi": 1}
DIFFUSION, VELOCITY = 0.01, (1.0, 0.5)
CLOSURES = ("h10", "l2-nodal", "quasi")
LAYERS = (1, 2, 3)
FLOOR = 1e-7  # of the logarithmic colour scale

report = Report("localization", __doc__)
square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS, mesh.CellType.quadrilateral)
STYLES = dict(zip(DEGREES, ("C0o-", "C1x:", "C2s-", "C3^-", "C4v-", "C5D-"), strict=False))


def operator(space, diffusion, velocity):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    nu, c = fem.Constant(space.mesh, diffusion), fem.Constant(space.mesh, velocity)
    return (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(c, ufl.grad(u)) * v) * ufl.dx


def mixed_laplacian(space):
    (flux, u), (test_flux, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    return -(ufl.dot(flux, test_flux) + u * ufl.div(test_flux) + ufl.div(flux) * v) * ufl.dx


# The largest |g′| on each ring of coarse cells around the source's cell.
points = grid_points(5 * CELLS)
ring = np.abs(np.floor(points * CELLS) - np.floor(np.array(SOURCE) * CELLS)).max(axis=1)
rings = np.arange(1, CELLS // 2)
decay, kernels = {}, {}
for name, degree in DEGREES.items():
    scales = fevms.Scales(fevms.coarse_space(square, name, degree), refine=REFINE)
    a = mixed_laplacian(scales.fine) if name == "mixed" else operator(scales.fine, 1.0, (0.0, 0.0))
    projector = fevms.Projector(scales, name, operator=a if name == "energy" else None)
    kernel = fevms.FineScaleGreen(a, projector).kernel(SOURCE)
    kernels[name] = kernel.sub(1).collapse() if name == "mixed" else kernel
    sizes = np.abs(fevms.evaluate(kernels[name], points))
    decay[name] = [sizes[ring == k].max() for k in rings]
    report.value(f"{name}: largest |g'| on ring {rings[-1]} / on ring 1", decay[name][-1] / decay[name][0])
whole = fevms.closed_form.rectangle_green(points, SOURCE)

# The closure against the exact Pu.
scales = fevms.Scales(fevms.coarse_space(square, "quasi", 1), refine=REFINE)
a = operator(scales.fine, DIFFUSION, VELOCITY)
L = fem.Constant(scales.fine.mesh, 1.0) * ufl.TestFunction(scales.fine) * ufl.dx
errors = {}
warnings.filterwarnings("ignore", "the closure's truncation")  # measuring it is the point here
for name in CLOSURES:
    projector = fevms.Projector(scales, name)
    projected = fevms.solve(a, L, projector).resolved
    solutions = {"Galerkin": fevms.galerkin(a, L, projector)}
    solutions |= {f"layers {k}": fevms.Closure(a, projector, layers=k).solve(L) for k in LAYERS}
    errors[name] = [distance(scales, solution, projected) for solution in solutions.values()]
    for label, error in zip(solutions, errors[name], strict=True):
        report.value(f"{name}, {label}: relative L2 distance from Pu", error)

with report.figure("decay", 1, 2) as (left, right):
    left.semilogy(rings, [whole[ring == k].max() for k in rings], "k--", label="g")
    for name, sizes in decay.items():
        left.semilogy(rings, sizes, STYLES[name], label=name, markersize=5)
    left.set(title="decay of g′ for −Δ", xlabel="coarse cells from the source", ylabel="largest |g′|")
    left.legend(frameon=False, ncols=2, fontsize=9)
    for name, values in errors.items():
        right.semilogy(["Galerkin", *map(str, LAYERS)], values, STYLES[name], label=name, markersize=5)
    right.set(title="closure for advection–diffusion", xlabel="layers", ylabel="‖ū − Pu‖ / ‖Pu‖")
    right.legend(frameon=False)

for kernel in kernels.values():
    kernel.x.array[:] = np.log10(np.abs(kernel.x.array).clip(min=FLOOR))
panels = {f"log₁₀|g′| for {name}": kernel for name, kernel in kernels.items()}
report.fields("kernels", panels, coarse_mesh=square, shared_scale=True, point=SOURCE)
