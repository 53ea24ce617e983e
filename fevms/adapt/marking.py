"""Chooses the cells to bisect."""

from mpi4py import MPI

import numpy as np

from fevms.adapt.candidate import Change, Trial
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.scales.local import THIN, divisible, stretch
from fevms.scales.points import locate

_BINS_PER_OCTAVE, _OCTAVES = 8, 100
_DOMINANT = 0.03  # a cell with this part of the whole error is halved twice


def threshold(comm: MPI.Comm, shares: Array, fraction: float) -> float:
    """Dörfler's rule: about the largest value such that the shares above it make up a fraction of all."""
    largest = comm.allreduce(shares.max(initial=0), MPI.MAX)
    if largest == 0:
        return np.inf
    # Bins that do not start at the largest share keep cells together that only round-off tells apart.
    top = 1.01 * largest
    bins = (-_BINS_PER_OCTAVE * np.log2(np.maximum(shares / top, 0.5**_OCTAVES))).astype(int)
    sums = np.cumsum(comm.allreduce(np.bincount(bins, shares, _BINS_PER_OCTAVE * _OCTAVES + 1).astype(float)))
    return float(top * 0.5 ** ((np.searchsorted(sums, fraction * sums[-1]) + 1) / _BINS_PER_OCTAVE))


def halvings(trial: Trial, change: Change, excess: float, stalled: bool) -> Indices:
    """How often to halve each owned fine cell, for an estimate that is `excess` times too large."""
    nesting, refinement = trial.scales.nesting, trial.scales.nesting.refinement
    comm, allowed = nesting.comm, divisible(refinement)
    aim, times = change.size / excess, np.zeros(refinement.owned, int)

    def mark(shares: Array, reduction: float) -> None:
        shares = shares * allowed
        chosen = shares >= threshold(comm, shares, float(np.clip(1 - 0.5 * reduction, 0.5, 0.9)))
        dominant = (shares > _DOMINANT * comm.allreduce(shares.sum())) & (reduction < 0.1)
        np.maximum(times, chosen * (1 + dominant), out=times)

    local = np.sqrt(comm.allreduce(change.surplus.sum()))
    if change.at_nodes > aim:
        highest = comm.allreduce((change.heights * allowed).max(initial=0), MPI.MAX)
        times[:] = allowed & (change.heights > highest * np.clip(aim / change.at_nodes / 4, 0.1, 0.25))
    if local > min(aim / 2, change.size / 4):
        mark(change.surplus, min(aim / local, 1) ** 2)
    # An error that has spread from elsewhere is in proportion to its energy there.
    if change.in_the_mean > max(2 * local, aim / 2):
        mark(change.heights**2 * trial.volumes ** (1 - 2 / refinement.dimension), 1 / excess)
    if stalled:
        mark(change.squares, 1)
    if (doubtful := change.at_probes > aim).any():
        holders = _holders(trial, change.probes[doubtful]) & allowed & (change.heights > aim / 8)
        times = np.maximum(times, holders)
    return times


def cut_halvings(trial: Trial, tolerance: float) -> Indices:
    """How often to halve the cells in which a value jumps, if they keep the estimate above the tolerance."""
    refinement = trial.scales.nesting.refinement
    if trial.cut is None or trial.floor <= tolerance:
        return np.zeros(refinement.owned, int)
    return ((trial.cut > 0) & divisible(refinement)) * (1 + (trial.floor > 2 * tolerance))


def unresolved_across(trial: Trial, change: Change) -> Mask:
    """The thin cells whose error varies across them, and not mainly along them."""
    ratios, axes = stretch(trial.scales.nesting.refinement)
    along, across = (np.einsum("ci,cij,cj->c", axes[:, k], change.slopes, axes[:, k]) for k in (0, -1))
    return (ratios > THIN) & (across > along)


def whereabouts(trial: Trial, change: Change) -> str:
    """Where most of the error arises, in words."""
    refinement, comm = trial.scales.nesting.refinement, trial.scales.nesting.comm
    shares = change.surplus if refinement.is_local else change.squares
    geometry, chosen = refinement.mesh.geometry, np.flatnonzero(shares >= threshold(comm, shares, 0.8))
    x = geometry.x[geometry.dofmaps[0][chosen], : geometry.dim]
    bounds = np.array([-x.min(axis=(0, 1), initial=np.inf), x.max(axis=(0, 1), initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    if not np.isfinite(bounds).all():
        return ""
    worst = (
        (shares[chosen].max(), x[shares[chosen].argmax()].mean(axis=0).tolist()) if len(chosen) else (0, [])
    )
    digits = 3 + int(np.log10(max(1, np.abs(bounds).max() / bounds.sum(axis=0).max())))
    box = " × ".join(f"[{-low + 0:.{digits}g}, {high:.{digits}g}]" for low, high in bounds.T)
    place = ", ".join(f"{each:.{digits}g}" for each in max(comm.allgather(worst))[1])
    return f"Most of the error arises in {box}, and most of all near ({place}). "


def _holders(trial: Trial, points: Array) -> Mask:
    refinement = trial.scales.nesting.refinement
    among = refinement.children_of(np.unique(locate(refinement.coarse, points)[1]))
    return np.isin(np.arange(refinement.owned), locate(refinement.mesh, points, among)[1])
