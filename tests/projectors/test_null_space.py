"""Operators with a null space: it is found or given, solutions are free of it, bad loads are refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    awkward_mesh,
    distance,
    integral,
    largest,
    operator,
    oseen,
    points_in,
    poisson,
    projector,
    stirring,
    velocity_condition,
)

import fevms

pytestmark = pytest.mark.parallel


def neumann_problem(length=1.0, origin=0.0):
    domain = awkward_mesh("triangle")
    domain.geometry.x[:, :2] = origin + length * domain.geometry.x[:, :2]
    scales = fevms.Scales(fevms.coarse_space(domain, "h10", 1), refine=1, degree=3)
    numbers = fem.Constant(scales.fine.mesh, [origin, length, 0.0])
    s = (ufl.SpatialCoordinate(scales.fine.mesh)[0] - numbers[0]) / numbers[1]
    # For u = 3s² − 2s³ − 1/2. The last number unbalances it.
    return (
        scales,
        (12 * s - 6 + numbers[2]) / numbers[1] ** 2 * ufl.TestFunction(scales.fine) * ufl.dx,
        numbers,
    )


@pytest.mark.parametrize(("length", "origin"), [(1.0, 0.0), (1e-9, 0.0), (20.0, 6e6)])
def test_a_floating_constant_is_found_in_any_units(route, length, origin):
    scales, L, numbers = neumann_problem(length, origin)
    a, P = poisson(scales.fine), fevms.Projector(scales, bcs=[])
    points = points_in(scales.fine.mesh)
    for method in ("direct", "gmres"):
        found = fevms.evaluate(fevms.solve(a, L, P, method=method).total, origin + length * points)
        np.testing.assert_allclose(found, 3 * points[:, 0] ** 2 - 2 * points[:, 0] ** 3 - 0.5, atol=1e-8)
    assert distance(fevms.galerkin(a, L, P), fevms.solve(a, L, P).resolved) < 1e-8
    numbers.value[2] = 0.01
    for attempt in (fevms.solve, fevms.galerkin, lambda *forms: fevms.solve(*forms, method="gmres")):
        with pytest.raises(fevms.SolverError, match=r"no solution.*add up to 0\.01,"):
            attempt(a, L, P)


def test_with_advection_the_load_must_suit_the_adjoint_null_space():
    scales, L, _ = neumann_problem()
    a, P = operator(scales.fine, 0.5, 1.0, 0.0), fevms.Projector(scales, bcs=[])
    wanted = fevms.solve(poisson(scales.fine), L, P).total
    assert distance(fevms.solve(a, ufl.action(a, wanted), P).total, wanted) < 1e-10
    with pytest.raises(fevms.SolverError, match="no solution"):
        fevms.solve(a, L, P)  # its mean is zero, which no longer suffices


def test_a_weak_reaction_is_no_null_space():
    scales, L, numbers = neumann_problem()
    numbers.value[2] = 1e-5
    total = fevms.solve(operator(scales.fine, 1.0, 0.0, 1e-5), L, fevms.Projector(scales, bcs=[])).total
    assert integral(total * ufl.dx) == pytest.approx(1, rel=1e-6)


def test_rigid_motions_are_given_or_found():
    scales = fevms.Scales(
        fem.functionspace(awkward_mesh("triangle"), ("Lagrange", 1, (2,))), refine=1, degree=2
    )
    u, v, x = (
        ufl.TrialFunction(scales.fine),
        ufl.TestFunction(scales.fine),
        ufl.SpatialCoordinate(scales.fine.mesh),
    )
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    motions = [
        lambda x: [1 + 0 * x[0], 0 * x[0]],
        lambda x: [0 * x[0], 1 + 0 * x[0]],
        lambda x: [-x[1], x[0]],
    ]
    P = fevms.Projector(scales, "energy", operator=a, bcs=[], null_space=motions)
    wanted = fem.Function(scales.fine)
    wanted.interpolate(lambda x: [(x[0] - 0.5) ** 2 - 1 / 12, x[1] - 0.5])  # free of rigid motion
    L, green = ufl.action(a, wanted), fevms.FineScaleGreen(a, P)
    solution = green.solve(L)
    assert distance(solution.total, wanted) < 1e-11
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < 1e-10
    assert abs(integral(ufl.dot(solution.unresolved, ufl.as_vector([-x[1], x[0]])) * ufl.dx)) < 1e-13
    assert distance(fevms.solve(a, L, fevms.Projector(scales, bcs=[])).total, wanted) < 1e-11
    found = fevms.FineScaleGreen(a, fevms.Projector(scales, "energy", operator=a, bcs=[])).solve(L)
    assert distance(found.resolved, solution.resolved) < 1e-11
    with pytest.raises(fevms.SolverError, match="no solution"):
        green.solve(v[0] * ufl.dx)


def test_an_enclosed_flow_refuses_a_net_inflow_and_names_it():
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle"), "stokes", 2), refine=1)
    a, L = oseen(scales.fine), stirring(scales.fine)

    def solved(data):
        return fevms.solve(
            a,
            L,
            projector(scales, "stokes", a, bcs=[velocity_condition(scales.fine, lambda x: x[0] < 2, data)]),
        )

    assert largest(solved(lambda x: [1 + 0 * x[0], 0 * x[0]]).total) < 2
    with pytest.raises(fevms.SolverError, match=r"net inflow or outflow of 0\.003,"):
        solved(lambda x: [1 + 0.003 * x[0], 0 * x[0]])
