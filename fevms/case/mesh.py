"""The [mesh] table: a built-in shape, or the path of a mesh file."""

import itertools
import math

import numpy as np

from fevms.case import limits
from fevms.case.entries import Entry
from fevms.case.model import MeshFile, Periodic, Shape

_DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}
# The first of each is the default.
_CELL_TYPES = {1: ("interval",), 2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}

type _Axes = tuple[tuple[float, ...], ...]


def read_mesh(section: Entry) -> Shape | MeshFile:
    table = section.table()
    periodic = _periodic(table["periodic"]) if "periodic" in table else False
    if "file" in table:
        for name, entry in table.items():
            if name not in ("file", "facets", "periodic"):
                raise entry.error("this describes a built-in shape, but file is given. Remove one of them.")
        path = table["file"].file("plate.msh")
        facets = table["facets"].file("facets.xdmf") if "facets" in table else None
        return MeshFile(path, facets, periodic)
    if "facets" in table:
        raise table["facets"].error("these tags belong to a mesh file. Give file too, or remove this.")
    if "shape" not in table:
        raise section.child("shape", None).error(
            'missing. Give shape = "interval", "rectangle" or "box", or file = "name.msh".'
        )
    dim = _DIMENSIONS[table["shape"].choice(_DIMENSIONS)]
    cell_type = table["cell_type"].choice(_CELL_TYPES[dim]) if "cell_type" in table else _CELL_TYPES[dim][0]
    if "vertices" in table:
        for name in ("cells", "bounds"):
            if name in table:
                raise table[name].error("vertices already fixes the cells and bounds. Remove one of them.")
        return Shape(cell_type, _given_axes(table["vertices"], dim), periodic)
    if "cells" not in table:
        raise section.child("cells", None).error(f"missing. Give the number per axis: cells = {[4] * dim}.")
    bounds = table.get("bounds", section.child("bounds", [[0, 1]] * dim))
    return Shape(cell_type, _even_axes(table["cells"], bounds, dim), periodic)


def _periodic(entry: Entry) -> Periodic:
    """Return the axes and the pairs of parts as they are typed. The mesh checks their names."""
    if str(entry.value).strip().casefold() in ("true", "false"):
        return entry.flag()
    wanted = 'axes such as ["x", "y"], pairs of boundary parts such as [["left", "right"]], or true'
    joined: list[str | tuple[str, ...]] = []
    for item in entry.items():
        pair = isinstance(item.value, list)
        if len(item.items()) != 1 + pair or not all(
            isinstance(each.value, str | int) for each in item.items()
        ):
            raise item.mismatch(wanted)
        names = tuple(each.part_names()[0] for each in item.items())
        joined.append(names if pair else names[0])
    return tuple(joined)


def _per_axis(entry: Entry, dim: int, wanted: str) -> list[Entry]:
    """Return one list for each axis; an interval may leave out the outer brackets."""
    if not isinstance(entry.value, list):
        raise entry.mismatch(wanted)
    if dim == 1 and not any(isinstance(item, list) for item in entry.value):
        return [entry]
    if len(entry.value) != dim or not all(isinstance(item, list) for item in entry.value):
        raise entry.mismatch(wanted)
    return entry.items()


def _given_axes(vertices: Entry, dim: int) -> _Axes:
    example = [0, 0.2, 1] if dim == 1 else [[0, 0.2, 1]] * dim
    axes = _per_axis(vertices, dim, f"the coordinates along each axis, such as {example}")
    if sum(len(axis.value) for axis in axes) > limits.VERTICES:
        raise vertices.error(f"more than {limits.VERTICES:,} are listed. Give cells, or a mesh file.")
    _check_count(vertices, [max(len(axis.value) - 1, 0) for axis in axes])
    return tuple(_increasing(axis) for axis in axes)


def _even_axes(cells: Entry, bounds: Entry, dim: int) -> _Axes:
    if isinstance(cells.value, list) and len(cells.value) != dim:
        raise cells.mismatch(f"one number for each axis, such as {[4] * dim}, or one bare number for all")
    counts = [item.integer(1, limits.CELLS) for item in cells.items()]
    counts *= dim // len(counts)
    _check_count(cells, counts)
    axes = []
    for ends, count in zip(
        _per_axis(bounds, dim, f"the two ends of each axis, such as {[[0, 1]] * dim}"), counts, strict=True
    ):
        if len(ends.value) != 2:
            raise ends.mismatch("the two ends of the axis, such as [0, 1]")
        low, high = _increasing(ends)
        axis = low + (high - low) * (np.arange(count + 1) / count)
        axis[-1] = high
        if not (axis[1:] > axis[:-1]).all():
            raise ends.error(f"{count:,} cells here are lost in round-off. Move the domain nearer to 0.")
        axes.append(tuple(axis.tolist()))
    return tuple(axes)


def _increasing(axis: Entry) -> tuple[float, ...]:
    if len(axis.value) < 2:
        raise axis.mismatch("at least two coordinates")
    values = tuple(item.number() for item in axis.items())
    for before, after in itertools.pairwise(values):
        if not before < after:
            raise axis.error(
                f"{after:.15g} follows {before:.15g}, out of order. List the coordinates in increasing "
                "order, each once."
            )
    if math.isinf(values[-1] - values[0]):
        raise axis.error("the length of the axis is not a finite number. Use larger units.")
    return values


def _check_count(entry: Entry, counts: list[int]) -> None:
    if (total := math.prod(counts)) > limits.CELLS:
        raise entry.error(
            f"{total:,} coarse cells exceed the limit of {limits.CELLS:,}. Use fewer, and leave the detail "
            "to [fine]."
        )
