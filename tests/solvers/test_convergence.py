"""Newton's method accepts only what it has solved, and does not give up what can be solved."""

from contextlib import contextmanager
from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.optimize import brentq
from support import awkward_mesh, dirichlet, largest, unit_mesh, velocity_condition

import fevms
from fevms.errors import AccuracyWarning, ConvergenceError, IncompatibleError, InputWarning
from fevms.solvers.newton import Newton
from fevms.solvers.residuals import Residual, assign, is_affine

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::fevms.errors.FevmsWarning")]


def line(refine=2, degree=2):
    scales = fevms.Scales(
        fevms.coarse_space(unit_mesh("interval", 4), "h10", 1), refine=refine, degree=degree
    )
    space = scales.fine
    return scales, fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)[0]


def constants(u, *values):
    return [fem.Constant(u.function_space.mesh, float(value)) for value in values]


def at(solution, *points):
    return fevms.evaluate(solution.total, list(points)).squeeze()


def reactor(unit, heat):
    """An insulated, uniform rod: T relaxes to `heat`, and makes c, of which (c/unit)³ + c/unit decays."""
    pair = basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    scales = fevms.Scales(fem.functionspace(unit_mesh("interval", 3), pair), refine=1, degree=2)
    w = fem.Function(scales.fine)
    (T, c), (p, q), (unit, heat) = ufl.split(w), ufl.TestFunctions(scales.fine), constants(w, unit, heat)
    rate = unit * ((c / unit) ** 3 + c / unit - 10 * T**2)
    F = (T.dx(0) * p.dx(0) + (T - heat) * p + c.dx(0) * q.dx(0) + rate * q) * ufl.dx
    return F, w, fevms.Projector(scales, bcs=[]), heat


@pytest.mark.parametrize("unit", [1e-25, 1, 1e20])
@pytest.mark.parametrize("guess", [0, 1e-28, 1e3])
def test_a_driven_field_is_solved_in_any_units_and_from_any_guess(unit, guess):
    F, w, P, _ = reactor(unit, 1)
    w.sub(1).interpolate(lambda x: guess * unit + 0 * x[0])
    np.testing.assert_allclose(at(fevms.solve_nonlinear(F, w, P), 0.3), [1, 2 * unit], rtol=1e-10)


def test_a_faint_problem_does_not_set_the_scale_of_the_next():
    F, w, P, heat = reactor(1e-12, 0)
    residual = Residual(F, w, P, series=True)
    newton, x = Newton(residual), residual.state()
    for heat.value in (0, 1e-30, 1e-10, 1, 1e-3, 0):
        assign(w, x := newton.solve(x))
        T, c = fevms.evaluate(w, [0.3]).ravel() / [1, 1e-12]
        np.testing.assert_allclose([T, c**3 + c], [heat.value, 10 * heat.value**2], rtol=1e-9, atol=0)


def two_materials(left, right, wall, source, island=False):
    """Each half has the conductivity k(1 + (u − wall)²); the ends are held at `wall`."""
    scales, u, v, x = line(refine=4, degree=4)
    inner, outer, wall, source, start = constants(u, left, right, wall, source, 0.25 if island else 0)
    k = ufl.conditional(ufl.And(x > start, x < 0.5), inner, outer)
    F = (k * (1 + (u - wall) ** 2) * u.dx(0) * v.dx(0) - source * outer * v) * ufl.dx
    bc = dirichlet(scales.fine, lambda x: x[0] < 2, lambda x: wall.value + 0 * x[0])
    u.x.array[:] = wall.value
    return F, u, fevms.Projector(scales, bcs=[bc]), outer, source


def without_kirchhoff(linear):
    """θ + θ³/3 solves the linear problem."""
    return brentq(lambda theta: theta + theta**3 / 3 - linear, -9, 9, xtol=1e-15)


def in_the_right_half(contrast, source, x=0.75):
    zero = (1 / contrast + 3) / (4 / contrast + 4)  # where the flux vanishes
    return without_kirchhoff(source * ((1 - x**2) / 2 - zero * (1 - x)))


@pytest.mark.parametrize(("contrast", "wall"), [(1e10, 1), (1e7, 300), (1e-2, 1e3)])
def test_a_good_conductor_does_not_hide_the_error_in_a_poor_one(contrast, wall):
    F, u, P, *_ = two_materials(contrast, 1, wall, 0.1 if contrast < 1 else 20)
    wanted = wall + in_the_right_half(contrast, 0.1 if contrast < 1 else 20)
    assert at(fevms.solve_nonlinear(F, u, P), 0.75) == pytest.approx(wanted, rel=1e-9)


def test_a_conducting_island_is_solved_below_the_bound_on_its_round_off():
    F, u, P, *_ = two_materials(1e7, 1, 300, 20, island=True)
    lengths, moments = np.array([[1 / 4, 1 / 4, 1 / 2], [1 / 32, 3 / 32, 3 / 8]]) @ [1, 1e-7, 1]
    wanted = 300 + without_kirchhoff(20 * (7 / 32 - moments / lengths / 4))
    assert at(fevms.solve_nonlinear(F, u, P), 0.75) == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("softening", [10, 1e3, 1e6])
