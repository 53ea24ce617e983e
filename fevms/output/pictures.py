"""Draws panels with Matplotlib. PyVista comes in for depth, for a plotter or for a window."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fevms.output import figures, scene
from fevms.output.colours import Scale
from fevms.output.panels import Panel
from fevms.output.raster import rasterize
from fevms.output.rendering import RenderError

# Inches beside and above a plot, for its labels, colour bar and title.
_MARGINS = np.array([1.7, 0.95])
_BAR_WIDTH = 0.12


def present(
    panels: Sequence[Panel], *, title: str = "", path: Path | None, show: bool, as_figure: bool = False
) -> Any:
    """Draw, save and show the panels. Return their plotter, or with `as_figure` their figure."""
    figure = figures.new_figure()
    plots = draw_panels(figure, panels, title)
    grid = plots[0].get_gridspec().get_geometry()
    if not panels[0].flat:
        scene.photograph(panels, grid, plots)
    figures.lay_out(figure)
    figures.save(figure, path)
    try:
        result = figure if as_figure else scene.build_plotter(panels, grid)
    except RenderError:
        # The file is there, and may be all that was wanted.
        if path is None or show:
            raise
        return None
    if not figures.show_inline(result, figure, show) and show:
        # Closing a window ends its plotter, so the window gets one of its own.
        scene.build_plotter(panels, grid, off_screen=False).show(title="fevms")
    return result


def draw_panels(figure: Figure, panels: Sequence[Panel], title: str) -> list[Any]:
    """Return axes with a colour bar for each panel. A flat panel is drawn in full."""
    flat, inches = panels[0].flat, panels[0].pixels / figures.DPI
    titles, projection = [panel.title for panel in panels], None if flat else "3d"
    plots = figures.add_axes(figure, titles, inches + _MARGINS, inches[0] + 0.6, title, projection)
    for ax, panel in zip(plots, panels, strict=True):
        for index, name in enumerate("xy" if flat else "xyz"):
            ax.set(**{f"{name}lim": panel.box[:, index], f"{name}label": panel.axes[index]})
            figures.label_axis(
                getattr(ax, f"{name}axis"), inches[index] if flat else 1.5, flat and index == 0
            )
        if flat:
            _draw_flat(ax, panel)
        width = _BAR_WIDTH / inches[0]
        bar = ax.inset_axes((1 + width, 0, width, 1) if flat else (1.22, 0.17, width, 0.66))
        _draw_colour_bar(bar, panel.scale, inches[1])
    return plots


def _draw_flat(ax: Axes, panel: Panel) -> None:
    image, extent = rasterize(panel.triangles, panel.box, panel.pixels), panel.box[:, :2].T.ravel()
    style: dict = {"origin": "lower", "interpolation": "nearest", "aspect": "auto", "extent": extent}
    ax.imshow(image, panel.scale.colour_map, _norm(panel.scale), **style)
    ax.set_box_aspect(panel.shape[1] / panel.shape[0])
    colour, width, opacity = panel.edge_style
    # The edges are one line with gaps, so that one which comes twice is no darker.
    x, y = np.pad(panel.edges[..., :2], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    ax.plot(
        x, y, color=colour, linewidth=width * 72 / figures.DPI, alpha=1.5 * opacity, solid_capstyle="butt"
    )
    if len(panel.velocity):
        _draw_streamlines(ax, panel, colour)
    if panel.point is not None:
        ax.plot(*panel.point[:2], "o", color="white", markeredgecolor="black", markersize=4.5, clip_on=False)


def _draw_streamlines(ax: Axes, panel: Panel, colour: str) -> None:
    pixels = panel.pixels
    # Holes and what lies outside are NaN, and lines end there.
    u, v = (rasterize(component, panel.box, pixels) for component in panel.velocity)
    if not np.nanmax(np.hypot(u, v), initial=0) > 0:
        return
    # The lines are traced in pixels, as far from the origin true coordinates are not evenly spaced.
    step = (panel.box[1] - panel.box[0])[:2] / pixels
    over = ax.inset_axes((0, 0, 1, 1), frame_on=False, xticks=[], yticks=[])
    x, y = (np.arange(count) + 0.5 for count in pixels)
    style: dict = {"color": colour, "linewidth": 0.45, "arrowsize": 0.5}
    traced = over.streamplot(x, y, u / step[0], v / step[1], density=tuple(pixels / 500), **style)
    over.set(xlim=(0, pixels[0]), ylim=(0, pixels[1]))
    panel.streamlines = [panel.box[0, :2] + step * line for line in traced.lines.get_segments()]


def _norm(scale: Scale) -> colors.Normalize:
    if scale.log:
        return colors.LogNorm(scale.low, scale.high, clip=True)
    return colors.Normalize(scale.low, scale.high)


def _draw_colour_bar(ax: Axes, scale: Scale, inches: float) -> None:
    """Draw the bar. An end beyond which values are clipped is pointed, and the extreme stands beside it."""
    clipped = {"min": scale.least < scale.low, "max": scale.greatest > scale.high}
    ends = {end: value for end, value in (("min", scale.least), ("max", scale.greatest)) if clipped[end]}
    extend = "both" if len(ends) == 2 else next(iter(ends), "neither")
    label = ", ".join(f"{end} {figures.number(value, 2, abs(value))}" for end, value in ends.items())
    ax.figure.colorbar(ScalarMappable(_norm(scale), scale.colour_map), cax=ax, extend=extend, label=label)
    figures.label_axis(ax.yaxis, inches)
