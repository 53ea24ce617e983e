"""A coarse space on an interval, with the inner product that defines its projector."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fevms.bases import polynomials
from fevms.bases.polynomials import Array, whole_number
from fevms.closed_form import inputs, quadrature
from fevms.errors import InputError


class IntervalSpace:
    """Nodal functions that vanish at both ends ("h10"), or edge functions ("l2"), from left to right.

    The inner product (u, v) integrates the product of the derivatives of order `order`: 1 or 0.
    """

    def __init__(self, vertices: ArrayLike, degree: int, projector: str) -> None:
        if projector not in ("h10", "l2"):
            raise InputError(f"There is no closed form for the projector {projector!r}; use 'h10' or 'l2'.")
        self.vertices = inputs.increasing("vertices", vertices)
        self.order = int(projector == "h10")
        self.degree = whole_number("degree", degree, least=self.order)
        self.rule = polynomials.gauss_rule(self.degree + 20)
        self._family = polynomials.nodal(self.degree) if self.order else polynomials.edge(self.degree)
        self._widths = np.diff(self.vertices)
        cells = np.arange(len(self._widths))
        self._dofs = cells[:, None] * (self.degree + 1 - self.order) + np.arange(self.degree + 1)
        self._count = int(self._dofs.max()) + 1
        self._free = slice(self.order, self._count - self.order)
        self.dim = self._count - 2 * self.order

        points, weights = quadrature.composite(self.vertices, self.rule)
        basis = np.moveaxis(self.basis(points, derivative=self.order), -1, 0)
        self.gram = self.moments(points, weights * basis, derivative=self.order)

    def basis(self, x: Array, *, derivative: int = 0) -> Array:
        """Return ψᵢ or a derivative, of shape (*x.shape, dim). A vertex belongs to the cell on its right."""
        cells = self._cells(x)
        values = np.zeros((*x.shape, self._count))
        np.put_along_axis(values, self._dofs[cells], self._local(x, cells, derivative), axis=-1)
        return values[..., self._free]

    def expand(self, coefficients: Array, x: Array, *, derivative: int = 0) -> Array:
        """Return Σ coefficientsᵢ ψᵢ or its cellwise derivative, in the shape of x."""
        cells = self._cells(x)
        local = np.pad(coefficients, self.order)[self._dofs[cells]]
        return np.sum(local * self._local(x, cells, derivative), axis=-1)

    def moments(self, points: Array, weighted: Array, *, derivative: int) -> Array:
        """Return Σ weighted × ψᵢ⁽ᵈ⁾(points), of shape (rows, dim). No panel may span two cells."""
        cells = self._cells(points.mean(axis=-1, keepdims=True))
        local = (weighted[..., None, :] @ self._local(points, cells, derivative))[..., 0, :]
        return self._assemble(cells[..., 0], local)

    def pair(self, points: Array, weighted: Array, at_vertices: Array) -> Array:
        """Return (ψᵢ, v) from values alone: weights × v (rows, panels, points), and v (rows, vertices)."""
        if self.order == 0:
            return self.moments(points, weighted, derivative=0)
        # ∫ψ′v′ = [ψ′v] − ∫ψ″v on each cell.
        cells = np.arange(len(self._widths))
        left = self._local(self.vertices[:-1], cells, 1) * at_vertices[:, :-1, None]
        right = self._local(self.vertices[1:], cells, 1) * at_vertices[:, 1:, None]
        return self._assemble(cells, right - left) - self.moments(points, weighted, derivative=2)

    def _cells(self, x: Array) -> NDArray[np.intp]:
        return np.searchsorted(self.vertices[1:-1], x, side="right")

    def _local(self, x: Array, cells: NDArray[np.intp], derivative: int) -> Array:
        width = self._widths[cells]
        values = polynomials.evaluate(self._family, (x - self.vertices[cells]) / width, derivative=derivative)
        # Edge functions carry one more factor 1/J than nodal ones.
        return values / width[..., None] ** (derivative + 1 - self.order)

    def _assemble(self, cells: NDArray[np.intp], local: Array) -> Array:
        total = np.zeros((len(local), self._count))
        np.add.at(total, (np.arange(len(local))[:, None, None], self._dofs[cells]), local)
        return total[:, self._free]
