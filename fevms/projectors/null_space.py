"""Solves with an operator that is singular, or nearly so, on a few known functions Z.

Write x = Zc + y, with y zero at one unknown for each function. The matrix gives y. The levels c follow from
the equations tested with Z, in which the strong terms cancel, so these take AZ and AᵀZ from the form.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.inverse import Inverse
from fevms.algebra.layout import Layout
from fevms.errors import IncompatibleError, InputError, InputWarning, SingularError, warn
from fevms.parallel import anywhere

# A sum has cancelled if it is below this share of its own terms. Rounding leaves 1e-16 to 1e-14 of them.
ROUND_OFF = 1e-12
# The same for terms that come from a solve or from a user's interpolant, which lose some more digits.
COMPUTED = 1e-9
# The same for the divergence theorem on curved cells, where quadrature is inexact. An open boundary leaves
# whole terms.
QUADRATURE = 1e-3
# A mode whose energy is above this share of its terms gets nine digits from the matrix alone, and above the
# second share seven. They choose between two routes to the same solution, and decide no null space.
WEAK, WEAK_FOR_ITERATIONS = 1e-7, 1e-9
# An imbalance, relative to the sum of the load's magnitudes, that quadrature or interpolation may cause.
_UNNOTICED, _FORGIVEN = 1e-6, 1e-4

_NET_SOURCE = (
    "the problem has no solution, and could have no unique solution: any multiple of {name} can be added to "
    "u, and against it the sources and boundary fluxes add up to {net:.4g}, not 0; that is {share:.2%} of "
    "their size. Balance them, or add a Dirichlet or Robin condition or a reaction term."
)
_NET_INFLOW = (
    "the flow is enclosed{place}, but its boundary data have a net inflow or outflow of {net:.4g}, an "
    "imbalance of {share:.2%}. Balance them, or leave a part of the boundary open."
)


@dataclass(frozen=True)
class Mode:
    """A function that may be in an operator's null space.

    Attributes:
        vector: Its coefficients, as one column.
        weigh: Returns the mass matrix times the vector, for means.
        auxiliary: Whether it is a constant pressure.
        place: Words that locate it, if the domain has several connected parts.
    """

    name: str
    vector: Array
    weigh: Callable[[], Array]
    auxiliary: bool = False
    place: str = ""


@dataclass(frozen=True)
class WeakModes:
    """The functions Z on which the strong terms of an operator A cancel, and what its other terms do there.

    Attributes:
        images, adjoint_images: AZ and AᵀZ at the free unknowns, without the terms that cancel.
        products, magnitudes: ZᵀAZ, and the sum of the magnitudes of the terms in each of its entries.
        exact: The modes whose adjoint images come from the weak terms alone.
        conserved: The modes in an enclosed flow that only advection acts on. It moves their total about,
            and changes that by an error of the discretization alone.
        advected: Returns AᵀZ for the values that the form's coefficients have at the time of the call.
    """

    layout: Layout
    modes: Sequence[Mode]
    images: Array
    adjoint_images: Array
    products: Array
    magnitudes: Array
    exact: Mask
    conserved: Mask
    advected: Callable[[], Array] | None = None

    @classmethod
    def null(cls, layout: Layout, modes: Sequence[Mode]) -> WeakModes:
        """Describe functions that an operator and its adjoint are known to send to zero."""
        count = len(modes)
        images, products, every = (
            np.zeros((layout.owned, count)),
            np.zeros((count, count)),
            np.ones(count, bool),
        )
        return cls(layout, modes, images, images, products, products, every, ~every)

    @cached_property
    def vectors(self) -> Array:
        return np.hstack([mode.vector for mode in self.modes])

    def only(self, chosen: Mask) -> WeakModes | None:
        """Return some of the modes, or None if none is chosen."""
        if chosen.all() or not chosen.any():
            return self if chosen.any() else None
        modes, block = (
            [self.modes[index] for index in np.flatnonzero(chosen).tolist()],
            np.ix_(chosen, chosen),
        )
        images = self.images[:, chosen], self.adjoint_images[:, chosen]
        products = self.products[block], self.magnitudes[block]
        return WeakModes(self.layout, modes, *images, *products, self.exact[chosen], self.conserved[chosen])

    def combined(self, factors: Array, leading: Indices) -> list[Mode]:
        """Return the combination of modes for each column of factors, named after its leading mode."""

        def combination(column: Array, leader: Mode) -> Mode:
            terms = [(factor, mode) for factor, mode in zip(column, self.modes, strict=True) if factor]
            if len(terms) == 1:
                return leader
            return replace(
                leader,
                name=" together with ".join(mode.name for _, mode in terms),
                vector=self.vectors @ column[:, None],
                weigh=lambda: np.sum([factor * mode.weigh() for factor, mode in terms], axis=0),
            )

        return [combination(column, self.modes[i]) for column, i in zip(factors.T, leading, strict=True)]


class _Elimination:
    """Gaussian elimination of a small matrix, in which an entry is zero if its own terms cancel.

    No two entries are compared in size, so the rank does not depend on the units of any row or column.

    Attributes:
        rows, columns: The positions of the pivots.
        other_rows, other_columns: The rest.
        left, right: A null vector of the transpose for each other row, and of the matrix for each other
            column.
    """

    def __init__(self, matrix: Array, magnitudes: Array) -> None:
        count = len(matrix)
        rest, sizes, left, right = matrix.copy(), magnitudes + np.abs(matrix), np.eye(count), np.eye(count)
        pivots = []
        while (clear := np.abs(rest) > ROUND_OFF * sizes).any():
            rest *= clear
            shares = (
                np.abs(rest) / np.where(clear, sizes, 1) * (1 + np.eye(count))
            )  # the diagonal comes first
            i, j = np.unravel_index(shares.argmax(), shares.shape)
            down, across = rest[:, j] / rest[i, j], rest[i] / rest[i, j]
            left -= np.outer(left[:, i], down)
            right -= np.outer(right[:, j], across)
            sizes = sizes + np.outer(np.abs(down), sizes[i]) + np.outer(sizes[:, j], np.abs(across))
            rest -= np.outer(down, rest[i])
            rest[i], rest[:, j] = 0, 0
            pivots.append((i, j))
        self.rows, self.columns = np.array(pivots, int).reshape(-1, 2).T
        self.other_rows, self.other_columns = (
            np.setdiff1d(np.arange(count), each) for each in (self.rows, self.columns)
        )
        self.left, self.right = left[:, self.other_rows], right[:, self.other_columns]
        self.inverse = _inverse(matrix[np.ix_(self.rows, self.columns)])


class NullSpace:
    """The functions that an operator sends to zero. Solutions are orthogonal to its modes in L².

    Args:
        modes, adjoint_modes: The known functions from which the null vectors of the operator and of its
            adjoint were found. They are those vectors, unless weak or advective terms deform them.
        free: Sets the fixed unknowns of columns to zero.
        drift: Returns, for a solution, by how much advection changes the total of each adjoint mode.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        modes: Sequence[Mode],
        vectors: Array,
        adjoint_modes: Sequence[Mode],
        adjoint_vectors: Array,
        free: Callable[[Array], Array],
        drift: Callable[[Array], Array] | None = None,
    ) -> None:
        self.comm, self.modes, self.vectors, self.adjoint_vectors = comm, modes, vectors, adjoint_vectors
        self._adjoint_modes, self._drift = adjoint_modes, drift
        self._weights, self._adjoint_weights = (
            free(np.hstack([mode.weigh() for mode in each])) for each in (modes, adjoint_modes)
        )
        self._negligible = np.zeros(len(modes))
        self._inverses: dict[tuple[int, int], Array] = {}

    def normalized(self, x: Array, transpose: bool = False) -> Array:
        """Return x less its part in the null space: for a constant, less its mean."""
        if transpose:
            return self._removed(x, self.adjoint_vectors, self._adjoint_weights)
        return self._removed(x, self.vectors, self._weights)

    def balanced(self, load: Array, transpose: bool = False) -> Array:
        """Return a right-hand side less the uniform source that makes it incompatible."""
        if transpose:
            return self._removed(load, self._weights, self.vectors)
        return self._removed(load, self._adjoint_weights, self.adjoint_vectors)

    def require_compatible(
        self, residual: Array, apply: Callable[[Array], Array], x: Array, values: Array, leaks: bool = False
    ) -> None:
        """Refuse a problem that has no solution.

        Args:
            residual: The load less A times x.
            apply: A.
            values: The Dirichlet data, which x has.
            leaks: Whether to allow a net inflow, as the coarse interpolant of balanced velocities has.
        """
        auxiliary = np.array([mode.auxiliary for mode in self._adjoint_modes])
        nets = np.abs(_dot(self.comm, self.adjoint_vectors, residual))[:, 0] * ~(auxiliary & leaks)
        if (nets <= self._negligible).all():
            return
        signs = np.random.default_rng(self.comm.rank).standard_normal(x.shape)
        images = apply(np.hstack([x, values, x * signs]))
        images[:, :1] += residual
        loads, data, terms = _dot(self.comm, np.abs(images), np.abs(self.adjoint_vectors))
        # Where load and data are nothing but round-off, their terms before they cancel set the scale.
        sizes = loads + data + terms * np.where(auxiliary, QUADRATURE, COMPUTED)
        self._negligible = COMPUTED * sizes
        if self._drift is not None and (nets > _UNNOTICED * sizes).any():
            nets = np.where(nets > _UNNOTICED * sizes + self._drift(x), nets, 0)
        for mode, net, size in zip(self._adjoint_modes, nets, sizes, strict=True):
            if net > _FORGIVEN * size:
                complaint = _NET_INFLOW if mode.auxiliary else _NET_SOURCE
                words = {"name": mode.name + mode.place, "place": mode.place}
                raise IncompatibleError(complaint.format(net=net, share=net / size, **words))
            if net > _UNNOTICED * size:
                warn(
                    InputWarning,
                    f"the data are slightly out of balance for {mode.name}{mode.place}. The excess is taken "
                    "for an error of quadrature or interpolation, and is spread evenly over the domain.",
                )

    def _removed(self, x: Array, along: Array, tests: Array) -> Array:
        if (pair := (id(along), id(tests))) not in self._inverses:  # both are attributes
            self._inverses[pair] = _inverse(_dot(self.comm, tests, along))
        return x - np.dot(along, self._inverses[pair] @ _dot(self.comm, tests, x))


