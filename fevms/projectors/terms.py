"""Sorts the terms of a bilinear form by the derivatives that they take.

A gradient is of odd order, and so are a flux and a pressure. Diffusion, reaction, Robin and pressure terms
pair two factors of like order; advection pairs unlike ones.
"""

from collections.abc import Sequence
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives

from fevms.errors import InputError
from fevms.projectors.fields import Fields, SpaceField, field_shapes

# The fields whose values, and those whose gradients, are kept of an argument.
type _Kept = tuple[Sequence[SpaceField], Sequence[SpaceField]]


def without_advection(operator: ufl.Form, fields: Fields, reaction: bool = True) -> ufl.Form:
    """Return the terms of even order. Without `reaction`, leave out those in primary values alone."""
    primary = fields.primary
    auxiliary = [field for field in fields if field not in primary]
    odd, even = (auxiliary, primary), (primary, auxiliary)
    pairs: list[tuple[_Kept, _Kept]] = [(odd, odd), (even, even)]
    if not reaction:
        pairs[1:] = [(([], auxiliary), even), ((primary, []), ([], auxiliary))]
    kept = _terms(operator, fields, pairs)
    if len(kept.arguments()) != 2:
        raise InputError("the operator has no diffusion, reaction or Robin term")
    return kept


def advection(operator: ufl.Form, fields: Fields) -> ufl.Form:
    """Return the terms of odd order, which may be none."""
    auxiliary = [field for field in fields if field.role.auxiliary]
    odd, even = (auxiliary, fields.primary), (fields.primary, auxiliary)
    return _terms(operator, fields, [(odd, even), (even, odd)])


def roles_stated_by(form: ufl.Form) -> list[str] | None:
    """Return the roles that the user's own form gives the fields, or None if it leaves them open.

    Only a field whose gradient is paired with itself has boundary values. One vector of that kind beside
    one scalar of the other is a flow; if neither is, a discontinuous second field makes a flux pair.
    """
    space = form.arguments()[0].ufl_function_space()
    shapes, subs = field_shapes(space), space.ufl_element().sub_elements
    if len(shapes) == 1:
        return None
    fields, dimension = Fields.of(space, None), space.ufl_domain().geometric_dimension
    stiff = [_pairs_gradients(form, fields, field) for field in fields]
    has_trace = stiff[0] and dimension > 1 and subs[0].sobolev_space == ufl.H1
    if len(shapes) == 2 and subs[1].sobolev_space == ufl.L2 and not has_trace:
        return ["flux", "potential"]
    kinds = list(zip(shapes, stiff, strict=True))
    if stiff.count(False) == kinds.count(((), False)) == kinds.count(((dimension,), True)) == 1:
        return [{((), False): "pressure", ((dimension,), True): "velocity"}.get(k, "value") for k in kinds]
    return ["value"] * len(shapes) if all(stiff) else None


def differentiates(form: ufl.Form) -> bool:
    """Return whether a form takes a derivative of its trial function."""
    expanded = expand_derivatives(form)
    return ufl.grad(form.arguments()[1]) in ufl.algorithms.extract_type(expanded, ufl.classes.Grad)


def _pairs_gradients(form: ufl.Form, fields: Fields, field: SpaceField) -> bool:
    block = _terms(form, fields, [(([], [field]), ([], [field]))])
    # Only with its indices written out does UFL see that a term is zero.
    lowered = ufl.algorithms.apply_algebra_lowering.apply_algebra_lowering(block)
    return len(ufl.algorithms.expand_indices(lowered).arguments()) == 2


def _terms(form: ufl.Form, fields: Fields, pairs: list[tuple[_Kept, _Kept]]) -> ufl.Form:
    """Return the sum, over pairs for the test and the trial function, of the terms that each pair keeps."""
    expanded, integrals = expand_derivatives(form), []
    for pair in pairs:
        mapping: dict[Any, Any] = {}
        for w, (values, gradients) in zip(form.arguments(), pair, strict=True):
            mapping |= {w: fields.only(w, values), ufl.grad(w): fields.only(ufl.grad(w), gradients)}
        integrals += ufl.replace(expanded, mapping).integrals()
    return ufl.Form(integrals)
