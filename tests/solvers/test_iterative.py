"""Advection–diffusion from the Green's operators of diffusion alone."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import awkward_mesh, dirichlet, distance, in_parallel, poisson, setup, source, unit_mesh

import fevms
from fevms import closed_form
from fevms.green.saddle import SaddlePoint


def layer(name="h10", diffusion=0.01):
    scales, a, _, P = setup(unit_mesh("interval", 3), name, 2, 5, 8, diffusion=diffusion, reaction=0)
    return scales, a, source(scales.fine, 1), P


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["h10", "l2"])
def test_poisson_green_reconstructs_the_fine_scales_from_the_exact_gradient(name):
    scales, _, _, P = layer(name)
    x = ufl.SpatialCoordinate(scales.fine.mesh)[0]
    exact = x - (ufl.exp(100 * (x - 1)) - np.exp(-100)) / (1 - np.exp(-100))
    resolved = P(exact)
    L = 100 * (1 - exact.dx(0)) * ufl.TestFunction(scales.fine) * ufl.dx(degree=20)
    unresolved = fevms.FineScaleGreen(poisson(scales.fine), P).fine_scales(L, resolved)
    points = np.linspace(0.01, 0.999, 30)
    expected = closed_form.layer_solution(points, diffusion=0.01, velocity=1.0) - fevms.evaluate(
        resolved, points
    )
    np.testing.assert_allclose(fevms.evaluate(unresolved, points), expected, atol=1e-9)


@pytest.mark.parametrize("method", ["gmres", "relaxation"])
@pytest.mark.parametrize("name", ["h10", "l2"])
@pytest.mark.parametrize("cell", in_parallel(["interval", "triangle", "hexahedron"], ["triangle"]))
def test_iterations_reach_the_direct_solution_without_factorizing_advection(monkeypatch, cell, name, method):
    scales, a, L, _ = setup(
        awkward_mesh(cell), name, 1, 1 if cell == "hexahedron" else 2, 2, diffusion=0.15, reaction=0
    )
    P = fevms.Projector(
        scales, name, bcs=[dirichlet(scales.fine, lambda x: x[0] < 2, lambda x: np.cos(3 * x[0]))]
    )
    direct = fevms.solve(a, L, P)

    set_up = SaddlePoint.__init__

    def symmetric_only(self, matrix, *others):
        x = np.random.default_rng(0).standard_normal((matrix.layouts[0].owned, 1))
        np.testing.assert_allclose(matrix.apply(x), matrix.apply(x, transpose=True), atol=1e-11)
        set_up(self, matrix, *others)

    monkeypatch.setattr(SaddlePoint, "__init__", symmetric_only)
    iterated = fevms.solve(a, L, P, method=method)
    assert distance(iterated.resolved, direct.resolved) < 1e-8
    assert distance(iterated.unresolved, direct.unresolved) < 1e-8
    assert iterated.residuals[0] == pytest.approx(1) and iterated.residuals[-1] <= 1e-10
    assert iterated.iterations == len(iterated.residuals) - 1 > 3


def test_the_papers_weight_diverges_and_the_message_gives_the_stable_range():
    _, a, L, P = layer()
    with pytest.raises(fevms.SolverError, match="diverges") as failure:
        fevms.solve(a, L, P, method="relaxation", weight=0.01)
    step, limit = re.search(r"step (\d+).*weight < ([\d.e-]+),", str(failure.value)).groups()
    assert float(limit) == pytest.approx(2 / (1 + (100 / (2 * np.pi)) ** 2), rel=0.01)
    assert int(step) < 1500


def test_default_weight_converges_at_the_best_rate():
    _, a, L, P = layer(diffusion=0.04)
    residuals = np.array(fevms.solve(a, L, P, method="relaxation").residuals)
    rate = (residuals[-1] / residuals[100]) ** (1 / (len(residuals) - 101))
    assert 1 - rate**2 == pytest.approx(1 / (1 + (25 / (2 * np.pi)) ** 2), rel=0.03)


@pytest.mark.parallel
def test_iterations_that_stop_short_and_bad_settings_are_raised():
    _scales, a, L, P = layer()
    for method in ("gmres", "relaxation"):
        with pytest.raises(fevms.SolverError, match="max_iterations"):
            fevms.solve(a, L, P, method=method, max_iterations=5)
        assert fevms.solve(a, 0 * L, P, method=method).iterations == 0
    for options, message in (
        ({"method": "jacobi"}, "Choose from"),
        ({"weight": 0.1}, "no meaning"),
        ({"method": "relaxation", "weight": -1}, "positive"),
        ({"method": "gmres", "tolerance": 2}, "between 0 and 1"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            fevms.solve(a, L, P, **options)


@pytest.mark.parallel
def test_a_finer_coarse_mesh_buys_fewer_steps():
    steps = []
    for cells, refine in ((4, 4), (32, 1)):
        _, a, L, P = setup(unit_mesh("triangle", cells), "h10", 1, refine, diffusion=0.01, reaction=0)
        solution = fevms.solve(a, L, P, method="gmres")
        assert distance(solution.total, fevms.solve(a, L, P).total) < 1e-8
        steps.append(solution.iterations)
    assert steps[1] < 25 and steps[0] > 3 * steps[1]


@pytest.mark.parametrize("offset", [0.0, 1e-9, 1e-5])
def test_a_singular_coarse_operator_costs_no_accuracy(offset):
    """One coarse unknown, whose row (4ν − (x − 1/2)·ψ′ψ·c) the converging flow cancels."""
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 2), "h10", 1), refine=3, degree=2)
    u, v, x = (
        ufl.TrialFunction(scales.fine),
        ufl.TestFunction(scales.fine),
        ufl.SpatialCoordinate(scales.fine.mesh)[0],
    )
    speed = fem.Constant(scales.fine.mesh, 24 * (1 + offset))
    a, L, P = (
        (u.dx(0) * v.dx(0) + speed * (x - 0.5) * u.dx(0) * v) * ufl.dx,
        source(scales.fine),
        fevms.Projector(scales),
    )
    assert distance(fevms.solve(a, L, P, method="gmres").total, fevms.solve(a, L, P).total) < 1e-8


@pytest.mark.parametrize("method", ["gmres", "relaxation"])
def test_iterations_take_a_flux_pair(method):
    _, a, L, P = setup(awkward_mesh("triangle"), "mixed", 1, 2, 1, diffusion=0.3)
    iterated = fevms.solve(a, L, P, method=method)
    assert iterated.iterations > 3 and distance(iterated.total, fevms.solve(a, L, P).total) < 1e-8
