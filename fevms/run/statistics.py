"""The statistics of a turbulent run: spectra, averages over time, and the divergence of a snapshot."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fevms.case.model import Case
from fevms.equations.fields import FineField
from fevms.errors import FevmsWarning, warn
from fevms.output import RenderError, plot_fields, plot_lines, write_fields
from fevms.run.charts import plot_once, symbols, target
from fevms.run.files import array_name
from fevms.run.measures import declared_fields, listed, section
from fevms.run.run import Observer, Run
from fevms.scales.points import evaluate
from fevms.turbulence.averages import Averages, Profiles, profile_axis
from fevms.turbulence.snapshot import relative_divergence, warn_of_divergence
from fevms.turbulence.spectra import spectrum

type _Spectra = dict[str, dict[str, list[float]]]

# A spectrum's picture shows so many powers of ten. The inertial ranges are Kolmogorov's in 3D, the cascade
# of enstrophy in 2D, and the shocks of Burgers' equation in 1D.
_DECADES, _SLOPES = 12, {1: -2, 2: -3, 3: -5 / 3}


def statistics(
    case: Case, folder: Path | None, scales: Sequence[str] = ("total", "resolved")
) -> list[Observer]:
    """Return the observers that a case asks for.

    Args:
        folder: Where their files and pictures go, if there are to be any.
        scales: The parts of the solution that they look at. A model's coarse run has only "resolved".
    """
    wanted = {
        Spectra: case.output.spectrum,
        TimeAverages: case.output.average_from is not None,
        Divergence: case.time is not None and case.time.end == 0,
    }
    return [kind(folder, scales) for kind, is_wanted in wanted.items() if is_wanted]


class _Statistic(Observer):
    """Finds its numbers for each field when the run has finished, and puts them in the summary."""

    key: str

    def __init__(self, folder: Path | None, scales: Sequence[str]) -> None:
        self._folder, self._scales = folder, scales
        self._entries: dict[FineField, dict[str, Any]] = {}

    def summary(self, run: Run) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        for field, entries in self._entries.items():
            place = summary.setdefault("fields", {}).setdefault(field.name, {}) if section(field) else summary
            place[self.key] = entries
        return summary

    def _functions(self, run: Run, field: FineField) -> dict[str, fem.Function]:
        return {scale: field.function(getattr(run.solution, scale)) for scale in self._scales}


class Divergence(_Statistic):
    """Tells how far the velocity of a snapshot is from free of divergence."""

    key = "divergence"

    def finish(self, run: Run) -> None:
        for field in _main_fields(run):
            if field.role == "velocity":
                found = {scale: relative_divergence(u) for scale, u in self._functions(run, field).items()}
                warn_of_divergence(found.get("total", 0.0))
                self._entries[field] = found


class Spectra(_Statistic):
    """Takes the energy spectra of the last state."""

    key = "spectrum"

    def finish(self, run: Run) -> None:
        for field in _main_fields(run):
            functions = self._functions(run, field)
            # On the fine mesh, ū gets the wavenumbers of u.
            functions["resolved"] = field.function(run.scales.to_fine(run.solution.resolved))
            spectra = {scale: spectrum(u) for scale, u in functions.items()}
            self._entries[field] = {scale: listed(each.energy) for scale, each in spectra.items()} | {
                "beyond": {scale: each.beyond for scale, each in spectra.items()},
                "unit": spectra["resolved"].unit,
            }
        if self._folder is not None:
            _draw_spectra(run, self.curves(), target(self._folder, "spectrum"))

    def show(self, run: Run) -> None:
        _draw_spectra(run, self.curves(), target(None, "spectrum"))

    def curves(self, name: str | None = None) -> _Spectra:
        """Return each field's spectra under the symbols of the scales, or under a model's name."""
        return {
            field.name: {name or _label(field, scale): entries[scale] for scale in self._scales}
            for field, entries in self._entries.items()
        }


class ModelStatistics(Observer):
    """Gives the run of each model its statistics and, after `Models`, draws all their spectra together."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._spectra: dict[str, Spectra] = {}

    def observers_for(self, run: Any, folder: Path | None) -> list[Observer]:
        """Return the observers of a `ModelRun`."""
        observers = statistics(run.case, folder, scales=("resolved",))
        for each in observers:
            if isinstance(each, Spectra):
                self._spectra[run.coarse.name] = each
        return observers

    def finish(self, run: Run) -> None:
        if self._folder is not None:
            self._draw(run, self._folder)

    def show(self, run: Run) -> None:
        self._draw(run, None)

    def _draw(self, run: Run, folder: Path | None) -> None:
        truth = [each.curves() for each in run.observers if isinstance(each, Spectra)]
        together: _Spectra = {}
        for spectra in [*truth, *(each.curves(name) for name, each in self._spectra.items())]:
            for field, curves in spectra.items():
                together.setdefault(field, {}).update(curves)
        _draw_spectra(run, together, target(folder, "models_spectrum"))


