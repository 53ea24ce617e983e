"""The numbers of a run, as summary.json holds them."""

import math
from typing import Any

from fevms import __version__
from fevms.run.run import Run

FORMAT = 1


def summarize(run: Run) -> dict[str, Any]:
    """Return the facts of the run, and its observers' entries. Keys are only ever added."""
    case, nesting, solution = run.case, run.scales.nesting, run.solution
    summary: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "ranks": run.comm.size,
        "projector": case.members[0].projector,
        "method": case.solver.method,
        "dofs": {"coarse": nesting.transfer.coarse.layout.size, "fine": nesting.dofs.layout.size},
        "fine": {
            "refine": nesting.refinement.halvings,
            "degree": run.scales.degree,
            "grading": nesting.refinement.grading,
            "local": nesting.refinement.is_local,
            "peclet": run.forms.peclet,
            "tolerance": case.fine.tolerance,
            "estimate": None,
            "petsc_options": run.fine_options,
        },
        "iterations": solution.iterations,
    }
    if named := {member.name: {"projector": member.projector} for member in case.members if member.named}:
        summary["fields"] = named
    if solution.residuals:
        summary["residuals"] = solution.residuals
    if solution.truncation is not None:
        summary["truncation"] = solution.truncation
    if case.time is not None and (evolution := run.evolution) is not None:
        summary["time"] = {
            "end": run.time,
            "steps": run.step,
            "resumed_at": run.resumed_at,
            "scheme": case.time.scheme,
            "order": case.time.order,
            "tolerance": evolution.time_tolerance,
            "rejected": evolution.rejected,
            "estimate": _known(evolution.error),
            "largest_estimate": _known(evolution.largest_error),
        }
    for observer in run.observers:
        _merge(observer.summary(run), into=summary)
    seconds = {stage: round(value, 3) for stage, value in run.report.seconds.items()}
    return summary | {"report": vars(run.report) | {"seconds": seconds}}


def _known(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _merge(entries: dict[str, Any], into: dict[str, Any]) -> None:
    for name, value in entries.items():
        if isinstance(value, dict) and isinstance(into.get(name), dict):
            _merge(value, into[name])
        else:
            into[name] = value
