"""The paper's numbering of a space on an interval."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fevms.bases.elements import dual_edge_element, dual_nodal_element, edge_element, nodal_element
from fevms.errors import InputError

if TYPE_CHECKING:
    from dolfinx import fem


def dofs_left_to_right(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """Return the indices that sort `Function.x.array` by position, for a scalar space on an interval.

    Takes the elements of this package and any Lagrange element. Under MPI it lists the dofs of the
    calling rank's cells, ghost cells included.
    """
    mesh = space.mesh
    if mesh.geometry.dim != 1 or space.value_shape != ():
        raise InputError("Only scalar spaces on an interval have a left-to-right order; pass such a space.")
    local = _reference_order(space)
    ends = mesh.geometry.x[mesh.geometry.dofmaps[0][:, :2], 0]
    dofs = space.dofmap.list[:, local]
    dofs = np.where(ends[:, :1] < ends[:, 1:], dofs, dofs[:, ::-1])
    dofs = dofs[np.argsort(ends.min(axis=1))].ravel()
    return dofs[np.sort(np.unique(dofs, return_index=True)[1])]


def _reference_order(space: fem.FunctionSpace) -> NDArray[np.intp]:
    element = space.ufl_element()
    degree = element.embedded_superdegree
    if space.element.interpolation_ident:
        return np.argsort(element.basix_element.points[:, 0])
    if element in (edge_element("interval", degree), dual_nodal_element("interval", degree)):
        return np.arange(degree + 1)
    if degree > 0 and element == dual_edge_element("interval", degree):
        return np.argsort(nodal_element("interval", degree).basix_element.points[:, 0])
    raise InputError("This element's dofs have no positions; use a Lagrange element or one of fevms.bases.")
