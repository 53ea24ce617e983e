"""Values at points, and point sources: one sparse matrix and its transpose."""

import itertools

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, geometry, mesh

from fevms.algebra.arrays import Array, Indices, add_at, chunks
from fevms.algebra.layout import Dofs
from fevms.errors import InputError
from fevms.meshes.extent import bounding_box
from fevms.meshes.periodic import periods
from fevms.parallel import failing_together
from fevms.scales.expressions import expression_at, mesh_of
from fevms.scales.geometry import pull_back
from fevms.scales.samples import Samples, orient

_REACH = 1e-9  # how far outside a point may lie, relative to the size of the domain
_TABLE_ENTRIES = 2**20
_BULGE = 0.3  # how far a curved cell may reach beyond its nodes, relative to its size


def evaluate(function: fem.Function | ufl.core.expr.Expr, points: npt.ArrayLike) -> Array:
    """Return the values of a field at points, on every rank. At a jump, it is the mean over the cells.

    Args:
        function: A Function, or a UFL expression on one mesh such as `ufl.grad(u)`.
        points: Shape (n, dimension), the same on all ranks. In 1D a flat list will do.
            On a periodic mesh they may lie on the seam, or beyond it.

    Returns:
        Shape (n,) for a scalar field, otherwise (n, components), with a tensor's rows one after another.
    """
    if not isinstance(function, ufl.core.expr.Expr):
        raise InputError(
            f"expected a Function or a UFL expression to evaluate, got a {type(function).__name__}"
        )
    domain = function.function_space.mesh if isinstance(function, fem.Function) else mesh_of(function)
    points = as_points(points, domain)
    which, cells, reference = locate(domain, points)
    if isinstance(function, fem.Function):
        orient(function.function_space)
        with failing_together(domain.comm):
            values = values_at(function, cells, reference)
    else:
        values = expression_at(function, domain, cells, reference)
    sums = np.zeros((len(points), int(np.prod(function.ufl_shape)) + 1))
    np.add.at(sums, which, np.column_stack([values, np.ones(len(values))]))
    domain.comm.Allreduce(MPI.IN_PLACE, sums)
    return sums[:, :-1] / sums[:, -1:] if function.ufl_shape else sums[:, 0] / sums[:, 1]


def values_at(function: fem.Function, cells: Indices, reference: Array) -> Array:
    """Return a Function at one reference point in each of this rank's `cells`, shape (cells, components)."""
    values = np.empty((len(cells), int(np.prod(function.ufl_shape))))
    for part in chunks(len(cells), function.ufl_element().dim, _TABLE_ENTRIES):
        samples = Samples.one_each(function.function_space.mesh, cells[part], reference[part])
        values[part] = samples.values(function)[:, 0]
    return values


def as_points(points: npt.ArrayLike, domain: mesh.Mesh) -> Array:
    """Return points as an array of shape (n, dimension)."""
    dimension = domain.geometry.dim
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be lists of {dimension} numbers each") from error
    if array.ndim < 2:
        array = array.reshape(-1, dimension) if dimension == 1 or array.size == 0 else array.reshape(1, -1)
    if array.ndim == 2 and array.shape[1] == 3 and not array[:, dimension:].any():
        array = array[:, :dimension]  # DOLFINx pads its points with zeros
    if array.shape[1:] != (dimension,) or not np.isfinite(array).all():
        raise InputError(f"points must be lists of {dimension} finite numbers each, got shape {array.shape}")
    return array


