"""The field files and pictures of a run."""

from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fevms.case.running.attempt import Attempt, scalar_part
from fevms.errors import InputError
from fevms.output import RenderError, plot_fields, plot_lines, write_fields
from fevms.projectors.projector import interpolated

_MOST_KERNELS_DRAWN = 6
_WILD = 2.5


class Results:
    """Chooses what to save and to draw."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem = attempt, attempt.problem

    def write_fields(self, folder: Path) -> None:
        """One file for each mesh."""
        attempt = self._attempt
        coarse = {"resolved": attempt.resolved, "missed": self._missed}
        fine = {"unresolved": self._unresolved, "total": attempt.total}
        fine |= {f"kernel_{number}": kernel for number, kernel in enumerate(attempt.kernels, 1)}
        if attempt.galerkin is not None:
            coarse["galerkin"] = attempt.galerkin
        if self._problem.case.coarse.projector == "mixed":
            coarse["resolved_flux"] = self._flux(attempt.solution.resolved)
            fine["unresolved_flux"] = self._flux(attempt.solution.unresolved)
        write_fields(folder / "coarse.pvtu", coarse)
        write_fields(folder / "fine.pvtu", fine)

    def draw(self, folder: Path | None) -> list[str]:
        """Save the pictures, or without a folder show them. Returns what the user should know."""
        try:
            (self._draw_lines if self._problem.dimension == 1 else self._draw_fields)(folder)
        except RenderError as error:
            return [f"no pictures were {'saved' if folder else 'shown'}. {error}"]
        return []

    def _draw_lines(self, folder: Path | None) -> None:
        attempt, mesh = self._attempt, self._problem.mesh
        curves = {
            "exact": self._exact,
            "ū + u′": attempt.total,
            "ū": attempt.resolved,
            "u′": self._unresolved,
        }
        curves["plain Galerkin"] = attempt.galerkin
        present = {label: curve for label, curve in curves.items() if curve is not None}
        plot_lines(present, coarse_mesh=mesh, title=self._title, ylabel="u", **_target(folder, "solution"))
        if kernels := self._kernels:
            curves = {label: kernel for label, (kernel, _) in kernels.items()}
            plot_lines(curves, coarse_mesh=mesh, title=self._title, ylabel="g′", **_target(folder, "kernels"))

    def _draw_fields(self, folder: Path | None) -> None:
        attempt, mesh = self._attempt, self._problem.mesh
        fields = {
            "ū, resolved": attempt.resolved,
            "u′, unresolved": self._unresolved,
            "ū + u′": attempt.total,
        }
        if attempt.galerkin is not None:
            fields["plain Galerkin"] = attempt.galerkin
        signed = ["u′, unresolved"]
        if self._exact is not None:
            error = fem.Function(attempt.total.function_space)
            error.x.array[:] = attempt.total.x.array - self._exact.x.array
            fields |= {"exact": self._exact, "ū + u′ − exact": error}
            signed.append("ū + u′ − exact")
        # One colour means one value, except in a solution so wild that it would flatten the others.
        limit = _WILD * _largest(attempt.total)
        alike = [name for name, field in fields.items() if name not in signed and _largest(field) <= limit]
        plot_fields(
            fields, coarse_mesh=mesh, signed=signed, shared_scale=alike, **_target(folder, "solution")
        )
        plot_fields({"RMS of u′ on each cell": self._missed}, coarse_mesh=mesh, **_target(folder, "missed"))
        if kernels := self._kernels:
            panels = {label: kernel for label, (kernel, _) in kernels.items()}
            sources = {label: source for label, (_, source) in kernels.items()}
            plot_fields(
                panels, coarse_mesh=mesh, signed=list(panels), point=sources, **_target(folder, "kernels")
            )

    @property
    def _title(self) -> str:
        coarse = self._problem.case.coarse
        return f"projector {coarse.projector}, degree {coarse.degree}"

    @property
    def _kernels(self) -> dict[str, tuple[fem.Function, tuple[float, ...]]]:
        pairs = zip(
            self._attempt.kernels[:_MOST_KERNELS_DRAWN], self._problem.case.output.kernels, strict=False
        )
        return {f"g′(·, s), s = {_point(source)}": (kernel, source) for kernel, source in pairs}

    @cached_property
    def _unresolved(self) -> fem.Function:
        return scalar_part(self._attempt.solution.unresolved)

    @cached_property
    def _missed(self) -> fem.Function:
        return self._attempt.scales.cell_rms(self._unresolved)

    @cached_property
    def _exact(self) -> fem.Function | None:
        """The exact solution in the fine space, if it is given and finite at every node."""
        exact = self._problem.case.equation.exact
        try:
            return exact and interpolated(
                self._attempt.total.function_space, self._attempt.builder.field(exact)
            )
        except InputError:
            return None

    def _flux(self, pair: fem.Function) -> fem.Function:
        """diffusion ∇u, which the mixed space holds in units of the typical diffusion."""
        flux = pair.sub(0).collapse()
        flux.x.array[:] *= self._attempt.survey.diffusion
        return flux


def _largest(field: fem.Function) -> float:
    return field.function_space.mesh.comm.allreduce(np.abs(field.x.array).max(initial=0), MPI.MAX)


def _point(source: tuple[float, ...]) -> str:
    text = ", ".join(f"{x:g}" for x in source)
    return f"({text})" if len(source) > 1 else text


def _target(folder: Path | None, name: str) -> dict:
    return {"show": True} if folder is None else {"path": folder / f"{name}.png"}
