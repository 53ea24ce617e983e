"""The pictures of a run's numbers: their history in time, and the convergence of an adapted mesh."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array
from fevms.output import plot_fields, plot_lines
from fevms.parallel import on_root
from fevms.run.attempt import Attempt
from fevms.run.history import History
from fevms.run.problem import Problem
from fevms.run.run import Result

_MOST_PROBES = 3
_LABELS = {"total": "ū + u′", "resolved": "ū", "unresolved": "u′", "galerkin": "plain Galerkin"}


def draw(result: Result, folder: Path | None) -> None:
    """Save the charts that the run has, or without a folder show them."""
    problem = result.attempt.problem
    if result.recording is not None:
        panels = _history_panels(problem, result.recording.history, _negligible_integral(result.attempt))
        _plot_once(problem.comm, panels, xlabel="t", **target(folder, "history"))
    if result.coarse is not None:
        _draw_adaptation(problem, result.coarse.history, folder)


def target(folder: Path | None, name: str) -> dict[str, Any]:
    """The arguments that save a picture, or show it."""
    return {"show": True} if folder is None else {"path": folder / f"{name}.png"}


def _plot_once(comm: MPI.Comm, panels: dict[str, dict], **options: Any) -> None:
    def plot() -> None:  # its figure is not for sending to other ranks
        plot_lines(panels, **options)

    on_root(comm, plot)


def _negligible_integral(attempt: Attempt) -> float:
    """An integral below this is round-off, as that of an odd function is."""
    peak = attempt.problem.comm.allreduce(np.abs(attempt.total.x.array).max(initial=0), MPI.MAX)
    return 1e-10 * peak * np.ptp(attempt.problem.domain.bounds, axis=1).prod()


def _history_panels(problem: Problem, history: History, negligible: float) -> dict[str, dict]:
    table = history.table
    axes = "xyz"[: problem.dimension]
    series: dict[str, dict[str, Array]] = {}

    def scales(group: str, *index: int) -> dict[str, Array]:
        return {
            label: np.moveaxis(table[group][k], 0, -1)[index]
            for k, label in _LABELS.items()
            if k in table[group]
        }

    if problem.is_flow:
        series["kinetic energy"] = scales("kinetic_energy")
    elif np.abs(table["integral"]["total"]).max() > negligible or not problem.case.output.probes:
        series["∫u"] = scales("integral")
    if "closure" in table:
        series["energy drained by u′ per time, m(ū)"] = {"drain": table["closure"]["drain"]}
    if "fluxes" in table:
        series[f"∫ diffusion ∂u/∂n{_over_one(table['fluxes'])}"] = table["fluxes"]
    for i, axis in enumerate(axes if "forces" in table else ""):
        forces = {name: force[:, i] for name, force in table["forces"].items()}
        series[f"force along {axis}{_over_one(forces)}"] = forces
    for i, point in enumerate(problem.case.output.probes[: 1 if problem.is_flow else _MOST_PROBES]):
        place = f"at ({', '.join(f'{x:g}' for x in point)})"
        if problem.is_flow:
            series[f"pressure {place}"] = scales("pressure", i)
            volume = np.ptp(problem.domain.bounds, axis=1).prod()
            still = 1e-10 * np.sqrt(table["kinetic_energy"]["total"].max() / volume)  # as on a wall
            for k in np.flatnonzero(np.abs(table["probes"]["total"][:, i]).max(axis=0) > still):
                series[f"velocity along {axes[k]} {place}"] = scales("probes", i, int(k))
        else:
            series[f"u {place}"] = scales("probes", i)
    times = np.array(history.times)
    panels = {
        title: {
            label: (times[known], y[known]) for label, y in curves.items() if (known := np.isfinite(y)).any()
        }
        for title, curves in series.items()
    }
    return {title: curves for title, curves in panels.items() if curves}


def _over_one(parts: dict[str, Array]) -> str:
    """A lone curve gets no legend, so the title names its part."""
    return f" on {next(iter(parts))}" if len(parts) == 1 else ""


def _draw_adaptation(problem: Problem, history: list[dict], folder: Path | None) -> None:
    cells, shares = ([step[name] for step in history] for name in ("cells", "share"))
    curves = {
        "share of u′": (cells, shares),
        "tolerance": (cells, [problem.case.coarse.tolerance] * len(cells)),
    }
    style = {"xlabel": "coarse cells", "log": "xy" if min(shares) > 0 else "x", "markers": True}
    _plot_once(problem.comm, {"adapting the coarse mesh": curves}, **style, **target(folder, "convergence"))
    mesh = {f"adapted mesh, {cells[-1]:,} cells": problem.mesh}
    if problem.dimension == 1:
        plot_lines(mesh, ylabel="cell size", log="y", **target(folder, "mesh"))
    else:
        plot_fields(mesh, as_figure=folder is not None, **target(folder, "mesh"))
