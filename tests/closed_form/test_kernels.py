"""The closed-form kernels against their differential equations and against independent formulas."""

import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fevms import InputError
from fevms.closed_form import element_green, interval_green, layer_gradient, layer_solution, rectangle_green

X = np.array([0, 1e-7, 0.02, 0.3, 0.3 + 1e-6, 0.5, 0.98, 1 - 1e-7, 1])
VELOCITIES = [sign * c for c in (1e-12, 1e-3, 0.99, 1.01, 100, 2e6) for sign in (1, -1)]


@pytest.fixture(autouse=True)
def strict_arithmetic():
    with np.errstate(all="raise"):
        yield


def precisely(formula, *arguments):
    """A textbook formula in 60 digits, where it neither cancels nor overflows."""

    def one(*numbers):
        with localcontext(prec=60, Emax=10**8, Emin=-(10**8)):
            return float(formula(*map(Decimal, numbers)))

    with np.errstate(all="ignore"):
        return np.vectorize(one)(*(np.asarray(a, dtype=float) for a in arguments))


def close(actual, expected, *, rtol=0, atol=0):
    with np.errstate(under="ignore"):
        assert_allclose(actual, expected, rtol=rtol, atol=atol)


def test_imports_numpy_alone():
    code = "import sys, fevms.closed_form; print({'dolfinx', 'basix', 'mpi4py', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("c", [0, 1e-300, -1e-30])
def test_poisson_is_the_limit_of_no_flow(c):
    x, s = X[:, None], X
    close(interval_green(x, s, velocity=c), np.where(x <= s, (1 - s) * x, s * (1 - x)), rtol=1e-15)
    close(layer_solution(X, velocity=c), X * (1 - X) / 2, atol=1e-16)
    close(layer_gradient(X, velocity=c), 0.5 - X, atol=1e-16)


