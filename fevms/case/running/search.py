"""Chooses the fine space: grade it toward the layers, then halve it until successive solutions agree."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array, chunks
from fevms.case.model import Shape
from fevms.case.running.attempt import Attempt, Stage
from fevms.case.running.cost import Cost
from fevms.case.running.problem import Problem
from fevms.case.running.wall_grading import wall_grading
from fevms.errors import SolverError
from fevms.scales import subdivision
from fevms.scales.geometry import push_forward
from fevms.scales.grading import graded_subdivisions
from fevms.scales.scales import Scales

# The first space has about this many unknowns at least, so that two spaces do not agree merely because
# both miss a narrow source.
_FIRST_UNKNOWNS = {1: 500, 2: 1500, 3: 1500}
_KERNEL_UNKNOWNS = 200_000  # how far to go for the kernels alone
_ROUND_OFF = 1e-12
# Quadrature misplaces a jump by about this part of its cell.
_ERROR_PER_CUT = 0.1


@dataclass(frozen=True)
class FineSpace:
    """The arguments of Scales."""

    refine: int
    degree: int
    grading: tuple[tuple[int, int], ...] | None = None


@dataclass(frozen=True)
class Found:
    """The last attempt, its estimated relative error, and the relative change of its kernels' values."""

    attempt: Attempt
    estimate: float
    kernel_change: float | None


def search(problem: Problem, tolerance: float, stage: Stage) -> Found:
    """Raise SolverError if memory, the limit on unknowns or round-off comes before the tolerance."""
    case, comm = problem.case, problem.comm
    space, cost = _first_space(problem, tolerance)
    previous, found, changes = None, None, []
    while not (obstacle := cost.obstacle(comm)):
        attempt = Attempt(problem, Scales(problem.coarse, **vars(space)), stage)
        space, cost = (
            replace(space, refine=space.refine + 1),
            replace(cost, cells=cost.cells * 2**problem.dimension),
        )
        if previous is not None:
            changes.append(_change(previous, attempt))
            misplaced = _ERROR_PER_CUT * max(attempt.cut_fractions.values(), default=0)
            found = Found(attempt, max(_estimate(changes, space.degree), misplaced), None)
            if found.estimate <= tolerance:
                found = replace(found, kernel_change=_kernel_change(previous, attempt))
                if (found.kernel_change or 0) <= tolerance or cost.unknowns > _KERNEL_UNKNOWNS:
                    return found
            elif len(changes) > 2 and misplaced <= changes[-2] <= changes[-1] < 1e3 * _ROUND_OFF:
                raise SolverError(
                    f"{case.path}: fine.tolerance: round-off keeps the error near {min(changes):.0e}, "
                    f"above {tolerance:g}. Raise the tolerance."
                )
        previous = attempt
    if found is not None and found.estimate <= tolerance:
        return found
    reached = "no estimate of the error was possible"
    if found is not None:
        reached = f"the estimated error is {found.estimate:.1e} with {found.attempt.unknowns:,} unknowns"
        if cut := ", ".join(found.attempt.cut_fractions):
            reached += f" ({cut} jumps inside fine cells: put the jump on a line of the coarse mesh)"
    raise SolverError(
        f"{case.path}: fine.tolerance: {tolerance:g} was not met: {reached}, and the next fine space "
        f"would have {obstacle}. Raise the tolerance or that limit, or give refine and degree."
    )


def search_degree(dimension: int, coarse_degree: int, tolerance: float) -> int:
    """The one degree of all the spaces that are tried, so that each form compiles once."""
    usual = {1: 8, 2: 4 if tolerance >= 1e-7 else 6, 3: 3}[dimension]
    return max(usual, coarse_degree + 1)


