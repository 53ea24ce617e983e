"""A scalar formula from a case file, for NumPy and for UFL."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fevms.case.expressions import tree as trees
from fevms.case.expressions.arithmetic import OPERATIONS
from fevms.case.expressions.evaluation import Evaluation
from fevms.case.expressions.names import Scope
from fevms.case.expressions.parser import parse
from fevms.case.spelling import shorten
from fevms.errors import InputError

if TYPE_CHECKING:
    import ufl
    from dolfinx.mesh import Mesh
    from numpy.typing import ArrayLike

type Values = Mapping[str, Any] | None


@dataclass(frozen=True)
class Expression:
    """A parsed formula in x, y, z and variables. Two are equal when their trees are, however spelt.

    `values` below gives each of `variables` by its name, and may hold more. `round_off` is how far each
    coordinate may be from where it was meant to be; the default suits a domain of size 1.
    """

    text: str = field(compare=False)
    tree: trees.Node = field(repr=False)
    round_off: tuple[float, ...] = field(default=(1e-11,) * 3, compare=False, repr=False)

    @classmethod
    def parse(cls, text: str, scope: Scope | None = None) -> Expression:
        """Parse `text`, which may use the names of `scope`; raises InputError."""
        return cls(text, parse(text, scope or Scope()))

    @classmethod
    def number(cls, value: float) -> Expression:
        return cls(repr(float(value)).removesuffix(".0"), trees.number(float(value)))

    @property
    def constant(self) -> float | None:
        """The value, if the formula is a plain number."""
        return self.tree.value if self.tree.is_number else None

    @property
    def dimension(self) -> int:
        """The least space dimension that has every coordinate of the formula: 2 if it uses y but not z."""
        return self.tree.dimension

    @property
    def variables(self) -> frozenset[str]:
        """The names of the time, the fields and the data that the formula uses."""
        return self.tree.variables

    def at_start(self) -> Expression:
        """Return the formula with t = 0."""
        return replace(self, tree=trees.substitute(self.tree, trees.TIME, 0.0))

    def evaluate(self, points: ArrayLike, values: Values = None) -> np.ndarray:
        """Return the n values, finite or not, at points (n, dim). `values` has numbers or arrays (n,)."""
        x = np.asarray(points, dtype=np.float64)

        def leaf(node: trees.Node) -> Any:
            if node.variables:
                return np.asarray((values or {})[node.name], dtype=np.float64)
            return x[:, node.dimension - 1] if node.dimension else node.value

        self._require(x.shape[1])
        evaluation = Evaluation(leaf, lambda name, _, *operands: OPERATIONS[name](*operands), self.round_off)
        with np.errstate(all="ignore"):
            return np.full(len(x), evaluation.value(self.tree), dtype=np.float64)

    def to_ufl(
        self, mesh: Mesh, values: Values = None, unknowns: Collection[str] = (trees.SOLUTION,)
    ) -> ufl.core.expr.Expr:
        """Return the formula on `mesh`, with its numbers in a Constant, so changing one compiles nothing.

        Exponents are Constants too, and UFL cannot tell the degree of a polynomial from them: a form
        should state its quadrature degree. Derivatives in the `unknowns` are finite at 0.
        """
        from fevms.case.expressions.to_ufl import to_ufl

        dim = mesh.geometry.dim
        self._require(dim)
        return to_ufl(self.tree, mesh, values or {}, self.round_off[:dim], unknowns)

    def _require(self, dim: int) -> None:
        if self.dimension > dim:
            raise InputError(self.missing_coordinate(dim))

    def missing_coordinate(self, dim: int) -> str:
        """Return a message on why the formula cannot be used in a space of too low a dimension."""
        names = trees.COORDINATES
        return (
            f'"{shorten(self.text)}" uses {names[self.dimension - 1]}, but the mesh is {dim}D. '
            f"Use only {' and '.join(names[:dim])}."
        )
