"""Ranks subgrid models against the fine solution: by their terms at Pu, and by their own runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_function
from fevms.algebra.inverse import Inverse
from fevms.equations import Forms
from fevms.errors import InputError, SolverError
from fevms.models.base import AnyModel, as_model, name_of
from fevms.models.problem import CoarseProblem, OwnForms, mass_matrix, mass_settings
from fevms.models.resolved import Term
from fevms.models.running import CoarseRun
from fevms.subgrid.closure_term import ClosureTerm
from fevms.time.evolution import Evolution

type Models = Mapping[str, AnyModel | str] | Sequence[AnyModel | str]

_SERIES = ("time", "error", "correlation", "drain", "drain_at_truth")
_MOST_TIMES = 4000  # steps, after which a history takes every second one, and so on
_JUDGED_TIMES = 100  # The exact term of a split step costs several steps.
_COLUMNS = {
    "error": ("distance from Pu", ".3e"),
    "correlation": ("correlation", ".4f"),
    "drain": ("drain", ".4g"),
    "drain_at_truth": ("drain at Pu", ".4g"),
    "best_constant": ("best constant", ".3g"),
    "seconds": ("seconds", ".2f"),
}
_SHARED_SETTINGS = ("steps", "time_tolerance", "times", "events", "start", "order", "scheme")
# These would give the fine run another equation than the models have, or leave it without fine scales.
_UNSHARED_EQUATION = ("mass", "explicit", "update", "term", "galerkin")


@dataclass
class Score:
    """How one model has done. NaN stands for a value that is not known.

    Attributes:
        error: ‖its ū − Pu‖/‖Pu‖ in L², at the latest time, for the first field.
        errors: The same for each field that is no pressure, by name.
        correlation: The cosine between its term at Pu and the exact m, as `ClosureTerm.judge` gives it.
        term_error: The relative distance between those two.
        drain: The rate at which its term takes energy from its own ū.
        drain_at_truth: The same at Pu, to be held against the drain of m.
        best_constant: The constant with which its term at Pu is nearest to m, over all times so far.
        seconds: The time that its run has taken, without compiling.
        failure: Why its run has ended early, if it has.
        failed_at: The time at which it did.
        history: "time", "error", "correlation", "drain" and "drain_at_truth" at each step.
    """

    error: float = np.nan
    errors: dict[str, float] = field(default_factory=dict)
    correlation: float = np.nan
    term_error: float = np.nan
    drain: float = np.nan
    drain_at_truth: float = np.nan
    best_constant: float = np.nan
    seconds: float = 0.0
    failure: str | None = None
    failed_at: float | None = None
    history: dict[str, list[float]] = field(default_factory=lambda: {key: [] for key in _SERIES}, repr=False)


class Comparison(Mapping[str, Score]):
    """Models that run beside a fine solution. It maps their names to a `Score` each, the best first.

    `compare` makes one and takes it to the end. Make one yourself to follow a fine run of your own.

    Args:
        forms: As for `CoarseRun`.
        models: The models by name, or a list of them.
        end: The last time. Without it the problem is steady.
        settings: As for `CoarseRun`.

    Attributes:
        runs: The `CoarseRun` of each model.
        truth: The latest Pu.
        terms: Each model's term at the Pu that it was last judged at, as a Function like `ClosureTerm.field`.
        exact_drain: The latest drain m(Pu) of the exact term.
    """

    def __init__(
        self,
        forms: Forms | OwnForms | CoarseProblem,
        models: Models,
        *,
        end: float | None = None,
        **settings: Any,
    ) -> None:
        span = None if end is None else (settings.get("start", 0.0), end)
        self.problem = problem = forms if isinstance(forms, CoarseProblem) else CoarseProblem(forms, span)
        named = _by_name(models)
        # Judged at Pu, a model has another state than in its own run.
        self._judged = {
            name: Term(problem, as_model(model), name, end is None) for name, model in named.items()
        }
        self.runs = {
            name: CoarseRun(problem, model, end=end, name=name, **settings) for name, model in named.items()
        }
        self._scores = {name: Score() for name in named}
        self._fits = {name: [0.0, 0.0] for name in named}  # the sums of term·m and of term·term
        self._count, self._stride = 0, 1
        self._last_judged = self._next_judged = 0.0 if span is None else span[0]
        self._judged_every = 0.0 if span is None else (span[1] - span[0]) / _JUDGED_TIMES
        self.truth: fem.Function | None = None
        self.terms: dict[str, fem.Function] = {}
        self.exact_drain = np.nan

    def __getitem__(self, name: str) -> Score:
        return self._scores[name]

    def __len__(self) -> int:
        return len(self._scores)

    def __iter__(self) -> Iterator[str]:
        def rank(name: str) -> tuple[bool, float, float]:
            score = self._scores[name]
            return score.failure is not None, -(score.failed_at or 0), np.nan_to_num(score.error, nan=np.inf)

        return iter(sorted(self._scores, key=rank))

    def __str__(self) -> str:
        return "\n".join(ranking({name: asdict(score) for name, score in self.items()}, self.exact_drain))

    def observe(
        self, fine: Evolution | fem.Function, closure_term: Callable[[], ClosureTerm | None] | None = None
    ) -> None:
        """Take every model to the present state of the fine run, and score it there.

        The terms are judged at up to a hundred times, which are spread evenly, and at the last.

        Args:
            fine: The fine `Evolution`, at its start and then after each step; or the steady Pu.
            closure_term: Returns the exact term of that state. By default it is that of the Evolution.
        """
        steps = fine if isinstance(fine, Evolution) else None
        self.truth = truth = fine if steps is None else steps.solution.resolved
        time, is_last = (0.0, True) if steps is None else (steps.time, steps.finished)
        for run in self.runs.values():
            run._follow(time, truth)
        self.advance(time)
        is_due = steps is None or is_last or time >= self._next_judged
        closure_term = closure_term or (lambda: None if steps is None else steps.closure_term())
        exact = closure_term() if is_due else None
        self.exact_drain = np.nan if exact is None else exact.drain
        exact = exact if np.isfinite(self.exact_drain) else None
        weight = 1.0
        if steps is not None and is_due:
            weight = time - self._last_judged if steps.step else float(is_last)
            self._last_judged, self._next_judged = time, time + (1 - 1e-6) * self._judged_every
        # A term with a state follows Pu through every step.
        followed = {name: term for name, term in self._judged.items() if exact is not None or term.states}
        rate = None
        if steps is not None and any(term.uses_rate for term in followed.values()):
            rate = None if (whole := steps.rate) is None else self.problem._projected(whole)
        for name, score in self._scores.items():
            score.errors = {} if score.failure else self._distances(self.runs[name].resolved, truth)
            score.error = next(iter(score.errors.values()), np.nan)
            score.correlation = score.term_error = score.drain_at_truth = np.nan
            values = self._at_truth(name, truth, rate, steps, exact is not None) if name in followed else None
            if exact is not None and values is not None:
                wanted = exact.vector.array_r[:, None]
                self._judge(name, wanted if self.runs[name]._needs_truth else values, wanted, truth, weight)
        self._record(time, is_last or is_due)

    def advance(self, time: float | None = None) -> float:
        """Take the models to a time, or else one step of the first that still runs. Return that time."""
        for name, run in self.runs.items():
            score = self._scores[name]
            if score.failure is None and not run.finished:
                try:
                    run.advance(time)
                    time = run.time if time is None else time
                except SolverError as error:
                    score.failure = error.message
                    score.failed_at = None if run.evolution is None else error.time
            score.drain, score.seconds = np.nan if score.failure else run.drain, run.seconds
        return np.nan if time is None else time

    def _record(self, time: float, stays: bool) -> None:
        """Add the present scores to their histories. A long run keeps only some, and those that stay."""
        if stays or self._count % self._stride == 0:
            for score in self._scores.values():
                for key, values in score.history.items():
                    values.append(time if key == "time" else getattr(score, key))
        self._count += 1
        if self._count > _MOST_TIMES * self._stride:
            self._stride *= 2

    def save(self, path: str | PathLike[str]) -> dict[str, Any]:
        """Write the runs to files whose names start with `path`, and return the rest as JSON can hold it."""
        for index, (name, run) in enumerate(self.runs.items()):
            if self._scores[name].failure is None:
                run.save(f"{path}.run{index}")
            self._judged[name].save(f"{path}.judged{index}", self._count)
        scores = {name: asdict(score) for name, score in self._scores.items()}
        return {
            "scores": scores,
            "fits": self._fits,
            "count": self._count,
            "stride": self._stride,
            "judged": [self.exact_drain, self._last_judged, self._next_judged],
        }

    def restore(self, path: str | PathLike[str], saved: Mapping[str, Any]) -> None:
        """Go on from what `save` wrote and returned."""
        if list(saved["scores"]) != list(self.runs):
            raise InputError(f"{path} holds the models {', '.join(saved['scores'])}")
        self._scores = {name: Score(**score) for name, score in saved["scores"].items()}
        self._fits, self._count, self._stride = saved["fits"], saved["count"], saved["stride"]
        self.exact_drain, self._last_judged, self._next_judged = saved["judged"]
        for index, (name, run) in enumerate(self.runs.items()):
            if self._scores[name].failure is None:
                run.restore(f"{path}.run{index}")
            self._judged[name].restore(f"{path}.judged{index}", self._count)

    def _distances(self, resolved: fem.Function, truth: fem.Function) -> dict[str, float]:
        columns = np.hstack([to_column(resolved) - to_column(truth), to_column(truth)])
        products, masks = columns * self._mass.apply(columns), self.problem.functionals.coarse.masks
        fields = [each for each in self.problem.fields if not each.field.role.auxiliary]
        squares = self.problem.comm.allreduce(
            np.array([products[masks[f.field.name]].sum(axis=0) for f in fields])
        )
        return {
            each.name: float(np.sqrt(abs(gap) / size)) if size > 0 else np.nan
            for each, (gap, size) in zip(fields, squares, strict=True)
        }

    def _at_truth(
        self, name: str, truth: fem.Function, rate: Array | None, steps: Evolution | None, is_wanted: bool
    ) -> Array | None:
        """Take a model's term to Pu, and return its values if they are wanted and known."""
        problem, term, width = self.problem, self._judged[name], None if steps is None else steps.width
        if steps is not None and ((term.uses_width and width is None) or (term.uses_rate and rate is None)):
            return None
        with term.named(None if steps is None else steps.time):
            self.runs[name]._set_data(0.0 if steps is None else steps.time)
            term.put(problem._to_state(to_column(truth)), rate, width)
            try:
                term.prepare()
                values = problem.nesting.transfer.restrict(term.load()) if is_wanted else None
            except (InputError, SolverError) as error:
                if term.is_overflowing:  # The fine run is blowing up, and will say so.
                    return None
                if error.key is not None:
                    raise
                raise InputError("its term is not finite at the true ū") from None
            if width is not None and term.states:
                term.accept()
        return values

    def _judge(self, name: str, values: Array, wanted: Array, truth: fem.Function, weight: float) -> None:
        problem, score, model = self.problem, self._scores[name], self.runs[name].model
        loads = np.hstack([values - wanted, values, wanted]) * ~problem.functionals.coarse.auxiliary[:, None]
        fields = self._mass_inverse.solve(loads)
        products = problem.comm.allreduce(loads.T @ fields)
        self.terms[name] = to_function(problem.coarse, fields[:, 1], name)
        miss, own, size = np.sqrt(np.abs(np.diag(products)))
        score.term_error = float(miss / size) if size else np.nan
        score.correlation = float(products[1, 2] / (own * size)) if own * size else np.nan
        score.drain_at_truth = float(problem.comm.allreduce(np.vdot(values, to_column(truth))))
        score.drain = score.drain_at_truth if self.runs[name]._needs_truth else score.drain
        fit = self._fits[name]
        fit[:] = fit[0] + weight * float(products[1, 2]), fit[1] + weight * float(own) ** 2
        if model.power and fit[1] and (constant := getattr(model, "constant", None)):
            score.best_constant = constant * (max(fit[0], 0) / fit[1]) ** (1 / model.power)

    @cached_property
    def _mass(self) -> Any:
        return mass_matrix(self.problem.coarse, self.problem.nesting.transfer.coarse)

    @cached_property
    def _mass_inverse(self) -> Inverse:
        settings = mass_settings(self.problem.nesting.transfer.coarse)
        return self.problem.functionals.coarse.invert(self._mass, settings, "a coarse cell is degenerate")


