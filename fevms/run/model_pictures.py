"""The pictures that hold the subgrid models of a case against each other."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fevms.equations.fields import FineField
from fevms.errors import FevmsWarning, warn
from fevms.models.comparison import Comparison
from fevms.output import RenderError, plot_fields, plot_lines
from fevms.run.charts import plot_once, target
from fevms.run.history import RunHistory
from fevms.run.measures import declared_fields, section
from fevms.run.run import Run

_TRUTH = "Pu"
_TITLES = {
    "error": "distance from Pu",
    "correlation": "correlation with m, at Pu",
    "drain": "energy drained per time, in its own run",
    "drain_at_truth": "energy drained per time, at Pu",
}
_WILD = 2.5  # A model this many times as far from Pu as Pu is from zero would flatten the others' curves.
_MOST_PANELS = 12

type _Curves = dict[str, tuple[Any, Any]]


def draw_models(
    run: Run,
    comparison: Comparison,
    truth: fem.Function | None,
    histories: Mapping[str, RunHistory],
    fine: RunHistory | None,
    folder: Path | None,
) -> None:
    """Draw the scores and the quantities of all models over time, and their last fields side by side."""
    if run.takes_steps:
        # A curve's style follows its place, so all panels have one order. The exact model is the reference.
        names = [name for name, each in comparison.runs.items() if not each._needs_truth]
        names.sort(key=lambda name: not np.isfinite(comparison[name].history["correlation"]).any())
        panels = _score_panels(comparison, names, fine)
        panels |= _quantity_panels({name: histories[name] for name in names}, fine)
        shown = {title: curves for title, curves in panels.items() if curves}
        if shown:
            plot_once(
                run.comm,
                dict(list(shown.items())[:_MOST_PANELS]),
                xlabel="t",
                **target(folder, "models_history"),
            )
    wholes = {} if truth is None else {_TRUTH: truth}
    wholes |= {
        name: comparison.runs[name].resolved for name, score in comparison.items() if not score.failure
    }
    try:
        for field in declared_fields(run) if wholes else ():
            if not field.auxiliary:
                _draw_field(run, field, comparison, wholes, folder)
    except RenderError as error:
        warn(
            FevmsWarning, f"no pictures of the models' fields were {'saved' if folder else 'shown'}. {error}"
        )


def _score_panels(comparison: Comparison, names: list[str], fine: RunHistory | None) -> dict[str, _Curves]:
    panels = {}
    for key, title in _TITLES.items():
        curves = _finite(
            {name: (comparison[name].history["time"], comparison[name].history[key]) for name in names}
        )
        if fine is not None and curves:
            drains = fine.table.get(("closure", "drain"), np.full(len(fine.times), np.nan))
            exact = (
                drains if key.startswith("drain") else np.full(len(fine.times), float(key == "correlation"))
            )
            curves = _finite({"exact m": (fine.times, exact)}) | curves
        panels[title] = curves
    return panels


def _quantity_panels(histories: Mapping[str, RunHistory], fine: RunHistory | None) -> dict[str, _Curves]:
    """Return a panel for each quantity, flux and component of a force, and for the first probe."""
    panels: dict[str, _Curves] = {}
    for name, history in histories.items():
        for key, values in history.table.items():
            if key[-1] in ("step_width", "pressure", "integral") or not values.size:
                continue
            true = None if fine is None else fine.table.get(key, fine.table.get((*key, "resolved")))
            words = (
                " ".join(each for each in key if each != "fields")
                .replace("_", " ")
                .replace("probes", "first probe")
            )
            for index in np.ndindex(values.shape[1:]):
                if key[-1] == "probes" and index[0]:
                    continue
                is_vector = len(index) > (key[-1] == "probes")
                curves = panels.setdefault(words + (f" along {'xyz'[index[-1]]}" if is_vector else ""), {})
                if fine is not None and true is not None:
                    curves.setdefault(
                        "fine run" if key in fine.table else _TRUTH, (fine.times, true[:, *index])
                    )
                curves[name] = history.times, values[:, *index]
    return {
        title: _finite(curves)
        for title, curves in sorted(panels.items(), key=lambda each: "probe" in each[0])
    }


def _finite(curves: _Curves) -> _Curves:
    pairs = {label: (np.array(x, float), np.array(y, float)) for label, (x, y) in curves.items()}
    return {label: (x[known], y[known]) for label, (x, y) in pairs.items() if (known := np.isfinite(y)).any()}


def _draw_field(
    run: Run, field: FineField, comparison: Comparison, wholes: dict[str, fem.Function], folder: Path | None
) -> None:
    def title(name: str) -> str:
        error = np.nan if name not in comparison else comparison[name].errors.get(field.name, np.nan)
        return f"{name}, {error:.2g} from Pu" if np.isfinite(error) else name

    prefix, coarse = f"models_{field.name}_" if section(field) else "models_", run.domain.mesh
    panels = {title(name): field.function(whole) for name, whole in wholes.items()}
    if coarse.topology.dim == 1:
        moment = f"t = {run.time:g}" if run.time else ""
        plot_lines(
            panels, coarse_mesh=coarse, title=moment, ylabel=field.name, **target(folder, f"{prefix}solution")
        )
        return
    alike = [title(name) for name in wholes if name not in comparison or not comparison[name].error > _WILD]
    options: dict[str, Any] = {"coarse_mesh": coarse, "shared_scale": alike, "as_figure": folder is not None}
    lines = list(panels) if field.role == "velocity" and coarse.topology.dim == 2 else []
    plot_fields(panels, streamlines=lines, **options, **target(folder, f"{prefix}solution"))
    derived = {title(name): run.forms.derived(whole, field.member) for name, whole in wholes.items()}
    for name, first in next(iter(derived.values())).items():
        panels = {label: each[name] for label, each in derived.items()}
        plot_fields(
            panels, signed=[] if first.ufl_shape else list(panels), **options, **target(folder, prefix + name)
        )
