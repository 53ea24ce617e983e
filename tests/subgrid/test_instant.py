"""The rate, the pressure and the closure term of a state alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, awkward_mesh, dirichlet, distance, norm

import fevms
from fevms.equations import Flow, Slip
from fevms.meshes import box_domain

pytestmark = pytest.mark.parallel


def vortex(gradient=0.0):
    box = box_domain("quadrilateral", [np.pi * np.array([0, 0.3, 0.6, 1])] * 2, WORLD)

    def initial(x):
        swirl = ufl.as_vector([ufl.sin(x[0]) * ufl.cos(x[1]), -ufl.cos(x[0]) * ufl.sin(x[1])])
        return swirl + gradient * ufl.grad(ufl.cos(x[0]))

    flow = Flow(box, viscosity=0.1, conditions=[Slip()], initial=initial)
    return flow.on(fevms.Scales(flow.coarse_space(2), refine=1, degree=4))


def test_a_vortex_has_its_pressure_and_its_rate_and_is_left_alone():
    forms = vortex()
    given, instant = forms.u.copy(), fevms.Instant(forms.F, forms.u, forms.P)
    (u, p), x = ufl.split(instant.solution.total), ufl.SpatialCoordinate(forms.scales.fine.mesh)
    assert norm(p - (ufl.cos(2 * x[0]) + ufl.cos(2 * x[1])) / 4) < 2e-3
    assert norm(ufl.split(instant.rate)[0] + 0.2 * u) < 5e-3
    assert instant.inconsistency < 1e-4 and distance(given, forms.u) == 0
    forms = vortex(gradient=0.1)
    assert fevms.Instant(forms.F, forms.u, forms.P).inconsistency == pytest.approx(0.1, rel=0.15)


def test_the_term_of_a_flows_step_is_that_of_its_state():
    forms = vortex()
    run = forms.evolve(end=0.05, steps=10)
    assert run.closure_term().drain == pytest.approx(
        fevms.Instant(forms.F, forms.u, forms.P).closure_term().drain
    )
    list(run)
    of_step, of_state = run.closure_term(), fevms.Instant(forms.F, forms.u, forms.P).closure_term()
    assert distance(of_step.field, of_state.field) < 1e-7


def test_moving_data_and_a_capacity_enter_the_rate():
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle", 3), "h10", 1), refine=1, degree=2)
    space, t = scales.fine, fem.Constant(scales.fine.mesh, 2e-6)
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    wall = dirichlet(space, lambda x: x[0] < 9, lambda x: 0 * x[0])

    def update(time):
        wall.g.x.array[:] = np.sin(1e6 * time) * (1 + space.tabulate_dof_coordinates()[:, 0] ** 2)

    update(2e-6)
    u.x.array[:], capacity, rate = wall.g.x.array, 2 + x[1], 1e6 * ufl.cos(1e6 * t) * (1 + x[0] ** 2)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (2 * ufl.sin(1e6 * t) - capacity * rate) * v) * ufl.dx
    mass, P = capacity * ufl.TrialFunction(space) * v * ufl.dx, fevms.Projector(scales, bcs=[wall])
    instant = fevms.Instant(F, u, P, mass=mass, time=t, update=update)
    assert norm(instant.rate - rate) < 1e-6 * norm(rate) and t.value == 2e-6
    still = fevms.Evolution(F, u, P, start=2e-6, end=2e-6, mass=mass, time=t, update=update)
    assert not list(still) and still.closure_term().drain == pytest.approx(
        instant.closure_term().drain, rel=1e-5
    )
