"""The size of a fine space and the memory of its solve, before anything large exists."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import basix


@dataclass(frozen=True)
class Size:
    """A fine space on `cells` cells of all ranks, with `per_cell` basis functions on each."""

    dimension: int
    degree: int
    cells: float
    unknowns: float
    per_cell: int

    @classmethod
    def counted(
        cls, cell: basix.CellType, cells: float, degree: int, beside: Literal["flux", "pressure"] | None
    ) -> Size:
        """That of u or of a pair, without its element, which at a high degree takes minutes to make."""
        d, p, simplex = len(basix.topology(cell)) - 1, degree, cell.name in ("triangle", "tetrahedron")
        scalar, lower = (math.comb(k + d, d) if simplex else (k + 1) ** d for k in (p, p - 1))
        boxes = cells / math.factorial(d) if simplex else cells
        if beside == "flux":
            flux = d * scalar + math.comb(p + d - 1, d - 1) if simplex else d * (p + 2) * (p + 1) ** (d - 1)
            return cls(d, p, cells, 0.9 * cells * (scalar + flux), scalar + flux)
        if beside == "pressure":
            return cls(d, p, cells, boxes * (d * p**d + (p - 1) ** d), d * scalar + lower)
        return cls(d, p, cells, boxes * p**d, scalar)


@dataclass(frozen=True)
class Route:
    """How a fine system is solved: by Krylov steps, on patches of some `layers`, or by factorizations."""

    iterated: bool = False
    layers: int | None = None
    factorizations: int = 1

    def memory(self, size: Size) -> float:
        """About the peak, in bytes over all ranks. The factors are fitted to measured runs."""
        unknowns, entries = size.unknowns, size.cells * size.per_cell**2
        common = 3e8 + 250 * (unknowns + size.cells)
        if self.iterated:
            return common + (40 if size.degree < 3 else 75) * entries
        if self.layers is not None:
            return common + 80 * entries + 100 * (2 * self.layers + 2) ** size.dimension * unknowns**0.9
        fill = {1: 5 * unknowns, 2: 5 * unknowns * math.log2(unknowns + 2), 3: 25 * unknowns ** (4 / 3)}
        return common + self.factorizations * (16 * entries + 12 * fill[size.dimension])
