"""Equations on periodic meshes: wells, walls, adaptivity, flows and checkpoints beside the seam."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, distance

import fevms
from fevms.equations import Dirichlet, Flow, Neumann, Slip, Transport
from fevms.meshes import box_domain, periods

pytestmark = pytest.mark.parallel
TURN = 2 * np.pi


def square(periodic, cell="triangle", n=4):
    return box_domain(cell, [np.linspace(0, 1, n + 1)] * 2, WORLD, periodic=periodic)


@pytest.mark.parametrize("condition", [Dirichlet(on="left"), Neumann(1.0, on=["top", "right"])])
def test_a_periodic_side_takes_no_condition(condition):
    with pytest.raises(fevms.InputError, match="periodic side"):
        Transport(square(["x"]), diffusion=1.0, conditions=[condition])


@pytest.mark.slow
def test_a_well_on_the_seam_is_one_well():
    domain, points, found = square(["x"]), np.array([[0.1, 0.4], [0.9, 0.7]]), []
    scales = fevms.Scales(fevms.coarse_space(domain.mesh, "h10", 1), refine=2, degree=2)
    for at in (0.0, 1.0, 0.5):
        forms = Transport(domain, diffusion=1.0, wells=[((at, 0.45), 3.0)]).on(scales, warn=False)
        found.append(fevms.evaluate(forms.solve().total, points + np.array([at, 0])))
        assert sum(forms.fluxes(["top", "bottom"]).values()) == pytest.approx(-3)
    np.testing.assert_allclose(found, [found[2]] * 3, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("projector", ["stokes", "energy"])
def test_a_flow_between_two_kinds_of_wall_moves_with_its_force(projector):
    domain, points, found = square(["x"]), np.array([[0, 0.3], [0.97, 1], [0.02, 0.8]]), []
    shift = fem.Constant(domain.mesh, 0.0)

    def force(x):
        return [1 + x[1] * ufl.sin(TURN * (x[0] - shift) + 1), ufl.cos(TURN * (x[0] - shift))]

    walls = [Dirichlet(on="bottom"), Slip(on="top")]
    flow = Flow(domain, viscosity=1.0, inertia=False, force=force, conditions=walls)
    forms = flow.on(fevms.Scales(flow.coarse_space(), refine=1, degree=3), projector)
    for step in (0.0, 0.25):
        shift.value = step
        solution, moved = forms.solve(), points + np.array([step, 0])
        found.append([fevms.evaluate(part, moved) for part in (solution.resolved, solution.unresolved)])
    np.testing.assert_allclose(*found, atol=1e-11)
    np.testing.assert_allclose(forms.forces(["bottom"])["bottom"], [1, 0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("sheared", [False, True])
def test_a_tolerance_is_met_in_a_layer_along_a_periodic_wall(sheared):
    domain, rate = square(["x"]), np.hypot(1e3, TURN)
    if sheared:  # Its cells are no boxes, so the wall is graded in slabs.
        domain.mesh.geometry.x[:, 0] += 0.3 * domain.mesh.geometry.x[:, 1]
    wall = Dirichlet(lambda x: ufl.cos(TURN * x[0] + 1), on="bottom")
    equation = Transport(domain, diffusion=1e-6, reaction=1.0, conditions=[wall])
    solution = fevms.solve_to_tolerance(equation, equation.coarse_space(), tolerance=1e-3)
    x, y = np.array([[0, 0.02, 0.97, 0.5], [1e-3, 5e-4, 2e-3, 1e-3]])
    found = fevms.evaluate(solution.total, np.column_stack([x, y]))
    np.testing.assert_allclose(found, np.cos(TURN * x + 1) * np.exp(-rate * y), atol=2e-3)


@pytest.mark.slow
def test_the_coarse_mesh_adapts_to_a_peak_on_the_corner_of_the_seam():
    def peak(x):
        return ufl.exp(8 * (ufl.cos(TURN * x[0]) + ufl.cos(TURN * x[1]) - 2))

    def source(x):
        return peak(x) - ufl.div(ufl.grad(peak(x)))

    equation = Transport(square(True), diffusion=1.0, reaction=1.0, source=source)
    solution = fevms.adapt.adapt_mesh(equation, equation.coarse_space(2), tolerance=0.05, fine_tolerance=1e-3)
    adapted = solution.domain
    np.testing.assert_allclose(periods(adapted.mesh), np.eye(2))
    assert WORLD.allreduce(len(adapted.facets("all"))) == 0 and len(solution.history) > 1
    points = np.array([[0, 0], [0.03, 0.98], [0.96, 0.99]])
    exact = np.exp(8 * (np.cos(TURN * points).sum(axis=1) - 2))
    np.testing.assert_allclose(fevms.evaluate(solution.total, points), exact, atol=2e-3)
    np.testing.assert_allclose(fevms.evaluate(solution.resolved, points), exact, atol=0.03)


@pytest.mark.slow
def test_vortices_drift_through_the_seam_and_resume_from_a_checkpoint(folder):
    def vortices(x, t=0.0, sin=ufl.sin, cos=ufl.cos):
        a, b, size = TURN * (x[0] - t), TURN * (x[1] - t / 2), np.exp(-0.02 * TURN**2 * t)
        return [1 + size * sin(a) * cos(b), 0.5 - size * cos(a) * sin(b)]

    flow = Flow(square(True, "quadrilateral"), viscosity=0.01, initial=lambda x: vortices(x))
    scales = fevms.Scales(flow.coarse_space(), refine=1, degree=5)
    first, second = (flow.on(scales).evolve(end=0.1, steps=40, order=3) for _ in range(2))
    for _ in first:
        if first.step == 10:
            first.save(folder / "checkpoint")
    second.restore(folder / "checkpoint")
    *_, last = second
    assert distance(last.total, first.solution.total) < 1e-8
    points = np.array([[0, 0.3], [0.99, 0.02], [0.4, 1]])
    exact = np.transpose(vortices(points.T, 0.1, np.sin, np.cos))
    np.testing.assert_allclose(fevms.evaluate(last.total, points)[:, :2], exact, atol=5e-5)
