"""G for a large flow in 3D: GMRES with a block preconditioner, and a factorization if that fails.

The blocks are cut out of the element matrices, so they serve any form on a Taylor–Hood pair.
"""

from collections.abc import Callable
from functools import cached_property

import basix
import numpy as np
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.blocks import Blocks, BlockSolver
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.layout import Layout
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, Matrix, from_blocks, submatrix
from fevms.algebra.options import Settings
from fevms.errors import InputError, SolverError
from fevms.memory import require_memory, usable_memory
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals
from fevms.projectors.slip import Frames

BLOCKS_FROM = 50_000  # unknowns; at 30,000 a factorization is as fast, and its solves are far cheaper
_ROUTE = "GMRES with a block preconditioner"


def suits_blocks(functionals: Functionals, matrix: Matrix, settings: Settings, few_solves: bool) -> bool:
    """Whether this is a large 3D flow on a Taylor–Hood pair, and no option has chosen its solver.

    Factors serve a load some twenty times faster, so for many loads they are preferred while they fit.
    """
    nesting = functionals.nesting
    large = nesting.refinement.dimension == 3 and nesting.dofs.layout.size >= BLOCKS_FROM
    roles = [(field.role.name, field.shape) for field in functionals.fields]
    if not large or settings.given or roles != [("velocity", (3,)), ("pressure", ())]:
        return False
    if not few_solves and _factor_bytes(nesting.dofs.layout) <= usable_memory(nesting.comm):
        return False
    velocity, pressure = nesting.fine.ufl_element().sub_elements
    nodal = velocity.block_size == 3 and all(
        each.element_family == basix.ElementFamily.P and not each.discontinuous
        for each in (velocity, pressure)
    )
    if not (nodal and isinstance(matrix, CellMatrix)):
        return False
    return not anywhere(nesting.comm, matrix.blocks[:, velocity.dim :, velocity.dim :].any())


def _factor_bytes(layout: Layout) -> float:
    """About the peak memory of a solve by factorization, as measured on a cube."""
    return float(450 * layout.size ** (4 / 3))


class FlowInverse:
    """The `Inverse` of a system, which is `matrix` in the frames of any slanted slip walls.

    Args:
        tolerance: By how much each solve lowers the residual.
        factorize: Gives the inverse that takes over if GMRES fails.
        failures: Takes the reason then.
    """

    def __init__(
        self,
        system: System,
        matrix: CellMatrix,
        functionals: Functionals,
        tolerance: float,
        factorize: Callable[[], Inverse],
        failures: list[str],
    ) -> None:
        self._system, self._tolerance, self._factorize = system, tolerance, factorize
        self._cutter, self._failures = _Cutter(system, matrix, functionals), failures
        self._solvers: dict[bool, BlockSolver] = {}
        self._factors: Inverse | None = None

    def solve(self, b: Array, transpose: bool = False) -> Array:
        if self._factors is None:
            try:
                with np.errstate(all="ignore"):
                    return self._iterated(b, transpose)
            except SolverError as error:
                reason = f"{_ROUTE} was given up: {error}"
            self._solvers.clear()
            report.fallback(reason)
            self._require_room(reason)
            self._failures.append(reason)
            self._factors = self._factorize()
        return self._factors.solve(b, transpose)

    def _iterated(self, b: Array, transpose: bool) -> Array:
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
        report.route(_ROUTE)
        return x

    def _require_room(self, reason: str) -> None:
        layout = self._system.matrix.layouts[0]
        try:
            remedy = "Take steps in time, on which GMRES converges faster, or use a smaller fine space."
            require_memory(layout.comm, _factor_bytes(layout), "A factorization", remedy)
        except InputError as error:
            raise SolverError(f"{reason}. {error}") from None


