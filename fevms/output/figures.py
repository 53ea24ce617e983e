"""Makes a Matplotlib figure, and sends it to a file, a notebook or a window."""

from __future__ import annotations

import io
import math
import sys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fevms.output.files import writing
from fevms.output.rendering import RenderError

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

DPI = 200
# Titles have this size, at which a character and a line take about this many inches.
_TITLE_POINTS, _CHARACTER, _LINE = 12, 0.098, 0.21
_NOTEBOOK_PIXELS_PER_INCH = 100
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")


def new_figure() -> Figure:
    """Return an empty figure without pyplot, which would add much to the time of a small run."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure(dpi=DPI)).figure


def add_axes(
    figure: Figure,
    titles: Sequence[str],
    cell: Sequence[float] | np.ndarray,
    title_width: float,
    heading: str = "",
    projection: str | None = None,
) -> list[Any]:
    """Return axes for each title, in a full grid that is shaped like a screen. Sizes are in inches."""

    def awkwardness(columns: int) -> float:
        rows = math.ceil(len(titles) / columns)
        return abs(math.log(columns * cell[0] / (rows * cell[1]) / 1.7)) + rows * columns - len(titles)

    columns = min(range(1, len(titles) + 1), key=awkwardness)
    grid = figure.add_gridspec(math.ceil(len(titles) / columns), columns)
    plots = [figure.add_subplot(grid[index], projection=projection) for index in range(len(titles))]
    for ax, title in zip(plots, titles, strict=True):
        ax.set_title(wrapped(title, title_width), fontsize=_TITLE_POINTS)
    height = grid.nrows * (cell[1] + _LINE * max(ax.get_title().count("\n") for ax in plots))
    if heading:
        text = figure.suptitle(wrapped(heading, columns * cell[0]), fontsize=_TITLE_POINTS + 1).get_text()
        height += _LINE * (1.5 + text.count("\n"))
    figure.set_size_inches(columns * cell[0], height)
    return plots


def wrapped(title: str, inches: float) -> str:
    """Break a title into lines of this width, unless it has formulas or breaks of its own."""
    return title if {"$", "\n"} & set(title) else textwrap.fill(title, max(16, int(inches / _CHARACTER)))


def label_axis(axis: Axis, inches: float, horizontal: bool = False) -> None:
    """Give an axis round numbers that stand alone, with no common factor or offset written elsewhere."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    size, log = max(-low, high), axis.get_scale() == "log"
    if log and high >= 100 * low:
        return
    room = 0.3 + 0.09 * len(number(high, 3 if size < 10 * (high - low) else 7, size)) if horizontal else 0.35
    evenly = ticker.MaxNLocator(int(np.clip(inches / room, 2, 8)), steps=[1, 2, 5, 10])
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if log and high > 5 * low else evenly)
    axis.set_major_formatter(lambda x, _: number(x if abs(x) > 1e-9 * (high - low) else 0, 12, size))
    axis.set_minor_formatter(ticker.NullFormatter())


def number(value: float, digits: int, size: float) -> str:
    """Write a value in the notation that suits numbers of this size, so that an axis has only one."""
    value = float(f"{value:.{digits}g}")
    if value == 0 or 3e-3 <= size < 1e7:
        return np.format_float_positional(value, trim="-").replace("-", "−")
    return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "").replace("-", "−")


def lay_out(figure: Figure) -> None:
    """Let Matplotlib make room for every label. An engine left on the figure would double each drawing."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    ConstrainedLayoutEngine(w_pad=0.07, h_pad=0.06, compress=True).execute(figure)


def save(figure: Figure, path: Path | None) -> None:
    if path is not None:
        quickly: dict = {"pil_kwargs": {"compress_level": 2}} if path.suffix == ".png" else {}
        with writing(path):
            figure.savefig(path, dpi=DPI, **quickly)


def show_inline(result: object, figure: Figure, show: bool) -> bool:
    """Have a notebook show `figure` for `result`, once in this cell. Return False outside a notebook."""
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
    """Return a hook that acts once, and is silent for the value of the cell that showed the picture."""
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
