"""What a solve did: its routes, its fallbacks and their reasons, its sizes and its times.

The solvers call the functions below wherever they are. Each call goes to the logger "fevms", and into
every `Report` that is being recorded.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

logger = logging.getLogger("fevms")


@dataclass
class Report:
    """The account of a solve. Its wording may change between releases; its attributes stay.

    Attributes:
        routes: How each system was solved, each way once, in the order of first use.
        fallbacks: Each route that was tried and given up, with the reason.
        sizes: Numbers of unknowns, by name.
        counts: How often costly work was done, such as "factorizations" and "plans".
        seconds: This rank's time in each stage, such as "compile", "assemble", "plan" and "factorize".
    """

    routes: list[str] = field(default_factory=list)
    fallbacks: list[str] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        lines = [f"route: {route}" for route in self.routes]
        lines += [f"fallback: {fallback}" for fallback in self.fallbacks]
        for table, style in ((self.sizes, "{:,}"), (self.counts, "{:,}"), (self.seconds, "{:.3f} s")):
            lines.append(", ".join(f"{name} {style.format(value)}" for name, value in table.items()))
        return "\n".join(filter(None, lines))


_OPEN: ContextVar[tuple[Report, ...]] = ContextVar("fevms reports", default=())


@contextmanager
def recording(report: Report | None = None) -> Iterator[Report]:
    """Collect what the block does, into a new report or on top of an earlier one."""
    report = Report() if report is None else report
    token = _OPEN.set((*_OPEN.get(), report))
    try:
        yield report
    finally:
        _OPEN.reset(token)


def route(text: str) -> None:
    """Say which way a system is solved."""
    logger.info("route: %s", text)
    for report in _OPEN.get():
        if text not in report.routes:
            report.routes.append(text)


def fallback(text: str) -> None:
    """Say what was given up, and why."""
    logger.info("fallback: %s", text)
    for report in _OPEN.get():
        if text not in report.fallbacks:
            report.fallbacks.append(text)


def size(name: str, value: int) -> None:
    """Give a size, the same on all ranks. The largest stays, since lesser problems are solved on the side."""
    logger.debug("%s: %d", name, value)
    for report in _OPEN.get():
        report.sizes[name] = max(int(value), report.sizes.get(name, 0))


def count(name: str, times: int = 1) -> None:
    """Count a piece of costly work."""
    for report in _OPEN.get():
        report.counts[name] = report.counts.get(name, 0) + times


@contextmanager
def timed(stage: str) -> Iterator[None]:
    """Add the block's time to a stage."""
    start = time.perf_counter()
    try:
        yield
    finally:
        seconds = time.perf_counter() - start
        logger.debug("%s: %.3f s", stage, seconds)
        for report in _OPEN.get():
            report.seconds[stage] = report.seconds.get(stage, 0) + seconds
