"""The fields of a mixed space, each in a space of its own.

DOLFINx's `collapse` numbers a vector field afresh, and then forgets how each cell's edges and faces are
turned. From degree 3 on, that gives wrong values on all but the most regular meshes.
"""

import numpy as np
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Indices
from fevms.algebra.layout import cell_slots
from fevms.errors import InputError


def split(function: fem.Function) -> tuple[fem.Function, ...]:
    """Return copies of the fields of a mixed Function, such as a flow's velocity and pressure.

    Use it in place of `function.sub(i).collapse()`, which in DOLFINx 0.11 scrambles a vector field of degree
    3 or more on an unstructured mesh.

    Args:
        function: On either scale. All Functions of one space get their fields in the same spaces.
    """
    if not (isinstance(function, fem.Function) and function.ufl_element().is_mixed):
        raise InputError("split takes a Function in a mixed space")
    return tuple(field_of(function, index) for index in range(function.function_space.num_sub_spaces))


def field_of(function: fem.Function, index: int) -> fem.Function:
    """Return a copy of one field of a mixed Function."""
    mixed = function.function_space
    return _copy(function, *backend.kept(mixed, f"field {index}", lambda: collapsed(mixed.sub(index))))


def whole(function: fem.Function) -> fem.Function:
    """Return the Function itself or, for a part of a mixed one, a copy in a space of its own."""
    part = function.function_space
    if not part.component():
        return function
    return _copy(function, *backend.kept(part, "collapsed", lambda: collapsed(part)))


def collapsed(part: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """Return a subspace as a space of its own, and the slot in the mixed space of each of its unknowns."""
    space = fem.functionspace(part.mesh, part.ufl_element())
    nodes = space.dofmap.index_map
    slots = np.zeros((nodes.size_local + nodes.num_ghosts) * space.dofmap.index_map_bs, np.int32)
    slots[cell_slots(space)] = cell_slots(part)
    return space, slots


def _copy(function: fem.Function, space: fem.FunctionSpace, slots: Indices) -> fem.Function:
    field = backend.new_function(space, function.name)
    field.x.array[:] = function.x.array[slots]
    field.x.scatter_forward()
    return field
