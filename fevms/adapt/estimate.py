"""Errors that the search does not control: of the time step, of a truncated closure, and of other fields."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fevms.adapt.candidate import Candidate
from fevms.adapt.jumps import Jumps
from fevms.adapt.search import Found
from fevms.algebra.arrays import Array, Mask
from fevms.errors import AccuracyWarning, warn
from fevms.scales.points import evaluate

_ERROR_PER_CUT = 0.1  # quadrature misplaces a jump by about this part of its cell


def with_jumps(candidate: Candidate, jumps: Jumps, others: Sequence[Mask] = ()) -> Candidate:
    """Add the error that no comparison of two spaces shows. `others` mark more cells with jumps."""
    comm, volumes = candidate.scales.nesting.comm, candidate.volumes
    # Nothing is known of the error while a feature is missed.
    floors = [
        (1.0 if name in jumps.unseen else min(1.0, _ERROR_PER_CUT * fraction), jumps.describe(name))
        for name, fraction in jumps.fractions.items()
    ]
    floors += [
        (_ERROR_PER_CUT * comm.allreduce(volumes @ cut) / comm.allreduce(volumes.sum()), "") for cut in others
    ]
    floor, cause = max(floors, default=(0.0, ""))
    return replace(candidate, floor=float(floor), cause=cause, cut=np.max([jumps.cells, *others], axis=0))


def change_at(points: Array, old: fem.Function, new: fem.Function) -> float:
    """Return the largest change of a field at some points, over its peak."""
    own = np.abs(new.x.array).max(initial=np.finfo(float).tiny)
    peak = new.function_space.mesh.comm.allreduce(own, MPI.MAX)
    return float(np.abs(evaluate(new, points) - evaluate(old, points)).max() / peak)


def whole_estimate(found: Found, tolerance: float) -> float:
    """Add up the errors of the final solution, and warn if they pass the tolerance."""
    truncation, in_time = found.candidate.solution.estimate or 0.0, found.candidate.in_time
    if truncation > max(tolerance - found.estimate, tolerance / 2):
        warn(
            AccuracyWarning,
            f'the total misses the tolerance: the patches of the method "local" cut off about '
            f"{truncation:.1e} of it, on any fine space. Give the solver a tolerance too, or more layers.",
        )
    if in_time is not None and in_time > max(tolerance - found.estimate, tolerance / 2):
        warn(
            AccuracyWarning,
            f"the time step leaves a relative error of about {in_time:.1e} at the end, and the tolerance "
            f"{tolerance:g} only chooses the fine space. Take more steps, or lower their tolerance.",
        )
    return found.estimate + truncation + (in_time or 0.0)
