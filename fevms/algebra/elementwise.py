"""The element matrices of a form, each distinct one computed once."""

from __future__ import annotations

from itertools import pairwise, product

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fevms import backend, report
from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Indices, chunks, members
from fevms.algebra.identical import identical_cells
from fevms.algebra.layout import Layout
from fevms.algebra.vectorized.kernel import Kernel, kernel_for
from fevms.parallel import anywhere

_SAMPLES = 128
_VECTORIZED_SAMPLES = 16
_LEAST_WORK = 2e6  # entries of distinct matrices; FFCx does fewer in less time than a kernel takes to write
_SAMPLED_ENTRIES = 2**19  # at once
_DISAGREEMENT = 1e-8
_ROUND_OFF = 1e-11  # of the block between two fields, in which a row or column may cancel


def element_matrices(form: ufl.Form, compiled: fem.Form) -> tuple[Indices, Array]:
    """Return the kind of each owned cell, and the matrix of each kind."""
    space = form.arguments()[0].ufl_function_space()
    comm, cells = space.mesh.comm, space.mesh.topology.index_map(space.mesh.topology.dim)
    elements, each = _Elements(compiled, space), np.arange(cells.size_local)
    if anywhere(comm, any((integral.cells >= len(each)).any() for integral in elements.integrals)):
        # Lists of entities may name ghost cells, whose owners then take their matrices.
        layout = Layout.of(comm, cells)
        return each, layout.accumulate(elements.of(np.arange(layout.local)))
    kinds, models = identical_cells(form, elements.integrals) or (each, each)
    worthwhile = anywhere(comm, len(models) * space.element.space_dimension**2 >= _LEAST_WORK)
    kernel = _checked(kernel_for(form), elements, models) if worthwhile else None
    blocks = elements.of(models, kernel)
    if len(models) == len(each):
        return kinds, blocks
    sample = _sample(kinds)
    batches = (sample[part] for part in chunks(len(sample), blocks[0].size, _SAMPLED_ENTRIES))
    if all(_agree(elements.of(batch, kernel), blocks[kinds[batch]], elements.element) for batch in batches):
        return kinds, blocks
    report.fallback("sharing of element matrices was given up: cells that look alike have different ones")
    return each, elements.of(each, kernel)


def _checked(kernel: Kernel | None, elements: _Elements, cells: Indices) -> Kernel | None:
    """Return the vectorized kernel, if FFCx's give the same on a sample of the cells."""
    if kernel is None or not len(cells) or (kernel.rest and kernel.rest.integrals_by_type("cell")):
        return None
    sample = np.unique(np.random.default_rng(0).choice(cells, _VECTORIZED_SAMPLES))
    if _agree(elements.of(sample), elements.of(sample, kernel), elements.element):
        report.count("vectorized matrices")
        return kernel
    report.fallback("vectorized element matrices were given up: they differ from FFCx's")
    return None


def _sample(kinds: Indices) -> Indices:
    """Choose cells to compute afresh: some at random, and for some kinds the furthest from the first."""
    rng, last = np.random.default_rng(0), np.zeros(kinds.max() + 1, np.int64)
    last[kinds] = np.arange(len(kinds))
    return np.union1d(rng.integers(len(kinds), size=_SAMPLES), rng.permutation(last)[:_SAMPLES])


def _agree(fresh: Array, found: Array, element: basix.ufl._ElementBase) -> bool:
    """Compare entries with the others of their row and column, since fields differ in their units."""
    sizes = np.abs(fresh)
    allowed = _DISAGREEMENT * np.minimum(sizes.max(axis=2, keepdims=True), sizes.max(axis=1, keepdims=True))
    dimensions = [part.dim for part in element.sub_elements] if element.is_mixed else [sizes.shape[1]]
    for rows, columns in product([slice(*ends) for ends in pairwise(np.cumsum([0, *dimensions]))], repeat=2):
        allowed[:, rows, columns] += _ROUND_OFF * sizes[:, rows, columns].max(axis=(1, 2), keepdims=True)
    return bool((np.abs(fresh - found) <= allowed).all())


