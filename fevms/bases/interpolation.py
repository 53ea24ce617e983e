"""Interpolation that also reaches the scaled elements on quadrilaterals."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fevms.bases.polynomials import Array
from fevms.errors import InputError
from fevms.parallel import failing_together

if TYPE_CHECKING:
    from dolfinx import fem
    from ufl.core.expr import Expr


def interpolate(function: fem.Function, f: Callable[[Array], ArrayLike] | Expr) -> None:
    """Set the dofs of `function` to those of f: a UFL expression, or a callable of x with shape (3, n).

    It takes any element. `Function.interpolate` does the same except for the edge and dual edge
    elements on quadrilaterals, whose 1/J map DOLFINx applies only in forms and expressions. Collective.
    """
    import ufl

    from fevms.algebra.compiling import compile_expression
    from fevms.bases.custom import UnsignedL2Piola

    space, mesh = function.function_space, function.function_space.mesh
    points = space.element.interpolation_points
    symbolic = isinstance(f, ufl.core.expr.Expr)
    if not callable(f) or getattr(f, "ufl_shape", function.ufl_shape) != function.ufl_shape:
        raise InputError(f"Give a callable, or a UFL expression of shape {function.ufl_shape}.")
    if not isinstance(space.ufl_element().pullback, UnsignedL2Piola):
        function.interpolate(compile_expression(f, points, mesh.comm) if symbolic else f)
        return

    dofs = space.dofmap.list
    cells = np.arange(len(dofs), dtype=np.int32)
    sampled = [f] if symbolic else list(ufl.SpatialCoordinate(mesh))
    expression = compile_expression(
        ufl.as_vector([abs(ufl.JacobianDeterminant(mesh)), *sampled]), points, mesh.comm
    )
    jacobian, *columns = expression.eval(mesh, cells).reshape(-1, 1 + len(sampled)).T
    with failing_together(mesh.comm):
        values = columns[0] if symbolic else np.asarray(f(np.pad(columns, ((0, 3 - len(columns)), (0, 0)))))
        if values.shape not in (jacobian.shape, (1, *jacobian.shape)):
            raise InputError(f"f returned shape {values.shape}; return one value for each column of x.")
    weights = space.ufl_element().basix_element.interpolation_matrix
    function.x.array[dofs] = (values * jacobian).reshape(len(cells), len(points)) @ weights.T