def compare(
    forms: Forms | OwnForms, models: Models, *, end: float | None = None, **settings: Any
) -> Comparison:
    """Solve a problem on the fine space, and rank some models by how near their coarse runs stay to Pu.

    Each is also judged against the exact closure term at Pu. A model that blows up is a result, and the
    others go on. Printing the comparison gives a table.

    Args:
        forms: The `Forms` of an equation, or `OwnForms`. Their u holds the initial state or a first guess.
        models: The models by name, or a list of them. Each is a `Model`, a function like its `term`, or a
            name such as "smagorinsky".
        end: The last time. Without it the problem is steady.
        settings: Further arguments of `Forms.evolve` or `Forms.solve`. The models share those that choose
            the steps.
    """
    for key, value in settings.items():
        if key in _UNSHARED_EQUATION and value:
            raise InputError(
                "the fine run would then solve another problem than the models. State it in the equation, "
                "or in OwnForms.",
                key=key,
            )
        if key in _SHARED_SETTINGS and end is None:
            raise InputError("a steady run does not take this. Give an end, or leave it out.", key=key)
    if end is None:
        problem = CoarseProblem(forms)
        require_fitting(problem, models, is_steady=True)
        solution = forms.solve(**settings)
        comparison = Comparison(problem, models)
        comparison.observe(solution.resolved, lambda: ClosureTerm(forms.F, forms.u, forms.P))
        return comparison
    shared = {name: value for name, value in settings.items() if name in _SHARED_SETTINGS}
    comparison = Comparison(forms, models, end=end, **shared)
    fine = forms.evolve(end=end, **settings)
    comparison.observe(fine)
    for _ in fine:
        comparison.observe(fine)
    return comparison


