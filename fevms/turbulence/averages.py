"""Means and Reynolds stresses over time, and their profiles across the periodic axes."""

import itertools
import math
from dataclasses import dataclass
from os import PathLike

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import require_finite, to_function
from fevms.errors import InputError
from fevms.meshes import periods
from fevms.meshes.extent import round_off
from fevms.scales.elements import parts
from fevms.scales.samples import Samples
from fevms.time import checkpoint
from fevms.turbulence.inputs import lagrange_field
from fevms.turbulence.planes import Planes

# Products have twice a field's degree. Beyond these, by dimension, Basix takes long to make their element,
# and they are interpolated.
_HIGHEST_DEGREE = {1: 24, 2: 12, 3: 6}


@dataclass(frozen=True)
class Profiles:
    """Averages over time and over the planes across one axis.

    Attributes:
        axis: "x", "y" or "z".
        position: The place of each plane along it.
        mean: ⟨u⟩, with a row for each plane.
        covariance: ⟨uᵢuⱼ⟩ − ⟨uᵢ⟩⟨uⱼ⟩, a matrix for each plane or, for a scalar, its variance. A steady
            pattern within a plane counts as a fluctuation.
    """

    axis: str
    position: Array
    mean: Array
    covariance: Array


class Averages:
    """The mean of a field over time, and the covariance of its fluctuations: a velocity's Reynolds stresses.

    It integrates by the trapezoidal rule, so the steps may be uneven. Every method is collective.

    Args:
        u: The first state, a scalar or vector Lagrange Function on either scale. It is copied.
        time: The time of that state.
        start: The time from which to average, which may lie between two states. By default it is the first.

    Attributes:
        time: The time of the last state.

    Examples:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> from fevms.turbulence import Averages
        >>> u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("P", 1)))
        >>> averages = Averages(u, 0.0, start=1.0)
        >>> for time in (0.5, 1.25, 3.0):
        ...     u.x.array[:] = time
        ...     averages.add(u, time)
        >>> averages.mean.x.array.tolist()
        [2.0, 2.0, 2.0]
    """

    def __init__(self, u: fem.Function, time: float, *, start: float | None = None) -> None:
        u = lagrange_field(u)
        self.time, self.start = float(time), float(time if start is None else start)
        if not -math.inf < self.time <= self.start < math.inf:
            raise InputError(f"averages from t = {self.start:g} cannot begin with a state at t = {time:g}")
        self._space, self._shape, self._last = u.function_space, u.ufl_shape, u.x.array.copy()
        mesh, self._count = self._space.mesh, self._space.dofmap.bs
        self._own = own = parts(u.ufl_element())[0].element
        degree = max(own.degree, min(2 * own.degree, _HIGHEST_DEGREE[mesh.topology.dim]))
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("P", mesh.basix_cell(), degree, variant, discontinuous=own.discontinuous)
        self._products = products = fem.functionspace(mesh, element)
        self._to_products = own.tabulate(0, element.basix_element.points)[0, ..., 0].T.copy()
        # Each owned node of the products takes its value from the first cell that has it.
        self._sources = np.unique(products.dofmap.list, return_index=True)[1]
        self._sources = self._sources[: products.dofmap.index_map.size_local]
        self._pairs = list(itertools.combinations_with_replacement(range(self._count), 2))
        # The sums leave out the last state, whose weight is not known until the next one comes.
        self._mean, self._squares = (
            np.zeros_like(self._last),
            np.zeros((len(self._pairs), len(self._sources))),
        )
        self._weight = 0.0

    def __repr__(self) -> str:
        return f"<Averages from t = {self.start:g}, at t = {self.time:g}>"

    def add(self, u: fem.Function, time: float) -> None:
        """Take in the state at a later time."""
        u = lagrange_field(u)
        if u.function_space.mesh is not self._space.mesh or u.ufl_element() != self._space.ufl_element():
            raise InputError("all states of an average must be in the same space")
        if not self.time < time < math.inf:
            raise InputError(f"the times of an average must rise, and {time!r} follows {self.time!r}")
        require_finite(u.x.array, self._space.mesh.comm)
        if time > self.start:
            if self.time < self.start:
                self._last += (self.start - self.time) / (time - self.time) * (u.x.array - self._last)
                self.time = self.start
            weight = (self.time + time) / 2 - self.start
            self._include_last(self._mean, self._squares, weight)
            self._weight = weight
        self._last[:], self.time = u.x.array, float(time)

    @property
    def mean(self) -> fem.Function:
        """The mean over time, in the field's space."""
        return self._moments()[0]

    @property
    def covariance(self) -> dict[str, fem.Function]:
        """The means of the fluctuations' products, under "xx", "xy" and so on. A scalar's is "variance"."""
        names = ["xyz"[i] + "xyz"[j] for i, j in self._pairs] if self._shape else ["variance"]
        return dict(zip(names, self._moments()[1], strict=True))

    def over_volume(self) -> tuple[Array, Array]:
        """Return the means of `mean` and of `covariance` over the domain, the latter as a matrix."""
        mesh, (mean, covariance) = self._space.mesh, self._moments()
        degree = self._products.ufl_element().degree + mesh.topology.dim * mesh.geometry.cmaps[0].degree
        points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
        sums = np.zeros(1 + self._count + len(self._pairs))
        for samples in Samples.of_cells(mesh, points):
            values = np.dstack([np.ones(samples.shape), *map(samples.values, (mean, *covariance))])
            sums += np.tensordot(weights * np.abs(np.linalg.det(samples.jacobians)), values)
        volume, means, products = np.split(mesh.comm.allreduce(sums), [1, 1 + self._count])
        return (means / volume).reshape(self._shape), self.as_matrices(products / volume)

    def profiles(self, axis: str | None = None, at: ArrayLike | None = None) -> Profiles:
        """Return the averages over time and over the planes across an axis of a 2D or 3D mesh.

        Args:
            axis: "x", "y" or "z". By default it is the one axis that is not periodic.
            at: The places of the planes. By default each layer of cells has as many as the field's degree. A
                plane that misses the domain gives NaN.
        """
        mesh, (mean, covariance) = self._space.mesh, self._moments()
        axis = axis or profile_axis(mesh)
        if mesh.topology.dim == 1 or axis not in list("xyz"[: mesh.topology.dim]):
            raise InputError(
                'name the axis of a 2D or 3D mesh that the profiles run along, as "y"', key="axis"
            )
        planes = Planes(mesh, "xyz".index(axis), 2 * self._own.degree)
        position = planes.heights(max(self._own.degree, 1)) if at is None else np.array(at, float).ravel()
        # A fast mean flow must not take the digits of its fluctuations.
        offset, (first, second) = self.over_volume()[0].ravel(), np.transpose(self._pairs)
        sums = np.zeros((len(position), 1 + self._count + len(self._pairs)))
        nodal = np.column_stack([each.x.array for each in covariance])
        for row, height in zip(sums, position, strict=True):
            for samples, weights in planes.quadrature(height):
                u = samples.values(mean) - offset
                in_time = (
                    samples.basis(self._products)[..., 0] @ nodal[self._products.dofmap.list[samples.cells]]
                )
                products = in_time + u[..., first] * u[..., second]
                row += np.tensordot(weights, np.dstack([np.ones(samples.shape), u, products]))
        areas, means, products = np.hsplit(mesh.comm.allreduce(sums), [1, 1 + self._count])
        areas[areas == 0] = np.nan
        means = means / areas
        products = products / areas - means[:, first] * means[:, second]
        return Profiles(
            axis, position, (means + offset).reshape(-1, *self._shape), self.as_matrices(products)
        )

    def as_matrices(self, values: Array) -> Array:
        """Return symmetric matrices for values whose last axis is in the order of `covariance`."""
        places = np.zeros((self._count, self._count), int)
        for index, (i, j) in enumerate(self._pairs):
            places[i, j] = places[j, i] = index
        return values[..., places.reshape(*self._shape, *self._shape) if self._shape else 0]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the sums to a file, and to a second one whose name ends in "_covariance"."""
        facts = {"time": self.time, "start": self.start, "weight": self._weight}
        owned = self._space.dofmap.index_map.size_local * self._count
        columns = np.column_stack([self._mean, self._last])[:owned]
        checkpoint.write(f"{path}_covariance", self._products, self._squares.T, {"averages": facts})
        checkpoint.write(path, self._space, columns, {"averages": facts})

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on from what `save` wrote on any number of ranks, with its `start` and its `time`."""
        columns, header = checkpoint.read(path, self._space)
        squares, other = checkpoint.read(f"{path}_covariance", self._products)
        if (facts := header.get("averages")) is None or facts != other.get("averages"):
            raise InputError(f"{path}: this file and {path}_covariance do not hold the same averages")
        self._mean, self._last = (to_function(self._space, column).x.array.copy() for column in columns.T)
        self._squares = np.array(squares.T, float, order="C")
        self.time, self.start, self._weight = facts["time"], facts["start"], facts["weight"]

    def _include_last(self, mean: Array, squares: Array, weight: float) -> None:
        """Raise the sums' weight to this one with the last state. Only differences are squared."""
        change, share = self._last - mean, 1 - self._weight / weight
        mean += share * change
        by_cell = change.reshape(-1, self._count).T[:, self._space.dofmap.list] * np.sqrt(
            share * self._weight
        )
        at_nodes = (by_cell @ self._to_products).reshape(self._count, -1).take(self._sources, axis=1)
        for row, (i, j) in zip(squares, self._pairs, strict=True):
            row += at_nodes[i] * at_nodes[j]

    def _moments(self) -> tuple[fem.Function, list[fem.Function]]:
        if (duration := self.time - self.start) <= 0:
            raise InputError(f"the averages start at t = {self.start:g}, and no later state has been added")
        mean, squares = fem.Function(self._space, name="mean"), self._squares.copy()
        mean.x.array[:] = self._mean
        self._include_last(mean.x.array, squares, duration)
        return mean, [to_function(self._products, row / duration, "covariance") for row in squares]


def profile_axis(mesh: Mesh) -> str | None:
    """Return the axis that is left after averaging along the periods of a mesh, if just one is."""
    translations = periods(mesh)
    across = np.flatnonzero((np.abs(translations) <= 2 * round_off(mesh)).all(axis=0))
    return "xyz"[across[0]] if 0 < len(translations) == mesh.topology.dim - 1 and len(across) else None
