"""Pictures of 2D and 3D fields."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.errors import InputError
from fevms.output.colours import Span, scales_of, widened
from fevms.output.files import picture_path
from fevms.output.functions import Field, as_functions, chosen
from fevms.output.gathering import Plane, gather_edges, gather_sheet
from fevms.output.panels import Panel
from fevms.output.rendering import load_pyvista
from fevms.output.sampling import bounds
from fevms.parallel import failing_together

if TYPE_CHECKING:
    import pyvista
    from matplotlib.figure import Figure

# A mesh that is the subject of its panel keeps its edges up to this many cells across.
_MOST_CELLS_ACROSS = 200


def plot_fields(
    fields: Mapping[str, Field],
    *,
    coarse_mesh: Mesh | None = None,
    signed: Collection[str] = (),
    shared_scale: bool | Collection[str] = False,
    warp: bool = False,
    point: ArrayLike | Mapping[str, ArrayLike] | None = None,
    log: Collection[str] = (),
    streamlines: Collection[str] | Mapping[str, Field] = (),
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
    as_figure: bool = False,
) -> pyvista.Plotter | Figure | None:
    """Draw a titled panel for each 2D or 3D field. Collective.

    Args:
        fields: By title: Functions or UFL expressions, on any meshes of one domain. A vector shows its
            magnitude. A mesh shows its cells, coloured by their diameter.
        coarse_mesh: Its edges are drawn over the fields, up to about 90 × 90 cells.
        signed: Titles of the fields that get a diverging map centred on zero, with narrow peaks clipped.
        shared_scale: Give the signed fields one colour scale, and the others one. Titles in place of
            True limit that to those fields.
        warp: Draw 2D fields as surfaces, open where they jump.
        point: A point to mark, or one for each title. The three slices of a 3D field meet there.
        log: Titles of the fields that get a logarithmic colour scale.
        streamlines: Titles of the 2D vector fields that show their streamlines, or a mapping from titles
            to the velocities whose streamlines those panels show.
        path: A PNG, JPG, TIF, PDF, SVG or EPS file to save the picture in.
        show: Open a PyVista window, or display the picture in a notebook.
        as_figure: Return the Matplotlib figure. Flat panels then need neither PyVista nor OpenGL.

    Returns:
        A PyVista plotter that holds the panels, or the figure. None off rank 0, and where a flat picture
        was saved on a machine without OpenGL.

    Examples:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import mesh
        >>> from fevms.output import plot_fields
        >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> x, y = ufl.SpatialCoordinate(square)
        >>> figure = plot_fields({"xy": x * y, "cells": square}, path="saddle.png", as_figure=True)
    """
    file, functions = picture_path(path), as_functions(fields)
    subjects = {name: field for name, field in fields.items() if isinstance(field, Mesh)}
    signed, log = chosen(signed, fields), [*chosen(log, fields), *subjects]
    sharing = chosen(shared_scale, fields)
    if both := set(signed) & set(log):
        raise InputError(f"'{both.pop()}' cannot have both a signed and a logarithmic scale. Choose one.")
    flows = _velocities(streamlines, functions)
    meshes = [function.function_space.mesh for function in (*functions.values(), *flows.values())]
    meshes += [] if coarse_mesh is None else [coarse_mesh]
    comm, dim, box = meshes[0].comm, meshes[0].topology.dim, checked_box(meshes)
    if warp and dim != 2:
        raise InputError("Only 2D fields can be drawn as surfaces. Leave warp out.")
    if flows and (warp or dim != 2):
        raise InputError("Streamlines are drawn on flat 2D panels only. Use write_fields and ParaView.")
    given = point if isinstance(point, Mapping) else dict.fromkeys(fields if point is not None else (), point)
    points = {name: _checked_point(given[name], box, dim) for name in chosen(given, fields)}

    sheets, edges = {}, dict.fromkeys(fields, np.empty((0, 2, 3)))
    for name, function in functions.items():
        planes = _planes(box, points.get(name)) if dim == 3 else []
        sheets[name] = gather_sheet(function, box, planes, warp)
        if name in subjects:
            edges[name] = gather_edges(subjects[name], box, planes, warp, _MOST_CELLS_ACROSS)
        elif coarse_mesh is not None:
            edges[name] = gather_edges(coarse_mesh, box, planes, warp)
    velocity = {
        name: [gather_sheet(u, box, component=i).triangles for i in (0, 1)] for name, u in flows.items()
    }

    result = None
    with failing_together(comm):
        if comm.rank == 0:
            from fevms.output.pictures import present

            spans = {name: Span.of(sheet, name in signed, name in log) for name, sheet in sheets.items()}
            panels = []
            for name, scale in scales_of(spans, signed, sharing, log).items():
                title = titled(name, functions[name])
                if name in subjects:  # The edges stand out from pale colours.
                    title, scale = f"{name} (cell size)", replace(scale, colour_map="summer")
                panel = Panel(title, sheets[name].triangles, edges[name], box, scale)
                panel.point, panel.velocity = points.get(name), velocity.get(name, ())
                panels.append(_raised(panel) if warp else panel)
            result = present(panels, path=file, show=show, as_figure=as_figure)
    return result


def titled(name: str, function: fem.Function) -> str:
    return f"{name} (magnitude)" if function.ufl_shape else name


def checked_box(meshes: list[Mesh]) -> np.ndarray:
    """Return the box around meshes that fit into one picture, of shape (2, 3). Collective."""
    dim = meshes[0].topology.dim
    if dim == 1:
        raise InputError("plot_fields takes 2D and 3D meshes. Use plot_lines in 1D.")
    if any(mesh.topology.dim != dim for mesh in meshes):
        raise InputError("The fields and the coarse mesh of one picture must have the same dimension.")
    box = bounds(*meshes)
    if dim == 2 and box[0, 2] != box[1, 2]:
        raise InputError("A 2D mesh must lie in the x–y plane to be drawn. Use write_fields and ParaView.")
    return box


def _velocities(
    streamlines: Collection[str] | Mapping[str, Field], functions: Mapping[str, fem.Function]
) -> dict[str, fem.Function]:
    flows = {name: functions[name] for name in chosen(streamlines, functions)}
    if flows and isinstance(streamlines, Mapping):
        flows = as_functions(streamlines)
    for name, velocity in flows.items():
        if velocity.ufl_shape not in ((2,), (3,)):
            raise InputError(f"Streamlines need a vector. Give one: streamlines={{'{name}': velocity}}.")
    return flows


def _checked_point(value: ArrayLike | None, box: np.ndarray, dim: int) -> np.ndarray:
    try:
        given = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        given = np.empty(0)
    if len(given) not in (dim, 3):
        raise InputError(f"The point must have {dim} coordinates, and {value!r} does not.")
    point = np.concatenate([given[:dim], box[0, dim:]])
    slack = 1e-9 * (box[1] - box[0])
    if not np.all((box[0] - slack <= point) & (point <= box[1] + slack)):
        raise InputError(f"The point {given.tolist()} lies outside the domain.")
    return point


def _planes(box: np.ndarray, point: np.ndarray | None) -> list[Plane]:
    centre = box.mean(axis=0)
    through = centre if point is None else point
    # A hair toward the middle, as a plane along cell faces would belong to both sides.
    levels = through + 1e-9 * (box[1] - box[0]) * np.where(through > centre, -1, 1)
    return list(enumerate(levels))


def _raised(panel: Panel) -> Panel:
    """Return the flat panel with its values as heights."""
    pyvista = load_pyvista()
    corners = panel.triangles.reshape(-1, 4)
    marks = np.vstack([panel.edges.reshape(-1, 3), *([] if panel.point is None else [panel.point])])
    if len(marks) and len(corners):
        flat = pyvista.PolyData.from_regular_faces(corners[:, :3], np.arange(len(corners)).reshape(-1, 3))
        flat.point_data["height"] = corners[:, 3]
        found = pyvista.PolyData(marks).sample(flat, locator="static_cell", tolerance=1e-12)
        marks[:, 2] = np.where(found["vtkValidPointMask"], found["height"], np.nan)
    edges = marks[: 2 * len(panel.edges)].reshape(-1, 2, 3)
    panel.edges = edges[np.isfinite(edges).all(axis=(1, 2))]
    panel.point = marks[-1] if panel.point is not None and np.isfinite(marks[-1, 2]) else None
    panel.triangles = panel.triangles[..., [0, 1, 3, 3]]
    panel.box = np.column_stack([panel.box[:, :2], widened(panel.scale.least, panel.scale.greatest)])
    panel.axes, panel.relief = ("x", "y", ""), True
    return panel
