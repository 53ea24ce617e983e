"""Panels of a Matplotlib figure, each with its axes, title and colour bar."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fevms.output.colours import Scale
from fevms.output.figures import DPI, grid_shape
from fevms.output.raster import rasterize
from fevms.output.ticks import label_few_decades, label_width, labels, round_numbers, short

# Pixels: the area of a flat plot, its limits, and the side of the square of an oblique one.
_AREA, _WIDEST, _TALLEST = 580**2, 1300, 850
OBLIQUE_SIDE = 720
_BELOW, _ABOVE, _BAR, _RIGHT, _HEADING = 100, 85, 24, 165, 50


@dataclass
class Panel:
    """What one panel shows, in the units of its axes."""

    title: str
    triangles: np.ndarray  # (triangles, 3, 4): x, y, z and the value
    edges: np.ndarray  # (segments, 2, 3)
    box: np.ndarray  # (2, 3), with no extent in z for a flat picture
    axes: tuple[str, str, str]
    scale: Scale
    relief: bool = False  # z is a value, not a length
    point: np.ndarray | None = None
    velocity: Sequence[np.ndarray] = ()  # triangles of each component, for streamlines
    streamlines: list[np.ndarray] = field(default_factory=list)  # their points (x, y), once drawn

    @property
    def flat(self) -> bool:
        return bool(self.box[0, 2] == self.box[1, 2])

    @property
    def shape(self) -> np.ndarray:
        """The sides of the box as they are shown: a slender domain is stretched across."""
        extent = self.box[1] - self.box[0]
        longest = extent[: 2 if self.relief else 3].max()
        shown = np.maximum(extent, longest / (7 if self.flat else 4))
        if self.relief:
            shown[2] = 0.62 * math.sqrt(shown[0] * shown[1])
        return shown

    @property
    def pixels(self) -> np.ndarray:
        """The width and height of the plot."""
        if not self.flat:
            return np.array([OBLIQUE_SIDE, OBLIQUE_SIDE])
        sides = self.shape[:2]
        pixel = max(math.sqrt(sides.prod() / _AREA), sides[0] / _WIDEST, sides[1] / _TALLEST)
        return np.round(sides / pixel).astype(int)

    @property
    def pen(self) -> tuple[str, float, float]:
        """The colour, width in pixels and opacity of the edges: the more ink they take, the lighter."""
        extent = self.box[1] - self.box[0]
        steps = np.diff(self.edges, axis=1)[:, 0] * self.shape / np.where(extent > 0, extent, 1)
        cover = np.linalg.norm(steps, axis=1).sum() / 2 / self.shape.max() / self.pixels.min()
        width, opacity = (1.5, 0.45) if cover < 0.04 else (1.0, 0.3 if cover < 0.15 else 0.15)
        return self.ink, width, opacity / (2 if len(self.velocity) else 1)

    @property
    def ink(self) -> str:
        return "white" if self.scale.colour_map == "viridis" else "#202020"


def lay_out(figure: Figure, panels: Sequence[Panel], title: str = "") -> tuple[list[Axes], tuple[int, int]]:
    """Size the figure; return empty axes with a title and a colour bar for each panel, and their grid."""
    flat, plot = panels[0].flat, panels[0].pixels
    left = max(label_width(*panel.box[:, 1 if flat else 0]) for panel in panels)
    before = np.array([left + 80, _BELOW] if flat else [left // 2, 70])
    # Oblique axes have the labels of their height on the right.
    gap = _BAR if flat else 90 + max(label_width(*panel.box[:, 2]) for panel in panels)
    after = np.array([gap + _BAR + _RIGHT, _ABOVE])
    cell = before + plot + after
    rows, columns = grid_shape(len(panels), cell[0] / cell[1])
    size = cell * (columns, rows) + (0, _HEADING * bool(title))
    figure.set_size_inches(size / DPI)
    if title:
        figure.suptitle(title, y=1 - 12 / size[1], fontsize=13)

    def add_axes(corner: np.ndarray, sides: np.ndarray, projection: str | None = None) -> Axes:
        return figure.add_axes(tuple(np.concatenate([corner / size, sides / size])), projection=projection)

    plots = []
    for index, panel in enumerate(panels):
        corner = cell * (index % columns, rows - 1 - index // columns) + before
        ax = add_axes(corner, plot, projection=None if flat else "3d")
        # Long titles shrink to the width of their panel. A fixed height spares the search for one.
        points = min(13, 0.55 * cell[0] / max(len(panel.title), 1))
        ax.set_title(panel.title, fontsize=points, y=1.0 if flat else 1.06)
        for axis in range(2 if flat else 3):
            _draw_ruler(ax, panel, axis)
        plots.append(ax)
        inset = 0 if flat else plot[1] // 6
        bar = add_axes(corner + np.array([plot[0] + gap, inset]), np.array([_BAR, plot[1] - 2 * inset]))
        _draw_colour_bar(bar, panel.scale)
    return plots, (rows, columns)


def draw_flat(ax: Axes, panel: Panel) -> None:
    """The field from above, with its edges, streamlines and point."""
    box, pixels = panel.box, panel.pixels
    ax.imshow(
        rasterize(panel.triangles, box, pixels),
        extent=tuple(box[:, :2].T.ravel()),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        cmap=panel.scale.colour_map,
        norm=_norm(panel.scale),
    )
    colour, width, opacity = panel.pen
    # As one line with gaps, so that an edge which comes twice is no darker.
    x, y = np.pad(panel.edges[..., :2], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    ax.plot(
        x, y, color=colour, linewidth=width * 72 / DPI, alpha=min(1, 1.5 * opacity), solid_capstyle="butt"
    )
    if len(panel.velocity):
        _draw_streamlines(ax, panel)
    if panel.point is not None:
        ax.plot(*panel.point[:2], "o", color="white", markeredgecolor="black", markersize=4.5, clip_on=False)


def _draw_ruler(ax: Axes, panel: Panel, axis: int) -> None:
    """One axis, with as many round numbers as fit."""
    name, (low, high) = "xyz"[axis], panel.box[:, axis]
    ax.set(**{f"{name}lim": (low, high), f"{name}label": panel.axes[axis]})
    ruler, width = getattr(ax, f"{name}axis"), label_width(low, high)
    room = panel.pixels[axis] // (width + 45 if axis == 0 else 70) if panel.flat else 3
    ruler.set_major_locator(round_numbers(int(np.clip(room, 1, 8))))
    ruler.set_major_formatter(labels(low, high))
    if not panel.flat:
        ruler.labelpad = 2 + width / 12


def _draw_streamlines(ax: Axes, panel: Panel) -> None:
    pixels = panel.pixels
    # Holes and what lies outside are NaN, and lines end there.
    u, v = (rasterize(component, panel.box, pixels) for component in panel.velocity)
    if not np.nanmax(np.hypot(u, v), initial=0) > 0:
        return
    # Traced in pixels, as far from the origin a grid of true coordinates is not evenly spaced.
    step = (panel.box[1] - panel.box[0])[:2] / pixels
    over = ax.inset_axes((0, 0, 1, 1), frame_on=False, xticks=[], yticks=[])
    x, y = (np.arange(count) + 0.5 for count in pixels)
    traced = over.streamplot(
        x,
        y,
        u / step[0],
        v / step[1],
        density=tuple(pixels / 500),
        color=panel.ink,
        linewidth=0.45,
        arrowsize=0.5,
    )
    over.set(xlim=(0, pixels[0]), ylim=(0, pixels[1]))
    panel.streamlines = [panel.box[0, :2] + step * line for line in traced.lines.get_segments()]


def _norm(scale: Scale) -> colors.Normalize:
    if scale.log:
        return colors.LogNorm(scale.low, scale.high, clip=True)
    return colors.Normalize(scale.low, scale.high)


def _draw_colour_bar(ax: Axes, scale: Scale) -> None:
    """An end beyond which values are clipped is pointed, and the extreme value is written there."""
    under, over = bool(scale.least < scale.low), bool(scale.greatest > scale.high)
    extend = ("neither", "min", "max", "both")[under + 2 * over]
    bar = ax.figure.colorbar(ScalarMappable(_norm(scale), scale.colour_map), cax=ax, extend=extend)
    if scale.log:
        label_few_decades(ax.yaxis)
    else:
        bar.locator = round_numbers("auto")
        bar.formatter = labels(scale.low, scale.high)
    size = max(-scale.low, scale.high)
    if under:
        ax.text(0.6, -0.07, f"min {short(scale.least, 2, size)}", transform=ax.transAxes, va="top", size=9)
    if over:
        ax.text(0.6, 1.07, f"max {short(scale.greatest, 2, size)}", transform=ax.transAxes, size=9)
