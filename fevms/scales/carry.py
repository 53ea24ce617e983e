"""Carries tags, coefficients, boundary conditions and forms from the coarse mesh to the fine one."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.domain import extract_unique_domain

from fevms.algebra.arrays import Mask
from fevms.algebra.assembly import to_column, to_function
from fevms.algebra.layout import Layout
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.scales.nesting import Nesting, boundary_dofs
from fevms.scales.transfer import Transfer


def carry(nesting: Nesting, item: Any) -> Any:
    """The counterpart of a coarse object on the fine mesh. What is on the fine mesh stays as it is."""
    match item:
        case list() | tuple():
            return [carry(nesting, each) for each in item]
        case mesh.MeshTags():
            return _tags(nesting, item)
        case fem.DirichletBC():
            return _condition(nesting, item)
        case fem.Function():
            return _function(nesting, item)
        case ufl.Form():
            return _form(nesting, item)
        case ufl.core.expr.Expr():
            return ufl.replace(item, _counterparts(nesting, item))
    raise InputError(
        f"cannot carry a {type(item).__name__} to the fine mesh. "
        "Pass MeshTags, a Function, a Constant, a DirichletBC, a UFL expression or form, or a list of those."
    )


def fixed_by(conditions: list[fem.DirichletBC], layout: Layout) -> Mask:
    """The owned unknowns that Dirichlet conditions set."""
    fixed = np.zeros(layout.local + 1, bool)
    for condition in conditions:
        fixed[condition.dof_indices()[0]] = True
    return layout.accumulate(fixed, np.logical_or)


def _is_fine(nesting: Nesting, topology: object) -> bool:
    if topology is nesting.fine.mesh.topology._cpp_object:
        return True
    if topology is not nesting.coarse.mesh.topology._cpp_object:
        raise InputError("this object is on neither the coarse nor the fine mesh of these scales")
    return False


def _tags(nesting: Nesting, tags: mesh.MeshTags) -> mesh.MeshTags:
    if _is_fine(nesting, tags._cpp_object.topology):
        return tags
    entities, holders = nesting.refinement.entities_in(tags.dim, tags.indices)
    fine = mesh.meshtags(nesting.fine.mesh, tags.dim, entities, tags.values[holders])
    fine.name = tags.name
    return fine


def _function(nesting: Nesting, function: fem.Function) -> fem.Function:
    space = function.function_space
    if _is_fine(nesting, space.mesh.topology._cpp_object):
        return function
    if space.component():
        return _function(nesting, function.collapse())
    if space == nesting.coarse:
        target, transfer = nesting.holder, nesting.transfer
    else:
        target = fem.functionspace(nesting.fine.mesh, space.ufl_element())
        transfer = Transfer(nesting.refinement, space, target)
    return to_function(target, transfer.prolong(to_column(function)), function.name)


def _condition(nesting: Nesting, condition: fem.DirichletBC) -> fem.DirichletBC:
    """The condition that prescribes, on the fine space, what the coarse one prescribes on the boundary."""
    if nesting.fine._cpp_object.contains(condition.function_space):
        return condition
    if not nesting.coarse._cpp_object.contains(condition.function_space) or not nesting.nested:
        raise InputError("a Dirichlet condition must be on scales.fine, or on a continuous coarse space")
    transfer, layout = nesting.transfer, nesting.dofs.layout
    fixed, reach = fixed_by([condition], transfer.coarse.layout), transfer.magnitudes()
    chosen = reach.apply(1.0 * ~fixed[:, None])[:, 0] < 1e-12
    chosen &= boundary_dofs(nesting.fine, layout)
    if anywhere(
        layout.comm, (fixed & (reach.apply(1.0 * chosen[:, None], transpose=True)[:, 0] < 1e-6)).any()
    ):
        raise InputError(
            "this Dirichlet condition sets unknowns inside the domain, so its extent on the fine mesh is "
            "not clear. Carry its facet tags over with to_fine, and state it on scales.fine."
        )
    data = fem.Function(nesting.coarse)
    condition.set(data.x.array)
    slots = np.flatnonzero(layout.with_ghosts(chosen)).astype(np.int32)
    return fem.dirichletbc(_function(nesting, data), [slots, slots], nesting.fine)


def _form(nesting: Nesting, form: ufl.Form) -> ufl.Form:
    domain = nesting.fine.mesh.ufl_domain()
    counterparts: dict = {}
    tags: dict[int, mesh.MeshTags | None] = {id(None): None}
    integrals = []
    for integral in form.integrals():
        data = integral.subdomain_data()
        if id(data) not in tags:
            if not isinstance(data, mesh.MeshTags):
                raise InputError("only subdomains given as MeshTags carry over to the fine mesh")
            tags[id(data)] = _tags(nesting, data)
        on_fine_mesh = _is_fine(nesting, integral.ufl_domain().ufl_cargo().topology)
        if integral.integral_type() == "interior_facet" and data is None and not on_fine_mesh:
            raise InputError("dS covers more facets on the fine mesh. Tag the coarse ones, and use dS(tag).")
        integrand = ufl.replace(
            integral.integrand(), _counterparts(nesting, integral.integrand(), counterparts)
        )
        integrals.append(
            integral.reconstruct(integrand=integrand, domain=domain, subdomain_data=tags[id(data)])
        )
    return ufl.Form(integrals)


def _counterparts(nesting: Nesting, expression: ufl.core.expr.Expr, known: dict | None = None) -> dict:
    """The fine counterpart of each terminal of an expression, added to those already `known`."""
    known = {} if known is None else known
    fine = nesting.fine.mesh
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
        match terminal:
            case _ if terminal in known:
                pass
            case fem.Function():
                known[terminal] = _function(nesting, terminal)
            case fem.Constant() if terminal.ufl_domain() != fine.ufl_domain():
                known[terminal] = fem.Constant(fine, terminal.value.copy())
            case ufl.SpatialCoordinate() | ufl.FacetNormal():
                known[terminal] = type(terminal)(fine)
            case ufl.classes.GeometricQuantity() if extract_unique_domain(terminal) != fine.ufl_domain():
                raise InputError(
                    f"{type(terminal).__name__} has other values on the fine mesh. To keep the coarse ones, "
                    "interpolate it into a DG Function on the coarse mesh first."
                )
            case ufl.Argument() if terminal.ufl_function_space() == nesting.coarse:
                known[terminal] = ufl.Argument(nesting.fine, terminal.number())
    return known
