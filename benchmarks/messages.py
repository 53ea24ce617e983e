"""The messages that fevms sends on more and more ranks, each with the same small share of a rectangle.

    python messages.py [COLUMNSxROWS ...]

Nothing is timed, so the ranks may outnumber the cores. Reductions are not counted, nor is what DOLFINx,
PETSc and MUMPS send.
"""

import os
import sys
from collections import Counter
from math import prod
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh
from measuring import print_table, run_once, under_mpi
from problems import operator

import fevms
from fevms.algebra import layout
from fevms.backend import fixed_partitioner

CELLS = 6  # coarse ones along each side of a rank's share


def in_blocks(comm, columns, rows):
    """A mesh of which each rank has a square. A partitioner's ragged cuts would blur the comparison."""
    numbers = np.arange((CELLS * rows + 1) * (CELLS * columns + 1)).reshape(CELLS * rows + 1, -1)
    row, column = (CELLS * place for place in divmod(comm.rank, columns))
    own = numbers[row : row + CELLS + 1, column : column + CELLS + 1]
    cells = np.lib.stride_tricks.sliding_window_view(own, (2, 2)).reshape(-1, 4).copy()
    x = np.column_stack(np.divmod(numbers.ravel(), numbers.shape[1])[::-1]) / (CELLS * columns)
    staying = fixed_partitioner(graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32)))
    element = basix.ufl.element("P", "quadrilateral", 1, shape=(2,))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), x if comm.rank == 0 else x[:0], staying)


def counting():
    """Start to count. Return what gives the partners, messages and bytes since its last call."""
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

    return largest


def count(arrangement):
    """Print the largest counts of any rank, for setting up and for one more solve."""
    largest, world = counting(), MPI.COMM_WORLD
    domain = in_blocks(world, *map(int, arrangement.split("x")))
    scales = fevms.Scales(fem.functionspace(domain, ("Lagrange", 1)), refine=3, degree=2)
    L = ufl.TestFunction(scales.fine) * ufl.dx
    green = fevms.FineScaleGreen(operator("variable", scales.fine), fevms.Projector(scales, "h10"))
    green.solve(L)
    setting_up = largest()
    green.solve(L)
    solving = largest()
    if world.rank == 0:
        print(*setting_up, *solving[1:])


def oversubscribe():
    """Let more ranks than cores take turns, in MPICH and in Open MPI."""
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")


def row(arrangement):
    ranks = prod(map(int, arrangement.split("x")))
    output = run_once(under_mpi(ranks, [sys.executable, Path(__file__), "--count", arrangement])).output
    return [arrangement.replace("x", " × "), *(f"{int(number):,}" for number in output.split())]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--count"]:
        count(sys.argv[2])
    else:
        oversubscribe()
        stages = (f"{stage}: {what}" for stage in ("set-up", "a solve") for what in ("messages", "bytes"))
        rows = map(row, sys.argv[1:] or ("4x1", "8x1", "16x1", "3x3", "4x4"))
        print_table("The most of any rank", ["ranks", "partners", *stages], rows)
