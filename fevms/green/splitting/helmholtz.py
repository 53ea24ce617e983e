"""Approximate inverses of c·u − ∇·(ν∇u), with c and ν constant on each cell, for one field of several."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms import backend, report
from fevms.algebra.arrays import Array, Indices, Map, Mask, add_at, classify
from fevms.algebra.assembly import assemble_cells
from fevms.algebra.layout import Dofs, cell_slots
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.matrix_free import Krylov
from fevms.algebra.options import Settings, explained, in_database
from fevms.algebra.vectorized.bases import BOXES
from fevms.projectors.unknowns import Unknowns

# A cell's stiffness is the trace of its matrix of ν∇u·∇v over that of c·uv.
_STIFF = 1.0  # beyond this in some cell, one sweep over the cells is no longer near the inverse
_VERY_STIFF = 1000.0  # and beyond this, CG with such sweeps costs more than multigrid
_INNER_TOLERANCE, _INNER_STEPS = 0.1, 100
_SHIFT = 0.25  # of the diagonal of ν∇u·∇v, which keeps a cell's inverse from amplifying its constants
# A sweep is 1 to 1.8 times the inverse on boxes, and 1 to 3 times on simplices, where this factor halves the
# outer iterations.
_ON_SIMPLICES = 0.7
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_square_graph": False,  # squaring takes more time and memory than all the rest
    "pc_gamg_threshold": 0.02,  # so that it coarsens along the strong couplings of stretched cells
}


class FieldSpace:
    """The scalar space of the components of one field.

    Args:
        index: The field's position among the sub-spaces.

    Attributes:
        dofs: The unknowns of the scalar space.
        slots: For each component, the places of the owned unknowns among those of the mixed space.
        relaxation: The factor that brings a sweep over its cells nearest to the inverse.
    """

    def __init__(self, mixed: fem.FunctionSpace, index: int) -> None:
        elements, domain = mixed.ufl_element().sub_elements, mixed.mesh
        element, start = elements[index], sum(each.dim for each in elements[:index])
        self.space = fem.functionspace(domain, basix.ufl.wrap_element(element.basix_element))
        self.dofs = Dofs.of(self.space)
        slots = np.zeros((self.dofs.layout.local, element.block_size), np.int64)
        own = cell_slots(mixed)[:, start : start + element.dim]
        slots[self.space.dofmap.list] = own.reshape(*self.space.dofmap.list.shape, element.block_size)
        self.slots: Indices = slots[: self.dofs.layout.owned].T.copy()

        self.relaxation = 1.0 if element.cell_type in BOXES else _ON_SIMPLICES
        cells = backend.kept(mixed, "cell constants", lambda: fem.functionspace(domain, ("DG", 0)))
        self._c, self._nu = backend.new_function(cells), backend.new_function(cells)
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        dx = ufl.dx(degree=2 * element.embedded_superdegree)
        self._form = (self._c * u * v + self._nu * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx

    def matrix(self, c: Array | float, nu: Array | float) -> CellMatrix:
        """Return the matrix of (c·u, v) + (ν∇u, ∇v), for values on the owned cells."""
        cells = self._c.function_space.dofmap.list[: len(self.dofs.table), 0]
        self._c.x.array[cells], self._nu.x.array[cells] = c, nu
        return assemble_cells(self._form, self.dofs)


def diagonal(matrix: CellMatrix) -> Array:
    """Return the owned entries of a matrix's diagonal, as one column."""
    local = np.zeros((matrix.rows.layout.local + 1, 1))
    add_at(local, matrix.rows.table, matrix.blocks.diagonal(axis1=1, axis2=2)[matrix.kinds])
    return matrix.rows.layout.accumulate(local)