def dof_transformation(element: basix.finite_element.FiniteElement, cell_info: int, block: int = 1) -> Array:
    """Return the matrix T that turns the reference basis into that of a cell with this orientation."""
    matrix = np.eye(element.dim * block)
    element.T_apply(matrix.reshape(-1), len(matrix) * block, int(cell_info))
    return matrix


def _orient(blocks: Array, element: basix.ufl._ElementBase, orientations: Indices, start: int = 0) -> None:
    """Replace each matrix A by TATᵀ, where T turns the reference basis into that of its cell."""
    if element.is_mixed:
        for part in element.sub_elements:
            _orient(blocks, part, orientations, start)
            start += part.dim
    elif not (
        element.is_quadrature or element.is_real or element.basix_element.dof_transformations_are_permutations
    ):
        base, own = element.basix_element, slice(start, start + element.dim)
        distinct, which = np.unique(orientations, return_inverse=True)
        for orientation, cells in zip(distinct, members(which), strict=True):
            turn = dof_transformation(base, orientation, element.block_size)
            blocks[cells, own] = turn @ blocks[cells, own]
            blocks[cells, :, own] = blocks[cells, :, own] @ turn.T


class _Elements:
    """A compiled form with its present data."""

    def __init__(self, compiled: fem.Form, space: fem.FunctionSpace) -> None:
        self._compiled, self._space = compiled, space
        self.element = space.ufl_element()
        self.integrals = backend.integrals(compiled)
        # Packing the coefficients needs them too, and DOLFINx makes them only when it assembles.
        if backend.is_oriented(compiled):
            space.mesh.topology.create_entity_permutations()
        self._constants, self._coefficients = fem.pack_constants(compiled), fem.pack_coefficients(compiled)

    def of(self, cells: Indices, kernel: Kernel | None = None) -> Array:
        """Return the matrices of some distinct cells. A kernel takes the place of the cell integrals."""
        element, topology = self._space.element, self._space.mesh.topology
        size = element.space_dimension
        blocks = np.zeros((len(cells), size, size))
        position = np.full(len(self._space.dofmap.list), -1)
        position[cells] = np.arange(len(cells))
        if kernel is not None:
            kernel.add_matrices(cells, blocks)
        for integral in self.integrals:
            if kernel is not None and integral.type == fem.IntegralType.cell:
                continue
            rows = np.flatnonzero(position[integral.cells] >= 0)
            if len(rows):
                self._add(integral, rows, position[integral.cells[rows]], blocks)
        if element.needs_dof_transformations:
            _orient(blocks, self.element, topology.get_cell_permutation_info()[cells])
        return blocks

    def _add(self, integral: backend.Integral, rows: Indices, targets: Indices, blocks: Array) -> None:
        domain, cells = self._space.mesh, integral.cells[rows]
        facets, reflections = np.zeros_like(cells), np.zeros(len(cells), np.uint8)
        if integral.entities.ndim > 1:
            facets = integral.entities[rows, 1]
            if integral.reflected:
                known = domain.topology.get_facet_permutations()
                reflections = known.reshape(len(self._space.dofmap.list), -1)[cells, facets]
        data, x, nodes = (
            self._coefficients[integral.type, integral.index],
            domain.geometry.x,
            domain.geometry.dofmaps[0],
        )
        if kernels.compiled() is not None:
            entities = integral.address, len(cells), cells, facets, reflections, rows
            values = data, data.shape[1], self._constants, x, nodes, nodes.shape[1]
            kernels.call("add_element_matrices", *entities, *values, targets, blocks, blocks[0].size)
            return
        ffi = self._compiled.module.ffi
        for i, (cell, row, target) in enumerate(zip(cells, rows, targets, strict=True)):
            arrays = blocks[target], data[row:], self._constants, x[nodes[cell]], facets[i:], reflections[i:]
            integral.kernel(*(ffi.cast("void *", array.ctypes.data) for array in arrays), ffi.NULL)
