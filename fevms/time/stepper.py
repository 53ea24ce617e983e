"""What the time loop asks of a stepper, and the part that all steppers of a residual form share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from fevms import backend, report
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import to_function
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.projectors.unknowns import Unknowns
from fevms.scales.nesting import Nesting
from fevms.subgrid.transient import TransientProblem
from fevms.time.schemes import BDF, History, Stage, Step

_MOST_PROJECTED = 3  # earlier states in one stage


class Stepper(ABC):
    """Takes single steps for the time loop, which may reject or repeat them. No state is changed in place.

    Attributes:
        unknowns: The rows of a state.
        evolving: The rows of each field that has a time derivative, by its name. Only these count as error.
        implicit: Whether a state solves F(u) + M ∂u/∂t = 0 with the ∂u/∂t of its last stage.
        fine: Whether the fine coefficients of a state cost next to nothing.
        autonomous: Whether the rate is known to depend on the state alone.
        watched: Whether the steps are searched for small disturbances that grow.
        patient: Set by the loop for a step of a given width, to have every means of solving it tried.
    """

    unknowns: Unknowns
    evolving: dict[str, Mask]
    implicit = True
    fine = True
    autonomous = False
    watched = False
    patient = False

    @abstractmethod
    def initial(self, rate: float) -> Array:
        """Return the state at the start. The first stage will probably have this `rate`."""

    @abstractmethod
    def solve(self, stage: Stage, history: History) -> Array:
        """Return the state of a stage. A ConvergenceError has the step shortened."""

    @abstractmethod
    def on_fine(self, state: Array, stage: Stage | None) -> Array:
        """Return the fine coefficients of a state, which this stage gave unless it is the first."""

    @abstractmethod
    def past_on_fine(self, state: Array, stage: Stage) -> Array:
        """Return the fine coefficients of `past`, with ∂u/∂t = stage.rate·(u − past)."""

    @abstractmethod
    def solution(self, state: Array, stage: Stage | None, **facts: Any) -> Solution:
        """Return a state as a Solution, with some further attributes."""

    def step(self, scheme: BDF, history: History, time: float, width: float) -> Step:
        """Take a step of this width that ends at `time`."""
        return scheme.step(history, time, width, lambda stage: self.solve(stage, history))

    def accept(self, step: Step) -> None:
        """Take note that the last step stands."""
        return

    def consistent(self, state: Array, time: float, span: float) -> Array | None:
        """Return the state that meets the conditions and constraints just after `time`; None if unknown."""
        return None

    def step_residual(self) -> ufl.Form | None:
        """Return the form that the last step made zero, if the stepper is not `implicit` and has one."""
        return None

    def propagate(self, error: Array) -> Array:
        """Return what the last stage makes of an error in its `past`. By default the error stays as it is."""
        return error

    def error_after(self, error: Array, state: Array, earlier: History) -> Array:
        """Return the error of a BDF step's state, from that in its `past` and those of the earlier states."""
        return self.propagate(error)

    def round_off(self, state: Array) -> Array:
        """Return the noise that rounding and inexact solves leave in the state of the last stage."""
        return np.zeros_like(state)

    def longest(self, state: Array) -> float:
        """Return the longest step from this state that is stable."""
        return np.inf

    def residuals(self) -> tuple[float, ...]:
        """Return the relative residuals of the iterations since the last call."""
        return ()