class TimeAverages(_Statistic):
    """Averages every state from a time on."""

    name = key = "averages"

    def start(self, run: Run) -> None:
        self._averages = {
            field: {
                scale: Averages(u, run.time, start=run.case.output.average_from)
                for scale, u in self._functions(run, field).items()
            }
            for field in _main_fields(run)
        }

    def observe(self, run: Run) -> None:
        for field, averages in self._averages.items():
            for scale, u in self._functions(run, field).items():
                if run.time > averages[scale].time:
                    averages[scale].add(u, run.time)

    def save(self, run: Run, path: Path) -> Any:
        for file, averages in self._files(path).items():
            averages.save(file)

    def restore(self, run: Run, saved: Any, path: Path) -> None:
        for file, averages in self._files(path).items():
            averages.restore(file)

    def finish(self, run: Run) -> None:
        axis = profile_axis(run.domain.mesh)
        self._profiles: dict[FineField, dict[str, Profiles]] = {}
        for field, averages in self._averages.items():
            moments = {"volume": {scale: each.over_volume() for scale, each in averages.items()}}
            moments["probes"] = {scale: _at_probes(run, each) for scale, each in averages.items()}
            if axis:
                profiles, position = self._profiles.setdefault(field, {}), None
                for scale, each in averages.items():
                    profiles[scale] = each.profiles(axis, position)
                    position = profiles[scale].position
                moments["profiles"] = {
                    scale: (each.mean, each.covariance) for scale, each in profiles.items()
                }
            entries: dict[str, Any] = {"from": run.case.output.average_from, "to": run.time}
            self._entries[field] = entries
            for group, pairs in moments.items():
                entries[group] = {
                    name: {scale: listed(np.asarray(pair[index])) for scale, pair in pairs.items()}
                    for index, name in enumerate(("mean", "covariance"))
                }
            if axis:
                entries["profiles"] |= {"axis": axis, "position": listed(np.asarray(position))}
        if self._folder is not None:
            self._write(self._folder)
            self._draw(run, self._folder)

    def show(self, run: Run) -> None:
        self._draw(run, None)

    def _files(self, path: Path) -> dict[str, Averages]:
        return {
            f"{path}.{array_name(field, scale)}": each
            for field, averages in self._averages.items()
            for scale, each in averages.items()
        }

    def _write(self, folder: Path) -> None:
        for scale in self._scales:
            arrays = {
                f"{array_name(field, scale)}_{name}": function
                for field, averages in self._averages.items()
                for name, function in {"mean": averages[scale].mean, **averages[scale].covariance}.items()
            }
            write_fields(folder / f"{'fine' if scale == 'total' else 'coarse'}_averages.pvtu", arrays)

    def _draw(self, run: Run, folder: Path | None) -> None:
        for field, averages in self._averages.items():
            prefix = f"{field.name}_" if section(field) else ""
            if profiles := self._profiles.get(field):
                panels = _profile_panels(field, profiles)
                plot_once(
                    run.comm, panels, xlabel=profiles["resolved"].axis, **target(folder, f"{prefix}profiles")
                )
            means = {f"mean of {_label(field, scale)}": each.mean for scale, each in averages.items()}
            variances = {
                f"variance of {_label(field, scale)}": sum(
                    part for name, part in each.covariance.items() if name in ("xx", "yy", "zz", "variance")
                )
                for scale, each in averages.items()
            }
            where = target(folder, f"{prefix}averages") | {"coarse_mesh": run.domain.mesh}
            try:
                if run.domain.mesh.topology.dim == 1:
                    plot_lines({"mean over time": means, "variance over time": variances}, **where)
                else:
                    plot_fields(means | variances, shared_scale=list(means), as_figure=bool(folder), **where)
            except RenderError as error:
                warn(FevmsWarning, f"the averages were not drawn. {error}")


def _main_fields(run: Run) -> list[FineField]:
    return [field for field in declared_fields(run) if not field.auxiliary]


def _label(field: FineField, scale: str) -> str:
    return field.name if scale == "total" else symbols(field)[0]


def _draw_spectra(run: Run, spectra: _Spectra, where: dict[str, Any]) -> None:
    panels = {
        f"energy spectrum of {field}{f' at t = {run.time:g}' if run.case.time else ''}": {
            label: (np.arange(1, len(energy)), energy[1:]) for label, energy in curves.items()
        }
        for field, curves in spectra.items()
        if any(next(iter(curves.values()))[1:])
    }
    if panels:
        slopes = [] if run.forms.linear else [_SLOPES[run.domain.mesh.topology.dim]]
        labels = {"xlabel": "wavenumber k", "ylabel": "E(k)"}
        plot_once(run.comm, panels, log="xy", slopes=slopes, decades=_DECADES, **labels, **where)


def _at_probes(run: Run, averages: Averages) -> tuple[np.ndarray, np.ndarray]:
    if not (probes := run.case.output.probes):
        return np.zeros(0), np.zeros(0)
    products = np.column_stack([evaluate(each, np.array(probes)) for each in averages.covariance.values()])
    return evaluate(averages.mean, np.array(probes)), averages.as_matrices(products)


def _profile_panels(field: FineField, profiles: dict[str, Profiles]) -> dict[str, dict]:
    """Return a scalar's mean and variance, or a vector's fastest mean, its variances and its shear stress."""
    first = next(iter(profiles.values()))
    shown: dict[str, tuple[int, ...]] = {"mean": (), "variance": ()}
    if field.shape:
        along, across = int(np.nanmax(np.abs(first.mean), axis=0).argmax()), "xyz".index(first.axis)
        pairs = [*((i, i) for i in range(field.shape[0])), (min(along, across), max(along, across))]
        shown = {f"mean along {'xyz'[along]}": (along,)}
        shown |= {f"Reynolds stress {'xyz'[i]}{'xyz'[j]}": (i, j) for i, j in pairs}
    return {
        title: {
            _label(field, scale): (each.position, (each.covariance if order else each.mean)[:, *index])  # type: ignore[arg-type]
            for scale, each in profiles.items()
        }
        for order, (title, index) in enumerate(shown.items())
    }
