"""Animated GIFs. Frames wait on disk as numbers, so that the scales can span them all."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.errors import InputError
from fevms.output.colours import bulk, plain_scale
from fevms.output.curves import gather_curve, gather_vertices
from fevms.output.fields import checked_box, titled
from fevms.output.files import replacing, with_suffix, writing
from fevms.output.functions import Field, as_functions, chosen
from fevms.output.gathering import gather_edges, gather_sheet
from fevms.output.raster import rasterize
from fevms.output.series import checked_time
from fevms.parallel import failing_together, on_root

_MOST_FRAMES = 200


class Animation:
    """An animated GIF of 1D or 2D fields, with fixed scales. Its memory does not grow with the frames.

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
        from fevms.output.panels import Panel

        pixels = Panel("", np.empty(0), edges, box, ("x", "y", ""), plain_scale(0, 1)).pixels // 2
        frame = {f"field{i}": rasterize(s.triangles, box, pixels) for i, s in enumerate(sheets)}
        ranges = [(sheet.least, sheet.greatest, bulk(sheet)) for sheet in sheets]
        titles = [titled(*item) for item in functions.items()]
        return frame | {"marks": edges, "box": box, "ranges": ranges, "titles": titles}

    def _frames(self) -> dict[float, Path]:
        """The stored frames, in the order of their times."""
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
        from fevms.output.film import write_gif

        frames = list(self._frames().items()) if self._resume else []
        if not frames:
            raise InputError(f"'{self._path.name}' has no frame. Call add first.")
        picked = np.linspace(0, len(frames) - 1, min(len(frames), _MOST_FRAMES)).round().astype(int)
        with replacing(self._path) as draft:
            write_gif(draft, dict(frames[index] for index in picked), self._signed, self._sharing)
        for _, file in frames:
            file.unlink()
        with suppress(OSError):
            self._folder.rmdir()
