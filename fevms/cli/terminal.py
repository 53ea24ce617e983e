"""What the user sees: messages from one rank, and the stages and progress of a run."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TextIO

_SECONDS_BETWEEN_LINES = 10
_LONGEST_ESTIMATE = 1e9  # seconds; the first steps of a run can be so short that a date would overflow
_BAR = "{percentage:3.0f}%|{bar}| t = {n:.6g} of {total:g} [{elapsed}<{remaining}{postfix}]"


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


class TerminalStages:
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
    def progress(self, step: int, now: float, end: float) -> Iterator[Callable[[int, float], None]]:
        """Give a function to call with each step and its time. A terminal gets a bar, and a pipe lines."""
        if step:
            say(f"going on from the checkpoint at step {step:,}, t = {now:g} of {end:g}")
        if now < end and sys.stderr.isatty() and _on_first_rank():
            from tqdm import tqdm

            with tqdm(initial=now, total=end, bar_format=_BAR, smoothing=0.05, miniters=0) as bar:

                def move(step: int, reached: float) -> None:
                    bar.set_postfix_str(f"step {step:,}", refresh=False)
                    bar.update(reached - bar.n)
                    bar.n = reached  # a sum of widths could pass the end by round-off

                yield move
            return
        start = last = time.perf_counter()

        def tick(step: int, reached: float) -> None:
            nonlocal last
            if (clock := time.perf_counter()) - last > _SECONDS_BETWEEN_LINES:
                last, left = clock, (clock - start) * (end - reached) / (reached - now)
                estimate = timedelta(seconds=round(min(left, _LONGEST_ESTIMATE)))
                self._announce(f"t = {reached:g} of {end:g}, step {step:,}, {estimate} left")

        yield tick

    def seconds(self) -> dict[str, float]:
        """Return the time so far, and that of each stage."""
        times = {"total": time.perf_counter() - self._started, **self._seconds}
        return {name.replace(" ", "_"): round(value, 3) for name, value in times.items()}

    def _announce(self, text: str) -> None:
        if self._shown and text != self._last:
            self._last = text
            say(f"[{time.perf_counter() - self._started:6.1f} s] {text}")


def _on_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or mpi.COMM_WORLD.rank == 0
