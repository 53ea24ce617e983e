"""Surfaces of a kernel g(x, s) of a one-dimensional problem."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fevms.errors import InputError
from fevms.output.colours import full_scale, widened
from fevms.output.files import picture_path
from fevms.output.panels import Panel

if TYPE_CHECKING:
    import pyvista


def plot_surface(
    x: ArrayLike,
    s: ArrayLike,
    values: ArrayLike | Mapping[str, ArrayLike],
    *,
    vertices: ArrayLike | None = None,
    title: str = "",
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
) -> pyvista.Plotter:
    """Draw a kernel of a one-dimensional problem as a surface. Not collective.

    Args:
        x: Rising coordinates. One that is given twice in a row is a jump, where the surface is left open.
        s: Rising coordinates of the sources, likewise.
        values: `values[i, j]` stands over `(x[i], s[j])`. A mapping gives a titled panel for each array.
            The colours diverge if the values change sign.
        vertices: The coarse vertices, which lines on the surface mark.
        title: The heading.
        path: A PNG, JPG, TIF, PDF, SVG or EPS file to save the picture in.
        show: Open a window, or display the picture in a notebook.

    Returns:
        A PyVista plotter that holds the surfaces.
    """
    file = picture_path(path)
    x, s = _coordinates("x", x), _coordinates("s", s)
    marks = _numbers("vertices", [] if vertices is None else vertices).ravel()
    named = values if isinstance(values, Mapping) else {title: values}
    arrays = {name: _numbers("values", array) for name, array in named.items()}
    if not arrays or any(array.shape != (len(x), len(s)) for array in arrays.values()):
        raise InputError(f"The values must have the shape (len(x), len(s)) = {(len(x), len(s))}.")
    from fevms.output.pictures import present

    panels = []
    for name, array in arrays.items():
        grid = np.stack([*np.meshgrid(x, s, indexing="ij"), array, array], axis=-1)
        # The height shows a peak in full, so its colour need not be clipped.
        scale = full_scale(array.min(), array.max())
        box = np.column_stack([x[[0, -1]], s[[0, -1]], widened(array.min(), array.max())])
        edges = np.concatenate([_lines(grid, x, marks), _lines(grid.swapaxes(0, 1), s, marks)])
        panels.append(Panel(name, _triangles(grid), edges, box, scale, ("x", "s", ""), relief=True))
    heading = title if isinstance(values, Mapping) else ""
    return present(panels, title=heading, path=file, show=show)


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
        if np.isfinite(array).all():
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"'{name}' must be an array of finite numbers.")


def _coordinates(name: str, values: ArrayLike) -> np.ndarray:
    array = _numbers(name, values)
    if array.ndim != 1 or len(array) < 2 or (np.diff(array) < 0).any() or array[0] == array[-1]:
        raise InputError(f"'{name}' must be a list of at least two coordinates in rising order.")
    return array


def _triangles(grid: np.ndarray) -> np.ndarray:
    # Split along x = s, where kernels have their ridge.
    quads = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=2)
    quads = quads[(quads[:, :, 2, :2] > quads[:, :, 0, :2]).all(axis=-1)]
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3, 4)


def _lines(grid: np.ndarray, coordinates: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Return the segments where the surface's first coordinate is one of `marks`, on both sides of a jump."""
    low, high = coordinates[:-1], coordinates[1:]
    slack = 1e-12 * (high[-1] - low[0])
    mark, row = np.nonzero((low - slack <= marks[:, None]) & (marks[:, None] <= high + slack) & (low < high))
    share = ((marks[mark] - low[row]) / (high - low)[row])[:, None, None]
    lines = ((1 - share) * grid[row] + share * grid[row + 1])[..., :3]
    segments = np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, 3)
    return segments[(segments[:, 0, :2] != segments[:, 1, :2]).any(axis=1)]
