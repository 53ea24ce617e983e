"""Estimates the size of a fine space and the memory of a run, before anything large exists."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

from fevms.algebra.options import FACTORIZATIONS
from fevms.case import limits
from fevms.case.model import Case, Flow, Shape
from fevms.equations import primal
from fevms.errors import InputError
from fevms.memory import require_memory, usable_memory

_DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_SIMPLICES = ("triangle", "tetrahedron")


@dataclass(frozen=True)
class Cost:
    """A case on `cells` fine cells of one degree."""

    case: Case
    cell_type: str
    cells: float
    degree: int

    @property
    def unknowns(self) -> float:
        """About the number of fine unknowns."""
        if self._mixed:
            return 0.9 * self.cells * self._per_cell
        d, p = self._dimension, self.degree
        return self.cells * (d * p**d + (p - 1) ** d if self._flow else p**d) / _per_box(self.cell_type)

    @property
    def _iterated(self) -> bool:
        """Whether the fine system will likely be solved without a factorization."""
        case, options = self.case, self.case.solver.petsc_options
        if {"ksp_type", "pc_type"} & set(options) or isinstance(case.equation, Flow):
            return options.get("pc_type", "lu") not in FACTORIZATIONS
        moving = case.equation.velocity is not None and any(
            entry.constant != 0 for _, tensor in case.equation.velocity.pieces for entry in tensor.entries
        )
        definite = all((tensor.entries[0].constant or 0) >= 0 for _, tensor in case.equation.reaction.pieces)
        plain = case.solver.method == "direct" and not (moving or case.nonlinear or self._mixed)
        return plain and definite and self._dimension == 3 and self.unknowns > primal.MULTIGRID_FROM

    def memory(self) -> float:
        """About the peak, in bytes over all ranks. The factors are fitted to measured runs."""
        unknowns, entries = self.unknowns, self.cells * self._per_cell**2
        common = 3e8 + 250 * unknowns + 250 * self.cells
        if self._iterated:
            return common + (40 if self.degree < 3 else 75) * entries
        if self.case.solver.method == "local" and not self.case.output.kernels:
            return (
                common
                + 80 * entries
                + 100 * (2 * self.case.solver.layers + 2) ** self._dimension * unknowns**0.9
            )
        fill = {1: 5 * unknowns, 2: 5 * unknowns * math.log2(unknowns + 2), 3: 25 * unknowns ** (4 / 3)}
        factorizations = 2 if self.case.output.kernels or self._mixed or self._flow else 1
        return common + factorizations * (16 * entries + 12 * fill[self._dimension])

    def require_affordable(self, comm: MPI.Comm) -> None:
        """Refuse a fine space that is too large, with the file and the key."""
        if self._per_cell > limits.CELL_UNKNOWNS:
            raise self.case.error(
                "fine.degree" if self.case.fine.tolerance is None else "coarse.degree",
                f"degree {self.degree} puts {self._per_cell} unknowns on each {self.cell_type}, "
                f"above the limit of {limits.CELL_UNKNOWNS}. Lower it.",
            )
        try:
            what = f"a fine space of about {self.unknowns:.2g} unknowns"
            require_memory(comm, self.memory(), what, "Lower refine or degree, or use fewer cells.")
        except InputError as error:
            raise self.case.error("fine", str(error)) from None

    def obstacle(self, comm: MPI.Comm) -> str | None:
        """What keeps the search for a tolerance from trying this space, if anything does."""
        most = self.case.fine.max_unknowns or limits.SEARCH_UNKNOWNS
        size = f"about {self.unknowns:,.0f} unknowns"
        if self.unknowns > most:
            return f"{size}, above fine.max_unknowns = {most:,}"
        if self.memory() > (usable := usable_memory(comm)):
            return f"{size} and {self.memory() / 1e9:.3g} GB, with {usable / 1e9:.3g} GB of memory to use"
        return None

    @property
    def _dimension(self) -> int:
        return _DIMENSIONS[self.cell_type]

    @property
    def _mixed(self) -> bool:
        return self.case.coarse.projector == "mixed"

    @property
    def _flow(self) -> bool:
        return isinstance(self.case.equation, Flow)

    @property
    def _per_cell(self) -> int:
        d, p = self._dimension, self.degree
        if self._flow:
            velocity, pressure = (
                math.comb(k + d, d) if self.cell_type in _SIMPLICES else (k + 1) ** d for k in (p, p - 1)
            )
            return d * velocity + pressure
        if self.cell_type in _SIMPLICES:
            scalar = math.comb(p + d, d)
            return scalar + self._mixed * (d * scalar + math.comb(p + d - 1, d - 1))
        return (p + 1) ** d + self._mixed * d * (p + 2) * (p + 1) ** (d - 1)


def cells_of(shape: Shape) -> int:
    """The number of cells that a shape's mesh will have."""
    return math.prod(len(axis) - 1 for axis in shape.axes) * _per_box(shape.cell_type)


def _per_box(cell_type: str) -> int:
    return math.factorial(_DIMENSIONS[cell_type]) if cell_type in _SIMPLICES else 1
