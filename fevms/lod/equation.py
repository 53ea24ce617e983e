"""The Petrov–Galerkin coarse equation, whose test functions are corrected on patches."""

from dataclasses import dataclass, replace

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.inverse import Inverse, solve_with_values
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.algebra.options import Settings
from fevms.lod.basis import Basis, Pieces
from fevms.lod.cells import CondensedCells
from fevms.parallel import anywhere
from fevms.projectors.null_space import WeakModes, largest

_SINGULAR = (
    "the closure's coarse matrix is singular. Check that the problem has a unique solution, or give the "
    'projector its null_space. If it has one, use more layers, or the projector "quasi" or "weighted".'
)
_MISSED = 1e-14  # of the data. Their interpolant misses no more than this by round-off alone.


@dataclass(frozen=True)
class Lift:
    """Dirichlet data. With z the part that their coarse interpolant misses, u = Ry + z + a fine scale.

    Then y has the interpolant's values, and ū = y + Pz. The defaults stand for zero.
    """

    data: Array | float = 0.0
    interpolant: Array | float = 0.0
    missed: Array | float = 0.0  # z
    projection: Array | float = 0.0  # Pz
    values: Array | float = 0.0  # of z, at the ports
    images: Array | float = 0.0  # of z


def lift_of(cells: CondensedCells, last: Lift | None = None) -> Lift:
    """Return the present Dirichlet data: the `last` ones themselves, if nothing has changed."""
    boundary = cells.functionals.boundary
    if last is not None and not anywhere(cells.nesting.comm, (boundary.data() != last.data).any()):
        return last
    return boundary_values(cells, boundary.values())


def boundary_values(cells: CondensedCells, u: Array) -> Lift:
    """Return the Dirichlet data that a fine function has."""
    boundary, comm = cells.functionals.boundary, cells.nesting.comm
    data = u[boundary.slots]
    if not anywhere(comm, data.any()):
        return Lift()
    interpolant = boundary.interpolate(u)
    missed = (u - cells.nesting.transfer.prolong(interpolant)) * boundary.fine[:, None]
    if not anywhere(comm, np.abs(missed).max(initial=0) > _MISSED * np.abs(u).max(initial=0)):
        return Lift(data, interpolant)
    z = cells.copies.of(missed)
    return Lift(
        data, interpolant, missed, cells.functionals.project(missed), cells.values(z), cells.images(z)
    )


class CoarseEquation:
    """TᵀAR y = Tᵀ(f − Az), for corrected test functions T.

    Attributes:
        tests: T.
        matrix: TᵀAR.
    """

    def __init__(self, cells: CondensedCells, pieces: Pieces, settings: Settings) -> None:
        self.cells, self._settings = cells, settings
        with report.timed("coarse matrix"):
            self.tests = Basis(pieces, cells)
            self.matrix = self.tests.matrix(cells.basis_images, cells.nesting.transfer.coarse)
        self.inverse = self.invert(self.matrix, self._weak_modes())

    def invert(self, matrix: AssembledMatrix, weak: WeakModes | None, symmetric: bool = False) -> Inverse:
        """Return the solver of a coarse matrix."""
        settings = self._settings
        if symmetric and not settings.given and settings.package == "mumps":
            settings = settings.preferring({"pc_type": "cholesky"})  # its solves take half the time
        return self.cells.functionals.coarse.invert(matrix, settings, _SINGULAR, weak=weak)

    def tested(self, load: Array) -> Array:
        """Return Tᵀ times a fine load."""
        return self.tests.tested(self.cells.condense(self.cells.copies.shared_out(load)))

    def on_coarse_basis(self, matrix: CellMatrix) -> AssembledMatrix:
        """Return Tᵀ times a fine matrix times R."""
        copies = self.cells.copies
        loads = self.cells.condense(copies.product(matrix, copies.coarse_basis()))
        return self.tests.matrix(loads, self.cells.nesting.transfer.coarse)

    def solve(self, at_ports: Array, lift: Lift) -> Array:
        """Return y, for a load that has been carried to the ports."""
        load = self.tests.tested(at_ports - lift.images)
        return solve_with_values(self.inverse, self.matrix.apply, load, 0 * load + lift.interpolant)

    def _weak_modes(self) -> WeakModes | None:
        """Return the weak modes of TᵀAR. Their images, TᵀAZ, come from the fine ones."""
        fine, functionals, comm = self.cells.levels.weak, self.cells.functionals, self.cells.nesting.comm
        if fine is None:
            return None
        weak, free = functionals.on_coarse(fine), functionals.coarse.free_part
        images, acted_on = free(self.tested(fine.images)), largest(comm, fine.adjoint_images) > 0
        return replace(
            weak,
            images=images,
            adjoint_images=free(self.matrix.apply(weak.vectors, transpose=True)) * acted_on,
            products=comm.allreduce(weak.vectors.T @ images) * acted_on[:, None],
        )