class FineStepper(Stepper):
    """A stepper whose states are those of a problem's equations: on the fine space, or Galerkin's."""

    def __init__(self, problem: TransientProblem) -> None:
        self.problem, self.unknowns = problem, problem.equations.unknowns
        self.evolving = {field.name: self.unknowns.masks[field.name] for field in problem.differential}
        has_time = problem.time is not None and any(
            backend.unwrapped(each) is backend.unwrapped(problem.time) for each in problem.form.constants()
        )
        self.autonomous = not has_time and problem.update is None and problem.term is None
        self.watched = self.autonomous
        self._projected: list[tuple[Array, Array]] = []

    def initial(self, rate: float) -> Array:
        return self.problem.equations.state()

    def step(self, scheme: BDF, history: History, time: float, width: float) -> Step:
        step = scheme.step(history, time, width, lambda stage: self._driven(stage, history))
        if not (step.starting and self.problem.constraints):
            return step
        moved = self.unknowns.fixed_part(step.state - history.states[0]) * ~self.problem.is_algebraic
        if anywhere(self.problem.nesting.comm, moved.any()):
            # The starter's ∂u/∂t is of first order at moving boundary data, and so would be the pressure.
            with suppress(SolverError):
                state, rate = self.problem.rate_at(step.state, time, -width)
                return replace(step, state=state, stage=step.stage.with_past(state - rate / step.stage.rate))
        return step

    def accept(self, step: Step) -> None:
        self.problem.accept(step.state, step.stage.rate, step.stage.past)
        if self.problem.drive is not None:
            self.problem.drive.accept()

    def consistent(self, state: Array, time: float, span: float) -> Array | None:
        try:
            return self.problem.consistent(state, time, span)
        except (InputError, SolverError) as error:  # data such as erfc(x/√t) do not exist at the start
            report.fallback(f"to a start that may not be consistent: {error}")
            return None

    def on_fine(self, state: Array, stage: Stage | None) -> Array:
        return self.problem.equations.on_fine(state)

    def past_on_fine(self, state: Array, stage: Stage) -> Array:
        return self.problem.equations.on_fine(stage.past)

    def solution(self, state: Array, stage: Stage | None, **facts: Any) -> Solution:
        equations = self.problem.equations
        solution = DeferredSolution.of(
            equations.nesting, lambda: equations.on_fine(state), lambda: self.resolved(state), **facts
        )
        # Deferred work is collective, and a program may well read a solution on one rank alone.
        if equations.nesting.comm.size > 1 and self.implicit:
            solution.compute()
        return solution

    def resolved(self, state: Array) -> Array:
        """Return the coefficients of a state's ū. Those of the latest states are kept."""
        for known, coefficients in self._projected:
            if known is state:
                return coefficients
        self._projected = [
            (state, self.problem.equations.resolved(state)),
            *self._projected[:_MOST_PROJECTED],
        ]
        return self._projected[0][1]

    def _driven(self, stage: Stage, history: History) -> Array:
        """Return the state of a stage, with the force that keeps a given mean velocity if there is one."""
        if (drive := self.problem.drive) is None:
            return self.solve(stage, history)
        if drive.accepted:
            weights = history.extrapolation(stage.elapsed, len(drive.accepted))
            drive.force.value = weights @ drive.accepted[: len(weights)]
        return drive.meet(lambda: self.solve(stage, history), 1 / stage.rate, affine=not self.implicit)


class DeferredSolution(Solution):
    """A Solution whose Functions are computed when all ranks first ask for them."""

    _nesting: Nesting
    _total: Callable[[], Array]
    _resolved: Callable[[], Array]

    @classmethod
    def of(
        cls, nesting: Nesting, total: Callable[[], Array], resolved: Callable[[], Array], **facts: Any
    ) -> Self:
        """Make a solution from two functions, which return the coefficients of u and those of ū."""
        report.size("coarse unknowns", nesting.transfer.coarse.layout.size)
        report.size("fine unknowns", nesting.dofs.layout.size)
        solution = object.__new__(cls)
        vars(solution).update(facts, _nesting=nesting, _total=total, _resolved=resolved)
        return solution

    def __repr__(self) -> str:
        return f"<Solution at t = {self.time:g}: {'; '.join(self.report.routes) or 'a given state'}>"

    def compute(self) -> None:
        """Compute all three Functions now."""
        for name in ("total", "resolved", "unresolved"):
            getattr(self, name)

    @cached_property
    def total(self) -> fem.Function:
        """ū + u′, in the fine space."""
        return to_function(self._nesting.fine, self._total(), "total")

    @cached_property
    def resolved(self) -> fem.Function:
        """ū = Pu, in the coarse space."""
        return to_function(self._nesting.coarse, self._coefficients, "resolved")

    @cached_property
    def unresolved(self) -> fem.Function:
        """u′, on the fine mesh."""
        difference = self._nesting.difference(self._total(), self._coefficients)
        return to_function(self._nesting.holder, difference, "unresolved")

    @cached_property
    def _coefficients(self) -> Array:
        return self._resolved()
