"""Steps a problem through time, and splits each state into its two scales."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import require_finite, to_column
from fevms.algebra.options import Options, Settings, require_limits
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution, split_solution
from fevms.parallel import anywhere, failing_together
from fevms.projectors.projector import Projector, functionals_of
from fevms.report import Report, recording, route
from fevms.solvers.residuals import GalerkinResidual, Residual, assign, default_mass, residual_form
from fevms.subgrid.closure_term import ClosureTerm
from fevms.time import checkpoint, schemes
from fevms.time.prediction import Predictor
from fevms.time.stages import StageSolver


class Evolution:
    """∂u/∂t + F(u; v) = 0, in even steps. Iterating over it takes them, and yields a `Solution` for each.

    The scheme is the backward difference formula of the given order, started by an L-stable one of second
    order. A linear problem with fixed coefficients is factorized twice in all; a nonlinear one keeps a
    factorization while it serves. Only the latest states are held.

    Args:
        F: The steady residual on the fine space: a linear form in which u appears, or a − L.
        u: A Function in the fine space that holds the initial state, and later always the present one.
        projector: Gives the two spaces and the conditions, whose values are read at each step.
        end: The last time.
        steps: The number of steps.
        start: The first time.
        order: 2, which is A-stable, or 3, which is so but for 4° around the imaginary axis.
        mass: The bilinear form that the time derivative enters by. By default (u, v), without any flux
            or pressure.
        time: A Constant of F that is set to the time before each solve.
        update: Called with the time before each solve, to set Dirichlet data or other Functions.
        method: "direct" or "gmres", as for `solve_nonlinear`.
        galerkin: Steps the plain Galerkin equation on the coarse space instead, so that u′ is zero.
        tolerance: The relative error that Newton's method may leave in a step; 1e-10 by default.
        max_iterations: The Newton steps after which it turns to continuation; 100 by default.
        petsc_options: For the solvers of the matrices that the method inverts.
        petsc_options_prefix: Their prefix in PETSc's options database.

    Attributes:
        solution: The present `Solution`; before the first step, the initial state's.
        step: The number of steps taken.
        residual: The form of the last step: F with the time derivative. It gives fluxes and forces.
        report: The account of all steps so far.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        projector: Projector,
        *,
        end: float,
        steps: int,
        start: float = 0.0,
        order: int = 2,
        mass: ufl.Form | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        method: str = "direct",
        galerkin: bool = False,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        _require_schedule(start, end, steps, order, time)
        require_limits(tolerance, max_iterations)
        functionals = functionals_of(projector)
        nesting, F = functionals.nesting, residual_form(F, u, functionals.nesting)
        mass = default_mass(F, functionals) if mass is None else mass
        nesting.require_form(mass, 2)
        require_finite(u.x.array, nesting.comm)
        self._projector, self._time, self._update = projector, time, update
        self._start, self._end, self._steps, self._order = float(start), float(end), int(steps), int(order)
        self._width = (self._end - self._start) / self._steps

        self._rate, self._past = fem.Constant(nesting.fine.mesh, 0.0), u.copy()
        self.residual = F + ufl.replace(mass, {mass.arguments()[1]: self._rate * (u - self._past)})
        settings = Settings.of(petsc_options, petsc_options_prefix)
        self._equations = (
            GalerkinResidual(self.residual, u, projector, settings, series=True)
            if galerkin
            else Residual(self.residual, u, projector, settings, method, series=True)
        )
        self._solver = StageSolver(self._equations, self._rate, tolerance or 1e-10, max_iterations)
        self._closure_term: ClosureTerm | None = None
        self._shown: list[Array] = backend.kept(u, "last state", list)  # two runs may take turns with one u
        self.step, self.report = 0, Report()
        with self._at(self._start):
            self._states = [self._equations.state()]
        self._last_past, self._predictor = self._states[0], Predictor(self._solver.newton.sizes, self._states)
        self.solution = self._settled(Report())

    def __repr__(self) -> str:
        times = f"t = {self.solution.time:g} of {self._end:g}"
        return f"<Evolution of order {self._order}: step {self.step} of {self._steps}, {times}>"

    def __len__(self) -> int:
        """The number of steps that remain."""
        return self._steps - self.step

    def __iter__(self) -> Iterator[Solution]:
        while self.step < self._steps:
            with recording(self.report), recording() as report:
                self._warn_if_changed()
                route(f"backward differences of order {self._order}")
                try:
                    state = self._advance()
                except BaseException:  # u keeps the last good state
                    self._show(self._equations.on_fine(self._states[0]))
                    raise
                self._states, self.step = [state, *self._states[: self._order]], self.step + 1
                self._predictor.add(state)
                self.solution = self._settled(report)
            yield self.solution

    def closure_term(self) -> ClosureTerm:
        """The exact closure term of the last step, with the time derivative of u′.

        The terms of all steps share their Functions, so that a model written with those compiles once. An
        earlier term keeps its `vector`, `field` and `drain`.
        """
        if self._closure_term is None:
            self._closure_term = ClosureTerm(
                self.residual, self._equations.u, self._projector, past=[self._past]
            )
        else:
            self._closure_term = copy.copy(self._closure_term)
            self._closure_term.update()
        return self._closure_term

    def save(self, path: str | PathLike[str], *, extra: Any = None) -> None:
        """Write a checkpoint, whole or not at all.

        Args:
            path: The file.
            extra: Anything that JSON can hold, for `restore` to return.
        """
        facts = {**self._schedule(), "step": self.step, "rate": float(self._rate.value), "extra": extra}
        checkpoint.write(path, self._equations.space, np.hstack([self._last_past, *self._states]), facts)

    def restore(self, path: str | PathLike[str]) -> Any:
        """Go on from a checkpoint, which any number of ranks may have written, and return its `extra`.

        The mesh, the space, the start, the step's width and the order must be the same; `end` may be later.
        That F is the same cannot be checked.
        """
        columns, facts = checkpoint.read(path, self._equations.space)
        for name, value in self._schedule().items():
            if abs(facts[name] - value) > 1e-12 * abs(value):
                raise InputError(f"{path}: this checkpoint has the {name} {facts[name]:g}, not {value:g}")
        if facts["step"] > self._steps:
            raise InputError(
                f"{path}: this checkpoint is at step {facts['step']}, beyond the last, {self._steps}"
            )
        self._last_past, *self._states = np.hsplit(columns, columns.shape[1])
        self._predictor = Predictor(self._solver.newton.sizes, self._states)
        self.step, self._rate.value = facts["step"], facts["rate"]
        with self._at(self._time_at(self.step)):
            assign(self._past, self._equations.on_fine(self._last_past))
        self.solution = self._settled(Report())
        return facts["extra"]

    def _advance(self) -> Array:
        states, end = self._states, self._time_at(self.step + 1)
        if len(states) >= self._order:
            rate, weights = schemes.BACKWARD_DIFFERENCES[self._order]
            return self._stage(end, rate, schemes.combined(weights, states), self._predictor.next_state())
        rate = 1 / schemes.STAGE
        first = self._stage(self._time_at(self.step + schemes.STAGE), rate, states[0], states[0])
        return self._stage(end, rate, schemes.past_of_second_stage(states[0], first), first)

    def _stage(self, time: float, rate: float, past: Array, guess: Array) -> Array:
        self._rate.value, self._last_past = rate / self._width, past
        assign(self._past, self._equations.on_fine(past))
        with self._at(time):
            state = self._solver.solve(guess, self._states[0])
            if not np.isfinite(self._equations.nesting.comm.allreduce(state.sum())):
                raise SolverError("the solution is no longer finite. It may blow up, or need shorter steps.")
        return state

    @contextmanager
    def _at(self, time: float) -> Iterator[None]:
        """Set the problem to a time, and put that time in any complaint."""
        try:
            if self._time is not None:
                self._time.value = time
            if self._update is not None:
                with failing_together(self._equations.nesting.comm):
                    self._update(time)
            yield
        except (InputError, SolverError) as error:
            if error.time is None and "t = " not in error.message:
                error.time = time
            raise

    def _settled(self, report: Report) -> Solution:
        """The latest state as a Solution; u takes it too."""
        equations, state = self._equations, self._states[0]
        self._show(total := equations.on_fine(state))
        history = self._solver.newton.pop_residuals()
        facts = {"time": self._time_at(self.step), "residuals": history, "report": report}
        return split_solution(equations.nesting, total, equations.resolved(state), **facts)

    def _show(self, total: Array) -> None:
        assign(self._equations.u, total)
        self._shown[:] = [total]

    def _warn_if_changed(self) -> None:
        if anywhere(self._equations.nesting.comm, (to_column(self._equations.u) != self._shown[0]).any()):
            warnings.warn(
                "u was changed outside its Evolution, which goes on from its own state. To start from "
                "other values, put them in u and then make a new Evolution.",
                stacklevel=3,
            )

    def _time_at(self, step: float) -> float:
        return self._end if step == self._steps else self._start + step * self._width

    def _schedule(self) -> dict[str, float]:
        return {"start": self._start, "step width": self._width, "order": self._order}


def _require_schedule(start: float, end: float, steps: int, order: int, time: object) -> None:
    if not (isinstance(steps, Integral) and steps > 0):
        raise InputError(f"steps must be a positive whole number, got {steps!r}")
    if not (isinstance(start, Real) and isinstance(end, Real) and -np.inf < start < end < np.inf):
        raise InputError(f"end must be a finite time after start, got start = {start!r} and end = {end!r}")
    if order not in schemes.BACKWARD_DIFFERENCES:
        raise InputError(f"order must be 2 or 3, got {order!r}")
    if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
        raise InputError("time must be a scalar dolfinx.fem.Constant")
