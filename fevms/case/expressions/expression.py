"""A scalar formula in x, y, z from a case file, for NumPy and for UFL."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fevms.case.expressions import tree as trees
from fevms.case.expressions.names import Scope
from fevms.case.expressions.parser import parse
from fevms.case.spelling import shorten
from fevms.errors import InputError

if TYPE_CHECKING:
    import ufl
    from dolfinx.mesh import Mesh
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Expression:
    """A parsed formula. Two are equal when their trees are, however they were spelt."""

    text: str = field(compare=False)
    tree: trees.Node = field(repr=False)

    @classmethod
    def parse(cls, text: str, scope: Scope | None = None) -> Expression:
        """Parse `text`, which may use the constants of `scope`; raises InputError."""
        return cls(text, parse(text, scope or Scope()))

    @classmethod
    def number(cls, value: float) -> Expression:
        return cls(repr(float(value)).removesuffix(".0"), trees.number(float(value)))

    @property
    def constant(self) -> float | None:
        """The value, if the formula has no x, y or z."""
        return None if self.dimension else self.tree.value

    @property
    def dimension(self) -> int:
        """The least space dimension that has every coordinate of the formula: 2 if it uses y but not z."""
        return self.tree.dimension

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """The values, of shape (n,), at points of shape (n, dim). They need not be finite."""
        points = np.asarray(points, dtype=np.float64)
        self._require(points.shape[1])
        with np.errstate(all="ignore"):
            return np.full(len(points), trees.evaluate(self.tree, points), dtype=np.float64)

    def branches(self, points: np.ndarray) -> np.ndarray:
        """How each comparison and sign comes out at each point, shape (n, their number)."""
        with np.errstate(all="ignore"):
            outcomes = [trees.evaluate(node, points) for node in trees.switches(self.tree)]
        return np.array(outcomes).reshape(len(outcomes), len(points)).T

    def to_ufl(self, mesh: Mesh) -> ufl.core.expr.Expr:
        """The formula on `mesh`, with every number in a Constant, so that changing one compiles nothing.

        Exponents are Constants too, and UFL cannot tell the degree of a polynomial from them: a form
        should state its quadrature degree.
        """
        from fevms.case.expressions.to_ufl import to_ufl

        self._require(mesh.geometry.dim)
        return to_ufl(self.tree, mesh)

    def _require(self, dim: int) -> None:
        if self.dimension > dim:
            raise InputError(self.missing_coordinate(dim))

    def missing_coordinate(self, dim: int) -> str:
        """Why the formula cannot be used in a space of too low a dimension."""
        names = trees.COORDINATES
        return (
            f'"{shorten(self.text)}" uses {names[self.dimension - 1]}, but the mesh is {dim}D. '
            f"Use only {' and '.join(names[:dim])}."
        )
