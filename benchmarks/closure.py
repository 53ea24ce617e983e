"""Building a localized closure on the rough medium, and solving with it.

With a number of coarse cells as its argument, it builds one closure and prints the seconds.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from measuring import in_turn, print_table, timed, under_mpi
from problems import operator
from reference import assembled, square, tuned_lu

import fevms


def build(cells):
    scales = square(cells, 1)
    a, projector = operator("rough", scales.fine), fevms.Projector(scales, "quasi")
    fem.form(a)
    closure_class = fevms.Closure  # loads the module outside the timer
    MPI.COMM_WORLD.barrier()
    return (*timed(lambda: closure_class(a, projector, layers=2), repeats=1), a, scales)


def building():
    sizes = (32, 1), (101, 1), (101, 2)
    runs = in_turn(*(under_mpi(ranks, [sys.executable, __file__, str(cells)]) for cells, ranks in sizes))
    seconds = [float(run.output) for run in runs]
    remarks = [
        "",
        f"{seconds[1] / seconds[0]:.1f}× the time, {runs[1].megabytes / runs[0].megabytes:.1f}× the memory",
        f"{seconds[1] / seconds[2]:.2f}× faster",
    ]
    rows = [
        [f"{cells**2:,}", str(ranks), f"{time:.2f} s", f"{run.megabytes:,.0f} MB", remark]
        for (cells, ranks), time, run, remark in zip(sizes, seconds, runs, remarks, strict=True)
    ]
    print_table(
        "Building a closure", ["coarse cells", "ranks", "time", "memory", "against the row above"], rows
    )


def reuse():
    setup, closure, a, scales = build(128)
    source = fem.Function(scales.coarse)
    source.x.array[:] = np.random.default_rng(0).uniform(size=len(source.x.array))
    setup += timed(lambda: closure.solve(source), repeats=1)[0]
    further = timed(lambda: closure.solve(source), repeats=21)[0]
    fine_form = ufl.TestFunction(scales.fine) * ufl.dx
    by_form = timed(lambda: closure.solve(fine_form))[0]

    factorizing, lu = timed(lambda: tuned_lu(assembled(a)), repeats=1)
    solution, load = lu.getOperators()[0].createVecs()
    load.setRandom()
    substituting = timed(lambda: lu.solve(load, solution), repeats=5)[0]
    rows = [
        ["set-up", f"{setup:.1f} s", f"{factorizing:.1f} s", ""],
        [
            "a further coarse source",
            f"{1e3 * further:.1f} ms",
            f"{1e3 * substituting:.0f} ms",
            f"{substituting / further:.0f}× faster",
        ],
        ["a further source as a fine form", f"{1e3 * by_form:.0f} ms", "", ""],
        [
            "coarse sources from which the closure pays",
            f"{max(1, (setup - factorizing) / (substituting - further)):.0f}",
            "",
            "",
        ],
    ]
    print_table(
        "Reusing a closure, 1,050,625 fine unknowns", ["work", "closure", "tuned fine LU", "ratio"], rows
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        building()
        reuse()
    elif (slowest := MPI.COMM_WORLD.reduce(build(int(sys.argv[1]))[0], MPI.MAX)) is not None:
        print(slowest)
