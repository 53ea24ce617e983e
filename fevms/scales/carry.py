"""Carries tags, coefficients, boundary conditions and forms from the coarse mesh to the fine one."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import has_type
from ufl.domain import extract_unique_domain

from fevms import backend
from fevms.errors import InputError
from fevms.meshes.entities import cell_entities
from fevms.scales.conditions import carry_condition
from fevms.scales.copies import Copier, Copy, Follower, refresh
from fevms.scales.mixed import whole
from fevms.scales.nesting import Nesting

_OTHER_VALUES = (
    "{} has other values on the fine mesh. To keep the coarse ones, "
    "interpolate it into a DG Function on the coarse mesh first."
)
_UNTAGGED = {
    "interior_facet": "dS covers more facets on the fine mesh. Tag the coarse ones, and use dS(tag).",
    "vertex": "dP covers more vertices on the fine mesh. Tag the coarse ones, and use dP(tag).",
    "ridge": "dr covers more ridges on the fine mesh. Tag the coarse ones, and use dr(tag).",
}


def carry(nesting: Nesting, item: Any, known: dict | None = None) -> Any:
    """Return the counterpart of a coarse object on the fine mesh. What is already there stays as it is.

    Args:
        known: The counterparts of terminals and tags so far, which the items of a list share.
    """
    known = {} if known is None else known
    match item:
        case list() | tuple():
            return [carry(nesting, each, known) for each in item]
        case mesh.MeshTags():
            if id(item) not in known:
                known[id(item)] = _tags(nesting, item)
            return known[id(item)]
        case fem.DirichletBC():
            return carry_condition(nesting, item)
        case fem.Function() if not _is_fine(nesting, item.function_space):
            return Copy(item, _copier(nesting, whole(item)))
        case fem.Constant() if item.ufl_domain() != nesting.fine.mesh.ufl_domain():
            return fem.Constant(nesting.fine.mesh, item.value.copy())
        case ufl.Form():
            return _form(nesting, item, known)
        case ufl.core.expr.Expr():
            return _expression(nesting, item, known)
    raise InputError(
        f"cannot carry a {type(item).__name__} to the fine mesh. "
        "Pass MeshTags, a Function, a Constant, a DirichletBC, a UFL expression or form, or a list of those."
    )


def _is_fine(nesting: Nesting, thing: object) -> bool:
    if backend.lives_on(thing, nesting.fine.mesh):
        return True
    if not backend.lives_on(thing, nesting.coarse.mesh):
        raise InputError(
            "this object is on neither the coarse nor the fine mesh of these scales. "
            "For a Function on another fine mesh, use scales.interpolate."
        )
    return False


def _tags(nesting: Nesting, tags: mesh.MeshTags) -> mesh.MeshTags:
    if _is_fine(nesting, tags):
        return tags
    entities, holders = nesting.refinement.entities_in(tags.dim, tags.indices)
    topology = nesting.fine.mesh.topology
    topology.create_connectivity(tags.dim, topology.dim)  # DOLFINx needs it to locate their unknowns.
    fine = mesh.meshtags(nesting.fine.mesh, tags.dim, entities, tags.values[holders])
    fine.name = tags.name
    return fine


def _copier(nesting: Nesting, function: fem.Function) -> Copier:
    space = function.function_space
    known = (nesting.holder, nesting.transfer) if space == nesting.coarse else None
    return Copier(nesting.refinement, space, known)


def _form(nesting: Nesting, form: ufl.Form, known: dict) -> ufl.Form:
    integrals = []
    for integral in form.integrals():
        kind, data, number = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
        if not (data is None or isinstance(data, mesh.MeshTags)):
            raise InputError("only subdomains given as MeshTags carry over to the fine mesh")
        data = data and carry(nesting, data, known)
        if not _is_fine(nesting, integral.ufl_domain()) and kind in _UNTAGGED and number == "everywhere":
            tagged = any(each.subdomain_data() for each in form.integrals_by_type(kind))
            if kind != "vertex" or tagged:
                raise InputError(_UNTAGGED[kind])
            if kind not in known:
                vertices = np.unique(cell_entities(nesting.coarse.mesh, 0))
                known[kind] = _tags(nesting, mesh.meshtags(nesting.coarse.mesh, 0, vertices, 1))
            data, number = known[kind], 1
        integrals.append(
            integral.reconstruct(
                integrand=_expression(nesting, integral.integrand(), known),
                domain=nesting.fine.mesh.ufl_domain(),
                subdomain_data=data,
                subdomain_id=number,
            )
        )
    return ufl.Form(integrals)


def _expression(nesting: Nesting, expression: ufl.core.expr.Expr, known: dict) -> ufl.core.expr.Expr:
    fine, counterparts = nesting.fine.mesh, {}
    for terminal in sorted(ufl.corealg.traversal.traverse_unique_terminals(expression), key=_age):
        if terminal not in known and (counterpart := _terminal(nesting, terminal)) is not None:
            known[terminal] = counterpart
        if terminal in known:
            counterparts[terminal] = known[terminal]
    for average in (ufl.classes.CellAvg, ufl.classes.FacetAvg):
        if has_type(expression, average) and {*ufl.domain.extract_domains(expression)} - {fine.ufl_domain()}:
            raise InputError(_OTHER_VALUES.format(average.__name__))
    refresh(expression)
    return ufl.replace(expression, counterparts)


def _age(terminal: ufl.classes.Terminal) -> int:
    """Return a sort key in the order of the originals, so that the same form is compiled every time."""
    return terminal.count() if isinstance(terminal, ufl.Coefficient | ufl.Constant) else -1


def _terminal(nesting: Nesting, terminal: ufl.classes.Terminal) -> ufl.classes.Terminal | None:
    """Return the counterpart of a terminal, or None if it needs none."""
    fine = nesting.fine.mesh
    match terminal:
        case fem.Function() if not _is_fine(nesting, terminal.function_space):
            return Follower(terminal, _copier(nesting, whole(terminal)))
        case fem.Constant() if terminal.ufl_domain() != fine.ufl_domain():
            return backend.alias_constant(fine, terminal)
        case ufl.SpatialCoordinate() | ufl.FacetNormal():
            return type(terminal)(fine)
        case ufl.classes.GeometricQuantity() if extract_unique_domain(terminal) != fine.ufl_domain():
            raise InputError(_OTHER_VALUES.format(type(terminal).__name__))
        case ufl.Argument() if terminal.ufl_function_space() == nesting.coarse:
            return ufl.Argument(nesting.fine, terminal.number(), terminal.part())
    return None
