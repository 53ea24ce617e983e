"""A run on the coarse space with a subgrid model, steady or in time."""

from __future__ import annotations

import time as clock
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_function
from fevms.algebra.options import Settings
from fevms.algebra.sizes import largest_magnitude
from fevms.equations import Forms
from fevms.errors import ConvergenceError, InputError, SolverError, StateWarning, speaking_of
from fevms.green.solution import Solution, split_solution
from fevms.models.base import AnyModel, as_model, name_of
from fevms.models.classical import Exact
from fevms.models.problem import CoarseProblem, OwnForms
from fevms.models.resolved import Term
from fevms.models.steppers import ExactStepper, ImplicitModelStepper, SplitModelStepper
from fevms.solvers.newton import Newton
from fevms.solvers.nonlinear import SteadyProblem, solve_problem
from fevms.solvers.residuals import Residual, assign
from fevms.subgrid.transient import TransientProblem
from fevms.time.evolution import Evolution
from fevms.time.stepper import Stepper

# A field that has grown beyond this has blown up in any units, and its products are about to overflow.
_BLOWN_UP = 1e60
_BLOWN_UP_AGAINST_TRUTH = 1e6  # times the largest value that the true ū has had
_MOST_PASSES, _MEMORY, _SETTLED = 600, 150, 1e-9  # of Anderson's iteration on what a term computes from ū


