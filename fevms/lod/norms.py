"""Relative errors of fine functions."""

import numpy as np

from fevms.algebra.arrays import Array, chunks
from fevms.lod.cells import CondensedCells

_NEGLIGIBLE_FIELD = 1e-3  # of the largest, both scaled by the root of their stiffness
_ENERGY_ROUND_OFF = 1e-14  # of the terms in an energy


class Norms:
    """Measures fine functions field by field, since the fields of a mixed space have their own units."""

    def __init__(self, cells: CondensedCells) -> None:
        self.mass, self._comm = cells.nesting.mass, cells.nesting.comm
        self._matrix, self._stiffness = cells.matrix, cells.fine_stiffness
        self._sizes = cells.functionals.fine.sizes
        stiffness = cells.fine_stiffness[:, None]
        self._units = np.sqrt(self._sums(stiffness) / self._sums(np.ones_like(stiffness)))

    def relative(self, error: Array, reference: Array) -> float:
        """Return the largest relative L² error of a field; at most 1."""
        errors, sizes = (np.sqrt(np.abs(self._sums(x * self.mass.apply(x)))) for x in (error, reference))
        return float((errors / np.maximum(self._floored(sizes), errors)).max()) if errors.any() else 0.0

    def in_energy(self, error: Array, reference: Array) -> float:
        """Return the relative error in energy, at most 1. The cells' energies count without their signs."""
        energies = np.abs(self._cell_energies(np.hstack([error, reference]))).sum(axis=0)
        # A constant has round-off alone.
        energies[1] += _ENERGY_ROUND_OFF * self._stiffness @ reference[:, 0] ** 2
        energies = self._comm.allreduce(energies)
        return float(np.sqrt(energies[0] / energies.max())) if energies[0] else 0.0

    def cancellation(self, u: Array) -> float:
        """Return by what factor the cells' energies cancel in their sum. It grows near a resonance."""
        energies = self._cell_energies(u)
        floor = _ENERGY_ROUND_OFF * self._stiffness @ u[:, 0] ** 2
        gross, net, floor = self._comm.allreduce(np.array([np.abs(energies).sum(), energies.sum(), floor]))
        return float(gross / (abs(net) + floor)) if gross else 1.0

    def weights(self, reference: Array) -> Array:
        """Return factors that give each field of a function the Euclidean norm 1."""
        sizes = self._floored(np.sqrt(self._sums(reference**2)))
        return self._sizes.spread(1 / np.where(sizes > 0, sizes, 1))

    @property
    def balancing(self) -> Array:
        """Factors that make the fields' units alike, and are 1 for a single field."""
        return self._sizes.spread(self._units / self._units.max())

    def _cell_energies(self, functions: Array) -> Array:
        matrix = self._matrix
        local = matrix.rows.layout.with_ghosts(functions)
        energies = np.zeros((len(matrix.kinds), functions.shape[1]))
        for part in chunks(len(matrix.kinds), matrix.blocks[:1].size):
            x = local[matrix.rows.table[part]]
            energies[part] = np.einsum("cik,cik->ck", x, matrix.blocks[matrix.kinds[part]] @ x)
        return energies

    def _floored(self, sizes: Array) -> Array:
        """Raise the size of a field that holds next to none of the energy, to measure it by the others."""
        return np.maximum(sizes, _NEGLIGIBLE_FIELD * (sizes * self._units).max() / self._units)

    def _sums(self, values: Array) -> Array:
        return self._sizes.sums([values])[0]
