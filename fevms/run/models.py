"""The subgrid models of a case: beside its fine solve, or with no fine solve at all."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from fevms.adapt.sizes import Size
from fevms.case.model import Case, GridData
from fevms.errors import FevmsError, InputError, ResolutionWarning, warn
from fevms.green.solution import Solution
from fevms.models.comparison import Comparison, require_fitting
from fevms.models.problem import CoarseProblem, local_projector
from fevms.models.running import CoarseRun
from fevms.output import Series, write_fields
from fevms.output.files import replacing
from fevms.parallel import on_root
from fevms.run.diagnostics import WarningLog, blaming
from fevms.run.files import fields_by_scale
from fevms.run.history import RunHistory
from fevms.run.measures import Measures, Table, listed
from fevms.run.model_pictures import draw_models
from fevms.run.run import Observer, Run, Stages
from fevms.run.summary import merge, null_unless_finite
from fevms.run.translation import Translation, projectors_of
from fevms.scales.scales import Scales
from fevms.subgrid.closure_term import ClosureTerm

# Without a fine solve, data and the initial state are still read on a richer space than the coarse one. It is
# refined up to the first of these numbers of unknowns, and left out beyond the second.
_DATA_UNKNOWNS, _MOST_DATA_UNKNOWNS, _MOST_HALVINGS = 30_000, 150_000, 7

type Followers = Callable[[Run, Path | None], list[Observer]]


class ModelRun(Run):
    """One model's coarse run, as observers see it. Its two spaces are one, so its `total` is its ū.

    Attributes:
        coarse: The run itself.
    """

    def __init__(self, parent: Run, coarse: CoarseRun) -> None:
        vars(self).update(
            {name: vars(parent)[name] for name in ("translation", "case", "domain", "comm", "stages")}
        )
        self._parent, self.coarse, self.evolution = parent, coarse, coarse.evolution
        self.forms, self.scales = coarse.problem.forms, coarse.problem.forms.scales
        self.warnings, self.report, self.galerkin, self.observers = parent.warnings, parent.report, None, ()

    step = property(lambda self: self._parent.step)
    time = property(lambda self: self._parent.time)
    finished = property(lambda self: self._parent.finished)
    at_output = property(lambda self: self._parent.at_output)
    resumed_at = property(lambda self: self._parent.resumed_at)  # type: ignore[assignment]
    on_coarse_space = has_closure_term = False
    closure_term = None

    @property
    def solution(self) -> Solution:
        return self.coarse.solution

    @property
    def residual(self) -> ufl.Form | None:
        return self.coarse.residual

    @property
    def knows_pressure(self) -> bool:
        return self.evolution is None or super().knows_pressure


class Models(Observer):
    """Runs the models of a case, scores them, and shows each to observers of its own.

    Args:
        folder: Where the pictures go, and under which each model has a folder; None to write nothing.
        followers: Returns further observers for a model's run, given it and its folder.
    """

    name = "models"

    def __init__(self, folder: Path | None, followers: Followers = lambda *_: []) -> None:
        self._folder, self._followers = folder, followers

    def start(self, run: Run) -> None:
        if isinstance(run, ModelsOnly):
            self._comparison = run.comparison
        else:
            with run.stages("models"):
                self._comparison = comparison_of(run)
        self._runs = {name: ModelRun(run, coarse) for name, coarse in self._comparison.runs.items()}
        self._histories = {name: _History() for name in self._runs}
        for name, each in self._runs.items():
            folder = None if self._folder is None else self._folder / "models" / name
            each.observers = [
                self._histories[name],
                *([_Files(folder)] if folder else []),
                *self._followers(each, folder),
            ]
            for observer in each.observers:
                observer.start(each)

    def observe(self, run: Run) -> None:
        comparison = self._comparison
        if not isinstance(run, ModelsOnly):
            with _as_tables(run.case):
                comparison.observe(
                    run.solution.resolved if run.evolution is None else run.evolution,
                    lambda: _closure_term(run),
                )
        for each in self._living():
            with _as_tables(run.case):
                each.coarse._set_data(each.coarse.time)
                for observer in each.observers:
                    observer.observe(each)

    def finish(self, run: Run) -> None:
        for name, score in self._comparison.items():
            if score.failure:
                when = "" if score.failed_at is None else f" at t = {score.failed_at:g}"
                warn(ResolutionWarning, f"model.{name} has failed{when}: {score.failure}")
        for each in self._living():
            for observer in each.observers:
                observer.finish(each)
        if self._folder is not None:
            with run.stages("pictures"):
                self._draw(run, self._folder)

    def show(self, run: Run) -> None:
        self._draw(run, None)

    def summary(self, run: Run) -> dict[str, Any]:
        models = {}
        for name, score in self._comparison.items():
            each, facts = self._runs[name], asdict(score)
            history, errors = facts.pop("history"), facts.pop("errors")
            entries: dict[str, Any] = {"type": each.coarse.model.name, "parameters": vars(each.coarse.model)}
            entries |= {key: null_unless_finite(value) for key, value in facts.items()}
            if each.evolution is not None:
                entries |= {"scheme": each.coarse.scheme, "steps": each.evolution.step}
                entries["scores"] = {key: listed(np.array(values, float)) for key, values in history.items()}
            for observer in each.observers if not score.failure else [self._histories[name]]:
                merge(observer.summary(each), into=entries)
            for field in each.forms.fields.values():
                if field.named:
                    merge(
                        {"fields": {field.name: {"error": null_unless_finite(errors.get(field.name))}}},
                        into=entries,
                    )
            entries.setdefault("probes", None)
            models[name] = entries
        return {"models": models, "truth": not isinstance(run, ModelsOnly)}

    def save(self, run: Run, path: Path) -> Any:
        own = {
            name: {
                o.name: o.save(each, _file(path, index, o))
                for o in each.observers
                if o.name and (o is self._histories[name] or not self._comparison[name].failure)
            }
            for index, (name, each) in enumerate(self._runs.items())
        }
        return {"comparison": self._comparison.save(path), "observers": own}

    def restore(self, run: Run, saved: Any, path: Path) -> None:
        self._comparison.restore(path, saved["comparison"])
        for index, (name, each) in enumerate(self._runs.items()):
            for observer in each.observers:
                if observer.name in saved["observers"][name]:
                    observer.restore(
                        each, saved["observers"][name][observer.name], _file(path, index, observer)
                    )

    def _living(self) -> Iterator[ModelRun]:
        return (each for name, each in self._runs.items() if not self._comparison[name].failure)

    def _draw(self, run: Run, folder: Path | None) -> None:
        truth = None if isinstance(run, ModelsOnly) else run.solution.resolved
        fine = next((each for each in run.observers if isinstance(each, RunHistory)), None)
        draw_models(run, self._comparison, truth, self._histories, fine, folder)


class ModelsOnly(Run):
    """A case whose models run with no fine solve. Its fine space serves only to read the data.

    Attributes:
        comparison: The models.
    """

    has_closure_term = False

    def __init__(self, translation: Translation, stages: Stages) -> None:
        with stages("fine space"), blaming("coarse"):
            scales = _scales_for_data(translation)
        super().__init__(translation, scales, stages)
        issued, self.warnings = self.warnings, WarningLog()
        for warning in issued:
            if not isinstance(warning, ResolutionWarning):  # Nothing is solved on that space.
                self.warnings.add(warning)
        if scales.nesting.dofs.layout.size == scales.nesting.transfer.coarse.layout.size:
            self.forms.P = local_projector(self.forms)

    def begin(self) -> None:
        if self.case.time is not None:
            self.forms.u.x.array[:] = self._initial
        self.comparison = comparison_of(self)
        if self.case.time is None:
            with _as_tables(self.case):
                self.comparison.advance()
        else:
            self.evolution = _Clock(self.comparison, self.case, self.case.time.end)  # type: ignore[assignment]
        for observer in self.observers:
            observer.start(self)

    @property
    def solution(self) -> Solution:
        raise InputError('with method = "models" there is no fine solution', key="solver.method")


class _Clock:
    """The steps of some models together, with as much of an `Evolution` as a run and its checkpoints use."""

    error = largest_error = np.nan

    def __init__(self, comparison: Comparison, case: Case, end: float) -> None:
        self._comparison, self._case, self.end, self.time, self.step = comparison, case, end, 0.0, 0
        self._steps = [run.evolution for run in comparison.runs.values() if run.evolution is not None]
        self.time_tolerance = self._steps[0].time_tolerance
        comparison._record(0.0, stays=True)

    def __iter__(self) -> Iterator[None]:
        while not self.finished:
            with _as_tables(self._case):
                time = self._comparison.advance()
            if math.isnan(time):  # All have failed.
                self.time = self.end
            else:
                self.time, self.step = time, self.step + 1
                self._comparison._record(time, self.finished)
            yield

    @property
    def finished(self) -> bool:
        return self.time >= self.end

    @property
    def rejected(self) -> int:
        return sum(each.rejected for each in self._steps)

    def save(self, path: Path, *, extra: Any) -> None:
        def write() -> None:
            with replacing(path) as draft:
                draft.write_text(json.dumps({"time": self.time, "step": self.step, "extra": extra}))

        on_root(self._comparison.problem.comm, write)

    def restore(self, path: Path) -> Any:
        def read() -> Any:
            try:
                saved = json.loads(path.read_text())
                return saved["time"], saved["step"], saved["extra"]
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path}: this file is damaged, or is no checkpoint") from error

        self.time, self.step, extra = on_root(self._comparison.problem.comm, read)
        return extra


class _Measures(Measures):
    """The measures of a run, with one value in place of one for each scale."""

    def __call__(self) -> Table:
        scales = ("resolved", "unresolved", "galerkin")
        table = {key: values for key, values in super().__call__().items() if key[-1] not in scales}
        return {key[:-1] if key[-1] == "total" else key: values for key, values in table.items()}

    def errors(self) -> Table:
        return {
            (*key[:-2], "exact_error"): value for key, value in super().errors().items() if key[-1] == "total"
        }


class _History(RunHistory):
    def start(self, run: Run) -> None:
        super().start(run)
        self._measures = _Measures(run)

    def summary(self, run: Run) -> dict[str, Any]:
        table = self.table
        has_ended = bool(self.times) and self.times[-1] == run.time and run.coarse.finished  # type: ignore[attr-defined]
        summary = (
            self._nested({key: values[-1] for key, values in table.items()} | self._measures.errors())
            if has_ended
            else {}
        )
        summary.pop("step_width", None)
        return (
            summary
            if run.evolution is None
            else summary | {"history": {"time": self.times, **self._nested(table)}}
        )


class _Files(Observer):
    """Writes a model's ū at the end and, in a run with steps, at the output times."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def start(self, run: Run) -> None:
        self._series = Series(self._folder / "coarse.pvd", resume=True)

    def observe(self, run: Run) -> None:
        if run.takes_steps and run.at_output:
            self._series.write(fields_by_scale(run, {"resolved": run.solution.resolved}), run.time)

    def finish(self, run: Run) -> None:
        with run.stages("fields"):
            write_fields(
                self._folder / "coarse.pvtu", fields_by_scale(run, {"resolved": run.solution.resolved})
            )


