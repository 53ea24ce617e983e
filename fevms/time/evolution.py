"""Steps a problem through time, and splits each state into its two scales."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_function
from fevms.algebra.options import Options, require_limits
from fevms.errors import InputError, SolverError, StateWarning, warn
from fevms.green.green import FineScaleGreen
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.report import Report, recording, route
from fevms.solvers.drive import Drive
from fevms.solvers.newton import TOLERANCE
from fevms.solvers.residuals import assign
from fevms.subgrid.balance import CoarseBalance
from fevms.subgrid.closure_term import ClosureTerm
from fevms.subgrid.instant import NEEDS_PRESSURE_RATE, inconsistency, resolves_algebraic_fields
from fevms.subgrid.transient import StepTerm, TransientProblem
from fevms.time import checkpoint
from fevms.time.events import Events
from fevms.time.implicit import ImplicitStepper
from fevms.time.loop import DEFAULT_TOLERANCE, TimeLoop
from fevms.time.progress import Schedule
from fevms.time.schemes import combined
from fevms.time.split import SplitStepper
from fevms.time.stepper import FineStepper, Stepper

_IMPULSIVE = 0.05  # A start that changes a field at once by more than this share has no finite rate.
_NEWTON_SHARE = 1e-3  # of the steps' tolerance, so that Newton's error stays out of their estimates
_NO_RATE = "the state has no finite rate of change here, since it does not meet the conditions or the data"

# Runs may take turns with one u. These are the time and the values that the last of them left in it.
_LEFT: WeakKeyDictionary[fem.Function, tuple[float, Array]] = WeakKeyDictionary()


class Evolution:
    """Solves M ∂u/∂t + F(u; v) = 0. Iterating over it takes the steps, and yields a `Solution` for each.

    The scheme is the backward differentiation formula (BDF) of the given order, started by an L-stable one of
    second order. The steps follow a tolerance, or are even if their number is given. Either way they take in
    every switch and narrow pulse that the forms state. Only the latest states are held.

    Args:
        F: The steady residual on the fine space: a linear form in which u appears, or a − L.
        u: A Function in the fine space that holds the initial state, and later always the present one.
        projector: Gives the two spaces and the conditions, whose values are read at each step.
        end: The last time. If it is the first, there are no steps, and the run describes its initial state.
        steps: The number of even steps. A warning says if they are too long.
        time_tolerance: In place of `steps`, each step's estimated error, relative to the size of each field
            that has a time derivative; 1e-5 by default.
        times: Times at which steps must end.
        events: Times at which `update` switches the data. A UFL expression in `time` stands for all its
            switches and pulses; those of the forms are found anyway.
        start: The first time.
        order: 2, which is A-stable, or 3, which is so but for 4° around the imaginary axis.
        scheme: "implicit", or "split", which extrapolates `explicit` and factorizes nothing large.
        explicit: A form like F that is added to it, such as the inertia.
        mass: The bilinear form that the time derivative enters by. By default (u, v), without any flux
            or pressure.
        time: A Constant of F that is set to the time before each solve.
        update: Called with the time before each solve, to set Dirichlet data or other Functions. The times
            need not rise, since a step may be taken back.
        method: "direct" or "gmres", as for `solve_nonlinear`.
        galerkin: Steps the plain Galerkin equation on the coarse space instead, so that u′ is zero.
        tolerance: The relative error that Newton's method may leave in a step; 1e-10 by default.
        max_iterations: The Newton steps after which it shortens the step or turns to continuation.
        petsc_options: For the solvers of the matrices that the method inverts.
        petsc_options_prefix: Their prefix in PETSc's options database.

    Attributes:
        solution: The present `Solution`. Before the first step it is the initial state, with its pressure.
        report: The account of all steps so far.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        projector: Projector,
        *,
        end: float,
        steps: int | None = None,
        time_tolerance: float | None = None,
        times: Sequence[float] = (),
        events: Sequence[float | ufl.core.expr.Expr] = (),
        start: float = 0.0,
        order: int = 2,
        scheme: str | Callable[[TransientProblem], Stepper] = "implicit",
        explicit: ufl.Form | None = None,
        mass: ufl.Form | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        method: str = "direct",
        galerkin: bool = False,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        _term: StepTerm | None = None,  # These two are for the subgrid models and the flows of fevms itself.
        _drive: Drive | None = None,
    ) -> None:
        for key, given in {"times": times, "events": events}.items():
            if isinstance(given, str | ufl.core.expr.Expr) or not isinstance(given, Collection):
                raise InputError("this must be a list", key=key)
        schedule = Schedule(start, end, steps, time_tolerance, order, tuple(times))
        require_limits(tolerance, max_iterations)
        if tolerance is None and time_tolerance is not None:
            tolerance = min(TOLERANCE, _NEWTON_SHARE * time_tolerance)
        self._problem = problem = TransientProblem(
            *(
                F,
                u,
                projector,
                mass,
                explicit,
                _term,
                time,
                update,
                method,
                galerkin,
                tolerance,
                max_iterations,
            ),
            *(petsc_options, petsc_options_prefix),
            drive=_drive,
        )
        self._u, self._comm, self.report = u, problem.nesting.comm, Report()
        self._left_at = self._time_of_another_runs_state(start)  # The warning waits for a `restore`.
        self._explained: Callable[[], AbstractContextManager] = nullcontext
        self._observers: list[Callable[[Evolution], object]] = []
        self._term: ClosureTerm | None = None
        self._given: Array | None = None  # the initial state as it is shown, until the first step
        self._instant: tuple[Array, Array] | None = None
        with recording(self.report), recording() as report:
            self._stepper = _stepper(problem, scheme)
            found = Events([problem.form, *events], time, float(start), float(end), problem.nesting.fine.mesh)
            self._loop = TimeLoop(self._stepper, schedule, found)
            self._begin(report)

    def __repr__(self) -> str:
        count = f"step {self.step}" + ("" if self.steps is None else f" of {self.steps}")
        return f"<Evolution of order {self._loop.schedule.order}: {count}, t = {self.time:g} of {self.end:g}>"

    def __len__(self) -> int:
        """Return the number of even steps that remain."""
        if self.steps is None:
            raise TypeError("steps that follow a tolerance have no number in advance; see `time` and `end`")
        return self.steps - self.step

    def __bool__(self) -> bool:
        return not self.finished

    def __iter__(self) -> Iterator[Solution]:
        while not self.finished:
            self._advance(np.inf)
            yield self.solution

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._loop.progress.step

    @property
    def steps(self) -> int | None:
        """The whole number of even steps; None if they follow a tolerance."""
        return self._loop.schedule.steps

    @property
    def time_tolerance(self) -> float | None:
        """The tolerance that the steps follow; None if they are even."""
        return (self._loop.schedule.tolerance or DEFAULT_TOLERANCE) if self.steps is None else None

    @property
    def _is_localized(self) -> bool:
        """Whether a localized closure takes the steps. u then gets the state on demand, and at the end."""
        return not self._stepper.fine

    @property
    def time(self) -> float:
        """The present time."""
        return self._loop.time

    @property
    def end(self) -> float:
        """The last time."""
        return float(self._loop.schedule.end)

    @property
    def finished(self) -> bool:
        """Whether the last time is reached."""
        return self._loop.finished

    @property
    def width(self) -> float | None:
        """The width of the last step; None before the first."""
        return self._loop.width

    @property
    def rejected(self) -> int:
        """The number of steps that were tried and taken back."""
        return self._loop.rejected

    @property
    def error(self) -> float:
        """The estimated error that all steps have left in the present state, relative to a field's size.

        On more than 5,000 unknowns, a value below 0.01 may be the sum of their local errors, which can be far
        above it, unless `track_error` was called.
        """
        return self._loop.error

    @property
    def largest_error(self) -> float:
        """The largest such error so far, relative to the largest size that its field has had."""
        return float(self._loop.largest_errors.max())

    @property
    def form(self) -> ufl.Form:
        """F with the time derivative, for a look at its terms. For its values, take `residual`."""
        return self._problem.form

    @property
    def residual(self) -> ufl.Form | None:
        """The form that the present state makes zero: F with the time derivative. It gives fluxes and forces.

        It holds until the next step. It is None where the rate is not finite, as at an impulsive start.
        """
        if self._has_stepped and (own := self._stepper.step_residual()) is not None:
            self._pose_last_stage()
            if (drive := self._problem.drive) is not None:  # An instant may have left its own force.
                drive.force.value = drive.accepted[0]
            return own
        return self.form if self._pose() else None

    @property
    def rate(self) -> fem.Function | None:
        """∂u/∂t in the fine space, as `closure_term` has it; None where it is not finite."""
        if not self._pose():
            return None
        problem = self._problem
        values = float(problem.rate.value) * to_column(problem.u) - to_column(problem.shift)
        if not self._stepper.implicit:
            self._show(self._total())
        return to_function(problem.nesting.fine, values, "rate")

    def advance_to(self, time: float) -> Solution:
        """Take steps up to a time, and return the solution there. Even steps stop at the nearest one."""
        if not self.time - self._loop.events.margin <= time <= self.end:
            raise InputError(
                f"a run at t = {self.time:g} that ends at {self.end:g} cannot go to t = {time!r}"
            )
        slack = max((self._loop.schedule.width or 0) / 2, self._loop.events.margin)
        while not self.finished and self.time < time - slack:
            self._advance(time)
        return self.solution

    def track_error(self) -> None:
        """Have `error` follow the linearized equation from now on, at one more solve in each step."""
        self._loop.change(error=replace(self._loop.progress.error, sharp=True))

    def _watch(
        self,
        after_step: Callable[[Evolution], object],
        *,
        around_step: Callable[[], AbstractContextManager] = nullcontext,
        names: Sequence[str] | None = None,
    ) -> None:
        """Have a function called with this run after each step, whoever iterates over it.

        Args:
            around_step: Gives a context for each step, which may explain its failure.
            names: What messages should call the fields of the space.
        """
        self._observers.append(after_step)
        self._explained = self._explained if around_step is nullcontext else around_step
        if names is not None:
            fields = zip(self._problem.functionals.fields, names, strict=True)
            self._loop.names = [name for field, name in fields if field.name in self._stepper.evolving]

    def closure_term(self, *, at_instant: bool = True) -> ClosureTerm:
        """Return the exact closure term of the present state, with the time derivative of u′.

        After an implicit step it is that step's. At the start and after a split step it is that of the
        `Instant`; where that is not known, its `vector`, `field` and `drain` are NaN.

        The terms of all steps share their Functions, so that a model written with those compiles once. Once a
        later term is taken, an earlier one keeps only its `vector`, `field` and `drain`.

        Args:
            at_instant: False takes a split step's own ∂u/∂t, which spares a solve, and differs by O(Δt²).
        """
        problem, is_known = self._problem, self._pose(at_instant)
        if self._term is None:
            self._term = ClosureTerm(problem.form, problem.u, problem.projector, past=[problem.shift])
            self._needs_pressure_rate = resolves_algebraic_fields(problem)
        else:
            self._term = copy.copy(self._term)
            self._term._update(self._projections() if self._is_of_stage(at_instant) else [None, None])
        if not is_known:
            self._term._withdraw(_NO_RATE)
        elif self._needs_pressure_rate and not problem.rate.value:
            self._term._withdraw(NEEDS_PRESSURE_RATE)
            if self.step or self.finished:
                warn(
                    StateWarning,
                    f"the closure term is not known: {NEEDS_PRESSURE_RATE}",
                    topic="closure term",
                )
        if not self._stepper.implicit:
            self._show(self._total())
        return self._term

    def _drain_shares(self) -> Array:
        """Return m(ψᵢ)ūᵢ for each coarse unknown, from the last step's own ∂u/∂t and as cheaply as may be."""
        stage, projections = (
            self._loop.progress.stage,
            [each for each in self._projections() if each is not None],
        )
        if stage is not None and projections:
            if self._stepper.implicit:
                self._pose_last_stage()
            else:
                self._problem.return_to(self._data_time())
                self._problem.rate.value = stage.rate
            if (shares := self._balance.drain_shares(projections, exact=self._stepper.implicit)) is not None:
                return shares
        return self.closure_term(at_instant=False).vector.array_r[:, None] * to_column(self.solution.resolved)

    @cached_property
    def _balance(self) -> CoarseBalance:
        problem = self._problem
        return CoarseBalance(problem.form, [problem.u, problem.shift], problem.functionals)

    def green(self, *, petsc_options: Options | None = None) -> FineScaleGreen:
        """Return the G′ of the last step, about its resolved state."""
        return self.closure_term().green(petsc_options=petsc_options)

    def save(self, path: str | PathLike[str], *, extra: Any = None) -> None:
        """Write a checkpoint, whole or not at all.

        Args:
            path: The file.
            extra: Anything that JSON can hold, for `restore` to return.
        """
        self._require_own_states()
        columns, facts = self._loop.saved()
        if self._given is not None:
            columns[:, 1:2] = self._given
        if self._problem.drive is not None:
            facts["forces"] = [force.tolist() for force in self._problem.drive.accepted]
        checkpoint.write(path, self._problem.equations.space, columns, {**facts, "extra": extra})

    def restore(self, path: str | PathLike[str]) -> Any:
        """Go on from a checkpoint, which any number of ranks may have written, and return its `extra`.

        The mesh, the space, the start and the order must be the same, and so must the width of even steps.
        `end` may be later, and the tolerance another. That F is the same cannot be checked.
        """
        self._require_own_states()
        columns, facts = checkpoint.read(path, self._problem.equations.space)
        try:
            self._loop.resume(columns, facts)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self._left_at = None
        if (drive := self._problem.drive) is not None and facts.get("forces"):
            drive.accepted = [np.array(force) for force in facts["forces"]]
            drive.force.value = drive.accepted[0]
        if self.step:
            self._given, self._has_stepped, self._instant = None, False, None
            self._problem.return_to(self._loop.events.before(self.time))
            self._publish(Report())
        else:
            self._begin(Report())
        return facts["extra"]

    def _begin(self, report: Report) -> None:
        """Start the steps from a consistent state, and show the given one with its pressure."""
        loop, problem = self._loop, self._problem
        self._given = loop.progress.state
        self._instant = None
        self._has_stepped, self._has_rate = False, self._stepper.fine and loop.make_consistent()
        if self._has_rate and loop.progress.state is not self._given:
            self._has_rate = (
                loop.finished or inconsistency(problem, self._given, loop.progress.state) <= _IMPULSIVE
            )
            self._given = np.where(problem.is_algebraic, loop.progress.state, self._given)
            if problem.algebraic and (instant := self._at_instant()) is not None:
                self._given = instant[0]
        self._publish(report, to_user=not problem.galerkin)

    def _advance(self, limit: float) -> None:
        self._warn_of_another_runs_state()
        with recording(self.report), recording() as report, self._explained():
            if self._stepper.fine and self._is_shown and not self._is_as_left():
                warn(
                    StateWarning,
                    "u was changed outside its Evolution, which goes on from its own state. To start from "
                    "other values, put them in u and then make a new Evolution.",
                )
            route(f"BDF of order {self._loop.schedule.order}")
            try:
                self._loop.advance(limit)
            except BaseException:  # u keeps the last good state
                self._has_stepped = False
                self._show(self._total())
                raise
            self._given, self._has_stepped, self._instant = None, True, None
            self._publish(report)
            if self._stepper.implicit and self._stepper.fine:
                self._pose()  # A `residual` that was compiled earlier must not see a trial step's data.
            for observer in self._observers:
                observer(self)

    def _publish(self, report: Report, to_user: bool = True) -> None:
        state, stage = self._state(), self._loop.progress.stage
        facts = {"time": self.time, "residuals": self._stepper.residuals(), "report": report}
        self.solution = self._stepper.solution(state, stage, **facts)
        self._is_shown = to_user
        if self._stepper.fine or self.finished:
            self._show(self._total())

    def _state(self) -> Array:
        return self._loop.progress.state if self._given is None else self._given

    def _total(self) -> Array:
        return self._stepper.on_fine(self._state(), self._loop.progress.stage)

    def _show(self, total: Array) -> None:
        """Put a state into the u of the forms, and into the user's."""
        assign(self._problem.u, total)
        if self._is_shown:
            _LEFT[self._u] = self.time, total
            if self._u is not self._problem.u:
                assign(self._u, total)

    def _pose(self, at_instant: bool = True) -> bool:
        """Give `form` the present state, data and time derivative. Return False if that is not known."""
        problem = self._problem
        if self._is_of_stage(at_instant):
            self._pose_last_stage()
            return True
        if (instant := self._at_instant()) is None:
            self._show(self._total())
            return False
        problem.return_to(self._data_time())
        problem.fix_derivative(problem.equations.on_fine(instant[1]))
        self._show(problem.equations.on_fine(instant[0]))
        return True

    def _is_of_stage(self, at_instant: bool) -> bool:
        return self._loop.progress.stage is not None and (self._stepper.implicit or not at_instant)

    def _projections(self) -> list[Array | None]:
        """Return those of u and of the last stage's shift. P is linear, so the states' own give them."""
        stage, stepper = self._loop.progress.stage, self._stepper
        if stage is None or not isinstance(stepper, FineStepper) or self._problem.galerkin:
            return [None, None]
        shift = combined(-stage.weights[1:], [stepper.resolved(state) for state in stage.states])
        return [stepper.resolved(self._state()), shift]

    def _pose_last_stage(self) -> None:
        stage = self._loop.progress.stage
        assert stage is not None
        self._problem.return_to(self._data_time())
        self._problem.set_derivative(stage.rate, self._stepper.past_on_fine(self._state(), stage))
        self._show(self._total())

    def _at_instant(self) -> tuple[Array, Array] | None:
        """Return the present state with the pressure that it implies, and its rate; None if it has none."""
        if self._instant is None and (self.step or self._has_rate):
            span = -(self.width or 0.0) if self.step else self._loop.smooth_span()
            try:
                with recording(self.report):
                    self._instant = self._problem.rate_at(self._state(), self._data_time(), span)
            except (InputError, SolverError):
                if self.step or self.finished:
                    raise
                self._has_rate = False
        return self._instant

    def _data_time(self) -> float:
        return self._loop.events.before(self.time) if self.step else self._loop.events.after(self.time)

    def _is_as_left(self) -> bool:
        return self._u in _LEFT and not anywhere(self._comm, (to_column(self._u) != _LEFT[self._u][1]).any())

    def _time_of_another_runs_state(self, start: float) -> float | None:
        """Return the time at which an earlier run left u as it is, unless that is the start or u is zero."""
        if not (self._is_as_left() and anywhere(self._comm, _LEFT[self._u][1].any())):
            return None
        return None if np.isclose(time := _LEFT[self._u][0], start, rtol=1e-9, atol=0) else time

    def _warn_of_another_runs_state(self) -> None:
        time, self._left_at = self._left_at, None
        if time is not None:
            warn(
                StateWarning,
                f"u holds the state that an earlier run reached at t = {time:g}, and this run starts from it "
                f"at t = {self.time:g}. To repeat that run, put the initial state into u again. To go on "
                f"from it, pass start = {time!r}.",
            )

    def _require_own_states(self) -> None:
        if not self._stepper.fine:
            raise InputError('steps with a localized closure have no checkpoints. Use method = "direct".')


def _stepper(problem: TransientProblem, scheme: object) -> Stepper:
    if callable(scheme):
        return scheme(problem)
    if scheme == "implicit":
        return ImplicitStepper(problem)
    if scheme == "split":
        return SplitStepper(problem)
    raise InputError(f'the scheme must be "implicit" or "split", got {scheme!r}', key="scheme")
