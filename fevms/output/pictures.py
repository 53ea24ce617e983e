"""From panels to a picture: Matplotlib draws it, and PyVista comes in for depth, a plotter or a window."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fevms.output import figures
from fevms.output.panels import Panel, draw_flat, lay_out
from fevms.output.rendering import RenderError, load_pyvista, probe


def present(
    panels: Sequence[Panel], *, title: str = "", path: Path | None, show: bool, as_figure: bool = False
) -> Any:
    """Draw, save and show the panels. Returns their plotter, or `as_figure` their figure."""
    figure = figures.new_figure()
    plots, shape = lay_out(figure, panels, title)
    if panels[0].flat:
        for ax, panel in zip(plots, panels, strict=True):
            draw_flat(ax, panel)
    else:
        _scene().photograph(panels, shape, plots)
    figures.save(figure, path)
    try:
        result = figure if as_figure else _scene().build_plotter(panels, shape)
    except RenderError:
        # The file is there, and may be all that was wanted.
        if path is None or show:
            raise
        return None
    if not figures.show_inline(result, figure, show) and show:
        # Closing a window ends its plotter, so the window gets one of its own.
        _scene().build_plotter(panels, shape, off_screen=False).show(title="fevms")
    return result


def _scene() -> Any:
    """The module that needs PyVista, loaded only where it can render."""
    probe()
    load_pyvista()
    from fevms.output import scene

    return scene
