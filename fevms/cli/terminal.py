"""What the user sees: messages from one rank, the stages of a run, and its table."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_MOST_ROWS = 12


def say(text: str, stream: TextIO | None = None) -> None:
    """Print on rank 0. A reader that has gone away, as after `| head`, does not stop the work."""
    stream, mpi = stream or sys.stdout, sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.rank > 0:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Stages:
    """Times named pieces of work, and announces each if `shown`."""

    def __init__(self, started: float, shown: bool) -> None:
        self._started, self._shown = started, shown
        self._seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        if self._shown:
            say(f"[{start - self._started:6.1f} s] {name}")
        yield
        self._seconds[name] = self._seconds.get(name, 0) + time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """The time so far, and that of each stage."""
        times = {"total": time.perf_counter() - self._started, **self._seconds}
        return {name.replace(" ", "_"): round(value, 3) for name, value in times.items()}


def table(summary: dict[str, Any]) -> str:
    """The main numbers of a summary."""
    fine, integral = summary["fine"], summary["integral"]
    space = f"refine {fine['refine']}, degree {fine['degree']}" + ", graded" * bool(fine["grading"])
    facts = {
        "unknowns": f"{summary['dofs']['coarse']:,} coarse, {summary['dofs']['fine']:,} fine ({space})",
        "projector": summary["projector"],
        "method": summary["method"] + f", {summary['iterations']:,} iterations" * ("residuals" in summary),
        "integral": f"{integral['resolved']:.10g} resolved, {integral['total']:.10g} total",
    }
    if fine["estimate"] is not None:
        facts["estimate"] = f"{fine['estimate']:.1e} relative error, tolerance {fine['tolerance']:g}"
    if "truncation" in summary:
        facts["truncation"] = f"{summary['truncation']:.1e} relative"
    if errors := {name: value for name, value in summary.get("errors", {}).items() if name != "norm"}:
        facts["L2 error"] = ", ".join(f"{_number(value, '.2e')} {name}" for name, value in errors.items())
    return "\n".join([*(f"{name:<11} {fact}" for name, fact in facts.items()), *_probe_rows(summary)])


def _probe_rows(summary: dict[str, Any]) -> list[str]:
    probes = summary["probes"]
    if not probes["points"]:
        return []
    columns = {name: probes[name] for name in ("resolved", "unresolved", "total", "galerkin")}
    columns |= {f"kernel {i}": kernel["values"] for i, kernel in enumerate(summary["kernels"][:2], 1)}
    places = [", ".join(f"{x:g}" for x in point) for point in probes["points"][:_MOST_ROWS]]
    width = max(map(len, ["probe", *places]))
    rows = ["", "probe".ljust(width) + "".join(f"{name:>14}" for name in columns)]
    for row, place in enumerate(places):
        rows.append(place.ljust(width) + "".join(f"{_number(c[row], '.6g'):>14}" for c in columns.values()))
    if more := len(probes["points"]) - len(places):
        rows.append(f"and {more} more in summary.json")
    return rows


def _number(value: float | None, style: str) -> str:
    return "none" if value is None else format(value, style)
