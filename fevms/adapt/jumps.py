"""Finds coefficients that jump inside fine cells or facets, or have features that the cells do not sample.

Quadrature puts such a jump in the wrong place, or misses the feature, and can do so alike on successive
meshes, which then agree on a wrong solution. Jumps are found by bisecting the segments from the middle of a
cell to its vertices. Thin layers and narrow peaks are found by branch and bound, with interval arithmetic.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial, reduce

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import has_type

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.errors import ResolutionWarning, warn
from fevms.meshes.periodic import Corners, is_periodic
from fevms.parallel import anywhere
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples
from fevms.scales.subdivision import vertex_weights

_BISECTIONS, _CONTINUOUS = 40, 1e-6
# A front counts as a jump if, over 2⁻⁶ of the way, it makes this share of the whole change.
_STEEP_BISECTIONS, _STEEP, _NOTICEABLE = 6, 0.25, 1e-3
# A jump this near a vertex counts as on it: a share of the cell, or of the coordinates' size.
_ON_VERTEX, _ROUND_OFF = 1e-6, 1024 * np.finfo(float).eps
_USUAL_WEIGHT = 10  # a jump of up to this many times the mean value is an ordinary one
# Branch and bound halves a cell this often, and follows at most so many pieces of each.
_DEPTH, _PIECES_PER_CELL = 20, 8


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
        unseen: The names of the values with a layer or a peak that mostly lies between quadrature points.
        at_seam: The names of the values that differ between the joined sides of a periodic mesh.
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
        self.unseen: list[str] = []
        self._formulas: list[Formula] = []
        self.at_seam: list[str] = []
        self._only_steep: set[str] = set()
        self._corners = Corners.of(domain) if is_periodic(domain) else None
        self.cells = np.zeros(domain.topology.index_map(top).size_local)
        for formula in in_cells:
            self._search(formula, partial(Samples.of_cells, domain, corners), top)
        for formula, facets in on_facets if top > 1 else []:
            self._search(formula, partial(_on_facets, domain, facets), top - 1)

    def warn(self, of_fronts: bool = True) -> None:
        """Warn of each value. A steep front is no cause for that in a search, which refines along it."""
        for name in self.fractions:
            if of_fronts or name in self.unseen or name not in self._only_steep:
                warn(ResolutionWarning, self.describe(name))
        for name in dict.fromkeys(self.at_seam):
            warn(
                ResolutionWarning,
                f"{name} jumps at the seam: it differs between the sides that the periodic mesh joins. "
                "Unless that jump is meant, give it the period of the mesh.",
            )

    def describe(self, name: str) -> str:
        """Say what is wrong with a value, and the remedy."""
        if name in self.unseen:
            return (
                f"{name} has a layer or a peak so thin that the fine cells miss it. Put its edges on lines "
                "of the coarse mesh, or refine there."
            )
        return (
            f"{name} jumps inside fine cells, so the error falls only like their width. "
            "Put the jump on a line of the coarse mesh."
        )

    def move_with(self, time: fem.Constant) -> bool:
        """Return whether another time could put the jumps or the features elsewhere."""
        return any(formula.has_features_that_follow(time) for formula in self._formulas)

    def _search(self, formula: Formula, vertices: Callable[[], Iterable[Samples]], dimension: int) -> None:
        self._formulas.append(formula)
        if self._jumps_at_seam(formula, vertices, dimension):
            self.at_seam.append(formula.name)
        if not (formula.known and formula.may_be_narrow):
            return
        state, space = self._state, self._state.function_space
        comm, degree = space.mesh.comm, space.ufl_element().embedded_superdegree
        comparisons, steep = formula.comparisons(state), formula.may_be_steep and not formula.uses(state)
        batches = [_inside(batch, dimension) for batch in vertices() if len(batch.cells)]
        peak, means = _magnitudes(formula, batches, comm)
        found = [np.zeros((5, 0))]
        for ends, sizes in batches:
            none = np.zeros(len(ends.cells))
            jumps = _switches(formula, comparisons, ends, means) if comparisons else none
            fronts = _fronts(formula, ends, peak) if steep else none
            # A comparison states a value on purpose, however small; the tail of a peak does not.
            negligible = peak * (_ROUND_OFF if comparisons else _NOTICEABLE)
            unseen = _unseen(formula, ends, dimension, degree, negligible)
            found.append(np.array([ends.cells, sizes, jumps, fronts, unseen]))
        rows = np.hstack(found)
        cells, sizes, jumps, fronts, unseen = rows[:, rows[0] < len(self.cells)]
        if not anywhere(comm, jumps.any()):
            self._only_steep.add(formula.name)
        jumps = np.maximum(jumps, np.where(fronts > _NOTICEABLE, np.minimum(fronts, 1), 0))
        # The edge of a large region grazes a few cells between their samples, on any mesh.
        missed, met = comm.allreduce(np.array([unseen.sum(), np.count_nonzero(jumps[unseen == 0])]))
        if missed > met:
            self.unseen.append(formula.name)
        if missed > met or comparisons:
            jumps = np.maximum(jumps, unseen)
        np.maximum.at(self.cells, cells.astype(int), jumps)
        cut, whole = comm.allreduce(np.array([jumps @ sizes, sizes.sum()]))
        if cut:
            self.fractions[formula.name] = max(float(cut / whole), self.fractions.get(formula.name, 0))

    def _jumps_at_seam(
        self, formula: Formula, vertices: Callable[[], Iterable[Samples]], dimension: int
    ) -> bool:
        """Return whether a formula in x has other values at the images of the points beside the seam."""
        if self._corners is None or not (
            formula.known and has_type(formula.expression, ufl.SpatialCoordinate)
        ):
            return False
        windings, domain, step = self._corners.windings, self._state.function_space.mesh, 0.0
        batches = [_inside(batch, dimension) for batch in vertices() if len(batch.cells)]
        for ends, _ in batches:
            beside = windings[ends.cells].any(axis=(1, 2))
            reference = np.broadcast_to(ends.reference, (*ends.shape, ends.reference.shape[2]))[beside]
            here, images = (Samples(domain, ends.cells[beside], reference) for _ in range(2))
            turns = np.rint(vertex_weights(domain.basix_cell(), reference) @ windings[here.cells])
            images.x = here.x - np.moveaxis(turns @ self._corners.periods, 2, 0)
            steps = np.abs(formula.at(here) - formula.at(images))
            step = max(step, steps.max(initial=0, where=np.isfinite(steps)))
        return anywhere(domain.comm, step > _NOTICEABLE * _magnitudes(formula, batches, domain.comm)[0])


def _on_facets(domain: mesh.Mesh, facets: Indices) -> list[Samples]:
    return [Samples.of_facets(domain, facets)]


def _inside(corners: Samples, dimension: int) -> tuple[Samples, Array]:
    """Return points just inside the vertices of some cells or facets, and about the size of each."""
    widths = np.sort(np.ptp(corners.x, axis=2), axis=0)[-dimension:]
    noise = _ROUND_OFF * np.abs(corners.x).max(axis=(0, 2)) / widths[0]
    return corners.toward_middle(np.clip(noise.max(), _ON_VERTEX, 0.1)), widths.prod(axis=0)


def _middles(ends: Samples) -> Samples:
    return Samples(ends.domain, ends.cells, ends.reference.mean(axis=1, keepdims=True))


def _values(formula: Formula, samples: Samples) -> Array:
    """Return the values with shape (components, cells, points), and zero for those that are not finite."""
    return np.nan_to_num(formula.at(samples).reshape(-1, *samples.shape), posinf=0, neginf=0)


class _Ways:
    """Segments from the middles of cells to their points, with the ends `near` and `far`."""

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
        return _values(self._formula, self.samples(points))[..., 0]

    def change(self, first: Array, second: Array) -> Array:
        return np.abs(self.values(first) - self.values(second)).max(axis=0)

    def bisect(self, in_far_half: Callable[[Array], Mask], times: int) -> None:
        for _ in range(times):
            halfway = (self.near + self.far) / 2
            far = in_far_half(halfway).reshape(-1, 1, 1)
            self.near, self.far = np.where(far, halfway, self.near), np.where(far, self.far, halfway)


def _magnitudes(
    formula: Formula, batches: list[tuple[Samples, Array]], comm: MPI.Comm
) -> tuple[float, Array]:
    """Return the peak of a formula's magnitude, and the means of that magnitude and of its reciprocal."""
    peak, sums = 0.0, np.zeros(3)
    for ends, sizes in batches:
        magnitudes = np.abs(_values(formula, _middles(ends))).max(axis=0)[:, 0]
        with np.errstate(all="ignore"):
            sums += [sizes.sum(), sizes @ magnitudes, sizes @ (1 / magnitudes)]
        peak = max(peak, magnitudes.max())
    sums = comm.allreduce(sums)
    return comm.allreduce(peak, MPI.MAX), sums[1:] / (sums[0] or 1)


