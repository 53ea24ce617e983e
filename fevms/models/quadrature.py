"""Integrals of data with the accuracy of the fine mesh, at the cost of the coarse one.

Let g be data that do not change, and that multiply a polynomial of degree q on a coarse cell. Then only the
moments of g up to that degree count. The polynomial δ that has the moments which the coarse quadrature misses
is found once, on the fine mesh. The coarse quadrature of g + δ then equals the fine quadrature of g, however
rough g is.
"""

from collections.abc import Collection, Mapping

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as nodes

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.layout import cell_slots
from fevms.scales import subdivision
from fevms.scales.copies import refresh
from fevms.scales.formula import Expr, Formula
from fevms.scales.nesting import Nesting
from fevms.scales.samples import Samples

# Operators that are linear in each operand, but for a denominator and a condition.
_LINEAR = (
    *(nodes.Sum, nodes.Product, nodes.Division, nodes.Dot, nodes.Inner, nodes.Outer, nodes.Conj),
    *(nodes.Indexed, nodes.IndexSum, nodes.ComponentTensor, nodes.ListTensor, nodes.Conditional),
    *(nodes.Transposed, nodes.Sym, nodes.Trace),
)
_ROUND_OFF = 1e-13  # of a cell's largest moment


def degree_of_rule(integral: ufl.Integral) -> int:
    """Return the degree of an integral's quadrature, which UFL estimates unless it is stated."""
    stated = integral.metadata().get("quadrature_degree", -1)
    return stated if stated >= 0 else ufl.algorithms.estimate_total_polynomial_degree(integral.integrand())


def with_degree(form: ufl.Form, least: int) -> ufl.Form:
    """Return a form whose default quadrature rules have at least this degree."""

    def raised(integral: ufl.Integral) -> ufl.Integral:
        if integral.metadata().keys() - {"quadrature_degree"} or degree_of_rule(integral) >= least:
            return integral
        return integral.reconstruct(metadata={"quadrature_degree": least})

    return ufl.Form([raised(integral) for integral in form.integrals()])


