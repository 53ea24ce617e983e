"""Solves a problem on one fine space."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem

import fevms
from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.options import Options
from fevms.case.model import Shape
from fevms.equations import Dirichlet
from fevms.equations.kernels import iterated_kernels, kernels_of, steady_green
from fevms.errors import IncompatibleError, SingularError, SolverError
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.run.diagnostics import Doubts
from fevms.run.fields import Probes, main_field
from fevms.run.problem import Problem, blaming
from fevms.run.stepping import stepping
from fevms.scales.scales import Scales

_ROUND_OFF = (
    "round-off leaves fewer than five digits on this fine space. Use a coarser one, with a lower refine or "
    "degree or a higher tolerance, or lower the contrast in the coefficients."
)
_NOT_UNIQUE = (
    "the problem seems to have no unique solution. Give every separate part of the mesh a Dirichlet or Robin "
    "condition, and check a negative reaction for resonance."
)


class Stage(Protocol):
    """Tells the user how a run is getting on."""

    def __call__(self, name: str) -> AbstractContextManager[None]:
        """Wraps a named piece of work."""

    def progress(self, done: int, steps: int) -> AbstractContextManager[Callable[[], object]]:
        """Wraps time steps, and gives a function to call after each."""


class Attempt:
    """The solution on one fine space and, on request, what follows from it.

    Args:
        guess: Newton's first guess, in `scales.fine`.
        steps: The number of time steps, in place of the case's.
        follow: Takes the time steps, by iterating over `attempt.stepping`. The attempt's attributes are
            those of the present step meanwhile.

    Attributes:
        doubts: The warnings about this fine space and its solve.
        report: What the solve did.
    """

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        stage: Stage,
        guess: fem.Function | None = None,
        *,
        steps: int | None = None,
        follow: Callable[[Attempt], None] | None = None,
    ) -> None:
        self.problem, self.scales, self.stage = problem, scales, stage
        self.doubts, self.stepping, self._probes = Doubts(worst_only=True), None, Probes(problem, scales)
        with self.doubts.collecting(), report.recording() as self.report, self._explained():
            with stage("fine space"):
                self.forms = problem.forms(scales, warn=problem.case.fine.tolerance is None)
                if guess is not None:
                    self.forms.u.x.array[:] = guess.x.array
            with stage("projector"), self.forms.explained():
                self.projector = self.forms.P if problem.case.time else self.forms.problem[2]
            with stage("solve"):
                if problem.case.time is None:
                    self._steady = self.forms.solve(**problem.solver)
                    self.projector = self.forms.P
                else:
                    self.stepping = stepping(problem, self.forms, steps)
                    (follow or _take_steps)(self)

    @property
    def solution(self) -> Solution:
        return self._steady if self.stepping is None else self.stepping.solution

    @property
    def resolved(self) -> fem.Function:
        """ū, without a flux or a pressure."""
        return main_field(self.problem, self.solution.resolved)

    @property
    def total(self) -> fem.Function:
        """ū + u′, without a flux or a pressure."""
        return main_field(self.problem, self.solution.total)

    @property
    def residual(self) -> ufl.Form | None:
        """The form that the solution makes zero, time derivative included. The initial state has none."""
        return self.forms.F if self.stepping is None else self.stepping.residual

    @property
    def unknowns(self) -> int:
        """The size of the fine space."""
        return self.scales.nesting.dofs.layout.size

    @property
    def fine_options(self) -> Options:
        """Those that the fine solver was given."""
        solver = self.problem.case.solver
        return self.forms.petsc_options if solver.method == "direct" else solver.petsc_options

    @property
    def galerkin(self) -> fem.Function | None:
        """The plain coarse solution, or None if none was found."""
        return self._steady_galerkin if self.stepping is None else self.stepping.galerkin

    @property
    def closure_term(self) -> fevms.ClosureTerm | None:
        """The exact closure term, if the case has one to show."""
        if not self.problem.shows_closure_term:
            return None
        return self._steady_closure_term if self.stepping is None else self.stepping.closure_term

    @cached_property
    def kernels(self) -> list[fem.Function]:
        """g′(·, s) of the whole operator about the resolved state, for each source and direction of force."""
        case, forms, options = self.problem.case, self.forms, self.fine_options
        solver, sources = case.solver, case.output.kernels
        if not sources:
            return []
        with self.stage("kernels"), blaming(case, "output.kernels"):
            if self.stepping is not None:
                return kernels_of(forms, self.stepping.green(options), sources)
            if solver.method in ("direct", "local") or self.problem.is_flow or not forms.linear:
                return kernels_of(forms, steady_green(forms, options), sources)
            steps = solver.max_iterations if solver.method == "gmres" else None
            return iterated_kernels(forms, sources, solver.tolerance, steps, options)

    def at_probes(self, functions: list[fem.Function]) -> Array:
        """Their field u at the probes, shape (functions, probes), or (functions, probes, dimension)."""
        return np.array([self._probes(function)[0] for function in functions])

    def pressure_at_probes(self, function: fem.Function) -> Array:
        return self._probes(function)[1]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Put the file and the likeliest key in front of what a solver refuses."""
        problem, case = self.problem, self.problem.case
        try:
            with blaming(case, "solver" if case.solver.petsc_options else problem.key):
                yield
        except IncompatibleError as error:
            raise case.error("boundary", str(error)) from error
        except SingularError as error:
            if problem.is_flow or case.nonlinear or case.time is not None:
                raise
            survey = self.forms.diagnosis
            # A Dirichlet condition pins the constants, which settles it for one piece without resonance.
            pinned = anywhere(problem.comm, problem.equation.boundary.of_kind(Dirichlet).any())
            if isinstance(case.mesh, Shape) and pinned and not survey.indefinite:
                raise SolverError(f"{case.path}: fine: {_ROUND_OFF}") from error
            raise case.error("boundary", f"{_NOT_UNIQUE} If it has one, {_ROUND_OFF}") from error

    @cached_property
    def _steady_galerkin(self) -> fem.Function | None:
        with self.stage("galerkin"):
            try:
                return self.forms.galerkin()
            except SolverError:
                return None

    @cached_property
    def _steady_closure_term(self) -> fevms.ClosureTerm:
        return fevms.ClosureTerm(self.forms.F, self.forms.u, self.forms.P)


def _take_steps(attempt: Attempt) -> None:
    assert attempt.stepping is not None
    with attempt.stage.progress(0, attempt.stepping.steps) as tick:
        for _ in attempt.stepping:
            tick()
