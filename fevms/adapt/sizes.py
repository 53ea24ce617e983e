"""The size of a fine space and the memory of its solve, before anything large exists."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import basix

from fevms.memory import factorization_bytes


@dataclass(frozen=True)
class Size:
    """A fine space on `cells` cells of all ranks, with `per_cell` basis functions on each."""

    dimension: int
    degree: int
    cells: float
    unknowns: float
    per_cell: int

    @classmethod
    def counted(cls, cell: basix.CellType, cells: float, degree: int, roles: Iterable[str]) -> Size:
        """Count fields of these roles without making their elements, which at a high degree takes minutes."""
        d, p, simplex = len(basix.topology(cell)) - 1, degree, cell.name in ("triangle", "tetrahedron")
        scalar, lower = (math.comb(k + d, d) if simplex else (k + 1) ** d for k in (p, p - 1))
        flux = d * scalar + math.comb(p + d - 1, d - 1) if simplex else d * (p + 2) * (p + 1) ** (d - 1)
        boxes = cells / math.factorial(d) if simplex else cells
        # The unknowns in all, and on each cell. Neighbours share about a tenth of those of a flux pair.
        counts = {
            "value": (boxes * p**d, scalar),
            "velocity": (d * boxes * p**d, d * scalar),
            "pressure": (boxes * (p - 1) ** d, lower),
            "flux": (0.9 * cells * flux, flux),
            "potential": (0.9 * cells * scalar, scalar),
        }
        unknowns, per_cell = zip(*(counts[role] for role in roles), strict=True)
        return cls(d, p, cells, sum(unknowns), sum(per_cell))


@dataclass(frozen=True)
class Route:
    """How a fine system is solved: by Krylov steps, on patches of some `layers`, or by factorizations."""

    iterated: bool = False
    layers: int | None = None
    factorizations: int = 1

    def memory(self, size: Size) -> float:
        """Estimate the peak memory, in bytes over all ranks. The factors are fitted to measured runs."""
        unknowns, entries = size.unknowns, size.cells * size.per_cell**2
        common = 3e8 + 250 * (unknowns + size.cells)
        if self.iterated:
            return common + (40 if size.degree < 3 else 75) * entries
        if self.layers is not None:
            return common + 80 * entries + 100 * (2 * self.layers + 2) ** size.dimension * unknowns**0.9
        return common + self.factorizations * factorization_bytes(size.dimension, unknowns, entries)
