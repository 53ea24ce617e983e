"""Reads from forms, before they are solved, the layers at their walls and the jumps in their coefficients."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import has_type

from fevms.adapt.jumps import Jumps
from fevms.adapt.walls import Walls
from fevms.algebra.arrays import Array, Indices
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities
from fevms.projectors.projector import Projector
from fevms.scales.copies import refresh
from fevms.scales.elements import parts
from fevms.scales.expressions import Expr, expression_at
from fevms.scales.formula import Formula
from fevms.scales.nesting import Nesting
from fevms.scales.samples import Samples


def walls_of(operator: ufl.Form, projector: Projector) -> Walls | None:
    """Return the thinnest layers that a bilinear form makes in any field, or None if it cannot be read.

    Those of a flow are left to the estimate, since its velocity is not known yet.
    """
    nesting, functionals = projector.scales.nesting, projector.functionals
    coarse, domain, top = nesting.transfer.coarse, nesting.coarse.mesh, nesting.refinement.dimension
    fixed = coarse.layout.with_ghosts(functionals.boundary.coarse)
    robin, walls = bool(operator.integrals_by_type("exterior_facet")), None
    operator = ufl.algorithms.expand_derivatives(operator)
    for field in functionals.fields.with_role("value"):
        component = field.components[0]
        part = next(part for part in parts(nesting.coarse.ufl_element()) if component in part.values)
        is_held = fixed[coarse.table[:, part.closure(top - 1)]].all(axis=2) | robin
        held = cell_entities(domain, top - 1)[: len(is_held)][is_held]
        try:
            found = Walls.of(domain, partial(_coefficients, operator, nesting, component), held)
        except InputError:
            return None
        walls = found if walls is None else walls.joined(found)
    return walls


def _coefficients(
    operator: ufl.Form, nesting: Nesting, component: int, parents: Indices, points: Array
) -> tuple[Array, Array, Array]:
    """Return the diffusion, velocity and reaction at coarse points, from unit values and unit gradients."""
    placement, size = nesting.refinement.placement, nesting.fine.mesh.geometry.dim + 1
    cells = placement.find(parents, points)
    reference = placement.coordinates_in(cells, points[:, None])[:, 0]
    test, trial = operator.arguments()
    table = np.zeros((len(cells), size, size))
    for integral in operator.integrals_by_type("cell"):
        entries = [
            ufl.replace(integral.integrand(), _unit(test, component, i) | _unit(trial, component, j))
            for i, j in itertools.product(range(size), repeat=2)
        ]
        formula = Formula("integrand", ufl.as_vector(entries))
        if formula.known:  # then nothing is compiled
            refresh(formula.expression)
            values = formula.at(Samples(nesting.fine.mesh, cells, reference[:, None]))[..., 0].T
        else:
            values = expression_at(formula.expression, nesting.fine.mesh, cells, reference)
        table += values.reshape(table.shape) * np.isin(cells, _cells_of(integral, cells))[:, None, None]
    sign = np.sign(np.einsum("pii->p", table[:, 1:, 1:]))[:, None]  # the equation may be written negated
    return sign[..., None] * table[:, 1:, 1:], sign * (table[:, 0, 1:] - table[:, 1:, 0]), table[:, 0, 0]


def _unit(argument: ufl.Argument, component: int, derivative: int) -> dict[Expr, Expr]:
    """Replace an argument by one whose component has the value 1 (`derivative` 0), or a unit slope."""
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


def jumps_of(forms: Iterable[ufl.Form], state: fem.Function) -> Jumps:
    """Find where the coefficients of some forms jump inside the fine cells, or inside boundary facets."""
    domain = state.function_space.mesh
    found: dict[str, dict[Expr, Formula]] = {"cell": {}, "exterior_facet": {}}
    for integral in (integral for form in forms for integral in form.integrals()):
        if (formulas := found.get(integral.integral_type())) is not None:
            formulas |= {each.expression: each for each in _formulas(integral.integrand(), state, set())}
    facets = np.zeros(0, np.int32)
    if found["exterior_facet"]:
        domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
        facets = mesh.exterior_facet_indices(domain.topology)
    return Jumps(state, found["cell"].values(), [(each, facets) for each in found["exterior_facet"].values()])


def _formulas(node: Expr, state: fem.Function, seen: set[Expr]) -> Iterator[Formula]:
    """Yield the largest parts of an integrand that depend on the position, and on no unknown."""
    if node in seen or not has_type(node, ufl.SpatialCoordinate):
        return
    seen.add(node)
    whole = ufl.conditional(node, 1.0, 0.0) if isinstance(node, ufl.classes.Condition) else node
    if not (whole.ufl_free_indices or has_type(whole, ufl.Argument)):
        formula = Formula("a coefficient", whole)
        if formula.known and not formula.uses(state):
            yield formula
            return
    for operand in node.ufl_operands:
        yield from _formulas(operand, state, seen)
