"""A run's results replace those of the run before, whole or not at all.

Ranks write into a hidden folder inside the results folder. Publishing moves all old results out, then
all new ones in, under a journal: while the journal exists, the moves can be undone.
"""

import fcntl
import hashlib
import json
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from fevms.atomic import atomic_write
from fevms.errors import InputError, StateWarning, warn
from fevms.output.files import unwritable
from fevms.parallel import failing_together, on_root

CHECKPOINT = ".checkpoint"
_MANIFEST = ".fevms-results.json"
STAGING = ".fevms-staging"
# First out and last in, so that a folder which has it is whole.
_SEAL = "summary.json"


@contextmanager
def staged(
    directory: str | os.PathLike[str], comm: MPI.Comm, *keys: str, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield a folder for all ranks to write in; on success its files become `directory`'s. Collective.

    Only files that an earlier run published are replaced or removed. A result that would overwrite any
    other file raises InputError, as does a directory that cannot be written or that another run is using.
    Whatever has a name that starts with a dot is scratch, and is not published, but for the folder
    `CHECKPOINT`. The files in `inputs`, which the run has read, are never replaced or removed, even if they
    are results of an earlier run.

    With `keys`, the folder outlives a failure or a kill under the first of them. The next run gets it as it
    was left if that key is among its own, and is warned if it discards a checkpoint instead.
    """
    results = _Results(Path(directory), keys, inputs)
    with ExitStack() as cleanup:
        if on_root(comm, lambda: results.begin(cleanup)):
            warn(
                StateWarning,
                f"the checkpoint that an unfinished run had left in '{directory}' was discarded, since the "
                "case, one of its files or --summary-only has changed.",
            )
        with failing_together(comm):
            yield results.new
        on_root(comm, results.publish)
        on_root(comm, cleanup.close)


class _Results:
    """Rank 0's handling of the results folder."""

    def __init__(self, directory: Path, keys: Iterable[str], inputs: Iterable[Path]) -> None:
        self.inputs = {os.path.realpath(path) for path in inputs}
        self.given, self.keys = directory, [hashlib.sha256(key.encode()).hexdigest() for key in keys]
        self.directory = Path(os.path.realpath(directory))
        self.work = self.directory / STAGING
        self.new, self.old, self.journal = self.work / "new", self.work / "old", self.work / "journal.json"
        self.label = self.work / "key.json"

    def begin(self, cleanup: ExitStack) -> bool:
        """Make the hidden folder ready, and return whether that has discarded a checkpoint."""
        try:
            for folder in (*reversed(self.directory.parents), self.directory):
                if not folder.exists():
                    folder.mkdir(exist_ok=True)
                    cleanup.callback(_remove_if_empty, folder)
            self._lock(cleanup)
            found = (self.new / CHECKPOINT).exists()
            self._clear()
            cleanup.callback(self._clear)
            self.new.mkdir(parents=True, exist_ok=True)
            if self.keys:
                _write_names(self.label, self.keys[:1])
        except OSError as error:
            raise unwritable(self.given, error) from error
        return found and not (self.new / CHECKPOINT).exists()

    def publish(self) -> None:
        try:
            listed = [*_read_names(self.directory / _MANIFEST), _MANIFEST]
            read = [name for name in listed if self._is_input(name)]
            previous = _sealed_last(n for n in listed if n not in read and (self.directory / n).is_file())
            names = [
                name for name in _files(self.new) if "/." not in f"/{name.removeprefix(f'{CHECKPOINT}/')}"
            ]
            _write_names(self.new / _MANIFEST, [*read, *names])
            names.insert(0, _MANIFEST)
            self._refuse_overwriting(names, set(previous))
            with _signals_deferred():
                _write_names(self.journal, names)
                _move(reversed(previous), self.directory, self.old)
                _move(names, self.new, self.directory)
                self.journal.unlink()
                self.label.unlink(missing_ok=True)
        except OSError as error:
            raise unwritable(self.given, error) from error

    def _lock(self, cleanup: ExitStack) -> None:
        descriptor = os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY)
        cleanup.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another run is writing to '{self.given}'. Wait for it, or choose another folder."
            ) from None
        except OSError:
            pass  # Many network file systems have no locks.

    def _is_input(self, name: str) -> bool:
        return os.path.realpath(self.directory / name) in self.inputs

    def _refuse_overwriting(self, names: list[str], previous: set[str]) -> None:
        for name in names:
            if self._is_input(name):
                raise InputError(
                    f"'{self.given / name}' is an input of this run, and a result would replace it, so "
                    "nothing was saved. Copy it elsewhere, or choose another folder."
                )
            if name not in previous and os.path.lexists(self.directory / name):
                raise InputError(
                    f"'{self.given / name}' is not the result of an earlier run, so it was not "
                    "overwritten and nothing was saved. Move it, or choose another folder."
                )

    def _clear(self) -> None:
        """Undo a publication that was cut short, and remove the hidden folder unless it can be resumed."""
        with _signals_deferred():
            if self.journal.exists():
                arrived = [
                    name
                    for name in _read_names(self.journal)
                    if not (self.new / name).exists() and (self.directory / name).is_file()
                ]
                _move(reversed(arrived), self.directory, self.new)
                missing = [name for name in _files(self.old) if not os.path.lexists(self.directory / name)]
                _move(missing, self.old, self.directory)
                self.journal.unlink()
            if set(_read_names(self.label)).isdisjoint(self.keys) or not _files(self.new):
                self.label.unlink(missing_ok=True)
                shutil.rmtree(self.work, ignore_errors=True)


def _sealed_last(names: Iterable[str]) -> list[str]:
    return sorted(set(names), key=lambda name: (name == _SEAL, name))


def _files(folder: Path) -> list[str]:
    return _sealed_last(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(source / name, target / name)
        for parent in Path(name).parents[:-1]:
            _remove_if_empty(source / parent)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _write_names(path: Path, names: list[str]) -> None:
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(names, indent=1), encoding="utf-8")


def _read_names(path: Path) -> list[str]:
    """Return the listed names that stay inside the folder. A missing or damaged list claims nothing."""
    try:
        names = json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return []
    if not isinstance(names, list):
        return []
    return [n for n in names if isinstance(n, str) and not os.path.isabs(n) and ".." not in Path(n).parts]


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Defer SIGINT and the signals of termination until the block ends."""
    caught: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is not None:
                handlers[number] = signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for pending in caught:
            signal.raise_signal(pending)