def _switches(formula: Formula, comparisons: list[Expr], ends: Samples, means: Array) -> Array:
    """Return each cell's largest jump where a comparison changes, relative to the values in the cell.

    A jump counts for more if it dwarfs the mean of the value, as at a small strong source, or that of its
    reciprocal, as at a thin insulator.
    """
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
        relative = step / np.maximum(np.maximum(size, step), np.finfo(float).tiny)
        sides = np.array([np.abs(ways.values(side)).max(axis=0) for side in (ways.near, ways.far)])
        with np.errstate(all="ignore"):
            weights = np.ptp([sides, 1 / sides], axis=1) / means[:, None]
        weight = np.nan_to_num(weights, posinf=0).max(axis=0) / _USUAL_WEIGHT
        jumps[switching] = np.where(relative > _CONTINUOUS, np.maximum(relative, weight), 0)
    return jumps.max(axis=1)


def _fronts(formula: Formula, ends: Samples, peak: float) -> Array:
    """Return for each cell the height of a front that is far thinner than it, as a share of the peak."""
    changes = np.abs(_values(formula, ends) - _values(formula, _middles(ends))).max(axis=0)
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
    return fronts.max(axis=1) / (peak or 1)


def _unseen(formula: Formula, ends: Samples, dimension: int, degree: int, negligible: float) -> Mask:
    """Return which cells hold a value far outside the range of those at their quadrature points."""
    domain, position = ends.domain, ufl.SpatialCoordinate(ends.domain)
    # A simplex is a cube with some corners merged, so that one rule divides all cells.
    count = ends.reference.shape[1]
    corners = range(count) if count == 2**dimension else [i.bit_length() for i in range(2**dimension)]
    pieces, owners = ends.reference[:, list(corners)], np.arange(len(ends.cells))

    def bounds(hull: Samples) -> tuple[Array, Array]:
        box = hull.x.min(axis=2, keepdims=True), hull.x.max(axis=2, keepdims=True)
        low, high = formula.bounds({position: box}, _middles(hull))
        return low.reshape(-1, len(hull.cells)), high.reshape(-1, len(hull.cells))

    def expected(samples: Samples) -> tuple[Array, Array]:
        values = _values(formula, samples)
        low, high = values.min(axis=2), values.max(axis=2)
        slack = 2 * (high - low) + _NOTICEABLE * np.abs(values).max(axis=2) + negligible
        return low - slack, high + slack

    (least, most), (low, high) = expected(ends), bounds(ends)
    # A singularity passes every sample on every mesh, and is left to the estimate.
    open_cells = ((low < least) | (high > most)).any(axis=0) & np.isfinite([low, high]).all(axis=(0, 1))
    unseen = np.zeros(len(owners), bool)
    if not open_cells.any():
        return unseen
    pieces, owners = np.broadcast_to(pieces, (len(owners), *pieces.shape[1:]))[open_cells], owners[open_cells]
    gauss = np.append(basix.make_quadrature(basix.CellType.interval, 2 * degree + 2)[0], [0, 1])
    points = _blend(gauss, dimension) @ (pieces[:1] if len(ends.reference) == 1 else pieces)
    least[:, owners], most[:, owners] = expected(Samples(domain, ends.cells[owners], points))
    halves = np.array(
        [
            reduce(np.kron, [_blend(np.array(half), 1) for half in choice])
            for choice in itertools.product([(0, 0.5), (0.5, 1)], repeat=dimension)
        ]
    )
    for _ in range(_DEPTH):
        hull = Samples(domain, ends.cells[owners], pieces)
        (low, high), middle = bounds(hull), _values(formula, _middles(hull))[..., 0]
        unseen[owners[((middle < least[:, owners]) | (middle > most[:, owners])).any(axis=0)]] = True
        kept = ((low < least[:, owners]) | (high > most[:, owners])).any(axis=0) & ~unseen[owners]
        kept[kept] = _thinned(owners[kept])
        if not kept.any():
            break
        pieces = (halves @ pieces[kept][:, None]).reshape(-1, *pieces.shape[1:])
        owners = owners[kept].repeat(len(halves))
    return unseen


def _blend(along: Array, dimension: int) -> Array:
    """Return the weights of a cube's corners at the tensor product of some points of [0, 1]."""
    return reduce(np.kron, [np.column_stack([1 - along, along])] * dimension)


def _thinned(owners: Indices) -> Mask:
    """Choose a few evenly spaced entries from each run of equal ones."""
    _, starts, counts = np.unique(owners, return_index=True, return_counts=True)
    places, strides = np.arange(len(owners)) - starts.repeat(counts), -(-counts // _PIECES_PER_CELL)
    return places % strides.repeat(counts) == 0
