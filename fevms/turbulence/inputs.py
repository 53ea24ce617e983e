"""The fields that statistics can be taken of."""

from dolfinx import fem

from fevms.errors import InputError
from fevms.scales.elements import parts
from fevms.scales.mixed import whole


def lagrange_field(u: fem.Function) -> fem.Function:
    """Return a scalar or vector Lagrange Function in a space of its own, and refuse anything else."""
    if not isinstance(u, fem.Function) or u.ufl_element().is_mixed:
        raise InputError("give one field as a Function. For a flow's velocity, that is fevms.split(u)[0].")
    if len(u.ufl_shape) > 1 or not all(part.is_nodal for part in parts(u.ufl_element())):
        raise InputError("interpolate this field into a scalar or vector Lagrange space first")
    return whole(u)
