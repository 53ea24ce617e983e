"""An equation, or a user's function that writes forms, as something that a search can solve."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeGuard

import ufl
from dolfinx import fem

from fevms import backend
from fevms.adapt.candidate import Candidate
from fevms.adapt.estimate import with_jumps
from fevms.adapt.form_analysis import jumps_of, walls_of
from fevms.adapt.jumps import Jumps
from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import Space
from fevms.adapt.walls import Walls
from fevms.errors import InputError, ResolutionWarning, warn
from fevms.green.solution import Solution
from fevms.linear import solve
from fevms.meshes import Domain
from fevms.projectors.projector import Projector
from fevms.scales.scales import Scales
from fevms.solvers.nonlinear import solve_nonlinear
from fevms.solvers.residuals import residual_form


class Declared(Protocol):
    """What a search needs of an equation of `fevms.equations`."""

    domain: Domain

    def on(self, scales: Scales, projector: str | None = None, *, warn: bool = True) -> Any: ...

    def on_domain(self, domain: Domain) -> Self: ...


def is_equation(source: object) -> TypeGuard[Declared]:
    """Tell an equation from a function that writes forms."""
    return hasattr(source, "on") and hasattr(source, "domain")


def _is_evolution(item: object) -> bool:
    """Tell an `Evolution` from a form, without the imports that a steady problem need not wait for."""
    return hasattr(item, "track_error")


@dataclass
class Written:
    """A problem's forms on one fine space.

    Attributes:
        forms: (a, L, P), (F, u, P) or (Evolution, u, P).
        warnings: The warnings that writing and solving them gave.
        declared: The `Forms` that they come from, if they are an equation's.
    """

    forms: tuple
    warnings: list[warnings.WarningMessage]
    declared: Any = None

    def equations(self) -> tuple[ufl.Form, fem.Function] | None:
        """Return the residual and the Function that stands for the solution in it, if they are known."""
        first, second, projector = self.forms
        if _is_evolution(first):
            return first.residual or first.form, second
        if isinstance(second, fem.Function):
            return first, second
        u = backend.new_function(projector.scales.fine)
        return (ufl.action(first, u) - second if isinstance(second, ufl.Form) else ufl.action(first, u)), u

    def jumps(self) -> Jumps | None:
        if self.declared is not None:
            return self.declared.jumps
        equations = self.equations()
        return None if equations is None else jumps_of(equations[:1], equations[1])

    def solve(self, settings: dict[str, Any]) -> Solution:
        first, second, projector = self.forms
        if self.declared is not None:
            return self.declared.solve(**settings)
        if _is_evolution(first):
            first.track_error()
            deque(first, maxlen=0)
            return first.solution
        method = solve_nonlinear if isinstance(second, fem.Function) else solve
        return method(first, second, projector, **settings)


@dataclass(frozen=True)
class UserProblem:
    """What the user passed: an equation with its projector's name, or a function with its time steps."""

    source: Declared | Callable[..., Any]
    coarse: fem.FunctionSpace
    steps: int | None
    settings: dict[str, Any]
    projector: str | None = None

    def outline(self, plain: Space) -> tuple[Walls | None, bool]:
        written = self._write(plain.scales(), self.steps)
        equations, nonlinear = written.equations(), isinstance(written.forms[1], fem.Function)
        return equations and walls_of(ufl.derivative(*equations), written.forms[2]), nonlinear

    def route(self, size: Size) -> Route:
        return Route()

    def solve(self, scales: Scales, guess: fem.Function | None) -> Candidate:
        written = self._write(scales, self.steps)
        first, second, projector = written.forms
        if guess is not None and self.steps is None and isinstance(second, fem.Function):
            second.x.array[:] = guess.x.array
        with _recording(written.warnings):
            solution = written.solve(self.settings)
        in_time = first.error if _is_evolution(first) else None
        candidate = Candidate(solution, projector, written, written.equations(), in_time=in_time)
        return candidate if (jumps := written.jumps()) is None else with_jumps(candidate, jumps)

    def _write(self, scales: Scales, steps: int | None) -> Written:
        caught: list[warnings.WarningMessage] = []
        with _recording(caught):
            if not callable(self.source):
                declared = self.source.on(scales, self.projector, warn=False)
                return Written(tuple(declared.problem), caught, declared)
            forms = self.source(scales, *(() if steps is None else (steps,)))
        if not (isinstance(forms, tuple | list) and len(forms) == 3 and isinstance(forms[2], Projector)):
            raise InputError("forms(scales) must return (a, L, P), or (F, u, P) for a nonlinear problem")
        if forms[2].scales is not scales:
            raise InputError("forms(scales) must make its Projector from the scales that it is given")
        if _is_evolution(forms[0]) == (self.steps is None):
            raise InputError(
                "for an unsteady problem, pass steps, and let forms(scales, steps) return (Evolution, u, P)"
            )
        if not isinstance(forms[1], fem.Function):
            scales.nesting.require_form(forms[0], 2)
        elif self.steps is None:
            forms = residual_form(forms[0], forms[1], scales.nesting), *forms[1:]
        return Written(tuple(forms), caught)


@contextmanager
def _recording(into: list[warnings.WarningMessage]) -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    into += caught


def pass_on_warnings(candidate: Candidate, tolerance: float) -> None:
    """Give the warnings of the final space alone, and one more if jumps keep it above the tolerance."""
    for each in {str(each.message): each for each in candidate.source.warnings}.values():
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if candidate.floor > tolerance:
        warn(ResolutionWarning, f"the error can be {candidate.floor:.0e}, since {candidate.cause}")