class DeflatedInverse:
    """The inverse of an operator with weak modes, or its pseudo-inverse if it is singular on some of them.

    Args:
        pinned: The inverse of the matrix with one more fixed unknown for each mode.
        free: Sets the fixed unknowns of columns to zero.

    Attributes:
        null_space: The operator's null space, or None if it has none.
    """

    def __init__(self, pinned: Inverse, weak: WeakModes, free: Callable[[Array], Array]) -> None:
        self._pinned, self._weak, self._comm = pinned, weak, weak.layout.comm
        responses = self._responses(weak.images)
        # The Schur complement of the levels has a second part, through y.
        indirect = _dot(self._comm, weak.adjoint_images, responses)
        terms = _dot(self._comm, np.abs(weak.adjoint_images), np.abs(responses))
        counts = (np.abs(indirect) > COMPUTED * terms) & ~weak.conserved[:, None]
        self._levels = levels = _Elimination(
            weak.products - indirect * counts, weak.magnitudes + terms * counts
        )
        self._shapes = (weak.vectors - responses)[:, levels.columns]
        self.null_space: NullSpace | None = None
        if len(levels.other_rows):
            adjoint = self._responses(weak.adjoint_images @ levels.left, transpose=True)
            self.null_space = NullSpace(
                self._comm,
                weak.combined(levels.right, levels.other_columns),
                (weak.vectors - responses) @ levels.right,
                weak.combined(levels.left, levels.other_rows),
                weak.vectors @ levels.left - adjoint,
                free,
                _drift(weak, levels.left),
            )

    def solve(self, b: Array, transpose: bool = False) -> Array:
        null, weak, levels = self.null_space, self._weak, self._levels
        b = b if null is None else null.balanced(b, transpose)
        x = self._pinned.solve(b, transpose)
        if len(levels.rows) and transpose:
            x = x + np.dot(self._adjoint_shapes, levels.inverse.T @ _dot(self._comm, self._shapes, b))
        elif len(levels.rows):
            nets = _dot(self._comm, weak.vectors, b) - _dot(self._comm, weak.adjoint_images, x)
            x = x + np.dot(self._shapes, levels.inverse @ nets[levels.rows])
        return x if null is None else null.normalized(x, transpose)

    @cached_property
    def _adjoint_shapes(self) -> Array:
        weak, rows = self._weak, self._levels.rows
        return weak.vectors[:, rows] - self._responses(weak.adjoint_images[:, rows], transpose=True)

    def _responses(self, loads: Array, transpose: bool = False) -> Array:
        return self._pinned.solve(loads, transpose) if anywhere(self._comm, loads.any()) else loads


