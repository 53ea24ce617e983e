"""Values on an even grid, as a function on a mesh."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevms.errors import InputError, InputWarning, ResolutionWarning, warn
from fevms.meshes.contents import Reals
from fevms.meshes.data.files import checked
from fevms.meshes.data.interpolation import fourier, spline
from fevms.meshes.extent import bounding_box, round_off
from fevms.meshes.periodic import periods
from fevms.parallel import anywhere

# Each interpolation has a degree, which serves if no space is given.
INTERPOLATIONS = {"constant": 0, "linear": 1, "cubic": 3, "fourier": 4}
# A line of the grid does not cut a cell if it enters by less than this share of the cell's width.
_GRAZING = 1e-6
# Curved cells may bulge beyond the nodes of a coarser mesh by this share of the grid's size.
_OVERHANG = 0.05
# Opposite sides of a grid agree if they differ by less than this share, the round-off of single precision.
_SAME_SIDES = 1e-6
# A space holds a snapshot if it misses less than this share. u′ is often a hundredth of u, and m rests on it.
_HELD = 1e-3


def grid_function(
    values: ArrayLike,
    mesh: Mesh | fem.FunctionSpace,
    *,
    bounds: ArrayLike | None = None,
    name: str = "data",
    interpolation: str = "constant",
    axes: str | None = None,
) -> fem.Function:
    """Return the values on an even grid as a scalar or vector function on a mesh. Collective.

    Args:
        values: Indexed [x], [y, x] or [z, y, x], from the lowest coordinate up; the same on all ranks.
            The components of a vector come first, as in [component, z, y, x], and are in the order x, y, z.
        mesh: Usually the fine mesh. For a smooth interpolation give the fine space, whose degree the result
            then has; on a mesh its degree is 1, 3 or 4. The data are sampled at the nodes, and not filtered.
        bounds: The two ends of the grid along x, y and z; by default those of the mesh.
        name: For the function and for messages.
        interpolation: With "constant", the values fill the cells of the grid, and each cell of the mesh takes
            the one at its middle; it warns if lines of the grid cut through cells. With "linear" or "cubic",
            they lie on nodes from end to end, and a spline joins them. With "fourier", value i of n lies at
            i/n of the period, as in a spectral code, and their trigonometric interpolant is used; it warns if
            the space cannot hold its modes.
        axes: Another order of the array's axes, with c for the components, such as "xyz" or "xyzc".

    Examples:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from dolfinx import mesh
        >>> from fevms.meshes import grid_function
        >>> wave = np.sin(2 * np.pi * np.arange(5) / 5)
        >>> u = grid_function(wave, mesh.create_unit_interval(MPI.COMM_SELF, 4), interpolation="fourier")
        >>> float(u.x.array.max().round(12))
        1.0
    """
    if interpolation not in INTERPOLATIONS:
        raise InputError(f"The interpolation is one of {', '.join(INTERPOLATIONS)}, not {interpolation!r}.")
    given, mesh = mesh, mesh if isinstance(mesh, Mesh) else mesh.mesh
    box = _box(mesh, bounds)
    grid = arranged(values, len(box), axes, name)
    shape, counts = grid.shape[: -len(box)], grid.shape[-len(box) :]
    function = fem.Function(_space(given, INTERPOLATIONS[interpolation], shape), name=name)
    space = function.function_space
    if interpolation == "constant":
        _warn_of_cut_cells(counts, mesh, box, name)
        points = np.empty((len(space.dofmap.list), len(box)))
        # The nudge keeps round-off from deciding for a middle that lies on a line.
        points[space.dofmap.list[:, 0]] = _cell_nodes(mesh).mean(axis=1) + round_off(mesh)
    else:
        points = space.tabulate_dof_coordinates()[:, : len(box)]
    if interpolation in ("linear", "cubic"):
        _warn_of_seams(grid, mesh, name)
    places = ((points[: space.dofmap.index_map.size_local] - box[:, 0]) / np.ptp(box, axis=1))[:, ::-1]
    columns = function.x.array.reshape(-1, space.dofmap.bs)[: len(places)]
    for index, component in enumerate(grid if shape else [grid]):
        if len(places):
            columns[:, index] = _sampled(component, places, interpolation)
    if anywhere(mesh.comm, not np.isfinite(columns).all()):
        raise InputError(f"The grid of {name} has values that are not finite. Give numbers.")
    function.x.scatter_forward()
    if interpolation == "fourier":
        _warn_of_lost_modes(grid if shape else grid[None], function, box)
    return function


def arranged(values: ArrayLike, dim: int, axes: str | None, name: str) -> np.ndarray:
    """Return a view indexed [z, y, x] or [component, z, y, x], with an axis for each of the mesh."""
    try:
        return _arranged(checked(values if isinstance(values, np.memmap) else np.asarray(values)), dim, axes)
    except InputError as error:
        raise InputError(f"The grid of {name}: {error}") from None


def _arranged(grid: np.ndarray, dim: int, axes: str | None) -> np.ndarray:
    usual = "zyx"[-dim:]
    if axes is not None:
        order = "c" + usual if "c" in axes else usual
        if sorted(axes) != sorted(order) or len(axes) != grid.ndim:
            raise InputError(
                f"it has the shape {grid.shape}, which axes = {axes!r} does not fit. Name each of its axes "
                f"once, with {', '.join(usual[::-1])}, and c for the components of a vector."
            )
        return grid.transpose([axes.index(axis) for axis in order])
    if dim == 1 and max(grid.shape) == grid.size:
        return grid.reshape(-1)
    if grid.ndim >= dim and set(grid.shape[:-dim]) <= {1}:
        return grid.reshape(grid.shape[-dim:])
    if grid.shape[:-dim] == (dim,):
        return grid
    remedy = (
        "one row or one column",
        "rows along x, one for each y",
        "a .npy array indexed [z, y, x]; an axis of length 1 means no change along it",
    )[dim - 1]
    raise InputError(
        f"it has the shape {grid.shape}, but the mesh is {dim}D. Give {remedy}. A vector has its components "
        f'first, unless axes says otherwise, as in "{usual}c".'
    )


def _space(given: Mesh | fem.FunctionSpace, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return the Lagrange space of this shape, with the nodes of a given space's first field."""
    mesh, variant = given if isinstance(given, Mesh) else given.mesh, basix.LagrangeVariant.unset
    if degree == 0:
        return fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0))
    if not isinstance(given, Mesh):
        first = given.ufl_element()
        while first.sub_elements:
            first = first.sub_elements[0]
        degree = max(1, first.embedded_superdegree)
        if first.family_name == "P" and not first.discontinuous:
            variant = first.lagrange_variant
    element = basix.ufl.element("P", mesh.basix_cell(), degree, variant, shape=shape or None)
    if not isinstance(given, Mesh) and not given.component() and given.ufl_element() == element:
        return given
    return fem.functionspace(mesh, element)


