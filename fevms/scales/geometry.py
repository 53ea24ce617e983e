"""The map from the reference cell into a mesh's cells, and its inverse."""

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices
from fevms.scales.samples import Samples
from fevms.scales.subdivision import clamp


def push_forward(domain: mesh.Mesh, cells: Indices, reference: Array) -> tuple[Array, Array]:
    """Return the position and the Jacobian at one reference point in each cell."""
    samples = Samples.one_each(domain, cells, reference)
    return samples.derivatives_of_x(0)[:, :, 0, 0].T, samples.jacobians[:, 0]


def facet_normals(domain: mesh.Mesh, cells: Indices, facets: Indices) -> tuple[Array, Array]:
    """Return the outward unit normal and the position at the middle of one local facet of each cell."""
    cell = domain.basix_cell()
    position, jacobian = push_forward(
        domain, cells, basix.geometry(cell)[basix.topology(cell)[-2]].mean(axis=1)[facets]
    )
    normals = np.einsum(
        "prg,pr->pg", np.linalg.pinv(jacobian), basix.cell.facet_outward_normals(cell)[facets]
    )
    return normals / np.linalg.norm(normals, axis=1, keepdims=True), position


def pull_back(domain: mesh.Mesh, cells: Indices, points: Array) -> tuple[Array, Array]:
    """Return, for each point, its reference coordinates in a cell and its distance from that cell.

    Unlike DOLFINx's own, this accepts points outside the cell, and moves them onto its boundary.
    """
    reference, moving = np.full((len(cells), domain.topology.dim), 0.25), np.arange(len(cells))
    for _ in range(25):
        previous = reference[moving]
        position, jacobian = push_forward(domain, cells[moving], previous)
        gap = (points[moving] - position)[..., None]
        try:
            step = np.linalg.solve(jacobian, gap)
        except np.linalg.LinAlgError:  # on a surface, or where the map folds outside its cell
            step = np.linalg.pinv(jacobian) @ gap
        reference[moving] = np.clip(previous + step[..., 0], -0.25, 1.25)
        moving = moving[np.abs(reference[moving] - previous).max(axis=1) >= 1e-9]
        if not len(moving):
            break
    reference = clamp(domain.basix_cell(), reference)
    return reference, np.linalg.norm(push_forward(domain, cells, reference)[0] - points, axis=1)
