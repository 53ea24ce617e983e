"""The messages that fevms sends on more and more ranks, each with the same small share of a square.

    python messages.py [RANKS ...]

Nothing is timed, so the ranks may outnumber the cores. Reductions are not counted, nor is what DOLFINx,
PETSc and MUMPS send.
"""

import os
import sys
from collections import Counter
from math import isqrt
from pathlib import Path

from measuring import print_table, run_once, under_mpi

CELLS = 6  # coarse ones along each side of a rank's share


def count():
    """Print the largest counts of any rank, for setting up and for one more solve."""
    from mpi4py import MPI

    import numpy as np
    import ufl
    from dolfinx import fem, mesh
    from problems import operator

    import fevms
    from fevms.algebra import layout

    counts, partners = Counter(), set()

    exchange, deliver, world = layout.Layout._exchange, layout.deliver, MPI.COMM_WORLD

    def note(sizes):
        counts.update(messages=len(sizes), bytes=sum(sizes.values()))
        partners.update(sizes)

    def counted_exchange(self, rows, sent, expected):
        note({rank: rows[share].nbytes for rank, share in sent.items()})
        return exchange(self, rows, sent, expected)

    def counted_delivery(comm, parcels):
        note({rank: parcel.nbytes for rank, parcel in parcels.items()})
        return deliver(comm, parcels)

    layout.Layout._exchange, layout.deliver = counted_exchange, counted_delivery

    def largest():
        own = [len(partners), counts["messages"], counts["bytes"]]
        counts.clear()
        partners.clear()
        return np.max(world.allgather(own), axis=0)

    rows = max(n for n in range(1, isqrt(world.size) + 1) if world.size % n == 0)
    shape = np.array([world.size // rows, rows])
    domain = mesh.create_rectangle(
        world, [[0, 0], shape / shape[0]], CELLS * shape, mesh.CellType.quadrilateral
    )
    scales = fevms.Scales(fem.functionspace(domain, ("Lagrange", 1)), refine=3, degree=2)
    L = ufl.TestFunction(scales.fine) * ufl.dx
    green = fevms.FineScaleGreen(operator("variable", scales.fine), fevms.Projector(scales, "h10"))
    green.solve(L)
    setting_up = largest()
    green.solve(L)
    solving = largest()
    if world.rank == 0:
        print(*setting_up, *solving[1:])


def row(ranks):
    output = run_once(under_mpi(ranks, [sys.executable, Path(__file__), "--count"])).output
    return [str(ranks), *(f"{int(number):,}" for number in output.split())]


if __name__ == "__main__":
    if sys.argv[1:] == ["--count"]:
        count()
    else:
        # Lets more ranks than cores take turns, in MPICH and in Open MPI.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
        stages = (f"{stage}: {what}" for stage in ("set-up", "a solve") for what in ("messages", "bytes"))
        rows = map(row, map(int, sys.argv[1:] or (4, 8, 16, 32)))
        print_table("The most of any rank", ["ranks", "partners", *stages], rows)
