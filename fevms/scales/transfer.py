"""R, the coarse basis written in a fine space, and the products with it."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Indices, chunks, classify, summed_products
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, Matrix
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.scales import subdivision
from fevms.scales.elements import Part, parts
from fevms.scales.geometry import push_forward
from fevms.scales.refinement import Refinement

_BATCH_ENTRIES = 2**21  # of the products that are held at once
# From so many fine unknowns and products on, R is taken by coarse cells, if those blocks have so few entries.
_FAMILIES_FROM, _FAMILIES_AFTER, _MOST_FAMILY_ENTRIES = 20_000, 20, 2**22


class Transfer:
    """R for a coarse space and a space on the fine mesh that contains it.

    Attributes:
        coarse, fine: The unknowns of the two spaces' owned cells.
        cellwise: For each fine cell, its parent's basis in its own. Unknowns that cells share are
            repeated, so this is R only after division by the number of those cells.
    """

    def __init__(self, refinement: Refinement, coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> None:
        self.refinement = refinement
        self.coarse, self.fine = Dofs.of(coarse), Dofs.of(fine)
        by_child = self.coarse.take(refinement.parent[: refinement.owned])
        self.cellwise = CellMatrix(self.fine, by_child, *_blocks(refinement, coarse, fine))
        self._sharing = self.fine.layout.count(self.fine.table)[: self.fine.layout.owned, None]
        self._uses = 0
        self._families: tuple[CellMatrix, CellMatrix, Indices] | None = None

    def prolong(self, coefficients: Array) -> Array:
        """Return R times coarse coefficients."""
        matrix, sharing = self._fastest()
        return matrix.apply(coefficients) / sharing

    def restrict(self, load: Array) -> Array:
        """Return Rᵀ times a fine load."""
        matrix, sharing = self._fastest()
        return matrix.apply(load / sharing, transpose=True)

    def _fastest(self) -> tuple[CellMatrix, Indices]:
        """Return R by blocks, and how many of them hold each row. Many uses repay larger blocks."""
        self._uses += 1
        if self._uses == _FAMILIES_AFTER and self.fine.layout.size >= _FAMILIES_FROM:
            families = self._by_coarse_cells()
            if not anywhere(self.fine.layout.comm, families is None) and families is not None:
                sharing = self.fine.layout.count(families.rows.table)[: self.fine.layout.owned, None]
                self._families = self.cellwise, families, sharing
        if self._families is not None and self._families[0] is self.cellwise:
            return self._families[1:]
        return self.cellwise, self._sharing

    def _by_coarse_cells(self) -> CellMatrix | None:
        """Return R with one block for each coarse cell, with each of its children's unknowns once."""
        local, parents = self.cellwise, self.refinement.owned_parents
        counts = np.diff(self.refinement.first_child[: parents + 1])
        if not parents or np.ptp(counts):
            return None
        table, children = local.rows.table.reshape(parents, -1), local.kinds.reshape(parents, -1)
        order = np.argsort(table, axis=1, kind="stable")
        is_first = np.zeros(table.shape, bool)
        np.put_along_axis(
            is_first, order, np.diff(np.take_along_axis(table, order, axis=1), prepend=-1) != 0, axis=1
        )
        kinds, models = classify(children, np.packbits(is_first, axis=1))
        width = local.blocks.shape[2]
        if np.ptp(is_first.sum(axis=1)) or is_first[models].sum() * width > _MOST_FAMILY_ENTRIES:
            return None
        blocks = np.array([local.blocks[children[i]].reshape(-1, width)[is_first[i]] for i in models])
        return CellMatrix(
            Dofs(local.rows.layout, table[is_first].reshape(parents, -1)), self.coarse, kinds, blocks
        )

    def magnitudes(self) -> CellMatrix:
        """Return `cellwise` without its signs, which tells which unknowns depend on which."""
        local = self.cellwise
        return CellMatrix(local.rows, local.columns, local.kinds, np.abs(local.blocks))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """R in PETSc's sparse format."""
        matrix = self.cellwise.assembled()
        scale = matrix.createVecLeft()
        scale.array_w[:] = 1 / self._sharing[:, 0]
        matrix.diagonalScale(scale)
        return matrix

    def tested(self, matrix: Matrix) -> Matrix:
        """Return Rᵀ times a matrix."""
        if isinstance(matrix, CellMatrix):
            return self.tested_cellwise(matrix)
        return AssembledMatrix(
            self.matrix.transposeMatMult(matrix.assembled()), (self.coarse.layout, matrix.layouts[1])
        )

    def tested_cellwise(self, matrix: CellMatrix) -> CellMatrix:
        """Return Rᵀ times a matrix of blocks on the fine cells."""
        local = self.cellwise
        return CellMatrix(local.columns, matrix.columns, *_products(local, matrix, transpose=True))

    def on_coarse(self, matrix: Matrix) -> Matrix:
        """Return a matrix with coarse rows, times R."""
        if isinstance(matrix, CellMatrix):
            return self.on_coarse_cells(matrix)
        return AssembledMatrix(
            matrix.assembled().matMult(self.matrix), (matrix.layouts[0], self.coarse.layout)
        )

    def on_coarse_cells(self, matrix: CellMatrix, tested: bool = True) -> CellMatrix:
        """Return a matrix with coarse rows times R, as one block per coarse cell.

        Args:
            tested: False for a matrix A with fine rows. That gives RᵀAR, and never holds all of RᵀA.
        """
        local = self.cellwise
        kinds = matrix.kinds.astype(np.int64) * len(local.blocks) + local.kinds
        starts = self.refinement.first_child[: self.refinement.owned_parents + 1]
        counts = np.diff(starts)
        distinct: Indices = np.arange(len(counts))
        parent_kinds = distinct
        if len(counts) * counts.max(initial=0) <= 8 * len(kinds):  # else the families are too unlike
            family = np.full((len(counts), counts.max(initial=0)), -1)
            family[np.arange(family.shape[1]) < counts[:, None]] = kinds
            parent_kinds, distinct = classify(family)
        rows = matrix.rows.take(starts[:-1]) if tested else self.coarse
        sums = np.empty((len(distinct), rows.table.shape[1], self.coarse.table.shape[1]))
        for part in chunks(len(distinct), int(counts.max(initial=0)) * local.blocks[:1].size, _BATCH_ENTRIES):
            cells = self.refinement.children_of(distinct[part])
            left, right = (matrix.kinds[cells], matrix.blocks), (local.kinds[cells], local.blocks)
            if not tested:
                products, first = classify(left[0], right[0])
                sides = (right[0][first], local.blocks), (left[0][first], matrix.blocks)
                left = products, summed_products(*sides, np.arange(len(first)), transpose=True)
            sums[part] = summed_products(
                left, right, np.repeat(np.arange(len(sums[part])), counts[distinct[part]])
            )
        return CellMatrix(rows, self.coarse, parent_kinds, sums)