def check_models(translation: Translation) -> None:
    """Refuse a model that does not fit the equation, before anything is solved."""
    case = translation.case
    with WarningLog().collecting(), blaming(case.members[0].key):
        forms = translation.equation.on(Scales(translation.coarse), projectors_of(case), warn=False)
        problem = CoarseProblem(forms)
    with _as_tables(case):
        require_fitting(problem, case.models, is_steady=case.time is None)


def comparison_of(run: Run) -> Comparison:
    """Return the models of a case, at its first state."""
    case, settings = run.case, {}
    if isinstance(run, ModelsOnly):
        settings = {name: value for name, value in case.solver.arguments.items() if name != "method"}
        settings["petsc_options"] = case.solver.petsc_options
    with _as_tables(run.case):
        return Comparison(run.forms, case.models, **(run.schedule if case.time else {}), **settings)


def _closure_term(run: Run) -> ClosureTerm | None:
    if run.evolution is None and not run.has_closure_term:
        return ClosureTerm(run.forms.F, run.forms.u, run.forms.P)
    return run.closure_term


def _scales_for_data(translation: Translation) -> Scales:
    case, domain = translation.case, translation.domain.mesh
    if not _varies(case):
        return Scales(translation.coarse)
    cells, dimension = domain.topology.index_map(domain.topology.dim).size_global, domain.topology.dim

    def unknowns(refine: int, degree: int) -> float:
        return Size.counted(
            domain.basix_cell(), cells * 2.0 ** (dimension * refine), degree, case.roles
        ).unknowns

    least = case.coarse.degree
    if case.fine.refine and any(
        isinstance(data, GridData) for data in case.data
    ):  # Their cells say what is needed.
        return Scales(translation.coarse, refine=case.fine.refine, degree=case.fine.degree)
    degree = next((p for p in (least + 2, least + 1) if unknowns(0, p) <= _MOST_DATA_UNKNOWNS), least)
    refine = max((r for r in range(_MOST_HALVINGS + 1) if unknowns(r, degree) <= _DATA_UNKNOWNS), default=0)
    return Scales(translation.coarse, refine=refine, degree=degree)


def _varies(case: Case) -> bool:
    """Return whether any value of a case changes from place to place."""
    return bool(case.start or case.data) or any(each.dimension for _, each in case.expressions())


@contextmanager
def _as_tables(case: Case) -> Iterator[None]:
    """Name a model by its table in the errors that the block raises."""
    try:
        yield
    except FevmsError as error:
        error.key = f"model.{error.key}" if error.key in case.models else error.key
        raise


def _file(path: Path, index: int, observer: Observer) -> Path:
    return path.with_name(f"{observer.name}{index}-{path.name}")
