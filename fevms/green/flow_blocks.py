"""G for a large flow in 3D, by GMRES with a block preconditioner.

The blocks are cut out of the element matrices, so they serve any form on a Taylor–Hood pair. Scalars that
the flow carries, such as a temperature, join the velocity in the leading block.
"""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.blocks import Blocks, BlockSolver
from fevms.algebra.inverse import System
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, Matrix, from_blocks, submatrix
from fevms.algebra.options import Settings
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals
from fevms.projectors.slip import Frames

ROUTE = "GMRES with a block preconditioner"

type Part = tuple[basix.ufl._ElementBase, slice]


def suits_blocks(functionals: Functionals, matrix: Matrix) -> bool:
    """Return whether a matrix is that of one 3D flow on a Taylor–Hood pair, with or without scalars."""
    others = sorted(
        (field.role.name, field.shape) for field in functionals.fields if field.role.name != "value"
    )
    if others != [("pressure", ()), ("velocity", (3,))] or not isinstance(matrix, CellMatrix):
        return False
    ((velocity, _),), ((pressure, at),), scalars = (
        _parts(functionals, role) for role in ("velocity", "pressure", "value")
    )
    sizes = [(velocity, 3), (pressure, 1), *((scalar, 1) for scalar, _ in scalars)]
    nodal = all(
        each.element_family == basix.ElementFamily.P and not each.discontinuous and each.block_size == size
        for each, size in sizes
    )
    return nodal and not anywhere(functionals.nesting.comm, matrix.blocks[:, at, at].any())


def unrelated_fields(functionals: Functionals) -> list[Mask]:
    """Return the unknowns of each field with units of its own. A pressure or a flux goes with its partner."""
    masks = functionals.fine.masks
    values = [masks[field.name] for field in functionals.fields.with_role("value")]
    if len(values) == len(masks):
        return values
    return [*values, ~np.any([np.zeros_like(functionals.fine.fixed), *values], axis=0)]


def _parts(functionals: Functionals, role: str) -> list[Part]:
    """Return the element of each field with this role, and its places among a cell's unknowns."""
    elements = functionals.nesting.fine.ufl_element().sub_elements
    ends = np.cumsum([0, *(element.dim for element in elements)])
    chosen = [i for i, field in enumerate(functionals.fields) if field.role.name == role]
    return [(elements[i], slice(ends[i], ends[i + 1])) for i in chosen]


class FlowInverse:
    """The `Inverse` of a system, which is `matrix` in the frames of any slanted slip walls.

    Args:
        tolerance: By how much each solve lowers the residual.
    """

    def __init__(
        self, system: System, matrix: CellMatrix, functionals: Functionals, tolerance: float
    ) -> None:
        self._system, self._tolerance, self._cutter = system, tolerance, _Cutter(system, matrix, functionals)
        self._solvers: dict[bool, BlockSolver] = {}

    def solve(self, b: Array, transpose: bool = False) -> Array:
        matrix = self._system.matrix
        if transpose not in self._solvers:
            report.count("preconditioners")
            with report.timed("factorize"):
                self._solvers[transpose] = BlockSolver(
                    matrix.layouts[0],
                    lambda x: matrix.apply(x, transpose),
                    self._cutter.blocks(transpose),
                    Settings(dimension=3).standard(),
                )
        x = np.zeros(b.shape)
        with report.timed("solve"):
            for column in range(b.shape[1]):
                x[:, [column]] = self._solvers[transpose].solve(b[:, [column]], self._tolerance)
        report.route(ROUTE)
        return x


