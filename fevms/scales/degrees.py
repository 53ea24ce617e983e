"""Degrees as users count them: that of u, or of the velocity."""

import basix
from dolfinx import fem, mesh

from fevms import backend
from fevms.errors import InputError
from fevms.scales import elements


class CoarseSpace(fem.FunctionSpace):
    """A mixed space that states its own degree, as `coarse_space` returns one.

    The degree of any other mixed space is that of its lowest part.

    Attributes:
        degree: The degree of its main fields. A pressure has one less, and a flux one more.
    """

    def __init__(self, domain: mesh.Mesh, element: elements.Element, degree: int) -> None:
        super().__init__(domain, element, backend.unwrapped(fem.functionspace(domain, element)))
        self.degree = degree


def degree_in(space: fem.FunctionSpace, coarse: fem.FunctionSpace) -> int:
    """Return the degree of a coarse space or of a fine one on it, as `Scales` counts it."""
    return elements.degree_of(space.ufl_element()) + _above_lowest(coarse)


def least_degree(coarse: fem.FunctionSpace, cell: basix.CellType) -> int:
    """Return the lowest degree of a fine space, on cells of this type, that contains the coarse one."""
    return elements.least_degree(coarse.ufl_element(), cell) + _above_lowest(coarse)


def fine_element(coarse: fem.FunctionSpace, degree: int | None, cell: basix.CellType) -> elements.Element:
    """Return the fine element of a degree, by default the least."""
    least = least_degree(coarse, cell)
    if degree is not None and degree < least:
        raise InputError(
            f"a fine space of degree {degree} does not contain the coarse one. Use degree {least} or more."
        )
    lowest = (least if degree is None else int(degree)) - _above_lowest(coarse)
    return elements.fine_element(coarse.ufl_element(), lowest, cell)


def like(coarse: fem.FunctionSpace, domain: mesh.Mesh) -> fem.FunctionSpace:
    """Return the coarse space of the same kind and degree on another mesh."""
    element = elements.on_cell(coarse.ufl_element(), domain.basix_cell())
    if isinstance(coarse, CoarseSpace):
        return CoarseSpace(domain, element, coarse.degree)
    return fem.functionspace(domain, element)


def _above_lowest(coarse: fem.FunctionSpace) -> int:
    return coarse.degree - elements.degree_of(coarse.ufl_element()) if isinstance(coarse, CoarseSpace) else 0
