"""Relative errors of fine functions."""

import numpy as np

from fevms.algebra.arrays import Array, chunks
from fevms.lod.cells import CondensedCells

_NEGLIGIBLE_FIELD = 1e-3


class Norms:
    """The fields of a mixed space have their own units, so each counts."""

    def __init__(self, cells: CondensedCells) -> None:
        self.mass, self._comm = cells.nesting.mass, cells.nesting.comm
        self._matrix, self._stiffness = cells.matrix, cells.fine_stiffness
        masks = list(cells.functionals.fine.masks.values())
        self._field, self._count = np.argmax(masks, axis=0), len(masks)
        stiffness = cells.fine_stiffness[:, None]
        self._units = np.sqrt(self._sums(stiffness) / self._sums(np.ones_like(stiffness)))

    def relative(self, error: Array, reference: Array) -> float:
        """The largest relative L² error of a field; at most 1."""
        errors, sizes = (np.sqrt(np.abs(self._sums(x * self.mass.apply(x)))) for x in (error, reference))
        return float((errors / np.maximum(self._floored(sizes), errors)).max()) if errors.any() else 0.0

    def in_energy(self, error: Array, reference: Array) -> float:
        """The relative error in the operator's energy; at most 1. Summed by cells, it cannot cancel."""
        matrix, energies = self._matrix, np.zeros(2)
        local = matrix.rows.layout.with_ghosts(np.hstack([error, reference]))
        for part in chunks(len(matrix.kinds), matrix.blocks[:1].size):
            x = local[matrix.rows.table[part]]
            energies += np.abs((x * (matrix.blocks[matrix.kinds[part]] @ x)).sum(axis=1)).sum(axis=0)
        energies[1] += 1e-14 * self._stiffness @ reference[:, 0] ** 2  # a constant has round-off alone
        energies = self._comm.allreduce(energies)
        return float(np.sqrt(energies[0] / energies.max())) if energies[0] else 0.0

    def weights(self, reference: Array) -> Array:
        """Factors that give each field of a function the Euclidean norm 1."""
        sizes = self._floored(np.sqrt(self._sums(reference**2)))
        return 1 / np.where(sizes > 0, sizes, 1)[self._field, None]

    @property
    def balancing(self) -> Array:
        """Factors that make the fields' units alike, and are 1 for a single field."""
        return (self._units / self._units.max())[self._field, None]

    def _floored(self, sizes: Array) -> Array:
        """A field that holds next to none of the energy is measured against the others."""
        return np.maximum(sizes, _NEGLIGIBLE_FIELD * (sizes * self._units).max() / self._units)

    def _sums(self, values: Array) -> Array:
        return self._comm.allreduce(np.bincount(self._field, values[:, 0], self._count))