class DataMoments:
    """Corrects the data in forms on the coarse cells.

    Args:
        coarse, fine: The nesting whose fine cells are the coarse ones, and one with finer cells or degree.
        counterparts: For each Function of data on the first, the same data on the second.
        degree: The degree of the quadrature on the fine cells.

    Attributes:
        varying: Whether the forms so far had data that vary in space.
        inseparable: Whether some of those were entangled with the time or the solution, and so got no δ.
    """

    def __init__(
        self, coarse: Nesting, fine: Nesting, counterparts: Mapping[fem.Function, fem.Function], degree: int
    ) -> None:
        self._coarse, self._fine, self._counterparts, self._degree = coarse, fine, counterparts, degree
        self._corrected: dict[tuple[Expr, int], Expr] = {}
        self.varying = self.inseparable = False

    def corrected(self, form: ufl.Form, changing: Collection[Expr]) -> ufl.Form:
        """Return the form with g + δ in place of its data g, where `changing` Constants count as no data."""
        integrals = []
        for integral in form.integrals():
            if integral.integral_type() == "cell" and not integral.metadata().keys() - {"quadrature_degree"}:
                rule = degree_of_rule(integral)
                integrand = self._rewritten(integral.integrand(), rule, changing)
                if integrand is not integral.integrand():
                    integral = integral.reconstruct(integrand=integrand, metadata={"quadrature_degree": rule})
            integrals.append(integral)
        return ufl.Form(integrals)

    def _rewritten(self, integrand: Expr, rule: int, changing: Collection[Expr]) -> Expr:
        kinds: dict[int, tuple[bool, bool]] = {}
        done: dict[tuple[int, bool], Expr] = {}

        def kind(node: Expr) -> tuple[bool, bool]:
            """Return whether a node holds data that vary in space, and whether it holds anything else."""
            if id(node) not in kinds:
                if node.ufl_operands:
                    found = [kind(operand) for operand in node.ufl_operands]
                    kinds[id(node)] = any(each[0] for each in found), any(each[1] for each in found)
                elif isinstance(node, nodes.SpatialCoordinate) or node in self._counterparts:
                    kinds[id(node)] = True, False
                else:
                    other = isinstance(node, nodes.FormArgument | nodes.GeometricQuantity)
                    kinds[id(node)] = False, other or any(node is each for each in changing)
            return kinds[id(node)]

        def visit(node: Expr, linear: bool) -> Expr:
            varies, entangled = kind(node)
            if not varies:
                return node
            self.varying = True
            if not (linear and (isinstance(node, _LINEAR) or not (entangled or node.ufl_free_indices))):
                self.inseparable = True
                return node
            if (id(node), linear) not in done:
                if entangled or node.ufl_free_indices:
                    barred = {nodes.Division: 1, nodes.Conditional: 0}.get(type(node))
                    operands = [visit(each, i != barred) for i, each in enumerate(node.ufl_operands)]
                    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
                    done[id(node), linear] = node if same else backend.rebuilt(node, operands)
                else:
                    if (node, rule) not in self._corrected:
                        self._corrected[node, rule] = self._correction(node, rule)
                    correction = self._corrected[node, rule]
                    done[id(node), linear] = node if correction is None else node + correction
            return done[id(node), linear]

        return visit(integrand, True)

    def _correction(self, data: Expr, rule: int) -> fem.Function | None:
        """Return δ for a quadrature rule, or None if it is zero or cannot be found."""
        own, rich = Formula("", data), Formula("", ufl.replace(data, dict(self._counterparts)))
        if not (own.known and rich.known):
            self.inseparable = True
            return None
        domain, comm = self._coarse.fine.mesh, self._coarse.comm
        cell = domain.basix_cell()
        degree = min(rule // 2, 2 * self._coarse.fine.ufl_element().embedded_superdegree)
        wanted = _moments(rich, self._fine, self._degree, degree)
        missed = wanted - _moments(own, self._coarse, rule, degree)
        notable = np.abs(missed).max(axis=(1, 2)) > _ROUND_OFF * np.abs(wanted).max(axis=(1, 2))
        if not comm.allreduce(np.isfinite(missed).all(), MPI.LAND) or not comm.allreduce(
            notable.any(), MPI.LOR
        ):
            return None
        element = basix.ufl.element(
            "DG", cell, degree, basix.LagrangeVariant.gll_warped, shape=data.ufl_shape or None
        )
        correction = backend.new_function(fem.functionspace(domain, element), "correction")
        nodal = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, cell, degree, element.basix_element.points
        )
        values = (nodal.T @ missed)[self._coarse.refinement.parent[: len(missed)]]
        slots = cell_slots(correction.function_space)[: len(missed)]
        correction.x.array[slots] = values.reshape(slots.shape)
        correction.x.scatter_forward()
        return correction


def _moments(data: Formula, nesting: Nesting, rule: int, degree: int) -> Array:
    """Return the data's Legendre coefficients on each owned coarse cell: (cells, polynomials, components)."""
    refresh(data.expression)
    refinement, cell = nesting.refinement, nesting.coarse.mesh.basix_cell()
    points, weights = basix.make_quadrature(refinement.cell, rule)
    count = basix.polynomials.dim(basix.PolynomialType.legendre, cell, degree)
    moments = np.zeros((refinement.owned_parents, count, int(np.prod(data.expression.ufl_shape))))
    for samples in Samples.of_cells(refinement.mesh, points):
        kinds, which = np.unique(refinement.child[samples.cells], return_inverse=True)
        children = refinement.children[kinds]
        inside = subdivision.map_points(children, points).reshape(-1, points.shape[1])
        basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, inside)
        measures = np.abs(np.linalg.det(subdivision.jacobians(children)))[:, None] * weights
        tested = (basis.reshape(count, len(kinds), -1) * measures).swapaxes(0, 1)
        values = np.moveaxis(data.at(samples).reshape(-1, *samples.shape), 0, 2)
        with np.errstate(all="ignore"):
            np.add.at(moments, refinement.parent[samples.cells], tested[which] @ values)
    return moments
