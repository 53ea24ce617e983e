"""The strong form of a weak one, inside the cells: ∫ f₀·v + f₁:∇v becomes f₀ − div f₁."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives, extract_type

from fevms.errors import InputError
from fevms.scales.formula import Expr


def strong_form(F: ufl.Form) -> Expr:
    """Return the strong form f₀ − div f₁ of a linear form's cell integrals ∫ f₀·v + f₁:∇v."""
    (v,) = F.arguments()
    space = v.ufl_function_space()
    count, dimension = int(np.prod(v.ufl_shape)), space.mesh.geometry.dim
    entries = [ufl.zero()] * count
    for integral in expand_derivatives(F).integrals_by_type("cell"):
        integrand, inside = integral.integrand(), _indicator(integral, space.mesh)
        if ufl.grad(ufl.grad(v)) in extract_type(integrand, ufl.classes.Grad):
            raise InputError(
                "the strong residual needs a form with at most one derivative on the test function"
            )
        for i in range(count):
            entry = _factor(integrand, v, np.eye(count)[i], np.zeros(count * dimension))
            for axis in range(dimension):
                flux = _factor(integrand, v, np.zeros(count), np.eye(count * dimension)[i * dimension + axis])
                entry -= flux.dx(axis) if ufl.domain.extract_domains(flux) else 0
            entries[i] += inside * entry
    return _tensor(np.array(entries, object), v.ufl_shape)


def _factor(integrand: Expr, v: ufl.Argument, value: np.ndarray, gradient: np.ndarray) -> Expr:
    """Return the integrand for a test function with this value and this gradient."""
    return ufl.replace(
        integrand, {v: _tensor(value, v.ufl_shape), ufl.grad(v): _tensor(gradient, ufl.grad(v).ufl_shape)}
    )


def _tensor(entries: np.ndarray, shape: tuple[int, ...]) -> Expr:
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else ufl.as_ufl(entries.tolist()[0])


def _indicator(integral: ufl.Integral, domain: mesh.Mesh) -> Expr | float:
    """Return a function that is 1 on the cells that an integral covers, and 0 on the others."""
    numbers, tags = np.atleast_1d(integral.subdomain_id()), integral.subdomain_data()
    if numbers[0] == "everywhere":
        return 1.0
    lists = [(n, tags.find(n)) for n in numbers] if isinstance(tags, mesh.MeshTags) else tags
    indicator = fem.Function(fem.functionspace(domain, ("DG", 0)))
    for number, cells in lists:
        np.add.at(indicator.x.array, indicator.function_space.dofmap.list[cells, 0], number in numbers)
    return indicator
