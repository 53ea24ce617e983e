"""Line plots of one-dimensional problems, with Matplotlib."""

from __future__ import annotations

import functools
import io
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.errors import InputError
from fevms.output import sampling
from fevms.output.curves import gather_curve
from fevms.output.files import picture_path, writing
from fevms.output.rendering import RenderError
from fevms.parallel import failing_together

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Curve = fem.Function | Callable[[np.ndarray], ArrayLike] | tuple[ArrayLike, ArrayLike]
type Polylines = dict[str, tuple[np.ndarray, np.ndarray]]

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#56B4E9", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#0072B2")
_DASHES = ((), (4, 2), (1, 1.4), (6, 2, 1, 2), (2.5, 3), (4, 1.5, 1, 1.5, 1, 1.5))
_SIZE = (6.4, 4.0)
_LEGEND_POINTS = 10
_MOST_VERTICES = 200
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")


def plot_lines(
    curves: Mapping[str, Curve],
    *,
    coarse_mesh: Mesh | None = None,
    title: str = "",
    xlabel: str = "x",
    ylabel: str = "",
    ax: Axes | None = None,
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
) -> Figure | None:
    """Draw labelled curves, into `ax` if given. Collective over the meshes' ranks; None off rank 0.

    A curve is a Function on intervals, a pair of arrays (x, y), or a callable of an array of shape
    (1, points). With no Function and no mesh, the call involves only the process that makes it.
    """
    file = picture_path(path, (".png", ".pdf", ".svg", ".eps", ".jpg"))
    if not isinstance(curves, Mapping) or not curves:
        raise InputError("Give at least one curve, by name: {'u': u}.")
    fields = {name: curve for name, curve in curves.items() if isinstance(curve, fem.Function)}
    if fields:
        sampling.check_fields(fields)
    meshes = [field.function_space.mesh for field in fields.values()]
    meshes += [] if coarse_mesh is None else [coarse_mesh]
    if any(mesh.topology.dim != 1 for mesh in meshes):
        raise InputError("plot_lines takes meshes of intervals. Use plot_fields in 2D and 3D.")
    comm = meshes[0].comm if meshes else MPI.COMM_SELF
    gathered = {name: gather_curve(field) for name, field in fields.items()}
    vertices = np.empty(0) if coarse_mesh is None else _gather_vertices(coarse_mesh)

    figure = None
    with failing_together(comm):
        if comm.rank == 0:
            lines = _polylines({**curves, **gathered}, vertices)
            draw = functools.partial(_draw, lines, vertices, title=title, xlabel=xlabel, ylabel=ylabel)
            axes = _new_axes() if ax is None else ax
            draw(axes)
            figure = cast("Figure", axes.figure.figure)
            if file is not None:
                with writing(file):
                    figure.savefig(file, dpi=200, **_quickly(file.suffix))
            if show:
                _show(draw if figure.canvas.manager is None else None)
    return figure


def _gather_vertices(mesh: Mesh) -> np.ndarray:
    """The vertices in order; only the two ends if there are too many to mark."""
    if sampling.cell_count(mesh) > _MOST_VERTICES:
        return sampling.bounds(mesh)[:, 0]
    ends = mesh.geometry.x[mesh.geometry.dofmaps[0][:, :2], 0].ravel()
    return np.unique(np.concatenate(mesh.comm.allgather(ends)))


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


def _new_axes() -> Axes:
    # Neither pyplot nor a layout engine: each would add much to the time of a small run.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=_SIZE)
    FigureCanvasAgg(figure)
    # A notebook that has not loaded pyplot displays a figure only through this hook.
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    return _add_axes(figure)


def _add_axes(figure: Figure) -> Axes:
    return figure.add_axes((0.125, 0.125, 0.845, 0.79))


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _quickly(suffix: str) -> dict:
    return {"pil_kwargs": {"compress_level": 2}} if suffix == ".png" else {}


def _draw(lines: Polylines, vertices: np.ndarray, ax: Axes, *, title: str, xlabel: str, ylabel: str) -> None:
    handles = []
    for index, (x, y) in enumerate(lines.values()):
        # The first curve is wide and pale and the others are dashed, so that all show where they coincide.
        style = (0, _DASHES[index % len(_DASHES)])
        colour = _COLOURS[index % len(_COLOURS) if len(lines) > 1 else -1]
        width = 3.0 if index == 0 and len(lines) > 1 else 1.7
        handles += ax.plot(x, y, color=colour, linestyle=style, linewidth=width)
    for handle, name in zip(handles, lines, strict=True):
        handle.set_label(name)
    # A layer at an end must not hide behind the frame.
    ax.margins(x=0.015)
    ax.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    ax.set_xlabel(xlabel, fontsize=11)
    ax.set_ylabel(ylabel, fontsize=11)
    # A fixed height spares the search for one.
    ax.set_title(title, fontsize=12, y=1.0)
    free = _add_legend(ax, handles, list(lines)) if len(lines) > 1 or not (title or ylabel) else 1.0
    if len(vertices) > 2:
        along = ax.get_xaxis_transform()
        if len(vertices) <= 41:
            ax.vlines(vertices, 0, free, transform=along, colors="0.82", linewidths=0.7, zorder=0)
        size = 4 if len(vertices) <= 41 else 2
        ax.plot(vertices, 0 * vertices, "o", color="0.25", markersize=size, transform=along, clip_on=False)


def _add_legend(ax: Axes, handles: list, labels: list[str]) -> float:
    """Put the legend in a band cleared above the data; return the share of the height left below it."""
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi / _LEGEND_POINTS
    most_columns = max(1, int(width // (0.56 * max(map(len, labels)) + 4.2)))
    rows = -(-len(labels) // most_columns)
    free = max(0.4, 1 - (1.5 * rows + 0.7) / height)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / free)
    ax.legend(
        handles,
        labels,
        loc="upper center",
        ncols=-(-len(labels) // rows),
        fontsize=_LEGEND_POINTS,
        frameon=False,
        borderaxespad=0.2,
        columnspacing=1.2,
        handlelength=2.4,
        handletextpad=0.5,
    )
    return free


def _show(draw: Callable[[Axes], None] | None) -> None:
    """Open pyplot's windows, with `draw` in a new one: pyplot shows only the figures that it made."""
    import matplotlib.pyplot as plt

    problem = "Matplotlib has no backend that opens windows"
    try:
        if plt.get_backend().lower() not in _FILE_BACKENDS:
            if draw is not None:
                draw(_add_axes(plt.figure(figsize=_SIZE)))
            plt.show()
            return
    except ImportError as error:
        problem = str(error)
    raise RenderError(
        f"Cannot open a window: {problem}. It needs a display and a toolkit such as Tk or Qt "
        "(pip install PySide6). Pictures can still be saved to files."
    )
