"""How curves look: their axes, colours, dashes and legend."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fevms.output.figures import grid_shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Polylines = dict[str, tuple[np.ndarray, np.ndarray]]

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#56B4E9", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#0072B2")
_DASHES = ((), (4, 2), (1, 1.4), (6, 2, 1, 2), (2.5, 3), (4, 1.5, 1, 1.5, 1, 1.5))
_MARKERS = "osD^v<>"
_LEGEND_POINTS = 10


def add_line_axes(figure: Figure, count: int, title: str = "") -> list[Axes]:
    """Size the figure for `count` panels under a heading, and return their axes."""
    # In inches.
    cell, before, after = np.array([(6.4, 4.0) if count == 1 else (5.0, 3.5), (0.9, 0.52), (0.2, 0.34)])
    rows, columns = grid_shape(count, cell[0] / cell[1])
    size = cell * (columns, rows) + (0, 0.35 * bool(title))
    figure.set_size_inches(size)
    if title:
        figure.suptitle(title, y=1 - 0.08 / size[1], fontsize=13)
    corners = [cell * (index % columns, rows - 1 - index // columns) + before for index in range(count)]
    return [figure.add_axes((*(corner / size), *((cell - before - after) / size))) for corner in corners]


def draw_lines(
    ax: Axes,
    lines: Polylines,
    vertices: np.ndarray,
    *,
    title: str = "",
    xlabel: str = "x",
    ylabel: str = "",
    log: str = "",
    markers: bool = False,
) -> None:
    handles = []
    for index, (name, (x, y)) in enumerate(lines.items()):
        # The first curve is wide and pale and the others are dashed, so that all show where they coincide.
        handles += ax.plot(
            x,
            y,
            label=name,
            color=_COLOURS[index % len(_COLOURS) if len(lines) > 1 else -1],
            linestyle=(0, _DASHES[index % len(_DASHES)]),
            linewidth=3.0 if index == 0 and len(lines) > 1 else 1.7,
            marker=_MARKERS[index % len(_MARKERS)] if markers or len(x) == 1 else "",
        )
    if "x" in log:
        ax.set_xscale("log", nonpositive="mask")
    if "y" in log:
        ax.set_yscale("log", nonpositive="mask")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    # A layer at an end must not hide behind the frame.
    ax.margins(x=0.04 if markers else 0.015)
    for name in log:
        from fevms.output.ticks import label_few_decades

        label_few_decades(getattr(ax, f"{name}axis"))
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
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([bottom, bottom + (top - bottom) / free]))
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
