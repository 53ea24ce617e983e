"""A solution on one of the spaces that are tried, and how two such solutions differ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.errors import InputError
from fevms.green.solution import Solution
from fevms.projectors.projector import Projector
from fevms.scales.elements import Part, parts
from fevms.scales.geometry import push_forward
from fevms.scales.points import evaluate
from fevms.scales.scales import Scales

_NEGLIGIBLE = 1e-8  # a field this much smaller than another may be nothing but round-off


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution, with what it was solved from.

    Attributes:
        source: Whatever the caller wants back, such as the forms.
        floor: An error that no comparison would show, because quadrature misplaces a jump.
        cut: For each owned fine cell, the relative size of such a jump in it.
    """

    solution: Solution
    projector: Projector
    source: Any = None
    floor: float = 0.0
    cut: Array | None = None

    @property
    def scales(self) -> Scales:
        return self.projector.scales

    @property
    def unknowns(self) -> int:
        return self.scales.nesting.dofs.layout.size

    @cached_property
    def volumes(self) -> Array:
        """About the size of each owned fine cell, over that of the reference cell."""
        refinement = self.scales.nesting.refinement
        middles = np.tile(basix.geometry(refinement.cell).mean(axis=0), (refinement.owned, 1))
        jacobians = push_forward(refinement.mesh, np.arange(refinement.owned), middles)[1]
        if jacobians.shape[1] > jacobians.shape[2]:
            return np.sqrt(np.linalg.det(jacobians.swapaxes(1, 2) @ jacobians))
        return np.abs(np.linalg.det(jacobians))


@dataclass(frozen=True)
class Measure:
    """Besides u in L², the values at `probes` must meet the tolerance and, if `pointwise`, all others."""

    probes: Array
    pointwise: bool = False