class CoarseRun:
    """The coarse equation with a model's term added. Its cost does not depend on the fine space.

    A run in time starts from Pu. Iterating over it takes the steps, and yields ū after each.

    Args:
        forms: The `Forms` of an equation, `OwnForms`, or a `CoarseProblem` of those. Their u holds the
            initial state, or the first guess of a steady problem. Their fine space may be the coarse one.
        model: A `Model`, a function like its `term`, or a name such as "smagorinsky".
        end: The last time. Without it the problem is steady.
        name: What messages call the model.
        initial: A Function in the coarse space to start from, in place of Pu.
        settings: Further arguments of `Evolution`, such as `steps` and `scheme`; or if the problem is
            steady, of `solve_nonlinear`.

    Attributes:
        problem: The `CoarseProblem`. Its `forms` give forces and fluxes from `residual`.
        evolution: The steps, on the scales of those forms.
        scheme: The time scheme. It is "implicit" for a term with ∂ū/∂t in it, since extrapolating that is
            unstable however short the steps are.
        seconds: The time that the run has taken, without compiling.

    Raises:
        InputError: If the model does not fit the equation, or its term has a wrong shape or is not finite.
        ConvergenceError: If the run blows up, or has no solution. Both errors have the model's name as their
            `key`, and the `time`.
    """

    def __init__(
        self,
        forms: Forms | OwnForms | CoarseProblem,
        model: AnyModel | str,
        *,
        end: float | None = None,
        name: str | None = None,
        initial: fem.Function | None = None,
        **settings: Any,
    ) -> None:
        span = None if end is None else (settings.get("start", 0.0), end)
        self.problem = problem = forms if isinstance(forms, CoarseProblem) else CoarseProblem(forms, span)
        self.model, self.name, self.seconds = as_model(model), name or name_of(model), 0.0
        self._term = term = Term(problem, self.model, self.name, is_steady=end is None)
        self._settings, self._largest_truth = settings, 0.0
        self._truth: tuple[float, Array] | None = None
        self._steady: Solution | None = None
        self._drain = 0.0 if term.form is None and not self._needs_truth else np.nan
        self._stepper: Any = None
        self._start = (
            problem._start() if initial is None else problem._to_state(problem.nesting.coefficients(initial))
        )
        self.evolution: Evolution | None = None
        self.scheme: str | None = None
        if end is None:
            if unknown := sorted(
                settings.keys() - {"method", "tolerance", "max_iterations", "petsc_options"}
            ):
                raise InputError(
                    "a steady run does not take this. Give an end, or leave it out.", key=unknown[0]
                )
            return
        if (scheme := settings.pop("scheme", "implicit")) not in ("implicit", "split"):
            raise InputError(f'the scheme must be "implicit" or "split", got {scheme!r}')
        self.scheme = "implicit" if term.uses_rate or self._needs_truth else scheme
        implicit, explicit, mass = problem._integrated
        own = problem.forms
        settings["events"] = [*settings.get("events", ()), *own.in_time]
        with self._accounted(), warnings.catch_warnings():
            warnings.simplefilter("ignore", StateWarning)  # Runs take turns with one u.
            assign(own.u, self._start)
            self.evolution = Evolution(
                implicit,
                own.u,
                own.P,
                end=end,
                mass=mass,
                explicit=explicit,
                time=own.time,
                update=own.update,
                scheme=self._make_stepper,
                _drive=None if self._needs_truth else problem.drive,
                _term=None if term.form is None else _InSteps(term),
                **settings,
            )

    def __repr__(self) -> str:
        return f"<CoarseRun with {self.name}: {'steady' if self.evolution is None else f't = {self.time:g}'}>"

    def __iter__(self) -> Iterator[fem.Function]:
        while not self.finished:
            self.advance()
            yield self.resolved

    @property
    def _needs_truth(self) -> bool:
        """Whether the model is the exact term, which must be told Pu ahead of each step."""
        return isinstance(self.model, Exact)

    @property
    def time(self) -> float:
        """The present time."""
        return 0.0 if self.evolution is None else self.evolution.time

    @property
    def finished(self) -> bool:
        """Whether the last time is reached, or the steady problem solved."""
        return self._steady is not None if self.evolution is None else self.evolution.finished

    @property
    def solution(self) -> Solution:
        """The present state on the scales of `problem.forms`, whose u′ is zero."""
        if self.evolution is not None:
            return self.evolution.solution
        if self._steady is None:
            self.advance()
        assert self._steady is not None
        return self._steady

    @property
    def resolved(self) -> fem.Function:
        """The present ū, in the coarse space."""
        return self.solution.resolved

    @property
    def residual(self) -> ufl.Form | None:
        """The form that ū makes zero, with the model's term. It gives fluxes and forces, if it is known."""
        if self._needs_truth:
            return None
        if self.evolution is not None:
            is_known = self.evolution.step > 0 or self._term.form is None
            return self.evolution.residual if is_known else None
        assign(self.problem.forms.u, to_column(self.solution.total))
        return self._steady_form()

    @property
    def drain(self) -> float:
        """The model's term tested with its own ū: the rate at which it takes energy.

        It is NaN before the first step, and for the exact term, whose drain is that of the `ClosureTerm`.
        """
        is_solved = self._steady is not None or (self._stepper is not None and self._stepper.has_stepped)
        if np.isnan(self._drain) and is_solved and not self._needs_truth:
            with self._term.named(self.time):
                self._set_data(self.time)
                own = np.vdot(self._term.load(), to_column(self._term.u))
                self._drain = float(self.problem.comm.allreduce(own))
        return self._drain

    def solve(self) -> fem.Function:
        """Take all steps that are left, or solve the steady problem, and return ū."""
        while not self.finished:
            self.advance()
        return self.resolved

    def advance(self, time: float | None = None) -> None:
        """Take one step, or the steps up to a time. A steady run solves its problem."""
        if self._needs_truth and self._truth is None:
            raise InputError("the exact term needs the fine solution. Run it in a comparison.", key=self.name)
        with self._accounted():
            try:
                if self.evolution is None:
                    self._solve_steady()
                elif time is None:
                    next(iter(self.evolution), None)
                else:
                    self.evolution.advance_to(time)
            except (InputError, SolverError) as error:
                raise self._explained(error) from error
            self._require_bounded()
        if self._term.form is not None or self._needs_truth:
            self._drain = np.nan

    def _follow(self, time: float, truth: fem.Function) -> None:
        """Tell the run the true ū = Pu at the time that it will go to next."""
        state = self.problem._to_state(to_column(truth))
        self._truth, self._largest_truth = (time, state), max(self._largest_truth, self._largest(state))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. A model's state goes into a second file, whose name ends in "-model"."""
        evolution = self._steps()
        self._term.save(f"{path}-model", evolution.step)
        extra = {"model": name_of(self.model), "seconds": self.seconds, "largest truth": self._largest_truth}
        evolution.save(path, extra=extra)

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on from a checkpoint, which any number of ranks may have written."""
        evolution = self._steps()
        extra = evolution.restore(path) or {}
        self.seconds, self._largest_truth = extra.get("seconds", 0.0), extra.get("largest truth", 0.0)
        self._stepper.has_stepped = False
        if self._term.states and (saved := extra.get("model", own := name_of(self.model))) != own:
            raise InputError(
                f"{path} is of the model {saved}, and so lacks the state of {own}. To change the model, "
                "give its ū to a new run as `initial`."
            )
        self._term.restore(f"{path}-model", evolution.step)

    def _set_data(self, time: float) -> None:
        """Give the problem's forms the data of a time; at the end of a step, those from before any switch."""
        if (stepper := self._stepper) is None:
            return
        stepper.problem.return_to(
            stepper.time
            if stepper.has_stepped and np.isclose(stepper.time, time, rtol=1e-9, atol=0)
            else time
        )

    def _steps(self) -> Evolution:
        if self.evolution is None:
            raise InputError("a steady run has no checkpoints", key=self.name)
        return self.evolution

    def _make_stepper(self, problem: TransientProblem) -> Stepper:
        if self._needs_truth:
            self._stepper = ExactStepper(self._term, problem)
            self._stepper.truth = lambda: self._truth
        elif self.scheme == "split":
            self._stepper = SplitModelStepper(self._term, problem)
        else:
            self._stepper = ImplicitModelStepper(self._term, problem)
        return self._stepper

    def _steady_form(self) -> ufl.Form:
        implicit, explicit, _ = self.problem._integrated
        form = implicit if explicit is None else implicit + explicit
        term = self._term
        return form if term.form is None else form + ufl.replace(term.form, {term.u: self.problem.forms.u})

    def _solve_steady(self) -> None:
        problem, term, forms = self.problem, self._term, self.problem.forms
        F, state = self._steady_form(), self._start if self._truth is None else self._truth[1]
        if self._needs_truth:
            residual = Residual(F, forms.u, forms.P)
            state = Newton(residual).solve(state, shift=residual.evaluate(state))
        else:
            term.put(state)
            term.prepare()
            # Beside a fine solution, the coarse one on the same branch is wanted, so Pu is tried first.
            assign(forms.u, state if self._truth is None else problem.guess)
            better = None if self._truth is None else to_function(problem.space, state)

            def solved() -> fem.Function:
                found = solve_problem(SteadyProblem(F, forms.u, forms.P), better, **self._settings).total
                return self._settled(F, found) if term.is_computed else found

            state = to_column(
                solved() if problem.drive is None else forms._driven(solved, lambda found: found)
            )
        term.put(state)
        self._steady = split_solution(problem.nesting, state, problem.functionals.project(state))

    def _settled(self, F: ufl.Form, guess: fem.Function) -> fem.Function:
        """Return the steady solution at which what the term computes outside UFL is that of the solution."""
        forms, settings = self.problem.forms, dict(self._settings)
        options = Settings.of(settings.pop("petsc_options", None), None)
        residual = Residual(F, forms.u, forms.P, options, settings.pop("method", "direct"), series=True)
        newton = Newton(residual, **settings)

        def solved(ahead: Array) -> Array:
            self._term.put(ahead)
            self._term.prepare()
            return newton.solve(ahead)

        return to_function(self.problem.space, _fixed_point(solved, to_column(guess), self.problem))

    def _explained(self, error: InputError | SolverError) -> InputError | SolverError:
        """Tell a model that is not finite from a run that has blown up, which ends the same way."""
        if isinstance(error, InputError) and error.key is not None:
            return error
        term = self._term
        if self.evolution is not None:
            term.put(to_column(self.evolution.solution.total))
        if term.form is not None and not term.is_overflowing:
            try:
                term.load()
            except InputError:
                return InputError("its term is not finite somewhere in the domain", time=error.time)
        return self._failure(error.message, error.time)

    def _require_bounded(self) -> None:
        size = self._largest(to_column(self.solution.total))
        if (
            size > min(_BLOWN_UP, _BLOWN_UP_AGAINST_TRUTH * self._largest_truth or np.inf)
            and self.evolution is not None
        ):
            raise self._failure(f"the solution has blown up, to {size:.2g}", self.time)

    def _failure(self, message: str, time: float | None) -> ConvergenceError:
        """Return the error of a run that cannot go on, which with even split steps may not be the model's."""
        if self.scheme == "split" and self._term.form is not None and self._settings.get("steps"):
            message = (
                f"{message.rstrip('.')}. Split steps extrapolate the model's term, which can need shorter "
                "steps than advection does. Try a tolerance in place of their number, or implicit steps."
            )
        return ConvergenceError(message, time=time)

    def _largest(self, state: Array) -> float:
        primary = ~self.problem.functionals.fine.auxiliary
        return float(largest_magnitude(self.problem.comm, state[primary]))

    @contextmanager
    def _accounted(self) -> Iterator[None]:
        """Count the time of a block, and put the model's name on its errors and warnings."""
        started = clock.perf_counter()
        with report.recording() as work, speaking_of(self.name):
            try:
                with self._term.named(None if self.evolution is None else self.time):
                    yield
            finally:
                self.seconds += max(0.0, clock.perf_counter() - started - work.seconds.get("compile", 0.0))


