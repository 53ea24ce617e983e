"""Pictures of 2D and 3D fields, with PyVista."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.errors import InputError
from fevms.output import sampling
from fevms.output.colours import scale_of, widened
from fevms.output.files import picture_path
from fevms.output.gathering import Plane, gather_edges, gather_sheet
from fevms.output.rendering import IMAGE_SUFFIXES, probe
from fevms.parallel import failing_together, on_root

if TYPE_CHECKING:
    import pyvista

    from fevms.output.panels import Panel


def plot_fields(
    fields: Mapping[str, fem.Function],
    *,
    coarse_mesh: Mesh | None = None,
    signed: Collection[str] = (),
    shared_scale: bool | Collection[str] = False,
    warp: bool = False,
    point: ArrayLike | Mapping[str, ArrayLike] | None = None,
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
) -> pyvista.Plotter | None:
    """Draw a titled panel for each field, or for a vector's magnitude. Collective; None off rank 0.

    Args:
        coarse_mesh: Its edges are drawn over the fields.
        signed: Names of the fields that get a diverging map centred on zero, with narrow peaks clipped.
        shared_scale: Give the signed fields one colour scale, and the others one. Names in place of
            True limit that to those fields.
        warp: Draw 2D fields as surfaces.
        point: A point to mark, or one for each name. The three slices of a 3D field meet there.
    """
    sampling.check_fields(fields)
    file = picture_path(path, IMAGE_SUFFIXES)
    meshes = [field.function_space.mesh for field in fields.values()]
    meshes += [] if coarse_mesh is None else [coarse_mesh]
    comm, dim = meshes[0].comm, meshes[0].topology.dim
    if dim == 1:
        raise InputError("plot_fields takes 2D and 3D meshes. Use plot_lines in 1D.")
    if any(mesh.topology.dim != dim for mesh in meshes):
        raise InputError("The fields and the coarse mesh of one picture must have the same dimension.")
    if warp and dim != 2:
        raise InputError("Only 2D fields can be drawn as surfaces. Leave warp out.")
    signed = [signed] if isinstance(signed, str) else signed
    sharing = list(fields if shared_scale is True else shared_scale or ())
    given = point if isinstance(point, Mapping) else dict.fromkeys(fields if point is not None else (), point)
    for name in (*signed, *sharing, *given):
        if name not in fields:
            raise InputError(f"There is no field '{name}'. The fields are: {', '.join(fields)}.")
    boxes = np.array([sampling.bounds(mesh) for mesh in meshes])
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    if dim == 2 and box[0, 2] != box[1, 2]:
        raise InputError("A 2D mesh must lie in the x–y plane to be drawn. Use write_fields and ParaView.")
    points = {name: _checked_point(value, box, dim) for name, value in given.items()}
    on_root(comm, probe)

    sheets, edges = {}, {}
    for name, field in fields.items():
        planes = _planes(box, points.get(name)) if dim == 3 else []
        sheets[name] = gather_sheet(field, box, planes, warp)
        edges[name] = np.empty((0, 2, 3))
        if coarse_mesh is not None:
            edges[name] = gather_edges(coarse_mesh, box, planes, warp)

    plotter = None
    with failing_together(comm):
        if comm.rank == 0:
            from fevms.output.panels import Panel, draw_panels

            panels = []
            for name, sheet in sheets.items():
                peers = [sheets[other] for other in sharing if (other in signed) == (name in signed)]
                scale = scale_of(peers if name in sharing else [sheet], signed=name in signed)
                title = f"{name} (magnitude)" if fields[name].ufl_shape else name
                panel = Panel(title, sheet.triangles, edges[name], box, ("x", "y", "z"), scale)
                panel.point = points.get(name)
                panels.append(_raised(panel) if warp else panel)
            plotter = draw_panels(panels, title="", path=file, show=show)
    return plotter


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
    """The flat panel with its values as heights."""
    import pyvista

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
