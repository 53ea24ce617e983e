"""Saves a run in time as it goes, and lets a later run go on from an interrupted or a finished one."""

import contextlib
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fevms.case.entries import canonical
from fevms.case.model import Case, GridData, MeshFile
from fevms.errors import FevmsWarning, InputError, StateWarning, warn
from fevms.output.files import replacing, writing
from fevms.output.staging import CHECKPOINT
from fevms.parallel import on_root
from fevms.run.run import Observer, Run

# The format of what is kept beside the state, which has a format of its own.
FORMAT = 2
# A later run may change these keys and still go on. The state and the output times are checked by themselves.
_EXTENDABLE = {"time": ("end", "steps", "checkpoint"), "output": ("times", "spectrum")}
# By default, checkpoints are so many seconds apart, and so many times as long as it takes to write one.
_LEAST_PAUSE, _PAUSE_PER_SAVE = 2.0, 50
_STATE, _LABEL = "state", "finished.json"
_ANEW = "began anew"  # the topic of a warning that says nothing about a later run
# The results that an extended run adds to.
_CONTINUED = ("*.pvd", "*_steps", "samples", "models", CHECKPOINT)


def resumption_keys(case: Case, inputs: Iterable[Path], with_fields: bool) -> list[str]:
    """Return what two runs must share for one to go on from the other, in this format and in format 1.

    Args:
        inputs: Every file that the run reads, but the case file.
    """
    tables = dict(case.document)
    for name, table in case.document.items():
        if free := _EXTENDABLE.get(canonical(name)):
            tables[name] = {key: value for key, value in table.items() if canonical(key) not in free}
    files = [path.resolve() for path in inputs]
    keys = [f"{FORMAT} {_digest({name: each for name, each in tables.items() if each}, files)} {with_fields}"]
    # Format 1 knew of these files only, so it says nothing about a case that reads others.
    known = [data.path for data in case.data if isinstance(data, GridData)]
    if isinstance(case.mesh, MeshFile):
        meshes = filter(None, (case.mesh.path, case.mesh.facets))
        known += [file for path in meshes for file in (path, path.with_suffix(".h5"))]
    if set(files) <= {path.resolve() for path in known}:
        keys.append(f"1 {_digest(case.document, known)} {with_fields}")
    return keys


def _digest(tables: dict[str, Any], files: Iterable[Path]) -> str:
    digest = hashlib.sha256(repr(tables).encode())
    for path in filter(Path.is_file, files):
        with contextlib.suppress(OSError), path.open("rb") as file:  # its own reader says what is wrong
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


class Checkpoints(Observer):
    """Saves the run and its other observers, which come before this one. The results keep the last state.

    Args:
        folder: Where the run writes, and where an interrupted run of the same case has left its files.
        published: The results of the last run that finished.
        key: What a finished run must share with this one to be extended.
    """

    def __init__(self, folder: Path, published: Path, key: str) -> None:
        self._folder, self._published, self._key = folder, published, key
        self._own, self._tried = folder / CHECKPOINT, False

    def start(self, run: Run) -> None:
        assert run.case.time is not None
        self._pause, end = run.case.time.checkpoint, run.case.time.end
        self._due = time.monotonic() + (_LEAST_PAUSE if self._pause is None else self._pause)
        first, self._tried = not self._tried, True
        if not (first and on_root(run.comm, lambda: (self._own / _STATE).exists() or self._adopt(end))):
            on_root(run.comm, self._clear)
            return
        try:
            self._restore(run)
        except InputError as error:
            warn(
                StateWarning,
                f"the run began anew, since its checkpoint could not be used: {error}",
                topic=_ANEW,
            )
            run.begin()

    def observe(self, run: Run) -> None:
        now = time.monotonic()
        if run.step == 0 or not (run.finished or run.comm.bcast(now >= self._due)):
            return
        self._save(run)
        spent = time.monotonic() - now
        pause = max(_LEAST_PAUSE, _PAUSE_PER_SAVE * spent) if self._pause is None else self._pause
        self._due = now + spent + pause

    def finish(self, run: Run) -> None:
        def label() -> None:
            with replacing(self._own / _LABEL) as draft:
                draft.write_text(json.dumps({"key": self._key, "end": run.time}))

        on_root(run.comm, label)

    def _save(self, run: Run) -> None:
        """Write the state last, since it names the other files: a kill then leaves a whole checkpoint."""
        assert run.evolution is not None

        def make_folder() -> None:
            with writing(self._own):
                self._own.mkdir(exist_ok=True)

        def remove_older() -> None:
            for file in self._own.glob("*-*"):
                if not file.stem.endswith(f"-{run.step}"):
                    file.unlink()

        on_root(run.comm, make_folder)
        extra = {each.name: each.save(run, self._file(run, each)) for each in run.observers if each.name}
        lasting = [each for each in run.warnings if each.topic != _ANEW]
        extra["warnings"] = [[str(each), each.topic, each.severity] for each in lasting]
        run.evolution.save(self._own / _STATE, extra=extra | {"output times": _times_written(run)})
        on_root(run.comm, remove_older)

    def _restore(self, run: Run) -> None:
        assert run.evolution is not None
        extra = run.evolution.restore(self._own / _STATE)
        if extra.get("output times", _times_written(run)) != _times_written(run):
            raise InputError(f"output.times has changed before t = {run.time:g}, where the run had got to.")
        for observer in run.observers:
            if observer.name in extra:
                observer.restore(run, extra[observer.name], self._file(run, observer))
        for message, topic, severity in extra.get("warnings", ()):
            run.warnings.add(FevmsWarning(message, topic=topic, severity=severity))
        for message in extra.get("doubts", ()):  # format 1
            run.warnings.add(message)
        run.resumed_at = run.step

    def _file(self, run: Run, observer: Observer) -> Path:
        return self._own / f"{observer.name}-{run.step}"

    def _adopt(self, end: float) -> bool:
        """Take over the finished run of the same case if it has an earlier end, and say whether it has."""
        try:
            label = json.loads((self._published / CHECKPOINT / _LABEL).read_text())
            if label["key"] != self._key or label["end"] >= end:
                return False
        except (OSError, ValueError, KeyError, TypeError):
            return False
        self._clear()
        with writing(self._folder):
            for pattern in _CONTINUED:
                for path in self._published.glob(pattern):
                    _link(path, self._folder / path.name)
        return True

    def _clear(self) -> None:
        with writing(self._folder):
            shutil.rmtree(self._folder)
            self._folder.mkdir()


def _times_written(run: Run) -> list[float] | None:
    """Return the output times that the case states, up to the present one."""
    times = run.case.output.times
    return None if times is None else [each for each in times if each <= run.time]


def _link(source: Path, target: Path) -> None:
    """Give files a second name. Writers replace files and never change them, so the first stay whole."""
    if source.is_dir():
        target.mkdir()
        for child in source.iterdir():
            _link(child, target / child.name)
        return
    try:
        os.link(source, target)
    except OSError:  # some file systems have no links
        shutil.copyfile(source, target)
