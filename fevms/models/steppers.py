"""The steppers of coarse runs, which keep a model's term and its state in step with the solution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fevms.algebra.arrays import Array
from fevms.errors import ConvergenceError, SolverError
from fevms.models.resolved import Term
from fevms.time.implicit import ImplicitStepper
from fevms.time.schemes import BDF, History, Stage, Step, combined
from fevms.time.split import SplitStepper
from fevms.time.stepper import FineStepper


class _ModelStepper(FineStepper):
    """Gives what a term computes outside UFL the extrapolated state, which keeps the order of the steps.

    Attributes:
        has_stepped: Whether the term holds the values of a step.
        time: The time of that step's data.
    """

    def __init__(self, term: Term, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._term, self.has_stepped, self.time = term, False, 0.0

    def solve(self, stage: Stage, history: History) -> Array:
        term, self._stage, self.has_stepped = self._term, stage, False
        if not term.is_computed:
            term.prepare()
            return super().solve(stage, history)  # type: ignore[safe-super]
        state = combined(history.explicit_weights(stage.elapsed, len(stage.states)), history.states)
        # With one state to extrapolate from, the stage's own result takes the place of a second.
        for _ in range(2 if len(history.states) == 1 else 1):
            term.put(state, stage.rate * (state - stage.past), stage.width)
            with self.problem.at(stage.time):
                term.prepare()
            state = super().solve(stage, history)  # type: ignore[safe-super]
        return state

    def accept(self, step: Step) -> None:
        super().accept(step)
        stage, state = self._stage, step.state
        self._term.put(state, stage.rate * (state - stage.past), stage.width)
        self.has_stepped, self.time = True, stage.time
        if self._term.states:
            self.problem.return_to(stage.time)
            self._term.accept()


class ImplicitModelStepper(_ModelStepper, ImplicitStepper):
    """Implicit steps with a model."""


class SplitModelStepper(_ModelStepper, SplitStepper):
    """Split steps with a model."""


class ExactStepper(ImplicitModelStepper):
    """Steps with m = −(M ∂Pu/∂t + F(Pu)), in which ∂Pu/∂t is the difference that the stage itself takes.

    So the fine run may take other stages and steps. Between two of its times, Pu is a straight line.

    Attributes:
        truth: Returns the next time of the fine run, and Pu there.
    """

    truth: Callable[[], Any]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._aims: list[tuple[Array, Array]] = []  # some states, each with the Pu that it should be
        self._rate = 0.0

    def step(self, scheme: BDF, history: History, time: float, width: float) -> Step:
        step = super().step(scheme, history, time, width)
        return replace(step, error=np.zeros_like(step.error))  # m makes up for the scheme's error too.

    def propagate(self, error: Array) -> Array:
        return error

    def solve(self, stage: Stage, history: History) -> Array:
        problem, (time, truth), self._stage = self.problem, self.truth(), stage
        self._aims = [
            pair for pair in self._aims if any(pair[0] is s for s in (*history.states, *stage.states))
        ]
        last = self._aim_of(history.states[0])
        aim = last + (truth - last) * min(1.0, stage.elapsed / max(time - history.time, np.finfo(float).tiny))
        past = combined(-stage.weights[1:] / stage.rate, [self._aim_of(state) for state in stage.states])
        with problem.at(stage.time):
            problem.set_derivative(stage.rate, past, stage.width)
            imbalance = problem.equations.evaluate(aim)
            problem.set_derivative(stage.rate, stage.past, stage.width)
            if stage.rate != self._rate:
                self._newton.operator_changed()
            self._rate = stage.rate
            try:
                state = self._newton.solve(aim, shift=imbalance)
            except ConvergenceError as error:  # Pu solves this stage, so shorter steps cannot help.
                raise SolverError("the coarse equation has amplified round-off until it left Pu") from error
        self._aims.append((state, aim))
        return state

    def _aim_of(self, state: Array) -> Array:
        return next((aim for known, aim in self._aims if known is state), state)
