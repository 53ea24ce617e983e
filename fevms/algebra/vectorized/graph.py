"""An integrand as a graph of scalar operations, in which equal operations are done once."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from ufl import classes

from fevms.algebra.identical import Pattern
from fevms.algebra.vectorized.bases import (
    BOXES,
    Component,
    Derivative,
    Unsupported,
    components,
    default_rule,
    tabulated,
)

_FUNCTIONS = {
    **{getattr(classes, name.title()): name for name in ("sqrt", "exp", "cos", "sin", "tan", "erf")},
    **{
        getattr(classes, name.title()): name
        for name in ("acos", "asin", "atan", "atan2", "cosh", "sinh", "tanh")
    },
    **{classes.Ln: "log", classes.Abs: "fabs", classes.MinValue: "fmin", classes.MaxValue: "fmax"},
}
_OPERATORS = {
    **{classes.LT: "<", classes.GT: ">", classes.LE: "<=", classes.GE: ">=", classes.EQ: "=="},
    **{classes.NE: "!=", classes.AndCondition: "&", classes.OrCondition: "|", classes.NotCondition: "~"},
}
_MOST_FACTORS = 8  # of a whole power that is multiplied out


@dataclass(frozen=True, eq=False)
class Scalar:
    """One scalar.

    Attributes:
        operation: An operator or a function of C, "select", or a kind of leaf.
        data: What a leaf stands for. For a "number" that is its value, for a "constant" its position, and for
            a "point" its axis. An "unknown" has its source and its place among the cell's, a "field" its
            source, `Component` and derivative, and an "argument" the same with its number as the source.
        degree: Its polynomial degree on a cell, without the arguments; infinite if it is no polynomial.
        arguments: The numbers of the arguments that it holds.
        rank: Its position in the graph, which is after those of its operands.
    """

    operation: str
    operands: tuple[Scalar, ...]
    data: tuple
    degree: float
    arguments: frozenset[int]
    rank: int


class Graph:
    """Makes nodes, and returns an earlier one where that has the same value."""

    def __init__(self) -> None:
        self._nodes: dict[tuple, Scalar] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def leaf(self, kind: str, *data: object, degree: float = 0, arguments: Iterable[int] = ()) -> Scalar:
        node = Scalar(kind, (), data, degree, frozenset(arguments), len(self._nodes))
        return self._nodes.setdefault((kind, *data), node)

    def number(self, value: float) -> Scalar:
        return self.leaf("number", float(value))

    def apply(self, operation: str, *operands: Scalar, degree: float | None = None) -> Scalar:
        """Return the node of an operation. By default it is no polynomial unless it is constant."""
        if degree is None:
            degree = np.inf if any(each.degree for each in operands) else 0
        arguments = frozenset().union(*(each.arguments for each in operands))
        node = Scalar(operation, operands, (), degree, arguments, len(self._nodes))
        return self._nodes.setdefault((operation, *operands), node)

    def sum(self, terms: Iterable[Scalar]) -> Scalar:
        total = self.zero
        for term in terms:
            if total is self.zero:
                total = term
            elif term is not self.zero:
                total = self.apply("+", *_sorted([total, term]), degree=max(total.degree, term.degree))
        return total

    def product(self, a: Scalar, b: Scalar) -> Scalar:
        if a is self.zero or b is self.one:
            return a
        if b is self.zero or a is self.one:
            return b
        return self.apply("*", *_sorted([a, b]), degree=a.degree + b.degree)

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        """Return a/b by way of 1/b, which all entries of an inverse matrix share."""
        return self.product(a, self.apply("/", self.one, b))

    def power(self, base: Scalar, exponent: Scalar) -> Scalar:
        if exponent.operation != "number" or exponent.data[0] not in range(-_MOST_FACTORS, _MOST_FACTORS + 1):
            return self.apply("pow", base, exponent)
        result = self.one
        for _ in range(int(abs(exponent.data[0]))):
            result = self.product(result, base)
        return result if exponent.data[0] >= 0 else self.quotient(self.one, result)

    def select(self, condition: Scalar, true: Scalar, false: Scalar) -> Scalar:
        """Return a conditional. Arguments are taken out, so that the branch not taken may be NaN."""
        if true is false:
            return true
        if not (arguments := true.arguments | false.arguments):
            degree = np.inf if condition.degree else max(true.degree, false.degree)
            return self.apply("select", condition, true, false, degree=degree)
        first, second = (self.factors(branch, min(arguments)) for branch in (true, false))
        return self.sum(
            self.product(self.select(condition, first.get(at, self.zero), second.get(at, self.zero)), at)
            for at in first | second
        )

    def factors(self, root: Scalar, number: int) -> dict[Scalar, Scalar]:
        """Return the factor of each value and derivative of an argument in which `root` is linear.

        This is differentiation in reverse mode, so all factors together cost about as much as `root`.
        """
        if root is self.zero:
            return {}
        shares, found = {root: [self.one]}, {}
        for node in reversed(ancestors([root])):
            if node not in shares:
                continue
            factor = self.sum(shares[node])
            holding = [each for each in node.operands if number in each.arguments]
            if node.operation == "argument" and number in node.arguments:
                found[node] = factor
            elif node.operation == "+" and len(holding) == 2:
                for operand in holding:
                    shares.setdefault(operand, []).append(factor)
            elif node.operation == "*" and len(holding) == 1:
                other = node.operands[node.operands[0] is holding[0]]
                shares.setdefault(holding[0], []).append(self.product(factor, other))
            else:
                raise Unsupported("a term that is not linear in an argument")
        return found


def ancestors(roots: Iterable[Scalar]) -> tuple[Scalar, ...]:
    """Return these nodes and all that they need, each after its operands."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += node.operands
    return _sorted(seen)


