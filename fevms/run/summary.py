"""The numbers of a run, as summary.json holds them."""

import math
from typing import Any

from fevms import __version__
from fevms.run.run import Run

FORMAT = 1


def summarize(run: Run) -> dict[str, Any]:
    """Return the facts of the run, and its observers' entries. Keys are only ever added."""
    case, nesting = run.case, run.scales.nesting
    summary: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "ranks": run.comm.size,
        "projector": case.members[0].projector,
        "method": case.solver.method,
        "dofs": {"coarse": nesting.transfer.coarse.layout.size, "fine": None},
    }
    merge(_without_truth(run) if case.solver.method == "models" else _of_fine_solve(run), into=summary)
    if named := {member.name: {"projector": member.projector} for member in case.members if member.named}:
        summary["fields"] = named
    if case.time is not None and (evolution := run.evolution) is not None:
        summary["time"] = {
            "end": run.time,
            "steps": run.step,
            "resumed_at": run.resumed_at,
            "scheme": case.time.scheme,
            "order": case.time.order,
            "tolerance": evolution.time_tolerance,
            "rejected": evolution.rejected,
            "estimate": null_unless_finite(evolution.error),
            "largest_estimate": null_unless_finite(evolution.largest_error),
        }
    for observer in run.observers:
        merge(observer.summary(run), into=summary)
    seconds = {stage: round(value, 3) for stage, value in run.report.seconds.items()}
    return summary | {"report": vars(run.report) | {"seconds": seconds}}


def _of_fine_solve(run: Run) -> dict[str, Any]:
    nesting, solution = run.scales.nesting, run.solution
    facts: dict[str, Any] = {
        "dofs": {"fine": nesting.dofs.layout.size},
        "fine": {
            "refine": nesting.refinement.halvings,
            "degree": run.scales.degree,
            "grading": nesting.refinement.grading,
            "local": nesting.refinement.is_local,
            "peclet": run.forms.peclet,
            "tolerance": run.case.fine.tolerance,
            "estimate": None,
            "petsc_options": run.fine_options,
        },
        "iterations": solution.iterations,
    }
    if solution.residuals:
        facts["residuals"] = solution.residuals
    if solution.truncation is not None:
        facts["truncation"] = solution.truncation
    return facts


def _without_truth(run: Run) -> dict[str, Any]:
    scales = dict.fromkeys(("resolved", "unresolved", "total", "galerkin"))
    return {"fine": None, "iterations": None, "probes": {"points": run.case.output.probes, **scales}}


def null_unless_finite(value: Any) -> Any:
    """Return a value as JSON takes it, with None in place of NaN or an infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def merge(entries: dict[str, Any], into: dict[str, Any]) -> None:
    """Add entries to a summary, group by group."""
    for name, value in entries.items():
        if isinstance(value, dict) and isinstance(into.get(name), dict):
            merge(value, into[name])
        else:
            into[name] = value
