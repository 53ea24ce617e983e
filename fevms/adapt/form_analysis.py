"""What a user's forms tell before they are solved: their layers at walls, and their jumps inside cells."""

import itertools

import basix
import numpy as np
import ufl
from dolfinx import mesh
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import unique_pre_traversal

from fevms.adapt.walls import Walls
from fevms.algebra.arrays import Array, Indices, chunks
from fevms.errors import InputError
from fevms.projectors.projector import Projector
from fevms.scales.elements import parts
from fevms.scales.expressions import Expr, expression_at
from fevms.scales.nesting import Nesting
from fevms.scales.vertices import cell_entities

_ORDERINGS = ufl.classes.LT, ufl.classes.LE, ufl.classes.GT, ufl.classes.GE


def walls_of(operator: ufl.Form, projector: Projector) -> Walls | None:
    """The layers that a bilinear form makes in its first component; None if it cannot be read."""
    nesting, functionals = projector.scales.nesting, projector.functionals
    component, coarse = functionals.fields.primary[0].components[0], nesting.transfer.coarse
    domain, top = nesting.coarse.mesh, nesting.refinement.dimension
    part = next(part for part in parts(nesting.coarse.ufl_element()) if component in part.values)
    fixed = coarse.layout.with_ghosts(functionals.boundary.coarse)[coarse.table[:, part.closure(top - 1)]]
    robin = bool(operator.integrals_by_type("exterior_facet"))
    held = cell_entities(domain, top - 1)[: len(fixed)][fixed.all(axis=2) | robin]
    try:
        return Walls.of(domain, lambda *where: _coefficients(operator, nesting, component, *where), held)
    except InputError:
        return None


def _coefficients(
    operator: ufl.Form, nesting: Nesting, component: int, parents: Indices, points: Array
) -> tuple[Array, Array, Array]:
    """The integrand, with each argument replaced by a unit value or a unit gradient, at coarse points."""
    placement, size = nesting.refinement.placement, nesting.fine.mesh.geometry.dim + 1
    cells = placement.find(parents, points)
    reference = placement.coordinates_in(cells, points[:, None])[:, 0]
    test, trial = operator.arguments()
    table = np.zeros((len(cells), size, size))
    for integral in ufl.algorithms.expand_derivatives(operator).integrals_by_type("cell"):
        entries = [
            ufl.replace(integral.integrand(), _unit(test, component, i) | _unit(trial, component, j))
            for i, j in itertools.product(range(size), repeat=2)
        ]
        values = expression_at(ufl.as_vector(entries), nesting.fine.mesh, cells, reference)
        table += values.reshape(table.shape) * np.isin(cells, _cells_of(integral, cells))[:, None, None]
    sign = np.sign(np.einsum("pii->p", table[:, 1:, 1:]))[:, None]  # the equation may be written negated
    return sign[..., None] * table[:, 1:, 1:], sign * (table[:, 0, 1:] - table[:, 1:, 0]), table[:, 0, 0]


def _unit(argument: ufl.Argument, component: int, derivative: int) -> dict[Expr, Expr]:
    """An argument whose one component has the value 1 (`derivative` 0), or the slope 1 along an axis."""
    gradient = ufl.grad(argument)
    jet = np.zeros((*argument.ufl_shape, gradient.ufl_shape[-1] + 1))
    jet.reshape(-1, jet.shape[-1])[component, derivative] = 1
    return {
        argument: ufl.as_tensor(jet[..., 0].tolist()) if argument.ufl_shape else ufl.as_ufl(float(jet[0])),
        gradient: ufl.as_tensor(jet[..., 1:].tolist()),
        ufl.grad(gradient): ufl.zero(*ufl.grad(gradient).ufl_shape),
    }


def _cells_of(integral: ufl.Integral, every: Indices) -> Indices:
    tags, numbers = integral.subdomain_data(), integral.subdomain_id()
    if numbers == "everywhere" or not isinstance(tags, mesh.MeshTags):
        return every
    return tags.indices[np.isin(tags.values, numbers)]


def cut_fraction(forms: list[ufl.Form], nesting: Nesting, volumes: Array) -> float:
    """The part of the domain whose fine cells a comparison of the position cuts."""
    comparisons = dict.fromkeys(
        node
        for form in forms
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, _ORDERINGS) and has_type(node, ufl.SpatialCoordinate)
        if not any(f.ufl_function_space() == nesting.fine for f in ufl.algorithms.extract_coefficients(node))
    )
    if not comparisons:
        return 0.0
    outcomes = ufl.as_vector([ufl.conditional(each, 1.0, 0.0) for each in comparisons])
    corners = basix.geometry(nesting.refinement.cell)
    corners += 1e-5 * (corners.mean(axis=0) - corners)
    batches, cut = len(list(chunks(max(nesting.comm.allgather(len(volumes))), len(corners)))), 0.0
    for cells in np.array_split(np.arange(len(volumes)), batches):
        try:
            values = expression_at(
                outcomes, nesting.fine.mesh, cells.repeat(len(corners)), np.tile(corners, (len(cells), 1))
            )
        except InputError:  # as with a normal
            return 0.0
        cut += volumes[cells].astype(float) @ np.ptp(
            values.reshape(len(cells), len(corners), len(comparisons)), axis=1
        ).any(axis=1)
    return float(nesting.comm.allreduce(cut) / nesting.comm.allreduce(volumes.sum()))
