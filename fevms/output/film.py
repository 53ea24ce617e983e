"""Draws stored frames into a GIF, one at a time."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import GifImagePlugin, Image

from fevms.output.colours import plain_scale, signed_scale
from fevms.output.figures import DPI, new_figure
from fevms.output.functions import chosen
from fevms.output.panels import Panel, draw_flat, lay_out
from fevms.output.pens import add_line_axes, draw_lines

_SECONDS = 6


def write_gif(
    path: Path, frames: Mapping[float, Path], signed: Collection[str], sharing: bool | Collection[str]
) -> None:
    """`frames` are the files that `Animation` stored, by time."""
    first = next(_read(frames))
    figure: Any = new_figure()
    figure.set_dpi(DPI / 2)
    planar = "box" in first
    moving = _panels(figure, frames, first, signed, sharing) if planar else _lines(figure, frames, first)
    clock = figure.suptitle("", y=figure.texts[0].get_position()[1], fontsize=13)
    # What stays is drawn once. The edges lie over the images, and so are drawn anew with them.
    redrawn = [*moving, *(image.axes.lines[0] for image in moving if planar), clock]
    for artist in redrawn:
        artist.set_animated(True)
    figure.canvas.draw()
    background = figure.canvas.copy_from_bbox(figure.bbox)

    times = np.array(list(frames))
    digits = int(np.ceil(np.log10(np.abs(times).max() / np.diff(times).min()))) + 2 if len(times) > 1 else 6
    milliseconds = int(np.clip(1000 * _SECONDS / len(frames), 50, 400))
    with path.open("wb") as file:
        for index, (time, frame) in enumerate(zip(frames, _read(frames), strict=True)):
            for number, artist in enumerate(moving):
                artist.set_data(frame[f"field{number}"])
            clock.set_text(f"t = {time:.{digits}g}")
            figure.canvas.restore_region(background)
            for artist in redrawn:
                figure.draw_artist(artist)
            colours = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())[..., :3])
            image = colours.quantize(method=Image.Quantize.MAXCOVERAGE)
            # Image.save would hold every frame until the last.
            if index == 0:
                file.writelines(GifImagePlugin.getheader(image, info={"loop": 0})[0])
            file.writelines(GifImagePlugin.getdata(image, duration=milliseconds, include_color_table=True))
        file.write(b";")


def _read(frames: Mapping[float, Path]) -> Iterator[Any]:
    for path in frames.values():
        with np.load(path) as frame:
            yield dict(frame)


def _lines(figure: Figure, frames: Mapping[float, Path], first: dict) -> list:
    """Axes that span every frame, and a line for each field."""
    lower, upper = np.full(2, np.inf), np.full(2, -np.inf)
    for frame in _read(frames):
        points = np.concatenate([frame[f"field{i}"] for i in range(len(first["names"]))], axis=1)
        lower = np.minimum(lower, points.min(axis=1, initial=np.inf, where=np.isfinite(points)))
        upper = np.maximum(upper, points.max(axis=1, initial=-np.inf, where=np.isfinite(points)))
    (ax,) = add_line_axes(figure, 1, "t")
    x, y = np.transpose([lower, upper])
    draw_lines(ax, dict.fromkeys(first["names"], (x, y)), first["marks"])
    return list(ax.lines[: len(first["names"])])


def _panels(
    figure: Figure,
    frames: Mapping[float, Path],
    first: dict,
    signed: Collection[str],
    sharing: bool | Collection[str],
) -> list:
    """Colour scales that span every frame, and an image for each field."""
    names = first["names"].tolist()
    signed, sharing = chosen(signed, names), chosen(sharing, names)
    ranges = np.array([frame["ranges"] for frame in _read(frames)])
    panels = []
    for name, title in zip(names, first["titles"], strict=True):
        peers = (
            [other for other in sharing if (other in signed) == (name in signed)]
            if name in sharing
            else [name]
        )
        lows, highs, bulks = ranges[:, [names.index(peer) for peer in peers]].T
        ends = lows.min(), highs.max()
        scale = signed_scale(bulks.max(), *ends) if name in signed else plain_scale(*ends)
        panels.append(Panel(title, np.empty((0, 3, 4)), first["marks"], first["box"], ("x", "y", ""), scale))
    plots, _ = lay_out(figure, panels, "t")
    for ax, panel in zip(plots, panels, strict=True):
        draw_flat(ax, panel)
    return [ax.images[0] for ax in plots]