class Levels:
    """Sets the amplitudes of the near-null modes in a solution, for methods that factorize nothing.

    Args:
        weak: The operator's weak modes. Without any, solutions pass unchanged.
        free: Sets the fixed unknowns of columns to zero.

    Attributes:
        null_space: The combinations of the modes that the operator sends to zero, or None.
        shapes: The modes whose levels the weak terms set.
        duals, tests: The functionals that give those levels, from a solution and from its load.
        is_complete: False if the null space of the operator or of its adjoint is not made of the modes alone.
    """

    def __init__(self, weak: WeakModes | None, free: Callable[[Array], Array]) -> None:
        self.weak, self.is_complete = weak, True
        self.null_space: NullSpace | None = None
        if weak is None:
            return
        comm, levels = weak.layout.comm, _Elimination(weak.products, weak.magnitudes)
        if not weak.exact[levels.rows].all():
            raise SingularError(
                f"the level of {weak.modes[levels.columns[0]].name} rests on a term that is far weaker "
                'than the advection, and an iteration cannot find it. Use method="direct".'
            )
        self.shapes = weak.vectors[:, levels.columns]
        self.tests, self.duals = (
            each[:, levels.rows] @ levels.inverse.T for each in (weak.vectors, weak.adjoint_images)
        )
        null = _cancel(comm, weak.images, levels.right)
        self.is_complete = bool(null.all() and _cancel(comm, weak.adjoint_images, levels.left).all())
        if null.any():
            right, left = levels.right[:, null], levels.left[:, null]
            self.null_space = NullSpace(
                comm,
                weak.combined(right, levels.other_columns[null]),
                weak.vectors @ right,
                weak.combined(left, levels.other_rows[null]),
                weak.vectors @ left,
                free,
            )

    def of_solution(self, load: Array) -> Array:
        """Return the levels that the weak terms give the solution for this load."""
        assert self.weak is not None
        return _dot(self.weak.layout.comm, self.tests, load)

    def adjusted(self, x: Array, load: Array | None = None) -> Array:
        """Return a solution with the levels that its load implies, and none of the null space.

        Without a load, x is a correction to such a solution.
        """
        if self.weak is not None and self.shapes.shape[1]:
            wanted = 0.0 if load is None else self.of_solution(load)
            x = x + np.dot(self.shapes, wanted - _dot(self.weak.layout.comm, self.duals, x))
        return x if self.null_space is None else self.null_space.normalized(x)


