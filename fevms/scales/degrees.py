"""Degrees as users count them: that of u, or of the velocity."""

import basix
from dolfinx import fem, mesh

from fevms import backend
from fevms.errors import InputError
from fevms.scales import elements


def degree_in(space: fem.FunctionSpace, coarse: fem.FunctionSpace) -> int:
    """The degree of a coarse space or of a fine one on it, as `Scales` counts it."""
    return elements.degree_of(space.ufl_element()) + _above_lowest(coarse)


def least_degree(coarse: fem.FunctionSpace, cell: basix.CellType) -> int:
    """The lowest degree of a fine space, on cells of this type, that contains the coarse one."""
    return elements.least_degree(coarse.ufl_element(), cell) + _above_lowest(coarse)


def fine_element(coarse: fem.FunctionSpace, degree: int | None, cell: basix.CellType) -> elements.Element:
    """The fine element of a degree, by default the least."""
    least = least_degree(coarse, cell)
    if degree is not None and degree < least:
        raise InputError(
            f"a fine space of degree {degree} does not contain the coarse one. Use degree {least} or more."
        )
    lowest = (least if degree is None else int(degree)) - _above_lowest(coarse)
    return elements.fine_element(coarse.ufl_element(), lowest, cell)


def like(coarse: fem.FunctionSpace, domain: mesh.Mesh) -> fem.FunctionSpace:
    """The coarse space of the same kind and degree on another mesh."""
    space = fem.functionspace(domain, elements.on_cell(coarse.ufl_element(), domain.basix_cell()))
    _above_lowest(space, _above_lowest(coarse))
    return space


def _above_lowest(coarse: fem.FunctionSpace, default: int = 0) -> int:
    """1 for the pair that coarse_space makes for flow, whose degree is the velocity's."""
    return backend.kept(coarse, "degree above the lowest", lambda: default)
