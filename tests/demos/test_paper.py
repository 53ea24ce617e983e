"""The demos that draw the paper's figures."""

from math import log, pi, sqrt

import pytest
from interpolation_errors import ROUND_OFF, chebyshev, legendre


def test_bases(demo):
    # Two ranks, to show that a 1D demo neither hangs nor prints twice.
    numbers = demo("bases", "one_cell l2_duals h10_duals", ranks=2)
    numbers.below("pairing - identity", 1e-11, 2)
    numbers.below("duals - closed form", 1e-11, 4)


def test_green_1d(demo):
    numbers = demo("green_1d", "g_mu mu_g beside_basis kernels element_kernels")
    numbers.below("split quadrature|'' - mu|- basis", ROUND_OFF, 5)
    numbers.below("closed form|element Green|outside", ROUND_OFF, 5)
    # The plain rule gives a staircase, whose steps are a weight (at most 0.11) times μ′ (about 1).
    assert 0.01 < numbers["plain quadrature"] < 0.11


def test_poisson_1d(demo):
    numbers = demo("poisson_1d", "scales_p1 scales_p2 terms_p1 terms_p2")
    assert chebyshev(2 * pi / 20, 8) < ROUND_OFF
    numbers.below("resolved - Pu|u' - ", ROUND_OFF, 8)
    numbers.below("whole residual|h10.*inside", ROUND_OFF, 10)
    # Without the dipoles the jumps of ū are lost, which are of the size of the projection error.
    for p in (1, 2):
        assert numbers[f"l2, p {p}.*inside"] == pytest.approx(legendre(2 * pi / 5, p - 1), rel=0.15)


def test_layer_1d(demo):
    numbers = demo("layer_1d", "reconstruction_p2 reconstruction_p4 iteration_p2 iteration_p4 residuals")
    diffusion, tolerance = 0.01, 1e-7
    numbers.below("exact gradient.*resolved", ROUND_OFF, 4)
    numbers.below("exact gradient.*u' - ", chebyshev(1 / 48 / diffusion, 8), 4)
    # The tolerance is relative to the first update x(1 − x)/(2ν), in the 2-norm of 385 nodal values.
    stopping = tolerance * sqrt(385 / 30) / (2 * diffusion)
    numbers.below("^(relaxation|gmres).* - ", stopping + chebyshev(1 / 32 / diffusion, 8), 8)
    contraction = sqrt(1 - 1 / (1 + (2 * pi * diffusion) ** -2))
    assert numbers.all("relaxation.*steps") == pytest.approx(log(tolerance) / log(contraction), rel=0.1)
    numbers.below("gmres.*steps", 50, 2)
    assert (numbers.all("Galerkin") > 0.5).all()
    assert "weight 0.01 diverges" in numbers.printed


def test_green_2d(demo):
    numbers = demo("green_2d", "kernels", ranks=2)
    # In each of two directions, log r/(2π) has a fourth derivative of at most 6/(2πr⁴); h/r is 1/4.
    numbers.below("series|formula", 2 * 6 / (2 * pi) * legendre(1 / 4, 3), 6)


def test_poisson_2d(demo):
    numbers = demo("poisson_2d", "scales_p1 scales_p4", ranks=2)
    numbers.below("sign", ROUND_OFF)
    numbers.below("u' - u", 2 * legendre(2 * pi / 16, 3), 2)
