"""Finds the cells on which a form has the same element matrix, from the form's data alone."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from fevms import backend
from fevms.algebra.arrays import Array, Indices, Mask, chunks, classify
from fevms.algebra.layout import cell_slots

type Pattern = tuple[tuple[bool, ...], ...]

# All that is known to be the same on translated cells with equal coefficients. Anything else may differ.
_PLACELESS = (
    *(classes.Argument, classes.ConstantValue, classes.Label, classes.MultiIndex, fem.Constant, fem.Function),
    *(classes.Jacobian, classes.JacobianDeterminant, classes.JacobianInverse, classes.FacetNormal),
    *(classes.CellVolume, classes.CellDiameter, classes.Circumradius, classes.FacetArea),
    *(classes.MinCellEdgeLength, classes.MaxCellEdgeLength),
    *(classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength),
)
_SIMPLICES = ("interval", "triangle", "tetrahedron")
_ROUND_OFF = 8 * np.finfo(float).eps
_SHAPE_TOLERANCE = 1e-10  # against a cell's thickness


def identical_cells(form: ufl.Form, integrals: list[backend.Integral]) -> tuple[Indices, Indices] | None:
    """Return the kind of each owned cell and one cell of each kind, or None if too few are alike.

    Args:
        integrals: The form's compiled integrals, over owned cells and their facets.
    """
    domain = form.arguments()[0].ufl_function_space().mesh
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local)
    placed = backend.kept(form, "placed", lambda: _placed_types(form))
    if "cell" in placed or not len(cells):
        return None
    data = [congruent_cells(domain)]
    for integral in integrals:
        facets = integral.entities[:, 1] if integral.entities.ndim > 1 else 0
        for facet in np.unique(facets):
            listed = np.bincount(
                integral.cells[np.broadcast_to(facets == facet, len(integral.cells))], minlength=len(cells)
            )
            if integral.type.name in placed:
                data.append(np.where(listed, cells, -1))
            elif np.ptp(listed):
                data.append(listed)
    spaces = [f.ufl_function_space() for f in (*form.arguments(), *form.coefficients())]
    if any(space.element.needs_dof_transformations for space in spaces) or any(
        i.reflected for i in integrals
    ):
        data.append(domain.topology.get_cell_permutation_info()[: len(cells)])
    kinds, models = classify(*data)
    for function in form.coefficients():
        if 2 * len(models) <= len(cells):
            kinds, models = classify(
                kinds, function.x.array[cell_slots(function.function_space)[: len(cells)]]
            )
    return (kinds, models) if 2 * len(models) <= len(cells) else None


def _placed_types(form: ufl.Form) -> set[str]:
    """Return the types of the integrals that may depend on where a cell is."""
    return {
        integral.integral_type()
        for integral in form.integrals()
        if not all(isinstance(each, _PLACELESS) for each in traverse_unique_terminals(integral.integrand()))
    }


def congruent_cells(domain: mesh.Mesh) -> Indices:
    """Return a label for each owned cell, equal for cells that are translates up to round-off."""
    return _until_moved(domain, _congruence)


def affine_pattern(domain: mesh.Mesh) -> Pattern | None:
    """Return which entries of the Jacobian are not zero in some cell; None unless all cells are affine.

    Both are judged up to the round-off of the coordinates. Collective.
    """
    shape = domain.geometry.dim, domain.topology.dim
    if domain.geometry.cmaps[0].degree == 1 and domain.topology.cell_name() in _SIMPLICES:
        return ((True,) * shape[1],) * shape[0]
    flags = _until_moved(domain, _distortion_and_pattern).copy()
    domain.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
    return None if flags[0] else tuple(map(tuple, flags[1:].reshape(shape).tolist()))


def _until_moved[T](domain: mesh.Mesh, work: Callable[[mesh.Mesh], T]) -> T:
    known: dict = backend.kept(domain.ufl_domain(), "shapes", dict)
    if not known or not np.array_equal(known["x"], domain.geometry.x):
        known.clear()
        known["x"] = domain.geometry.x.copy()
    if work not in known:
        known[work] = work(domain)
    return known[work]


def _distortion_and_pattern(domain: mesh.Mesh) -> Mask:
    """Return whether some cell is not affine, and then whether each entry of some Jacobian is not zero."""
    points = domain.ufl_domain().ufl_coordinate_element().basix_element.points
    vertices, nodes = basix.geometry(domain.basix_cell()), domain.geometry.dofmaps[0]
    pattern = np.zeros((domain.geometry.dim, points.shape[1]), bool)
    if not np.array_equal(points[: len(vertices)], vertices):
        return np.append(True, pattern)
    ends = [np.flatnonzero((vertices == axis).all(axis=1))[0] for axis in np.eye(points.shape[1])]
    for axis, row in zip(domain.geometry.x.T, pattern, strict=False):
        noise = _ROUND_OFF * np.abs(axis).max(initial=0)
        for cells in chunks(*nodes.shape):
            spans = axis[np.ascontiguousarray(nodes[cells].T)]  # by node, since long rows reduce fastest
            spans -= spans[0].copy()
            allowed = np.minimum(noise, _SHAPE_TOLERANCE * np.abs(spans).max(axis=0))
            if (np.abs(spans - points @ spans[ends]) > allowed).any():
                return np.append(True, pattern)
            row |= (np.abs(spans[ends]) > allowed).any(axis=1)
    return np.append(False, pattern)


def _congruence(domain: mesh.Mesh) -> Indices:
    dimension = domain.topology.dim
    nodes = domain.geometry.dofmaps[0][: domain.topology.index_map(dimension).size_local]
    x = domain.geometry.x[:, : domain.geometry.dim]
    noise = _ROUND_OFF * np.abs(x).max(axis=0, initial=0)
    labels, first = classify(
        *(_bins(axis[nodes[:, 1:]] - axis[nodes[:, :1]], own) for axis, own in zip(x.T, noise, strict=True))
    )
    # In a cell that is thin for its distance from the origin, that noise would be a part of the shape.
    shared = np.flatnonzero(np.bincount(labels) > 1)
    corners = x[nodes[first[shared]]]
    spans = (corners[:, 1:] - corners[:, :1]) / np.where(noise > 0, noise, 1)
    thin = np.zeros(len(first), bool)
    thin[shared] = np.linalg.svd(spans, compute_uv=False)[:, dimension - 1] * _SHAPE_TOLERANCE < 1
    return np.where(thin[labels], len(first) + np.arange(len(labels)), labels)


def _bins(values: Array, noise: float) -> Indices:
    """Return labels that agree for differences of coordinates which only round-off tells apart."""
    kinds, first = classify(values.ravel())
    distinct = values.ravel()[first]
    ascending = np.sort(distinct)
    edges = ascending[np.diff(ascending, prepend=-np.inf) > noise]
    bins = np.searchsorted(edges, distinct, side="right") - 1
    drifted = (distinct - edges[bins]).max(initial=0) > 4 * noise
    return (kinds if drifted else bins[kinds]).reshape(values.shape)