def _sampled(grid: np.ndarray, places: Reals, interpolation: str) -> np.ndarray:
    if interpolation == "constant":
        return grid[tuple(np.clip((places * grid.shape).astype(np.int64), 0, np.subtract(grid.shape, 1)).T)]
    if interpolation == "fourier":
        return fourier(grid, places)
    return spline(grid, places, INTERPOLATIONS[interpolation])


def _warn_of_cut_cells(counts: tuple[int, ...], mesh: Mesh, box: Reals, name: str) -> None:
    cut = mesh.comm.allreduce(int(cut_cells(counts, mesh, box).sum()))
    if fraction := cut / mesh.topology.index_map(mesh.topology.dim).size_global:
        warn(
            InputWarning,
            f"The lines of the {' × '.join(map(str, counts[::-1]))} grid of {name} cut through "
            f"{100 * fraction:.3g} % of the cells, which each take the value at their middle. "
            "Choose the mesh and its refinement so that whole cells fill each cell of the grid.",
        )


def _warn_of_lost_modes(grid: np.ndarray, function: fem.Function, box: Reals) -> None:
    """Compare a function with the Fourier series of its components, at one point of each cell."""
    space, mesh = function.function_space, function.function_space.mesh
    element, owned = space.element.basix_element, mesh.topology.index_map(mesh.topology.dim).size_local
    # The point is far from the nodes, and off the cell's symmetries, where a wave could hide.
    candidates = 0.97 * basix.make_quadrature(mesh.basix_cell(), 2 * element.degree + 1)[0]
    point = candidates[[np.linalg.norm(candidates[:, None] - element.points, axis=2).min(axis=1).argmax()]]
    geometry = mesh.geometry.cmaps[0]
    shapes = basix.ufl.element(
        "P", mesh.basix_cell(), geometry.degree, basix.LagrangeVariant(geometry.variant)
    )
    places = (shapes.tabulate(0, point).ravel() @ _cell_nodes(mesh)[:owned] - box[:, 0]) / np.ptp(box, axis=1)
    values = function.x.array.reshape(-1, len(grid))
    held = element.tabulate(0, point).ravel() @ values[space.dofmap.list[:owned]]
    exact = np.transpose([fourier(each, places[:, ::-1]) for each in grid]) if owned else held
    nodes, comm = values[: space.dofmap.index_map.size_local], mesh.comm
    mean = comm.allreduce(nodes.sum(axis=0)) / space.dofmap.index_map.size_global
    missed, varying = comm.allreduce(np.array([np.sum((exact - each) ** 2) for each in (held, mean)]))
    least = _SAME_SIDES**2 * (mean @ mean) * comm.allreduce(owned)
    if missed > max(_HELD**2 * varying, least):
        share = np.sqrt(missed / max(varying, missed))
        warn(
            ResolutionWarning,
            f"The fine space cannot hold the modes of {function.name}: between its nodes it is off by about "
            f"{100 * share:.2g} % of the fluctuations. Raise refine or degree, or filter the data first.",
            topic=f"modes of {function.name}",
            severity=share,
        )


