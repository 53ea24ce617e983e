"""Discontinuous Basix elements given by weighted sums of point values, with or without a 1/J scaling."""

import hashlib

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import numpy as np
import ufl
from ufl.domain import extract_unique_domain

from fevms.bases.polynomials import Array


class UnsignedL2Piola(ufl.pullback.L2Piola):
    """u = û/|J|. DOLFINx's own rectangles have J < 0, where û/J would negate every integral."""

    def __repr__(self) -> str:
        return "UnsignedL2Piola()"

    def apply(self, expr: ufl.core.expr.Expr, domain: ufl.Mesh | None = None) -> ufl.core.expr.Expr:
        return expr / abs(ufl.JacobianDeterminant(domain or extract_unique_domain(expr)))


class MomentElement(basix.ufl._BasixElement):
    """All polynomials of `degree` in each direction, with dofs = weights @ û(points).

    `points` has shape (points, dimension) and `weights` (dofs, points). If `scaled`, u = û/J on
    intervals and u = û/|J| on quadrilaterals; otherwise u = û.
    """

    def __init__(self, cell: str, degree: int, points: Array, weights: Array, *, scaled: bool) -> None:
        if not scaled:
            map_type, pullback = basix.MapType.identity, ufl.identity_pullback
        elif cell == "interval":
            # Compiled Basix cannot apply L2Piola. In 1D the covariant map is the same 1/J, and it can.
            map_type, pullback = basix.MapType.covariantPiola, ufl.l2_piola
        else:
            map_type, pullback = basix.MapType.L2Piola, UnsignedL2Piola()
        boundary = basix.topology(basix.CellType[cell])[:-1]
        x = [[points[:0]] * len(entities) for entities in boundary] + [[points]]
        M = [[np.zeros((0, 1, 0, 1))] * len(entities) for entities in boundary]
        M.append([np.ascontiguousarray(weights[:, None, :, None])])
        self._is_custom = True
        self._element = basix.create_custom_element(
            basix.CellType[cell],
            value_shape=(),
            wcoeffs=np.eye(len(weights)),
            x=x,
            M=M,
            interpolation_nderivs=0,
            map_type=map_type,
            sobolev_space=basix.SobolevSpace.L2,
            discontinuous=True,
            embedded_subdegree=degree,
            embedded_superdegree=degree,
            poly_type=basix.PolysetType.standard,
        )
        # The parent's initializer would pick the pullback itself, and take seconds to print every weight.
        digest = hashlib.sha256(points.tobytes() + weights.tobytes()).hexdigest()
        signature = f"fevms element ({cell}, {degree}, {pullback!r}, {digest})"
        basix.ufl._ElementBase.__init__(self, signature, cell, (), degree, pullback)

    @property
    def map_type(self) -> basix.MapType:
        """The kind of map that forms apply; `pullback` tells whether it keeps the sign of J."""
        return basix.MapType.identity if self.pullback.is_identity else basix.MapType.L2Piola