def locate(
    domain: mesh.Mesh, points: Array, among: Indices | None = None, slack: float = 0.0
) -> tuple[Indices, Indices, Array]:
    """Return every pair of a point and an owned cell that holds it, with the reference coordinates.

    On a periodic mesh a point stands for all its images, so one on the seam is in the cells of both sides.

    Args:
        among: The cells to search, if not all owned ones.
        slack: How far outside the domain a point may lie. It is then moved into the nearest cell.
    """
    comm, box = domain.comm, bounding_box(domain)
    if any(not np.array_equal(points, other) for other in comm.allgather(points)):
        raise InputError("points must be the same on all ranks")
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local) if among is None else among
    noise = 64 * np.finfo(float).eps * np.abs(box).max()
    reach = _REACH * np.ptp(box, axis=1).max() + noise + slack
    images = _images(points, periods(domain), box)
    image, cells = _candidates(domain, cells.astype(np.int32), images.reshape(-1, len(box)), reach)
    which, copy = np.divmod(image, images.shape[1])
    reference, distance = pull_back(domain, cells, images[which, copy])

    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, which, distance)
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    if (outside := np.flatnonzero(nearest > reach)).size:
        sides = " × ".join(f"[{low + 0:g}, {high + 0:g}]" for low, high in box)
        raise InputError(
            f"the point {points[outside[0]].tolist()} is outside the domain, whose bounding box is {sides}. "
            "Move it into a cell of the mesh."
        )
    held = distance <= nearest[which] + noise
    return which[held], cells[held], reference[held]


def _images(points: Array, translations: Array, box: Array) -> Array:
    """Return each point's periodic images around the middle of the box; shape (points, images, dimension)."""
    nearest = np.rint((box.mean(axis=1) - points) @ np.linalg.pinv(translations))
    around = np.array(list(itertools.product((0, -1, 1), repeat=len(translations))))
    return points[:, None] + (nearest[:, None] + around) @ translations


def _candidates(domain: mesh.Mesh, cells: Indices, points: Array, reach: float) -> tuple[Indices, Indices]:
    """Return the pairs of a point and a cell whose bounding box is within reach of it."""
    top = domain.topology.dim
    bulge = _BULGE * domain.h(top, cells).max(initial=0) if domain.geometry.cmaps[0].degree > 1 else 0
    tree = geometry.bb_tree(domain, top, padding=reach + bulge, entities=cells)
    near = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
    which, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    if not bulge:
        return which, cells
    # A small cell bulges less than the largest.
    nodes = domain.geometry.x[domain.geometry.dofmaps[0], : points.shape[1]]
    low, high = nodes.min(axis=1)[cells], nodes.max(axis=1)[cells]
    beyond = np.maximum(low - points[which], points[which] - high).max(axis=1)
    close = beyond <= reach + _BULGE * (high - low).max(axis=1)
    return which[close], cells[close]


class PointMatrix:
    """The values of a space's basis functions at points."""

    def __init__(
        self, space: fem.FunctionSpace, points: Array, dofs: Dofs | None = None, among: Indices | None = None
    ) -> None:
        dofs = dofs or Dofs.of(space)
        self._layout, self._count = dofs.layout, len(points)
        self._which, cells, reference = locate(space.mesh, points, among)
        self._slots = dofs.table[cells]
        sharing = self._layout.comm.allreduce(np.bincount(self._which, minlength=len(points)))
        orient(space)
        with failing_together(self._layout.comm):
            basis = Samples.one_each(space.mesh, cells, reference).basis(space)[:, 0]
        self._values = basis / sharing[self._which, None, None]

    def apply(self, x: Array) -> Array:
        """Return the values at the points on every rank, shape (points, components, columns)."""
        result = np.zeros((self._count, self._values.shape[2], x.shape[1]))
        np.add.at(result, self._which, self._values.swapaxes(1, 2) @ self._layout.with_ghosts(x)[self._slots])
        self._layout.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def sources(self, component: int, points: slice) -> Array:
        """Return the loads of unit sources in one component, as one column for each point in the slice."""
        count = points.stop - points.start
        chosen = (points.start <= self._which) & (self._which < points.stop)
        local = np.zeros((self._layout.local + 1, count))
        entries = self._slots[chosen].astype(np.int64) * count + (self._which[chosen, None] - points.start)
        add_at(local.reshape(-1, 1), entries, self._values[chosen, :, component])
        return self._layout.accumulate(local)
