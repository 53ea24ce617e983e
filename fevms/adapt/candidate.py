"""A solution on one of the fine spaces that a search tries, and the difference of two such solutions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import to_column
from fevms.algebra.sizes import largest_magnitude
from fevms.errors import InputError
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.scales.elements import Part, parts
from fevms.scales.geometry import push_forward
from fevms.scales.points import evaluate
from fevms.scales.scales import Scales

# A field that changes by this share of itself from space to space may be zero. It is taken for zero if that
# solves its equations to within so small a share of their terms.
_ERRATIC, _ROUND_OFF = 0.1, 1e-11


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solution on one fine space, with what it was solved from.

    Attributes:
        source: Whatever the caller wants back, such as the forms.
        equations: The residual F that the solution makes zero, and the Function u that appears in it.
        floor: An error that no comparison would show, because quadrature misplaces or misses a jump.
        cause: What a user should know of that.
        cut: For each owned fine cell, the relative size of such a jump in it.
        in_time: The estimated relative error that its time steps have left, if it has any.
    """

    solution: Solution
    projector: Projector
    source: Any = None
    equations: tuple[ufl.Form, fem.Function] | None = None
    floor: float = 0.0
    cause: str = ""
    cut: Array | None = None
    in_time: float | None = None

    @property
    def scales(self) -> Scales:
        return self.projector.scales

    @property
    def unknowns(self) -> int:
        return self.scales.nesting.dofs.layout.size

    @cached_property
    def volumes(self) -> Array:
        """The approximate size of each owned fine cell, over that of the reference cell."""
        refinement = self.scales.nesting.refinement
        middles = np.tile(basix.geometry(refinement.cell).mean(axis=0), (refinement.owned, 1))
        jacobians = push_forward(refinement.mesh, np.arange(refinement.owned), middles)[1]
        if jacobians.shape[1] > jacobians.shape[2]:
            return np.sqrt(np.linalg.det(jacobians.swapaxes(1, 2) @ jacobians))
        return np.abs(np.linalg.det(jacobians))

    def solves_without(self, rows: Mask) -> bool:
        """Return whether the equations of one field, in these owned `rows`, also hold if it is zero."""
        nesting, unknowns = self.scales.nesting, self.projector.functionals.fine
        total, data = to_column(self.solution.total), self.projector.functionals.boundary.values()
        if self.equations is None or anywhere(nesting.comm, data[rows].any()):
            return False
        F, u = self.equations
        state = backend.new_function(nesting.fine)
        F, residuals = ufl.replace(F, {u: state}), []
        for values in (total, total * ~rows[:, None], 0 * total):
            state.x.array[:] = nesting.dofs.layout.with_ghosts(values)[: len(state.x.array), 0]
            try:
                residuals.append(nesting.load(F))
            except InputError:  # F need not be finite at zero
                return False
        solved, without, at_zero = residuals
        moved, terms = (
            largest_magnitude(nesting.comm, each[rows])
            for each in (unknowns.free_part(without - solved), np.abs(without) + np.abs(at_zero))
        )
        # With no other terms, zero is a trivial solution beside the one that is sought.
        return moved < _ROUND_OFF * terms


@dataclass(frozen=True)
class Measure:
    """Where the tolerance must hold besides in L²: at the `probes` and, if `pointwise`, at every node."""

    probes: Array
    pointwise: bool = False


class Change:
    """The difference between two candidates, in the fields that are no flux or pressure.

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

    def __init__(self, old: Candidate, new: Candidate, measure: Measure) -> None:
        self.probes = probes = measure.probes
        scales, self._comm, self._new = new.scales, new.scales.nesting.comm, new
        total, table = new.solution.total, scales.nesting.dofs.table
        differences = [scales.interpolate(old.solution.total), old.solution.resolved.copy()]
        for difference, function in zip(differences, (total, new.solution.resolved), strict=True):
            difference.x.array[:] -= function.x.array
        probed = self._at_probes(differences, probes)
        fields = [each for each in self._fields() if not self._is_zero(each[0], differences[0])]
        sizes = np.array([self._sizes(total.x.array, fine) for fine, _ in fields]).reshape(-1, 2)
        norms, peaks = np.maximum(sizes.T, np.finfo(float).tiny ** 0.25)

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
        """Yield the fine and the coarse parts of each field that counts."""
        scales, fields = self._new.scales, self._new.projector.functionals.fields
        fine, coarse = (parts(space.ufl_element()) for space in (scales.fine, scales.coarse))
        for field in fields.primary:
            chosen = [index for index, part in enumerate(fine) if part.values[0] in field.components]
            if not all(fine[index].is_nodal for index in chosen):
                raise InputError(
                    "a tolerance needs a solution in Lagrange or DG elements. Give Scales instead."
                )
            yield [fine[index] for index in chosen], [coarse[index] for index in chosen]

    def _is_zero(self, field: list[Part], difference: fem.Function) -> bool:
        """Return whether a field's solution is zero, whose round-off has no relative error."""
        dofs, total = self._new.scales.nesting.dofs, self._new.solution.total
        change, size = (self._sizes(each.x.array, field)[0] for each in (difference, total))
        if change <= _ERRATIC * size:
            return False
        rows = np.zeros(dofs.layout.local + 1, bool)
        rows[dofs.table[:, np.concatenate([part.dofs for part in field])]] = True
        return self._new.solves_without(rows[: dofs.layout.owned])

    def _sizes(self, values: Array, field: list[Part]) -> tuple[float, float]:
        """Return a field's L² norm and its peak."""
        blocks = [(part, values[self._new.scales.nesting.dofs.table[:, part.dofs]]) for part in field]
        square = sum(_mean_squares(part, block)[0] @ self._new.volumes for part, block in blocks)
        return np.sqrt(self._comm.allreduce(square)), max(self._largest(block) for _, block in blocks)

    def _at_probes(self, differences: list[fem.Function], probes: Array) -> Array:
        """Return the changes of u and of ū, with shape (2, probes, components)."""
        if len(probes) == 0:
            return np.zeros((2, 0, int(np.prod(differences[0].ufl_shape))))
        total = self._new.scales.nesting.at_points(probes).apply(to_column(differences[0]))[..., 0]
        return np.array([total, evaluate(differences[1], probes).reshape(total.shape)])

    def _largest(self, values: Array) -> float:
        return float(largest_magnitude(self._comm, values))


def _mean_squares(part: Part, values: Array) -> Array:
    """Return ∫u² over the reference cell for each row of nodal values, and the part of u's top degrees."""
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
