"""Errors that the search does not control: of the time step, of a truncated closure, and of other fields."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fevms.adapt.candidate import Change, Measure, Trial
from fevms.adapt.search import Found
from fevms.algebra.arrays import Array, Mask
from fevms.errors import SolverError
from fevms.scales.points import evaluate

ERROR_PER_CUT = 0.1  # quadrature misplaces a jump by about this part of its cell


class Cuts(Protocol):
    """For each value that jumps inside fine cells, their share; for each owned cell, its largest jump."""

    fractions: dict[str, float]
    cells: Array


def with_cuts(trial: Trial, cuts: Cuts, others: Sequence[Mask] = ()) -> Trial:
    """A trial with the error that no comparison of two spaces shows. `others` are more cells with jumps."""
    comm, shares = trial.scales.nesting.comm, list(cuts.fractions.values())
    shares += [comm.allreduce(trial.volumes @ cut) / comm.allreduce(trial.volumes.sum()) for cut in others]
    floor = ERROR_PER_CUT * float(max(shares, default=0))
    return replace(trial, floor=floor, cut=np.max([cuts.cells, *others], axis=0))


def error_in_time(trial: Trial, rerun: Callable[[int], Trial], steps: int, measure: Measure) -> float:
    """The relative error that the time step leaves at the end, from a run with half or twice the steps."""
    other = steps // 2 if steps >= 8 else 2 * steps
    try:
        compared = rerun(other)
    except SolverError:  # steps that are too long for Newton's method
        compared = rerun(other := 2 * steps)
    # The schemes have order 2 or more, but rough data lower it.
    return Change(compared, trial, measure).size / abs((steps / other) ** 1.5 - 1)


def change_at(points: Array, old: fem.Function, new: fem.Function) -> float:
    """The largest change of a field at some points, over its peak."""
    own = np.abs(new.x.array).max(initial=np.finfo(float).tiny)
    peak = new.function_space.mesh.comm.allreduce(own, MPI.MAX)
    return float(np.abs(evaluate(new, points) - evaluate(old, points)).max() / peak)


def whole_estimate(found: Found, tolerance: float, in_time: float | None = None) -> float:
    """The estimate of what is returned. Warns if that is above the tolerance."""
    truncation = found.trial.solution.estimate or 0.0
    if truncation > max(tolerance - found.estimate, tolerance / 2):
        warnings.warn(
            f'the total misses the tolerance: the patches of the method "local" cut off about '
            f"{truncation:.1e} of it, on any fine space. Give the solver a tolerance too, or more layers.",
            stacklevel=3,
        )
    if in_time is not None and in_time > max(tolerance - found.estimate, tolerance / 2):
        warnings.warn(
            f"the time step leaves a relative error of about {in_time:.1e} at the end, and the tolerance "
            f"{tolerance:g} only chooses the fine space. Take more steps.",
            stacklevel=3,
        )
    return found.estimate + truncation + (in_time or 0.0)
