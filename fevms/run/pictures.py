"""The pictures of a run's fields, and their animation."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.sizes import largest_magnitude
from fevms.equations.fields import FineField
from fevms.errors import FevmsWarning, InputError, warn
from fevms.output import Animation, RenderError, plot_fields, plot_lines, plot_vortices
from fevms.output.functions import Field
from fevms.run.charts import draw_history, symbols, target
from fevms.run.files import drain_map
from fevms.run.history import RunHistory
from fevms.run.measures import declared_fields, section
from fevms.run.run import Observer, Run
from fevms.scales.formula import Formula

_MOST_KERNELS_DRAWN = 6
# A field this many times as large as ū + u′ gets a colour scale of its own.
_WILD = 2.5
# Fine scales below this share of ū + u′ are round-off, which would be drawn as eddies.
_NOISE = 1e-10
# The contrast from which a coefficient is drawn on a logarithmic scale.
_LOGARITHMIC_FROM = 50
_FRAMES = 40


class Film(Observer):
    """Animates ū, u′ and their sum for each field, in 1D and 2D."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def start(self, run: Run) -> None:
        self._frame = -1
        self._animations = {
            field.name: Animation(
                self._folder / f"{_prefix(field)}scales.gif",
                coarse_mesh=run.domain.mesh,
                signed=[] if field.shape else [_titles(field)["unresolved"]],
                resume=True,
            )
            for field in declared_fields(run)
            if not field.auxiliary
        }

    def observe(self, run: Run) -> None:
        """Take the first state at or after the time of each frame."""
        assert run.case.time is not None
        frame = int(round(_FRAMES * run.time / run.case.time.end, 6))
        if frame > self._frame:
            self._frame = frame
            for name, animation in self._animations.items():
                field = run.forms.fields[name]
                # Curves take their styles in the order that solution.png has.
                flat = run.domain.mesh.topology.dim == 2
                order = ("resolved", "unresolved", "total") if flat else ("total", "resolved", "unresolved")
                scales = {_titles(field)[each]: field.function(getattr(run.solution, each)) for each in order}
                animation.add(scales, run.time)

    def finish(self, run: Run) -> None:
        with run.stages("pictures"):
            self.observe(run)  # a run that went on from its last state has seen none
            for animation in self._animations.values():
                animation.save()


class Pictures(Observer):
    """Draws the history and the last state. Without a folder, it draws them only to show them."""

    def __init__(self, folder: Path | None, history: RunHistory) -> None:
        self._folder, self._history = folder, history

    def finish(self, run: Run) -> None:
        if self._folder is not None:
            with run.stages("pictures"):
                self._draw(run, self._folder)

    def show(self, run: Run) -> None:
        self._draw(run, None)

    def _draw(self, run: Run, folder: Path | None) -> None:
        if run.takes_steps:
            draw_history(run, self._history, folder)
        try:
            for field in declared_fields(run):
                if run.knows_pressure or not field.auxiliary:
                    _FieldPictures(run, field, folder).draw()
        except RenderError as error:
            warn(FevmsWarning, f"no pictures of the fields were {'saved' if folder else 'shown'}. {error}")


