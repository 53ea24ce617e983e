"""The field files of a run."""

from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fevms import meshes
from fevms.output import Series, write_fields
from fevms.output.files import replacing
from fevms.output.functions import Field
from fevms.parallel import on_root
from fevms.run.attempt import Attempt
from fevms.run.fields import main_field, other_field
from fevms.run.recording import output_steps
from fevms.run.run import Result


class Files:
    """Writes the fields at the end and, as a sink of a run in time, at its output steps."""

    needs_galerkin = True

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def start(self, attempt: Attempt, resume: bool) -> None:
        assert attempt.stepping is not None
        self._steps = output_steps(attempt.problem.case, attempt.stepping.steps)
        self._series = [Series(self._folder / f"{name}.pvd", resume=resume) for name in ("coarse", "fine")]

    def take(self, attempt: Attempt, step: int) -> None:
        if step in self._steps:
            for series, fields in zip(self._series, _fields(attempt), strict=True):
                series.write(fields, attempt.solution.time or 0.0)
            self._write_samples(attempt, f"samples/{step:06d}.npz")

    def write(self, result: Result) -> None:
        """One file for each mesh."""
        attempt, problem = result.attempt, result.attempt.problem
        coarse, fine = _fields(attempt)
        if problem.is_flow:
            for fields in (coarse, fine):
                velocities = [name for name in fields if f"{name}_pressure" in fields]
                fields |= {f"{name}_vorticity": ufl.curl(fields[name]) for name in velocities}
        fine |= {f"kernel_{name}": kernel for name, kernel in named_kernels(attempt).items()}
        write_fields(self._folder / "coarse.pvtu", coarse)
        write_fields(self._folder / "fine.pvtu", fine)
        if attempt.stepping is None:
            self._write_samples(attempt, "samples.npz")
        if result.coarse is not None:
            meshes.write_mesh(self._folder / "mesh.msh", problem.domain)

    def _write_samples(self, attempt: Attempt, name: str) -> None:
        if not attempt.problem.case.output.samples or (term := attempt.closure_term) is None:
            return
        samples: dict[str, Any] = term.samples()
        if attempt.stepping is not None:
            samples["time"] = attempt.solution.time

        def save() -> None:
            with replacing(self._folder / name) as draft, draft.open("wb") as stream:
                np.savez(stream, **samples)

        on_root(attempt.problem.comm, save)


def named_kernels(attempt: Attempt) -> dict[str, fem.Function]:
    """The kernels' field u by number. In a flow, "2x" is that of a force along x at the second source."""
    problem = attempt.problem
    axes = "xyz"[: problem.dimension] if problem.is_flow else [""]
    names = [f"{number + 1}{axis}" for number in range(len(problem.case.output.kernels)) for axis in axes]
    return {name: main_field(problem, kernel) for name, kernel in zip(names, attempt.kernels, strict=True)}


def _fields(attempt: Attempt) -> tuple[dict[str, Field], dict[str, Field]]:
    """Those on the coarse mesh, and those on the fine one."""
    problem, solution = attempt.problem, attempt.solution

    def split(functions: dict[str, fem.Function | None]) -> dict[str, Field]:
        fields: dict[str, Field] = {}
        for name, function in functions.items():
            if function is None:
                continue
            fields[name] = main_field(problem, function)
            if problem.is_flow:
                fields[f"{name}_pressure"] = other_field(problem, function)
            elif "flux" in attempt.forms.fields and name in ("resolved", "unresolved"):
                fields[f"{name}_flux"] = flux = other_field(problem, function)
                flux.x.array[:] *= attempt.forms.fields["flux"].scale.value  # its unit in the mixed space
        return fields

    coarse = split({"resolved": solution.resolved, "galerkin": attempt.galerkin})
    fine = split({"unresolved": solution.unresolved, "total": solution.total})
    coarse["missed"] = attempt.scales.cell_rms(fine["unresolved"])
    if (term := attempt.closure_term) is not None:
        coarse["closure"] = main_field(problem, term.field)
    return coarse, fine
