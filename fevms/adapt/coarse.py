"""Refines the coarse mesh where u′ is large in the projector's norm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fevms.adapt.candidate import Trial
from fevms.adapt.control import Reached
from fevms.adapt.marking import threshold
from fevms.adapt.search import NotMet
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.layout import Dofs
from fevms.errors import SolverError
from fevms.meshes import Domain
from fevms.parallel import anywhere
from fevms.report import logger
from fevms.scales.local import LocalRefinement, bisected, can_bisect, divisible
from fevms.scales.refinement import Refinement

_MARGIN = 0.95  # a rough fine space makes u′ look a little too small

# Solves on a mesh roughly. The second result goes on from there to the final accuracy.
type Solve = Callable[[Domain], tuple[Trial, Callable[[], Reached]]]


@dataclass(frozen=True)
class AdaptedMesh:
    """The last mesh and its solution; for each mesh, its "cells", "unknowns" and the "share" of u′ in u."""

    domain: Domain
    reached: Reached
    history: list[dict[str, float]]


class ShareNotMet(SolverError):
    """The coarse mesh could not be refined far enough."""


def refine_coarse(original: Domain, solve: Solve, tolerance: float) -> AdaptedMesh:
    """Refine until u′ is at most that share of u. `solve` raises NotMet when a mesh is too large for it."""
    domain, refinement, comm = original, Refinement(original.mesh, 0), original.mesh.comm
    history: list[dict[str, float]] = []
    where = ""
    while True:
        try:
            trial, finish = solve(domain)
            squares, found = squared_shares(trial), None
            if comm.allreduce(squares.sum()) <= (_MARGIN * tolerance) ** 2:
                found = finish()
                squares = squares if found.trial is trial else squared_shares(found.trial)
        except NotMet as error:
            if not history:
                raise
            raise _not_met(tolerance, history, where, f"On a finer mesh, {error.reason}") from error
        share, nesting = float(np.sqrt(comm.allreduce(squares.sum()))), trial.scales.nesting
        cells, unknowns = comm.allreduce(len(squares)), nesting.transfer.coarse.layout.size
        history.append({"cells": cells, "unknowns": unknowns, "share": share})
        logger.info("u′ is %.1e of u with %d coarse unknowns", share, unknowns)
        if found and share <= tolerance:
            return AdaptedMesh(domain, found, history)

        where = _place_of_largest(refinement, squares)
        if not can_bisect(original.mesh):
            refinement = Refinement(original.mesh, refinement.halvings + 1)
        elif comm.allreduce(squares[~divisible(refinement)].sum()) > tolerance**2 / 2:
            raise _not_met(
                tolerance,
                history,
                where,
                "Cells are as small as round-off allows: u may have no finite norm.",
            )
        else:
            refinement = LocalRefinement(
                bisected(refinement, _bisections(refinement, squares, tolerance / share))
            )
        domain = _carried(original, refinement)


def squared_shares(trial: Trial) -> Array:
    """For each owned coarse cell, the square of u′ there over that of u, in the projector's norm."""
    functionals, nesting = trial.projector.functionals, trial.scales.nesting
    fields, space = functionals.fields, fem.functionspace(nesting.fine.mesh, ("DG", 0))
    cells, weight = Dofs.of(space), ufl.TestFunction(space)

    def squares(u: fem.Function) -> Array:
        counted = fields.only(u, fields.with_role("flux") or fields.primary)
        energy = ufl.replace(functionals.form, dict.fromkeys(functionals.form.arguments(), counted))
        integrals = [
            each.reconstruct(
                each.integrand() * (ufl.avg(weight) if each.integral_type() == "interior_facet" else weight)
            )
            for each in energy.integrals()
        ]
        values = assemble_vector(ufl.Form(integrals), cells.layout)[cells.table[:, 0], 0]
        return np.abs(nesting.per_coarse_cell(values))

    unresolved, total = trial.solution.unresolved, trial.solution.total
    # A u that the coarse space holds, such as a constant, may have no norm but its round-off.
    noise = 1e-11 * max(nesting.comm.allgather(np.abs(total.x.array).max(initial=0)))
    if not anywhere(nesting.comm, (np.abs(unresolved.x.array) > noise).any()):
        return np.zeros(nesting.refinement.owned_parents)
    return squares(unresolved) / max(nesting.comm.allreduce(squares(total).sum()), np.finfo(float).tiny)


def _bisections(refinement: Refinement, squares: Array, reduction: float) -> np.ndarray:
    """How often to bisect each cell: more where the error is larger, and no more in all than is needed."""
    squares = squares * divisible(refinement)
    fraction = float(np.clip(1.4 * (1 - (0.98 * _MARGIN * reduction) ** 2), 0.2, 0.8))
    excess = squares / threshold(refinement.coarse.comm, squares, fraction)
    return (excess >= 1) * (1 + np.log2(np.maximum(excess, 1)) // 2).clip(
        max=2 * refinement.dimension
    ).astype(int)


def _carried(original: Domain, refinement: Refinement) -> Domain:
    def facets(old: np.ndarray) -> np.ndarray:
        return refinement.entities_in(refinement.dimension - 1, old)[0]

    return original.refined(refinement.mesh, refinement.parent, facets)


def _place_of_largest(refinement: Refinement, squares: Array) -> str:
    geometry, own = refinement.mesh.geometry, (-1.0, [0.0])
    if len(squares):
        own = (
            float(squares.max()),
            geometry.x[geometry.dofmaps[0][squares.argmax()], : geometry.dim].mean(axis=0).tolist(),
        )
    return ", ".join(f"{x:.6g}" for x in max(refinement.coarse.comm.allgather(own))[1])


def _not_met(tolerance: float, history: list[dict[str, float]], where: str, reason: str) -> ShareNotMet:
    return ShareNotMet(
        f"{tolerance:g} was not met: u′ is {history[-1]['share']:.1e} of u with {history[-1]['unknowns']:,} "
        f"coarse unknowns, and largest near ({where}). {reason}"
    )
