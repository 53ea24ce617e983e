"""Lays out panels, each a coloured surface with its axes, mesh lines, title and colour bar."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyvista

from fevms.output.colours import Scale, ticks
from fevms.output.overlay import TEXT_SIZE, add_colour_bar, add_text, bar_width, text_width
from fevms.output.rendering import render

# Pixels.
_PLOT_AREA = 580**2
_WIDEST, _TALLEST = 1300, 850
_TITLE_SIZE = 36
_TITLE_BAND, _TICK = 70, 9
# A domain more slender than this is stretched across.
_MOST_SLENDER = 7
_OBLIQUE = np.array([0.46, -0.73, 0.51])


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


def draw_panels(panels: Sequence[Panel], *, title: str, path: Path | None, show: bool) -> pyvista.Plotter:
    """Draw panels of one size, in the grid that suits their shape."""
    views = [_View(panel) for panel in panels]
    left = max(view.left for view in views)
    right = max(view.right + 70 + bar_width(view.panel.scale) for view in views)
    heading = _TITLE_BAND + (_TITLE_SIZE + 14) * bool(title)
    size = np.ceil(views[0].pixels + np.array([left + right, views[0].below + heading]))

    def awkwardness(columns: int) -> float:
        rows = math.ceil(len(panels) / columns)
        return abs(math.log(columns * size[0] / (rows * size[1]) / 1.7)) + rows * columns - len(panels)

    columns = min(range(1, len(panels) + 1), key=awkwardness)
    rows = math.ceil(len(panels) / columns)

    def draw(plotter: pyvista.Plotter) -> None:
        for index, view in enumerate(views):
            plotter.subplot(*divmod(index, columns))
            view.draw(plotter, np.array([left, view.below]), size)
        plotter.subplot(0, 0)
        if heading > _TITLE_BAND:
            add_text(
                plotter.renderer, title, np.array([14, size[1] - 12]) / size, align=(0, 2), size=_TITLE_SIZE
            )

    window = (int(columns * size[0]), int(rows * size[1]))
    return render(draw, shape=(rows, columns), size=window, path=path, show=show)


class _View:
    """A panel's parallel projection: from above if it is flat, oblique otherwise."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        extent = panel.box[1] - panel.box[0]
        self.flat = extent[2] == 0
        longest = extent[: 2 if panel.relief else 3].max()
        shown = np.maximum(extent, longest / (_MOST_SLENDER if self.flat else 4))
        if panel.relief:
            shown[2] = 0.62 * math.sqrt(shown[0] * shown[1])
        self.stretch = np.divide(shown, extent, out=np.ones(3), where=extent > 0)
        self.box = panel.box * self.stretch
        self.toward = np.array([0.0, 0.0, 1.0]) if self.flat else _OBLIQUE / np.linalg.norm(_OBLIQUE)
        across = np.array([1.0, 0.0, 0.0]) if self.flat else np.cross([0, 0, 1], self.toward)
        across /= np.linalg.norm(across)
        self.screen = np.array([across, np.cross(self.toward, across)])
        seen = np.abs(self.screen) @ (self.box[1] - self.box[0])
        area = _PLOT_AREA * (1 if self.flat else 1.3)
        self.pixel = max(math.sqrt(seen.prod() / area), seen[0] / _WIDEST, seen[1] / _TALLEST)
        self.pixels = seen / self.pixel

        self.ticks = [self._ticks(axis) for axis in range(2 if self.flat else 3)]
        self.left = text_width(self.ticks[-1].values()) + (74 if panel.axes[len(self.ticks) - 1] else 40)
        self.right = 0 if self.flat else text_width(self.ticks[1].values())
        self.below = 98 if self.flat else 62

    def _ticks(self, axis: int) -> dict[float, str]:
        low, high = self.panel.box[:, axis]
        length = (high - low) * self.stretch[axis] * np.linalg.norm(self.screen[:, axis]) / self.pixel
        ends = not (self.panel.relief and axis == 2)
        room = (
            max(90, 1.6 * text_width(ticks(low, high, 4, ends=ends).values()))
            if axis == 0
            else 70
            if ends
            else 45
        )
        return ticks(low, high, int(np.clip(length // room, 2, 8)), ends=ends)

    def draw(self, plotter: pyvista.Plotter, origin: np.ndarray, size: np.ndarray) -> None:
        """Draw into the active panel of `size` pixels, with the plot's lower left corner at `origin`."""
        panel, renderer = self.panel, plotter.renderer
        if len(panel.triangles):
            points = panel.triangles[..., :3].reshape(-1, 3) * self.stretch
            surface = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
            surface.point_data["values"] = panel.triangles[..., 3].ravel()
            plotter.add_mesh(
                surface,
                name="field",
                cmap=panel.scale.colour_map,
                clim=(panel.scale.low, panel.scale.high),
                n_colors=255,
                show_scalar_bar=False,
                lighting=not self.flat,
                ambient=0.0 if self.flat else 0.68,
                diffuse=1.0 if self.flat else 0.38,
            )
        # From here, planes across x, y and z each get a shade of their own.
        renderer.add_light(pyvista.Light(position=(0.2, -0.52, 0.83), light_type="scene light"))
        self._draw_edges(plotter)
        self._draw_axes(plotter)
        if panel.point is not None:
            for radius, colour in ((7, "black"), (4.5, "white")):
                centre = panel.point * self.stretch + (24 - 2 * radius) * self.pixel * self.toward
                ball = pyvista.Sphere(radius=radius)
                ball.points = centre + self.pixel * ball.points.astype(float)
                plotter.add_mesh(ball, name=f"point-{colour}", color=colour, lighting=False)

        end = origin + self.pixels
        room = 2 * min((origin[0] + end[0]) / 2, size[0] - (origin[0] + end[0]) / 2) - 20
        title_size = min(_TITLE_SIZE, int(TEXT_SIZE * room / max(1, 0.95 * text_width([panel.title]))))
        add_text(renderer, panel.title, [(origin[0] + end[0]) / 2, end[1] + 32] / size, size=title_size)
        inset = 0 if self.flat else 0.1 * self.pixels[1]
        corners = np.array([[26, origin[1] + inset], [50, end[1] - inset]])
        add_colour_bar(renderer, panel.scale, corners + np.array([end[0] + self.right, 0]), size)
        self._aim(renderer, (size - origin - end) / 2, size)

    def _aim(self, renderer: pyvista.Renderer, offset: np.ndarray, size: np.ndarray) -> None:
        focus = self.box.mean(axis=0) + self.pixel * offset @ self.screen
        distance = 3 * np.linalg.norm(self.box[1] - self.box[0])
        renderer.enable_parallel_projection()
        renderer.camera_position = [focus + distance * self.toward, focus, (0, self.flat, not self.flat)]
        renderer.camera.parallel_scale = self.pixel * size[1] / 2
        renderer.camera.clipping_range = (distance / 2, 3 * distance / 2)

    def _draw_edges(self, plotter: pyvista.Plotter) -> None:
        edges = self.panel.edges * self.stretch
        if not len(edges):
            return
        # Each inner edge comes twice. The more ink the mesh takes, the lighter it is drawn.
        ink = np.linalg.norm((edges[:, 1] - edges[:, 0]) @ self.screen.T, axis=1).sum() / 2 / self.pixel
        cover = ink / self.pixels.prod()
        width, opacity = (1.5, 0.45) if cover < 0.04 else (1.0, 0.3 if cover < 0.12 else 0.12)
        colour = "white" if self.panel.scale.colour_map == "viridis" else "#202020"
        lifted = edges + 2.5 * self.pixel * self.toward
        _add_segments(plotter, lifted, name="coarse mesh", color=colour, line_width=width, opacity=opacity)

    def _draw_axes(self, plotter: pyvista.Plotter) -> None:
        lower, upper = self.box
        # For each axis: a corner on its edge of the box, the way out of the box, and the labels' alignment.
        rulers = [(lower, np.array([0, -1, 0]), (1, 2)), (lower, np.array([-1, 0, 0]), (2, 1))]
        if not self.flat:
            rulers[0] = (lower, np.array([0, -1, 0]), (2, 2))
            rulers[1] = (np.array([upper[0], *lower[1:]]), np.array([1, 0, 0]), (0, 2))
            rulers.append((lower, -self.screen[0], (2, 1)))
        segments = []
        for axis, (corner, outward, align) in enumerate(rulers):
            step = self.pixel * outward / np.linalg.norm(self.screen @ outward)
            along = np.arange(3) == axis
            segments.append([corner, np.where(along, upper, corner)])
            for value, text in self.ticks[axis].items():
                at = np.where(along, value * self.stretch[axis], corner)
                segments.append([at, at + _TICK * step])
                # The lowest label of the upright axis makes way for the first of x.
                crowded = axis == 2 and at[2] - lower[2] < 12 * self.pixel
                add_text(plotter.renderer, text, at + (_TICK + 5) * step, align=(2, 0) if crowded else align)
            gap = (
                48
                if self.flat and axis == 0
                else text_width(self.ticks[axis].values()) + (28 if align[1] == 1 else 36)
            )
            middle = np.where(along, (lower + upper) / 2, corner) + gap * step
            add_text(plotter.renderer, self.panel.axes[axis], middle, align=align, size=TEXT_SIZE + 3)
        _add_segments(plotter, np.array(segments), name="axes", color="black", line_width=1.5)

        # The edges at the corner nearest to the viewer would cross the picture.
        nearest = (1, 0, 1)
        frame = [
            [self.box[a, range(3)], self.box[b, range(3)]]
            for a, b in itertools.combinations(itertools.product((0, 1), repeat=3), 2)
            if math.dist(a, b) == 1 and nearest not in (a, b)
        ]
        behind = np.array(frame) - self.pixel * self.toward
        _add_segments(plotter, behind, name="frame", color="#b0b0b0", line_width=1.2)


def _add_segments(plotter: pyvista.Plotter, segments: np.ndarray, **style: object) -> None:
    lines = pyvista.line_segments_from_points(segments.reshape(-1, 3))
    plotter.add_mesh(lines, lighting=False, **style)
