"""G′ from the closed-form kernel against reference values, exact solutions and its identities."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fevms import InputError
from fevms.closed_form import (
    IntervalFineScaleGreen,
    element_green,
    interval_green,
    layer_gradient,
    layer_solution,
)

UNEVEN = np.array([-0.5, -0.35, 0.4, 1.0])
X = np.linspace(-0.5, 1, 38)
PROJECTORS = ["h10", "l2"]


def wave_source(x):
    return 4 * np.pi**2 * np.sin(2 * np.pi * x)


# Cells, coefficients, source, probes and the kernel's source point.
LAYER = 3, {"diffusion": 0.01, "velocity": 1}, 1, [0.1, 0.45, 0.8, 0.95, 0.99], 0.75
WAVE = 5, {}, wave_source, [0.07, 0.13, 0.45, 0.71, 0.93], 0.18
# u′ and g′ at the probes, from quadrature in mpmath.
REFERENCES = [
    (
        LAYER,
        2,
        "h10",
        [0, 0, -0.2768000020612, 0.4837120530009, 0.5200585588286],
        [0, 0, 0.3616663291777, -0.3521763677139, -0.3285541234846],
    ),
    (
        LAYER,
        3,
        "l2",
        [0, 0, -0.001136114061153, 0.08384378000092, -0.05881767215544],
        [-7.058557813707e-06, -0.0008621008797087, -0.02065969177683, 0.1136511739232, -0.1302653727383],
    ),
    (
        WAVE,
        2,
        "h10",
        [-0.008562605166742, 0.009309775801051, 0.01512436822871, -0.002379505592862, 0.008562605166742],
        [-0.005285, 0.000715, 0, 0, 0],
    ),
    (
        WAVE,
        0,
        "l2",
        [-0.1240875131235, 0.1791018227328, 0.3090169943749, -0.07887998185716, 0.1240875131235],
        [-0.01089772727273, 0.0001663875598085, -0.001224581339713, -0.0002946531100479, 0.0001002272727273],
    ),
    (
        WAVE,
        1,
        "l2",
        [0.02247255761422, 0.03254175199505, 0.00708664400988, -0.06021965998108, -0.02247255761422],
        [-0.000343977291842, -0.00535325567704, -0.0001348296888141, -2.011564339781e-05, 1.324642556771e-07],
    ),
]


@pytest.mark.parametrize(("problem", "degree", "projector", "unresolved", "kernel"), REFERENCES)
def test_reference_values(problem, degree, projector, unresolved, kernel):
    cells, constants, f, x, s = problem
    green = IntervalFineScaleGreen(np.linspace(0, 1, cells + 1), degree, projector=projector, **constants)
    assert_allclose(green.kernel(x, s), kernel, rtol=0, atol=1e-11)
    assert_allclose(green.fine_scales(x, f, green.resolved(f)), unresolved, rtol=0, atol=1e-11)


@pytest.mark.parametrize("c", [0, 3, -100, 1e4, -2e6])
def test_linear_h10_kernel_is_the_element_green_function(c):
    green = IntervalFineScaleGreen(UNEVEN, 1, velocity=c)
    exact = element_green(X[:, None], X, UNEVEN, velocity=c)
    assert_allclose(green.kernel(X[:, None], X), exact, rtol=0, atol=1e-9 * exact.max())


def test_one_linear_cell_has_no_coarse_scales():
    green = IntervalFineScaleGreen([-0.5, 1], 1)
    assert_allclose(green.kernel(X, 0.3), interval_green(X, 0.3, bounds=(-0.5, 1)), rtol=1e-15)
    assert_allclose(green.fine_scales(X, 2), (X + 0.5) * (1 - X), rtol=0, atol=1e-14)


@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize("degree", [2, 12])
def test_kernel_identities(projector, degree):
    green, adjoint = (
        IntervalFineScaleGreen(UNEVEN, degree, projector=projector, diffusion=0.02, velocity=c)
        for c in (1, -1)
    )
    kernel = green.kernel(X[:, None], X)
    assert_allclose(kernel, adjoint.kernel(X, X[:, None]), rtol=0, atol=1e-10)
    assert_allclose(green.project(lambda x: green.kernel(x, 0.123)), 0, rtol=0, atol=1e-10)
    if projector == "h10":
        cells = np.digitize(X, UNEVEN)
        assert_allclose(kernel[cells[:, None] != cells], 0, rtol=0, atol=1e-10)
    coefficients = np.random.default_rng(degree).normal(size=green.dim)
    assert_allclose(green.project(lambda x: green.basis(x) @ coefficients), coefficients, rtol=0, atol=1e-10)


@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize(("nu", "c"), [(1, 0), (0.01, 1), (1e-4, -1)])
def test_fine_scales_complete_the_projection(projector, nu, c):
    green = IntervalFineScaleGreen(UNEVEN, 3, projector=projector, diffusion=nu, velocity=c)
    u = partial(layer_solution, diffusion=nu, velocity=c, bounds=(-0.5, 1))
    coefficients = green.project(u)
    assert_allclose(green.resolved(1), coefficients, rtol=0, atol=1e-10)
    expected = u(X) - green.basis(X) @ coefficients
    assert_allclose(green.fine_scales(X, 1, coefficients), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize("nu", [1e-2, 1e-5])
def test_poisson_operator_reconstructs_a_layer_from_its_gradient(projector, nu):
    problem = {"diffusion": nu, "velocity": 1, "bounds": (-0.5, 1)}
    green = IntervalFineScaleGreen(UNEVEN, 2, projector=projector, diffusion=nu)
    coefficients = green.project(partial(layer_solution, **problem))
    unresolved = green.fine_scales(X, lambda x: 1 - layer_gradient(x, **problem), coefficients)
    assert_allclose(
        unresolved + green.basis(X) @ coefficients, layer_solution(X, **problem), rtol=0, atol=1e-8
    )


def test_a_source_may_jump_inside_a_cell():
    green = IntervalFineScaleGreen([0, 0.5, 1], 2)
    x = np.linspace(0, 1, 11)
    whole, _ = green.fine_scale_terms(x, lambda s: s > 0.37)
    assert_allclose(whole, (0.63**2 * x - np.maximum(x - 0.37, 0) ** 2) / 2, rtol=0, atol=1e-13)


def test_h10_duals_enter_as_functionals():
    green = IntervalFineScaleGreen(UNEVEN, 3)
    assert_allclose(green.g_mu(X), green.duals(X), rtol=0, atol=1e-14)
    assert_allclose(green.mu_g(X), green.duals(X), rtol=0, atol=1e-14)
    assert_allclose(green.g_mu(X) @ np.linalg.inv(green.mu_g_mu), green.basis(X), rtol=0, atol=1e-12)
    assert IntervalFineScaleGreen([0, 0.5, 1], 1).kernel(0.7, 0.3) == pytest.approx(0, abs=1e-15)


def test_unsplit_quadrature_converges_slowly():
    green = IntervalFineScaleGreen(UNEVEN, 3)
    coarse, fine = (np.abs(green.mu_g(X, unsplit_points=n) - green.duals(X)).max() for n in (5, 80))
    assert 1e-4 < fine < coarse / 8


def test_l2_reconstruction_is_continuous_and_projects_onto_the_edge_basis():
    green = IntervalFineScaleGreen([0, 0.5, 1], 2, projector="l2")
    column = np.linalg.inv(green.mu_g_mu)[:, 2]
    sides = [0.5 - 1e-12, 0.5]
    assert abs(np.diff(green.g_mu(sides) @ column)) < 1e-8 < 1 < abs(np.diff(green.basis(sides)[:, 2]))
    assert_allclose(green.project(lambda x: green.g_mu(x) @ column), np.eye(6)[2], rtol=0, atol=1e-11)


@pytest.mark.parametrize("projector", PROJECTORS)
def test_a_cellwise_residual_suffices_only_for_continuous_functions(projector):
    green = IntervalFineScaleGreen(UNEVEN, 2, projector=projector, diffusion=0.1, velocity=1)
    coefficients = green.resolved(wave_source)
    whole, coarse = green.fine_scale_terms(X, wave_source, coefficients)
    assert_allclose(coarse, 0, rtol=0, atol=1e-11)
    first, second = green.fine_scale_terms(X, wave_source, coefficients, cellwise=True)
    assert np.abs(second).max() > 0.1
    error = np.abs(first - second - whole).max()
    assert error < 1e-11 if projector == "h10" else error > 0.1


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda green: IntervalFineScaleGreen(UNEVEN, 0), "at least 1"),
        (lambda green: IntervalFineScaleGreen(UNEVEN, 1, projector="energy"), "'h10' or 'l2'"),
        (lambda green: green.kernel(0, 2), "points in the domain"),
        (lambda green: green.mu_g(0, unsplit_points=1), "at least 2"),
        (lambda green: green.fine_scales(X, 1, [1, 2, 3]), "give 2"),
        (lambda green: green.resolved(lambda x: x[:2]), "one value for each"),
        (lambda green: green.resolved(lambda x: np.sin(1e7 * x)), "piecewise smooth"),
    ],
)
def test_bad_input_is_refused(call, remedy):
    with pytest.raises(InputError, match=remedy):
        call(IntervalFineScaleGreen(UNEVEN, 1))
