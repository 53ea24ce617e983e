"""Element matrices as matrix products of tabulated bases, where FFCx's loops over all entries are slow.

On a cell, a bilinear form is the sum over points q of vᵀ C(q) u, where v and u hold the values and reference
derivatives of the two functions. FFCx evaluates C, and BLAS does the sum.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fevms import backend, report
from fevms.algebra import kernels
from fevms.algebra.arrays import Array, Indices, chunks
from fevms.algebra.compiling import compile_expression
from fevms.errors import InputError
from fevms.parallel import anywhere

LEAST_FUNCTIONS = 10  # in a component's basis. With fewer, FFCx's loops are as fast.
LEAST_WORK = 5e7  # about a tenth of a second; less would not repay the preparation
_RULES = ("quadrature_degree", "estimated_polynomial_degree")  # the given degree, or else the other


@dataclass(frozen=True)
class _Rule:
    """One quadrature rule.

    Attributes:
        factors: C, at its points.
        weighted, plain: Each component's basis, shape (1 + dimension, points, functions), with and without
            the weights.
    """

    factors: fem.Expression
    weighted: list[Array]
    plain: list[Array]


class Contraction:
    """The cell integrals of a form. It follows later changes to its coefficients."""

    def __init__(self, form: ufl.Form) -> None:
        space = form.arguments()[0].ufl_function_space()
        self._mesh, self._rules = space.mesh, []
        elements, self._places = zip(*_components(space.ufl_element()), strict=True)
        # These steps group the terms and estimate their degrees as FFCx does.
        data = ufl.algorithms.compute_form_data(
            ufl.Form(form.integrals_by_type("cell")), do_apply_integral_scaling=True
        )
        for integral in (each for group in data.integral_data for each in group.integrals):
            degrees = (int(np.max(integral.metadata().get(key, -1))) for key in _RULES)
            points, weights = basix.make_quadrature(
                space.mesh.basix_cell(), next(d for d in degrees if d >= 0)
            )
            factors = compile_expression(_factors(integral.integrand(), form), points, space.mesh.comm)
            tables = [np.ascontiguousarray(element.tabulate(1, points)[..., 0]) for element in elements]
            self._rules.append(_Rule(factors, [table * weights[:, None] for table in tables], tables))

    def add(self, cells: Indices, blocks: Array) -> None:
        """Add the matrix of each cell to its block."""
        for rule in self._rules:
            orders, points, _ = rule.plain[0].shape
            side = orders * len(self._places)
            for part in chunks(len(cells), points * side**2):
                values = rule.factors.eval(self._mesh, cells[part].astype(np.int32))
                for i, j in itertools.product(range(len(self._places)), repeat=2):
                    test = i * orders, rule.weighted[i], len(self._places[i]), self._places[i]
                    trial = j * orders, rule.plain[j], len(self._places[j]), self._places[j]
                    shape = len(values), points, side, orders
                    kernels.call("contract", *shape, values, *test, *trial, blocks[part], blocks.shape[1])


def contraction_for(form: ufl.Form, cells: int) -> Contraction | None:
    """The form's contraction, if it has one and that pays for this many cells on some rank."""
    space = form.arguments()[0].ufl_function_space()
    element, comm = space.ufl_element(), space.mesh.comm
    if space.mesh.topology.dim < 2 or not _is_plain(element):
        return None
    functions = max(len(places) for _, places in _components(element))
    if functions < LEAST_FUNCTIONS or not anywhere(comm, cells * functions * element.dim**2 >= LEAST_WORK):
        return None
    if anywhere(comm, kernels.compiled() is None):
        return None
    return backend.kept(form, "contraction", lambda: _attempt(form))


def _attempt(form: ufl.Form) -> Contraction | None:
    try:
        return Contraction(form) if _suits(form) else None
    except (ValueError, InputError) as error:  # an expression may hold less than a form
        report.fallback(f"element matrices by matrix products were given up: {error}")
        return None


def _suits(form: ufl.Form) -> bool:
    """Whether the cell integrals are of the sort that this is known to be right for."""
    integrals, arguments = form.integrals_by_type("cell"), form.arguments()
    space = arguments[0].ufl_function_space()
    if not integrals or space != arguments[1].ufl_function_space():
        return False
    if any(each.subdomain_id() != "everywhere" or set(each.metadata()) - {_RULES[0]} for each in integrals):
        return False
    if any(function.ufl_element().has_custom_quadrature for function in form.coefficients()):
        return False
    expanded = ufl.algorithms.expand_derivatives(ufl.Form(integrals))
    gradients = ufl.algorithms.extract_type(expanded, classes.Grad)
    return not expanded.empty() and not any(
        isinstance(each.ufl_operands[0], classes.Grad) and ufl.algorithms.extract_arguments(each)
        for each in gradients
    )


def _is_plain(element: basix.ufl._ElementBase) -> bool:
    """Whether an element is made of scalar polynomials that need no map."""
    if element.is_mixed:
        return all(map(_is_plain, element.sub_elements))
    if element.is_quadrature or element.is_real or element.is_symmetric:
        return False
    base = element.basix_element
    unmapped = base.map_type == basix.MapType.identity and base.value_size == 1
    return unmapped and base.polyset_type == basix.PolysetType.standard


def _components(element: basix.ufl._ElementBase, start: int = 0) -> Iterator[tuple]:
    """The scalar element of each component of the value, and the places of its unknowns among a cell's."""
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _components(part, start)
            start += part.dim
        return
    for first in range(start, start + element.block_size):
        yield element.basix_element, np.arange(first, start + element.dim, element.block_size, dtype=np.int32)


def _factors(integrand: ufl.core.expr.Expr, form: ufl.Form) -> ufl.core.expr.Expr:
    """C: the second derivative of the integrand by the values and reference derivatives of its arguments."""
    domain = form.arguments()[0].ufl_function_space().mesh
    inverse, orders = ufl.JacobianInverse(domain), 1 + domain.topology.dim
    stand_ins, variables = {classes.QuadratureWeight(domain): ufl.as_ufl(1.0)}, []
    for argument in form.arguments():
        shape = argument.ufl_shape
        variables.append(own := ufl.variable(fem.Constant(domain, np.zeros(orders * int(np.prod(shape))))))
        values, slopes = np.empty(shape, object), np.empty((*shape, domain.geometry.dim), object)
        for first, index in zip(itertools.count(0, orders), np.ndindex(shape)):
            values[index] = own[first]
            for axis in range(domain.geometry.dim):
                slopes[(*index, axis)] = sum(own[first + r] * inverse[r - 1, axis] for r in range(1, orders))
        stand_ins[argument] = ufl.as_tensor(values.tolist())
        stand_ins[classes.Grad(argument)] = ufl.as_tensor(slopes.tolist())
    return ufl.diff(ufl.diff(ufl.replace(integrand, stand_ins), variables[0]), variables[1])