def test_an_old_jacobian_that_is_too_stiff_in_one_half_is_noticed(softening):
    scales, u, v, x = line(refine=3)
    soft, left, right = constants(u, 1, 1, 1)
    k, source = ufl.conditional(x < 0.5, 1, soft), ufl.conditional(x < 0.5, left, soft * right)
    F = (k * (1 + 1e-3 * u**2) * u.dx(0) * v.dx(0) - source * v) * ufl.dx
    middle = fem.locate_dofs_geometrical(scales.fine, lambda x: np.isclose(x[0] % 0.5, 0))
    residual = Residual(
        F, u, fevms.Projector(scales, bcs=[fem.dirichletbc(0.0, middle, scales.fine)]), series=True
    )
    newton = Newton(residual, 1e-4)
    first = newton.solve(residual.state())
    soft.value, left.value, right.value = 1 / softening, 2, 1.005
    assign(u, newton.solve(first))
    np.testing.assert_allclose(fevms.evaluate(u, [0.25, 0.75]), np.array([2, 1.005]) / 32, atol=2e-4 / 16)


def test_only_an_affine_form_is_linear():
    _, u, v, x = line()
    w = ufl.variable(u)
    affine = [ufl.conditional(x > 0.5, u, 1), ufl.diff(w**2, w), ufl.sqrt(x) * u.dx(0), x]
    others = [ufl.conditional(u > 0.5, 1, 0), ufl.sign(u), abs(u), ufl.max_value(u, 0), u * u.dx(0)]
    assert all(is_affine(term * v * ufl.dx, u) for term in affine)
    assert not any(is_affine((u + term) * v * ufl.dx, u) for term in others)


def test_a_switched_source_is_iterated_on_until_it_agrees_with_the_state():
    scales, u, v, _ = line()
    (jump,) = constants(u, 0)
    F = (u.dx(0) * v.dx(0) + (u - 1 - ufl.conditional(u > 0.5, jump, 0)) * v) * ufl.dx
    P = fevms.Projector(scales, bcs=[])
    jump.value = 2
    assert at(fevms.solve_nonlinear(F, u, P), 0.3) == pytest.approx(3)
    jump.value, u.x.array[:] = -2, 0  # On, it cools below the threshold; off, it heats above it.
    with pytest.raises(ConvergenceError):
        Newton(residual := Residual(F, u, P), max_iterations=10).solve(residual.state())


@pytest.mark.parametrize("source", [0, 1e-5, 1e-9])
def test_terms_that_cancel_inside_the_integrand_leave_their_round_off(source):
    scales, u, v, x = line()
    (load,) = constants(u, source)
    F = (1e-4 * u.dx(0) * v.dx(0) + (ufl.exp(u) - 1 - load * (1 + x)) * v) * ufl.dx(degree=6)
    u.x.array[:] = 1
    residual = Residual(F, u, fevms.Projector(scales, bcs=[]))
    assign(u, Newton(residual).solve(residual.state()))
    assert fevms.evaluate(u, [0.5]) == pytest.approx(np.log1p(1.5 * source), rel=1e-8, abs=1e-15)


def test_round_off_above_the_tolerance_is_warned_of():
    scales, u, v, x = line()
    (load,) = constants(u, 3e-10)
    F = (1e-4 * u.dx(0) * v.dx(0) + (ufl.exp(u) - 1 - load * (1 + x)) * v) * ufl.dx(degree=6)
    with pytest.warns(AccuracyWarning, match="round-off"):
        fevms.solve_nonlinear(F, u, fevms.Projector(scales, bcs=[]))


def test_a_flux_is_solved_for_though_its_potential_is_right_at_once():
    """Forchheimer's law σ + σ³ = u′ with a given drop of u, which is linear."""
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), "mixed", 1), refine=1)
    w = fem.Function(scales.fine)
    (flux, u), (tau, v), domain = ufl.split(w), ufl.TestFunctions(scales.fine), scales.fine.mesh
    F = ((1 + ufl.dot(flux, flux)) * ufl.dot(flux, tau) + u * ufl.div(tau) + ufl.div(flux) * v) * ufl.dx
    F -= 10 * ufl.SpatialCoordinate(domain)[0] * ufl.dot(tau, ufl.FacetNormal(domain)) * ufl.ds
    solution = fevms.solve_nonlinear(F, w, fevms.Projector(scales, "mixed"))
    np.testing.assert_allclose(at(solution, 0.3), [2, 3], rtol=1e-10)


def eddy_viscous_flow(gravity, lid):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle"), "stokes", 2), refine=1)
    w = fem.Function(scales.fine)
    (u, p), (v, q), (g,) = ufl.split(w), ufl.TestFunctions(scales.fine), constants(w, gravity)
    S = ufl.sym(ufl.grad(u))
    stress = (0.01 + 0.01 * ufl.sqrt(ufl.inner(S, S))) * ufl.inner(S, ufl.grad(v))
    F = (stress + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u) + g * v[1]) * ufl.dx(degree=4)
    bc = velocity_condition(scales.fine, lambda x: x[0] < 9, lambda x: [lid * x[1], 0 * x[0]])
    return fevms.solve_nonlinear(F, w, fevms.Projector(scales, "stokes", bcs=[bc]))