def multiply_kinds(left: CellMatrix, right: CellMatrix) -> CellMatrix:
    """Return the cell-by-cell product of two matrices on the same cells."""
    return CellMatrix(left.rows, right.columns, *_products(left, right))


def _products(left: CellMatrix, right: CellMatrix, transpose: bool = False) -> tuple[Indices, Array]:
    kinds, first = classify(left.kinds, right.kinds)
    sides = (left.kinds[first], left.blocks), (right.kinds[first], right.blocks)
    return kinds, summed_products(*sides, np.arange(len(first)), transpose)


def _blocks(
    refinement: Refinement, coarse: fem.FunctionSpace, fine: fem.FunctionSpace
) -> tuple[Indices, Array]:
    """Return the kind of each owned fine cell, and for each kind the parent's basis in the child's."""
    child, parent = refinement.child[: refinement.owned], refinement.parent[: refinement.owned]
    pairs = list(zip(parts(coarse.ufl_element()), parts(fine.ufl_element()), strict=True))
    keys: dict[str, np.ndarray] = {"child": child}
    if any(source.is_oriented or target.is_oriented for source, target in pairs):
        for space in (coarse, fine):
            space.mesh.topology.create_entity_permutations()
        keys["coarse"] = coarse.mesh.topology.get_cell_permutation_info()[parent]
        keys["fine"] = fine.mesh.topology.get_cell_permutation_info()[: refinement.owned]
    if any(source.element.map_type != target.element.map_type for source, target in pairs):
        keys["scale"] = _constant_scales(refinement, pairs[0][0])[parent]
    kinds, first = classify(*keys.values())

    blocks = np.zeros((len(first), fine.ufl_element().dim, coarse.ufl_element().dim))
    for source, target in pairs if len(first) else ():
        sorts, which = np.unique(child[first], return_inverse=True)
        block = _reference_blocks(refinement.children[sorts], source, target)[which]
        if source.element.map_type != target.element.map_type:
            block *= keys["scale"][first, None, None]
        if source.is_oriented:
            block = block @ source.orientations(keys["coarse"][first]).swapaxes(1, 2)
        if target.is_oriented:
            block = np.linalg.solve(target.orientations(keys["fine"][first]).swapaxes(1, 2), block)
        blocks[:, target.dofs[:, None], source.dofs] = block
    return kinds, blocks


def _reference_blocks(children: Array, source: Part, target: Part) -> Array:
    """Return the target's degrees of freedom, on each child, of the source's basis functions."""
    element, count = target.element, len(children)
    points = subdivision.map_points(children, element.points)
    values = source.element.tabulate(0, points.reshape(-1, points.shape[2]))[0]
    values = values.reshape(count, -1, element.value_size)
    if element.map_type != basix.MapType.identity:
        values = values @ np.linalg.inv(target.piola(subdivision.jacobians(children))).swapaxes(1, 2)
    values = values.reshape(count, -1, source.element.dim, element.value_size).transpose(0, 3, 1, 2)
    blocks = values.reshape(count, -1, source.element.dim)
    if not element.interpolation_is_identity:
        blocks = element.interpolation_matrix @ blocks
    # Round-off would fill the zeros that make R sparse.
    return np.where(np.abs(blocks) < 2e-14 * np.abs(blocks).max(axis=(1, 2), keepdims=True), 0, blocks)


def _constant_scales(refinement: Refinement, part: Part) -> Array:
    """Return the factor 1/J of a scalar basis on each owned coarse cell."""
    cells = np.arange(refinement.owned_parents)
    samples = basix.create_lattice(refinement.coarse.basix_cell(), 3, basix.LatticeType.equispaced, True)
    jacobians = push_forward(
        refinement.coarse, cells.repeat(len(samples)), np.tile(samples, (len(cells), 1))
    )[1]
    scales = part.piola(jacobians).reshape(-1, len(samples))
    x = refinement.coarse.geometry.x[refinement.coarse.geometry.dofmaps[0][cells]]
    noise = 64 * np.spacing(np.abs(x).max(axis=(1, 2))) / np.ptp(x, axis=1).max(axis=1)
    if anywhere(refinement.coarse.comm, (np.ptp(scales, axis=1) > (1e-10 + noise) * scales[:, 0]).any()):
        raise InputError(
            "the fine space does not contain the coarse one: a basis scaled by 1/J is not polynomial on "
            "these cells. Use parallelograms, or a DG space."
        )
    return scales[:, 0]
