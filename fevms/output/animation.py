"""Animated GIFs. Frames wait on disk as numbers, so that the scales can span them all."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.errors import InputError
from fevms.output import figures
from fevms.output.colours import Span, plain_scale, scales_of
from fevms.output.curves import gather_curve, gather_vertices
from fevms.output.fields import checked_box, titled
from fevms.output.files import replacing, with_suffix, writing
from fevms.output.functions import Field, as_functions, chosen
from fevms.output.gathering import gather_edges, gather_sheet
from fevms.output.lines import add_keys, add_line_axes, draw_lines
from fevms.output.panels import Panel
from fevms.output.raster import rasterize
from fevms.output.series import checked_time
from fevms.parallel import failing_together, on_root

_MOST_FRAMES = 200
_SECONDS = 6


class Animation:
    """An animated GIF of 1D or 2D fields, with fixed scales. Its frames take no memory until it is saved.

    Args:
        path: NAME.gif. Until it is saved, the frames wait in the folder .NAME_frames beside it.
        coarse_mesh: Its vertices or edges are drawn.
        signed: In 2D, titles of the fields that get a diverging map centred on zero.
        shared_scale: In 2D, give the signed fields one colour scale and the others one.
        resume: Keep the frames that an earlier run left, on any number of ranks.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        coarse_mesh: Mesh | None = None,
        signed: Collection[str] = (),
        shared_scale: bool | Collection[str] = False,
        resume: bool = False,
    ) -> None:
        self._path = with_suffix(path, ".gif").absolute()
        self._folder = self._path.with_name(f".{self._path.stem}_frames")
        self._mesh, self._signed, self._sharing = coarse_mesh, signed, shared_scale
        self._comm = MPI.COMM_WORLD if coarse_mesh is None else coarse_mesh.comm
        self._resume = resume

    def add(self, fields: Mapping[str, Field], time: float) -> None:
        """Add a frame. Collective.

        Args:
            fields: Functions or UFL expressions by title, the same titles in every frame.
            time: Frames at this time or later are dropped, as a resumed run repeats them.
        """
        functions, time = as_functions(fields), checked_time(time)
        chosen(self._signed, functions), chosen(self._sharing, functions)
        meshes = [function.function_space.mesh for function in functions.values()]
        meshes += [] if self._mesh is None else [self._mesh]
        dimensions, self._comm = {mesh.topology.dim for mesh in meshes}, meshes[0].comm
        if dimensions not in ({1}, {2}):
            raise InputError("An animation takes 1D fields or 2D fields. In 3D, use Series and ParaView.")
        frame = self._curves(functions) if dimensions == {1} else self._images(functions, checked_box(meshes))
        with failing_together(self._comm):
            if self._comm.rank == 0:
                self._store(time, frame | {"names": list(functions)})
        self._resume = True

    def save(self) -> None:
        """Write the GIF from at most 200 evenly chosen frames, and remove them all. Collective."""
        on_root(self._comm, self._save)

    def _curves(self, functions: Mapping[str, fem.Function]) -> dict:
        curves = {f"field{i}": gather_curve(function) for i, function in enumerate(functions.values())}
        return curves | {"marks": gather_vertices(self._mesh)}

    def _images(self, functions: Mapping[str, fem.Function], box: np.ndarray) -> dict:
        sheets = [gather_sheet(function, box) for function in functions.values()]
        edges = np.empty((0, 2, 3)) if self._mesh is None else gather_edges(self._mesh, box)
        if self._comm.rank > 0:
            return {}
        pixels = Panel("", np.empty(0), edges, box, plain_scale(0, 1)).pixels // 2
        frame = {f"field{i}": rasterize(s.triangles, box, pixels) for i, s in enumerate(sheets)}
        ranges = [Span.of(sheet, signed=True) for sheet in sheets]
        titles = [titled(*item) for item in functions.items()]
        return frame | {"marks": edges, "box": box, "ranges": ranges, "titles": titles}

    def _frames(self) -> dict[float, Path]:
        """Return the stored frames, in the order of their times."""
        return dict(sorted((float(file.stem[1:]), file) for file in self._folder.glob("t*.npz")))

    def _store(self, time: float, frame: dict) -> None:
        with writing(self._folder):
            kept = None
            for stored, file in self._frames().items():
                if stored >= time or not self._resume:
                    file.unlink()
                else:
                    kept = file
        if kept is not None:
            with np.load(kept) as earlier:
                if earlier["names"].tolist() != frame["names"] or ("box" in earlier) != ("box" in frame):
                    raise InputError(f"Every frame must have the fields {', '.join(earlier['names'])}.")
        with replacing(self._folder / f"t{time!r}.npz") as draft, draft.open("wb") as stream:
            np.savez(stream, **frame)

    def _save(self) -> None:
        frames = list(self._frames().items()) if self._resume else []
        if not frames:
            raise InputError(f"'{self._path.name}' has no frame. Call add first.")
        picked = np.linspace(0, len(frames) - 1, min(len(frames), _MOST_FRAMES)).round().astype(int)
        images = self._draw(dict(frames[index] for index in picked))
        milliseconds = int(np.clip(1000 * _SECONDS / len(picked), 50, 400))
        with replacing(self._path) as draft:
            next(images).save(
                draft,
                "GIF",
                save_all=True,
                append_images=images,
                duration=milliseconds,
                loop=0,
                optimize=False,
            )
        for _, file in frames:
            file.unlink()
        with suppress(OSError):
            self._folder.rmdir()

    def _draw(self, frames: Mapping[float, Path]) -> Iterator[Any]:
        """Yield a Pillow image of each frame."""
        from PIL import Image

        figure: Any = figures.new_figure()
        figure.set_dpi(figures.DPI / 2)
        first = next(_read(frames))
        moving = (
            self._add_panels(figure, frames, first) if "box" in first else _add_lines(figure, frames, first)
        )
        figures.lay_out(figure)
        # What stays is drawn once. The edges lie over the images, and so are drawn anew with them.
        clock = figure.texts[0]
        redrawn = [*moving, *(ax.lines[0] for ax in figure.axes if ax.images), clock]
        for artist in redrawn:
            artist.set_animated(True)
        figure.canvas.draw()
        background = figure.canvas.copy_from_bbox(figure.bbox)
        times = np.array(list(frames))
        digits = (
            int(np.ceil(np.log10(np.abs(times).max() / np.diff(times).min()))) + 2 if len(times) > 1 else 6
        )
        for time, frame in zip(frames, _read(frames), strict=True):
            for number, artist in enumerate(moving):
                artist.set_data(frame[f"field{number}"])
            clock.set_text(f"t = {time:.{digits}g}")
            figure.canvas.restore_region(background)
            for artist in redrawn:
                figure.draw_artist(artist)
            image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())[..., :3])
            yield image.quantize(method=Image.Quantize.MEDIANCUT)

    def _add_panels(self, figure: Any, frames: Mapping[float, Path], first: dict) -> list:
        """Return an image for each field, with a colour scale that spans every frame."""
        from fevms.output.pictures import draw_panels

        names = first["names"].tolist()
        ranges = zip(*([Span(*row) for row in frame["ranges"]] for frame in _read(frames)), strict=True)
        spans = dict(zip(names, map(Span.around, ranges), strict=True))
        scales = scales_of(spans, chosen(self._signed, names), chosen(self._sharing, names)).values()
        panels = [
            Panel(title, np.empty((0, 3, 4)), first["marks"], first["box"], scale)
            for title, scale in zip(first["titles"], scales, strict=True)
        ]
        return [ax.images[0] for ax in draw_panels(figure, panels, "t")]


def _add_lines(figure: Any, frames: Mapping[float, Path], first: dict) -> list:
    """Return a line for each field, in axes that span every frame."""
    names = first["names"].tolist()
    (ax,) = add_line_axes(figure, [""], "t")
    for frame in _read(frames):
        for index in range(len(names)):
            ax.update_datalim(frame[f"field{index}"].T)
    draw_lines(ax, {name: first[f"field{index}"] for index, name in enumerate(names)})
    ax.set_xlabel("x")
    add_keys(ax, first["marks"], legend=True)
    return ax.lines[: len(names)]


def _read(frames: Mapping[float, Path]) -> Iterator[dict]:
    for path in frames.values():
        with np.load(path) as frame:
            yield dict(frame)
