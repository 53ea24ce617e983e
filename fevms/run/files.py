"""The field files of a run, and its samples."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fevms.equations.fields import FineField
from fevms.output import Series, write_fields
from fevms.output.files import replacing
from fevms.output.functions import Field
from fevms.parallel import on_root
from fevms.run.measures import section
from fevms.run.run import Observer, Run
from fevms.subgrid.closure_term import ClosureTerm

_MESHES = ("coarse", "fine")


class Files(Observer):
    """Writes one file for each mesh at the end and, in a run with steps, a series at the output times."""

    name = "files"

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def start(self, run: Run) -> None:
        self._series = [Series(self._folder / f"{mesh}.pvd", resume=True) for mesh in _MESHES]

    def observe(self, run: Run) -> None:
        if run.takes_steps and run.at_output:
            for series, fields in zip(self._series, _fields(run), strict=True):
                series.write(fields, run.time)
            self._write_samples(run, f"samples/{run.step:06d}.npz")

    def restore(self, run: Run, saved: Any, path: Path) -> None:
        def remove_later_samples() -> None:  # steps that adapt may be numbered otherwise the second time
            for file in self._folder.glob("samples/*.npz"):
                if file.stem.isdecimal() and int(file.stem) > run.step:
                    file.unlink()

        on_root(run.comm, remove_later_samples)

    def finish(self, run: Run) -> None:
        with run.stages("fields"):
            coarse, fine = _fields(run)
            for field, source, axis, function in run.kernels:
                fine[array_name(field, f"kernel_{source + 1}{axis}")] = field.function(function)
            for mesh, fields in zip(_MESHES, (coarse, fine), strict=True):
                write_fields(self._folder / f"{mesh}.pvtu", fields)
            if not run.takes_steps:
                self._write_samples(run, "samples.npz")

    def _write_samples(self, run: Run, name: str) -> None:
        if not run.case.output.samples or (term := run.closure_term) is None:
            return
        samples: dict[str, Any] = term.samples()
        if run.evolution is not None:
            samples["time"] = run.time

        def save() -> None:
            with replacing(self._folder / name) as draft, draft.open("wb") as stream:
                np.savez(stream, **samples)

        on_root(run.comm, save)


def array_name(field: FineField, scale: str) -> str:
    """Return the name of a scale of a field: total, total_pressure beside it, or T_total for [field.T]."""
    if field.auxiliary:
        return f"{scale}_{field.role}"
    return f"{field.name}_{scale}" if section(field) else scale


def drain_map(run: Run, term: ClosureTerm, field: FineField) -> fem.Function:
    """Return the drain per volume of the equation whose main field this is."""
    return term.drain_map([i for each in run.forms.blocks[field.member].fields for i in each.components])


def _fields(run: Run) -> tuple[dict[str, Field], dict[str, Field]]:
    """Return the fields on the coarse mesh, and those on the fine one."""
    solution, term = run.solution, run.closure_term
    coarse = fields_by_scale(run, {"resolved": solution.resolved, "galerkin": run.galerkin})
    fine = fields_by_scale(run, {"unresolved": solution.unresolved, "total": solution.total})
    for field in run.forms.fields.values():
        if not field.auxiliary:
            coarse[array_name(field, "missed")] = run.scales.cell_rms(fine[array_name(field, "unresolved")])
            if term is not None:
                coarse[array_name(field, "closure")] = field.function(term.field)
                coarse[array_name(field, "drain")] = drain_map(run, term, field)
    return coarse, fine


def fields_by_scale(run: Run, scales: dict[str, fem.Function | None]) -> dict[str, Field]:
    """Return each field of some Functions, and what is derived from it, under the names of their arrays."""
    arrays: dict[str, Field] = {}
    for scale, whole in scales.items():
        for field in run.forms.fields.values() if whole is not None else ():
            arrays[array_name(field, scale)] = function = field.function(whole)
            if field.auxiliary and not run.knows_pressure:
                function.x.array[:] = np.nan
            if field.role == "flux":
                function.x.array[:] *= float(field.scale)
            if field.name == field.member:
                derived = run.forms.derived(whole, field.name)
                arrays |= {f"{array_name(field, scale)}_{name}": each for name, each in derived.items()}
    return arrays
