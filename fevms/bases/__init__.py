"""Gauss–Lobatto nodal and edge elements and their L² duals, on intervals and quadrilaterals.

The finite-element stack loads when the first element is made, so that `fevms.closed_form` can share
the polynomials with NumPy alone.
"""

from fevms.bases.elements import dual_edge_element, dual_nodal_element, edge_element, nodal_element
from fevms.bases.interpolation import interpolate
from fevms.bases.ordering import dofs_left_to_right

__all__ = [
    "dofs_left_to_right",
    "dual_edge_element",
    "dual_nodal_element",
    "edge_element",
    "interpolate",
    "nodal_element",
]
