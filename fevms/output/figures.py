"""Where a Matplotlib figure goes: a file, a notebook or a window."""

from __future__ import annotations

import io
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fevms.output.files import writing
from fevms.output.rendering import RenderError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
_NOTEBOOK_PIXELS_PER_INCH = 100
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")


def new_figure() -> Figure:
    # Neither pyplot nor a layout engine: each would add much to the time of a small run.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(dpi=DPI)
    FigureCanvasAgg(figure)
    return figure


def grid_shape(count: int, aspect: float) -> tuple[int, int]:
    """Rows and columns for panels that are `aspect` times as wide as high: full, like a screen."""

    def awkwardness(columns: int) -> float:
        rows = math.ceil(count / columns)
        return abs(math.log(columns * aspect / rows / 1.7)) + rows * columns - count

    columns = min(range(1, count + 1), key=awkwardness)
    return math.ceil(count / columns), columns


def save(figure: Figure, path: Path | None) -> None:
    if path is not None:
        quickly: dict = {"pil_kwargs": {"compress_level": 2}} if path.suffix == ".png" else {}
        with writing(path):
            figure.savefig(path, dpi=DPI, **quickly)


def show_inline(result: object, figure: Figure, show: bool) -> bool:
    """In a notebook, make `figure` the look of `result`, once in this cell. False anywhere else."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return False
    from IPython.display import display

    def png() -> tuple[bytes, dict]:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=min(figure.dpi, 150))
        return buffer.getvalue(), {"width": round(_NOTEBOOK_PIXELS_PER_INCH * figure.get_figwidth())}

    # pyplot displays the figures that it made, when the cell ends.
    left_to_pyplot = figure.canvas.manager is not None
    hooks = vars(result)
    if not left_to_pyplot:
        hooks["_repr_png_"] = png
        if show:
            hooks.pop("_ipython_display_", None)
            display(result)
    if show or left_to_pyplot:
        hooks["_ipython_display_"] = _not_as_the_cells_value(result, shell, display)
    return True


def _not_as_the_cells_value(result: object, shell: Any, display: Callable) -> Callable[[], None]:
    """A hook that acts once: it stays silent for the value of the present cell, whose picture is shown."""
    cell = shell.execution_count

    def hook() -> None:
        del vars(result)["_ipython_display_"]
        # The kernel holds a message while it formats a cell's value.
        if getattr(shell.displayhook, "msg", None) is None or shell.execution_count != cell:
            display(result)

    return hook


def show_window(draw: Callable[[Figure], object] | None) -> None:
    """Open pyplot's windows, with `draw` in a new one: pyplot shows only the figures that it made."""
    import matplotlib.pyplot as plt

    problem = "Matplotlib has no backend that opens windows"
    try:
        if plt.get_backend().lower() not in _FILE_BACKENDS:
            if draw is not None:
                draw(plt.figure())
            plt.show()
            return
    except ImportError as error:
        problem = str(error)
    raise RenderError(
        f"Cannot open a window: {problem}. It needs a display and a toolkit such as Tk or Qt "
        "(pip install PySide6). Pictures can still be saved to files."
    )
