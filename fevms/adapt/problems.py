"""A user's forms, written as a function of the scales, as something that a search can solve."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import ufl
from dolfinx import fem

from fevms.adapt.candidate import Trial
from fevms.adapt.estimate import ERROR_PER_CUT, Cuts, with_cuts
from fevms.adapt.form_analysis import cut_fraction, walls_of
from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import Space
from fevms.adapt.walls import Walls
from fevms.errors import InputError
from fevms.linear import solve
from fevms.projectors.projector import Projector
from fevms.scales.scales import Scales
from fevms.solvers.nonlinear import solve_nonlinear
from fevms.solvers.residuals import residual_form
from fevms.time.evolution import Evolution


@dataclass(frozen=True)
class Written:
    """What the user's function returned on one space, and the warnings from that and from its solve.

    An equation of fevms.equations also tells its `cuts`: where its values jump inside fine cells.
    """

    forms: tuple
    warnings: list[warnings.WarningMessage]
    cuts: Cuts | None

    @property
    def operator(self) -> ufl.Form:
        """The bilinear form, or the Jacobian about the first guess."""
        first, second, _ = self.forms
        if not isinstance(second, fem.Function):
            return first
        residual = first.residual if isinstance(first, Evolution) else first
        return ufl.derivative(residual, second)


@dataclass(frozen=True)
class Problem:
    """The user's function, its number of time steps if it takes one, and the arguments of its solver."""

    function: Callable[..., Any]
    coarse: fem.FunctionSpace
    steps: int | None
    settings: dict[str, Any]

    def outline(self, plain: Space) -> tuple[Walls | None, bool]:
        written = self._write(plain.scales(), self.steps)
        return walls_of(written.operator, written.forms[2]), isinstance(written.forms[1], fem.Function)

    def route(self, size: Size) -> Route:
        return Route()

    def _write(self, scales: Scales, steps: int | None) -> Written:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            forms = self.function(scales, *(() if steps is None else (steps,)))
        if not (isinstance(forms, tuple | list) and len(forms) == 3 and isinstance(forms[2], Projector)):
            raise InputError("forms(scales) must return (a, L, P), or (F, u, P) for a nonlinear problem")
        if forms[2].scales is not scales:
            raise InputError("forms(scales) must make its Projector from the scales that it is given")
        if isinstance(forms[0], Evolution) == (self.steps is None):
            raise InputError(
                "for an unsteady problem, pass steps, and let forms(scales, steps) return (Evolution, u, P)"
            )
        cuts = getattr(forms, "cuts", None)
        if not isinstance(forms[1], fem.Function):
            scales.nesting.require_form(forms[0], 2)
        elif self.steps is None:
            forms = residual_form(forms[0], forms[1], scales.nesting), *forms[1:]
        return Written(tuple(forms), caught, cuts)

    def solve(self, scales: Scales, guess: fem.Function | None, steps: int | None = None) -> Trial:
        written = self._write(scales, steps or self.steps)
        first, second, projector = written.forms
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if isinstance(first, Evolution):
                deque(first, maxlen=0)
                solution = first.solution
            elif isinstance(second, fem.Function):
                if guess is not None:
                    second.x.array[:] = guess.x.array
                solution = solve_nonlinear(first, second, projector, **self.settings)
            else:
                solution = solve(first, second, projector, **self.settings)
        written = replace(written, warnings=written.warnings + caught)
        trial = Trial(solution, projector, written)
        return trial if written.cuts is None else with_cuts(trial, written.cuts)


def pass_on_warnings(trial: Trial, tolerance: float) -> None:
    """Give the warnings of the final space alone, and one more if its estimate cannot be trusted."""
    written = trial.source
    for each in {str(each.message): each for each in written.warnings}.values():
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if written.cuts is not None:
        return
    forms = [each.residual if isinstance(each, Evolution) else each for each in written.forms]
    cut = cut_fraction(
        [form for form in forms if isinstance(form, ufl.Form)], trial.scales.nesting, trial.volumes
    )
    if ERROR_PER_CUT * cut > tolerance:
        warnings.warn(
            "a comparison of the position switches inside fine cells. If a value jumps there, quadrature "
            f"misplaces the jump, and the error can be {ERROR_PER_CUT * cut:.0e} whatever the estimate says. "
            "Put the jump on a line of the coarse mesh.",
            stacklevel=3,
        )