def _sorted(nodes: Iterable[Scalar]) -> tuple[Scalar, ...]:
    return tuple(sorted(nodes, key=lambda node: node.rank))


class Translator:
    """Turns the integrands of a form, once UFL has pulled them back to the reference cell, into nodes.

    Source 0 is the mesh's geometry, and the form's coefficients follow. The quadrature weight counts as 1.

    Args:
        affine: If every cell is affine, which entries of its Jacobian may differ from zero.
    """

    def __init__(self, graph: Graph, form: ufl.Form, affine: Pattern | None) -> None:
        (self._domain,), self._graph, self._affine = form.ufl_domains(), graph, affine
        self._cell = self._domain.ufl_coordinate_element().cell_type
        self._dimension = self._domain.topological_dimension
        self._sources = {function: source for source, function in enumerate(form.coefficients(), 1)}
        sizes = [int(np.prod(constant.ufl_shape)) for constant in form.constants()]
        self._offsets = dict(zip(form.constants(), np.cumsum([0, *sizes]).tolist(), strict=False))
        self._components: dict[object, list[Component]] = {}
        self._known: dict[tuple, Scalar] = {}

    def scalar(self, e: ufl.core.expr.Expr, component: tuple = (), indices: dict | None = None) -> Scalar:
        """Return one component of an expression, for these values of its free indices."""
        indices = indices or {}
        key = id(e), component, tuple(indices[index] for index in e.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._translated(e, component, indices)
        return self._known[key]

    def _translated(self, e: ufl.core.expr.Expr, component: tuple, indices: dict) -> Scalar:
        graph, operands = self._graph, e.ufl_operands
        match e:
            case classes.Indexed():
                fixed = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
                )
                return self.scalar(operands[0], tuple(fixed), indices)
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(operands[1], component, strict=True)}
                return self.scalar(operands[0], (), indices | bound)
            case classes.IndexSum():
                bindings = (indices | {e.index().count(): value} for value in range(e.dimension()))
                return graph.sum([self.scalar(operands[0], component, each) for each in bindings])
            case classes.ListTensor():
                return self.scalar(operands[component[0]], component[1:], indices)
            case classes.Variable():
                return self.scalar(operands[0], component, indices)
            case classes.Terminal() | classes.ReferenceValue() | classes.ReferenceGrad():
                return self._terminal(e, component)
        values = [self.scalar(each, component if each.ufl_shape else (), indices) for each in operands]
        match e:
            case classes.Sum():
                return graph.sum(values)
            case classes.Product():
                return graph.product(*values)
            case classes.Division():
                return graph.quotient(*values)
            case classes.Power():
                return graph.power(*values)
            case classes.Conditional():
                return graph.select(*values)
        if (operation := _FUNCTIONS.get(type(e)) or _OPERATORS.get(type(e))) is None:
            raise Unsupported(type(e).__name__)
        return graph.apply(operation, *values)

    def _terminal(self, e: ufl.core.expr.Expr, component: tuple) -> Scalar:
        graph = self._graph
        axes: list[int] = []
        while isinstance(e, classes.ReferenceGrad):
            e, component, axes = e.ufl_operands[0], component[:-1], [*axes, component[-1]]
        if isinstance(e, classes.Jacobian):
            e, component, axes = ufl.SpatialCoordinate(self._domain), component[:1], [*axes, component[1]]
        derivative = tuple(axes.count(axis) for axis in range(self._dimension))
        flat = int(np.ravel_multi_index(component, e.ufl_shape)) if component else 0
        match e:
            case classes.SpatialCoordinate():
                return self._coordinate(flat, derivative)
            case classes.ReferenceValue():
                return self._value(e.ufl_operands[0], flat, derivative)
            case _ if axes:
                pass
            case classes.Zero():
                return graph.zero
            case classes.RealValue():
                return graph.number(e.value())
            case classes.Identity():
                return graph.number(component[0] == component[1])
            case classes.Constant():
                return graph.leaf("constant", self._offsets[e] + flat)
            case classes.QuadratureWeight():
                return graph.one
            case classes.ReferenceCellVolume():
                return graph.number(basix.cell.volume(self._cell))
            case classes.CellVertices():
                return self._vertex(*component)
            case classes.CellEdgeVectors():
                head, tail = basix.topology(self._cell)[1][component[0]]
                return self._edge(head, tail, component[1])
        raise Unsupported(type(e).__name__)

    def _value(self, function: ufl.core.expr.Expr, flat: int, derivative: Derivative) -> Scalar:
        component = self._components_of(function.ufl_element())[flat]
        if not isinstance(function, classes.Argument):
            return self._field(self._sources[function], component, derivative)
        if component.degree(derivative) < 0:
            return self._graph.zero
        return self._graph.leaf(
            "argument", function.number(), component, derivative, arguments=[function.number()]
        )

    def _field(self, source: int, component: Component, derivative: Derivative) -> Scalar:
        graph, degree = self._graph, component.degree(derivative)
        if component.element is None and any(derivative):
            raise Unsupported("a derivative of values at quadrature points")
        if degree > 0:
            return graph.leaf("field", source, component, derivative, degree=degree)
        assert component.element is not None
        if degree < 0:
            return graph.zero
        weights = tabulated(component.element, default_rule(self._cell, 0), derivative)[0]
        return graph.sum(
            graph.product(graph.number(weight), graph.leaf("unknown", source, int(place)))
            for weight, place in zip(weights, component.places, strict=True)
        )

    def _coordinate(self, axis: int, derivative: Derivative) -> Scalar:
        graph = self._graph
        if self._affine is None:
            component = self._components_of(self._domain.ufl_coordinate_element())[axis]
            return self._field(0, component, derivative)
        ends = [2**k if self._cell in BOXES else k + 1 for k in range(self._dimension)]
        edges = [
            self._edge(end, 0, axis) if self._affine[axis][k] else graph.zero for k, end in enumerate(ends)
        ]
        if any(derivative):
            return edges[derivative.index(1)] if sum(derivative) == 1 else graph.zero
        steps = (graph.product(edge, graph.leaf("point", k, degree=1)) for k, edge in enumerate(edges))
        return graph.sum([*steps, self._vertex(0, axis)])

    def _vertex(self, vertex: int, axis: int) -> Scalar:
        return self._graph.leaf("unknown", 0, vertex * self._domain.geometric_dimension + axis)

    def _edge(self, head: int, tail: int, axis: int) -> Scalar:
        return self._graph.apply("-", self._vertex(head, axis), self._vertex(tail, axis))

    def _components_of(self, element: basix.ufl._ElementBase) -> list[Component]:
        if element not in self._components:
            self._components[element] = components(element)
        return self._components[element]
