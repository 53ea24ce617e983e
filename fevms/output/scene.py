"""Panels as a PyVista scene: to turn in a window, or to photograph for oblique Matplotlib axes."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
import pyvista
from mpl_toolkits.mplot3d import Axes3D, proj3d

from fevms.output.figures import DPI
from fevms.output.panels import OBLIQUE_SIDE, Panel
from fevms.output.rendering import open_plotter

_ELEVATION, _AZIMUTH = np.radians([30, -58])
_TOWARD = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
# VTK's own fonts lack the symbols of the method.
_FONT = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))


def build_plotter(
    panels: Sequence[Panel], shape: tuple[int, int], *, off_screen: bool = True
) -> pyvista.Plotter:
    """A view of each panel in a grid of `shape`, with PyVista's own titles, axes and colour bars."""
    plotter = _scene(panels, shape, off_screen=off_screen)
    _annotate(plotter, panels)
    return plotter


def photograph(panels: Sequence[Panel], shape: tuple[int, int], plots: Sequence[Axes3D]) -> None:
    """Lay each view over Matplotlib's axes, which cannot tell what hides what."""
    plotter, centres = _scene(panels, shape), []
    for renderer, panel, ax in zip(plotter.renderers, panels, plots, strict=False):
        ax.set_proj_type("ortho")
        ax.view_init(*np.degrees([_ELEVATION, _AZIMUTH]))
        ax.set_box_aspect(panel.shape)
        ax.set_facecolor("none")
        ax.tick_params(labelsize=9, pad=2)
        ax.apply_aspect()
        # Where the box's upright axis lands tells the scale and the centre.
        ends = np.column_stack([np.tile(panel.box.mean(axis=0)[:2], (2, 1)), panel.box[:, 2]])
        foot, head = ax.transData.transform(np.transpose(proj3d.proj_transform(*ends.T, ax.get_proj())[:2]))
        foot, head = foot * DPI / ax.figure.dpi, head * DPI / ax.figure.dpi
        renderer.camera.parallel_scale = (
            panel.shape[2] * np.cos(_ELEVATION) / (head - foot)[1] * OBLIQUE_SIDE / 2
        )
        centres.append((foot + head) / 2)
    image, side = plotter.screenshot(transparent_background=True), OBLIQUE_SIDE
    plotter.close()
    for index, (ax, centre) in enumerate(zip(plots, centres, strict=True)):
        row, column = divmod(index, shape[1])
        size = ax.figure.get_size_inches() * DPI
        over = ax.figure.add_axes((*(np.round(centre - side / 2) / size), *(side / size)))
        over.imshow(image[row * side : (row + 1) * side, column * side : (column + 1) * side], aspect="auto")
        over.set_axis_off()


def _scene(panels: Sequence[Panel], shape: tuple[int, int], *, off_screen: bool = True) -> pyvista.Plotter:
    """A square view for each panel, with no text yet."""
    plotter = open_plotter(shape, (shape[1] * OBLIQUE_SIDE, shape[0] * OBLIQUE_SIDE), off_screen=off_screen)
    for index, panel in enumerate(panels):
        plotter.subplot(*divmod(index, shape[1]))
        _add_panel(plotter, panel)
    return plotter


def _annotate(plotter: pyvista.Plotter, panels: Sequence[Panel]) -> None:
    for index, panel in enumerate(panels):
        plotter.subplot(*divmod(index, plotter.shape[1]))
        # VTK reads the plain bar as the column separator of a table.
        plotter.add_text(panel.title.replace("|", "∣"), position="upper_edge", font_size=12, font_file=_FONT)
        plotter.show_bounds(
            bounds=(panel.box * _stretch(panel)).T.ravel(),
            axes_ranges=panel.box.T.ravel(),
            **{f"{axis}title": name or " " for axis, name in zip("xyz", panel.axes, strict=True)},
            **{f"n_{axis}labels": 3 for axis in "xyz"},
            show_zaxis=not panel.flat,
            location="outer",
            fmt="%.3g",
        )
        if "field" in plotter.renderer.actors:
            # Bars of one title would be merged.
            mapper = plotter.renderer.actors["field"].mapper
            plotter.add_scalar_bar(
                " " * index, mapper=mapper, vertical=True, fmt="%.3g", position_x=0.86, position_y=0.25
            )
        plotter.camera.parallel_scale = 0.75 * np.linalg.norm(panel.shape[: 2 if panel.flat else 3])
    plotter.subplot(0, 0)


def _stretch(panel: Panel) -> np.ndarray:
    extent = panel.box[1] - panel.box[0]
    return np.divide(panel.shape, extent, out=np.ones(3), where=extent > 0)


def _add_panel(plotter: pyvista.Plotter, panel: Panel) -> None:
    stretch, flat, scale = _stretch(panel), panel.flat, panel.scale
    toward = np.array([0.0, 0.0, 1.0]) if flat else _TOWARD
    diagonal = np.linalg.norm(panel.shape)
    pixel = diagonal / OBLIQUE_SIDE
    if len(panel.triangles):
        points = panel.triangles[..., :3].reshape(-1, 3) * stretch
        surface = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
        surface.point_data["values"] = panel.triangles[..., 3].ravel()
        plotter.add_mesh(
            surface,
            name="field",
            cmap=scale.colour_map,
            clim=(scale.low, scale.high),
            log_scale=scale.log,
            n_colors=255,
            show_scalar_bar=False,
            lighting=not flat,
            ambient=0.0 if flat else 0.68,
            diffuse=1.0 if flat else 0.38,
        )
    # From here, planes across x, y and z each get a shade of their own.
    plotter.renderer.add_light(pyvista.Light(position=(0.2, -0.52, 0.83), light_type="scene light"))

    colour, width, opacity = panel.pen
    steps = [np.stack([line[:-1], line[1:]], axis=1) for line in panel.streamlines]
    flow = np.insert(np.concatenate([np.empty((0, 2, 2)), *steps]), 2, panel.box[0, 2], axis=2)
    for name, segments, alpha in (("coarse mesh", panel.edges, opacity), ("streamlines", flow, 1.0)):
        if len(segments):
            lifted = pyvista.line_segments_from_points(
                segments.reshape(-1, 3) * stretch + 2.5 * pixel * toward
            )
            plotter.add_mesh(lifted, name=name, color=colour, line_width=width, opacity=alpha, lighting=False)
    if panel.point is not None:
        for radius, colour in ((7, "black"), (4.5, "white")):
            ball = pyvista.Sphere(radius=radius)
            ball.points = panel.point * stretch + pixel * (
                (24 - 2 * radius) * toward + ball.points.astype(float)
            )
            plotter.add_mesh(ball, name=f"point-{colour}", color=colour, lighting=False)

    focus = panel.box.mean(axis=0) * stretch
    plotter.renderer.enable_parallel_projection()
    plotter.renderer.camera_position = [focus + 3 * diagonal * toward, focus, (0, flat, not flat)]
    plotter.camera.clipping_range = (1.5 * diagonal, 4.5 * diagonal)
