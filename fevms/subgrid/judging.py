"""How well a model matches the exact u′ or the exact closure term."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_number, assemble_vector
from fevms.algebra.inverse import Inverse
from fevms.errors import InputError
from fevms.projectors.functionals import Functionals
from fevms.scales.carry import carry
from fevms.scales.copies import refresh
from fevms.scales.formula import Expr

_MODELS_KEPT = 16


class Verdict(NamedTuple):
    """A model's relative L² error, and the cosine of its angle with the truth; NaN where a norm is zero."""

    error: float
    correlation: float


class Judge:
    """Keeps the forms of the models that it has seen."""

    def __init__(self, functionals: Functionals) -> None:
        self._functionals, self._nesting = functionals, functionals.nesting
        self._forms: dict[int, tuple[object, list[ufl.Form]]] = {}

    def of_fine_scales(self, model: Expr, unresolved: fem.Function) -> Verdict:
        if not isinstance(model, ufl.core.expr.Expr):
            raise InputError(
                f"a model must be a UFL expression or a linear form, got a {type(model).__name__}"
            )
        if ufl.algorithms.extract_arguments(model):
            raise InputError("a model with a test function is one of m, and must be a form. Add * ufl.dx.")
        fields = self._functionals.fields
        exact = (
            unresolved if model.ufl_shape == unresolved.ufl_shape else fields.pick(unresolved, fields.primary)
        )
        if model.ufl_shape != exact.ufl_shape:
            raise InputError(
                f"a model of u′ must have the shape {exact.ufl_shape}, and this has {model.ufl_shape}"
            )
        if (forms := self._recalled(model)) is None:
            fine, element = self._nesting.fine.mesh, self._nesting.fine.ufl_element()
            guess = carry(self._nesting, 2 * model) / 2  # a lone Function would be copied, and not followed
            dx = ufl.Measure("dx", fine, metadata={"quadrature_degree": 2 * element.embedded_superdegree + 2})
            pairs = (guess - exact, guess - exact), (guess, exact), (guess, guess), (exact, exact)
            forms = self._kept(model, [ufl.inner(*pair) * dx for pair in pairs])
        refresh(forms[0])
        return _verdict(*(assemble_number(form, self._nesting.comm) for form in forms))

    def of_term(self, model: ufl.Form, exact: Array, mass_inverse: Inverse) -> Verdict:
        nesting, unknowns = self._nesting, self._functionals.spaces.coarse
        if len(model.arguments()) != 1:
            raise InputError("a model of the closure term must be a linear form")
        if (
            model.arguments()[0].ufl_function_space() == nesting.coarse
            and len(ufl.domain.extract_domains(model)) == 1
        ):
            guess = assemble_vector(model, unknowns.layout)
        else:
            (form,) = self._recalled(model) or self._kept(model, [carry(nesting, model)])
            guess = nesting.transfer.restrict(nesting.load(form))
        loads = np.hstack([guess - exact, guess, exact]) * ~unknowns.auxiliary[:, None]
        products = nesting.comm.allreduce(loads.T @ mass_inverse.solve(loads))
        return _verdict(products[0, 0], products[1, 2], products[1, 1], products[2, 2])

    def _recalled(self, model: object) -> list[ufl.Form] | None:
        return self._forms[id(model)][1] if id(model) in self._forms else None

    def _kept(self, model: object, forms: list[ufl.Form]) -> list[ufl.Form]:
        if len(self._forms) >= _MODELS_KEPT:
            del self._forms[next(iter(self._forms))]
        self._forms[id(model)] = model, forms
        return forms


def _verdict(miss: float, product: float, guess: float, exact: float) -> Verdict:
    """Return the verdict from the squared distance, the inner product and the two squared norms."""
    if not np.isfinite(guess):
        raise InputError("the model is not finite somewhere in the domain")
    sizes = np.sqrt(np.abs([guess, exact]))
    error = np.sqrt(abs(miss)) / sizes[1] if exact else np.nan
    return Verdict(float(error), float(product / sizes.prod()) if sizes.all() else np.nan)
