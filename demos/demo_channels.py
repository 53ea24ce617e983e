"""Flow through winding channels of contrast 1e6, where a closure needs a weighted projector.

−div(κ∇u) = 0, with u = 1 on the left, u = 0 on the right and no flow through the other sides. The
channels are far thinner than the coarse cells, and each has a gap, which holds most of the pressure drop.

The projector "quasi" averages over whole cells. A fine scale can then run along a channel at little
cost in energy, so that cutting it off at a patch does harm, however large the patch. "weighted" averages
with the weight κ, which pins the fine scales in the channels too.

ū then nears Pu as the patches grow. But one pass cuts u′ off at the patches, and a small error in a
channel is a large one in the flow. With a tolerance the closure preconditions GMRES, and the flow comes
out right without a factorization of the fine operator.
"""

import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, distance, integral

import fevms
from fevms import meshes

PIXELS, CHANNELS, CONTRAST, SEED = 96, 5, 1e6, 3
REFINE, LAYERS, TOLERANCE = 3, (1, 2, 3), 1e-8

data = {"type": Path, "metavar": "FILE", "help": "κ on a 2D grid of square pixels, as text or .npy"}
report = Report("channels", __doc__, options={"--data": data})


def winding_channels():
    """Every rank draws the same numbers, so the medium does not depend on the partition."""
    random = np.random.default_rng(SEED)
    x = (np.arange(PIXELS) + 0.5) / PIXELS
    kappa = 10 ** random.uniform(0, 1, (PIXELS // 4, PIXELS // 4)).repeat(4, axis=0).repeat(4, axis=1)
    for height in (np.arange(CHANNELS) + 0.5) / CHANNELS:
        waves, phase, gap = random.uniform([1, 0, 0.1], [2.5, 2 * np.pi, 0.9])
        middle = height + 0.06 * np.sin(2 * np.pi * waves * x + phase)
        kappa[(np.abs(x[:, None] - middle) < 1.1 / PIXELS) & (np.abs(x - gap) > 0.03)] = CONTRAST
    return kappa


try:
    path = report.arguments.data
    pixels = winding_channels() if path is None else meshes.read_grid(path, MPI.COMM_WORLD)
    if pixels.ndim != 2 or pixels.min() <= 0:
        raise fevms.InputError(f"{path}: κ must be a table of positive numbers")
except fevms.InputError as error:
    raise SystemExit(str(error)) from error

# A coarse cell takes as many pixels as fit the grid, so that no pixel's edge cuts a fine cell.
size = np.array(pixels.shape[::-1])
cells = size // np.gcd(size, 2**REFINE)
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], size / size[0]], cells, mesh.CellType.quadrilateral)
scales = fevms.Scales(fevms.coarse_space(domain, "quasi", 1), refine=REFINE)
V = scales.fine

kappa = meshes.grid_function(pixels, V.mesh, name="κ")
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(V.mesh, 0.0) * v * ufl.dx
inlet = fem.Function(V)
inlet.interpolate(lambda x: 1.0 * np.isclose(x[0], 0))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(inlet, ends)]


def flow(pressure):
    """The residual, tested with a function that is 1 on the inlet."""
    return integral(kappa * ufl.inner(ufl.grad(pressure), ufl.grad(inlet)), V.mesh)


projectors = {
    "quasi": fevms.Projector(scales, "quasi", bcs=bcs),
    "weighted": fevms.Projector(scales, "weighted", weight=kappa, bcs=bcs),
}
errors, histories = {}, {}
warnings.filterwarnings("ignore", "the closure's truncation")  # measuring it is the point here
for name, projector in projectors.items():
    reference = fevms.solve(a, L, projector)
    passes = [fevms.solve(a, L, projector, method="local", layers=k) for k in LAYERS]
    errors[name] = [distance(scales, each.resolved, reference.resolved) for each in passes]
    for layers, error in zip(LAYERS, errors[name], strict=True):
        report.value(f"{name}, layers {layers}: relative L2 distance from Pu", error)

for layers in LAYERS[:2]:
    iterated = fevms.solve(a, L, projector, method="local", layers=layers, tolerance=TOLERANCE)
    histories[layers] = iterated.residuals
    report.value(f"weighted, layers {layers}: GMRES steps", iterated.iterations)

report.value("one pass: relative L2 distance from fine u", distance(scales, passes[0].total, reference.total))
report.value("one pass: its own estimate of that", passes[0].estimate)
report.value("one pass: flow / fine flow", flow(passes[0].total) / flow(reference.total))
report.value("iterated: relative L2 distance from fine u", distance(scales, iterated.total, reference.total))
report.error("iterated: flow / fine flow - 1", flow(iterated.total) / flow(reference.total), 1)
plain = scales.to_fine(fevms.galerkin(a, L, projector))
report.value("plain Galerkin: flow / fine flow", flow(plain) / flow(reference.total))

fields = {
    "κ": kappa,
    "plain Galerkin": plain,
    "ū, 2 layers": passes[1].resolved,
    "ū + u′, iterated": iterated.total,
}
report.fields("medium", fields, coarse_mesh=domain, log=["κ"])
with report.figure("convergence", 1, 2) as (left, right):
    for name, style in (("quasi", "C1s-"), ("weighted", "C0o-")):
        left.semilogy(list(map(str, LAYERS)), errors[name], style, label=name)
    for layers, style in zip(histories, ("C0o-", "C9^-"), strict=True):
        right.semilogy(histories[layers], style, label=f"{layers} layer{'s' * (layers > 1)}", markersize=4)
    left.set(title="one pass", xlabel="layers", ylabel="‖ū − Pu‖ / ‖Pu‖")
    right.set(title="GMRES, with weighted", xlabel="step", ylabel="relative residual")
    right.xaxis.get_major_locator().set_params(integer=True)
    left.legend(frameon=False)
    right.legend(frameon=False)
