"""Effective coefficients against the closed forms of layers, channels and a checkerboard."""

import numpy as np
import pytest
from dolfinx import fem
from support import WORLD

import fevms
from fevms.equations import effective_diffusion, permeability
from fevms.meshes import box_domain


def cell(periodic=True, scale=1.0, n=4):
    return box_domain(
        "triangle", [scale * np.linspace(0, end, n + 1) for end in (2, 1)], WORLD, periodic=periodic
    )


def by_cell(domain, values):
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    function.interpolate(values)
    return function


@pytest.mark.parallel
@pytest.mark.parametrize(("contrast", "scale"), [(1.0, 1.0), (10.0, 1.0), (1e8, 1e-6)])
def test_layers_have_the_harmonic_mean_across_and_the_arithmetic_one_along(contrast, scale):
    domain = cell(scale=scale)
    layers = by_cell(domain, lambda x: 1e-9 * np.where(x[0] < scale / 2, contrast, 1))
    found = effective_diffusion(domain, layers, refine=0, degree=2)
    means = 1e-9 * np.array([1 / (0.25 / contrast + 0.75), 0.25 * contrast + 0.75])
    np.testing.assert_allclose(found.tensor / np.sqrt(np.outer(means, means)), np.eye(2), atol=1e-8)
    assert found.change < 1e-6


def test_nothing_diffuses_through_walls():
    domain = cell(["x"])
    found = effective_diffusion(domain, by_cell(domain, lambda x: 1 + x[0] * 0), refine=0, degree=2)
    np.testing.assert_allclose(found.tensor, np.diag([1, 0]), atol=1e-12)
    assert found.change < 1e-6


def test_a_checkerboard_says_that_it_is_not_resolved():
    domain = cell()
    board = by_cell(domain, lambda x: np.where((x[0] < 1) == (x[1] < 0.5), 100.0, 1))
    with pytest.warns(fevms.AccuracyWarning, match="changes by"):
        found = effective_diffusion(domain, board, refine=0, degree=2)
    assert np.linalg.det(found.tensor) > 100  # Keller's value, which Galerkin's method bounds from above


@pytest.mark.slow
def test_a_skew_matrix_keeps_its_rows_and_columns():
    matrix = [[2.0, 0.7], [-0.3, 1.0]]
    np.testing.assert_allclose(
        effective_diffusion(cell(), matrix, refine=0, degree=2).tensor, matrix, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("height", [1.0, 1e-6])
def test_a_channel_has_the_permeability_of_poiseuille(height):
    found = permeability(cell(["x"], height), refine=0)
    np.testing.assert_allclose(found.tensor / height**2, np.diag([1 / 12, 0]), atol=1e-12)
    assert found.change < 1e-5


def test_what_has_no_effective_coefficient_is_refused():
    with pytest.raises(fevms.InputError, match="needs a mesh that is periodic"):
        effective_diffusion(cell(False), 1.0)
    with pytest.raises(fevms.InputError, match="does not depend on u"):
        effective_diffusion(cell(), lambda u: 1 + u**2)
    with pytest.raises(fevms.InputError, match="no wall"):
        permeability(cell())
    with pytest.raises(fevms.InputError, match="from 3 up"):
        permeability(cell(["x"]), degree=2)
