"""Finds the cells on which a form has the same element matrix, from the form's data alone."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array, Indices, classify
from fevms.algebra.layout import cell_slots


def congruent_cells(domain: mesh.Mesh) -> Indices:
    """One label per owned cell, equal for cells that are translates of each other up to round-off."""
    owned = domain.topology.index_map(domain.topology.dim).size_local
    nodes = domain.geometry.dofmaps[0][:owned]
    axes = domain.geometry.x.T[: domain.geometry.dim]
    return classify(*(_bins(x[nodes[:, 1:]] - x[nodes[:, :1]], np.abs(x).max(initial=0)) for x in axes))[0]


def _bins(values: Array, magnitude: float) -> Indices:
    """Labels that agree for differences of coordinates which only round-off tells apart."""
    noise = 8 * np.finfo(float).eps * magnitude
    distinct = np.unique(values)
    edges = distinct[np.diff(distinct, prepend=-np.inf) > noise]
    bins = np.searchsorted(edges, values, side="right") - 1
    drifted = (values - edges[bins]).max(initial=0) > 4 * noise
    return np.searchsorted(distinct, values) if drifted else bins


def identical_cells(
    form: ufl.Form, domains: list[tuple[fem.IntegralType, Indices]], congruence: Indices
) -> tuple[Indices, Indices]:
    """The kind of each owned cell, and one cell of each kind.

    Args:
        form: A form with cell and exterior-facet integrals.
        domains: The cells, or (cell, local facet) pairs, of each compiled integral.
        congruence: The labels of `congruent_cells`.
    """
    count = len(congruence)
    cells = np.arange(count)
    positional = {
        integral.integral_type()
        for integral in form.integrals()
        if ufl.algorithms.analysis.has_type(integral.integrand(), ufl.SpatialCoordinate)
    }
    if "cell" in positional:
        return cells, cells
    data = [congruence]
    for integral_type, entities in domains:
        membership = np.zeros(count, np.int64)
        if integral_type == fem.IntegralType.cell:
            membership[entities] = 1
        else:
            np.add.at(membership, entities[:, 0], 1 << entities[:, 1])
        data.append(membership)
        if integral_type.name in positional:
            data.append(np.where(membership, cells, -1))
    data += [f.x.array[cell_slots(f.function_space)[:count]] for f in form.coefficients()]
    spaces = [f.ufl_function_space() for f in (*form.arguments(), *form.coefficients())]
    if any(space.element.needs_dof_transformations for space in spaces):
        data.append(spaces[0].mesh.topology.get_cell_permutation_info()[:count])
    return classify(*data)
