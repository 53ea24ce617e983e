"""The values of a UFL expression at sample points, computed by NumPy so that nothing is compiled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as nodes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.compiling import compile_expression
from fevms.errors import InputError
from fevms.scales import intervals
from fevms.scales.copies import refresh
from fevms.scales.elements import Part, parts
from fevms.scales.samples import Samples

type Expr = ufl.core.expr.Expr

_ORDERINGS = {nodes.LT: np.less, nodes.LE: np.less_equal, nodes.GT: np.greater, nodes.GE: np.greater_equal}
_OPERATIONS: dict[type, Callable[..., Any]] = {
    **_ORDERINGS,
    **{nodes.EQ: np.equal, nodes.NE: np.not_equal, nodes.NotCondition: np.logical_not},
    **{nodes.AndCondition: np.logical_and, nodes.OrCondition: np.logical_or, nodes.Conditional: np.where},
    **{nodes.Sum: np.add, nodes.Product: np.multiply, nodes.Division: np.divide, nodes.Power: np.power},
    **{nodes.Abs: np.abs, nodes.MinValue: np.fmin, nodes.MaxValue: np.fmax, nodes.Conj: np.conj},
    **{nodes.Sqrt: np.sqrt, nodes.Exp: np.exp, nodes.Ln: np.log, nodes.Erf: np.vectorize(math.erf, "d")},
    **{nodes.Sin: np.sin, nodes.Cos: np.cos, nodes.Tan: np.tan, nodes.Atan2: np.arctan2},
    **{nodes.Asin: np.arcsin, nodes.Acos: np.arccos, nodes.Atan: np.arctan},
    **{nodes.Sinh: np.sinh, nodes.Cosh: np.cosh, nodes.Tanh: np.tanh},
}
_STEP_MAKERS = (
    *(nodes.Tanh, nodes.Erf, nodes.Atan, nodes.Atan2),
    *(nodes.Division, nodes.MinValue, nodes.MaxValue),
)
_KNOWN = (
    *_OPERATIONS,
    *(nodes.Zero, nodes.RealValue, nodes.Identity, fem.Constant, fem.Function, nodes.SpatialCoordinate),
    *(nodes.Indexed, nodes.MultiIndex, nodes.IndexSum, nodes.ComponentTensor, nodes.ListTensor),
    *(nodes.Variable, nodes.Label),
)


class Formula:
    """A named UFL expression on the fine mesh.

    Attributes:
        known: Whether NumPy can evaluate it. Derivatives of Functions and normals are beyond it.
    """

    def __init__(self, name: str, expression: Expr) -> None:
        self.name, self.expression = name, expression
        self._lowered = apply_derivatives(apply_algebra_lowering(expression))
        self._nodes = list(unique_pre_traversal(self._lowered))
        self._parts = {id(node): _components(node) for node in self._nodes if isinstance(node, fem.Function)}
        self.known = all(isinstance(node, _KNOWN) for node in self._nodes) and all(self._parts.values())

    def uses(self, *terminals: Expr) -> bool:
        """Return whether it depends on one of these Constants and Functions."""
        return any(node is terminal for node in self._nodes for terminal in terminals)

    @property
    def uniform(self) -> bool:
        """Whether it is the same everywhere."""
        return not any(isinstance(node, fem.Function | nodes.GeometricQuantity) for node in self._nodes)

    @property
    def may_be_steep(self) -> bool:
        """Whether it has a function from which a step in space can be made without a comparison."""
        return any(isinstance(node, _STEP_MAKERS) and _varies(_steepener(node)) for node in self._nodes)

    @property
    def may_be_narrow(self) -> bool:
        """Whether it has a comparison or a function that can make a narrow peak or layer in space."""
        makers = (*_ORDERINGS, nodes.Exp)
        return self.may_be_steep or any(isinstance(node, makers) and _varies(node) for node in self._nodes)

    def has_features_that_follow(self, terminal: Expr) -> bool:
        """Return whether the place or the width of a jump, a front or a peak depends on a terminal."""
        makers = (*_ORDERINGS, *_STEP_MAKERS, nodes.Exp)
        shapers = (_steepener(node) for node in self._nodes if isinstance(node, makers))
        return any(
            _varies(node) and any(part is terminal for part in unique_pre_traversal(node)) for node in shapers
        )

    def comparisons(self, without: Expr) -> list[Expr]:
        """Return the comparisons, where it may jump, that depend on the position and not on `without`."""
        varying = [node for node in self._nodes if type(node) in _ORDERINGS and _varies(node)]
        return [node for node in varying if not any(part is without for part in unique_pre_traversal(node))]

    def made_known(self, fine: fem.FunctionSpace) -> Formula:
        """Return the formula up to date or, if NumPy cannot evaluate it, as a DG Function. Collective."""
        refresh(self.expression)
        if self.known:
            return self
        element = "DG", fine.ufl_element().embedded_superdegree, self.expression.ufl_shape or None
        values = fem.Function(fem.functionspace(fine.mesh, element))
        points = values.function_space.element.interpolation_points
        values.interpolate(compile_expression(self.expression, points, fine.mesh.comm))
        return Formula(self.name, values)

    def at(self, samples: Samples) -> Array:
        """Return the values, finite or not, with the shape (*its own shape, cells, points)."""
        value, shape = _Evaluator(samples, self._parts), self.expression.ufl_shape
        with np.errstate(all="ignore"):
            entries = [np.broadcast_to(value(self._lowered, i, {}), samples.shape) for i in np.ndindex(shape)]
        return np.array(entries, float).reshape(*shape, *samples.shape)

    def bounds(self, ranges: Mapping[Expr, intervals.Interval], samples: Samples) -> tuple[Array, Array]:
        """Return a lower and an upper bound on its values while some terminals run through their ranges.

        Args:
            ranges: For a Constant or the position, its least and greatest values. Their shape is the
                terminal's own, followed by axes that broadcast with those of the samples.
            samples: Where all other terminals are taken.
        """
        value, shape = _Enclosure(samples, self._parts, ranges), self.expression.ufl_shape
        with np.errstate(all="ignore"):
            ends = [end for index in np.ndindex(shape) for end in value(self._lowered, index, {})]
        _, *ends = np.broadcast_arrays(np.empty(samples.shape), *ends)
        low, high = (np.array(ends[side::2], float).reshape(*shape, *ends[0].shape) for side in (0, 1))
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def outcomes(self, comparisons: list[Expr], samples: Samples) -> Mask:
        """Return the truth of some of its comparisons, with the shape (comparisons, cells, points)."""
        value = _Evaluator(samples, self._parts)
        with np.errstate(all="ignore"):
            return np.array([value(node, (), {}) for node in comparisons])


class _Evaluator:
    """Gives the value of a component of a node, with some indices bound. Each is computed once."""

    _operations: Mapping[type, Callable[..., Any]] = _OPERATIONS

    def __init__(self, samples: Samples, components: dict[int, dict[int, Part]]) -> None:
        self._samples, self._parts = samples, components
        self._done: dict[tuple, Any] = {}

    def __call__(self, node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Any:
        key = id(node), component, *(bound[index] for index in node.ufl_free_indices)
        if key not in self._done:
            self._done[key] = self._computed(node, component, bound)
        return self._done[key]

    def _terminal(self, node: Expr, component: tuple[int, ...]) -> Any:
        match node:
            case nodes.Zero():
                return 0.0
            case nodes.Identity():
                return float(component[0] == component[1])
            case fem.Constant():
                return node.value[component]
            case fem.Function():
                flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
                return self._samples.of(node, self._parts[id(node)][flat])
            case nodes.SpatialCoordinate():
                return self._samples.x[component]
        return float(node)

    def _computed(self, node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Any:
        value, operands = self, node.ufl_operands
        match node:
            case nodes.Terminal():
                return self._terminal(node, component)
            case nodes.Variable():
                return value(operands[0], component, bound)
            case nodes.ListTensor():
                return value(operands[component[0]], component[1:], bound)
            case nodes.Indexed():
                chosen = [bound[i.count()] if isinstance(i, ufl.Index) else int(i) for i in operands[1]]
                return value(operands[0], tuple(chosen), bound)
            case nodes.ComponentTensor():
                counts = (index.count() for index in operands[1])
                return value(operands[0], (), bound | dict(zip(counts, component, strict=True)))
            case nodes.IndexSum():
                count, terms = node.index().count(), range(node.dimension())
                summands = (value(operands[0], component, bound | {count: k}) for k in terms)
                return reduce(self._operations[nodes.Sum], summands)
        arguments = [value(each, component if each.ufl_shape else (), bound) for each in operands]
        return self._operations[type(node)](*arguments)


class _Enclosure(_Evaluator):
    """Gives an interval that holds the value."""

    _operations = intervals.OPERATIONS

    def __init__(
        self,
        samples: Samples,
        components: dict[int, dict[int, Part]],
        ranges: Mapping[Expr, intervals.Interval],
    ) -> None:
        super().__init__(samples, components)
        self._ranges = ranges

    def _terminal(self, node: Expr, component: tuple[int, ...]) -> intervals.Interval:
        if node in self._ranges:
            low, high = (np.asarray(end, float)[component] for end in self._ranges[node])
            return low, high
        value = np.asarray(super()._terminal(node, component), float)
        return value, value

    def _computed(self, node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> intervals.Interval:
        # A square is never negative, which the product of two intervals cannot know.
        if isinstance(node, nodes.Product) and node.ufl_operands[0] == node.ufl_operands[1]:
            return self._operations[nodes.Power](self(node.ufl_operands[0], (), bound), (2.0, 2.0))
        return super()._computed(node, component, bound)


def _steepener(node: Expr) -> Expr:
    """Return the part through which a node can be steep, which for a quotient is its denominator."""
    return node.ufl_operands[1] if isinstance(node, nodes.Division) else node


def _varies(expression: Expr) -> bool:
    return any(isinstance(node, nodes.SpatialCoordinate) for node in unique_pre_traversal(expression))


def _components(function: fem.Function) -> dict[int, Part]:
    """Return a Function's Lagrange components by their place in its value; none if it has other kinds."""
    try:
        found = parts(function.ufl_element())
    except InputError:
        return {}
    if function.function_space.component() or not (found[-1].is_nodal and not found[-1].is_oriented):
        return {}
    return {int(part.values[0]): part for part in found if part.is_nodal}