class CellInverse:
    """The sum of the inverses of the element matrices, weighted by each cell's share in the diagonal.

    This Neumann–Neumann sweep is near the inverse of a mass matrix on any mesh, and does not depend on how
    the cells are spread over the ranks. Cells with equal matrices share their inverse.

    Args:
        fixed: The owned unknowns that are left out.
    """

    def __init__(self, matrix: CellMatrix, fixed: Mask) -> None:
        free = ~matrix.rows.layout.with_ghosts(fixed)[matrix.rows.table]
        kinds, first = classify(matrix.kinds, np.packbits(free, axis=1))
        blocks, free = matrix.blocks[matrix.kinds[first]], free[first]
        shares = blocks.diagonal(axis1=1, axis2=2) * free
        blocks *= (free[:, :, None] & free[:, None, :]) | np.eye(free.shape[1], dtype=bool)
        blocks = np.linalg.inv(blocks)
        blocks *= shares[:, :, None] * shares[:, None, :]
        self._sum, self._weights = replace(matrix, kinds=kinds, blocks=blocks), 1 / diagonal(matrix)

    def __call__(self, r: Array) -> Array:
        return self._weights * self._sum.apply(self._weights * r)


class Multigrid:
    """One cycle of PETSc's algebraic multigrid, on the free unknowns of a symmetric positive matrix."""

    def __init__(self, matrix: CellMatrix, fixed: Mask) -> None:
        report.count("preconditioners")
        with report.timed("factorize"):
            assembled = matrix.assembled()
            rows = matrix.rows.layout.start + np.flatnonzero(fixed)
            if matrix.rows.layout.comm.allreduce(len(rows)):
                assembled.zeroRowsColumns(rows.astype(PETSc.IntType), assembled.getDiagonal().max()[1])
            self._settings = Settings(prefix="fevms_multigrid_", preferred=_MULTIGRID)
            self._cycle, self._free = PETSc.PC().create(assembled.comm), ~fixed[:, None]
            with in_database(self._settings, {}):
                self._cycle.setOptionsPrefix(self._settings.prefix)
                self._cycle.setOperators(assembled)
                self._cycle.setFromOptions()
                self._cycle.setUp()
        self._result, self._load = assembled.createVecs()

    def __call__(self, r: Array) -> Array:
        self._load.array_w[:] = (r * self._free)[:, 0]
        with explained(self._settings):
            self._cycle.apply(self._load, self._result)
        return self._result.array_r[:, None] * self._free


class HelmholtzInverse:
    """Solves roughly for each component of a field, by the cheapest means that its stiffness allows.

    Attributes:
        diagonal: The diagonal of the matrix of one component.
    """

    def __init__(self, field: FieldSpace, c: Array, nu: Array, unknowns: Unknowns) -> None:
        self._field, comm = field, unknowns.layout.comm
        self._matrix, viscous = field.matrix(c, nu), field.matrix(0, nu)
        self.diagonal = diagonal(self._matrix)
        whole, part = (np.trace(m.blocks, axis1=1, axis2=2)[m.kinds] for m in (self._matrix, viscous))
        share = comm.allreduce((part / whole).max(initial=0), MPI.MAX)
        self.is_stiff, very_stiff = (share > limit / (1 + limit) for limit in (_STIFF, _VERY_STIFF))

        # On a slanted slip wall no single component is held. The caller removes the normal one.
        fixed = unknowns.fixed.copy()
        if unknowns.frames is not None:
            fixed[unknowns.frames.slots] = False
        kinds, first = classify(self._matrix.kinds, viscous.kinds)
        shifts = _SHIFT * viscous.blocks[viscous.kinds[first]] * np.eye(viscous.blocks.shape[1])
        shifted = replace(
            viscous, kinds=kinds, blocks=self._matrix.blocks[self._matrix.kinds[first]] + shifts
        )
        self._inverses: list[Map] = []
        for held in fixed[field.slots]:
            if self._inverses and not comm.allreduce(int((held != fixed[field.slots[0]]).any())):
                self._inverses.append(self._inverses[0])
            else:
                self._inverses.append(
                    Multigrid(self._matrix, held) if very_stiff else CellInverse(shifted, held)
                )

    def solve(self, r: Array, x: Array) -> None:
        """Put into this field's entries of x the solution for those of r."""
        for slots, inverse in zip(self._field.slots, self._inverses, strict=True):
            load = r.take(slots)[:, None]
            if self.is_stiff:
                x[slots] = self._iteration.solve(self._matrix.apply, inverse, load, _INNER_TOLERANCE)
            else:
                x[slots] = self._field.relaxation * inverse(load)

    @cached_property
    def _iteration(self) -> Krylov:
        return Krylov(self._field.dofs.layout, "cg", _INNER_STEPS)
