"""Time steps on the coarse space against closed forms and the fine run."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import awkward_mesh, dirichlet, distance, integral, norm, poisson, setup, source, unit_mesh

import fevms
from fevms import report


def test_the_order_is_two_and_a_step_does_no_fine_work():
    scales, a, _, P = setup(unit_mesh("interval", 32), "quasi", 1, 2, 2, diffusion=1, velocity=0, reaction=0)
    initial, exact = fem.Function(scales.fine), fem.Function(scales.fine)
    initial.interpolate(lambda x: np.sin(np.pi * x[0]))
    exact.x.array[:] = initial.x.array * np.exp(-0.2 * np.pi**2)
    closure, errors = fevms.Closure(a, P, layers=5), []
    for steps in (20, 40, 80):
        run = closure.evolve(initial, end=0.2, steps=steps)
        with report.recording() as account:
            *_, last = run
        assert account.counts == {"factorizations": 1} and last.time == 0.2
        errors.append(distance(last.total, exact))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)
    u = initial.copy()
    (fine,) = fevms.Evolution(ufl.action(a, u), u, P, end=0.1, steps=1)
    assert (
        distance(next(closure.evolve(initial, end=0.1, steps=1)).total, fine.total) < 1e-4
    )  # the same start


@pytest.mark.parallel
@pytest.mark.parametrize("coarse_source", [False, True])
def test_changing_sources_and_boundary_data_follow_the_fine_run(coarse_source):
    scales, a, _, _ = setup(awkward_mesh("triangle", 6), "quasi", 1, 2, diffusion=1.0)
    V, steps, end = scales.fine, 6, 0.6
    wall = dirichlet(V, lambda x: x[0] < 0.01, lambda x: np.cos(4 * x[1]))
    P, shape = fevms.Projector(scales, "quasi", bcs=[wall]), np.array(wall.g.x.array)
    t, f, initial = fem.Constant(V.mesh, 0.0), fem.Function(scales.coarse), fem.Function(V)
    initial.x.array[:] = shape
    L, mass = source(V, 5 * t), 2 * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx

    def update(now):
        np.asarray(wall.g.x.array)[:], f.x.array[:] = shape * np.cos(2 * now), 5 * now

    closure = fevms.Closure(a, P, layers=3)
    options = {"end": end, "steps": steps, "mass": mass, "time": t, "update": update}
    found = list(closure.evolve(initial, f if coarse_source else L, **options))

    u = initial.copy()
    *earlier, fine = fevms.Evolution(ufl.action(a, u) - L, u, P, **options)
    step, rate = found[-1], (1.5 * fine.total - 2 * earlier[-1].total + 0.5 * earlier[-2].total) * steps / end
    error = norm(step.total - fine.total) / norm(fine.total)
    assert error < 1e-3 and error / 10 < step.estimate < 10 * error
    assert distance(step.resolved, fine.resolved) < 1e-3
    assert distance(P(step.total), step.resolved) < 1e-10
    assert norm(step.rate - rate) < 2e-2 * norm(step.rate)


def fine_run(a, L, P, **schedule):
    u = fem.Function(P.scales.fine)
    *_, last = fevms.Evolution(ufl.action(a, u) - L, u, P, **schedule)
    return last


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:the closure")
def test_steps_are_stable_with_strong_advection_or_say_that_they_are_not(monkeypatch):
    scales, a, L, P = setup(unit_mesh("quadrilateral", 8), "quasi", 1, 3, diffusion=2e-3, reaction=0)
    closure, zero, schedule = (
        fevms.Closure(a, P, layers=1),
        fem.Function(scales.fine),
        {"end": 1, "steps": 60},
    )
    *_, last = closure.evolve(zero, L, **schedule)
    fine = fine_run(a, L, P, **schedule)
    assert norm(last.resolved - fine.resolved) < 0.02 * norm(fine.resolved)
    monkeypatch.setattr("fevms.lod.reduction._WEAK_ADVECTION", np.inf)
    with pytest.raises(fevms.SolverError, match="unstable"):
        list(closure.evolve(zero, L, **schedule))


def test_the_estimate_sees_the_error_that_a_narrow_pulse_gathers():
    scales, a, _, P = setup(unit_mesh("quadrilateral", 16), "quasi", 1, 2, diffusion=0.01, reaction=0)
    u = fem.Function(scales.fine)
    u.interpolate(lambda x: np.exp(-100 * ((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2)))
    *_, last = fevms.Closure(a, P).evolve(u, end=0.3, steps=20)
    *_, fine = fevms.Evolution(ufl.action(a, u), u, P, end=0.3, steps=20)
    with pytest.warns(UserWarning, match="from the fine run"):
        assert 1 / 3 < last.estimate * norm(fine.total) / norm(last.total - fine.total) < 3


def test_true_growth_is_no_instability():
    scales, a, L, P = setup(unit_mesh("quadrilateral", 8), "quasi", 1, 3, diffusion=0.2, reaction=-12)
    *_, last = fevms.Closure(a, P).evolve(fem.Function(scales.fine), L, end=1, steps=60)
    fine = fine_run(a, L, P, end=1, steps=60)
    assert norm(fine.resolved) > 50 and distance(last.resolved, fine.resolved) < 0.01


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:the closure")
def test_at_any_contrast_the_energy_of_a_symmetric_problem_decays():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("quadrilateral", 8), "quasi", 1), refine=2)
    kappa, initial = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0))), fem.Function(scales.fine)
    pixels = 10 ** np.random.default_rng(4).uniform(-4, 4, (32, 32))
    kappa.interpolate(lambda x: pixels[tuple((32 * x[:2]).astype(int))])
    initial.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    a = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    closure = fevms.Closure(a, fevms.Projector(scales, "weighted", weight=kappa), layers=1)
    sizes = [norm(step.resolved) for step in closure.evolve(initial, end=0.02, steps=40)]
    assert (np.diff(sizes) < 0).all()


def test_an_insulated_body_keeps_the_heat_that_it_is_given():
    scales, _, L, _ = setup(awkward_mesh("triangle", 4), "quasi")
    closure = fevms.Closure(poisson(scales.fine), fevms.Projector(scales, "l2-nodal", bcs=[]), layers=9)
    *_, last = closure.evolve(fem.Function(scales.fine), L, end=3, steps=5)
    assert integral(last.total * ufl.dx) == pytest.approx(3 * 2)  # the source 1 + 3x² has the integral 2


def test_fine_scales_that_cannot_follow_draw_warnings_and_bad_runs_are_refused():
    scales, _, L, P = setup(unit_mesh("triangle", 3), "quasi")
    a, zero = poisson(scales.fine), fem.Function(scales.coarse)
    closure = fevms.Closure(a, P)
    with pytest.warns(UserWarning, match="needs a time of about"):
        (step,) = closure.evolve(zero, L, end=1e-4, steps=1)
    with pytest.warns(UserWarning, match="from the fine run"):
        assert step.estimate > 0.01
    for options, message in (
        ({"end": 1, "steps": 0}, "steps"),
        ({"end": 0, "steps": 1}, "after start"),
        ({"end": 1, "steps": 1, "time": a.constants()[0]}, "one operator"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            closure.evolve(zero, **options)
    with pytest.raises(fevms.InputError, match="initial state"):
        closure.evolve(0.0, end=1, steps=1)
