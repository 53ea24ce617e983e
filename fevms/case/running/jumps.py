"""Finds coefficients that jump inside fine cells.

Quadrature puts such a jump in the wrong place, and can do so alike on successive meshes, which then
agree on a wrong solution.
"""

import numpy as np

from fevms.algebra.arrays import Array, chunks
from fevms.case.expressions.expression import Expression
from fevms.case.running.problem import Problem
from fevms.scales.refinement import Refinement

_BISECTIONS = 40
_CONTINUOUS = 1e-6


def cut_fractions(problem: Problem, refinement: Refinement) -> dict[str, float]:
    """For each coefficient that has such jumps, the part of the domain that their cells fill.

    A cell counts by the size of its jump, relative to the values in it.
    """
    x, table = refinement.mesh.geometry.x[:, : problem.dimension], refinement.mesh.geometry.dofmaps[0]
    fractions = {}
    for field in problem.fields:
        branching = [
            (index, entry)
            for index, (_, tensor) in enumerate(field.pieces)
            for entry in tensor.entries
            if entry.branches(np.zeros((0, problem.dimension))).shape[1]
        ]
        if not branching or field is problem.case.equation.exact:
            continue
        sums = np.zeros(2)
        for part in chunks(refinement.owned, table.shape[1] * problem.dimension):
            nodes, pieces = x[table[part]], problem.piece_of(field)[refinement.parent[part]]
            jumps = np.zeros(len(nodes))
            for index, entry in branching:
                held = pieces == index
                jumps[held] = np.maximum(jumps[held], _largest_jumps(entry, nodes[held]))
            volumes = np.ptp(nodes, axis=1).prod(axis=1)
            sums += np.array([jumps @ volumes, volumes.sum()])
        cut, whole = problem.comm.allreduce(sums)
        if cut:
            fractions[field.key] = float(cut / whole)
    return fractions


def _largest_jumps(formula: Expression, nodes: Array) -> Array:
    """For each cell, the largest relative jump on the ways from its middle to just inside its nodes."""
    middles = np.repeat(nodes.mean(axis=1), nodes.shape[1], axis=0)
    ends = nodes.reshape(middles.shape) * (1 - 1e-6) + middles * 1e-6
    switching = np.flatnonzero((formula.branches(middles) != formula.branches(ends)).any(axis=1))
    near, far = middles[switching], ends[switching]
    start, size = formula.branches(near), np.maximum(*(np.abs(formula.evaluate(x)) for x in (near, far)))
    for _ in range(_BISECTIONS if len(switching) else 0):
        halfway = (near + far) / 2
        before = (formula.branches(halfway) == start).all(axis=1, keepdims=True)
        near, far = np.where(before, halfway, near), np.where(before, far, halfway)
    step = np.abs(formula.evaluate(near) - formula.evaluate(far))
    jumps = np.zeros(len(middles))
    jumps[switching] = np.nan_to_num(step / np.maximum(np.maximum(size, step), np.finfo(float).tiny))
    return np.where(jumps > _CONTINUOUS, jumps, 0).reshape(nodes.shape[:2]).max(axis=1, initial=0)
