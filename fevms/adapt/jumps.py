"""Finds values that jump inside fine cells or facets.

Quadrature puts such a jump in the wrong place, and can do so alike on successive meshes, which then
agree on a wrong solution. Both searches bisect the ways from the middle of a cell to its vertices: one
toward where a comparison changes, the other toward where a formula such as tanh changes most.
"""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.parallel import anywhere
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples

_BISECTIONS, _CONTINUOUS = 40, 1e-6
# A front counts as a jump if, over 2⁻⁶ of the way, it makes this share of the whole change.
_STEEP_BISECTIONS, _STEEP, _NOTICEABLE = 6, 0.25, 1e-3
# A jump this near a vertex counts as on it: a share of the cell, or of the coordinates' size.
_ON_VERTEX, _ROUND_OFF = 1e-6, 1024 * np.finfo(float).eps


class Jumps:
    """Where some formulas jump inside fine cells or facets.

    Args:
        state: The solution. A comparison that involves it moves with it, and is left to the estimate.
        in_cells: The formulas that hold in the whole domain.
        on_facets: Pairs of a formula and the fine facets on which it holds.

    Attributes:
        fractions: By the name of each such value, the share of its cells or facets that a jump cuts. Each
            counts by the relative size of its jump.
        cells: For each owned fine cell, the largest such jump in it or on its facets.
    """

    def __init__(
        self,
        state: fem.Function,
        in_cells: Iterable[Formula],
        on_facets: Iterable[tuple[Formula, Indices]] = (),
    ) -> None:
        self._state, domain = state, state.function_space.mesh
        top, corners = domain.topology.dim, basix.geometry(domain.basix_cell())
        self.fractions: dict[str, float] = {}
        self._only_steep: set[str] = set()
        self.cells = np.zeros(domain.topology.index_map(top).size_local)
        for formula in in_cells:
            self._search(formula, lambda: Samples.of_cells(domain, corners), top)
        for formula, facets in on_facets if top > 1 else []:
            self._search(formula, lambda facets=facets: [Samples.of_facets(domain, facets)], top - 1)

    def doubts(self, of_fronts: bool) -> list[str]:
        """A front is no cause for doubt in a search, which refines until it hardly counts."""
        return [
            f"{name} jumps inside fine cells, so the error falls only like their width. "
            "Put the jump on a line of the coarse mesh."
            for name in self.fractions
            if of_fronts or name not in self._only_steep
        ]

    def _search(self, formula: Formula, vertices: Callable[..., Iterable[Samples]], dimension: int) -> None:
        comm, state = self._state.function_space.mesh.comm, self._state
        comparisons, steep = formula.comparisons(state), formula.may_be_steep and not formula.uses(state)
        if not (formula.known and (comparisons or steep)):
            return
        found, peak = [np.zeros((4, 0))], 0.0
        for corners in (batch for batch in vertices() if len(batch.cells)):
            widths = np.sort(np.ptp(corners.x, axis=2), axis=0)[-dimension:]
            noise = _ROUND_OFF * np.abs(corners.x).max(axis=(0, 2)) / widths[0]
            ends = corners.toward_middle(np.clip(noise.max(), _ON_VERTEX, 0.1))
            none = np.zeros(len(ends.cells))
            jumps = _switches(formula, comparisons, ends) if comparisons else none
            fronts, largest = _fronts(formula, ends) if steep else (none, 0.0)
            found.append(np.array([ends.cells, widths.prod(axis=0), jumps, fronts]))
            peak = max(peak, largest)
        rows = np.hstack(found)
        cells, sizes, jumps, fronts = rows[:, rows[0] < len(self.cells)]
        fronts = np.minimum(fronts / (comm.allreduce(peak, MPI.MAX) or 1), 1)
        if not anywhere(comm, jumps.any()):
            self._only_steep.add(formula.name)
        jumps = np.maximum(jumps, fronts * (fronts > _NOTICEABLE))
        np.maximum.at(self.cells, cells.astype(int), jumps)
        cut, whole = comm.allreduce(np.array([jumps @ sizes, sizes.sum()]))
        if cut:
            self.fractions[formula.name] = float(cut / whole)


class _Ways:
    """Some of the segments from the middles of cells to their points. `near` and `far` are their ends."""

    def __init__(self, formula: Formula, ends: Samples, chosen: Mask) -> None:
        self._formula, self._domain = formula, ends.domain
        self._cells: Indices = ends.cells[np.nonzero(chosen)[0]]
        self.near, self.far = (
            np.broadcast_to(each.reference, (*ends.shape, each.reference.shape[2]))[chosen][:, None]
            for each in (ends.toward_middle(1.0), ends)
        )

    def samples(self, points: Array) -> Samples:
        return Samples(self._domain, self._cells, points)

    def values(self, points: Array) -> Array:
        return np.nan_to_num(
            self._formula.at(self.samples(points)).reshape(-1, len(self._cells)), posinf=0, neginf=0
        )

    def change(self, first: Array, second: Array) -> Array:
        return np.abs(self.values(first) - self.values(second)).max(axis=0)

    def bisect(self, in_far_half: Callable[[Array], Mask], times: int) -> None:
        for _ in range(times):
            halfway = (self.near + self.far) / 2
            far = in_far_half(halfway).reshape(-1, 1, 1)
            self.near, self.far = np.where(far, halfway, self.near), np.where(far, self.far, halfway)


def _switches(formula: Formula, comparisons: list[Expr], ends: Samples) -> Array:
    """For each cell, the largest jump where a comparison changes, relative to the values in the cell."""
    changes = formula.outcomes(comparisons, ends.toward_middle(1.0)) != formula.outcomes(comparisons, ends)
    switching, jumps = changes.any(axis=0), np.zeros(ends.shape)
    if switching.any():
        ways = _Ways(formula, ends, switching)
        size = np.maximum(np.abs(ways.values(ways.near)), np.abs(ways.values(ways.far))).max(axis=0)
        start = formula.outcomes(comparisons, ways.samples(ways.near))
        ways.bisect(
            lambda at: (formula.outcomes(comparisons, ways.samples(at)) == start).all(axis=0), _BISECTIONS
        )
        step = ways.change(ways.near, ways.far)
        jumps[switching] = step / np.maximum(np.maximum(size, step), np.finfo(float).tiny)
    return np.where(jumps > _CONTINUOUS, jumps, 0).max(axis=1)


def _fronts(formula: Formula, ends: Samples) -> tuple[Array, float]:
    """For each cell, the height of a front that is far thinner than it; and the largest value at a middle."""
    middles = Samples(ends.domain, ends.cells, ends.reference.mean(axis=1, keepdims=True))
    inside, outside = (
        np.nan_to_num(formula.at(s).reshape(-1, *s.shape), posinf=0, neginf=0) for s in (middles, ends)
    )
    peak, changes = float(np.abs(inside).max()), np.abs(outside - inside).max(axis=0)
    fronts, changing = np.zeros(ends.shape), changes > _NOTICEABLE * peak
    if changing.any():
        ways = _Ways(formula, ends, changing)
        vertices = ways.far
        ways.bisect(lambda at: ways.change(at, ways.far) > ways.change(ways.near, at), _STEEP_BISECTIONS)
        step = ways.change(ways.near, ways.far)
        # What is steep at a vertex is a layer or a singularity on the mesh, which refining resolves.
        fronts[changing] = (
            step * (step > _STEEP * changes[changing]) * (ways.far != vertices).any(axis=(1, 2))
        )
    return fronts.max(axis=1), peak