class _FieldPictures:
    """The pictures of one field."""

    def __init__(self, run: Run, field: FineField, folder: Path | None) -> None:
        self._run, self._field, self._folder = run, field, folder
        self._dimension, self._titles = run.domain.mesh.topology.dim, _titles(field)
        solution = run.solution
        scales = {"resolved": solution.resolved, "unresolved": solution.unresolved, "total": solution.total}
        scales |= {} if run.galerkin is None else {"galerkin": run.galerkin}
        self._peak = _largest(field.function(solution.total))
        if _largest(field.function(solution.unresolved)) < _NOISE * self._peak:
            scales["unresolved"] = backend.new_function(solution.unresolved.function_space)
        self._wholes = scales
        self._panels = {self._titles[name]: field.function(whole) for name, whole in scales.items()}

    def draw(self) -> None:
        run, field, unresolved = self._run, self._field, self._titles["unresolved"]
        alike = self._alike(self._panels, [unresolved])
        if field.auxiliary:
            self._plot(field.title, self._panels, field.name, signed=list(self._panels), shared_scale=alike)
            return
        if field.shape:
            self._vector(alike)
        else:
            self._scalar()
        if self._dimension > 1:
            self._plot(
                "missed",
                {f"RMS of {field.name}′ on each cell": run.scales.cell_rms(self._panels[unresolved])},
            )
        if (term := run.closure_term) is not None:
            title = f"closure term m of {field.name}" if section(field) else "closure term m"
            self._plot(
                "closure", {title: field.function(term.field)}, "m", signed=[] if field.shape else [title]
            )
            title = f"drain per volume into {symbols(field)[1]}; below 0, backscatter"
            self._plot("drain", {title: drain_map(run, term, field)}, "drain per volume", signed=[title])
        if field.name == field.member:
            self._derived(alike)
            self._coefficient()
        self._kernels()

    def _scalar(self) -> None:
        panels, total, signed = dict(self._panels), self._titles["total"], [self._titles["unresolved"]]
        exact = self._exact()
        if self._dimension == 1:
            panels = ({} if exact is None else {"exact": exact}) | {total: panels[total]} | panels
        elif exact is not None:
            error = panels[total].copy()
            error.x.array[:] -= exact.x.array
            panels |= {"exact": exact, f"{total} − exact": error}
            signed.append(f"{total} − exact")
        self._plot(
            "solution", panels, self._field.name, signed=signed, shared_scale=self._alike(panels, signed)
        )

    def _vector(self, alike: list[str]) -> None:
        streamlines = list(self._panels) if self._field.role == "velocity" and self._dimension == 2 else []
        self._plot("solution", self._panels, shared_scale=alike, streamlines=streamlines)
        if self._field.role == "velocity" and self._dimension == 3:
            titles = [self._titles[scale] for scale in ("total", "resolved")]
            flows = {title.partition(",")[0]: self._panels[title] for title in titles}
            where = target(self._folder, _prefix(self._field) + "vortices")
            plot_vortices(flows, as_figure=self._folder is not None, **where)

    def _derived(self, alike: list[str]) -> None:
        """Draw what the equation derives from the field, such as the vorticity, for each scale."""
        derived = {
            self._titles[scale]: self._run.forms.derived(whole, self._field.name)
            for scale, whole in self._wholes.items()
        }
        for name in derived[self._titles["total"]]:
            titles = {title: f"{name} of {title.partition(',')[0]}" for title in derived}
            panels = {titles[title]: each[name] for title, each in derived.items()}
            signed = [title for title, values in panels.items() if not values.ufl_shape]
            self._plot(name, panels, name, signed=signed, shared_scale=[titles[title] for title in alike])

    def _coefficient(self) -> None:
        """Draw the diffusion or the viscosity, if it varies."""
        terms = self._run.forms.blocks[self._field.member]
        if (name := terms.equation.diffusivity) not in terms.values or terms.values[name].uniform:
            return
        values = terms[name]
        if values.ufl_shape:
            name, values = f"{name}, mean of the diagonal", ufl.tr(values) / values.ufl_shape[0]
        wide = terms.contrast(values) > _LOGARITHMIC_FROM
        self._plot("coefficient", {name: values}, name, log=[name] if wide else [])

    def _exact(self) -> fem.Function | None:
        """Return the exact solution in the fine space, if it is given and finite at every node."""
        if self._field.exact is None:
            return None
        whole = backend.new_function(self._run.scales.fine, "exact")
        try:
            self._field.interpolate(Formula("exact", self._field.exact), whole)
        except InputError:
            return None
        return self._field.function(whole)

    def _kernels(self) -> None:
        field, panels, points = self._field, {}, {}
        for kernel in [each for each in self._run.kernels if each.field is field][:_MOST_KERNELS_DRAWN]:
            source = self._run.case.output.kernels[kernel.source]
            place = ", ".join(f"{x:g}" for x in source)
            title = f"g′(·, s), s = {f'({place})' if len(source) > 1 else place}"
            title += f", along {kernel.axis}" if kernel.axis else ""
            panels[title], points[title] = field.function(kernel.function), source
        if panels:
            self._plot("kernels", panels, "g′", signed=[] if field.shape else list(panels), point=points)

    def _plot(self, name: str, fields: dict[str, Field], ylabel: str = "", **options: Any) -> None:
        """Draw a panel for each field or, in 1D, one panel with a curve for each."""
        run, where = self._run, target(self._folder, _prefix(self._field) + name)
        if self._dimension > 1:
            plot_fields(
                fields, coarse_mesh=run.domain.mesh, as_figure=self._folder is not None, **options, **where
            )
            return
        projector = next(member.projector for member in run.case.members if member.name == self._field.member)
        title = f"projector {projector}, degree {run.case.coarse.degree}" + (
            f", t = {run.time:g}" if run.time else ""
        )
        log = "y" if options.get("log") else ""
        plot_lines(fields, coarse_mesh=run.domain.mesh, title=title, ylabel=ylabel, log=log, **where)

    def _alike(self, panels: dict[str, fem.Function], apart: Collection[str]) -> list[str]:
        """Return the panels in which one colour means one value: all that would not flatten the others."""
        limit = _WILD * self._peak
        return [
            title for title, function in panels.items() if title not in apart and _largest(function) <= limit
        ]


def _titles(field: FineField) -> dict[str, str]:
    resolved, unresolved = symbols(field)
    titles = {"resolved": f"{resolved}, resolved", "unresolved": f"{unresolved}, unresolved"}
    return titles | {"total": f"{resolved} + {unresolved}", "galerkin": "plain Galerkin"}


def _prefix(field: FineField) -> str:
    return f"{field.name}_" if section(field) else ""


def _largest(function: fem.Function) -> float:
    return largest_magnitude(function.function_space.mesh.comm, function.x.array)
