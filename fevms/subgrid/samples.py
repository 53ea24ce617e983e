"""ū, the residual and the closure term on each coarse cell, as arrays."""

from dataclasses import replace

import numpy as np
import ufl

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
