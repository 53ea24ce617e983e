"""What the user sees: messages from one rank, and the stages and progress of a run."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TextIO

_SECONDS_BETWEEN_LINES = 10


def say(text: str, stream: TextIO | None = None) -> None:
    """Print on rank 0. A reader that has gone away, as after `| head`, does not stop the work."""
    if not _on_first_rank():
        return
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Stages:
    """Times named pieces of work, and announces each if `shown`."""

    def __init__(self, started: float, shown: bool) -> None:
        self._started, self._shown, self._last = started, shown, ""
        self._seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        self._announce(name)
        yield
        self._seconds[name] = self._seconds.get(name, 0) + time.perf_counter() - start

    @contextmanager
    def progress(self, done: int, steps: int) -> Iterator[Callable[[], object]]:
        """Gives a function to call after each time step. A terminal gets a bar, and a pipe some lines."""
        if done:
            say(f"going on from the checkpoint at step {done:,} of {steps:,}")
        if sys.stderr.isatty() and _on_first_rank():
            from tqdm import tqdm

            with tqdm(initial=done, total=steps, unit="step", dynamic_ncols=False, smoothing=0.05) as bar:
                yield bar.update
            return
        start = last = time.perf_counter()
        taken = 0

        def tick() -> None:
            nonlocal taken, last
            taken, now = taken + 1, time.perf_counter()
            if now - last > _SECONDS_BETWEEN_LINES:
                last, left = now, (now - start) / taken * (steps - done - taken)
                self._announce(f"step {done + taken:,} of {steps:,}, {timedelta(seconds=round(left))} left")

        yield tick

    def seconds(self) -> dict[str, float]:
        """The time so far, and that of each stage."""
        times = {"total": time.perf_counter() - self._started, **self._seconds}
        return {name.replace(" ", "_"): round(value, 3) for name, value in times.items()}

    def _announce(self, text: str) -> None:
        if self._shown and text != self._last:
            self._last = text
            say(f"[{time.perf_counter() - self._started:6.1f} s] {text}")


def _on_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or mpi.COMM_WORLD.rank == 0
