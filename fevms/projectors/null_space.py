"""Functions that an operator may send to zero, and the inverse of an operator that does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.inverse import Inverse
from fevms.algebra.layout import Layout
from fevms.errors import IncompatibleError, InputError, InputWarning, warn

# An imbalance, relative to the sum of the load's magnitudes, that quadrature or interpolation may cause.
_UNNOTICED, _FORGIVEN = 1e-6, 1e-4

_NET_SOURCE = (
    "the problem has no solution, and could have no unique solution: any multiple of {name} can be added to "
    "u, and against it the sources and boundary fluxes add up to {net:.4g}, not 0; that is {share:.2%} of "
    "their size. Balance them, or add a Dirichlet or Robin condition or a reaction term."
)
_NET_INFLOW = (
    "the flow is enclosed, but its boundary data have a net inflow or outflow of {net:.4g}, an imbalance of "
    "{share:.2%}. Balance them, or leave a part of the boundary open."
)


@dataclass(frozen=True)
class Mode:
    """A function that may be in an operator's null space.

    Attributes:
        vector: Its coefficients, as one column.
        weigh: Gives the load of which it is the density, for means.
        slack: How far the terms of a row may fail to cancel on it.
        auxiliary: Whether it is a constant pressure.
    """

    name: str
    vector: Array
    weigh: Callable[[], Array]
    slack: float
    auxiliary: bool = False


def annihilates(
    comm: MPI.Comm,
    apply: Callable[[Array], Array],
    mode: Mode,
    free: Callable[[Array], Array],
    rows: Sequence[Mask],
) -> bool:
    """Whether a map's free rows cancel on a mode, each measured against the size of its own terms.

    Args:
        rows: The rows of each field, which has units of its own.
    """
    signs = np.random.default_rng(comm.rank).standard_normal((len(mode.vector), 3))
    images = apply(np.hstack([mode.vector, mode.vector * signs]))
    allowed = mode.slack * (np.abs(images[:, 1:]) + np.abs(free(images[:, 1:]))).sum(axis=1)
    for field in rows:  # some rows hold nothing but round-off
        largest = comm.allreduce(np.abs(images[field, 1:]).max(initial=0), MPI.MAX)
        allowed[field] += max(1e-4 * mode.slack, 1e-14) * largest
    return not comm.allreduce(int((np.abs(free(images[:, :1]))[:, 0] > allowed).any()))


def telling_rows(layout: Layout, vectors: Array) -> Indices:
    """Global rows, one per column, on which the columns are as independent as elimination finds them."""
    rest, chosen = vectors / _largest(layout.comm, vectors), []
    for column in range(vectors.shape[1]):
        sizes = np.abs(rest[:, column]).round(9)  # so that round-off breaks no tie
        best = int(sizes.argmax()) if len(sizes) else 0
        offers = layout.comm.allgather((sizes.max(initial=0), layout.start + best, rest[best : best + 1]))
        size, row, pivot = max(offers, key=lambda offer: offer[0])
        if size == 0:
            raise InputError("the functions in null_space must be independent of one another")
        rest = rest - rest[:, column, None] * pivot / pivot[0, column]
        chosen.append(row)
    return np.array(chosen, np.int64)


class NullSpace:
    """The modes Z that an operator sends to zero. Solutions are orthogonal to them in L²."""

    def __init__(self, comm: MPI.Comm, modes: Sequence[Mode], free: Callable[[Array], Array]) -> None:
        self.comm, self.modes = comm, modes
        self.vectors = np.hstack([mode.vector for mode in modes])
        self.weights = np.hstack([mode.weigh() for mode in modes])
        self._sources = free(self.weights)
        self.adjoint_vectors = self.vectors
        self._negligible = np.zeros(len(modes))

    def normalized(self, x: Array, transpose: bool = False) -> Array:
        """x less its part in the null space: for a constant, less its mean."""
        return self._removed(x, self.adjoint_vectors if transpose else self.vectors, self.weights)

    def balanced(self, load: Array, transpose: bool = False) -> Array:
        """A load less the even source that keeps it from having a solution."""
        return self._removed(load, self._sources, self.vectors if transpose else self.adjoint_vectors)

    def require_compatible(
        self, residual: Array, apply: Callable[[Array], Array], x: Array, values: Array
    ) -> None:
        """Refuse a problem that has no solution.

        Args:
            residual: The load less A times x.
            apply: A.
            values: The Dirichlet data, which x has.
        """
        nets = np.abs(self.comm.allreduce(self.adjoint_vectors.T @ residual))[:, 0]
        if (nets <= self._negligible).all():
            return
        signs = np.random.default_rng(self.comm.rank).standard_normal(x.shape)
        images = apply(np.hstack([x, values, x * signs]))
        images[:, :1] += residual
        loads, data, terms = self.comm.allreduce(np.abs(images).T @ np.abs(self.adjoint_vectors))
        # Where load and data are nothing but round-off, their terms before they cancel set the scale.
        sizes = loads + data + terms * [max(mode.slack, 1e-9) for mode in self.modes]
        self._negligible = 1e-3 * _UNNOTICED * sizes
        for mode, net, size in zip(self.modes, nets, sizes, strict=True):
            if net > _FORGIVEN * size:
                complaint = _NET_INFLOW if mode.auxiliary else _NET_SOURCE
                raise IncompatibleError(complaint.format(name=mode.name, net=net, share=net / size))
            if net > _UNNOTICED * size:
                warn(
                    InputWarning,
                    f"the data are slightly out of balance for {mode.name}. The excess is taken for an error "
                    "of quadrature or interpolation, and is spread evenly over the domain.",
                )

    def _removed(self, x: Array, along: Array, tests: Array) -> Array:
        # For a single column, np.dot reaches BLAS where @ does not.
        products = self.comm.allreduce(np.hstack([np.dot(tests.T, along), np.dot(tests.T, x)]))
        count = along.shape[1]
        return x - np.dot(along, np.linalg.solve(products[:, :count], products[:, count:]))


@dataclass(frozen=True)
class PseudoInverse:
    """The inverse on the complement of a null space, from that of the operator with some unknowns pinned."""

    pinned: Inverse
    null_space: NullSpace

    def solve(self, b: Array, transpose: bool = False) -> Array:
        null = self.null_space
        return null.normalized(self.pinned.solve(null.balanced(b, transpose), transpose), transpose)


def _largest(comm: MPI.Comm, vectors: Array) -> Array:
    sizes = np.abs(vectors).max(axis=0, initial=np.finfo(float).tiny)
    comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return sizes