def require_fitting(problem: CoarseProblem, models: Models, is_steady: bool) -> None:
    """Refuse a model that does not fit the equation, without solving or compiling its term."""
    for name, model in _by_name(models).items():
        Term(problem, as_model(model), name, is_steady, rule=2)


def ranking(scores: Mapping[str, Mapping[str, Any]], exact_drain: float | None) -> list[str]:
    """Return the lines of a table of scores, which are given as dictionaries."""

    def is_known(value: float | None) -> bool:
        return value is not None and bool(np.isfinite(value))

    shown = [key for key in _COLUMNS if any(is_known(each.get(key)) for each in scores.values())]
    rows = [["model", *(_COLUMNS[key][0] for key in shown)]]
    for name, score in scores.items():
        rows.append(
            [
                name,
                *(
                    format(score[key], _COLUMNS[key][1]) if is_known(score.get(key)) else "none"
                    for key in shown
                ),
            ]
        )
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        name.ljust(first) + "".join(cell.rjust(width + 3) for cell, width in zip(cells, widths, strict=True))
        for name, *cells in rows
    ]
    for index, score in enumerate(scores.values(), 1):
        if score["failure"]:
            when = score["failed_at"]
            lines[index] += "   found no solution" if when is None else f"   blew up at t = {when:g}"
    return [*lines, f"The drain of the exact term is {exact_drain:.4g}."] if is_known(exact_drain) else lines


def _by_name(models: Models) -> dict[str, AnyModel | str]:
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError('give the models as a list or by name, as in {"eddy": Smagorinsky(0.1)}')
    named = dict(models) if isinstance(models, Mapping) else {name_of(model): model for model in models}
    if len(named) < len(models):
        raise InputError(
            "two of these models have one name. Give them in a dictionary, with a name for each."
        )
    return named
