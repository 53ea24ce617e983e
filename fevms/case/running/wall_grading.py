"""How far to grade an interval, rectangle or box toward each wall, from the layers expected there."""

import math

import numpy as np

from fevms.algebra.arrays import Array, Indices
from fevms.case.model import Shape
from fevms.case.running.problem import Problem
from fevms.scales.grading import MOST_HALVINGS


def wall_grading(problem: Problem) -> tuple[tuple[int, int], ...] | None:
    """The halvings toward each wall that bring its cells down to its thinnest layer, if any are needed."""
    shape = problem.case.mesh
    if not isinstance(shape, Shape):
        return None
    facets = np.flatnonzero(problem.exterior)
    nodes = problem.facet_nodes(facets)
    held = np.isin(facets, problem.facets_with("dirichlet", "robin"))
    length = max(axis[-1] - axis[0] for axis in shape.axes)

    def halvings(axis: int, end: int) -> int:
        vertices = shape.axes[axis][:: -1 if end else 1]
        width, outward = abs(vertices[1] - vertices[0]), np.sign(vertices[0] - vertices[1])
        on_wall = (nodes[..., axis] == vertices[0]).all(axis=1)
        middle = nodes[on_wall].mean(axis=1, keepdims=True)
        points = np.concatenate([middle, middle + 0.99 * (nodes[on_wall] - middle)], axis=1)
        # A flow that comes to rest at the wall still makes a layer, so look a little way in as well.
        points = np.concatenate(
            [points - depth * width * outward * np.eye(len(shape.axes))[axis] for depth in (1e-9, 0.01)],
            axis=1,
        )
        fixed = held[on_wall].repeat(points.shape[1])
        thickness = _thinnest(problem, points.reshape(-1, len(shape.axes)), axis, outward, fixed, length)
        thickness = min(problem.comm.allgather(thickness))
        return min(MOST_HALVINGS, math.ceil(math.log2(max(1, width / (2 * thickness)))))

    grading = tuple((halvings(axis, 0), halvings(axis, 1)) for axis in range(len(shape.axes)))
    return grading if np.any(grading) else None


def _thinnest(
    problem: Problem, points: Array, axis: int, outward: float, fixed: Indices, length: float
) -> float:
    """The least of ν/c at an outflow, √(νL/c) along a wall that holds u, and √(ν/r)."""
    if len(points) == 0 or problem.owned == 0:
        return np.inf
    equation, cells = problem.case.equation, np.zeros(len(points), int)
    diffusion = problem.values(equation.diffusion, cells, points)
    across = diffusion if diffusion.ndim == 1 else diffusion[:, axis, axis]
    with np.errstate(all="ignore"):
        rates = [np.sqrt(np.abs(problem.values(equation.reaction, cells, points)) / across)]
        if equation.velocity is not None:
            velocity = problem.values(equation.velocity, cells, points)
            outflow, speed = outward * velocity[:, axis], np.linalg.norm(velocity, axis=1)
            grazing = fixed & (outflow >= -0.1 * speed)
            rates += [outflow / across, grazing * np.sqrt(speed / (across * length))]
        if diffusion.ndim > 1:  # strong diffusion along a wall acts like a reaction across it
            rates.append(fixed * np.sqrt(np.einsum("nii->n", diffusion) / across) / length)
    rate = np.nan_to_num(rates, nan=0, posinf=0).max()
    return 1 / rate if rate > 0 else np.inf
