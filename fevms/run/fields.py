"""The fields of a solution: u, and beside it in a mixed space a flux or a pressure."""

import numpy as np
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.run.problem import Problem
from fevms.scales.mixed import field_of
from fevms.scales.points import PointMatrix
from fevms.scales.scales import Scales


def main_field(problem: Problem, function: fem.Function) -> fem.Function:
    """u itself, or the velocity."""
    return field_of(function, 0 if problem.is_flow else 1) if function.ufl_element().is_mixed else function


def other_field(problem: Problem, function: fem.Function) -> fem.Function:
    """The flux, or the pressure."""
    return field_of(function, 1 if problem.is_flow else 0)


class Probes:
    """Evaluates Functions at a case's probes, which are located once for each space."""

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self._problem, self._scales = problem, scales
        self._points = np.array(problem.case.output.probes).reshape(-1, problem.dimension)

    def __call__(self, function: fem.Function) -> tuple[Array, Array]:
        """The field u there, and the last component, which in a flow is the pressure."""
        space, dimension = function.function_space, self._problem.dimension
        values = np.zeros((0, dimension + 1))
        if len(self._points):
            matrix = backend.kept(space, "probes", lambda: self._matrix(space))
            values = matrix.apply(to_column(function))[..., 0]
        return values[:, :dimension] if self._problem.is_flow else values[:, -1], values[:, -1]

    def _matrix(self, space: fem.FunctionSpace) -> PointMatrix:
        if space == self._scales.fine:
            return self._scales.nesting.at_points(self._points)
        return PointMatrix(space, self._points)
