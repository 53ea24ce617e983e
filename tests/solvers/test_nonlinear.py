"""Newton's method and continuation, against closed forms."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import awkward_mesh, dirichlet, distance, largest, points_in, unit_mesh, velocity_condition

import fevms


def interval_problem(
    diffusion=1.0, inertia=0.0, heating=0.0, cubic=0.0, source=0.0, refine=2, left=None, name="h10"
):
    """−νu″ + u u′ − λ exp(u) + u³ = f, with a factor on each term."""
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), name, 1), refine=refine, degree=6)
    u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
    k = fem.Constant(scales.fine.mesh, [diffusion, inertia, heating, cubic, source])
    lower = k[1] * u * u.dx(0) - k[2] * ufl.exp(u) + k[3] * u**3 - k[4]
    bcs = None if left is None else [dirichlet(scales.fine, lambda x: x[0] < 2, lambda x: left * (1 - x[0]))]
    return (
        (k[0] * u.dx(0) * v.dx(0) + lower * v) * ufl.dx(degree=16),
        u,
        fevms.Projector(scales, name, bcs=bcs),
    )


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["direct", "gmres"])
def test_bratu_has_its_lower_branch(method):
    theta, x = 2.5, np.array([0.1, 0.4, 0.5])
    F, u, P = interval_problem(heating=theta**2 / 2 / np.cosh(theta / 4) ** 2)
    solution = fevms.solve_nonlinear(F, u, P, method=method)
    np.testing.assert_allclose(
        fevms.evaluate(solution.total, x),
        -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4)),
        atol=1e-9,
    )
    assert distance(u, solution.total) == 0 and solution.residuals[-1] < 1e-9 and solution.iterations < 10
    assert any("GMRES" in route for route in solution.report.routes) == (method == "gmres")


@pytest.mark.parallel
def test_past_the_fold_the_message_says_how_far_continuation_got():
    F, u, P = interval_problem(heating=4.0)
    with pytest.raises(fevms.SolverError, match="no solution was found") as failure:
        fevms.solve_nonlinear(F, u, P)
    # The path solves −u″ − 4 exp(u) + 4(1 − s) = 0, whose fold shooting puts at s = 0.697.
    assert float(re.search(r"got ([\d.]+)%", str(failure.value))[1]) == pytest.approx(69.8, abs=1)
    assert largest(u) == 0
    with pytest.raises(fevms.SolverError, match="no solution was found"):
        fevms.galerkin(*interval_problem(heating=5.0))


@pytest.mark.parametrize("name", ["h10", "l2"])
def test_a_cold_start_finds_the_layer_of_burgers(name):
    F, u, P = interval_problem(0.01, inertia=1.0, refine=5, left=1.0, name=name)
    x = np.array([0.5, 0.95, 0.99])
    np.testing.assert_allclose(
        fevms.evaluate(fevms.solve_nonlinear(F, u, P).total, x), np.tanh(50 * (1 - x)), atol=1e-8
    )


def test_a_guess_that_is_the_solution_and_a_solution_that_is_zero_are_accepted():
    F, u, P = interval_problem(heating=2.0)
    first = fevms.solve_nonlinear(F, u, P)
    assert distance(fevms.solve_nonlinear(F, u, P).total, first.total) < 1e-10
    assert largest(fevms.solve_nonlinear(*interval_problem(cubic=1.0)).total) == 0
    F, u, P = interval_problem(cubic=1.0)
    u.x.array[:] = 1
    assert largest(fevms.solve_nonlinear(F, u, P).total) < 1e-12


def test_a_null_space_that_only_the_guess_has_is_left():
    F, u, P = interval_problem(cubic=1.0, source=8.0)
    np.testing.assert_allclose(
        fevms.solve_nonlinear(F, u, fevms.Projector(P.scales, bcs=[])).total.x.array, 2
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("length", "size"), [(1.0, 1.0), (1e-9, 1e-12), (1e4, 1e8)])
def test_conduction_in_any_units(route, length, size):
    """With κ = 1 + u, u + u²/2 is harmonic; that makes u = √(1 + 2w) − 1 for a harmonic w."""
    domain = awkward_mesh("quadrilateral")
    domain.geometry.x[:] *= length
    scales = fevms.Scales(fevms.coarse_space(domain, "h10", 1), refine=2, degree=3)

    def exact(x):
        return size * (np.sqrt(2 + 2 * x[0] * x[1] / length**2) - 1)

    u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
    F = (1 + u / fem.Constant(scales.fine.mesh, size)) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=8)
    P = fevms.Projector(scales, bcs=[dirichlet(scales.fine, lambda x: x[0] < 2 * length, exact)])
    solution = fevms.solve_nonlinear(F, u, P)
    points = length * points_in(domain)
    np.testing.assert_allclose(fevms.evaluate(solution.total, points), exact(points.T), atol=1e-6 * size)
    assert solution.iterations <= 9 and solution.report.counts["factorizations"] <= 4


@pytest.mark.parallel
def test_continuation_starts_a_fast_cavity_from_rest():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("triangle", 4), "stokes", 2), refine=2)
    w = fem.Function(scales.fine)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(scales.fine)
    F = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) / 2000
        + ufl.dot(ufl.grad(u) * u, v)
        - p * ufl.div(v)
        - q * ufl.div(u)
    ) * ufl.dx
    lid = velocity_condition(
        scales.fine, lambda x: x[0] < 2, lambda x: [4 * x[0] * (1 - x[0]) * (x[1] > 0.999), 0 * x[0]]
    )
    solution = fevms.solve_nonlinear(F, w, fevms.Projector(scales, "stokes", bcs=[lid]))
    assert "continuation" in solution.report.fallbacks[0] and solution.residuals[-1] < 1e-9
    assert -0.4 < fevms.evaluate(solution.total, [0.5, 0.15])[0, 0] < -0.2


def test_bad_arguments_are_refused():
    F, u, P = interval_problem(heating=1.0)
    for arguments, options, message in (
        ((F, u.copy(), P), {}, "does not depend"),
        ((F, P(u), P), {}, "scales.fine"),
        ((F, u, P), {"method": "local"}, '"direct" or "gmres"'),
        ((F, u, P), {"tolerance": 0}, "between 0 and 1"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            fevms.solve_nonlinear(*arguments, **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_pseudo_time_settles_an_interface_at_which_continuation_stops(sign):
    F, u, P = interval_problem(1e-3, cubic=1.0, refine=4)
    F -= u * ufl.TestFunction(P.scales.fine) * ufl.dx(degree=16)
    bc = dirichlet(P.scales.fine, lambda x: x[0] < 2, lambda x: 1 - x[0])
    solution = fevms.solve_nonlinear(
        fem.Constant(P.scales.fine.mesh, float(sign)) * F, u, fevms.Projector(P.scales, bcs=[bc])
    )
    x = np.array([0.5, 0.9, 0.97])
    np.testing.assert_allclose(fevms.evaluate(solution.total, x), np.tanh((1 - x) / np.sqrt(2e-3)), atol=1e-8)
    assert "pseudo-time" in solution.report.fallbacks[-1]


def test_a_coarse_form_is_solved_for_the_copy_of_its_unknown():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), "h10", 1), refine=2, degree=6)
    u, v = fem.Function(scales.coarse), ufl.TestFunction(scales.coarse)
    F, fine = scales.to_fine([((1 + u) * u.dx(0) * v.dx(0) - v) * ufl.dx, u])
    solution = fevms.solve_nonlinear(F, fine, fevms.Projector(scales))
    assert fevms.evaluate(solution.total, [0.5]) == pytest.approx(np.sqrt(1.25) - 1, abs=1e-10)