def pivot_rows(layout: Layout, vectors: Array) -> Indices:
    """Return a global row for each column, such that the columns are most independent on those rows."""
    rest, chosen = vectors / largest(layout.comm, vectors).clip(np.finfo(float).tiny), []
    for column in range(vectors.shape[1]):
        sizes = np.abs(rest[:, column]).round(9)  # so that round-off breaks no tie
        best = int(sizes.argmax()) if len(sizes) else 0
        offers = layout.comm.allgather((sizes.max(initial=0), layout.start + best, rest[best : best + 1]))
        size, row, pivot = max(offers, key=lambda offer: offer[0])
        if size == 0:
            raise InputError("the functions in null_space must be independent of one another")
        others = np.flatnonzero(pivot[0])
        rest[:, others] -= rest[:, column, None] * pivot[:, others] / pivot[0, column]
        chosen.append(row)
    return np.array(chosen, np.int64)


def largest(comm: MPI.Comm, vectors: Array) -> Array:
    """Return the largest magnitude in each column, over all ranks."""
    sizes = np.abs(vectors).max(axis=0, initial=0)
    comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return sizes


def _drift(weak: WeakModes, combinations: Array) -> Callable[[Array], Array] | None:
    advected, factors = weak.advected, np.abs(combinations.T) * weak.conserved
    if advected is None or not factors.any():
        return None
    # The adjoint's null vector is not quite the mode, which the factor 2 allows for.
    return lambda x: 2 * factors @ np.abs(_dot(weak.layout.comm, advected(), x))[:, 0]


def _cancel(comm: MPI.Comm, images: Array, combinations: Array) -> Mask:
    """Return for which combinations of columns the terms cancel in every row."""
    remains = np.abs(images @ combinations) > COMPUTED * np.abs(images) @ np.abs(combinations)
    return np.asarray(comm.allreduce(remains.sum(axis=0)) == 0)


def _dot(comm: MPI.Comm, tests: Array, columns: Array) -> Array:
    products = np.ascontiguousarray(np.dot(tests.T, columns))  # For one column, @ does not reach BLAS.
    comm.Allreduce(MPI.IN_PLACE, products)
    return products


def _inverse(matrix: Array) -> Array:
    """Invert a small matrix whose rows have units of their own."""
    sizes = np.abs(matrix).max(axis=1, initial=0)
    return np.linalg.inv(matrix / sizes[:, None]) / sizes
