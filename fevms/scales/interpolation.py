"""Interpolation between spaces on two subdivisions of one coarse mesh, without a search in space."""

import numpy as np
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array, Indices, classify
from fevms.errors import InputError
from fevms.scales import subdivision
from fevms.scales.mixed import whole
from fevms.scales.placement import Placement
from fevms.scales.points import values_at
from fevms.scales.refinement import placement_of
from fevms.scales.samples import orient


def interpolate(function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """Interpolate a Function of a coarse mesh, or of one of its fine meshes, into a space on another."""
    if not isinstance(function, fem.Function):
        raise InputError(f"expected a Function to interpolate, got a {type(function).__name__}")
    function, target = whole(function), placement_of(space.mesh)
    domain = function.function_space.mesh
    source = Placement.undivided(domain) if backend.same_mesh(domain, target.coarse) else placement_of(domain)
    if not backend.same_mesh(source.coarse, target.coarse):
        raise InputError(
            "this Function is neither on the coarse mesh of these scales nor on a fine mesh of it"
        )
    if function.ufl_shape != tuple(space.value_shape):
        raise InputError(f"cannot interpolate a field of shape {function.ufl_shape} into {space.value_shape}")
    orient(function.function_space)
    result = backend.new_function(space, function.name)
    _fill(result, function, source, target, 0)
    result.x.scatter_forward()
    return result


def _fill(
    result: fem.Function, function: fem.Function, source: Placement, target: Placement, first: int
) -> None:
    """Interpolate the components of `function` from `first` on."""
    space, element = result.function_space, result.ufl_element()
    if element.is_mixed:
        for index, part in enumerate(element.sub_elements):
            _fill(result.sub(index), function, source, target, first)
            first += part.reference_value_size
    elif len(target.child):
        values = _values(function, source, target, space.element.interpolation_points)
        chosen = values[..., first : first + element.reference_value_size].reshape(
            -1, element.reference_value_size
        )
        result.interpolate(lambda _: np.ascontiguousarray(chosen.T))


def _values(function: fem.Function, source: Placement, target: Placement, points: Array) -> Array:
    """Return the Function at reference points of each target cell, shape (cells, points, components)."""
    kinds, first = classify(source.pattern_of[target.parent], target.child)
    parents, children = target.parent[first], target.children[target.child[first]]
    hosts = first if source is target else source.find(parents, children.mean(axis=1))
    nested = source.holds(source.coordinates_in(hosts, children)).all(axis=1)

    x, hosts = subdivision.map_points(children, points), np.repeat(hosts[:, None], len(points), axis=1)
    if not nested.all():
        scattered = x[~nested].reshape(-1, x.shape[2])
        hosts[~nested] = source.find(parents[~nested].repeat(len(points)), scattered).reshape(-1, len(points))
    reference = source.coordinates_in(hosts.ravel(), x.reshape(-1, 1, x.shape[2])).reshape(x.shape)
    cells: Indices = (hosts - source.first_child[parents, None])[kinds] + source.first_child[
        target.parent, None
    ]
    values = values_at(function, cells.ravel(), reference[kinds].reshape(-1, x.shape[2]))
    return values.reshape(*cells.shape, -1)
