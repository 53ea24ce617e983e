"""Line plots: fields of one-dimensional problems, histories, spectra and convergence."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, cast

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.errors import InputError
from fevms.output import figures
from fevms.output.curves import gather_curve, gather_vertices
from fevms.output.files import picture_path
from fevms.output.functions import Field, as_functions
from fevms.parallel import failing_together

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Curve = Field | Callable[[np.ndarray], ArrayLike] | tuple[ArrayLike, ArrayLike]
type Polylines = dict[str, tuple[np.ndarray, np.ndarray]]

# These are Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#56B4E9", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#0072B2")
_DASHES = ((), (4, 2), (1, 1.4), (6, 2, 1, 2), (2.5, 3), (4, 1.5, 1, 1.5, 1, 1.5))
_MARKERS = "osD^v<>"
# More vertical lines than this would hide the curves.
_MOST_RULED_VERTICES = 41


def plot_lines(
    curves: Mapping[str, Curve] | Mapping[str, Mapping[str, Curve]],
    *,
    coarse_mesh: Mesh | None = None,
    title: str = "",
    xlabel: str = "x",
    ylabel: str = "",
    log: str = "",
    markers: bool = False,
    slopes: Sequence[float] = (),
    decades: float | None = None,
    ax: Axes | None = None,
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
) -> Figure | None:
    """Draw labelled curves. Collective over the meshes' ranks; with no mesh, over this process alone.

    The first curve is wide and pale and the others are dashed, so put the reference first. A field's line
    breaks where it jumps by more than a thousandth of its height.

    Args:
        curves: By label: a Function or UFL expression on intervals, a mesh for the sizes of its cells, a
            pair of arrays (x, y), or a callable of an array of shape (1, points). A mapping from titles to
            such mappings gives a panel for each title.
        coarse_mesh: Marks its vertices, up to 200 cells, and gives callables their interval.
        title: The heading. Symbols such as ū, u′, μ and τ need no markup.
        xlabel: The name of the horizontal axis.
        ylabel: The name of the vertical axis.
        log: The logarithmic axes: "x", "y" or "xy".
        markers: Mark each point, as suits a convergence study.
        slopes: With log="xy", the exponents of power laws to draw above the first curve, such as -5/3.
        decades: The most powers of ten that a logarithmic y axis shows, which hides a spectrum's round-off.
        ax: Matplotlib axes to draw one panel into.
        path: A PNG, JPG, TIF, PDF, SVG or EPS file to save the picture in.
        show: Open a window, or display the picture in a notebook.

    Returns:
        The Matplotlib figure; None off rank 0.

    Examples:
        >>> from fevms.output import plot_lines
        >>> errors = {"degree 1": ([4, 8, 16], [4e-2, 1e-2, 2.5e-3])}
        >>> plot_lines(errors, xlabel="cells", log="xy", markers=True).axes[0].get_yscale()
        'log'
    """
    file = picture_path(path)
    if log not in ("", "x", "y", "xy"):
        raise InputError(f"log must be 'x', 'y' or 'xy', not {log!r}.")
    if (len(slopes) and log != "xy") or (decades is not None and ("y" not in log or not decades > 0)):
        raise InputError("slopes need log='xy', and decades a positive number and a logarithmic y axis.")
    nested = isinstance(curves, Mapping) and any(isinstance(value, Mapping) for value in curves.values())
    panels = cast("Mapping[str, Mapping[str, Curve]]", curves if nested else {title: curves})
    if not all(isinstance(panel, Mapping) and panel for panel in panels.values()):
        raise InputError("Give at least one curve, by name: {'u': u}. For panels: {'title': {'u': u}}.")
    if ax is not None and len(panels) > 1:
        raise InputError("ax holds one panel. Leave it out, or call plot_lines for each panel.")
    fields = {
        (heading, name): as_functions({name: curve})[name]
        for heading, panel in panels.items()
        for name, curve in panel.items()
        if isinstance(curve, ufl.core.expr.Expr | Mesh)
    }
    meshes = [field.function_space.mesh for field in fields.values()]
    meshes += [] if coarse_mesh is None else [coarse_mesh]
    if any(mesh.topology.dim != 1 for mesh in meshes):
        raise InputError("plot_lines takes meshes of intervals. Use plot_fields in 2D and 3D.")
    comm = meshes[0].comm if meshes else MPI.COMM_SELF
    gathered = {key: gather_curve(field) for key, field in fields.items()}
    vertices = gather_vertices(coarse_mesh)

    def draw(figure: Figure, given: Axes | None = None) -> None:
        plots = [given] if given else add_line_axes(figure, list(panels), title if nested else "")
        for axes, (heading, panel) in zip(plots, panels.items(), strict=True):
            lines = _polylines({n: gathered.get((heading, n), curve) for n, curve in panel.items()}, vertices)
            draw_lines(axes, lines, markers)
            axes.set(xlabel=xlabel, ylabel=ylabel, **({"title": heading} if given else {}))
            if log:
                _make_logarithmic(axes, log, decades, slopes, *next(iter(lines.values())))
            add_keys(axes, vertices, legend=len(lines) > 1 or not (heading or ylabel))
            for name in log:
                figures.label_axis(getattr(axes, f"{name}axis"), 3, horizontal=name == "x")
        if not given:
            figures.lay_out(figure)

    figure = None
    with failing_together(comm):
        if comm.rank == 0:
            figure = figures.new_figure() if ax is None else cast("Figure", ax.figure.figure)
            draw(figure, ax)
            figures.save(figure, file)
            if not figures.show_inline(figure, figure, show) and show:
                figures.show_window(draw if figure.canvas.manager is None else None)
    return figure


def add_line_axes(figure: Figure, titles: Sequence[str], heading: str) -> list[Axes]:
    cell = (6.4, 4.0) if len(titles) == 1 else (5.0, 3.5)
    return figures.add_axes(figure, titles, cell, cell[0] - 0.9, heading)


def draw_lines(ax: Axes, lines: Polylines, markers: bool = False) -> None:
    """Draw the first curve wide and pale and the others dashed, so that all show where they coincide."""
    for index, (name, (x, y)) in enumerate(lines.items()):
        ax.plot(
            x,
            y,
            label=name,
            color=_COLOURS[index % len(_COLOURS) if len(lines) > 1 else -1],
            linestyle=(0, _DASHES[index % len(_DASHES)]),
            linewidth=3.0 if index == 0 and len(lines) > 1 else 1.7,
            marker=_MARKERS[index % len(_MARKERS)] if markers or len(x) == 1 else "",
        )
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    # A layer at an end must not hide behind the frame.
    ax.margins(x=0.04 if markers else 0.015)


def add_keys(ax: Axes, vertices: np.ndarray, legend: bool) -> None:
    """Put the legend in a band that is cleared above the data, and mark the coarse vertices below it."""
    free = 1.0
    if legend:
        style: dict = {"loc": "upper center", "frameon": False, "borderaxespad": 0.2, "columnspacing": 1.2}
        for columns in range(len(ax.get_legend_handles_labels()[1]) or 1, 0, -1):
            size = ax.legend(ncols=columns, **style).get_window_extent()
            if size.width < ax.bbox.width:
                break
        free = max(0.4, 0.98 - size.height / ax.bbox.height)
        scale = ax.yaxis.get_transform()
        bottom, top = scale.transform(ax.get_ylim())
        ax.set_ylim(*scale.inverted().transform([bottom, bottom + (top - bottom) / free]))
    if len(vertices) > 2:
        along, few = ax.get_xaxis_transform(), len(vertices) <= _MOST_RULED_VERTICES
        if few:
            ax.vlines(vertices, 0, free, transform=along, colors="0.82", linewidths=0.7, zorder=0)
        ax.plot(vertices, 0 * vertices, "o", color="0.25", ms=4 if few else 2, transform=along, clip_on=False)


def _make_logarithmic(
    ax: Axes, log: str, decades: float | None, slopes: Sequence[float], x: np.ndarray, y: np.ndarray
) -> None:
    """Make the axes logarithmic, and draw each slope above the middle half of the curve (x, y)."""
    for name in log:
        getattr(ax, f"set_{name}scale")("log", nonpositive="mask")
    highest = ax.dataLim.y1
    least = 0.0 if decades is None else highest / 10**decades
    shown = (x > 0) & (y > least)
    for index, slope in enumerate(slopes if shown.sum() > 1 else ()):
        middle = np.geomspace(x[shown].min(), x[shown].max(), 9)[2:7]
        curve = np.exp(np.interp(np.log(middle), *np.log([x[shown], y[shown]])[:, np.argsort(x[shown])]))
        # The power is taken of a ratio, which cannot overflow in any units.
        law = (middle / middle[0]) ** slope
        law *= 2 * (index + 1) * (curve / law).max()
        label = f"slope {Fraction(slope).limit_denominator(100)}".replace("-", "−")
        ax.plot(middle, law, color="0.4", linewidth=1)
        ax.annotate(
            label,
            (middle[2], law[2]),
            (0, 4),
            textcoords="offset points",
            color="0.3",
            ha="left" if slope < 0 else "right",
        )
        highest = max(highest, law.max())
    if ax.dataLim.minposy < least:
        ax.set_ylim(least, 3 * highest)


def _polylines(curves: Mapping[str, Curve | None], vertices: np.ndarray) -> Polylines:
    lines = {name: _pair(name, curve) for name, curve in curves.items() if not callable(curve)}
    known = np.concatenate([vertices, *(x[np.isfinite(x)] for x, _ in lines.values())])
    for name, curve in curves.items():
        if not callable(curve):
            continue
        if not len(known):
            raise InputError(f"'{name}' is a callable and has no interval of its own. Give coarse_mesh.")
        # Points crowd toward both ends, where layers are.
        near = np.geomspace(1e-9, 1e-2, 150)
        share = np.concatenate([np.linspace(0, 1, 1501), near, 1 - near])
        x = np.union1d(known.min() + share * np.ptp(known), vertices)
        y = np.asarray(curve(x[None])).ravel()
        lines[name] = _pair(name, (x, np.full_like(x, y[0]) if y.size == 1 else y))
    return {name: lines[name] for name in curves}


def _pair(name: str, curve: Curve | None) -> tuple[np.ndarray, np.ndarray]:
    try:
        x, y = np.array(curve, dtype=float)
        if x.ndim == 1 and np.isfinite(x).any():
            return x, y
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"'{name}' must be a Function, a callable that gives one number for each point, "
        "or a pair (x, y) of arrays of equal length."
    )
