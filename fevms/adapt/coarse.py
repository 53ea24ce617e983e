"""Refines the coarse mesh where u′ is large in the projector's norm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fevms.adapt.candidate import Candidate
from fevms.adapt.control import Reached
from fevms.adapt.marking import threshold
from fevms.adapt.search import NotMet
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.layout import Dofs
from fevms.errors import AccuracyWarning, SolverError, warn
from fevms.meshes import Domain
from fevms.parallel import anywhere
from fevms.report import logger
from fevms.scales.local import LocalRefinement, bisected, can_bisect, divisible
from fevms.scales.refinement import Refinement
from fevms.scales.scales import Scales

_MARGIN = 0.95  # a rough fine space makes u′ look a little too small
# Dörfler's fraction is this many times the share of u′² that must go, within these limits.
_OVERSHOOT, _AIM, _FRACTIONS = 1.4, 0.98, (0.2, 0.8)
# Refining around one point is tried if its cells hold this share of u′². The norm counts as infinite if the
# second round adds this much of what the first did.
_NOTICEABLE, _NO_DECAY = 0.005, 0.8
_MOST_TO_HALVE = 20_000  # unknowns, for hexahedra, which cannot be refined around a point

# Solves on a mesh roughly. The second result goes on from there to the final accuracy.
type Solve = Callable[[Domain], tuple[Candidate, Callable[[], Reached]]]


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
            candidate, finish = solve(domain)
            squares, found = squared_shares(candidate), None
            if comm.allreduce(squares.sum()) <= (_MARGIN * tolerance) ** 2:
                found = finish()
                squares = squares if found.candidate is candidate else squared_shares(found.candidate)
        except NotMet as error:
            if not history:
                raise
            raise _not_met(tolerance, history, where, f"On a finer mesh, {error.reason}") from error
        share, nesting = float(np.sqrt(comm.allreduce(squares.sum()))), candidate.scales.nesting
        cells, unknowns = comm.allreduce(len(squares)), nesting.transfer.coarse.layout.size
        history.append({"cells": cells, "unknowns": unknowns, "share": share})
        logger.info("u′ is %.1e of u with %d coarse unknowns", share, unknowns)
        if found and share <= tolerance:
            _warn_of_infinite_norm(found)
            return AdaptedMesh(domain, found, history)

        where = _listed(_largest(refinement, squares)[0])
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


def squared_shares(candidate: Candidate) -> Array:
    """Return for each owned coarse cell the square of u′ there over that of u, in the projector's norm."""
    nesting, (unresolved, total) = candidate.scales.nesting, _squares(candidate)
    return nesting.per_coarse_cell(unresolved) / max(
        nesting.comm.allreduce(total.sum()), np.finfo(float).tiny
    )


def _squares(candidate: Candidate) -> tuple[Array, Array]:
    """Return the squares of u′ and of u on each owned fine cell, in the projector's norm."""
    functionals, nesting = candidate.projector.functionals, candidate.scales.nesting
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
        return np.abs(assemble_vector(ufl.Form(integrals), cells.layout)[cells.table[:, 0], 0])

    unresolved, total = candidate.solution.unresolved, candidate.solution.total
    # A u that the coarse space holds, such as a constant, may have no norm but its round-off.
    noise = 1e-11 * max(nesting.comm.allgather(np.abs(total.x.array).max(initial=0)))
    if not anywhere(nesting.comm, (np.abs(unresolved.x.array) > noise).any()):
        return np.zeros(len(cells.table)), np.zeros(len(cells.table))
    return squares(unresolved), squares(total)


def _warn_of_infinite_norm(reached: Reached) -> None:
    """Refine twice around the place where u′ is densest, and see whether its norm settles."""
    candidate, comm = reached.candidate, reached.candidate.scales.nesting.comm
    totals = []
    while True:
        squares, refinement = _squares(candidate)[0], candidate.scales.nesting.refinement
        totals.append(comm.allreduce(squares.sum()))
        place, width = _largest(refinement, squares / candidate.volumes)
        near = np.linalg.norm(_nodes(refinement)[: len(squares)] - place, axis=2).min(axis=1) <= width
        gains = np.diff(totals)
        if (gains[-1] if len(gains) else comm.allreduce(squares[near].sum())) <= _NOTICEABLE * totals[-1]:
            return
        if len(gains) == 2:
            break
        scales = candidate.scales
        if can_bisect(scales.coarse.mesh):
            finer = scales.refined(np.flatnonzero(near & divisible(refinement)), times=2)
        elif candidate.unknowns <= _MOST_TO_HALVE:
            finer = Scales(scales.coarse, refine=refinement.halvings + 1, degree=scales.degree)
        else:
            return
        candidate = reached.solve(finer, candidate)
    if gains[1] > _NO_DECAY * gains[0]:
        warn(
            AccuracyWarning,
            f"u seems to have no finite norm under this projector, as at a well or at a jump in Dirichlet "
            f"data: it keeps growing as the cells near ({_listed(place)}) shrink. The share of u′ then only "
            'shows where the fine mesh ends. Use the projector "l2-nodal", or smooth the data.',
        )


def _bisections(refinement: Refinement, squares: Array, reduction: float) -> np.ndarray:
    """Say how often to bisect each cell: more where the error is larger, but no more than is needed."""
    squares = squares * divisible(refinement)
    fraction = float(np.clip(_OVERSHOOT * (1 - (_AIM * _MARGIN * reduction) ** 2), *_FRACTIONS))
    excess = squares / threshold(refinement.coarse.comm, squares, fraction)
    return (excess >= 1) * (1 + np.log2(np.maximum(excess, 1)) // 2).clip(
        max=2 * refinement.dimension
    ).astype(int)


def _carried(original: Domain, refinement: Refinement) -> Domain:
    def facets(old: np.ndarray) -> np.ndarray:
        return refinement.entities_in(refinement.dimension - 1, old)[0]

    return original.refined(refinement.mesh, refinement.parent, facets)


def _nodes(refinement: Refinement) -> Array:
    geometry = refinement.mesh.geometry
    return geometry.x[geometry.dofmaps[0], : geometry.dim]


def _largest(refinement: Refinement, values: Array) -> tuple[Array, float]:
    """Return the middle and the width of the cell, on any rank, that has the largest value."""
    own: tuple[float, list[float], float] = (-1.0, [], 0.0)
    if len(values):
        nodes = _nodes(refinement)[values.argmax()]
        own = float(values.max()), nodes.mean(axis=0).tolist(), float(np.linalg.norm(np.ptp(nodes, axis=0)))
    _, middle, width = max(refinement.coarse.comm.allgather(own))
    return np.array(middle), width


def _listed(place: Array) -> str:
    return ", ".join(f"{x:.6g}" for x in place)


def _not_met(tolerance: float, history: list[dict[str, float]], where: str, reason: str) -> ShareNotMet:
    return ShareNotMet(
        f"{tolerance:g} was not met: u′ is {history[-1]['share']:.1e} of u with {history[-1]['unknowns']:,} "
        f"coarse unknowns, and largest near ({where}). {reason}"
    )
