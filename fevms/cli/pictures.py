"""The pictures of a run's fields."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.cli import charts
from fevms.cli.files import named_kernels
from fevms.errors import InputError
from fevms.output import Animation, RenderError, plot_fields, plot_lines
from fevms.output.functions import Field
from fevms.run.attempt import Attempt
from fevms.run.fields import main_field, other_field
from fevms.run.history import spread
from fevms.run.run import Result

_MOST_KERNELS_DRAWN = 6
_WILD, _NOISE = 2.5, 1e-10
_LOGARITHMIC_FROM = 50
_FRAMES = 40
_RESOLVED, _UNRESOLVED, _TOTAL, _PLAIN = "ū, resolved", "u′, unresolved", "ū + u′", "plain Galerkin"


def draw(result: Result, folder: Path | None) -> None:
    """Save the pictures, or without a folder show them."""
    charts.draw(result, folder)
    try:
        _Pictures(result.attempt, folder).draw()
    except RenderError as error:
        warnings.warn(
            f"no pictures of the fields were {'saved' if folder else 'shown'}. {error}", stacklevel=2
        )


class Film:
    """The animation of ū and u′: a sink of a run in time, in 1D and 2D."""

    needs_galerkin = False

    def __init__(self, folder: Path) -> None:
        self._path = folder / "scales.gif"
        self._animation: Animation | None = None

    def start(self, attempt: Attempt, resume: bool) -> None:
        problem = attempt.problem
        if problem.dimension < 3 and attempt.stepping is not None:
            self._steps, signed = (
                spread(attempt.stepping.steps, _FRAMES),
                [_UNRESOLVED] * (not problem.is_flow),
            )
            self._animation = Animation(self._path, coarse_mesh=problem.mesh, signed=signed, resume=resume)

    def take(self, attempt: Attempt, step: int) -> None:
        if self._animation is not None and step in self._steps:
            fields = {
                name: main_field(attempt.problem, f) for name, f in _scales(attempt, plain=False).items()
            }
            if attempt.problem.dimension == 1:  # each curve gets the style that it has in solution.png
                fields = {_TOTAL: fields[_TOTAL]} | fields
            self._animation.add(fields, attempt.solution.time or 0.0)

    def save(self) -> None:
        if self._animation is not None:
            self._animation.save()


class _Pictures:
    def __init__(self, attempt: Attempt, folder: Path | None) -> None:
        self._attempt, self._problem, self._folder = attempt, attempt.problem, folder
        self._fields = {name: main_field(self._problem, f) for name, f in _scales(attempt).items()}

    def draw(self) -> None:
        attempt, problem = self._attempt, self._problem
        if problem.is_flow:
            self._flow()
        elif problem.dimension > 1:
            self._transport()
        else:
            curves = {"exact": self._exact(), _TOTAL: None} | self._fields
            self._panels(
                "solution", {name: curve for name, curve in curves.items() if curve is not None}, "u"
            )
        if problem.dimension > 1:
            self._panels(
                "missed", {"RMS of u′ on each cell": attempt.scales.cell_rms(self._fields[_UNRESOLVED])}
            )
        if (term := attempt.closure_term) is not None:
            field = {"closure term m": main_field(problem, term.field)}
            self._panels("closure", field, "m", signed=[] if problem.is_flow else list(field))
        self._coefficient()
        self._kernels()

    def _transport(self) -> None:
        fields, signed = dict(self._fields), [_UNRESOLVED]
        if (exact := self._exact()) is not None:
            error = fields[_TOTAL].copy()
            error.x.array[:] -= exact.x.array
            fields |= {"exact": exact, "ū + u′ − exact": error}
            signed.append("ū + u′ − exact")
        self._panels("solution", fields, signed=signed, shared_scale=_alike(fields, signed))

    def _flow(self) -> None:
        velocities, flat = self._fields, self._problem.dimension == 2
        _drop_noise(velocities[_UNRESOLVED], velocities[_TOTAL])
        alike = _alike(velocities, [_UNRESOLVED])
        self._panels("solution", velocities, shared_scale=alike, streamlines=list(velocities) * flat)
        vorticities = {f"vorticity of {_short(name)}": ufl.curl(u) for name, u in velocities.items()}
        shared = [f"vorticity of {_short(name)}" for name in alike]
        self._panels("vorticity", vorticities, signed=list(vorticities) * flat, shared_scale=shared)
        titles = {_RESOLVED: "p̄, resolved", _UNRESOLVED: "p′, unresolved", _TOTAL: "p̄ + p′", _PLAIN: _PLAIN}
        pressures = {
            titles[name]: other_field(self._problem, f) for name, f in _scales(self._attempt).items()
        }
        _drop_noise(pressures[titles[_UNRESOLVED]], pressures[titles[_TOTAL]])
        shared = [titles[name] for name in alike]
        self._panels("pressure", pressures, signed=list(pressures), shared_scale=shared)

    def _coefficient(self) -> None:
        """The diffusion or the viscosity, if it varies."""
        name, forms = "viscosity" if self._problem.is_flow else "diffusion", self._attempt.forms
        if (formula := forms.terms.values[name]).uniform:
            return
        field = formula.expression
        if field.ufl_shape:
            name, field = f"{name}, mean of the diagonal", ufl.tr(field) / field.ufl_shape[0]
        wide = forms.terms.contrast(field) > _LOGARITHMIC_FROM
        self._panels("coefficient", {name: field}, name, log=[name] * wide)

    def _kernels(self) -> None:
        sources, panels, points = self._problem.case.output.kernels, {}, {}
        for name, kernel in list(named_kernels(self._attempt).items())[:_MOST_KERNELS_DRAWN]:
            source, axis = sources[int(name.rstrip("xyz")) - 1], name.lstrip("0123456789")
            place = ", ".join(f"{x:g}" for x in source)
            title = f"g′(·, s), s = {f'({place})' if len(source) > 1 else place}" + f", along {axis}" * len(
                axis
            )
            panels[title], points[title] = kernel, source
        if panels:
            self._panels(
                "kernels", panels, "g′", signed=[] if self._problem.is_flow else list(panels), point=points
            )

    def _panels(self, name: str, fields: dict[str, Field], ylabel: str = "", **options: Any) -> None:
        """A panel for each field or, in 1D, one panel with a curve for each."""
        problem, target = self._problem, charts.target(self._folder, name)
        if problem.dimension > 1:
            plot_fields(
                fields, coarse_mesh=problem.mesh, as_figure=self._folder is not None, **options, **target
            )
            return
        coarse, time = problem.case.coarse, self._attempt.solution.time
        title = f"projector {coarse.projector}, degree {coarse.degree}" + (f", t = {time:g}" if time else "")
        log = "y" * bool(options.get("log"))
        plot_lines(fields, coarse_mesh=problem.mesh, title=title, ylabel=ylabel, log=log, **target)

    def _exact(self) -> fem.Function | None:
        """The exact solution in the fine space, if it is given and finite at every node."""
        terms, exact = self._attempt.forms.terms, backend.new_function(self._attempt.scales.fine, "exact")
        try:
            terms.field.interpolate(terms.values["exact"], exact)
        except (KeyError, InputError):
            return None
        return main_field(self._problem, exact)


def _scales(attempt: Attempt, plain: bool = True) -> dict[str, fem.Function]:
    solution = attempt.solution
    functions = {_RESOLVED: solution.resolved, _UNRESOLVED: solution.unresolved, _TOTAL: solution.total}
    return functions | ({_PLAIN: attempt.galerkin} if plain and attempt.galerkin is not None else {})


def _alike(fields: dict[str, fem.Function], apart: Collection[str]) -> list[str]:
    """One colour means one value, except in a solution so wild that it would flatten the others."""
    limit = _WILD * _largest(fields[_TOTAL])
    return [name for name, field in fields.items() if name not in apart and _largest(field) <= limit]


def _drop_noise(unresolved: fem.Function, total: fem.Function) -> None:
    """Set a copy of the fine scales to zero if it is only round-off, which would be drawn as eddies."""
    if _largest(unresolved) < _NOISE * _largest(total):
        unresolved.x.array[:] = 0


def _largest(field: fem.Function) -> float:
    return field.function_space.mesh.comm.allreduce(np.abs(field.x.array).max(initial=0), MPI.MAX)


def _short(title: str) -> str:
    return title.partition(",")[0]
