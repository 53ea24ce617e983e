"""Checks a case's coefficients at points of the fine cells, and measures the layers that they make."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from fevms.algebra.arrays import Array, Indices, Mask, chunks, classify
from fevms.case.model import Field
from fevms.case.running.problem import Problem
from fevms.parallel import anywhere, failing_together
from fevms.scales.refinement import Refinement, coordinate_element


@dataclass(frozen=True)
class Survey:
    """What the samples showed.

    Attributes:
        peclet: The largest |c|h/(2νp) of a fine cell, with h and ν taken along the flow.
        damkoehler: The largest h√(r/ν)/(2p).
        diffusion: The mean of the diffusion's eigenvalues over the samples.
        negative_reaction: Whether the reaction is negative somewhere.
    """

    peclet: float
    damkoehler: float
    diffusion: float
    negative_reaction: bool


def survey(problem: Problem, refinement: Refinement, degree: int) -> Survey:
    """Refuse coefficients that are not finite, a diffusion that is not positive, and a floating problem."""
    case, comm, equation = problem.case, problem.comm, problem.case.equation
    largest, sums = np.zeros(4), np.zeros(2)
    with failing_together(comm):
        for parents, nodes, points in _samples(problem, refinement):
            cells, x = parents.repeat(points.shape[1]), points.reshape(-1, problem.dimension)
            values = {field.key: problem.values(field, cells, x) for field in problem.fields}
            for field in problem.fields:
                finite = np.isfinite(values[field.key]).reshape(len(x), -1).all(axis=1)
                _require(
                    problem,
                    field.key,
                    finite,
                    x,
                    "this is not finite",
                    "Change it, or guard it with where(...).",
                )
            diffusion, reaction = values[equation.diffusion.key], values[equation.reaction.key]
            least = _require_positive(problem, diffusion, x, parents, nodes)
            peclet = 0.0
            if equation.velocity is not None:
                peclet = _peclet(values[equation.velocity.key], diffusion, nodes)
            width = np.ptp(nodes, axis=1).max(axis=1).repeat(points.shape[1]) if reaction.any() else 0
            damkoehler = (width * np.sqrt(np.abs(reaction) / least)).max() / 2
            largest = np.maximum(
                largest, np.array([peclet, damkoehler, np.abs(reaction).max(), -reaction.min()])
            )
            mean = diffusion if diffusion.ndim == 1 else np.einsum("nii->n", diffusion) / problem.dimension
            sums += np.array([mean.sum(), len(x)])
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, sums)
    if not (_check_boundary(problem) or largest[2]):
        raise case.error(
            "boundary",
            "the problem has no unique solution: any constant can be added to u. "
            "Add a Dirichlet or Robin condition, or a reaction.",
        )
    return Survey(largest[0] / max(degree, 1), largest[1] / max(degree, 1), sums[0] / sums[1], largest[3] > 0)


def _least_eigenvalues(diffusion: Array) -> Array:
    """The weakest diffusion, over all directions, of each sample."""
    return (
        diffusion
        if diffusion.ndim == 1
        else np.linalg.eigvalsh(diffusion + diffusion.swapaxes(1, 2))[:, 0] / 2
    )


def _samples(problem: Problem, refinement: Refinement) -> Iterator[tuple[Indices, Array, Array]]:
    """Batches of fine cells: their coarse cells, their nodes, and points inside them."""
    x, table = refinement.mesh.geometry.x, refinement.mesh.geometry.dofmaps[0]
    cells: Indices = np.arange(refinement.owned)
    reference = basix.make_quadrature(refinement.cell, 2)[0]
    if all(_is_uniform(field) for field in problem.fields):
        # Cells of one shape in one region all give the same answer.
        pieces = [problem.piece_of(field)[refinement.parent[cells]] for field in problem.fields]
        cells = classify(refinement.congruence, *pieces)[1]
    weights = coordinate_element(refinement.mesh).tabulate(0, reference)[0, :, :, 0]
    for part in chunks(len(cells), 4 * len(reference)):
        nodes = x[table[cells[part]], : problem.dimension]
        yield refinement.parent[cells[part]], nodes, weights @ nodes


def _is_uniform(field: Field) -> bool:
    return all(entry.constant is not None for _, tensor in field.pieces for entry in tensor.entries)


def _require(problem: Problem, key: str, holds: Mask, points: Array, fault: str, remedy: str) -> None:
    if not holds.all():
        place = ", ".join(f"{coordinate:.4g}" for coordinate in points[holds.argmin()])
        raise problem.case.error(key, f"{fault} at ({place}). {remedy}")


def _require_positive(
    problem: Problem, diffusion: Array, points: Array, parents: Indices, nodes: Array
) -> Array:
    field = problem.case.equation.diffusion
    complaint = "this is not positive" + " definite" * (diffusion.ndim > 1), "Make it so in the whole domain."
    least = _least_eigenvalues(diffusion)
    _require(problem, field.key, least > 0, points, *complaint)
    # Just inside each vertex, where a sign change that the other samples miss would show.
    corners = (nodes + 1e-6 * (nodes.mean(axis=1, keepdims=True) - nodes)).reshape(-1, problem.dimension)
    at_corners = np.nan_to_num(problem.values(field, parents.repeat(nodes.shape[1]), corners), posinf=1e300)
    _require(problem, field.key, _least_eigenvalues(at_corners) >= 0, corners, *complaint)
    return least


def _peclet(velocity: Array, diffusion: Array, nodes: Array) -> float:
    """|c|h/(2ν) = (the cell's extent in c·x) |c|² / (2 c·νc)."""
    if not velocity.any():
        return 0.0
    along = (nodes @ velocity.reshape(len(nodes), -1, nodes.shape[2]).swapaxes(1, 2)).swapaxes(0, 1).copy()
    extent = (along.max(axis=0) - along.min(axis=0)).ravel()
    if diffusion.ndim > 1:
        moving = velocity.any(axis=1)
        c, extent = velocity[moving], extent[moving]
        diffusion = np.einsum("ni,nij,nj->n", c, diffusion[moving], c) / np.einsum("ni,ni->n", c, c)
    return float((extent / diffusion).max() / 2)


def _check_boundary(problem: Problem) -> bool:
    """Check Neumann and Robin data at the coarse facets; tell whether a condition pins the constants."""
    pinned = len(problem.facets_with("dirichlet")) > 0
    mixed = problem.case.coarse.projector == "mixed"
    with failing_together(problem.comm):
        for index, boundary in enumerate(problem.case.boundaries):
            nodes = problem.facet_nodes(np.flatnonzero(problem.entry_of == index))
            middle = nodes.mean(axis=1, keepdims=True)
            points = (middle + np.multiply.outer([0.3, 0.9], nodes - middle)).reshape(-1, problem.dimension)
            key = f"{boundary.key}.{boundary.kind}"
            finite = np.isfinite(boundary.value.evaluate(points))
            _require(
                problem, key, finite, points, "this is not finite", "Change it, or guard it with where(...)."
            )
            if boundary.coefficient is not None:
                h = boundary.coefficient.evaluate(points)
                valid = np.isfinite(h) & (h > 0 if mixed and boundary.coefficient.constant != 0 else h >= 0)
                fault = "this is negative or not finite" + ', or with "mixed" zero,' * mixed
                _require(problem, f"{key}.coefficient", valid, points, fault, "Make it positive.")
                pinned |= bool(h.any())
    return anywhere(problem.comm, pinned)
