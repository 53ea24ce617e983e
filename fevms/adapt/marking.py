"""Chooses the cells to bisect."""

from mpi4py import MPI

import numpy as np

from fevms.adapt.candidate import Candidate, Change
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.meshes.extent import box_around
from fevms.scales.local import THIN, divisible, stretch
from fevms.scales.points import locate

_BINS_PER_OCTAVE, _OCTAVES = 8, 100
_DOMINANT = 0.03  # a cell with this part of the whole error is halved twice, while the error is far too large
_FAR = 0.1  # the reduction of the squared error that counts as that
_FRACTIONS = 0.5, 0.9  # the limits of Dörfler's fraction
_PEAK_SHARES = 0.1, 0.25  # of the largest pointwise error, above which a cell is marked
# An error counts as local, as spread from elsewhere, or as a probe's own, from these shares of the aim.
_LOCAL, _SPREAD, _AT_PROBE = 0.5, 0.5, 0.125


def threshold(comm: MPI.Comm, shares: Array, fraction: float) -> float:
    """Return the threshold of Dörfler marking: the shares above it make up about this fraction of all."""
    largest = comm.allreduce(shares.max(initial=0), MPI.MAX)
    if largest == 0:
        return np.inf
    # Bins that do not start at the largest share keep cells together that only round-off tells apart.
    top = 1.01 * largest
    bins = (-_BINS_PER_OCTAVE * np.log2(np.maximum(shares / top, 0.5**_OCTAVES))).astype(int)
    sums = np.cumsum(comm.allreduce(np.bincount(bins, shares, _BINS_PER_OCTAVE * _OCTAVES + 1).astype(float)))
    return float(top * 0.5 ** ((np.searchsorted(sums, fraction * sums[-1]) + 1) / _BINS_PER_OCTAVE))


def halvings(candidate: Candidate, change: Change, excess: float, stalled: bool) -> Indices:
    """Say how often to halve each owned fine cell, for an estimate that is `excess` times too large."""
    nesting, refinement = candidate.scales.nesting, candidate.scales.nesting.refinement
    comm, allowed = nesting.comm, divisible(refinement)
    aim, times = change.size / excess, np.zeros(refinement.owned, int)

    def mark(shares: Array, reduction: float) -> None:
        shares = shares * allowed
        chosen = shares >= threshold(comm, shares, float(np.clip(1 - 0.5 * reduction, *_FRACTIONS)))
        dominant = (shares > _DOMINANT * comm.allreduce(shares.sum())) & (reduction < _FAR)
        np.maximum(times, chosen * (1 + dominant), out=times)

    local = np.sqrt(comm.allreduce(change.surplus.sum()))
    if change.at_nodes > aim:
        highest = comm.allreduce((change.heights * allowed).max(initial=0), MPI.MAX)
        times[:] = allowed & (change.heights > highest * np.clip(aim / change.at_nodes / 4, *_PEAK_SHARES))
    if local > _LOCAL * min(aim, change.size / 2):
        mark(change.surplus, min(aim / local, 1) ** 2)
    # An error that has spread from elsewhere is in proportion to its energy there.
    if change.in_the_mean > max(2 * local, _SPREAD * aim):
        mark(change.heights**2 * candidate.volumes ** (1 - 2 / refinement.dimension), 1 / excess)
    if stalled:
        mark(change.squares, 1)
    if (doubtful := change.at_probes > aim).any():
        holders = _holders(candidate, change.probes[doubtful]) & allowed & (change.heights > _AT_PROBE * aim)
        times = np.maximum(times, holders)
    return times


def cut_halvings(candidate: Candidate, tolerance: float) -> Indices:
    """Say how often to halve the cells in which a value jumps, if they keep the estimate too large."""
    refinement = candidate.scales.nesting.refinement
    if candidate.cut is None or candidate.floor <= tolerance:
        return np.zeros(refinement.owned, int)
    return ((candidate.cut > 0) & divisible(refinement)) * (1 + (candidate.floor > 2 * tolerance))


def unresolved_across(candidate: Candidate, change: Change) -> Mask:
    """Mark the thin cells whose error varies across them, and not mainly along them."""
    ratios, axes = stretch(candidate.scales.nesting.refinement)
    along, across = (np.einsum("ci,cij,cj->c", axes[:, k], change.slopes, axes[:, k]) for k in (0, -1))
    return (ratios > THIN) & (across > along)


def whereabouts(candidate: Candidate, change: Change) -> str:
    """Return a sentence on where most of the error arises."""
    refinement, comm = candidate.scales.nesting.refinement, candidate.scales.nesting.comm
    shares = change.surplus if refinement.is_local else change.squares
    geometry, chosen = refinement.mesh.geometry, np.flatnonzero(shares >= threshold(comm, shares, 0.8))
    x = geometry.x[geometry.dofmaps[0][chosen], : geometry.dim]
    bounds = box_around(comm, x)
    if not np.isfinite(bounds).all():
        return ""
    worst = (
        (shares[chosen].max(), x[shares[chosen].argmax()].mean(axis=0).tolist()) if len(chosen) else (0, [])
    )
    digits = 3 + int(np.log10(max(1, np.abs(bounds).max() / np.ptp(bounds, axis=1).max())))
    box = " × ".join(f"[{low + 0:.{digits}g}, {high:.{digits}g}]" for low, high in bounds)
    place = ", ".join(f"{each:.{digits}g}" for each in max(comm.allgather(worst))[1])
    return f"Most of the error arises in {box}, and most of all near ({place}). "


def _holders(candidate: Candidate, points: Array) -> Mask:
    refinement = candidate.scales.nesting.refinement
    among = refinement.children_of(np.unique(locate(refinement.coarse, points)[1]))
    return np.isin(np.arange(refinement.owned), locate(refinement.mesh, points, among)[1])