def _first_space(problem: Problem, tolerance: float) -> tuple[FineSpace, Cost]:
    case, dimension = problem.case, problem.dimension
    degree, grading = search_degree(dimension, case.coarse.degree, tolerance), wall_grading(problem)
    cells = problem.owned
    if grading is not None and isinstance(case.mesh, Shape):
        pattern_of, patterns = graded_subdivisions(problem.mesh, grading)
        cells = np.array([len(children) for children, _ in patterns], int)[pattern_of[: problem.owned]].sum()
    cost = Cost(case, problem.mesh.topology.cell_name(), problem.comm.allreduce(int(cells)), degree)
    refine, most = 0, min(_FIRST_UNKNOWNS[dimension], (case.fine.max_unknowns or np.inf) / 8**dimension)
    while cost.unknowns < most:
        refine, cost = refine + 1, replace(cost, cells=cost.cells * 2**dimension)
    return FineSpace(refine, degree, grading), cost


def _estimate(changes: list[float], degree: int) -> float:
    """A bound on the last solution's error, from the changes between successive ones."""
    last = changes[-1]
    if last <= _ROUND_OFF:
        return max(last, 0.1 * _ROUND_OFF)
    if len(changes) == 1:
        return last
    # If the changes go on falling by this ratio, they add up to last / (ratio - 1). A fall faster than
    # the degree allows is an accident.
    ratio = changes[-2] / last
    return max(last / np.clip(ratio - 1, 0.1, 1), changes[-2] / 2 ** (degree + 3))


def _change(old: Attempt, new: Attempt) -> float:
    """The largest relative change of u in L², of ū's coefficients, and of both at the probes."""
    comm = new.problem.comm
    squares = comm.allreduce(_squares(old.total, new.total))
    peak = _largest(comm, new.total.x.array)
    if peak == 0:
        return float(squares[0] > 0)
    at_probes = [
        new.at_probes([u]) - old.at_probes([v])
        for u, v in ((new.total, old.total), (new.resolved, old.resolved))
    ]
    pointwise = _largest(
        comm, np.concatenate([new.resolved.x.array - old.resolved.x.array, np.ravel(at_probes)])
    )
    return max(float(np.sqrt(squares[0] / squares[1])), pointwise / peak)


def _kernel_change(old: Attempt, new: Attempt) -> float | None:
    if not (new.problem.case.output.probes and new.kernels):
        return None
    values = new.at_probes(new.kernels)
    changes = np.abs(values - old.at_probes(old.kernels)).max(axis=1)
    sizes = [_largest(new.problem.comm, kernel.x.array) for kernel in new.kernels]
    return float((changes / np.maximum(sizes, np.finfo(float).tiny)).max())


def _squares(old: fem.Function, new: fem.Function) -> Array:
    """∫(new − old)² and ∫new² on this rank. Cell i of the old mesh has the i-th 2^d cells of the new one."""
    domain, element = new.function_space.mesh, new.function_space.element.basix_element
    cell, dimension = domain.basix_cell(), domain.topology.dim
    points, weights = basix.make_quadrature(cell, 2 * element.degree)
    in_parent = subdivision.map_points(subdivision.halves(cell), points).reshape(-1, dimension)
    own, inherited = (element.tabulate(0, x)[0, :, :, 0].T for x in (points, in_parent))
    sums = np.zeros(2)
    for part in chunks(domain.topology.index_map(dimension).size_local >> dimension, inherited.shape[1]):
        cells = np.arange(part.start << dimension, part.stop << dimension)
        jacobians = push_forward(domain, cells, np.tile(points.mean(axis=0), (len(cells), 1)))[1]
        after = new.x.array[new.function_space.dofmap.list[cells]] @ own
        before = (old.x.array[old.function_space.dofmap.list[part]] @ inherited).reshape(after.shape)
        sums += np.abs(np.linalg.det(jacobians)) @ np.stack(
            [(after - before) ** 2 @ weights, after**2 @ weights], axis=1
        )
    return sums


def _largest(comm: MPI.Comm, values: Array) -> float:
    return float(comm.allreduce(np.abs(values).max(initial=0), MPI.MAX))
