"""What a localized closure costs, and when it beats fevms's direct solver.

    closure.py [building] [sources] [steps] [cubes] [--small]
    closure.py --media FILE...

The medium is the rough one of cases/rough.toml. --small takes seconds, to try the script. --media prints the
accuracy on layers of SPE10, model 2, each given as 220 rows of 60 permeabilities.
"""

import argparse
import sys
import warnings
from itertools import islice
from math import ceil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from measuring import in_turn, print_table, run_once, timed, under_mpi
from reference import assembled, tuned_lu

import fevms
from fevms import meshes

END, STEPS = 0.05, 20


def problem(cells, refine, dimension=2):
    """The operator, a source and the projector. No two cells of the medium are alike."""
    if dimension == 2:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells, mesh.CellType.hexahedron)
    scales = fevms.Scales(fevms.coarse_space(domain, "quasi", 1), refine=refine)
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    kappa = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
    kappa.interpolate(lambda x: 1.05 + np.sin(50 * np.pi * x[0]) * np.sin(46 * np.pi * x[1] + 31 * x[2]))
    kappa.x.array[:] *= np.random.default_rng(0).uniform(0.99, 1.01, len(kappa.x.array))
    return kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, fevms.Projector(scales, "quasi")


def once(work):
    return timed(work, repeats=1)


def distance(u, reference):
    squares = (fem.assemble_scalar(fem.form(w**2 * ufl.dx)) for w in (u - reference, reference))
    return f"{np.sqrt(np.divide(*squares)):.1e}"


def pays_from(closure, direct):
    """From the seconds of each to set up and for one more."""
    saved = direct[1] - closure[1]
    return f"{max(1, ceil((closure[0] - direct[0]) / saved))}" if saved > 0 else "never"


def costs(setup, each):
    return f"{setup:.1f} s", f"{1e3 * each:.3g} ms"


def named(layers):
    return f"closure, {layers} layer{'s' * (layers > 1)}"


def alone(way, cells):
    """Print the seconds of one piece of work, after a tiny one has compiled the forms."""
    options = {"direct": {}, "pass": {"method": "local", "layers": 1}}
    options["iterated"] = options["pass"] | {"tolerance": 1e-6}
    for n in (2, int(cells)):
        a, L, projector = problem(n, 3) if way == "build" else problem(n, 2, dimension=3)
        work = (fevms.Closure, a, projector) if way == "build" else (fevms.solve, a, L, projector)
        MPI.COMM_WORLD.barrier()
        seconds = once(lambda work=work: work[0](*work[1:], **options.get(way, {})))[0]
    if (slowest := MPI.COMM_WORLD.reduce(seconds, MPI.MAX)) is not None:
        print(slowest)


def command(way, cells):
    return [sys.executable, __file__, "--alone", way, str(cells)]


def spent(run):
    return f"{float(run.output):.1f} s, {run.megabytes:,.0f} MB"


