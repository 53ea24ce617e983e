"""The closure term at coarse cost, from the coarse equation that ū = Pu fails to meet.

A state that solves its step makes F(u; v̄) zero for each test function that meets the conditions with zero.
For those, m(v̄) = −F(ū; v̄). If F is a polynomial with constant coefficients, the coarse cells give that
integral as exactly as the fine ones do.
"""

from __future__ import annotations

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.identical import affine_pattern
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals
from fevms.solvers.residuals import assign

_POLYNOMIAL = (
    *(classes.Argument, classes.Coefficient, classes.Constant, classes.ConstantValue, classes.MultiIndex),
    *(classes.Sum, classes.Product, classes.Grad, classes.Conj, classes.Variable, classes.Label),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
)


class CoarseBalance:
    """Evaluates a residual on the coarse mesh, where that is exact.

    Args:
        functions: The Functions of the fine space that the form holds, with u first.
    """

    def __init__(self, form: ufl.Form, functions: Sequence[fem.Function], functionals: Functionals) -> None:
        self._functionals, space = functionals, functionals.nesting.coarse
        self._projections = [backend.new_function(space) for _ in functions]
        self._fine_form = form
        self._form: ufl.Form | None = None
        form = ufl.algorithms.expand_derivatives(form)
        if (
            functionals.nesting.nested
            and not functionals.boundary.slanted
            and set(form.coefficients()) <= set(functions)
            and all(map(_is_integrated_exactly, form.integrals()))
        ):
            stand_ins = {each: backend.alias_constant(space.mesh, each) for each in form.constants()}
            stand_ins |= dict(zip(functions, self._projections, strict=True))
            stand_ins[form.arguments()[0]] = ufl.TestFunction(space)
            integrals = ufl.replace(form, stand_ins).integrals()
            self._form = ufl.Form([each.reconstruct(domain=space.mesh.ufl_domain()) for each in integrals])

    def drain_shares(self, projections: Sequence[Array], exact: bool) -> Array | None:
        """Return m(ψᵢ)ūᵢ, given the projections of the functions; None if F(ū) takes the fine mesh.

        Args:
            exact: Whether to assemble F(u; ψᵢ) from what the functions hold, and not take it for zero.
        """
        nesting, resolved = self._functionals.nesting, projections[0]
        if self._form is None or affine_pattern(nesting.fine.mesh) is None:
            return None
        if not exact and anywhere(nesting.comm, self._functionals.coarse.fixed_part(resolved).any()):
            return None
        for function, coefficients in zip(self._projections, projections, strict=True):
            assign(function, coefficients)
        whole = nesting.transfer.restrict(nesting.load(self._fine_form)) if exact else 0.0
        return (whole - assemble_vector(self._form, nesting.transfer.coarse.layout)) * resolved


def _is_integrated_exactly(integral: ufl.Integral) -> bool:
    if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
        return False
    for node in unique_pre_traversal(integrand := integral.integrand()):
        by_number = isinstance(node, classes.Division) and isinstance(node.ufl_operands[1], classes.RealValue)
        if not (by_number or isinstance(node, _POLYNOMIAL)):
            return False
    degree = ufl.algorithms.estimate_total_polynomial_degree(integrand)
    return (
        set(integral.metadata()) <= {"quadrature_degree"}
        and integral.metadata().get("quadrature_degree", degree) >= degree
    )
