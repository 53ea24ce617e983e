"""G′ cut off at patches: u′ = Σ_T G′_T r_T, with r_T the residual on the coarse cell T."""

from typing import cast

import numpy as np

from fevms.algebra.arrays import Array
from fevms.algebra.options import Settings
from fevms.lod.basis import Basis, Correctors
from fevms.lod.cells import CondensedCells
from fevms.lod.equation import CoarseEquation, Lift
from fevms.lod.patches import Patches, Responses, Task
from fevms.memory import require_memory


class LocalGreen:
    """The localized G′. Each use solves every patch again, unless `keep` has been called.

    Those responses are the columns of a patch's inverse at the ports of its centre, which is all of its
    factorization that a load on the centre needs.
    """

    def __init__(self, cells: CondensedCells, layers: int) -> None:
        self.cells, self.layers, self._patches = cells, layers, Patches(cells, layers)
        self._kept: list[Responses] | None = None

    def build(
        self, load: Array, lift: Lift, settings: Settings, keep: bool
    ) -> tuple[CoarseEquation, Array, Array]:
        """Return the coarse equation, and y and the total for one load, from one factorization of each patch.

        Since y comes only afterwards, the patches answer to each basis function and to the load.
        """
        cells, copies = self.cells, self.cells.copies
        condensed = copies.shared_out(load)
        at_ports, responses = cells.condense(condensed), cast(list[Responses], [])
        tests = Correctors(self._patches, cells.functionals.boundary.coarse)
        loads = np.dstack([cells.basis_images, at_ports - lift.images])
        if cells.symmetric:
            tasks = [Task(loads, [responses.append, tests.collect])]
        else:
            adjoint = cells.images(copies.coarse_basis(), transpose=True)
            tasks = [Task(loads, [responses.append]), Task(adjoint, [tests.collect], transpose=True)]
        self._solve(tasks, keep)
        equation = CoarseEquation(cells, tests.pieces, settings)
        y = equation.solve(at_ports, lift)
        local = self._by_cell(y)
        unresolved = self._patches.summed(responses, np.hstack([-local[..., 0], np.ones((len(local), 1))]))
        return equation, y, self._joined(condensed, cells.basis_values @ local + lift.values + unresolved)

    def keep(self) -> None:
        """Store the patches' responses to unit loads, which makes later uses cheap and costs memory."""
        if self._kept is None:
            self._solve([], keep=True)

    def total(self, load: Array, lift: Lift, coarse: Array | CoarseEquation) -> tuple[Array, Array]:
        """Return y and Ry + z + G′(load − ARy − Az), for a given y or for that of the coarse equation."""
        cells = self.cells
        condensed = cells.copies.shared_out(load)
        at_ports = cells.condense(condensed)
        y = coarse.solve(at_ports, lift) if isinstance(coarse, CoarseEquation) else coarse
        local = self._by_cell(y)
        unresolved = self._respond(at_ports - lift.images - cells.basis_images @ local)
        return y, self._joined(condensed, cells.basis_values @ local + lift.values + unresolved)

    def trial_basis(self, tests: Basis) -> Basis:
        """Return R − G′AR. The test functions of a symmetric operator lack only the fixed unknowns."""
        cells, coarse = self.cells, self.cells.nesting.transfer.coarse
        lacking = cells.functionals.boundary.coarse | (not cells.symmetric)
        found, touching = (
            Correctors(self._patches, ~lacking),
            coarse.layout.with_ghosts(lacking)[coarse.table],
        )
        self._patches.solve(Task(cells.basis_images, [found.collect]), among=touching.any(axis=1))
        return Basis(tests.pieces + found.pieces if cells.symmetric else found.pieces, cells)

    def _solve(self, tasks: list[Task], keep: bool) -> None:
        if not keep:
            return self._patches.solve(*tasks)
        comm, kept = self.cells.nesting.comm, cast(list[Responses], [])
        needed = 8 * comm.allreduce(self._patches.response_entries)
        require_memory(
            comm, needed, "keeping the patches' solutions", "Use fewer layers, or more coarse cells."
        )
        self._patches.solve(*tasks, Task(None, [kept.append]))
        self._kept = kept

    def _respond(self, loads: Array) -> Array:
        if self._kept is not None:
            return self._patches.summed(self._kept, loads[..., 0])
        responses: list[Responses] = []
        self._patches.solve(Task(loads, [responses.append]))
        return self._patches.summed(responses, np.ones((len(loads), 1)))

    def _by_cell(self, y: Array) -> Array:
        coarse = self.cells.nesting.transfer.coarse
        return coarse.layout.with_ghosts(y)[coarse.table]

    def _joined(self, condensed: Array, at_ports: Array) -> Array:
        return self.cells.copies.joined(self.cells.expand(condensed, at_ports))
