"""G′ about a flow's state, its kernels and duals, the closure term and its drain, for both projectors."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import awkward_mesh, distance, integral, largest, random_function

import fevms
from fevms.equations import Flow

pytestmark = pytest.mark.parallel
VISCOSITY, ROUND_OFF = 0.02, 1e-10


def push(x):
    return ufl.as_vector([x[1] ** 2, -x[0] * x[1]])


@pytest.fixture(scope="module", params=["stokes", "energy"])
def stirred(request):
    domain = awkward_mesh("triangle", 3)
    scales = fevms.Scales(fevms.coarse_space(domain, "stokes", 2), refine=1, degree=2)
    forms = Flow(domain, viscosity=VISCOSITY, force=push).on(scales, request.param, warn=False)
    solution = forms.solve(tolerance=1e-13)
    return forms, solution, fevms.ClosureTerm(forms.F, forms.u, forms.P)


def test_the_fine_scales_are_the_response_to_the_residual_and_to_their_own_inertia(stirred):
    forms, solution, term = stirred
    fine, v = ufl.split(term.unresolved)[0], ufl.TestFunctions(forms.scales.fine)[0]
    response, own = term.linear_response(), term.green()(ufl.dot(ufl.grad(fine) * fine, v) * ufl.dx)
    assert distance(response, solution.unresolved) > 1e-3
    response.x.array[:] -= own.x.array
    assert distance(response, solution.unresolved) < ROUND_OFF


def test_a_kernel_is_a_fine_scale_and_gives_point_values_of_the_adjoint(stirred):
    forms, _, term = stirred
    green, source = term.green(), [0.3, 0.6]
    load = ufl.inner(random_function(forms.scales.fine), ufl.TestFunction(forms.scales.fine)) * ufl.dx
    values = fevms.evaluate(green.adjoint(load), [source])[0]
    for component, value in enumerate(values):
        kernel = green.kernel(source, component=component)
        assert largest(forms.P(kernel)) < ROUND_OFF * largest(kernel)
        assert integral(ufl.action(load, kernel)) == pytest.approx(value, rel=1e-9)


def test_the_duals_give_the_coefficients_of_the_resolved_flow(stirred):
    forms, solution, _ = stirred
    scales = forms.scales
    dual, owned = fem.Function(scales.fine), scales.coarse.dofmap.index_map.size_local
    (u, p), (v, q) = ufl.split(solution.total), ufl.split(dual)
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v))
    coefficients = np.concatenate(scales.coarse.mesh.comm.allgather(solution.resolved.x.array[:owned]))
    for index in forms.P.free_dofs()[::7]:
        dual.x.array[:] = scales.to_fine(forms.P.dual(index)).x.array
        if forms.P.name == "energy":
            pairing = VISCOSITY * viscous - p * ufl.div(v) - q * ufl.div(u)
        else:
            pairing = viscous + ufl.div(u) * q if largest(fevms.split(dual)[0]) else p * q
        assert integral(pairing * ufl.dx) == pytest.approx(coefficients[index], abs=ROUND_OFF)


def test_the_drain_closes_the_energy_balance_of_the_resolved_flow(stirred):
    forms, _, term = stirred
    (u, p), x = ufl.split(term.resolved), ufl.SpatialCoordinate(forms.scales.fine.mesh)
    supplied = ufl.dot(push(x) - ufl.grad(u) * u, u) + 2 * p * ufl.div(u)
    balance = integral((supplied - VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(u))) * ufl.dx)
    assert abs(balance) > 1e-6 and term.drain == pytest.approx(balance, rel=1e-8)


def test_galerkin_with_the_closure_term_has_the_projection_for_its_solution(stirred):
    forms, solution, term = stirred
    m = ufl.inner(forms.scales.to_fine(term.field), ufl.TestFunction(forms.scales.fine)) * ufl.dx
    assert distance(forms.galerkin(), solution.resolved) > 1e-3
    assert distance(fevms.galerkin(forms.F + m, forms.u, forms.P), solution.resolved) < 1e-8


def test_the_residual_is_that_of_the_strong_equations(stirred):
    forms, _, term = stirred
    (u, p), x = ufl.split(term.resolved), ufl.SpatialCoordinate(forms.scales.fine.mesh)
    momentum = push(x) - ufl.grad(u) * u + VISCOSITY * ufl.div(ufl.grad(u)) - ufl.grad(p)
    miss = term.residual - ufl.as_vector([*momentum, ufl.div(u)])
    assert integral(miss**2 * ufl.dx) < ROUND_OFF**2
