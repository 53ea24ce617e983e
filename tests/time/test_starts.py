"""A run starts from a consistent state, owns that state, and hands out values that stay true."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from rods import Rod, history, value
from support import WORLD, distance, largest

import fevms
from fevms.equations import Coupled, Dirichlet, Flow, Neumann, Slip, Transport
from fevms.meshes import box_domain

pytestmark = pytest.mark.filterwarnings("error::fevms.FevmsWarning")


def on_rod(equation, projector=None, refine=4):
    return equation.on(
        fevms.Scales(equation.coarse_space(1, projector), refine=refine, degree=3), projector, warn=False
    )


def line():
    return box_domain("interval", [np.linspace(0, 1, 5)], WORLD)


def piston(speed=0.0, swing=0.0, gravity=0.0):
    """A unit mass of fluid in a smooth pipe, pushed at speed + swing·(1 − cos 6t)."""
    pipe = box_domain("triangle", [np.array([0, 0.4, 1]), np.array([0, 0.7, 1])], WORLD)
    c = fem.Constant(pipe.mesh, np.array([speed, swing]))
    inlet = Dirichlet(
        lambda t, scales: [scales.to_fine(c[0]) + scales.to_fine(c[1]) * (1 - ufl.cos(6 * t)), 0], on="left"
    )
    flow = Flow(pipe, viscosity=0.1, force=[gravity, 0], conditions=[Slip(on=["top", "bottom"]), inlet])
    return flow.on(fevms.Scales(flow.coarse_space(2), refine=1, degree=2), warn=False)


def push(forms, run):
    return forms.forces(["left"], run.residual)["left"][0]


@pytest.mark.parallel
@pytest.mark.parametrize("projector", ["h10", "mixed"])
def test_the_flux_after_a_sudden_start_is_right_from_the_first_step(projector):
    heat = Transport(line(), diffusion=1, conditions=[Dirichlet(1, on="left")])
    for schedule, slack in (({"steps": 10}, 0.15), ({"time_tolerance": 1e-3, "order": 3}, 0.02)):
        forms = on_rod(heat, projector)
        run = forms.evolve(end=0.01, **schedule)
        for _ in run:
            if run.time > 9e-4:
                flux = forms.fluxes(["left"], run.residual)["left"]
                assert flux * np.sqrt(np.pi * run.time) == pytest.approx(1, abs=slack)


@pytest.mark.parallel
@pytest.mark.parametrize("schedule", [{"steps": 4}, {}], ids=str)
def test_an_impulsive_start_has_no_force_at_first_and_none_from_the_impulse_later(schedule):
    forms = piston(speed=1)
    run = forms.evolve(end=0.1, **schedule)
    assert run.residual is None and np.isnan(run.closure_term().drain)
    assert max(abs(push(forms, run)) for _ in run) < 1e-7 and run.step < 30


@pytest.mark.parallel
def test_the_force_of_moving_data_has_the_full_order_from_the_start():
    errors = []
    for steps in (10, 20):
        forms = piston(swing=1)
        run = forms.evolve(end=0.25, steps=steps, order=3)
        assert push(forms, run) == pytest.approx(0, abs=1e-6)
        errors.append(max(abs(push(forms, run) + 6 * np.sin(6 * run.time)) for _ in run))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("schedule", [{"steps": 5}, {}], ids=str)
def test_a_fluid_at_rest_under_gravity_takes_few_steps_and_has_its_pressure_at_once(schedule):
    forms = piston(gravity=-1e4)
    run = forms.evolve(end=1, **schedule)
    assert push(forms, run) == pytest.approx(-1e4)
    assert fevms.evaluate(run.solution.total, [[0.25, 0.3]])[0, -1] == pytest.approx(7500)
    assert len(list(run)) < 30 and run.largest_error < 1e-3


@pytest.mark.slow
def test_a_projector_that_reads_the_pressure_has_a_smooth_drain_and_none_at_an_instant():
    box = box_domain("quadrilateral", [np.linspace(0, np.pi, 4)] * 2, WORLD)
    vortex = lambda x: [ufl.sin(x[0]) * ufl.cos(x[1]), -ufl.cos(x[0]) * ufl.sin(x[1])]  # noqa: E731
    flow = Flow(box, viscosity=0.01, conditions=[Slip()], initial=vortex)
    forms = flow.on(fevms.Scales(flow.coarse_space(2), refine=1, degree=4), "energy")
    with pytest.raises(fevms.InputError, match="∂p/∂t"):
        fevms.Instant(forms.F, forms.u, forms.P).closure_term()
    run = forms.evolve(end=0.04, steps=4)
    assert np.isnan(run.closure_term().drain)
    drains = [run.closure_term().drain for _ in run]
    assert drains == pytest.approx([drains[-1]] * 4, rel=0.2)


def test_each_field_of_a_chain_meets_the_tolerance_in_its_own_units_and_one_needs_no_rate():
    rod, insulated = line(), [Neumann(0)]
    chain = Coupled(
        A=Transport(rod, diffusion=1, reaction=1, initial=1, conditions=insulated),
        B=Transport(rod, diffusion=1, reaction=30, source=lambda A: 1e-12 * A, conditions=insulated),
        C=Transport(
            rod, diffusion=1, reaction=1, source=lambda A, C: 2 * A - C**3, capacity=0, conditions=insulated
        ),
    )
    run = on_rod(chain, refine=0).evolve(end=1, time_tolerance=1e-5, order=3)
    assert value(run.solution) == pytest.approx([1, 0, 1])
    for solution in run:
        (a, b, c), t = value(solution), run.time
        assert b * 29e12 == pytest.approx(np.exp(-t) - np.exp(-30 * t), abs=1e-4)
        assert c + c**3 == pytest.approx(2 * a)


@pytest.mark.slow
def test_a_first_step_that_would_overshoot_to_no_solution_is_taken_in_parts():
    times, values = history(Rod((0, 0, -1e4, 0), 1.0).run(end=1, steps=20))
    assert values[0] == pytest.approx(1 / 501, rel=1e-2) and (values > 0).all()
    np.testing.assert_allclose(values, 1 / (1 + 1e4 * times), atol=1e-3)


@pytest.mark.slow
def test_data_that_do_not_exist_at_the_start_are_stepped_from():
    exact = lambda x, t: 1 - ufl.erf((x[0] + 0.1) / (2 * ufl.sqrt(t))) * t / t  # noqa: E731
    forms = on_rod(Transport(line(), diffusion=1, exact=exact, conditions=[Dirichlet(exact)]))
    *_, last = forms.evolve(end=0.1, time_tolerance=1e-4, order=3)
    assert forms.error(last.total) < 1e-3


@pytest.mark.parallel
def test_runs_that_share_u_keep_their_own_states_and_terms():
    def rod():
        return Rod((0, 1, -1, 0), lambda x: np.cos(7 * x[0]) ** 2, 0.01)

    shared, alone = rod(), rod().run(end=0.4, steps=8)
    plain, fine = (shared.run(end=0.4, steps=8, galerkin=each) for each in (True, False))
    for _ in zip(fine, plain, alone, strict=True):
        if fine.step == 4:
            kept, at_once = fine.closure_term(), alone.closure_term().samples()
    np.testing.assert_allclose(kept.samples()["closure"], at_once["closure"], atol=1e-9)
    assert largest(plain.solution.unresolved) < 1e-14
    assert fine.closure_term().drain == pytest.approx(alone.closure_term().drain, rel=1e-7)
    assert distance(shared.u, fine.solution.total) == 0


def test_a_second_run_says_that_it_starts_from_the_end_of_the_first():
    rod = Rod((0, -1, 0, 0), 1.0)
    list(rod.run(end=1, steps=20))
    with pytest.warns(fevms.StateWarning, match="earlier run reached at t = 1"):
        next(iter(rod.run(end=1, steps=40)))
    rod = Rod((0, -1, 0, 0), 1.0)
    list(rod.run(end=1, steps=20))
    assert history(rod.run(start=1, end=2, steps=20))[1][-1] == pytest.approx(np.exp(-2), rel=3e-3)


@pytest.mark.filterwarnings("error::fevms.StateWarning")
def test_a_second_run_that_is_restored_draws_no_warning(folder):
    rod = Rod((0, -1, 0, 0), 1.0)
    list(first := rod.run(end=1, steps=20))
    first.save(folder / "state")
    longer = rod.run(end=2, steps=40)
    longer.restore(folder / "state")
    assert history(longer)[1][-1] == pytest.approx(np.exp(-2), rel=3e-3)


def test_a_carried_capacity_follows_the_state():
    coarse = Rod().scales.coarse
    u, w, v = fem.Function(coarse), ufl.TrialFunction(coarse), ufl.TestFunction(coarse)
    scales = fevms.Scales(coarse, refine=1, degree=2)
    F, u, mass = map(scales.to_fine, ((u.dx(0) * v.dx(0) - v) * ufl.dx, u, (1 + u) * w * v * ufl.dx))
    run = fevms.Evolution(F, u, fevms.Projector(scales, "h10", bcs=[]), end=4, mass=mass, order=3)
    assert history(run)[1][-1] == pytest.approx(2, rel=1e-4)  # u = √(1 + 2t) − 1


@pytest.mark.parallel
@pytest.mark.parametrize("method", [{}, {"method": "local", "layers": 4}], ids=str)
def test_an_equation_takes_a_mass_and_an_update_and_refuses_the_fluxes_of_galerkin(method):
    forms, times = on_rod(Transport(line(), diffusion=1, initial=lambda x: ufl.sin(ufl.pi * x[0]))), []
    plain = forms.evolve(end=0.1, steps=1, galerkin=True)
    with pytest.raises(fevms.InputError, match="Galerkin run"):
        forms.fluxes(["left"], plain.residual)
    run = forms.evolve(end=0.4, mass=4 * forms.mass, update=times.append, **method)
    *_, last = run
    assert value(last, 0.5) == pytest.approx(np.exp(-0.1 * np.pi**2), rel=3e-3) and times[-1] == 0.4
    assert forms.fluxes(["left"], run.residual)["left"] == pytest.approx(-np.pi * value(last, 0.5), rel=1e-2)