class _Cutter:
    """Makes the blocks. On each rank they list the velocity by component, and each component by node."""

    def __init__(self, system: System, matrix: CellMatrix, functionals: Functionals) -> None:
        self._system, self._matrix, self._frames = system, matrix, functionals.fine.frames
        self._layout, self._table = matrix.rows.layout, matrix.rows.table
        velocity = functionals.nesting.fine.ufl_element().sub_elements[0]
        self._element, self._width = velocity.basix_element, velocity.dim
        self._cell_nodes = self._table[:, : self._width : 3]
        self._pressures = np.flatnonzero(functionals.fine.auxiliary & ~system.fixed)

    def blocks(self, transpose: bool) -> Blocks:
        width, turned = self._width, self._system.matrix
        assert isinstance(turned, CellMatrix)
        plain, whole = (each.blocks.swapaxes(1, 1 + transpose) for each in (self._matrix, turned))
        free = ~self._system.fixed[self._velocities]
        velocities, rows = self._numbered(self._velocities[free], self._table[:, :width])
        pressures, columns = self._numbered(self._pressures, self._table[:, width:])
        upper = from_blocks(velocities, pressures, [(rows, columns, whole[turned.kinds, :width, width:])])
        lower = from_blocks(pressures, velocities, [(columns, rows, whole[turned.kinds, width:, :width])])

        # In the mean over the components, Newton's term u·∇w cancels, and advection and diffusion remain.
        mean = np.mean([plain[:, axis:width:3, axis:width:3] for axis in range(3)], axis=0)
        leading = self._for_each_component(self._on_nodes(mean[self._matrix.kinds]), free, free)
        interpolation, vertices = self._from_vertices()
        interpolation = self._for_each_component(interpolation, free, free & np.tile(vertices, 3))
        return Blocks(self._velocities[free], self._pressures, leading, upper, lower, interpolation)

    @cached_property
    def _velocities(self) -> Indices:
        """The owned slots of the velocity, in the order of the blocks."""
        slots = np.full((3, self._layout.local), -1)
        for axis in range(3):
            slots[axis, self._cell_nodes] = self._table[:, axis : self._width : 3]
        # A node of this rank may lie in none of its own cells.
        owned = self._layout.global_indices[np.append(slots, np.full((3, 1), -1), axis=1)].T.copy()
        owned = self._layout.accumulate(owned, np.maximum)
        return (owned[owned[:, 0] >= 0] - self._layout.start).T.ravel()

    @cached_property
    def _nodes(self) -> tuple[Layout, Indices]:
        return self._numbered(np.split(self._velocities, 3)[0], self._cell_nodes)

    def _numbered(self, slots: Indices, table: Indices) -> tuple[Layout, Indices]:
        """The layout of some owned slots, and a table in its global indices; −1 for any other slot."""
        layout, numbers = Layout(self._layout.comm, len(slots)), np.full(self._layout.owned, -1)
        numbers[slots] = layout.start + np.arange(len(slots))
        return layout, self._layout.with_ghosts(numbers)[table]

    def _on_nodes(self, blocks: Array) -> PETSc.Mat:
        nodes, table = self._nodes
        return from_blocks(nodes, nodes, [(table, table[:, : blocks.shape[2]], blocks)])

    def _from_vertices(self) -> tuple[PETSc.Mat, Mask]:
        """Interpolation from the velocity of degree 1, and which of the owned nodes are vertices."""
        linear = basix.create_element(basix.ElementFamily.P, self._element.cell_type, 1)
        matrix = self._on_nodes(linear.tabulate(0, self._element.points)[..., 0].round(14))
        counts = matrix.getRowSum()  # each cell around a node has added the same row
        counts.reciprocal()
        matrix.diagonalScale(counts)
        return matrix, matrix.getDiagonal().array_r > 0.5

    def _for_each_component(self, scalar: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
        layout = Layout(self._layout.comm, len(self._velocities))
        diagonal = [[scalar if i == j else None for j in range(3)] for i in range(3)]
        nest = PETSc.Mat().createNest(diagonal, comm=layout.comm)
        matrix = whole = nest.convert("aij", PETSc.Mat())
        if self._frames is not None:
            places = np.zeros(self._layout.owned, np.int64)
            places[self._velocities] = np.arange(layout.owned)
            frames = Frames(layout, places[self._frames.slots], self._frames.axes)
            matrix = frames.turned(AssembledMatrix(whole, (layout, layout))).assembled()
        part = submatrix(matrix, rows, columns)
        for used in (nest, scalar, whole, matrix):  # under MPI, they would wait for a clean-up
            used.destroy()
        return part
