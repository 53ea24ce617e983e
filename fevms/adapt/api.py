"""The public calls of error control."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral, Real
from typing import Any, cast

import numpy.typing as npt
from dolfinx import fem

from fevms import backend
from fevms.adapt.candidate import Candidate, Measure
from fevms.adapt.coarse import ShareNotMet, refine_coarse
from fevms.adapt.control import Goal, Reached, begin
from fevms.adapt.problems import Declared, UserProblem, is_equation, pass_on_warnings
from fevms.adapt.search import Found, NotMet
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution
from fevms.meshes import Domain
from fevms.projectors.projector import Projector
from fevms.scales.degrees import like
from fevms.scales.points import as_points, locate
from fevms.scales.scales import Scales, require_coarse_space

_PATIENCE = 100_000  # unknowns


@dataclass(frozen=True, kw_only=True, repr=False)
class AdaptedSolution(Solution):
    """A `Solution` with its `estimate`, and with the spaces that were chosen for it.

    Attributes:
        scales: The final spaces.
        forms: What the function `forms` returned for them, for G′, kernels or a closure.
        projector: The last of those.
        history: For each fine space that was judged, its "unknowns" and its "estimate". From `adapt_mesh`,
            for each coarse mesh, its "cells", its "unknowns" and the "share" of u′ in u.
        domain: From `adapt_mesh`, the final coarse mesh with its named parts.
    """

    scales: Scales
    forms: tuple
    projector: Projector
    history: list[dict[str, float]] = field(default_factory=list)
    domain: Domain | None = None

    def __repr__(self) -> str:
        last = self.history[-1] if self.history else {}
        mesh = f"{last['cells']:,} coarse cells, share of u′ {last['share']:.3g}; " if "share" in last else ""
        return super().__repr__().replace("<Solution: ", f"<AdaptedSolution: {mesh}")


class ToleranceError(SolverError):
    """A tolerance was not met. The message says what was reached, and where the error sits.

    Attributes:
        solution: The last `AdaptedSolution` whose fine space has an estimate, or None.
    """

    solution: AdaptedSolution | None = None


def solve_to_tolerance(
    forms: Declared | Callable[..., tuple],
    coarse: fem.FunctionSpace,
    *,
    tolerance: float,
    max_unknowns: int | None = None,
    probes: npt.ArrayLike = (),
    pointwise: bool = False,
    steps: int | None = None,
    solver: dict[str, Any] | None = None,
    projector: str | None = None,
) -> AdaptedSolution:
    """Solve on ever better fine spaces, until the estimated relative error is below a tolerance.

    The error is the largest of: that of u in L², over its norm; and that of ū's coefficients, and of u
    and ū at the probes, over the peak of u. Each field counts by itself; a flux or a pressure does not.

    Args:
        forms: A steady equation of `fevms.equations`; or a function that takes a `Scales`, and returns
            `(a, L, P)` or, for a nonlinear problem, `(F, u, P)`.
        coarse: The space of ū.
        tolerance: The relative error to reach.
        max_unknowns: About the size of the largest fine space to try; 5 million by default.
        probes: Points at which the values must meet the tolerance too.
        pointwise: Whether all values of u must. Then no overshoot passes the tolerance either.
        steps: For an unsteady problem, the number of time steps. Then `forms(scales, steps)` returns
            `(Evolution, u, P)`. The result is the last state, whose estimate includes the step's error.
        solver: Keyword arguments for `solve` or `solve_nonlinear`, such as `{"method": "gmres"}`.
        projector: For an equation, the name of a projector other than its default.

    Raises:
        ToleranceError: If `max_unknowns`, the memory or round-off comes before the tolerance.

    Examples:
        >>> from mpi4py import MPI
        >>> import dolfinx, fevms, ufl
        >>> def forms(scales):
        ...     u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
        ...     return (1e-5 * u.dx(0) * v.dx(0) + u.dx(0) * v) * ufl.dx, v * ufl.dx, fevms.Projector(scales)
        >>> coarse = fevms.coarse_space(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4), "h10", 1)
        >>> solution = fevms.adapt.solve_to_tolerance(forms, coarse, tolerance=1e-8)
        >>> print(solution.estimate < 1e-8, fevms.evaluate(solution.total, [1 - 1e-5]).round(4))
        True [0.6321]
    """
    _require_arguments(forms, coarse, projector, max_unknowns, tolerance=tolerance)
    if steps is not None and solver:
        raise InputError("for an unsteady problem, give the solver's arguments to its Evolution")
    if steps is not None and is_equation(forms):
        raise InputError(
            "to step an equation, pass a function that returns (forms.evolve(...), forms.u, forms.P)"
        )
    measure = Measure(as_points(probes, coarse.mesh), pointwise)
    locate(coarse.mesh, measure.probes)
    try:
        problem = UserProblem(forms, coarse, steps, solver or {}, projector)
        reached = begin(problem, Goal(tolerance, measure, max_unknowns, patience=_patience(forms)))[1]()
    except NotMet as error:
        raise _error(f"the tolerance {error}", error.found, error.history) from None
    pass_on_warnings(reached.candidate, tolerance)
    return _result(reached.candidate, reached.estimate, reached.history)


def adapt_mesh(
    forms: Declared | Callable[..., tuple],
    coarse: fem.FunctionSpace,
    *,
    tolerance: float,
    domain: Domain | None = None,
    fine_tolerance: float = 1e-4,
    max_unknowns: int | None = None,
    solver: dict[str, Any] | None = None,
    projector: str | None = None,
) -> AdaptedSolution:
    """Refine the coarse mesh where u′ is large, until u′ is at most a share of u in the projector's norm.

    Simplices are bisected, and curved ones stay curved. Quadrilaterals are first cut into triangles, and
    hexahedra are all halved. The result has the new mesh as its `domain`, and the `history` of its shares.

    Args:
        forms: As for `solve_to_tolerance`, of a steady problem. An equation is carried to each new mesh,
            and a function must take the coarse mesh from the scales.
        coarse: The space of ū on the first mesh. Later meshes get its element.
        tolerance: The share of u that may remain in u′.
        domain: The named parts of the first mesh. If it is given, `forms(scales, domain)` gets those of each.
        fine_tolerance: The tolerance of the fine space on the last mesh.
        max_unknowns: About the size of the largest fine space to try; 5 million by default.
        solver: Keyword arguments for `solve` or `solve_nonlinear`.
        projector: For an equation, the name of a projector other than its default.

    Raises:
        ToleranceError: If `max_unknowns`, the memory or round-off comes before either tolerance.
    """
    _require_arguments(
        forms, coarse, projector, max_unknowns, tolerance=tolerance, fine_tolerance=fine_tolerance
    )
    if is_equation(forms):
        domain = forms.domain
    if domain is not None and not (
        isinstance(domain, Domain) and backend.same_mesh(domain.mesh, coarse.mesh)
    ):
        raise InputError("domain must be the fevms.meshes.Domain of the coarse space's mesh")

    def solve(present: Domain) -> tuple[Candidate, Callable[[], Reached]]:
        space = coarse if present.mesh is coarse.mesh else like(coarse, present.mesh)
        source: Declared | Callable[..., tuple] = forms
        if is_equation(forms):
            source = forms if present is domain else forms.on_domain(present)
        elif domain is not None:
            source = partial(_with_domain, cast(Callable, forms), present)
        goal = Goal(
            fine_tolerance, Measure(as_points((), space.mesh)), max_unknowns, patience=_patience(forms)
        )
        return begin(UserProblem(source, space, None, solver or {}, projector), goal)

    try:
        adapted = refine_coarse(domain or Domain(coarse.mesh), solve, tolerance)
    except (NotMet, ShareNotMet) as error:
        which = "fine tolerance" if isinstance(error, NotMet) else "tolerance"
        raise _error(f"the {which} {error}", None, []) from None
    pass_on_warnings(adapted.reached.candidate, fine_tolerance)
    return _result(adapted.reached.candidate, adapted.reached.estimate, adapted.history, adapted.domain)


def _with_domain(forms: Callable[..., tuple], domain: Domain, scales: Scales) -> tuple:
    return forms(scales, domain)


def _patience(forms: object) -> float:
    """Return how far to refine for jumps alone. Those of a user's own forms end in a warning."""
    return math.inf if is_equation(forms) else _PATIENCE


