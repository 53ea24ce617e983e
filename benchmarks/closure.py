"""When a localized closure beats fevms's direct solver: for many sources, for time steps, and in 3D.

    closure.py [--small]

The medium is the rough one of cases/rough.toml. --small takes a few seconds, to try the script.
"""

import resource
import sys
import warnings
from itertools import islice
from math import ceil

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from measuring import print_table, run_once, timed
from reference import assembled, tuned_lu

import fevms

SMALL = "--small" in sys.argv
CELLS, REFINE = (16, 3) if SMALL else (64, 4)
CUBES = (3, 4) if SMALL else (8, 12, 16)
END, STEPS = 0.05, 20


def problem(domain, refine):
    """The operator, a source and the projector."""
    scales = fevms.Scales(fevms.coarse_space(domain, "quasi", 1), refine=refine)
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    kappa = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
    kappa.interpolate(lambda x: 1.05 + np.sin(50 * np.pi * x[0]) * np.sin(46 * np.pi * x[1] + 31 * x[2]))
    kappa.x.array[:] *= np.random.default_rng(0).uniform(0.99, 1.01, len(kappa.x.array))  # no two cells alike
    return kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, fevms.Projector(scales, "quasi")


def square(cells):
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)


def distance(u, reference):
    return np.linalg.norm(u.x.array - reference.x.array) / np.linalg.norm(reference.x.array)


def pays_from(setup, each, direct_setup, direct_each):
    return f"{max(1, ceil((setup - direct_setup) / (direct_each - each)))}" if each < direct_each else "never"


def direct(a, L, projector):
    """The seconds to set up and for one more, and the result: of a source, and of a time step."""
    green = fevms.FineScaleGreen(a, projector)
    setup, steady = timed(lambda: green.solve(L), repeats=1)
    sources = setup, timed(lambda: green.solve(L))[0], steady
    u = fem.Function(projector.scales.fine)
    run = iter(fevms.Evolution(ufl.action(a, u) - L, u, projector, end=END, steps=STEPS))
    setup = timed(lambda: list(islice(run, 2)), repeats=1)[0]
    return sources, (setup, *timed(lambda: next(run), repeats=STEPS - 2))


def reuse(cells, refine, show=print_table):
    a, L, projector = problem(square(cells), refine)
    (*direct_source, steady), (*direct_step, last) = direct(a, L, projector)
    lu = tuned_lu(assembled(a))
    solution, load = lu.getOperators()[0].createVecs()
    load.setRandom()
    substitution = timed(lambda: lu.solve(load, solution), repeats=5)[0]
    lu.destroy()

    source, zero = fem.Function(projector.scales.coarse), fem.Function(projector.scales.coarse)
    source.x.array[:] = 1
    sources = [["direct", f"{direct_source[0]:.1f} s", f"{1e3 * direct_source[1]:.0f} ms", "", "", ""]]
    steps = [["direct", f"{direct_step[0]:.1f} s", f"{1e3 * direct_step[1]:.0f} ms", *[""] * 5]]
    for layers in (1, 2):
        building, closure = timed(lambda layers=layers: fevms.Closure(a, projector, layers=layers), repeats=1)
        setup = building + timed(lambda closure=closure: closure.solve(source), repeats=1)[0]
        each, resolved = timed(lambda closure=closure: closure.solve(source), repeats=21)
        by_form = timed(lambda closure=closure: closure.solve(L))[0]
        name, error = f"closure, {layers} layer{'s' * (layers > 1)}", distance(resolved, steady.resolved)
        times = f"{setup:.1f} s", f"{1e3 * each:.1f} ms", f"{1e3 * by_form:.0f} ms"
        sources.append([name, *times, f"{error:.0e}", pays_from(setup, each, *direct_source)])

        setup, run = timed(lambda closure=closure: closure.evolve(zero, L, end=END, steps=STEPS), repeats=1)
        setup += building + timed(lambda run=run: list(islice(run, 2)), repeats=1)[0]
        each, step = timed(lambda run=run: next(run), repeats=STEPS - 2)
        errors = (
            f"{distance(getattr(step, part), getattr(last, part)):.0e}" for part in ("resolved", "total")
        )
        times = f"{setup:.1f} s", f"{1e3 * each:.1f} ms", f"{substitution / each:.0f}×"
        steps.append([name, *times, *errors, f"{step.estimate:.0e}", pays_from(setup, each, *direct_step)])
        del closure, run, step

    size = f"{len(load.array):,} fine unknowns on {cells} × {cells} coarse cells"
    show(f"Sources, {size}", ["", "set-up", "a source", "as a fine form", "ū from Pu", "pays from"], sources)
    columns = ["set-up", "a step", f"against a MUMPS back-substitution of {1e3 * substitution:.0f} ms"]
    show(f"Time steps, {size}", ["", *columns, "ū", "total", "its estimate", "pays from"], steps)


def one_cube(cells, way):
    """Print the seconds and the megabytes of one solve, after a tiny one has compiled the forms."""
    options = {"direct": {}, "pass": {"method": "local", "layers": 1}}
    options["iterated"] = options["pass"] | {"tolerance": 1e-6}
    for n in (2, cells):
        forms = problem(mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType.hexahedron), 2)
        seconds = timed(lambda forms=forms: fevms.solve(*forms, **options[way]), repeats=1)[0]
    print(f"{seconds:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB")


def cubes():
    def measured(cells, way):
        return run_once([sys.executable, __file__, "--cube", cells, way]).output.strip()

    ways = "direct", "pass", "iterated"
    rows = [[f"{(4 * cells + 1) ** 3:,}", *(measured(cells, way) for way in ways)] for cells in CUBES]
    header = ["fine unknowns", "direct", "closure, one pass", "closure, to 1e-6"]
    print_table("One source in 3D, hexahedra split 4 × 4 × 4, 1 layer", header, rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the closure")  # the errors are in the tables
    if "--cube" in sys.argv:
        one_cube(int(sys.argv[2]), sys.argv[3])
    else:
        reuse(3, 1, show=lambda *_: None)  # compiles the forms
        reuse(CELLS, REFINE)
        cubes()
