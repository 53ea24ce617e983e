"""ū, the residual and the closure term on each coarse cell, as arrays, and each cell's share of the drain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.layout import Dofs, Layout
from fevms.errors import InputError
from fevms.meshes.entities import cell_names
from fevms.scales.elements import parts
from fevms.scales.nesting import Nesting


class Sampler:
    """Tests two linear forms with each coarse cell's own part of its basis functions."""

    def __init__(self, nesting: Nesting, closure: ufl.Form, residual: ufl.core.expr.Expr) -> None:
        if not all(part.is_nodal for part in parts(nesting.fine.ufl_element())):
            raise InputError("samples need a coarse space of Lagrange elements")
        self._nesting, self._broken = nesting, Dofs.of(nesting.broken)
        test, degree = (
            ufl.TestFunction(nesting.broken),
            2 * nesting.fine.ufl_element().embedded_superdegree + 2,
        )
        self._forms = {
            "residual": ufl.inner(residual, test) * ufl.dx(degree=degree),
            "closure": ufl.replace(closure, {closure.arguments()[0]: test}),
        }

    def collect(self, resolved: Array) -> dict[str, np.ndarray]:
        nesting, coarse = self._nesting, self._nesting.transfer.coarse
        domain, owned = nesting.coarse.mesh, len(coarse.table)
        own = {
            "nodes": domain.geometry.x[domain.geometry.dofmaps[0][:owned], : domain.geometry.dim],
            "resolved": coarse.layout.with_ghosts(resolved)[coarse.table, 0],
        }
        by_cell = Dofs(
            Layout(nesting.comm, coarse.table.size), np.arange(coarse.table.size).reshape(coarse.table.shape)
        )
        shares = replace(
            nesting.transfer.cellwise,
            rows=self._broken,
            columns=by_cell.take(nesting.refinement.parent[: nesting.refinement.owned]),
        )
        for name, form in self._forms.items():
            load = assemble_vector(form, self._broken.layout)
            own[name] = shares.apply(load, transpose=True).reshape(coarse.table.shape)
        order = np.argsort(np.concatenate(nesting.comm.allgather(cell_names(domain))))
        return {name: np.concatenate(nesting.comm.allgather(rows))[order] for name, rows in own.items()}


class DrainMap:
    """Tests the closure term with the part of ū that lies in each cell."""

    def __init__(self, nesting: Nesting, closure: ufl.Form, resolved: fem.Function) -> None:
        space = fem.functionspace(nesting.fine.mesh, ("DG", 0))
        self._nesting, self._cells, cell = nesting, Dofs.of(space), ufl.TestFunction(space)
        self._chosen = fem.Constant(space.mesh, np.ones(resolved.ufl_shape))
        tested = ufl.elem_mult(self._chosen, resolved) if resolved.ufl_shape else self._chosen * resolved
        self._form = ufl.replace(closure, {closure.arguments()[0]: cell * tested})
        self._volumes = self._by_coarse_cell(cell * ufl.dx)

    def density(self, components: Sequence[int] | None) -> fem.Function:
        """Return the drain per volume of some components of ū, or of all."""
        chosen = self._chosen.value.reshape(-1)
        chosen[:] = 1 if components is None else np.isin(np.arange(len(chosen)), components)
        return self._nesting.cell_field(self._by_coarse_cell(self._form) / self._volumes, "drain")

    def _by_coarse_cell(self, form: ufl.Form) -> Array:
        return self._nesting.per_coarse_cell(
            assemble_vector(form, self._cells.layout)[self._cells.table[:, 0], 0]
        )
