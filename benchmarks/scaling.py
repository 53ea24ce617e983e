"""How split steps of the Taylor–Green vortex scale, with the unknowns and with the ranks.

    python scaling.py [sizes [CELLS ...]] [ranks [NXxNYxNZ ...]]

`sizes` refines one box on one rank, at a fixed Courant number; CELLS are the coarse ones along an axis.
`ranks` gives each rank the same share of a growing box, with NX × NY × NZ ranks. They may outnumber the
cores, so that nothing is timed there. Reductions are not counted, nor is what DOLFINx and PETSc send.
"""

import resource
import sys
import time
from math import prod
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from measuring import print_table, run_once, under_mpi
from messages import counting, oversubscribe

import fevms
from fevms.equations import Flow, Slip
from fevms.meshes import box_domain

STARTING, MEASURED = 4, 3  # steps
COURANT = 0.125  # the step over the width of a fine cell, at a speed of 1
SHARE = 3  # the coarse cells along each axis of a rank's share


def vortex(x):
    return [ufl.sin(x[0]) * ufl.cos(x[1]) * ufl.cos(x[2]), -ufl.cos(x[0]) * ufl.sin(x[1]) * ufl.cos(x[2]), 0]


def megabytes():
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)


def measure(cells, boxes):
    """Print the figures of a vortex in so many boxes of side π along each axis."""
    world, idle, largest = MPI.COMM_WORLD, megabytes(), counting()
    domain = box_domain("hexahedron", [np.linspace(0, np.pi * n, cells * n + 1) for n in boxes], world)
    flow = Flow(domain, viscosity=1 / 400, conditions=[Slip()], initial=vortex)
    forms = flow.on(fevms.Scales(flow.coarse_space(), refine=2, degree=2), warn=False)
    width, steps = COURANT * np.pi / (4 * cells), 1000
    run = forms.evolve(end=steps * width, steps=steps, scheme="split")
    run.advance_to(STARTING * width)
    largest()
    iterations, start = run.report.counts["Krylov steps"], time.process_time()
    run.advance_to((STARTING + MEASURED) * width)
    seconds, (partners, *traffic) = (time.process_time() - start) / MEASURED, largest()
    iterations = (run.report.counts["Krylov steps"] - iterations) / MEASURED
    unknowns, memory = run.report.sizes["fine unknowns"], megabytes() - idle
    share = unknowns / world.size
    if world.rank == 0:
        pressure = "multigrid" if "multigrid for the pressure" in run.report.routes else "factors"
        print(f"{unknowns:,}", pressure, f"{iterations:.1f}", f"{memory * 2**20 / share:,.0f}")
        print(f"{1e6 * seconds / share:.2f}", partners, *(f"{each / MEASURED:,.0f}" for each in traffic))


def figures(cells, boxes):
    command = [sys.executable, Path(__file__), "--measure", cells, *boxes]
    return run_once(under_mpi(prod(map(int, boxes)), command)).output.split()


def arguments_after(word, default):
    words = sys.argv[sys.argv.index(word) + 1 :] if word in sys.argv else []
    return [each for each in words if each[0].isdigit() and ("x" in each) == (word == "ranks")] or default


if __name__ == "__main__":
    common = ["unknowns", "pressure by", "iterations per step", "bytes per unknown"]
    if sys.argv[1:2] == ["--measure"]:
        measure(int(sys.argv[2]), [int(each) for each in sys.argv[3:]])
        sys.exit()
    if "sizes" in sys.argv or "ranks" not in sys.argv:
        rows = (figures(cells, "111")[:5] for cells in arguments_after("sizes", ["4", "6", "8", "11"]))
        print_table("More unknowns", [*common, "µs per unknown and step"], rows)
    if "ranks" in sys.argv or "sizes" not in sys.argv:
        oversubscribe()
        arrangements = arguments_after("ranks", ["1x1x1", "2x1x1", "2x2x1", "2x2x2", "4x2x2"])
        found = ((each, figures(SHARE, each.split("x"))) for each in arrangements)
        rows = ([each.replace("x", " × "), *row[:4], *row[5:]] for each, row in found)
        traffic = ["partners", "messages per step", "bytes per step"]
        print_table("More ranks: the most of any", ["ranks", *common, *traffic], rows)