def _warn_of_seams(grid: np.ndarray, mesh: Mesh, name: str) -> None:
    """Warn if data that span a whole period differ at its ends, as a spectral code's do."""
    for axis in np.abs(periods(mesh)).argmax(axis=1):
        lines = np.moveaxis(grid, -1 - axis, 0)
        # A sine, which is zero at both ends, takes its size from its second node.
        first, second, last = lines[[0, 1 % len(lines), -1]].astype(np.float64)
        if np.abs(last - first).max() > _SAME_SIDES * np.abs([first, second]).max():
            warn(
                InputWarning,
                f"The grid of {name} has other values at the two ends of the period along {'xyz'[axis]}, "
                'so it jumps at the seam. Repeat its first values at the end, or interpolate by "fourier".',
            )


def cut_cells(shape: tuple[int, ...], mesh: Mesh, bounds: ArrayLike | None = None) -> np.ndarray:
    """Return for each owned cell whether a line of a grid of this shape runs through it. Collective."""
    box, cells = _box(mesh, bounds), mesh.topology.index_map(mesh.topology.dim)
    counts = np.array([np.prod(shape)] if len(box) == 1 else shape[::-1][: len(box)])
    nodes = _cell_nodes(mesh)[: cells.size_local] - box[:, 0]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    margin = _GRAZING * (high - low) + round_off(mesh)
    first, last = (
        np.clip(np.floor(end / np.ptp(box, axis=1) * counts), 0, counts - 1)
        for end in (low + margin, high - margin)
    )
    return (first < last).any(axis=1)


def _cell_nodes(mesh: Mesh) -> Reals:
    return mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]


def _box(mesh: Mesh, bounds: ArrayLike | None) -> Reals:
    own = bounding_box(mesh)
    box = own if bounds is None else np.atleast_2d(np.asarray(bounds, dtype=np.float64))
    if box.shape != own.shape or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise InputError(f"Give the grid's bounds as the low and high end of each axis: {own.tolist()}.")
    if ((own - box) * [-1, 1] > _OVERHANG * np.ptp(box, axis=1, keepdims=True)).any():
        raise InputError(
            f"The mesh spans {own.tolist()}, beyond the grid's bounds. Give bounds that hold it."
        )
    return box
