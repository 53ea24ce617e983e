"""Which projector would localize better, for the messages of a closure that does poorly."""

from mpi4py import MPI

import numpy as np
import ufl

from fevms.algebra.arrays import Array
from fevms.lod.cells import CondensedCells

_HIGH_CONTRAST = 50


def better_projector(cells: CondensedCells) -> str:
    """A clause that names one, or nothing."""
    name, space = cells.projector_name, cells.nesting.fine
    quasi = "" if name in ("quasi", "weighted") else ', or use the projector "quasi"'
    if name == "weighted" or space.ufl_element().is_mixed:
        return quasi and f"{quasi}, which takes mixed spaces in Python"
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    laplacian = cells.nesting.cell_matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    traces = [np.abs(m.blocks.trace(axis1=1, axis2=2))[m.kinds] for m in (cells.matrix, laplacian)]
    if spread(cells.nesting.comm, traces[0] / traces[1]) > _HIGH_CONTRAST:
        return ', or use the projector "weighted", which localizes at a high contrast'
    return quasi


def spread(comm: MPI.Comm, values: Array) -> float:
    """The ratio of the largest value on any rank to the least."""
    least = comm.allreduce(float(values.min(initial=np.inf)), MPI.MIN)
    return comm.allreduce(float(values.max(initial=0)), MPI.MAX) / least if least else np.inf
