"""Slip walls. At each of their nodes the velocity's unknowns are turned so that the normal is one of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms.algebra import assembly
from fevms.algebra.arrays import Array, Indices, Mask, add_at
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, Matrix, from_blocks
from fevms.parallel import anywhere
from fevms.projectors.fields import Fields, SpaceField
from fevms.scales.elements import parts

# Two walls make a corner, at which the flow slips along neither, if they turn by more than this.
_CORNER = np.radians(40)
_ALONG_AXIS = 1e-12
_STRAIGHT = 1e-9  # about the square of an angle that is only the rounding of a mesh file


@dataclass(frozen=True)
class Frames:
    """An orthogonal change of unknowns Q, from the frames of some nodes to the axes.

    Attributes:
        slots: Shape (nodes, dimension): the owned unknowns of each node.
        axes: Shape (nodes, dimension, dimension): each node's directions, as columns.
    """

    layout: Layout
    slots: Indices
    axes: Array

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """Return Qx, or Qᵀx."""
        turned = x.copy()
        turned[self.slots] = (self.axes.swapaxes(1, 2) if transpose else self.axes) @ x[self.slots]
        return turned

    def turned(self, matrix: Matrix) -> Matrix:
        """Return QᵀAQ, for a matrix whose first unknowns on each rank are those of these frames."""
        if isinstance(matrix, CellMatrix) and matrix.blocks.shape[1] == matrix.blocks.shape[2]:
            return self._turned_cells(matrix)
        layout = matrix.layouts[0]
        others = layout.start + np.setdiff1d(np.arange(layout.owned), self.slots)[:, None]
        nodes = layout.start + self.slots
        change = from_blocks(
            layout, layout, [(others, others, np.ones((1, 1, 1))), (nodes, nodes, self.axes)]
        )
        return AssembledMatrix(matrix.assembled().ptap(change), matrix.layouts)

    def _turned_cells(self, matrix: CellMatrix) -> CellMatrix:
        layout, table = matrix.rows.layout, matrix.rows.table
        # For each unknown: its node's first unknown, its own place in the node, and its row of the frame.
        node, place = np.full(layout.owned, -1), np.zeros(layout.owned, np.int64)
        rows = np.zeros((layout.owned, self.slots.shape[1]))
        node[self.slots], place[self.slots] = layout.start + self.slots[:, :1], np.arange(self.slots.shape[1])
        rows[self.slots] = self.axes
        node, place, rows = (layout.with_ghosts(each) for each in (node, place, rows))
        node[-1] = -1
        cells = np.flatnonzero((node[table] >= 0).any(axis=1))
        node, place, rows = node[table[cells]], place[table[cells]], rows[table[cells]]
        entries = np.take_along_axis(rows, place[:, None, :].repeat(table.shape[1], axis=1), axis=2)
        change = np.where(
            node[..., None] < 0, np.eye(table.shape[1]), entries * (node[..., None] == node[:, None])
        )
        kinds = matrix.kinds.copy()
        kinds[cells] = len(matrix.blocks) + np.arange(len(cells))
        blocks = change.swapaxes(1, 2) @ matrix.blocks[matrix.kinds[cells]] @ change
        return CellMatrix(matrix.rows, matrix.columns, kinds, np.concatenate([matrix.blocks, blocks]))

    @staticmethod
    def stacked(first: Frames | None, second: Frames | None, offset: int) -> Frames | None:
        """Return the frames of two vectors, of which the second starts at `offset` on this rank."""
        shifted = second and Frames(second.layout, second.slots + offset, second.axes)
        if first is None or shifted is None:
            return first or shifted
        return Frames(
            first.layout,
            np.concatenate([first.slots, shifted.slots]),
            np.concatenate([first.axes, shifted.axes]),
        )


class SlipWalls:
    """The directions in which some facets hold the velocity of one space.

    Args:
        tags: The facets, on the space's mesh, with the value 1.
    """

    def __init__(
        self, space: fem.FunctionSpace, dofs: Dofs, fields: Fields, field: SpaceField, tags: mesh.MeshTags
    ) -> None:
        self._layout, domain = dofs.layout, space.mesh
        own = [part.dofs for part in parts(space.ufl_element()) if part.values[0] in field.components]
        nodes = dofs.table[:, np.stack(own, axis=1)]
        u, v = (fields.pick(w, [field]) for w in (ufl.TrialFunction(space), ufl.TestFunction(space)))
        normal = ufl.FacetNormal(domain)
        degree = 2 * (space.ufl_element().embedded_superdegree + domain.geometry.cmaps[0].degree)
        ds = ufl.Measure(
            "ds", domain, subdomain_id=1, subdomain_data=tags, metadata={"quadrature_degree": degree}
        )

        # Around each node with basis function φ: ∫φ² n nᵀ, whose rank counts the walls that meet, and ∫φ n.
        matrix = assembly.assemble_cells(ufl.dot(u, normal) * ufl.dot(v, normal) * ds, dofs)
        places = np.stack(own, axis=1)
        spread = np.zeros((self._layout.local + 1, len(own)))
        around = matrix.blocks[:, places[:, :, None], places[:, None, :]]
        at_wall = around.any(axis=(1, 2, 3))[matrix.kinds]
        add_at(spread, nodes[at_wall], around[matrix.kinds[at_wall]])
        spread = self._layout.accumulate(spread)
        flux = assembly.assemble_vector(ufl.dot(v, normal) * ds, self._layout)[:, 0]

        on_wall = np.zeros(self._layout.local + 1, bool)
        domain.topology.create_connectivity(tags.dim, tags.dim + 1)
        block = space.dofmap.bs
        on_wall[
            fem.locate_dofs_topological(space, tags.dim, tags.indices)[:, None] * block + np.arange(block)
        ] = True
        on_wall = self._layout.accumulate(on_wall, np.logical_or)
        nodes = nodes[nodes[..., 0] < self._layout.owned]
        nodes = np.unique(nodes[on_wall[nodes[:, 0]]], axis=0)
        self.slots = nodes[spread[nodes].any(axis=(1, 2))]
        self._spread, self._flux = spread[self.slots], flux[self.slots]

    @cached_property
    def normal_parts(self) -> Array:
        """For each node, the orthogonal projection onto the directions that are held."""
        weights, directions = np.linalg.eigh(self._spread)
        held = weights > np.tan(_CORNER / 2) ** 2 * weights[:, -1:]
        # On a curved wall only the normal ∫φ n lets nothing leak. It vanishes at a quadratic face's vertices.
        size = np.linalg.norm(self._flux, axis=1)
        smooth = (held.sum(axis=1) == 1) & (size > 0.2 * weights.sum(axis=1))
        directions[smooth, :, -1] = self._flux[smooth] / size[smooth, None]
        return (directions * held[:, None, :]) @ directions.swapaxes(1, 2)

    @property
    def curved(self) -> bool:
        """Whether the normal turns, short of a corner, around some node. Collective."""
        weights = np.linalg.eigvalsh(self._spread)
        turns = weights / weights[:, -1:]
        return anywhere(self._layout.comm, ((turns > _STRAIGHT) & (turns <= np.tan(_CORNER / 2) ** 2)).any())

    def added_to(self, fixed: Mask) -> tuple[Mask, Frames | None]:
        """Return the fixed unknowns with those of these walls, and the frames if some wall is slanted."""
        normal = self.normal_parts
        shares = normal.diagonal(axis1=1, axis2=2)
        askew = np.abs(normal - np.eye(normal.shape[1]) * shares.round()[:, None]).max(axis=(1, 2), initial=0)
        # Where a Dirichlet condition has fixed some of a node's unknowns, they must keep their meaning.
        turned = (askew > _ALONG_AXIS) & ~fixed[self.slots].any(axis=1)
        held, axes = np.linalg.eigh(normal[turned])
        fixed = fixed.copy()
        fixed[self.slots[~turned]] |= shares[~turned] > _ALONG_AXIS
        fixed[self.slots[turned]] = held > 0.5
        slanted = anywhere(self._layout.comm, turned.any())
        return fixed, Frames(self._layout, self.slots[turned], axes) if slanted else None
