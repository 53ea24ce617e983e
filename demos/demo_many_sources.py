"""Many sources on a rough medium, with one closure that is saved and loaded again.

−div(κ∇u) = f on the unit square with u = 0 on the boundary, where κ is random on blocks smaller than
the coarse cells. The plain Galerkin method sees only the mean of κ on each cell, and is far off.

The closure eliminates u′ with a G′ that is cut off at patches of cells. That leaves a sparse coarse
matrix whose solution is close to Pu, whatever the source. It is built once, and each source in the
coarse space then costs a coarse solve. A few are checked against the exact Pu of a fine solve.
"""

from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, distance

import fevms

CELLS, REFINE, LAYERS = 16, 3, 2
BLOCKS, CONTRAST, SEED = 64, 100.0, 1
SOURCES, CHECKED, WIDTH = 200, 4, 0.15

report = Report("many_sources", __doc__)
square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS, mesh.CellType.quadrilateral)
scales = fevms.Scales(fevms.coarse_space(square, "quasi", 1), refine=REFINE)
projector = fevms.Projector(scales, "quasi")

# Every rank draws the same numbers, so the medium does not depend on the partition.
random = np.random.default_rng(SEED)
blocks = CONTRAST ** random.uniform(size=(BLOCKS, BLOCKS))
kappa = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
kappa.interpolate(lambda x: blocks[*(x[:2] * BLOCKS).astype(int)])
u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def bump(centre):
    f = fem.Function(scales.coarse)
    f.interpolate(lambda x: np.exp(-((x[:2].T - centre) ** 2).sum(axis=1) / WIDTH**2) / (np.pi * WIDTH**2))
    return f


sources = [bump(centre) for centre in random.uniform(0.2, 0.8, (SOURCES, 2))]

start = perf_counter()
closure = fevms.Closure(a, projector, layers=LAYERS)
first = closure.solve(sources[0])
built = perf_counter()
solutions = closure.solve(sources)
each = (perf_counter() - built) / SOURCES
report.say(f"Built in {built - start:.2f} s, with any compiling. Each source then took {1e3 * each:.2f} ms.")

path = report.folder / "closure.fevms"
closure.save(path)
loaded = fevms.Closure.load(path, a, projector)
report.value(
    "loaded closure: relative L2 distance from the built one",
    distance(scales, loaded.solve(sources[0]), first),
)

for index in range(CHECKED):
    L = scales.to_fine(sources[index]) * v * ufl.dx
    reference, plain = fevms.solve(a, L, projector), fevms.galerkin(a, L, projector)
    for name, solution in (("Galerkin", plain), ("closure", solutions[index])):
        error = distance(scales, solution, reference.resolved)
        report.value(f"source {index + 1}, {name}: relative L2 distance from Pu", error)

# The fine scales of the last one, on request.
resolved = solutions[index]
unresolved = loaded.fine_scales(sources[index], resolved)
total = scales.to_fine(resolved)
total.x.array[:] += unresolved.x.array
report.value("resolved + u': relative L2 distance from fine u", distance(scales, total, reference.total))

report.fields(
    "medium",
    {"κ": kappa, "u′ from the closure": unresolved},
    coarse_mesh=square,
    signed=["u′ from the closure"],
)
fields = {"plain Galerkin": plain, "ū from the closure": resolved, "fine u": reference.total}
report.fields("comparison", fields, coarse_mesh=square, shared_scale=True)