def building(small):
    sizes = [(cells // (1 + 3 * small), ranks) for cells, ranks in ((32, 1), (101, 1), (101, 2))]
    runs = in_turn(*(under_mpi(ranks, command("build", cells)) for cells, ranks in sizes))
    rows = [
        [f"{cells**2:,}", str(ranks), spent(run)] for (cells, ranks), run in zip(sizes, runs, strict=True)
    ]
    print_table("Building, cells split 8 × 8, 2 layers", ["coarse cells", "ranks", "cost"], rows)


def sources(cells, refine):
    a, L, projector = problem(cells, refine)
    green, f = fevms.FineScaleGreen(a, projector), fem.Function(projector.scales.coarse)
    setup, exact = once(lambda green=green: green.solve(L))
    direct = setup, timed(lambda green=green: green.solve(L), repeats=5)[0]
    del green
    f.x.array[:] = 1
    rows = [["direct", *costs(*direct), "", "", ""]]
    for layers in (1, 2):
        setup, closure = once(lambda layers=layers: fevms.Closure(a, projector, layers=layers))
        setup += once(lambda closure=closure: closure.solve(f))[0]
        each, resolved = timed(lambda closure=closure: closure.solve(f), repeats=21)
        by_form = f"{1e3 * timed(lambda closure=closure: closure.solve(L))[0]:.0f} ms"
        results = by_form, distance(resolved, exact.resolved), pays_from((setup, each), direct)
        rows.append([named(layers), *costs(setup, each), *results])
        del closure
    return ["", "set-up", "a source", "as a fine form", "ū from Pu", "pays from"], rows


def stepped(start):
    """The seconds up to the second step, those of a later one, and the last."""
    setup, run = once(lambda: iter(start()))
    setup += once(lambda: list(islice(run, 2)))[0]
    each, last = timed(lambda: next(run), repeats=STEPS - 2)
    return (setup, each), last


def steps(cells, refine):
    a, L, projector = problem(cells, refine)
    lu = tuned_lu(assembled(a))
    solution, load = lu.getOperators()[0].createVecs()
    load.setRandom()
    substitution = timed(lambda: lu.solve(load, solution), repeats=5)[0]
    lu.destroy()
    u, zero = fem.Function(projector.scales.fine), fem.Function(projector.scales.coarse)
    direct, fine = stepped(lambda: fevms.Evolution(ufl.action(a, u) - L, u, projector, end=END, steps=STEPS))
    rows = [["a MUMPS back-substitution", "", costs(0, substitution)[1], *[""] * 6]]
    rows.append(["Evolution", *costs(*direct), *[""] * 6])
    for layers in (1, 2):
        seconds, last = stepped(
            lambda k=layers: fevms.Closure(a, projector, layers=k).evolve(zero, L, end=END, steps=STEPS)
        )
        recovery, total = once(lambda last=last: last.total)
        errors = distance(last.resolved, fine.resolved), distance(total, fine.total), f"{last.estimate:.1e}"
        gains = f"{substitution / seconds[1]:.0f}×", pays_from(seconds, direct)
        rows.append([named(layers), *costs(*seconds), *gains, f"{recovery:.1f} s", *errors])
        del last
    return ["", "set-up", "a step", "faster", "pays from", "the first u′", "ū", "total", "its estimate"], rows


def cubes(sizes):
    ways = "direct", "pass", "iterated"
    rows = [[f"{(4 * n + 1) ** 3:,}", *(spent(run_once(command(way, n))) for way in ways)] for n in sizes]
    header = ["fine unknowns", "direct", "closure, one pass", "closure, to 1e-6"]
    print_table("One source in 3D, hexahedra split 4 × 4 × 4, 1 layer", header, rows)


def media(paths):
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [1200, 2200]], [15, 55], mesh.CellType.quadrilateral
    )
    scales, rows = fevms.Scales(fevms.coarse_space(domain, "quasi", 1), refine=3), []
    u, v, ends = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine), fem.Function(scales.fine)
    ends.interpolate(lambda x: 1 - x[1] / 2200)
    bcs = [fem.dirichletbc(ends, fem.locate_dofs_geometrical(scales.fine, lambda x: abs(x[1] - 1100) > 1099))]
    zero = fem.Constant(scales.fine.mesh, 0.0)
    for path in paths:
        kappa = meshes.grid_function(meshes.read_grid(path, MPI.COMM_SELF), scales.fine.mesh)
        forms = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, zero * v * ufl.dx
        for name, weight in (("quasi", None), ("weighted", kappa)):
            projector = fevms.Projector(scales, name, weight=weight, bcs=bcs)
            exact = fevms.solve(*forms, projector)
            passes = (fevms.solve(*forms, projector, method="local", layers=k) for k in (1, 2, 3))
            rows.append(
                [path.stem, name, *(distance(each.resolved, exact.resolved) for each in passes), "", ""]
            )
        found = fevms.solve(*forms, projector, method="local", layers=1, tolerance=1e-8)
        rows[-1][-2:] = str(found.iterations), str(found.report.counts["trial steps"])
    header = ["medium", "projector", "1 layer", "2 layers", "3 layers", "steps to 1e-8", "trial steps"]
    print_table("ū from Pu", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", default=["building", "sources", "steps", "cubes"])
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--media", type=Path, nargs="+")
    parser.add_argument("--alone", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the closure")  # the errors are in the tables
    if arguments.alone or arguments.media:
        return alone(*arguments.alone) if arguments.alone else media(arguments.media)
    if "building" in arguments.tables:
        building(arguments.small)
    cells, refine = (16, 3) if arguments.small else (64, 4)
    for table in (each for each in (sources, steps) if each.__name__ in arguments.tables):
        table(3, 1)  # compiles the forms
        size = f"{(cells * 2**refine + 1) ** 2:,} fine unknowns on {cells} × {cells} coarse cells"
        print_table(f"{table.__name__.capitalize()}, {size}", *table(cells, refine))
    if "cubes" in arguments.tables:
        cubes((3, 4) if arguments.small else (8, 16, 20))


if __name__ == "__main__":
    main()
