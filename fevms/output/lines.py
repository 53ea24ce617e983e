"""Line plots: fields of one-dimensional problems, histories and convergence."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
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
from fevms.output.pens import Polylines, add_line_axes, draw_lines
from fevms.parallel import failing_together

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Curve = Field | Callable[[np.ndarray], ArrayLike] | tuple[ArrayLike, ArrayLike]


def plot_lines(
    curves: Mapping[str, Curve] | Mapping[str, Mapping[str, Curve]],
    *,
    coarse_mesh: Mesh | None = None,
    title: str = "",
    xlabel: str = "x",
    ylabel: str = "",
    log: str = "",
    markers: bool = False,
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
        plots = [given] if given else add_line_axes(figure, len(panels), title if nested else "")
        for axes, (heading, panel) in zip(plots, panels.items(), strict=True):
            lines = _polylines({n: gathered.get((heading, n), curve) for n, curve in panel.items()}, vertices)
            draw_lines(
                axes, lines, vertices, title=heading, xlabel=xlabel, ylabel=ylabel, log=log, markers=markers
            )

    figure = None
    with failing_together(comm):
        if comm.rank == 0:
            figure = figures.new_figure() if ax is None else cast("Figure", ax.figure.figure)
            draw(figure, ax)
            figures.save(figure, file)
            if not figures.show_inline(figure, figure, show) and show:
                figures.show_window(draw if figure.canvas.manager is None else None)
    return figure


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
