"""Steady flow in a lid-driven cube: the block preconditioner against the factorization.

    flow_blocks.py [--reynolds 100] [--cell hexahedron] [--cells 5 11] [--factorize-up-to 5]

Each of the coarse cells is split in eight, and both scales are quadratic. Times are of a cold start, from the
mesh to ū and u′, without compiling. The memory is the sum of the ranks' peaks.
"""

import argparse
import resource
import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from measuring import print_table, run_once, timed, under_mpi

import fevms
from fevms.equations import Dirichlet, Flow
from fevms.green import choice

WORLD = MPI.COMM_WORLD


def cavity(cell, cells, reynolds):
    domain = mesh.create_unit_cube(WORLD, cells, cells, cells, mesh.CellType[cell])
    walls = [Dirichlet([1, 0, 0]), Dirichlet(0, where=lambda x: x[2] < 1 - 1e-12)]
    scales = fevms.Scales(fevms.coarse_space(domain, "stokes", 2), refine=1, degree=2)
    return Flow(domain, viscosity=1 / reynolds, conditions=walls).on(scales, warn=False).solve()


def one(arguments):
    """Print a row of the table, after a tiny flow has compiled the forms."""
    choice.BLOCKS_FROM = np.inf
    cavity(arguments.cell, 2, 1)
    cells = arguments.cells[0]
    if arguments.one == "blocks":  # also below the size from which they are the default
        choice.BLOCKS_FROM = min(DEFAULT, 3 * (4 * cells + 1) ** 3)
    seconds, solution = timed(lambda: cavity(arguments.cell, cells, arguments.reynolds), repeats=1)
    megabytes = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    report, centre = solution.report, fevms.evaluate(solution.total, [[0.5, 0.5, 0.5]])[0, 0]
    newton, krylov = len(solution.residuals) - 1, report.counts.get("Krylov steps", 0)
    row = [f"{report.sizes['fine unknowns']:,}", WORLD.size, arguments.one, newton, krylov or ""]
    row += [f"{seconds:.1f} s", f"{megabytes:,.0f} MB", f"{centre:.9f}", "; ".join(report.fallbacks)]
    if WORLD.rank == 0:
        print(*row, sep="\t")


def table(arguments):
    def row(cells, ranks, solver):
        command = [sys.executable, __file__, "--one", solver, "--cells", str(cells)]
        command += ["--cell", arguments.cell, "--reynolds", str(arguments.reynolds)]
        return run_once(under_mpi(ranks, command)).output.rstrip("\n").split("\t")

    rows = (
        row(cells, ranks, solver)
        for cells in arguments.cells
        for solver in ("blocks", "factors")[: 1 + (cells <= arguments.factorize_up_to)]
        for ranks in (1, 2)
    )
    header = ["fine unknowns", "ranks", "solver", "Newton steps", "GMRES steps", "time", "memory"]
    title = f"The cube at Reynolds number {arguments.reynolds:g}, cell type {arguments.cell}"
    print_table(title, [*header, "u at the centre", "fallbacks"], rows)


if __name__ == "__main__":
    DEFAULT = choice.BLOCKS_FROM
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reynolds", type=float, default=100)
    parser.add_argument("--cell", choices=["hexahedron", "tetrahedron"], default="hexahedron")
    parser.add_argument("--cells", type=int, nargs="+", default=[5, 11], help="coarse cells along an edge")
    parser.add_argument("--factorize-up-to", type=int, default=5, help="the most cells to factorize for")
    parser.add_argument("--one", choices=["blocks", "factors"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    one(arguments) if arguments.one else table(arguments)
