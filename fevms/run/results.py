"""Takes a case from its file to its folder of results."""

import itertools
import json
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fevms.case.model import Case, GridData, Shape, TimeTable
from fevms.case.reader import read_case
from fevms.errors import FevmsError, InputError, InputWarning, warn
from fevms.meshes import Domain
from fevms.output.files import unwritable
from fevms.output.reading import stored_files
from fevms.output.staging import CHECKPOINT, STAGING, staged
from fevms.parallel import on_root
from fevms.run.checkpoints import Checkpoints, resumption_keys
from fevms.run.cost import cells_of, require_affordable
from fevms.run.diagnostics import WarningLog, blaming
from fevms.run.files import Files
from fevms.run.galerkin import GalerkinObserver
from fevms.run.history import RunHistory
from fevms.run.pictures import Film, Pictures
from fevms.run.run import Observer, Run, Stages
from fevms.run.statistics import ModelStatistics, statistics
from fevms.run.summary import summarize
from fevms.run.tolerance import choose_spaces
from fevms.run.translation import Translation, read_domain
from fevms.turbulence.spectra import box_periods


def run_case(
    path: Path,
    out: Path,
    comm: MPI.Comm,
    stages: Stages,
    with_fields: bool = True,
    guard: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> tuple[Run, dict[str, Any]]:
    """Solve the case in a file, publish its results in `out`, and return the run and its summary.

    Args:
        with_fields: Whether to write field files and pictures, and not the summary alone.
        guard: Wraps the work, inside the clean-up that needs all ranks.
    """
    log = WarningLog()
    try:
        with log.collecting():
            translation = _translated(on_root(comm, lambda: read_case(path)), comm, stages)
            case, stepping = translation.case, bool(translation.case.time and translation.case.time.end)
            inputs = on_root(comm, lambda: _inputs(case, translation.domain, out, with_fields))
            keys = on_root(comm, lambda: resumption_keys(case, inputs, with_fields)) if stepping else []
            with staged(out, comm, *keys, inputs=[path, *inputs]) as folder, guard():
                try:
                    run, observers = _prepared(translation, stages, folder, with_fields)
                    if stepping and not run.on_coarse_space:
                        observers.append(Checkpoints(folder, out, keys[0]))
                    run.execute(observers)
                except FevmsError:
                    on_root(comm, lambda: _remove_unless_resumable(folder))
                    raise
                _warn_of_meaningless_values(run)
                summary = summarize(run)
                summary["warnings"] = list(dict.fromkeys(map(str, (*log, *run.warnings))))
                summary["seconds"] = stages.seconds()
                on_root(comm, lambda: _write(summary, folder, out))
    except FevmsError as error:
        error.file = path
        raise
    return run, summary


def _prepared(
    translation: Translation, stages: Stages, folder: Path, with_fields: bool
) -> tuple[Run, list[Observer]]:
    """Return the run of a case on its final spaces, and its observers."""
    case, written, models = translation.case, folder if with_fields else None, []
    if case.models:
        from fevms.run.models import Models, ModelsOnly, check_models  # Most cases need not wait for these.

        of_models = ModelStatistics(written)
        models += [Models(written, of_models.observers_for), of_models]
        with stages("models"):
            check_models(translation)
        if case.solver.method == "models":
            return ModelsOnly(translation, stages), [*models]
    run, search = choose_spaces(translation, stages, written)
    return run, [*_observers(run, folder, with_fields), *statistics(case, written), *models, *search]


def _observers(run: Run, folder: Path, with_fields: bool) -> list[Observer]:
    """Return what follows a run, in an order in which each finds the results of those before it."""
    compared = run.case.output.probes or any(field.exact is not None for field in run.forms.fields.values())
    observers: list[Observer] = [GalerkinObserver()] if compared or with_fields else []
    observers.append(history := RunHistory())
    if not with_fields:
        return [*observers, Pictures(None, history)]
    observers += [Files(folder), Pictures(folder, history)]
    return [*observers, Film(folder)] if run.takes_steps and run.domain.mesh.topology.dim < 3 else observers


def _translated(case: Case, comm: MPI.Comm, stages: Stages) -> Translation:
    for notice in case.notices:
        warn(InputWarning, notice)
    has_fine = case.solver.method != "models"
    if has_fine and isinstance(case.mesh, Shape):  # a mesh that is too large takes long to build
        require_affordable(case, comm, case.mesh.cell_type, cells_of(case.mesh))
    with stages("mesh"):
        translation = Translation(case, read_domain(case, comm))
    if case.output.spectrum:
        with blaming("output.spectrum"):
            box_periods(translation.domain.mesh)
    topology = translation.domain.mesh.topology
    if has_fine:
        require_affordable(case, comm, topology.cell_name(), topology.index_map(topology.dim).size_global)
    return translation


def _inputs(case: Case, domain: Domain, out: Path, with_fields: bool) -> list[Path]:
    """Return every file that the case reads, and refuse at once if one is sure to be among the results."""
    files = [*domain.files, *(stored_files(case.start) if case.start else ())]
    files += [data.path for data in case.data if isinstance(data, GridData)]
    files += [data.rows for data in case.data if isinstance(data, TimeTable) and isinstance(data.rows, Path)]
    written = [out / name for name in ("fine.pvtu", "fine_steps") if with_fields]
    written += [out / "mesh.msh"] if with_fields and case.coarse.tolerance else []
    for file, place in itertools.product(files, [*written, out / STAGING]):
        if file.resolve().is_relative_to(place.resolve()):
            raise InputError(
                f"'{file}' is an input of this run, and a result would replace it. Copy it elsewhere, or "
                "choose another folder with --out."
            )
    return files


def _remove_unless_resumable(folder: Path) -> None:
    """Leave nothing behind of a run that has failed before its first checkpoint."""
    if not (folder / CHECKPOINT).exists():
        shutil.rmtree(folder, ignore_errors=True)


def _warn_of_meaningless_values(run: Run) -> None:
    output, nesting = run.case.output, run.scales.nesting
    peaks = [("g′ is infinite at its source", point) for point in output.kernels]
    peaks += [(f"{m.name} is infinite at the well", well.at) for m in run.case.members for well in m.wells]
    for what, point in peaks:
        if len(point) > 1 and point in output.probes:
            warn(InputWarning, f"{what} {list(point)}, so its value at that probe means nothing.")
    if (
        run.case.solver.method != "models"
        and nesting.nested
        and nesting.dofs.layout.size == nesting.transfer.coarse.layout.size
    ):
        warn(
            InputWarning,
            "the fine space is no larger than the coarse one, so u′ says nothing. Raise fine.refine.",
        )


def _write(summary: dict[str, Any], folder: Path, out: Path) -> None:
    try:
        (folder / "summary.json").write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
    except OSError as error:
        raise unwritable(out, error) from error
