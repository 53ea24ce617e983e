"""What can be drawn or written, as Functions that `sampling` can read."""

from collections.abc import Collection, Mapping

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms import backend
from fevms.algebra.compiling import compile_expression
from fevms.errors import InputError
from fevms.output import sampling
from fevms.scales.samples import orient

type Field = fem.Function | ufl.core.expr.Expr | Mesh

_MAPS = (
    basix.MapType.identity,
    basix.MapType.L2Piola,
    basix.MapType.contravariantPiola,
    basix.MapType.covariantPiola,
)
_HIGHEST_DEGREE = {1: 8, 2: 4, 3: 2}


def as_functions(fields: Mapping[str, Field]) -> dict[str, fem.Function]:
    """Return Functions as they are, expressions interpolated, and a mesh as its cells' sizes. Collective."""
    if not isinstance(fields, Mapping) or not fields:
        raise InputError("Give at least one field, by name: {'u': u}.")
    return {name: _function(name, field) for name, field in fields.items()}


def chosen(names: bool | Collection[str], fields: Collection[str]) -> list[str]:
    """Return the names that an option picks: all for True, or one, or several."""
    picked = list(fields if names is True else [names] if isinstance(names, str) else names or ())
    for name in picked:
        if name not in fields:
            raise InputError(f"There is no field '{name}'. The fields are: {', '.join(fields)}.")
    return picked


def space_for(mesh: Mesh, element: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
    """Return the space, which is made once for a mesh because a series asks for it at every step."""
    return backend.kept(mesh.ufl_domain(), f"output {element!r}", lambda: fem.functionspace(mesh, element))


def _function(name: str, field: Field) -> fem.Function:
    if not isinstance(name, str) or not name:
        raise InputError(f"A field's name must be a string that is not empty, not {name!r}.")
    if isinstance(field, Mesh):
        return _cell_sizes(field)
    if not isinstance(field, ufl.core.expr.Expr):
        raise InputError(
            f"'{name}' must be a dolfinx.fem.Function, UFL expression or mesh, not {type(field).__name__}."
        )
    if len(field.ufl_shape) > 1:
        raise InputError(f"'{name}' is a tensor. Give a scalar or vector of it, such as field[0, 1].")
    if not isinstance(field, fem.Function):
        return _interpolated(name, field)
    element = field.function_space.ufl_element()
    if element.is_mixed:
        raise InputError(f"'{name}' is in a mixed space. Give its parts one by one, with .sub(i).")
    if element.is_quadrature or element.map_type not in _MAPS:
        raise InputError(f"Interpolate '{name}' into a scalar or vector Lagrange space first.")
    orient(field.function_space)
    return field


def _interpolated(name: str, expression: ufl.core.expr.Expr) -> fem.Function:
    """Interpolate cell by cell, so that a derivative or a coefficient keeps its jumps."""
    domains = ufl.domain.extract_domains(expression)
    if len(domains) != 1 or expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
        raise InputError(
            f"'{name}' must be an expression on one mesh, with no test or trial function. "
            "Carry coarse Functions over with scales.to_fine."
        )
    mesh = backend.mesh_of(domains[0])
    degree = ufl.algorithms.estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(expression))
    degree = min(degree, _HIGHEST_DEGREE[mesh.topology.dim])
    # Points inside the cells, since a jump along a facet has no value on it.
    element = basix.ufl.element(
        "DG", mesh.basix_cell(), degree, basix.LagrangeVariant.gl_centroid, shape=expression.ufl_shape or None
    )
    function = backend.new_function(space_for(mesh, element))
    function.interpolate(compile_expression(expression, element.basix_element.points, mesh.comm))
    return function


def _cell_sizes(mesh: Mesh) -> fem.Function:
    sizes, cells = fem.Function(fem.functionspace(mesh, ("DG", 0))), sampling.owned_cells(mesh)
    sizes.x.array[np.ravel(sizes.function_space.dofmap.list[cells])] = mesh.h(mesh.topology.dim, cells)
    return sizes