@pytest.mark.parametrize("c", VELOCITIES)
def test_advection_diffusion_kernel(c):
    def textbook(x, s, c):
        left, right = (c * min(x, s)).exp() - 1, c.exp() - (c * max(x, s)).exp()
        return left * right / (c * (c.exp() - 1) * (c * s).exp())

    expected = precisely(textbook, X[:, None], X, c)
    close(interval_green(X[:, None], X, velocity=c), expected, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("c", VELOCITIES)
def test_layer_solution_and_gradient(c):
    u = precisely(lambda x, c: (x - ((c * x).exp() - 1) / (c.exp() - 1)) / c, X, c)
    slope = precisely(lambda x, c: 1 / c - (c * x).exp() / (c.exp() - 1), X, c)
    close(layer_solution(X, velocity=c), u, atol=1e-14 * u.max())
    close(layer_gradient(X, velocity=c), slope, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("c", [0.001, 1, -1])
def test_layer_solves_its_equation_and_is_the_integral_of_the_kernel(c):
    problem = {"diffusion": 0.05, "velocity": c, "bounds": (-1, 2)}
    x, h = np.array([-0.98, 0.4, 1.98]), 1e-6
    curvature = (layer_gradient(x + h, **problem) - layer_gradient(x - h, **problem)) / (2 * h)
    close(c * layer_gradient(x, **problem) - 0.05 * curvature, 1, atol=1e-7)
    t, w = np.polynomial.legendre.leggauss(60)
    halves = (np.array([[-1], [2]]) - x)[..., None] / 2
    kernel = interval_green(x[:, None], x[:, None] + halves * (t + 1), **problem)
    close(layer_solution(x, **problem), np.sum(abs(halves) * w * kernel, axis=(0, 2)), rtol=1e-12)


def test_element_green_is_local_and_gives_the_supg_parameter():
    vertices, problem = [0, 0.2, 0.7, 1], {"diffusion": 0.1, "velocity": 2}
    assert not element_green([0, 0.1, 0.2, 0.7, 0.9], 0.4, vertices, **problem).any()
    assert not element_green(X[:, None], vertices, vertices, **problem).any()
    t, w = np.polynomial.legendre.leggauss(30)
    t, w = (t + 1) / 2, w / 2
    x, s = 0.2 + 0.5 * t[:, None], 0.2 + 0.5 * t[:, None] * t
    both_triangles = element_green(x, s, vertices, **problem) + element_green(s, x, vertices, **problem)
    close(0.5 * (w * t) @ both_triangles @ w, 0.5 / (2 * 2) * (1 / np.tanh(5) - 1 / 5), rtol=1e-13)


@pytest.mark.parametrize("size", [(1, 1), (2, 1.5), (30, 1), (0.02, 1)])
def test_rectangle_equals_the_converged_series(size):
    rng = np.random.default_rng(0)
    corner, size = np.array([-1, 0.5]), np.array(size)
    bounds = np.column_stack([corner, corner + size])
    s = corner + size * rng.uniform(0.02, 0.5, (40, 2))
    x = s + size.min() * rng.uniform(0.1, 0.5, (40, 2))
    # The series converges only across a gap in its second direction, so turn it to suit.
    for shared, order in [(0, [0, 1]), (1, [1, 0])]:
        y = x.copy()
        y[:20, shared] = s[:20, shared]
        terms = int(120 * size[shared] / size.min())
        series = rectangle_green(y[:, order], s[:, order], bounds=bounds[order], diffusion=2, terms=terms)
        close(rectangle_green(y, s, bounds=bounds, diffusion=2), series, atol=1e-13)


def test_rectangle_near_the_source_and_on_the_boundary():
    # The conformal radius of the unit square about its centre is 4√π/Γ(1/4)².
    radius, r = 4 * np.sqrt(np.pi) / 3.6256099082219083**2, 2.0**-20
    close(rectangle_green([0.5 + r, 0.5], [0.5, 0.5]), np.log(radius / r) / (2 * np.pi), atol=1e-14)
    assert rectangle_green([0.3, 0.4], [0.3, 0.4]) == np.inf
    edge = np.array([[0, 0.3], [1, 0.3], [0.3, 0], [0.3, 1], [1, 1]])
    assert not rectangle_green(edge[:, None], [*edge, [0.3, 0.3]]).any()
    assert 0 <= rectangle_green([1, 0.5], [9999, 0.5], bounds=[(0, 1e4), (0, 1)]) < 1e-300


def test_truncated_series_is_the_papers_and_does_not_overflow():
    k = np.pi * np.arange(1, 101)
    x, s = [0.6, 0.224], [0.275, 0.224]
    modes = 2 * np.sin(k * x[0]) * np.sin(k * s[0]) / (k * np.sinh(k))
    printed = np.sum(modes * np.sinh(k * x[1]) * np.sinh(k * (1 - s[1])))
    close(rectangle_green(x, s, terms=100), printed, rtol=1e-12)
    assert abs(printed / rectangle_green(x, s) - 1) == pytest.approx(0.026, abs=1e-3)
    close(rectangle_green(x, s, terms=2000), rectangle_green(x, s), atol=1 / 2000)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: interval_green(1.1, 0.5), "points in the domain"),
        (lambda: interval_green(np.nan, 0.5), "finite"),
        (lambda: interval_green("left", 0.5), "real numbers"),
        (lambda: interval_green([0, 1], [0, 0.5, 1]), "broadcast"),
        (lambda: interval_green(0, 0, diffusion=0), "positive"),
        (lambda: interval_green(0, 0, velocity=[1, 2]), "one number"),
        (lambda: layer_solution(0, bounds=(1, 0)), "low < high"),
        (lambda: element_green(0, 0, [0, 0.5, 0.5, 1]), "increasing"),
        (lambda: rectangle_green([0, 0, 0], [0, 0]), "shape"),
        (lambda: rectangle_green([0, 0], [0, 0], bounds=(0, 1)), "bottom, top"),
        (lambda: rectangle_green([0, 0], [0, 0], terms=0), "at least 1"),
    ],
)
def test_bad_input_is_refused(call, remedy):
    with pytest.raises(InputError, match=remedy):
        call()