@pytest.mark.parametrize(("gravity", "lid"), [(9.81, 0), (0, 1), (1e4, 1), (0, 0)])
def test_a_model_with_a_root_starts_from_rest_and_fields_may_be_zero(gravity, lid):
    solution = eddy_viscous_flow(gravity, lid)
    low, high = at(solution, [0.4, 0.3], [0.4, 0.8])
    np.testing.assert_allclose(high - low, [0.5 * lid, 0, -0.5 * gravity], atol=1e-9, rtol=1e-10)
    assert solution.iterations <= 12 and not solution.report.fallbacks


@cache
def radiating_rod():
    scales, u, v, x = line()
    k, flux, sigma, threshold = numbers = constants(u, 1, 1, 1, 0)
    loss = sigma * ufl.max_value(u - threshold, 0) ** 4
    F = k * u.dx(0) * v.dx(0) * ufl.dx + (x * loss - (1 - x) * flux) * v * ufl.ds
    return F, u, fevms.Projector(scales, bcs=[]), numbers


@pytest.mark.parametrize(
    ("numbers", "guess"),
    [
        ((200, 1361, 5.67e-8, 0), 0),
        ((200, 1361, 5.67e-8, 0), 1),
        ((200, 1361, 5.67e-8, 0), 1e6),
        ((1e9, 1, 1e40, 0), 0),
        ((1e-9, 1, 1e-40, 0), 0),
        ((1, 16, 1, 500), 20),
    ],
)
def test_a_loss_without_slope_at_the_guess_still_balances_the_source(numbers, guess):
    F, u, P, values = radiating_rod()
    for constant, number in zip(values, numbers, strict=True):
        constant.value = number
    u.x.array[:], (_, flux, sigma, threshold) = guess, numbers
    assert at(fevms.solve_nonlinear(F, u, P), 1.0) == pytest.approx(
        threshold + (flux / sigma) ** 0.25, rel=1e-9
    )


def test_a_source_that_nothing_can_balance_is_refused():
    F, u, P, (k, flux, sigma, _) = radiating_rod()
    k.value, flux.value, sigma.value, u.x.array[:] = 1, 1, 0, 0
    with pytest.raises(IncompatibleError):
        fevms.solve_nonlinear(F, u, P)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_diffusion_that_vanishes_at_the_guess(size):
    """−(u²u′)′ = f, so u³/3 is a parabola."""
    scales, u, v, _ = line(refine=3, degree=4)
    (load,) = constants(u, 2 * size**3)
    bc = dirichlet(scales.fine, lambda x: x[0] < 2, lambda x: size + 0 * x[0])
    solution = fevms.solve_nonlinear(
        (u**2 * u.dx(0) * v.dx(0) - load * v) * ufl.dx, u, fevms.Projector(scales, bcs=[bc])
    )
    assert at(solution, 0.5) == pytest.approx(size * 1.75 ** (1 / 3), rel=1e-8)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_diffusion_that_vanishes_with_the_gradient(size):
    """−(|u′|u′)′ = f, so u′² is linear in each half."""
    scales, u, v, _ = line(refine=3, degree=4)
    (load,) = constants(u, size**2)
    F = (ufl.sqrt(u.dx(0) ** 2) * u.dx(0) * v.dx(0) - load * v) * ufl.dx(degree=10)
    solution = fevms.solve_nonlinear(F, u, fevms.Projector(scales))
    assert at(solution, 0.25) == pytest.approx(size * (0.5**1.5 - 0.25**1.5) / 1.5, rel=1e-6)


def test_galerkin_starts_again_from_zero_where_the_projection_is_no_valid_state():
    scales, u, v, _ = line()
    F = (u.dx(0) * v.dx(0) + (ufl.ln(1 + u) - 1) * v) * ufl.dx(degree=6)
    P = fevms.Projector(scales)
    from_zero = fevms.galerkin(F, u, P)
    u.x.array[:] = -5
    np.testing.assert_allclose(fevms.galerkin(F, u, P).x.array, from_zero.x.array, atol=1e-12)
    assert largest(u) == 5 and 0.1 < largest(from_zero) < 0.125


@contextmanager
def petsc_option(name, value=None):
    PETSc.Options("fevms_newton_")[name] = value
    try:
        yield
    finally:
        del PETSc.Options("fevms_newton_")[name]


def test_the_options_of_the_line_search_are_read(capfd):
    F, w, P, _ = reactor(1, 1)
    with petsc_option("snes_monitor"), petsc_option("snes_linesearch_type", "basic"):
        assert at(fevms.solve_nonlinear(F, w, P), 0.3)[1] == pytest.approx(2)
    assert ("Newton step 1" in capfd.readouterr().out) == (w.function_space.mesh.comm.rank == 0)
    with petsc_option("snes_type", "newtontr"), pytest.warns(InputWarning, match="snes_type"):
        fevms.solve_nonlinear(F, w, P)
