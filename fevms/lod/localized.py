"""The method "local": one pass over the patches, or an iteration on such passes."""

import ufl
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.green.solution import Solution, split_solution
from fevms.lod.accuracy import Errors, Estimator, warn_if_poor
from fevms.lod.cells import CondensedCells
from fevms.lod.equation import lift_of
from fevms.lod.iteration import Iteration, require_stopping_rule
from fevms.lod.local_green import LocalGreen
from fevms.lod.neighbourhoods import require_layers
from fevms.lod.norms import Norms
from fevms.projectors.projector import Projector, functionals_of

LAYERS = 2


def solve_locally(
    a: ufl.Form,
    L: ufl.Form | PETSc.Vec,
    projector: Projector,
    layers: int | None,
    tolerance: float | None,
    max_iterations: int | None,
    settings: Settings,
) -> Solution:
    """Build a closure for one source, which shares the patches' factorizations with the test functions."""
    layers = LAYERS if layers is None else require_layers(layers)
    require_stopping_rule(tolerance, max_iterations)
    with report.recording() as account:
        cells = condensed_cells(a, projector)
        load, lift = cells.balanced(cells.nesting.load(L)), lift_of(cells)
        green = LocalGreen(cells, layers)
        settings = settings.in_dimension(cells.nesting.refinement.dimension)
        equation, y, total = green.build(load, lift, settings, keep=tolerance is not None)
        estimator, first = Estimator(Iteration(green, equation, Norms(cells))), (y + lift.projection, total)
        return concluded(estimator, load, first, tolerance, max_iterations, account)


def condensed_cells(a: ufl.Form, projector: Projector) -> CondensedCells:
    """Return the cells of an operator, if the projector allows a closure."""
    functionals = functionals_of(projector)
    nesting, element = functionals.nesting, functionals.nesting.fine.ufl_element()
    if not nesting.nested or any(part.sobolev_space != ufl.H1 for part in element.sub_elements or [element]):
        raise InputError('a closure needs a continuous coarse space. Use the projector "quasi", for example.')
    return patch_cells(a, projector)


def patch_cells(a: ufl.Form, projector: Projector) -> CondensedCells:
    """Return the cells of an operator, if the projector's functionals can be cut off at patches."""
    functionals = functionals_of(projector)
    if not isinstance(functionals.matrix, CellMatrix):
        raise InputError("patches need a projector whose form has dx and ds integrals only")
    if functionals.coupling is not None:
        raise InputError(
            f'the fine scales of "{projector.name}" are not the null space of local functionals, so they '
            'cannot be cut off at patches. Use method="direct", or in Python the projector "quasi" on the '
            "same pair."
        )
    if functionals.fine.frames is not None:
        raise InputError('patches take slip only on walls along the axes. Use method="direct".')
    matrix = functionals.nesting.cell_matrix(a)
    with report.timed("condense cells"):
        return CondensedCells(a, matrix, functionals, projector.name)


def concluded(
    estimator: Estimator,
    load: Array,
    first: tuple[Array, Array],
    tolerance: float | None,
    max_iterations: int | None,
    account: report.Report,
) -> Solution:
    """Return the Solution of a first pass, with its estimated error or iterated to a tolerance."""
    green = estimator.iteration.green
    cells, (resolved, total) = green.cells, first
    if cells.levels.weak is not None:
        total = cells.levels.adjusted(total, load - cells.matrix.apply(cells.functionals.boundary.values()))
        resolved = cells.functionals.project(total)
    residuals: tuple[float, ...] = ()
    patches = f"closure on patches of {green.layers} layer{'' if green.layers == 1 else 's'}"
    report.route(f"{patches}, " + ("one pass" if tolerance is None else "as the preconditioner of GMRES"))
    if tolerance is not None:
        if green.layers == 0 and cells.nesting.refinement.dimension > 1:
            raise InputError("a tolerance needs layers of 1 or more: with 0, u′ vanishes between the cells")
        with report.timed("iterate"):
            total, residuals, estimate = estimator.iteration.improve(load, total, tolerance, max_iterations)
        resolved, errors = cells.functionals.project(total), Errors(estimate, estimate)
    else:
        with report.timed("estimate"):
            errors = estimator.errors(load, total, resolved, of_total=True)
        warn_if_poor(cells, green.layers, errors)
    facts = {"residuals": residuals, "truncation": errors.resolved, "estimate": errors.total}
    return split_solution(cells.nesting, total, resolved, report=account, **facts)
