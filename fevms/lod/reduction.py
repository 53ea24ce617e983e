"""The coarse matrices of M ∂u/∂t + Au = f: tested with the closure's T, and with u ≈ Φy in both terms.

Where diffusion rules, the fine scales follow ū at once: Φ = R − G′AR. For a symmetric A that is T, and
Galerkin's method cannot be unstable at any contrast. With strong advection this Φ is worse than none, and
often unstable, so there Φ = R, as in SUPG.
"""

import numpy as np

from fevms import report
from fevms.algebra.arrays import Array, chunks
from fevms.algebra.matrices import AssembledMatrix, CellMatrix
from fevms.lod.basis import Basis
from fevms.lod.cells import CondensedCells
from fevms.lod.equation import CoarseEquation, Lift
from fevms.lod.local_green import LocalGreen
from fevms.parallel import anywhere

_COLUMN_ENTRIES = 2**23
_WEAK_ADVECTION = 0.5  # about a coarse cell's Péclet number


class Reduction:
    """The coarse matrices TᵀMΦ (`mass`) and TᵀAΦ (`stiffness`), with test functions T and trial ones Φ."""

    def __init__(self, green: LocalGreen, equation: CoarseEquation, mass: CellMatrix) -> None:
        self._green, self._cells, self._tests = green, green.cells, equation.tests
        self._trials = None if _advection_rules(self._cells) else green.trial_basis(equation.tests)
        with report.timed("coarse matrix"):
            if self._trials is None:
                self.mass, self.stiffness = equation.on_coarse_basis(mass), equation.matrix
            else:
                self.mass, self.stiffness = self._mass(self._trials, mass), self._stiffness(self._trials)

    @property
    def has_fine_scales(self) -> bool:
        """Whether the trial functions Φ have fine-scale correctors."""
        return self._trials is not None

    def function(self, y: Array) -> Array:
        """Return the fine coefficients Φy of the function with the coarse coefficients y."""
        if self._trials is None:
            return self._cells.nesting.transfer.prolong(y)
        return self._cells.copies.joined(self._cells.extend(self._trials.combined(y)))

    def extension(self, lift: Lift) -> Array:
        """Return the part z of Dirichlet data that the coarse space misses, with any fine scales of Φ."""
        z = np.asarray(lift.missed)
        if self._trials is None:
            return z
        self._green.keep()
        return self._green.total(0 * z, lift, 0 * np.asarray(lift.interpolant))[1]

    def _mass(self, trials: Basis, mass: CellMatrix) -> AssembledMatrix:
        cells, at_ports = self._cells, trials.values.swapaxes(1, 2)
        loads = np.empty(at_ports.shape)
        for part in chunks(at_ports.shape[2], len(cells.copies.sharing), _COLUMN_ENTRIES):
            loads[..., part] = cells.condense(cells.copies.product(mass, cells.extend(at_ports[..., part])))
        return self._tests.matrix(loads, trials.dofs)

    def _stiffness(self, trials: Basis) -> AssembledMatrix:
        """Return TᵀAΦ from the cells' Schur complements, less their multipliers' terms, with no fine work."""
        times, at_ports = self._cells.blocks.times, trials.values.swapaxes(1, 2)
        multiplier = self._cells.is_multiplier[..., None]
        return self._tests.matrix(~multiplier * times(at_ports) - times(multiplier * at_ports), trials.dofs)


def _advection_rules(cells: CondensedCells) -> bool:
    """Return whether Galerkin's matrix is far from symmetric on some coarse cell."""
    if cells.symmetric:
        return False
    blocks = cells.basis_values.swapaxes(1, 2) @ cells.basis_images
    skew = np.abs(blocks - blocks.swapaxes(1, 2)).max(axis=(1, 2))
    return anywhere(cells.nesting.comm, (skew > _WEAK_ADVECTION * np.abs(blocks).max(axis=(1, 2))).any())