class Change:
    """The difference between two trials, in the fields that are no flux or pressure.

    Attributes:
        size: The larger of `in_the_mean` and `at_nodes`.
        in_the_mean: The largest relative change: of each field in L², and, over the field's peak, of its
            coefficients in ū and of its values in u and ū at the probes.
        in_l2: The relative change in L².
        squares: Each owned cell's part in its square.
        surplus: The same for the change's two highest degrees alone, which is the error that arises in
            a cell, and not what spreads there from others.
        heights: The root mean square of that surplus in each cell, over the peak.
        slopes: ∫∇s∇sᵀ of that surplus s over each cell, in its reference coordinates.
        at_nodes: The largest relative change of u at any node, if that counts.
        at_probes: The relative change of u at each probe.
    """

    def __init__(self, old: Trial, new: Trial, measure: Measure) -> None:
        self.probes = probes = measure.probes
        scales, self._comm, self._new = new.scales, new.scales.nesting.comm, new
        total, table = new.solution.total, scales.nesting.dofs.table
        differences = [scales.interpolate(old.solution.total), old.solution.resolved.copy()]
        for difference, function in zip(differences, (total, new.solution.resolved), strict=True):
            difference.x.array[:] -= function.x.array
        probed = self._at_probes(differences, probes)
        fields = list(self._fields())
        norms, peaks = np.array([self._sizes(total.x.array, fine) for fine, _ in fields]).T
        norms, peaks = (
            np.maximum(x, _NEGLIGIBLE * x.max() + np.finfo(float).tiny ** 0.25) for x in (norms, peaks)
        )

        self.squares, self.surplus, self.heights = np.zeros((3, len(table)))
        self.slopes = np.zeros((len(table), *2 * [scales.nesting.refinement.dimension]))
        self.in_the_mean, self.at_nodes, self.at_probes = 0.0, 0.0, np.zeros(len(probes))
        for (fine, coarse), norm, peak in zip(fields, norms, peaks, strict=True):
            blocks = [(part, differences[0].x.array[table[:, part.dofs]]) for part in fine]
            whole, top = np.sum([_mean_squares(*block) for block in blocks], axis=0)
            self.slopes += sum(_slopes(*block) for block in blocks) / peak**2
            self.squares += whole * new.volumes / norm**2
            self.surplus += top * new.volumes / norm**2
            self.heights = np.maximum(self.heights, np.sqrt(top) / peak)
            values = np.abs(probed[..., [part.values[0] for part in fine]]) / peak
            self.at_probes = np.maximum(self.at_probes, values[0].max(axis=1))
            slots = scales.nesting.transfer.coarse.table[:, np.concatenate([part.dofs for part in coarse])]
            scaled = any(part.element.map_type != basix.MapType.identity for part in coarse)
            resolved = self._largest(differences[1].x.array[slots])
            resolved /= max(self._largest(new.solution.resolved.x.array), peak) if scaled else peak
            in_l2 = np.sqrt(self._comm.allreduce(whole @ new.volumes)) / norm
            if measure.pointwise:
                self.at_nodes = max(self.at_nodes, *(self._largest(block) / peak for _, block in blocks))
            self.in_the_mean = float(max(self.in_the_mean, in_l2, resolved, values.max(initial=0)))
        self.in_l2 = float(np.sqrt(self._comm.allreduce(self.squares.sum())))
        self.size = max(self.in_the_mean, self.at_nodes)

    def _fields(self) -> Iterator[tuple[list[Part], list[Part]]]:
        """The fine and coarse parts of each field that counts."""
        scales, fields = self._new.scales, self._new.projector.functionals.fields
        fine, coarse = (parts(space.ufl_element()) for space in (scales.fine, scales.coarse))
        for field in fields.primary:
            chosen = [index for index, part in enumerate(fine) if part.values[0] in field.components]
            if not all(fine[index].is_nodal for index in chosen):
                raise InputError(
                    "a tolerance needs a solution in Lagrange or DG elements. Give Scales instead."
                )
            yield [fine[index] for index in chosen], [coarse[index] for index in chosen]

    def _sizes(self, values: Array, field: list[Part]) -> tuple[float, float]:
        """A field's L² norm and its peak."""
        blocks = [(part, values[self._new.scales.nesting.dofs.table[:, part.dofs]]) for part in field]
        square = sum(_mean_squares(part, block)[0] @ self._new.volumes for part, block in blocks)
        return np.sqrt(self._comm.allreduce(square)), max(self._largest(block) for _, block in blocks)

    def _at_probes(self, differences: list[fem.Function], probes: Array) -> Array:
        """Shape (2, probes, components), for u and for ū."""
        if len(probes) == 0:
            return np.zeros((2, 0, int(np.prod(differences[0].ufl_shape))))
        total = self._new.scales.nesting.at_points(probes).apply(to_column(differences[0]))[..., 0]
        return np.array([total, evaluate(differences[1], probes).reshape(total.shape)])

    def _largest(self, values: Array) -> float:
        return float(self._comm.allreduce(np.abs(values).max(initial=0), MPI.MAX))


def _mean_squares(part: Part, values: Array) -> Array:
    """∫u² over the reference cell for each row of nodal values, and on simplices that of u's top degrees."""
    element = part.element
    modes = (values @ element.coefficient_matrix) ** 2  # in Basix's orthonormal polynomials, by degree
    return np.array([modes.sum(axis=1), modes[:, _lower_modes(part) :].sum(axis=1)])


def _slopes(part: Part, values: Array) -> Array:
    element, low = part.element, _lower_modes(part)
    points, weights = basix.make_quadrature(element.cell_type, max(2 * element.degree - 2, 0))
    table = basix.polynomials.tabulate_polynomial_set(
        element.cell_type, element.polyset_type, element.degree, 1, points
    )
    gradients = (values @ element.coefficient_matrix[:, low:]) @ table[1:, low:]
    return np.einsum("icp,jcp->cij", gradients * weights, gradients)


def _lower_modes(part: Part) -> int:
    return basix.polynomials.dim(
        basix.PolynomialType.legendre, part.element.cell_type, max(part.element.degree - 2, 0)
    )
