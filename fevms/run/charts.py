"""The pictures of a run's numbers: their history in time, and the convergence of an adapted mesh."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fevms.algebra.sizes import largest_magnitude
from fevms.equations.fields import FineField
from fevms.output import plot_fields, plot_lines
from fevms.parallel import on_root
from fevms.run.history import WIDTH, RunHistory
from fevms.run.measures import declared_fields, section
from fevms.run.run import Run

type _Curves = dict[str, Any]  # arrays whose first axis is the time

# The probes of one scalar field that are drawn. A case with more fields or components gets the first.
_MOST_PROBES = 3
# Values below this share of a field's peak are round-off, as an odd function's integral is.
_NOISE = 1e-10


def target(folder: Path | None, name: str) -> dict[str, Any]:
    """Return the arguments that save a picture, or show it."""
    return {"show": True} if folder is None else {"path": folder / f"{name}.png"}


def symbols(field: FineField) -> tuple[str, str]:
    """Return the symbols of a field's two scales, such as ū and u′."""
    barred = unicodedata.normalize("NFC", f"{field.name}\N{COMBINING MACRON}")
    return barred if len(field.name) == 1 else f"⟨{field.name}⟩", f"{field.name}′"


def draw_history(run: Run, history: RunHistory, folder: Path | None) -> None:
    """Draw a panel for each quantity of each field, and one for the steps if they are uneven."""
    table, times = history.table, np.array(history.times)
    series: dict[str, _Curves] = {}
    for field in declared_fields(run):
        groups: dict[str, _Curves] = {}
        for key, values in table.items():
            if len(key) > 1 and key[:-2] == section(field):
                groups.setdefault(key[-2], {})[key[-1]] = values
        series |= dict(_panels(run, field, groups))
    if run.case.time is not None and run.case.time.steps is None:
        series["log₁₀ of the step's width"] = {"width": np.log10(table[WIDTH])}
    panels = {
        title: {
            label: (times[known], y[known]) for label, y in curves.items() if (known := np.isfinite(y)).any()
        }
        for title, curves in series.items()
    }
    plot_once(
        run.comm,
        {title: each for title, each in panels.items() if each},
        xlabel="t",
        **target(folder, "history"),
    )


def _panels(run: Run, field: FineField, groups: dict[str, _Curves]) -> Iterator[tuple[str, _Curves]]:
    """Yield the titles and the curves of one field, from the groups of its section of the history."""
    resolved, unresolved = symbols(field)
    labels = {"total": f"{resolved} + {unresolved}", "resolved": resolved, "unresolved": unresolved}
    labels["galerkin"] = "plain Galerkin"

    def scales(group: str, *index: int) -> _Curves:
        return {
            label: groups[group][name][:, *index] for name, label in labels.items() if name in groups[group]
        }

    total, probes = field.function(run.solution.total), run.case.output.probes
    noise = _NOISE * largest_magnitude(run.comm, total.x.array)
    of_field = f" of {field.name}" if section(field) else ""
    if field.name == field.member:
        boundary = next(
            member.kind.boundary_output for member in run.case.members if member.name == field.member
        )
        volume = np.ptp(run.domain.bounds, axis=1).prod()
        if not field.shape and (np.abs(groups["integral"]["total"]).max() > noise * volume or not probes):
            yield f"∫{field.name}", scales("integral")
        for group in [
            each
            for each in groups
            if each not in ("probes", "integral", "closure", boundary, *run.case.roles)
        ]:
            yield group.replace("_", " ") + of_field, scales(group) or groups[group]
        if "closure" in groups:
            yield f"energy drained by {unresolved} per time, m({resolved})", groups["closure"]
        if parts := groups.get(boundary):
            # A lone curve gets no legend, so the title names its part.
            place = f" on {next(iter(parts))}" if len(parts) == 1 else ""
            for along, index in _components(field):
                curves = {name: values[:, *index] for name, values in parts.items()}
                yield f"{boundary}{of_field}{along}{place}", curves
    group, name = field.role if field.auxiliary else "probes", field.title
    for i, point in enumerate(probes[: _MOST_PROBES if len(run.case.roles) == 1 else 1]):
        for along, index in _components(field):
            if not index or np.abs(groups[group]["total"][:, i, *index]).max() > noise:  # not so on a wall
                yield f"{name}{along} at ({', '.join(f'{x:g}' for x in point)})", scales(group, i, *index)


def _components(field: FineField) -> list[tuple[str, tuple[int, ...]]]:
    """Return the words for each component of a field, and its index."""
    return [(f" along {'xyz'[index[0]]}" if index else "", index) for index in np.ndindex(field.shape)]


def draw_adaptation(run: Run, steps: list[dict], folder: Path | None) -> None:
    """Draw the share of u′ on each coarse mesh that was tried, and the last of those."""
    cells, shares = ([step[name] for step in steps] for name in ("cells", "share"))
    curves = {"share of u′": (cells, shares), "tolerance": (cells, [run.case.coarse.tolerance] * len(cells))}
    style = {"xlabel": "coarse cells", "log": "xy" if min(shares) > 0 else "x", "markers": True}
    plot_once(run.comm, {"adapting the coarse mesh": curves}, **style, **target(folder, "convergence"))
    mesh = {f"adapted mesh, {cells[-1]:,} cells": run.domain.mesh}
    if run.domain.mesh.topology.dim == 1:
        plot_lines(mesh, ylabel="cell size", log="y", **target(folder, "mesh"))
    else:
        plot_fields(mesh, as_figure=folder is not None, **target(folder, "mesh"))


def plot_once(comm: MPI.Comm, panels: dict[str, dict], **options: Any) -> None:
    """Draw curves that every rank holds, on the first."""

    def plot() -> None:  # its figure is not for sending to other ranks
        plot_lines(panels, **options)

    on_root(comm, plot)
