"""Panels as a PyVista scene, to turn in a window or to photograph for oblique Matplotlib axes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import matplotlib
import numpy as np
from matplotlib.image import AxesImage
from mpl_toolkits.mplot3d import Axes3D, proj3d

from fevms.output.panels import OBLIQUE_SIDE, Panel
from fevms.output.rendering import load_pyvista, open_plotter

if TYPE_CHECKING:
    import pyvista

_ELEVATION, _AZIMUTH = np.radians([30, -58])
_TOWARD = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
# VTK's own fonts lack the symbols of the method.
_FONT = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))


def build_plotter(
    panels: Sequence[Panel], grid: tuple[int, int], *, off_screen: bool = True, annotated: bool = True
) -> pyvista.Plotter:
    """Return a plotter with a square view of each panel, and PyVista's own titles, axes and colour bars."""
    plotter = open_plotter(grid, (grid[1] * OBLIQUE_SIDE, grid[0] * OBLIQUE_SIDE), off_screen=off_screen)
    for index, panel in enumerate(panels):
        plotter.subplot(*divmod(index, grid[1]))
        _add_panel(plotter, panel)
        if annotated:
            _annotate(plotter, panel, index)
    plotter.subplot(0, 0)
    return plotter


def photograph(panels: Sequence[Panel], grid: tuple[int, int], plots: Sequence[Axes3D]) -> None:
    """Put each view into Matplotlib's axes as an image, since they cannot tell what hides what."""
    plotter = build_plotter(panels, grid, annotated=False)
    rows = np.split(plotter.screenshot(transparent_background=True), grid[0])
    plotter.close()
    views = [view for row in rows for view in np.split(row, grid[1], axis=1)]
    for view, panel, ax in zip(views, panels, plots, strict=False):
        ax.set_proj_type("ortho")
        ax.view_init(*np.degrees([_ELEVATION, _AZIMUTH]))
        ax.set_box_aspect(panel.shape, zoom=0.95)
        ax.tick_params(labelsize=9, pad=2)
        # The projection of the box's upright axis gives the centre and the size of the view.
        ends = np.column_stack([np.tile(panel.box.mean(axis=0)[:2], (2, 1)), panel.box[:, 2]])
        x, y, _ = proj3d.proj_transform(*ends.T, ax.get_proj())
        half = np.ptp(y) / (panel.shape[2] * np.cos(_ELEVATION)) * np.linalg.norm(panel.shape) / 2
        extent = (x.mean() - half, x.mean() + half, y.mean() - half, y.mean() + half)
        ax.add_artist(AxesImage(ax, data=view, extent=extent, origin="upper", clip_on=False, in_layout=False))


def _annotate(plotter: pyvista.Plotter, panel: Panel, index: int) -> None:
    # VTK reads the plain bar as the column separator of a table.
    plotter.add_text(panel.title.replace("|", "∣"), position="upper_edge", font_size=12, font_file=_FONT)
    plotter.show_bounds(
        bounds=(panel.box * panel.stretch).T.ravel(),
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


def _add_panel(plotter: pyvista.Plotter, panel: Panel) -> None:
    pyvista = load_pyvista()
    stretch, flat, scale = panel.stretch, panel.flat, panel.scale
    toward = np.array([0.0, 0.0, 1.0]) if flat else _TOWARD
    diagonal = np.linalg.norm(panel.shape)
    pixel = diagonal / OBLIQUE_SIDE
    if len(panel.triangles):
        points = panel.triangles[..., :3].reshape(-1, 3) * stretch
        surface = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
        surface.point_data["values"] = panel.triangles[..., 3].ravel()
        ambient, diffuse = (0.25, 0.5) if panel.solid else (0.68, 0.38)
        plotter.add_mesh(
            surface,
            name="field",
            cmap=scale.colour_map,
            clim=(scale.low, scale.high),
            log_scale=scale.log,
            n_colors=255,
            show_scalar_bar=False,
            lighting=not flat,
            ambient=0.0 if flat else ambient,
            diffuse=1.0 if flat else diffuse,
        )
    # From here, planes across x, y and z each get a shade of their own.
    plotter.renderer.add_light(pyvista.Light(position=(0.2, -0.52, 0.83), light_type="scene light"))
    if panel.solid:
        plotter.renderer.add_light(pyvista.Light(light_type="headlight"))

    colour, width, opacity = panel.edge_style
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
    plotter.camera.parallel_scale = diagonal / 2
    plotter.camera.clipping_range = (1.5 * diagonal, 4.5 * diagonal)
