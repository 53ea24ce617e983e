"""The four elements, each defined by its degrees of freedom.

`degree` is the polynomial degree, in each direction on a quadrilateral. J is the area ratio
|det ∂x/∂ξ| on a quadrilateral. On an interval it is dx/dξ with its sign, as in the paper, so integrals
over a cell whose vertices run from right to left count with a minus sign.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from fevms import stack
from fevms.bases import polynomials
from fevms.bases.polynomials import Array, whole_number
from fevms.errors import InputError

if TYPE_CHECKING:
    from basix import CellType
    from basix.ufl import _ElementBase as Element

_DIMENSIONS = {"interval": 1, "quadrilateral": 2}
# Sample points per direction beyond the degree, so that non-polynomials interpolate accurately too.
_EXTRA_POINTS = 17


def nodal_element(cell: str | CellType, degree: int, *, discontinuous: bool = False) -> Element:
    """Return the element of Lagrange polynomials ψᵢ of degree ≥ 1 on the Gauss–Lobatto nodes.

    Args:
        cell: "interval", "quadrilateral" or `mesh.basix_cell()`.
        degree: The polynomial degree.
        discontinuous: Let cells share no dofs.
    """
    name, degree = _cell_name(cell), whole_number("degree", degree, least=1)
    stack.load()
    import basix.ufl

    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", name, degree, lagrange_variant=variant, discontinuous=discontinuous)


def edge_element(cell: str | CellType, degree: int) -> Element:
    """Return the element of edge (histopolation) polynomials eᵢ of degree ≥ 0.

    They are discontinuous, and scaled by 1/J.

    The dofs are integrals, in physical space, between neighbouring nodes of the nodal element of
    degree + 1. On a quadrilateral, dof i (degree + 1) + j covers the i-th gap in the first reference
    direction and the j-th in the second.

    Args:
        cell: "interval", "quadrilateral" or `mesh.basix_cell()`.
        degree: The polynomial degree.
    """
    return _moment_element("edge", _cell_name(cell), whole_number("degree", degree, least=0))


def dual_nodal_element(cell: str | CellType, degree: int) -> Element:
    """Return the L² duals μᵢ of `edge_element(cell, degree)`: ∫μᵢeⱼ dx = δᵢⱼ.

    They are discontinuous, and not scaled. The dofs of f are ∫f eᵢ dx, in the edge element's order.

    Args:
        cell: "interval", "quadrilateral" or `mesh.basix_cell()`.
        degree: The polynomial degree.
    """
    return _moment_element("dual nodal", _cell_name(cell), whole_number("degree", degree, least=0))


def dual_edge_element(cell: str | CellType, degree: int) -> Element:
    """Return the L² duals μᵢ of `nodal_element(cell, degree)` on each cell K: ∫_K μᵢψⱼ dx = δᵢⱼ.

    They are discontinuous, and scaled by 1/J. The dofs of f are ∫_K f ψᵢ dx, in the nodal element's order.

    Args:
        cell: "interval", "quadrilateral" or `mesh.basix_cell()`.
        degree: The polynomial degree.
    """
    return _moment_element("dual edge", _cell_name(cell), whole_number("degree", degree, least=1))


def _cell_name(cell: str | CellType) -> str:
    name = getattr(cell, "name", cell)
    if not isinstance(name, str) or name not in _DIMENSIONS:
        raise InputError(
            f"The Gauss–Lobatto bases exist on 'interval' and 'quadrilateral' cells, not on {name!r}. "
            "Pass mesh.basix_cell() of such a mesh, or use a Lagrange element."
        )
    return name


def _functionals(kind: str, cell: str, degree: int) -> tuple[Array, Array]:
    """Return reference points (points, dim) and weights (dofs, points), with dofs = weights @ f(points)."""
    t, w = polynomials.gauss_rule(degree + _EXTRA_POINTS)
    if kind == "edge":
        # Integrating one interpolant takes far fewer points than a rule in every gap.
        weights = polynomials.integrals(polynomials.lagrange(t), polynomials.lobatto_rule(degree + 2)[0])
    else:
        primal = polynomials.edge(degree) if kind == "dual nodal" else polynomials.nodal(degree)
        weights = polynomials.evaluate(primal, t).T * w
    dimension = _DIMENSIONS[cell]
    points = np.stack(np.meshgrid(*[t] * dimension, indexing="ij"), axis=-1).reshape(-1, dimension)
    if dimension == 2:
        weights = np.kron(weights, weights)
    if kind == "dual edge":
        # Basix numbers nodes by vertex, edge and interior.
        nodes = nodal_element(cell, degree).basix_element.points
        index = np.abs(nodes[..., None] - polynomials.lobatto_rule(degree + 1)[0]).argmin(axis=-1)
        weights = weights[np.ravel_multi_index(tuple(index.T), (degree + 1,) * dimension)]
    return points, weights


@functools.cache
def _moment_element(kind: str, cell: str, degree: int) -> Element:
    stack.load()
    from fevms.bases.custom import MomentElement

    return MomentElement(cell, degree, *_functionals(kind, cell, degree), scaled=kind != "dual nodal")
