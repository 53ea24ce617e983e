"""τ from g′ against closed forms."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import CELLS, awkward_mesh, distance, in_parallel, integral, points_in, setup, source, unit_mesh

import fevms
from fevms import closed_form


def exact_tau(moment, width, diffusion):
    """For velocity 1. The continued fraction cancels badly for small α, so it takes many digits."""
    with localcontext(prec=80):
        alpha = Decimal(width) / (2 * Decimal(diffusion))
        xi = (1 + (-2 * alpha).exp()) / (1 - (-2 * alpha).exp()) - 1 / alpha
        for odd in (3, 5)[: moment - 1]:
            xi = 1 / xi - odd / alpha
        return float(Decimal(width) * xi / (2, 72, 1800)[moment - 1])


@pytest.mark.parametrize("moment", [1, 2, 3])
@pytest.mark.parametrize("alpha", in_parallel([0.01, 1, 30, 1000], [1]))
def test_moments_match_the_closed_forms(alpha, moment):
    diffusion = 0.62 / (2 * alpha)  # the cells are 0.62 and 0.38 wide
    _, a, _, P = setup(
        awkward_mesh("interval"), "h10", moment, 9 if alpha > 30 else 5, 8, diffusion=diffusion, reaction=0
    )
    expected = [exact_tau(moment, width, diffusion) for width in (0.62, 0.38)]
    for layers in (None, 0):
        tau = fevms.stabilization_parameter(a, P, moment=moment, layers=layers)
        np.testing.assert_allclose(fevms.evaluate(tau, [0.3, 0.8]), expected, rtol=1e-8)


@pytest.mark.parallel
def test_supg_with_the_computed_tau_is_nodally_exact():
    scales, a, _, P = setup(awkward_mesh("interval", 6), "h10", 1, 5, 8, diffusion=0.01, reaction=0)
    tau = scales.to_fine(fevms.stabilization_parameter(a, P))
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    supg = fevms.galerkin(
        a + tau * u.dx(0) * v.dx(0) * ufl.dx, source(scales.fine, 1) + tau * v.dx(0) * ufl.dx, P
    )
    vertices = scales.coarse.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(
        supg.x.array, closed_form.layer_solution(vertices, diffusion=0.01, velocity=1.0), atol=1e-10
    )


def test_element_tau_of_a_square_is_its_mean_torsion_function():
    _, a, _, P = setup(unit_mesh("quadrilateral", 1), "h10", 1, 5, 2, diffusion=2.0, velocity=0.0, reaction=0)
    assert fevms.stabilization_parameter(a, P).x.array == pytest.approx(0.0351442537 / 2, rel=1e-6)


@pytest.mark.parametrize("cell", in_parallel(CELLS, ["triangle"]))
def test_tau_is_the_cell_mean_of_green_applied_to_the_cell(cell):
    scales, a, _, P = setup(awkward_mesh(cell), "quasi", 1, 1, 2)
    tau = fevms.stabilization_parameter(a, P)
    assert distance(fevms.stabilization_parameter(a, P, layers=9), tau) < 1e-9
    point = points_in(scales.fine.mesh, 1)
    value, cell_mask = fevms.evaluate(tau, point)[0], fem.Function(tau.function_space)
    cell_mask.x.array[:] = tau.x.array == value
    mask = scales.to_fine(cell_mask)
    response = fevms.FineScaleGreen(a, P)(source(scales.fine, mask))
    assert value == pytest.approx(
        integral(response * mask * ufl.dx) / integral(mask * mask * ufl.dx), rel=1e-10
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "degree", "moment"), [("l2", 0, 1), ("h10", 2, 1), ("h10", 3, 2)])
def test_a_tau_that_is_zero_by_construction_is_refused(name, degree, moment):
    _, a, _, P = setup(unit_mesh("interval", 3), name, degree, 2, 8)
    with pytest.raises(fevms.InputError, match="this projector keeps"):
        fevms.stabilization_parameter(a, P, moment=moment)
