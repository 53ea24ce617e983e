"""How far to grade a mesh toward each facet of its boundary, from the layers expected there.

Galerkin's method oscillates everywhere until these layers are resolved, so no estimate could find them.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities
from fevms.meshes.extent import bounding_box
from fevms.scales.geometry import push_forward
from fevms.scales.grading import MOST_HALVINGS, Grading, graded_subdivisions

# The diffusion matrix, the velocity and the reaction, at one reference point in each of some coarse cells.
type Coefficients = Callable[[Indices, Array], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class Walls:
    """This rank's boundary facets that need grading, as owned cells and their local facets."""

    domain: mesh.Mesh
    cells: Indices
    facets: Indices
    halvings: Indices

    @classmethod
    def of(cls, domain: mesh.Mesh, coefficients: Coefficients, held: Indices) -> "Walls":
        """Halve toward each facet until a cell is as thin as the layer. `held` facets constrain u."""
        top, cell = domain.topology.dim, domain.basix_cell()
        domain.topology.create_connectivity(top - 1, top)
        entities = cell_entities(domain, top - 1)[: domain.topology.index_map(top).size_local]
        cells, facets = np.nonzero(np.isin(entities, mesh.exterior_facet_indices(domain.topology)))
        points, slopes = _samples(cell)
        count = points.shape[1]
        where = cells.repeat(count), points[facets].reshape(-1, top)
        x, jacobians = push_forward(domain, *where)
        normals = np.einsum("prg,pr->pg", np.linalg.pinv(jacobians), slopes[facets].repeat(count, axis=0))
        heights = 1 / np.linalg.norm(normals, axis=1)
        fixed, length = (
            np.isin(entities[cells, facets], held).repeat(count),
            np.ptp(bounding_box(domain), axis=1).max(),
        )
        rates = _rates(*coefficients(*where), normals * heights[:, None], fixed, length)
        # Thinner cells than these would drown in the round-off of their coordinates.
        most = np.log2(heights / (1e3 * np.spacing(np.abs(x).max(axis=1) + heights))).clip(0, MOST_HALVINGS)
        needed = np.ceil(np.log2(np.maximum(1, heights * rates / 2)) - 1e-6)
        halvings = np.minimum(needed, most).astype(int).reshape(-1, count).max(axis=1, initial=0)
        return cls(domain, cells[halvings > 0], facets[halvings > 0], halvings[halvings > 0])

    def joined(self, other: "Walls") -> "Walls":
        """Return the walls of both, each with the larger of its two gradings."""
        both = np.hstack([[each.cells, each.facets, each.halvings] for each in (self, other)])
        both = both[:, np.argsort(-both[2], kind="stable")]
        cells, facets, halvings = both[:, np.unique(both[:2], axis=1, return_index=True)[1]]
        return Walls(self.domain, cells, facets, halvings)

    @property
    def most(self) -> int:
        return int(self.domain.comm.allreduce(int(self.halvings.max(initial=0)), MPI.MAX))

    def grading(self) -> Grading | None:
        """Return the halvings as a tensor grading, if the mesh is of boxes and these are its outer walls."""
        domain, box = self.domain, bounding_box(self.domain)
        ends = np.array(basix.topology(domain.basix_cell())[-2])[self.facets]
        nodes = domain.geometry.x[domain.geometry.dofmaps[0][self.cells[:, None], ends], : len(box)]
        slack = 1e-12 * np.ptp(box, axis=1, keepdims=True) + 8 * np.spacing(np.abs(box))
        on_side = (np.abs(nodes[..., None] - box) <= slack).all(axis=1)
        found = np.append(
            (on_side * self.halvings[:, None, None]).max(axis=0, initial=0), (~on_side.any(axis=(1, 2))).sum()
        )
        domain.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        grading = tuple(map(tuple, found[:-1].reshape(-1, 2).tolist()))
        try:
            graded_subdivisions(domain, [(0, 0)] * len(box))
        except InputError:
            return None
        return None if found[-1] else grading


def _samples(cell: basix.CellType) -> tuple[Array, Array]:
    """Return, for each facet, points near it and the gradient of a function that grows by 1 toward it."""
    vertices, normals = basix.geometry(cell), basix.cell.facet_outward_normals(cell)
    corners = vertices[np.array(basix.topology(cell)[-2])]
    middles = corners.mean(axis=1, keepdims=True)
    points = np.concatenate([middles, middles + 0.99 * (corners - middles)], axis=1)
    # A flow that comes to rest at the wall still makes a layer, so look a little way in as well.
    inward = vertices.mean(axis=0) - points
    points = np.concatenate([points + depth * inward for depth in (1e-9, 0.02)], axis=1)
    return points, normals / np.ptp(normals @ vertices.T, axis=1, keepdims=True)


def _rates(
    diffusion: Array, velocity: Array, reaction: Array, normals: Array, fixed: Mask, length: float
) -> Array:
    """Return 1/δ for the thinnest layer: ν/c at an outflow, √(νL/c) along a Dirichlet wall, or √(ν/r)."""
    with np.errstate(all="ignore"):
        across = np.abs(np.einsum("pi,pij,pj->p", normals, diffusion, normals))
        outflow, speed = (normals * velocity).sum(axis=1), np.linalg.norm(velocity, axis=1)
        rates = [
            np.sqrt(np.abs(reaction) / across),
            outflow / across,
            (fixed & (outflow >= -0.1 * speed)) * np.sqrt(speed / (across * length)),
            # Strong diffusion along a wall acts like a reaction across it.
            fixed * np.sqrt(np.abs(np.einsum("pii->p", diffusion)) / across - 1) / length,
        ]
    return np.nan_to_num(rates, nan=0, posinf=0, neginf=0).max(axis=0)
