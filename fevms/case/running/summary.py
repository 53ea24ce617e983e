"""The numbers of a run, as summary.json holds them."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fevms import __version__
from fevms.algebra.assembly import assemble_number
from fevms.case.running.attempt import Attempt
from fevms.case.running.run import Result

FORMAT = 1


def summarize(result: Result) -> dict[str, Any]:
    """Everything but the timings. Keys are only ever added."""
    attempt, solution = result.attempt, result.attempt.solution
    problem, case, space = attempt.problem, attempt.problem.case, attempt.space
    summary = {
        "format": FORMAT,
        "version": __version__,
        "ranks": problem.comm.size,
        "projector": case.coarse.projector,
        "method": case.solver.method,
        "dofs": {"coarse": attempt.scales.nesting.transfer.coarse.layout.size, "fine": attempt.unknowns},
        "fine": {
            "refine": space.refine,
            "degree": space.degree,
            "grading": space.grading,
            "peclet": attempt.survey.peclet,
            "tolerance": case.fine.tolerance,
            "estimate": result.estimate,
            "petsc_options": attempt.fine_options,
        },
        "probes": _probes(attempt),
        "kernels": [
            {"source": source, "values": values.tolist()}
            for source, values in zip(case.output.kernels, attempt.at_probes(attempt.kernels), strict=True)
        ],
        "integral": {
            name: assemble_number(u * ufl.dx, problem.comm)
            for name, u in (("resolved", attempt.resolved), ("total", attempt.total))
        },
        "iterations": solution.iterations,
        "warnings": list(result.warnings),
    }
    if solution.residuals:
        summary["residuals"] = solution.residuals
    if solution.truncation is not None:
        summary["truncation"] = solution.truncation
    if case.equation.exact is not None:
        summary["errors"] = _errors(attempt, attempt.builder.field(case.equation.exact))
    return summary


def _probes(attempt: Attempt) -> dict[str, Any]:
    points = attempt.problem.case.output.probes
    (resolved,), (total,) = attempt.at_probes([attempt.resolved]), attempt.at_probes([attempt.total])
    plain = attempt.galerkin if points else None
    return {
        "points": points,
        "resolved": resolved.tolist(),
        "unresolved": (total - resolved).tolist(),
        "total": total.tolist(),
        "galerkin": [None] * len(points) if plain is None else attempt.at_probes([plain])[0].tolist(),
    }


def _errors(attempt: Attempt, exact: ufl.core.expr.Expr) -> dict[str, float | None]:
    """L² distances from the exact solution, and its own norm."""

    def distance(u: fem.Function | None) -> float | None:
        if u is None:
            return None
        difference = attempt.scales.to_fine(u) - exact
        square = assemble_number(difference**2 * attempt.builder.dx, attempt.problem.comm)
        return float(np.sqrt(abs(square))) if np.isfinite(square) else None

    zero = fem.Function(attempt.total.function_space)
    functions = {
        "total": attempt.total,
        "resolved": attempt.resolved,
        "galerkin": attempt.galerkin,
        "norm": zero,
    }
    return {name: distance(u) for name, u in functions.items()}
