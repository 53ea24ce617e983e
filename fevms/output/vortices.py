"""Pictures of the vortices of a 3D flow, by the Q-criterion."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem, la

from fevms.algebra.compiling import compile_expression
from fevms.errors import InputError
from fevms.output import sampling
from fevms.output.colours import plain_scale
from fevms.output.fields import checked_box
from fevms.output.files import picture_path
from fevms.output.functions import Field, as_functions
from fevms.output.gathering import gather_isosurface
from fevms.output.panels import Panel
from fevms.parallel import failing_together

if TYPE_CHECKING:
    import pyvista
    from matplotlib.figure import Figure

# In a pure shear Q is the round-off of |∇u|², which stays below this share of it.
_ROUND_OFF = 1e-10


def plot_vortices(
    velocities: Mapping[str, Field],
    *,
    level: float | None = None,
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
    as_figure: bool = False,
) -> pyvista.Plotter | Figure | None:
    """Draw the vortices of 3D flows as surfaces of Q = (|Ω|² − |S|²)/2, coloured by the speed. Collective.

    Ω and S are the skew and symmetric parts of ∇u. Q is averaged at the nodes, so the surfaces have no gaps.

    Args:
        velocities: Vector Functions or UFL expressions by title, each of which gets a panel.
        level: The value of Q on the surfaces. By default each panel takes the root mean square of its Q
            over the nodes. The title gives it.
        path: A PNG, JPG, TIF, PDF, SVG or EPS file to save the picture in.
        show: Open a PyVista window, or display the picture in a notebook.
        as_figure: Return the Matplotlib figure.

    Returns:
        A PyVista plotter that holds the panels, or the figure; None off rank 0.
    """
    file, flows = picture_path(path), as_functions(velocities)
    meshes = [u.function_space.mesh for u in flows.values()]
    if any(u.ufl_shape != (3,) for u in flows.values()) or any(mesh.topology.dim != 3 for mesh in meshes):
        raise InputError("plot_vortices takes vectors on 3D meshes. In 2D, give plot_fields their curl.")
    if level is not None and not 0 < level < math.inf:
        raise InputError(f"Q is positive in a vortex, so the level must be a positive number, not {level!r}.")
    comm, box, sheets = meshes[0].comm, checked_box(meshes), {}
    for name, u in flows.items():
        criterion, typical = _criterion(u)
        sheets[f"{name}: speed on Q = {level or typical:.3g}"] = gather_isosurface(
            criterion, level or typical, u, box
        )
    result = None
    with failing_together(comm):
        if comm.rank == 0:
            from fevms.output.pictures import present

            scale, no_edges = plain_scale(0, max(s.greatest for s in sheets.values())), np.empty((0, 2, 3))
            panels = [
                Panel(name, s.triangles, no_edges, box, scale, solid=True) for name, s in sheets.items()
            ]
            result = present(panels, path=file, show=show, as_figure=as_figure)
    return result


def _criterion(u: fem.Function) -> tuple[fem.Function, float]:
    """Return Q as a continuous function, and its root mean square or, if that is larger, its round-off."""
    mesh, gradient = u.function_space.mesh, ufl.grad(u)
    space = fem.functionspace(mesh, ("P", max(1, sampling.degree(u))))
    points, nodes = space.element.interpolation_points, space.dofmap.index_map
    # The last entry counts the cells at a node.
    terms = ufl.as_vector([-ufl.inner(gradient, gradient.T) / 2, ufl.inner(gradient, gradient), 1])
    compiled, sums = compile_expression(terms, points, mesh.comm), la.vector(nodes, 3)
    columns = sums.array.reshape(-1, 3)
    for batch in sampling.batches(mesh, sampling.owned_cells(mesh), points):
        np.add.at(columns, space.dofmap.list[batch.cells], compiled.eval(mesh, batch.cells))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    means, criterion = columns[:, :2] / columns[:, 2:], fem.Function(space)
    criterion.x.array[:] = means[:, 0]
    sizes = np.sqrt(mesh.comm.allreduce(np.square(means[: nodes.size_local]).sum(axis=0)) / nodes.size_global)
    return criterion, max(sizes[0], _ROUND_OFF * sizes[1])
