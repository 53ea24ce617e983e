"""The fine scales of a localized closure: u′ = Σ_T G′_T r_T, with r_T the residual on the coarse cell T."""

import numpy as np

from fevms.algebra.arrays import Array, add_at
from fevms.algebra.matrices import CellMatrix
from fevms.closure.cells import CondensedCells
from fevms.closure.patches import Batch, Patches
from fevms.scales.transfer import multiply_kinds


class Recovery:
    """Collects the patches' responses to the residual load − A(known + ū).

    Args:
        known: A fine function.
        awaits_resolved: Whether ū comes only later. The responses to each basis function are then
            kept, so that the pass which builds a closure can serve for u′ too. Otherwise ū is zero.
    """

    def __init__(
        self,
        cells: CondensedCells,
        patches: Patches,
        matrix: CellMatrix,
        load: Array,
        known: Array,
        awaits_resolved: bool,
    ) -> None:
        self._cells, self._patches, self._awaits = cells, patches, awaits_resolved
        self._residuals = cells.shared_out(load) - cells.summed(matrix, known)
        if awaits_resolved:
            images = cells.summed(multiply_kinds(matrix, cells.nesting.transfer.cellwise))
            self._residuals = np.hstack([self._residuals, -images])
        self._loads = cells.condense(self._residuals)
        self._responses = np.zeros((*patches.members.shape, *self._loads.shape[1:]))

    def collect(self, batch: Batch) -> None:
        """Solve on some patches."""
        responses = batch.solve(self._loads)
        self._responses[batch.centres, : responses.shape[1]] = responses

    def fine_scales(self, resolved: Array) -> Array:
        """The sum of the responses, once every patch is collected."""
        cells, layout, nesting = self._cells, self._patches.layout, self._cells.nesting
        weights = np.ones((layout.owned, 1))
        if self._awaits:
            coarse = nesting.transfer.coarse
            weights = np.hstack([weights, coarse.layout.with_ghosts(resolved)[coarse.table, 0]])
        at_ports = np.zeros((layout.local + 1, self._loads.shape[1]))
        add_at(at_ports, self._patches.members, self._responses @ weights[:, None, :, None])
        inside = (self._residuals[:-1] * weights[cells.cell_of_copy]).sum(axis=1)
        local = np.zeros((nesting.dofs.layout.local + 1, 1))
        local[nesting.dofs.table] = cells.expand(
            np.append(inside, 0)[:, None], layout.accumulate(at_ports)[..., None]
        )
        return local[: nesting.dofs.layout.owned]