def _require_arguments(
    forms: object, coarse: fem.FunctionSpace, projector: str | None, most: int | None, **tolerances: float
) -> None:
    if not (callable(forms) or is_equation(forms)):
        raise InputError("pass a function that writes the forms on given scales, or an equation")
    if projector is not None and not is_equation(forms):
        raise InputError("projector is for an equation. A function returns its own Projector.")
    require_coarse_space(coarse)
    for name, value in tolerances.items():
        if not (isinstance(value, Real) and 0 < value < 1):
            raise InputError(f"{name} must be a number between 0 and 1, got {value!r}")
    if most is not None and not (isinstance(most, Integral) and most > 0):
        raise InputError(f"max_unknowns must be a positive whole number, got {most!r}")


def _result(
    candidate: Candidate, estimate: float | None, history: list, domain: Domain | None = None
) -> AdaptedSolution:
    chosen: dict[str, Any] = {
        "scales": candidate.scales,
        "forms": candidate.source.forms,
        "projector": candidate.projector,
        "domain": domain,
        "estimate": estimate,
        "history": history,
    }
    found = {each.name: getattr(candidate.solution, each.name) for each in fields(Solution)}
    return AdaptedSolution(**found | chosen)


def _error(message: str, found: Found | None, history: list) -> ToleranceError:
    error = ToleranceError(message)
    error.solution = None if found is None else _result(found.candidate, found.estimate, history)
    return error
