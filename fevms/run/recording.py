"""Follows a run in time: keeps its history, hands on its fields, and saves and resumes it."""

import gc
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from mpi4py import MPI

from fevms.case.model import Case
from fevms.errors import InputError, SolverError
from fevms.parallel import on_root
from fevms.run.attempt import Attempt
from fevms.run.history import History, recorded_steps, spread
from fevms.run.measures import Measures, Table
from fevms.run.stepping import FineStepping

# That of what is kept beside the state. The state has a format of its own.
CHECKPOINT_FORMAT = 1
_OUTPUT_INTERVALS = 20
_STEPS_PER_COLLECTION = 50
_LEAST_PAUSE, _PAUSE_PER_SAVE = 2.0, 50


class Sink(Protocol):
    """Takes fields as the steps pass."""

    needs_galerkin: bool

    def start(self, attempt: Attempt, resume: bool) -> None: ...

    def take(self, attempt: Attempt, step: int) -> None: ...


def resumption_key(case: Case, with_fields: bool) -> str | None:
    """What two runs must share for one to go on from the other's checkpoint."""
    return None if case.time is None else f"{CHECKPOINT_FORMAT} {case.digest} {with_fields}"


def output_steps(case: Case, steps: int) -> frozenset[int]:
    """The steps whose fields are written."""
    return spread(steps, _OUTPUT_INTERVALS) if case.output.steps is None else frozenset(case.output.steps)


class Recording:
    """The argument `follow` of an Attempt.

    Args:
        folder: Where checkpoints go, and where an interrupted run of the same case has left its own.

    Attributes:
        last: The measures of the latest recorded step.
        resumed_at: The step of the checkpoint that the run went on from, if it did.
    """

    history: History
    last: Table

    def __init__(self, folder: Path, sinks: list[Sink]) -> None:
        self._folder, self._sinks = folder / ".checkpoint", sinks
        self.resumed_at: int | None = None

    def __call__(self, attempt: Attempt) -> None:
        run, case, measures = attempt.stepping, attempt.problem.case, Measures(attempt)
        assert run is not None and case.time is not None
        fine = run if isinstance(run, FineStepping) else None
        shown = recorded = output_steps(case, run.steps) | {0, run.steps}
        if fine:  # otherwise the fine scales cost more than many coarse steps
            recorded = shown | recorded_steps(run.steps, 20 + 16 * len(case.output.probes))
            compared = case.output.probes or "exact" in attempt.forms.terms.values
            if compared or any(sink.needs_galerkin for sink in self._sinks):
                fine.add_galerkin()
        self.history = History(len(recorded))
        if fine and (saved := fine.restore(self._folder)):
            self.history.restore(saved["history"])
            attempt.doubts.add(*saved["doubts"])
            self.resumed_at = run.step
        for sink in self._sinks:
            sink.start(attempt, resume=self.resumed_at is not None)

        def record() -> None:
            if run.step in recorded:
                self.last = measures(with_drain=run.step in shown)
                self.history.add(run.solution.time or 0.0, self.last)
            for sink in self._sinks:
                sink.take(attempt, run.step)

        if self.resumed_at is None:
            record()
        pause = case.time.checkpoint
        due = time.monotonic() + (_LEAST_PAUSE if pause is None else pause)
        with attempt.stage.progress(run.step, run.steps) as tick:
            for _ in run:
                record()
                now = time.monotonic()
                if fine and run.step < run.steps and attempt.problem.comm.bcast(now >= due):
                    fine.save(self._folder, {"history": self.history.saved(), "doubts": list(attempt.doubts)})
                    spent = time.monotonic() - now
                    due = (
                        now + spent + (max(_LEAST_PAUSE, _PAUSE_PER_SAVE * spent) if pause is None else pause)
                    )
                if run.step % _STEPS_PER_COLLECTION == 0:
                    gc.collect(1)  # each assembly leaves a cycle, and the program collects rarely
                tick()

    @contextmanager
    def tidy_on_failure(self, comm: MPI.Comm) -> Iterator[None]:
        """A run that fails before its first checkpoint leaves nothing behind."""

        def tidy() -> None:
            if not self._folder.exists():
                shutil.rmtree(self._folder.parent, ignore_errors=True)

        try:
            yield
        except (InputError, SolverError):
            on_root(comm, tidy)
            raise

    def forget(self, comm: MPI.Comm) -> None:
        """Remove the checkpoint, before something that it relies on goes."""
        on_root(comm, lambda: shutil.rmtree(self._folder, ignore_errors=True))