class _InSteps:
    """A term as an `Evolution` takes it. The steppers of models keep its state."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def form(self, rate: ufl.core.expr.Expr, width: fem.Constant) -> ufl.Form:
        term = self._term
        return ufl.replace(term.form, {term.u: term.problem.forms.u, term.rate: rate, term.width: width})

    def accept(self) -> None:
        return


def _fixed_point(apply: Callable[[Array], Array], x: Array, problem: CoarseProblem) -> Array:
    """Return the x with apply(x) = x, by Anderson's acceleration. For a linear map that is GMRES."""
    sizes = problem.functionals.fine.sizes
    images: list[Array] = []
    gaps: list[Array] = []
    for _ in range(_MOST_PASSES):
        image = apply(x)
        moved, largest = sizes.largest([image - x, image], primary=True)
        if (moved <= _SETTLED * largest).all():
            return image
        if not images:
            weights = sizes.spread(np.divide(1, largest, out=np.zeros_like(largest), where=largest > 0))
        images, gaps = [*images[-_MEMORY:], image], [*gaps[-_MEMORY:], weights * (image - x)]
        columns = np.hstack([np.diff(np.hstack(gaps), axis=1), gaps[-1]])
        # The triangular factors of all ranks have the least-squares problem of their rows.
        rows = np.vstack(problem.comm.allgather(np.linalg.qr(columns, mode="r") if len(columns) else columns))
        shares = np.linalg.lstsq(rows[:, :-1], rows[:, -1:], rcond=1e-12)[0]
        x = image - np.diff(np.hstack(images), axis=1) @ shares
    raise ConvergenceError(f"what the model computes from ū has not settled in {_MOST_PASSES} passes")
