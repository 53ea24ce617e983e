"""Text and colour bars over a PyVista panel, in a font that has the symbols of the method."""

from collections.abc import Iterable
from pathlib import Path

import matplotlib
import numpy as np
import pyvista
from numpy.typing import ArrayLike
from vtkmodules.vtkCommonCore import VTK_FONT_FILE
from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkPolyDataMapper2D, vtkTextActor

from fevms.output.colours import Scale, label, ticks

TEXT_SIZE = 30
# The width of an average character, as a share of the size.
_CHARACTER = 0.6
_FONT = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")


def add_text(
    renderer: pyvista.Renderer,
    text: str,
    position: ArrayLike,
    *,
    align: tuple[int, int] = (1, 1),
    size: int = TEXT_SIZE,
) -> None:
    """Text at a point (x, y, z) of the scene, or at shares (x, y) of the panel.

    `align` says which part of the text is there: 0, 1 or 2 for left to right, then for bottom to top.
    """
    actor = vtkTextActor()
    # VTK reads the plain bar as the column separator of a table.
    actor.SetInput(text.replace("|", "∣"))
    style = actor.GetTextProperty()
    style.SetFontFamily(VTK_FONT_FILE)
    style.SetFontFile(str(_FONT))
    style.SetFontSize(size)
    style.SetColor(0, 0, 0)
    style.SetJustification(align[0])
    style.SetVerticalJustification(align[1])
    anchor, point = actor.GetPositionCoordinate(), np.asarray(position, dtype=float)
    if len(point) == 3:
        anchor.SetCoordinateSystemToWorld()
    else:
        anchor.SetCoordinateSystemToNormalizedViewport()
    anchor.SetValue(*point)
    renderer.AddViewProp(actor)


def add_colour_bar(renderer: pyvista.Renderer, scale: Scale, corners: np.ndarray, panel: np.ndarray) -> None:
    """An upright bar between two `corners`, in pixels of a panel of size `panel`.

    An end beyond which values are clipped is pointed, and the extreme value is written there.
    """
    (left, bottom), (right, top) = corners
    middle, tip, line = (left + right) / 2, right - left, 1.3 * TEXT_SIZE
    under, over = scale.least < scale.low, scale.greatest > scale.high
    bottom, top = bottom + under * (tip + line), top - over * (tip + line)
    # The extremes are written in the notation of the ticks.
    size = max(-scale.low, scale.high)
    if under:
        at = np.array([left, bottom - tip - line]) / panel
        add_text(renderer, f"min {label(scale.least, 2, size)}", at, align=(0, 0), size=TEXT_SIZE - 2)
    if over:
        at = np.array([left, top + tip + line]) / panel
        add_text(renderer, f"max {label(scale.greatest, 2, size)}", at, align=(0, 2), size=TEXT_SIZE - 2)

    shares = np.concatenate([[0], np.linspace(0, 1, 128), [1]])
    heights = bottom + shares * (top - bottom)
    sides = np.array([[(x, y, 0) for x in (left, right)] for y in heights])
    if under:
        sides[0, :, :2] = middle, bottom - tip
    if over:
        sides[-1, :, :2] = middle, top + tip
    quads = 2 * np.arange(len(shares) - 1)[:, None] + [0, 1, 3, 2]
    bar = pyvista.PolyData.from_regular_faces(sides.reshape(-1, 3), quads)
    bar.point_data["colours"] = matplotlib.colormaps[scale.colour_map](shares, bytes=True).repeat(2, axis=0)
    _add_flat(renderer, bar, panel)
    _add_flat(
        renderer, pyvista.lines_from_points(np.vstack([sides[:, 0], sides[::-1, 1]]), close=True), panel
    )

    for value, text in ticks(scale.low, scale.high, int(np.clip((top - bottom) // 44, 3, 10))).items():
        y = np.interp(value, [scale.low, scale.high], [bottom, top])
        _add_flat(renderer, pyvista.Line((right, y, 0), (right + 7, y, 0)), panel)
        add_text(renderer, text, np.array([right + 12, y]) / panel, align=(0, 1))


def bar_width(scale: Scale) -> float:
    """The pixels that a colour bar's labels need, from the bar's right side."""
    widths = [24 + text_width(ticks(scale.low, scale.high, most).values()) for most in range(3, 11)]
    if scale.least < scale.low or scale.greatest > scale.high:
        size = max(-scale.low, scale.high)
        widths.append(text_width(f"max {label(v, 2, size)}" for v in (scale.least, scale.greatest)) - 30)
    return max(widths)


def text_width(texts: Iterable[str]) -> float:
    """About how many pixels the longest text takes."""
    return _CHARACTER * TEXT_SIZE * max(map(len, texts), default=0)


def _add_flat(renderer: pyvista.Renderer, shape: pyvista.PolyData, panel: np.ndarray) -> None:
    shape.points = shape.points / [*panel, 1]
    coordinates, mapper, actor = vtkCoordinate(), vtkPolyDataMapper2D(), vtkActor2D()
    coordinates.SetCoordinateSystemToNormalizedViewport()
    mapper.SetInputData(shape)
    mapper.SetTransformCoordinate(coordinates)
    mapper.SetScalarVisibility("colours" in shape.point_data)
    actor.SetMapper(mapper)
    actor.GetProperty().SetColor(0, 0, 0)
    actor.GetProperty().SetLineWidth(1.5)
    renderer.AddViewProp(actor)
