"""A fine mesh of simplices that is refined here and there, nested in a coarse one of any shape."""

from collections.abc import Callable, Iterator

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array, Indices, Mask, chunks, classify
from fevms.errors import InputError
from fevms.meshes.entities import corner_nodes, extremes
from fevms.parallel import anywhere, failing_together
from fevms.scales import subdivision
from fevms.scales.bisection import Simplices
from fevms.scales.geometry import push_forward
from fevms.scales.grading import MOST_HALVINGS
from fevms.scales.placement import Placement
from fevms.scales.refinement import Refinement, coordinate_element, positions
from fevms.scales.vertices import number_named_vertices

THIN = 6  # length over thickness, as `stretch` measures it
SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


class LocalRefinement(Refinement):
    """The fine mesh of some `simplices`."""

    is_local = True

    def __init__(self, simplices: Simplices) -> None:
        coarse, cell = simplices.coarse, SIMPLICES[simplices.coarse.topology.dim]
        self.simplices, self.halvings, self.grading = simplices, 0, None
        child, first = classify(simplices.points)
        parents = np.arange(len(coarse.geometry.dofmaps[0]) + 1)
        first_child = np.searchsorted(simplices.parent, parents)
        self._build(
            Placement(coarse, cell, simplices.points[first], child, first_child, parents[:-1]),
            *number_named_vertices(coarse, simplices.parent, simplices.points, simplices.names),
            _shape(coarse),
        )

    def _nodes(self) -> Iterator[tuple[Indices, Array]]:
        points, cells = coordinate_element(self.mesh).points, np.arange(len(self.child))
        for part in chunks(len(cells), len(points) * self.coarse.geometry.dofmaps[0].shape[1]):
            reference = subdivision.map_points(self.children[self.child[part]], points)
            yield cells[part], positions(self.coarse, self.parent[part], reference)


def can_bisect(coarse: mesh.Mesh) -> bool:
    """Return whether a mesh can be refined locally."""
    return coarse.basix_cell() != basix.CellType.hexahedron


def bisected(refinement: Refinement, times: Indices, keeping: Mask | None = None) -> Simplices:
    """Return the cells after each owned one is bisected that often, as far as round-off allows.

    Args:
        keeping: The cells whose children are to keep their shape; the others are cut across their length.
            By default all thin ones, since they are thin on purpose.
    """
    if not can_bisect(refinement.coarse):
        raise InputError("hexahedra cannot be refined locally. Use tetrahedra, or refine and grading.")
    keeping = stretch(refinement)[0] > THIN if keeping is None else keeping
    simplices = (
        refinement.simplices
        if isinstance(refinement, LocalRefinement)
        else Simplices.of(refinement.placement)
    )
    halves = 2 if refinement.cell == basix.CellType.quadrilateral else 1
    rounds = (times * divisible(refinement) * np.array([keeping, ~keeping])).repeat(halves, axis=1)
    first, second = np.pad(rounds, ((0, 0), (0, len(simplices.parent) - rounds.shape[1])))
    if anywhere(refinement.coarse.comm, first.any()):
        finer = simplices.bisected(first, keep_shape=True)
        source = finer.source
        simplices, second = finer, second[source] - (finer.depth - simplices.depth[source])
    return simplices.bisected(second)


def stretch(refinement: Refinement) -> tuple[Array, Array]:
    """Return each owned cell's length over its thickness, and its reference axes, longest first."""
    middles = np.tile(basix.geometry(refinement.cell).mean(axis=0), (refinement.owned, 1))
    _, sizes, axes = np.linalg.svd(push_forward(refinement.mesh, np.arange(refinement.owned), middles)[1])
    return sizes[:, 0] / sizes[:, -1], axes


def chosen_cells(refinement: Refinement, where: Callable[[Array], Mask] | npt.ArrayLike) -> Mask:
    """Return the owned fine cells that a user lists, or that have a vertex where a function of x is true."""
    geometry, chosen = refinement.mesh.geometry, np.zeros(len(refinement.child), bool)
    with failing_together(refinement.coarse.comm):
        if callable(where):
            found = np.asarray(where(geometry.x.T))
            if found.shape != (len(geometry.x),) or found.dtype != bool:
                raise InputError("where(x) must return one truth value for each column of x")
            marked = found[corner_nodes(refinement.mesh)]
        elif (cells := np.asarray(where)).size:
            if cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= len(chosen):
                raise InputError("where must be a function of x, or the numbers of this rank's fine cells")
            chosen[cells] = True
    if callable(where):  # A vertex on a periodic seam counts for the cells of both sides.
        chosen = extremes(refinement.mesh, 0, marked)[1].any(axis=1)
    return chosen[: refinement.owned]


def divisible(refinement: Refinement) -> Mask:
    """Return the owned fine cells whose children would stand clear of the round-off in their coordinates."""
    children, geometry = refinement.children, refinement.mesh.geometry
    x = geometry.x[geometry.dofmaps[0][: refinement.owned, : children.shape[1]]]
    first, second = np.triu_indices(children.shape[1], 1)
    physical, reference = (np.abs(y[:, first] - y[:, second]).max(axis=2).min(axis=1) for y in (x, children))
    noise = np.finfo(float).eps * np.abs(x).max(axis=(1, 2), initial=0)
    return (physical > 1e3 * noise) & (reference > 0.5**MOST_HALVINGS)[refinement.child[: refinement.owned]]


def _shape(coarse: mesh.Mesh) -> fem.CoordinateElement:
    """Return the coordinate element with which the children keep their parents' maps."""
    given = coarse.geometry.cmaps[0]
    if coarse.basix_cell() != basix.CellType.quadrilateral:
        return given
    x = coarse.geometry.x[coarse.geometry.dofmaps[0][:, :4]]
    twist = np.abs((x[:, 3] - x[:, 2]) - (x[:, 1] - x[:, 0])).max(initial=0)
    bent = anywhere(coarse.comm, twist > 8 * np.finfo(float).eps * np.abs(x).max(initial=0))
    degree = 2 * given.degree if bent or given.degree > 1 else 1
    return fem.coordinate_element(mesh.CellType.triangle, degree, int(basix.LagrangeVariant.equispaced))
