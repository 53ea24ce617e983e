"""Finds values that jump inside fine cells or facets.

Quadrature puts such a jump in the wrong place, and can do so alike on successive meshes, which then
agree on a wrong solution.
"""

from collections.abc import Iterable

import basix
import numpy as np

from fevms.algebra.arrays import Array
from fevms.equations.formula import Expr, Formula
from fevms.equations.samples import Samples
from fevms.equations.terms import Terms

_BISECTIONS = 40
_CONTINUOUS = 1e-6
# A jump this near a vertex counts as on it: a share of the cell, or of the coordinates' size.
_ON_VERTEX, _ROUND_OFF = 1e-6, 1024 * np.finfo(float).eps


class Cuts:
    """Where the values of an equation jump inside fine cells or facets.

    Attributes:
        fractions: By the name of each such value, the share of its cells or facets that a jump cuts. Each
            counts by the size of its jump, relative to the values in it.
        cells: For each owned fine cell, the largest such jump in it or on its facets.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms, domain = terms, terms.mesh
        top, corners = domain.topology.dim, basix.geometry(domain.basix_cell())
        self.fractions: dict[str, float] = {}
        self.cells = np.zeros(domain.topology.index_map(top).size_local)
        for name, formula in terms.values.items():
            if name != "exact" and formula.known and formula.comparisons(terms.state):
                self._search(formula, Samples.of_cells(domain, corners), top)
        for index, data in enumerate(terms.data if top > 1 else []):
            for formula in (each for each in data.values() if each.known and each.comparisons(terms.state)):
                self._search(formula, [Samples.of_facets(domain, terms.facets(index))], top - 1)

    def doubts(self) -> list[str]:
        return [
            f"{name} jumps inside fine cells, so the error falls only like their width. "
            "Put the jump on a line of the coarse mesh."
            for name in self.fractions
        ]

    def _search(self, formula: Formula, vertices: Iterable[Samples], dimension: int) -> None:
        comparisons, sums = formula.comparisons(self._terms.state), np.zeros(2)
        for corners in (batch for batch in vertices if len(batch.cells)):
            widths = np.sort(np.ptp(corners.x, axis=2), axis=0)[-dimension:]
            noise = _ROUND_OFF * np.abs(corners.x).max(axis=(0, 2)) / widths[0]
            ends = corners.toward_middle(np.clip(noise.max(), _ON_VERTEX, 0.1))
            jumps, sizes = _largest_jumps(formula, comparisons, ends), widths.prod(axis=0)
            owned = corners.cells < len(self.cells)
            np.maximum.at(self.cells, corners.cells[owned], jumps[owned])
            sums += np.array([jumps[owned] @ sizes[owned], sizes[owned].sum()])
        cut, whole = self._terms.comm.allreduce(sums)
        if cut:
            self.fractions[formula.name] = float(cut / whole)


def _largest_jumps(formula: Formula, comparisons: list[Expr], ends: Samples) -> Array:
    """For each cell, the largest relative jump on the ways from the middle of its points to each of them."""
    middles = ends.toward_middle(1.0)
    changes = formula.outcomes(comparisons, middles) != formula.outcomes(comparisons, ends)
    switching, jumps = changes.any(axis=0), np.zeros(ends.shape)
    if not switching.any():
        return jumps[:, 0]
    cells = ends.cells[np.nonzero(switching)[0]]
    near, far = (
        np.broadcast_to(each.reference, (*ends.shape, each.reference.shape[2]))[switching][:, None]
        for each in (middles, ends)
    )

    def values(points: Array) -> Array:
        return formula.at(Samples(ends.domain, cells, points)).reshape(-1, len(cells))

    def outcomes(points: Array) -> Array:
        return formula.outcomes(comparisons, Samples(ends.domain, cells, points))

    start, size = outcomes(near), np.maximum(np.abs(values(near)), np.abs(values(far))).max(axis=0)
    for _ in range(_BISECTIONS):
        halfway = (near + far) / 2
        before = (outcomes(halfway) == start).all(axis=0)[..., None]
        near, far = np.where(before, halfway, near), np.where(before, far, halfway)
    with np.errstate(all="ignore"):
        step = np.abs(values(near) - values(far)).max(axis=0)
        jumps[switching] = np.nan_to_num(step / np.maximum(size, step))
    return np.where(jumps > _CONTINUOUS, jumps, 0).max(axis=1)
