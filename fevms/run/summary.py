"""The numbers of a run, as summary.json holds them."""

from typing import Any

import numpy as np

from fevms import __version__
from fevms.run.attempt import Attempt
from fevms.run.measures import Measures, Table, listed
from fevms.run.run import Result

FORMAT = 1
_VECTORS_IN_FLOW = ("probes", "integral", "forces")


def summarize(result: Result) -> dict[str, Any]:
    """Everything but the warnings and the timings. Keys are only ever added."""
    attempt, solution = result.attempt, result.attempt.solution
    problem, case, scales = attempt.problem, attempt.problem.case, attempt.scales
    measures, refinement = Measures(attempt), scales.nesting.refinement
    table = result.recording.last if result.recording else measures()
    if "exact" in attempt.forms.terms.values:
        table["errors"] = measures.errors()
    summary = {
        "format": FORMAT,
        "version": __version__,
        "ranks": problem.comm.size,
        "projector": case.coarse.projector,
        "method": case.solver.method,
        "dofs": {"coarse": scales.nesting.transfer.coarse.layout.size, "fine": attempt.unknowns},
        "fine": {
            "refine": refinement.halvings,
            "degree": scales.degree,
            "grading": refinement.grading,
            "local": refinement.is_local,
            "peclet": attempt.forms.peclet,
            "tolerance": case.fine.tolerance,
            "estimate": result.estimate,
            "petsc_options": attempt.fine_options,
        },
        **_listed(attempt, table),
        "kernels": _kernels(attempt),
        "iterations": solution.iterations,
        "report": vars(attempt.report) | {"seconds": _rounded(attempt.report.seconds)},
    }
    summary["probes"] = {"points": case.output.probes, **summary["probes"]}
    if solution.residuals:
        summary["residuals"] = solution.residuals
    if solution.truncation is not None:
        summary["truncation"] = solution.truncation
    if result.in_time is not None:
        summary["fine"]["time_estimate"] = result.in_time
    if result.coarse is not None:
        summary["coarse"] = {"tolerance": case.coarse.tolerance, "history": result.coarse.history}
    if result.recording is not None and attempt.stepping is not None:
        history = result.recording.history
        summary["time"] = {"end": solution.time, "steps": attempt.stepping.steps}
        summary["time"]["resumed_at"] = result.recording.resumed_at
        summary["history"] = {"time": history.times, **_listed(attempt, history.table)}
    return summary


def _listed(attempt: Attempt, table: Table) -> dict[str, Any]:
    vectors = _VECTORS_IN_FLOW if attempt.problem.is_flow else ()
    return {
        group: {name: listed(np.asarray(values), group in vectors) for name, values in each.items()}
        for group, each in table.items()
    }


def _kernels(attempt: Attempt) -> list[dict[str, Any]]:
    """In a flow, each source has a kernel for the force along each axis."""
    sources = attempt.problem.case.output.kernels
    values = attempt.at_probes(attempt.kernels)
    if attempt.problem.is_flow and sources:
        values = np.moveaxis(
            values.reshape(len(sources), attempt.problem.dimension, *values.shape[1:]), 1, -1
        )
    return [{"source": source, "values": row.tolist()} for source, row in zip(sources, values, strict=True)]


def _rounded(seconds: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 3) for name, value in seconds.items()}
