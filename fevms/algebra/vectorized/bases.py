"""Quadrature rules and tabulated bases, as products of one factor for each axis where the cell is a box."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np

from fevms.algebra.arrays import Array, Indices

type Derivative = tuple[int, ...]  # the order along each reference axis

BOXES = (basix.CellType.quadrilateral, basix.CellType.hexahedron)
_ROUND_OFF = 1e-13  # of a table's largest entry: what Basix leaves where the value is zero


class Unsupported(Exception):
    """A form holds something that is left to FFCx."""


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule, and the rule on the interval whose tensor product it is, if there is one."""

    points: Array
    weights: Array
    line: Rule | None = None


@functools.cache
def default_rule(cell: basix.CellType, degree: int) -> Rule:
    """Return the rule that FFCx takes for a degree."""
    if cell not in BOXES:
        rule = basix.make_quadrature(cell, degree)
        return Rule(np.asarray(rule[0]), np.asarray(rule[1]))
    line, dimension = default_rule(basix.CellType.interval, degree), basix.cell.geometry(cell).shape[1]
    weights = functools.reduce(np.kron, [line.weights] * dimension)
    return Rule(_grid(line.points, dimension), weights, line)


@dataclass(frozen=True, eq=False)
class Component:
    """One scalar component of an element.

    Attributes:
        element: Its Basix element; None if its unknowns are the values at quadrature points.
        places: The places of its unknowns among a cell's.
    """

    element: basix.finite_element.FiniteElement | None
    places: Indices

    def degree(self, derivative: Derivative) -> float:
        """Return the polynomial degree of a derivative, on a box in each variable; negative if it is zero."""
        if self.element is None:
            return np.inf
        degree = self.element.embedded_superdegree
        if self.element.cell_type not in BOXES:
            return degree - sum(derivative)
        return degree - (max(derivative) if max(derivative) > degree else min(derivative))

    def order(self, rule: Rule) -> Indices:
        """Return the places in the order of the columns of the product of `tables`."""
        factors = self._factors(rule)
        return self.places if factors is None else self.places[factors[1]]

    def tables(self, rule: Rule, derivative: Derivative, weighted: bool = False) -> list[Array]:
        """Return matrices of points by functions, whose Kronecker product tabulates a derivative."""
        if self.element is None:
            return []
        if (factors := self._factors(rule)) is None:
            return [tabulated(self.element, rule, derivative, weighted)]
        assert rule.line is not None
        return [tabulated(factors[0], rule.line, (order,), weighted) for order in derivative]

    def _factors(self, rule: Rule) -> tuple[basix.finite_element.FiniteElement, Indices] | None:
        return None if rule.line is None or self.element is None else _factorized(self.element)


def components(element: basix.ufl._ElementBase, start: int = 0) -> list[Component]:
    """Return the components of an element's reference value, which must be scalar polynomials."""
    if element.is_mixed:
        starts = itertools.accumulate((part.dim for part in element.sub_elements), initial=start)
        return [
            c for part, at in zip(element.sub_elements, starts, strict=False) for c in components(part, at)
        ]
    if element.is_real or element.is_symmetric:
        raise Unsupported(f"the element {element}")
    base = None if element.is_quadrature else element.basix_element
    if base is not None and (base.value_size != 1 or base.polyset_type != basix.PolysetType.standard):
        raise Unsupported(f"the element {element}")
    block = element.block_size
    return [Component(base, np.arange(start + first, start + element.dim, block)) for first in range(block)]


def tabulated(
    element: basix.finite_element.FiniteElement, rule: Rule, derivative: Derivative, weighted: bool = False
) -> Array:
    """Return a derivative of each basis function at each point, times the point's weight if asked."""
    table = np.array(element.tabulate(sum(derivative), rule.points)[basix.index(*derivative), :, :, 0])
    whole = np.abs(table - table.round()) <= _ROUND_OFF * np.abs(table).max()
    table[whole] = table[whole].round()
    return table * rule.weights[:, None] if weighted else table


def _grid(line: Array, dimension: int) -> Array:
    return np.array(list(itertools.product(line[:, 0], repeat=dimension)))


@functools.cache
def _factorized(
    element: basix.finite_element.FiniteElement,
) -> tuple[basix.finite_element.FiniteElement, Indices] | None:
    """Return the element on the interval whose products are this basis, and the function of each product."""
    if element.family != basix.ElementFamily.P:
        return None
    dimension, points = element.points.shape[1], np.linspace(0.1, 0.8, element.degree + 1)[:, None]
    line = basix.create_element(
        element.family,
        basix.CellType.interval,
        element.degree,
        element.lagrange_variant,
        discontinuous=element.discontinuous,
    )
    products = functools.reduce(np.kron, [line.tabulate(0, points)[0, :, :, 0]] * dimension)
    table = element.tabulate(0, _grid(points, dimension))[0, :, :, 0]
    order = np.abs(np.linalg.solve(products, table)).argmax(axis=1)
    return (line, order) if np.allclose(table[:, order], products, rtol=0, atol=1e-11) else None