class _Cutter:
    """Cuts the blocks out of a matrix. The leading one has the velocity by component, then the scalars."""

    def __init__(self, system: System, matrix: CellMatrix, functionals: Functionals) -> None:
        self._system, self._matrix, self._frames = system, matrix, functionals.fine.frames
        self._layout, self._table = matrix.rows.layout, matrix.rows.table
        (velocity,), ((_, pressure),) = _parts(functionals, "velocity"), _parts(functionals, "pressure")
        self._places, self._groups = (velocity[1], pressure), unrelated_fields(functionals)
        self._fields = [_NodalField(matrix, *part) for part in (velocity, *_parts(functionals, "value"))]
        self._first = np.concatenate([field.slots.ravel() for field in self._fields])
        self._pressures = np.flatnonzero(functionals.fine.auxiliary & ~system.fixed)

    def blocks(self, transpose: bool) -> Blocks:
        (u, p), turned = self._places, self._system.matrix
        assert isinstance(turned, CellMatrix)
        whole, free = turned.blocks.swapaxes(1, 1 + transpose), ~self._system.fixed[self._first]
        first, rows = _numbered(self._layout, self._first[free], self._table[:, u])
        second, columns = _numbered(self._layout, self._pressures, self._table[:, p])
        upper = from_blocks(first, second, [(rows, columns, whole[turned.kinds, u, p])])
        lower = from_blocks(second, first, [(columns, rows, whole[turned.kinds, p, u])])
        leading = self._block_diagonal([field.operator(transpose) for field in self._fields], free, free)
        interpolations = [field.from_vertices() for field in self._fields]
        vertices = np.concatenate(
            [
                np.tile(matrix.getDiagonal().array_r > 0.5, len(field.slots))
                for matrix, field in zip(interpolations, self._fields, strict=True)
            ]
        )
        interpolation = self._block_diagonal(interpolations, free, free & vertices)
        return Blocks(self._first[free], self._pressures, leading, upper, lower, interpolation, self._groups)

    def _block_diagonal(self, of_fields: list[PETSc.Mat], rows: Mask, columns: Mask) -> PETSc.Mat:
        """Return a part of the matrix that applies each field's own to each of its components."""
        layout = Layout(self._layout.comm, len(self._first))
        each = [matrix for matrix, field in zip(of_fields, self._fields, strict=True) for _ in field.slots]
        diagonal = [[matrix if i == j else None for j in range(len(each))] for i, matrix in enumerate(each)]
        nest = PETSc.Mat().createNest(diagonal, comm=layout.comm)
        matrix = whole = nest.convert("aij", PETSc.Mat())
        if self._frames is not None:
            places = np.zeros(self._layout.owned, np.int64)
            places[self._first] = np.arange(layout.owned)
            frames = Frames(layout, places[self._frames.slots], self._frames.axes)
            matrix = frames.turned(AssembledMatrix(whole, (layout, layout))).assembled()
        part = submatrix(matrix, rows, columns)
        for used in (nest, *of_fields, whole, matrix):  # under MPI, they would wait for a clean-up
            used.destroy()
        return part


class _NodalField:
    """Makes matrices on the nodes of a Lagrange field, which serve each of its components.

    Attributes:
        slots: The owned slots, with a row for each component and a column for each node.
    """

    def __init__(self, matrix: CellMatrix, element: basix.ufl._ElementBase, places: slice) -> None:
        self._matrix, self._element, count = matrix, element.basix_element, element.block_size
        self._components = [slice(places.start + axis, places.stop, count) for axis in range(count)]
        layout, table = matrix.rows.layout, matrix.rows.table
        slots = np.full((layout.local + 1, count), -1)
        slots[table[:, self._components[0]]] = np.stack([table[:, at] for at in self._components], axis=-1)
        # A node of this rank may lie in none of its own cells.
        owned = layout.accumulate(layout.global_indices[slots], np.maximum)
        self.slots: Indices = (owned[owned[:, 0] >= 0] - layout.start).T

    def operator(self, transpose: bool) -> PETSc.Mat:
        """Return the mean of the components' own blocks, in which Newton's term u·∇w cancels."""
        blocks = self._matrix.blocks.swapaxes(1, 1 + transpose)
        mean = np.mean([blocks[:, at, at] for at in self._components], axis=0)
        return self._on_nodes(mean[self._matrix.kinds])

    def from_vertices(self) -> PETSc.Mat:
        """Return the interpolation from degree 1. Its diagonal is 1 at the vertices, and 0 elsewhere."""
        linear = basix.create_element(basix.ElementFamily.P, self._element.cell_type, 1)
        matrix = self._on_nodes(linear.tabulate(0, self._element.points)[..., 0].round(14))
        counts = matrix.getRowSum()  # each cell around a node has added the same row
        counts.reciprocal()
        matrix.diagonalScale(counts)
        return matrix

    @cached_property
    def _nodes(self) -> tuple[Layout, Indices]:
        rows = self._matrix.rows
        return _numbered(rows.layout, self.slots[0], rows.table[:, self._components[0]])

    def _on_nodes(self, blocks: Array) -> PETSc.Mat:
        nodes, table = self._nodes
        return from_blocks(nodes, nodes, [(table, table[:, : blocks.shape[2]], blocks)])


def _numbered(whole: Layout, slots: Indices, table: Indices) -> tuple[Layout, Indices]:
    """Return the layout of some owned slots, and a table in its global indices, with −1 for others."""
    layout, numbers = Layout(whole.comm, len(slots)), np.full(whole.owned, -1)
    numbers[slots] = layout.start + np.arange(len(slots))
    return layout, whole.with_ghosts(numbers)[table]
