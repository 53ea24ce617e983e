"""Field files over time, listed in a ParaView collection."""

import math
import os
import re
import shutil
from collections.abc import Mapping
from html import escape
from numbers import Real
from pathlib import Path
from xml.etree import ElementTree

from fevms.errors import InputError
from fevms.output.files import replacing, with_suffix
from fevms.output.functions import Field, as_functions
from fevms.output.vtu import write_fields
from fevms.parallel import on_root


class Series:
    """Fields at successive times, for ParaView and PyVista. The series is whole after every step.

    Args:
        path: NAME.pvd. The steps go into the folder NAME_steps.
        resume: Continue the series that is there, on any number of ranks. Otherwise the first write
            replaces it.

    Examples:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> from fevms.output import Series
        >>> u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("P", 1)))
        >>> series = Series("heat.pvd")
        >>> for time in (0.0, 0.5):
        ...     series.write({"u": u}, time)
        >>> import pyvista
        >>> pyvista.get_reader("heat.pvd").time_values
        [0.0, 0.5]
    """

    def __init__(self, path: str | os.PathLike[str], *, resume: bool = False) -> None:
        self._path = with_suffix(path, ".pvd").absolute()
        self._folder = self._path.with_name(f"{self._path.stem}_steps")
        self._resume = resume
        self._times: list[float] | None = None

    def write(self, fields: Mapping[str, Field], time: float) -> None:
        """Add a step. Collective.

        Args:
            fields: Functions or UFL expressions on one mesh, by name.
            time: Steps at this time or later are dropped, as a resumed run repeats them.
        """
        functions, time = as_functions(fields), checked_time(time)
        comm = next(iter(functions.values())).function_space.mesh.comm
        step = on_root(comm, lambda: self._drop_from(time))
        write_fields(self._file(step), functions)
        on_root(comm, lambda: self._list([*(self._times or ()), time]))

    def _file(self, step: int) -> Path:
        return self._folder / f"{step:06d}.pvtu"

    def _drop_from(self, time: float) -> int:
        """Remove the steps from this time on, and return the number of those that stay."""
        stored = self._stored() if self._times is None else self._times
        kept = [earlier for earlier in stored if earlier < time]
        if kept != self._times:
            self._list(kept)
            for file in self._folder.glob("*"):
                match = re.fullmatch(r"(\d{6,})(\.pvtu|_pieces)", file.name)
                if match and int(match[1]) >= len(kept):
                    shutil.rmtree(file) if file.is_dir() else file.unlink()
        return len(kept)

    def _stored(self) -> list[float]:
        if not self._resume or not self._path.exists():
            return []
        try:
            steps = list(ElementTree.parse(self._path).iter("DataSet"))
            if all(self._path.parent / step.attrib["file"] == self._file(i) for i, step in enumerate(steps)):
                return [float(step.attrib["timestep"]) for step in steps]
        except (ElementTree.ParseError, KeyError, ValueError, OSError):
            pass
        raise InputError(
            f"'{self._path}' is not a series that can be continued. Leave resume out to replace it."
        )

    def _list(self, times: list[float]) -> None:
        folder = escape(self._folder.name)
        steps = [
            f'<DataSet timestep="{t!r}" part="0" file="{folder}/{i:06d}.pvtu"/>' for i, t in enumerate(times)
        ]
        opening = (
            '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>'
        )
        with replacing(self._path) as draft:
            draft.write_text("\n".join([opening, *steps, "</Collection>\n</VTKFile>\n"]), encoding="utf-8")
        self._times = times


def checked_time(time: float) -> float:
    if not isinstance(time, Real) or not math.isfinite(time):
        raise InputError(f"The time must be a finite number, not {time!r}.")
    return float(time)
