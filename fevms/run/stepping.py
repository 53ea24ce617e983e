"""The two ways to take a case through time: on the fine space, or on the coarse one with a closure."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

import fevms
from fevms.algebra.options import Options
from fevms.equations import Forms
from fevms.equations.coarse_steps import CoarseSteps
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution
from fevms.output.files import writing
from fevms.parallel import on_root
from fevms.run.problem import Problem

_STATE = "state"


def stepping(problem: Problem, forms: Forms, steps: int | None) -> FineStepping | CoarseStepping:
    """A run at its start. Iterating over it takes the steps; its attributes follow."""
    time = problem.case.time
    assert time is not None
    forms.terms.check_exact(time.end)
    kind = CoarseStepping if problem.case.solver.method == "local" else FineStepping
    return kind(problem, forms, {"end": time.end, "steps": steps or time.steps, "order": time.order})


class FineStepping:
    """An Evolution and, on request, that of plain Galerkin beside it for as long as that has a solution."""

    def __init__(self, problem: Problem, forms: Forms, schedule: dict[str, Any]) -> None:
        self._problem, self._forms, self._schedule, self.steps = problem, forms, schedule, schedule["steps"]
        self._run = forms.evolve(**schedule, **problem.solver)
        self._plain: fevms.Evolution | None = None
        self._term: tuple[int, fevms.ClosureTerm] | None = None

    def add_galerkin(self) -> None:
        self._plain = self._forms.for_galerkin().evolve(**self._schedule, galerkin=True)

    def __iter__(self) -> Iterator[None]:
        for solution in self._run:
            if self._plain is not None:
                try:
                    next(iter(self._plain))
                except (SolverError, InputError):
                    self._plain = None
                    self._forms.update(solution.time or 0.0)
            yield

    @property
    def step(self) -> int:
        return self._run.step

    @property
    def solution(self) -> Solution:
        return self._run.solution

    @property
    def galerkin(self) -> fem.Function | None:
        return None if self._plain is None else self._plain.solution.resolved

    @property
    def residual(self) -> ufl.Form | None:
        return self._run.residual if self.step else None

    @property
    def closure_term(self) -> fevms.ClosureTerm | None:
        if self.step and (self._term is None or self._term[0] != self.step):
            self._term = self.step, self._run.closure_term()
        return None if self._term is None else self._term[1]

    def green(self, options: Options) -> fevms.FineScaleGreen:
        """G′ of the last step, about its resolved state."""
        return self._run.closure_term().green(petsc_options=options)

    def save(self, folder: Path, extra: dict[str, Any]) -> None:
        """The state is written last and names the other file, so a kill leaves a whole checkpoint."""
        comm, plain = self._problem.comm, None if self._plain is None else f"galerkin-{self.step}"

        def make_folder() -> None:
            with writing(folder):
                folder.mkdir(exist_ok=True)

        def remove_older() -> None:
            for file in folder.glob("galerkin-*"):
                if file.name != plain:
                    file.unlink()

        on_root(comm, make_folder)
        if self._plain is not None:
            self._plain.save(folder / str(plain))
        self._run.save(folder / _STATE, extra=extra | {"galerkin": plain})
        on_root(comm, remove_older)

    def restore(self, folder: Path) -> dict[str, Any] | None:
        """Go on from the checkpoint in a folder, if it has one, and return what was saved with it."""
        if not on_root(self._problem.comm, (folder / _STATE).exists):
            return None
        start = self._forms.u.x.array.copy()
        try:
            extra = self._run.restore(folder / _STATE)
            if extra["galerkin"] is None:
                self._plain = None
            elif self._plain is not None:
                self._plain.restore(folder / extra["galerkin"])
        except InputError as error:
            warnings.warn(
                f"the run began anew, since its checkpoint could not be used: {error}", stacklevel=2
            )
            self._forms.u.x.array[:] = start
            self._run = self._forms.evolve(**self._schedule, **self._problem.solver)
            return None
        return extra


class CoarseStepping(CoarseSteps):
    """The steps of a closure, which have no closure term and no Galerkin run beside them."""

    galerkin = closure_term = None

    def __init__(self, problem: Problem, forms: Forms, schedule: dict[str, Any]) -> None:
        case, solver = problem.case, problem.case.solver
        if solver.tolerance is not None or schedule["order"] != 2:
            raise case.error(
                "solver.tolerance" if schedule["order"] == 2 else "time.order",
                'with method = "local", time steps are of second order and take one pass on the coarse '
                'space. Remove this, or set method = "direct".',
            )
        super().__init__(forms, schedule["end"], schedule["steps"], solver.layers, solver.petsc_options)
