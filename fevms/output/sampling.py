"""Positions and values at the same reference points of many cells at once."""

from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

_SAMPLES_PER_BATCH = 250_000


def degree(field: fem.Function) -> int:
    """The lowest Lagrange degree that holds the field on the reference cell."""
    return field.function_space.element.basix_element.embedded_superdegree


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_count(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def bounds(*meshes: Mesh) -> np.ndarray:
    """The lower and upper corner of the box around all ranks' nodes, shape (2, 3). Collective."""
    x = np.concatenate([mesh.geometry.x for mesh in meshes])
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)], dtype=float)
    meshes[0].comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return corners * [[-1], [1]]


def batches(cells: np.ndarray, samples_per_cell: int) -> Iterator[np.ndarray]:
    """Runs of cells whose samples take little memory."""
    step = max(1, _SAMPLES_PER_BATCH // samples_per_cell)
    return (cells[start : start + step] for start in range(0, len(cells), step))


class Positions:
    """The images of reference `points`, shape (points, tdim), in the cells of a mesh."""

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        cmap = mesh.geometry.cmaps[0]
        element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
        )
        self._table = element.tabulate(1, np.ascontiguousarray(points))[..., 0]
        self._geometry = mesh.geometry

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """Shape (cells, points, 3)."""
        origin, offsets = self._nodes(cells)
        return origin + self._table[0] @ offsets

    def jacobians(self, cells: np.ndarray) -> np.ndarray:
        """Shape (cells, points, gdim, tdim)."""
        offsets = self._nodes(cells)[1][..., : self._geometry.dim]
        return np.stack([derivative @ offsets for derivative in self._table[1:]], axis=-1)

    def _nodes(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Offsets from the first vertex keep their digits in very thin cells.
        nodes = self._geometry.x[self._geometry.dofmaps[0][cells]]
        return nodes[:, :1], nodes - nodes[:, :1]


class Values:
    """A field's values at reference `points`. Creating it is collective, calling it is not."""

    def __init__(self, field: fem.Function, points: np.ndarray) -> None:
        space = field.function_space
        element = space.element.basix_element
        self._field = field
        self._map = element.map_type
        self._table = element.tabulate(0, np.ascontiguousarray(points, dtype=element.dtype))[0]
        self._positions = Positions(space.mesh, points)
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """Shape (cells, points, components)."""
        points, dofs, _ = self._table.shape
        coefficients = self._coefficients(cells).reshape(len(cells), dofs, -1)
        # Either the blocks or the element's own components have length one.
        values = np.tensordot(coefficients, self._table, axes=(1, 1))
        values = values.transpose(0, 2, 1, 3).reshape(len(cells), points, -1)
        if self._map == basix.MapType.identity:
            return values
        jacobians = self._positions.jacobians(cells)
        if self._map == basix.MapType.covariantPiola:
            return np.einsum("cptg,cpt->cpg", np.linalg.pinv(jacobians), values)
        if self._map == basix.MapType.contravariantPiola:
            values = np.einsum("cpgt,cpt->cpg", jacobians, values)
            return values / _determinants(jacobians)[..., None]
        return values / np.abs(_determinants(jacobians))[..., None]

    def scalar(self, cells: np.ndarray, component: int | None = None) -> np.ndarray:
        """The value of a scalar, or a vector's magnitude or `component`, shape (cells, points)."""
        values = self(cells)
        if component is None and values.shape[-1] > 1:
            return np.linalg.norm(values, axis=-1)
        return values[..., component or 0]

    def _coefficients(self, cells: np.ndarray) -> np.ndarray:
        space = self._field.function_space
        block = space.dofmap.bs
        coefficients = self._field.x.array.reshape(-1, block)[space.dofmap.list[cells]].ravel()
        if space.element.needs_dof_transformations:
            orientations = space.mesh.topology.get_cell_permutation_info()[cells]
            space.element.Tt_apply(coefficients, orientations, 1)
        return coefficients


def _determinants(jacobians: np.ndarray) -> np.ndarray:
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.det(jacobians)
    return np.sqrt(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians))
