"""Coarse runs, their comparison with the fine solution, and what they refuse."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, awkward_mesh, distance

import fevms
from fevms import models
from fevms.equations import Dirichlet, Flow, Transport
from fevms.meshes import box_domain

pytestmark = pytest.mark.filterwarnings("ignore::fevms.ResolutionWarning")
STEPS = {"end": 0.2, "steps": 10}
SHOCK = {"end": 0.4, "steps": 20}


def burgers(refine=2):
    line = box_domain("interval", [np.linspace(0, 1, 13)], WORLD, periodic=True)
    wave = lambda x: 0.3 + ufl.sin(2 * np.pi * x[0])  # noqa: E731
    equation = Transport(line, diffusion=0.01, velocity=lambda u: u, initial=wave)
    return equation.on(fevms.Scales(equation.coarse_space(), refine=refine, degree=2), "l2-nodal", warn=False)


@pytest.mark.parallel
def test_a_comparison_gives_what_the_closure_term_judges_and_the_constant_that_fits():
    forms = burgers()
    ranking = models.compare(
        forms, {"eddy": models.Smagorinsky(0.3), "m": "exact", "none": "galerkin"}, **SHOCK
    )
    assert next(iter(ranking)) == "m" and ranking["m"].error < 1e-10
    assert np.isnan(ranking["none"].correlation) and ranking["none"].drain == 0

    forms, sums = burgers(), np.zeros(2)
    run = forms.evolve(**SHOCK)
    ubar, v = run.closure_term().resolved, ufl.TestFunction(forms.scales.fine)
    eddy = 2 * (0.3 / 12) ** 2 * np.sqrt(2) * abs(ubar.dx(0)) * ubar.dx(0) * v.dx(0) * ufl.dx
    mass = ufl.TrialFunction(forms.scales.fine) * v * ufl.dx
    for _ in run:
        term = run.closure_term()
        own = fevms.galerkin(mass, eddy, forms.P)
        sums += [WORLD.allreduce(fem.assemble_scalar(fem.form(own * f * ufl.dx))) for f in (term.field, own)]
    score = ranking["eddy"]
    assert (score.term_error, score.correlation) == pytest.approx(term.judge(eddy))
    assert score.best_constant == pytest.approx(0.3 * np.sqrt(sums[0] / sums[1]))
    assert ranking["m"].drain == pytest.approx(term.drain)
    plain = burgers().evolve(**SHOCK, galerkin=True).advance_to(0.4).resolved
    assert plain.x.array == pytest.approx(ranking.runs["none"].resolved.x.array, abs=1e-9)


@pytest.mark.parallel
def test_rough_data_are_integrated_as_on_the_fine_mesh_and_the_steps_do_not_touch_it(monkeypatch):
    def inclusion(x):
        return ufl.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2 < 0.07, 1.0, 0.01)

    def source(x, t):
        return ufl.cos(3 * t) * ufl.exp(-300 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2))

    equation = Transport(awkward_mesh("triangle", 3), diffusion=inclusion, source=source)
    forms = equation.on(fevms.Scales(equation.coarse_space(), refine=3, degree=2), warn=False)
    run = models.CoarseRun(forms, "galerkin", **STEPS)
    expected = forms.evolve(**STEPS, galerkin=True).advance_to(0.2).resolved
    monkeypatch.setattr(forms.scales.nesting, "require_form", None)
    assert distance(run.solve(), expected) < 1e-11


@pytest.mark.parallel
def test_a_state_survives_a_restart(folder):
    whole, first, second = (models.CoarseRun(burgers(), "orthogonal", **STEPS) for _ in range(3))
    first.advance(0.1)
    first.save(folder / "state")
    second.restore(folder / "state")
    assert second.solve().x.array == pytest.approx(whole.solve().x.array, abs=1e-9)

    def memory(resolved, v):
        resolved.keep(before := resolved.state(), resolved.u)
        return before * v

    other = models.CoarseRun(burgers(), memory, **STEPS)
    with pytest.raises(fevms.InputError, match="is of the model orthogonal"):
        other.restore(folder / "state")


def test_a_model_of_your_own_sees_the_rate_and_the_step():
    def decay(scales):
        u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
        u.x.array[:] = 1
        return (u * v + u.dx(0) * v.dx(0)) * ufl.dx, u, fevms.Projector(scales, "l2-nodal", bcs=[])

    def heavier(resolved, v):  # With it, (1 + 50 Δt) ∂u/∂t + u = 0.
        return 50 * resolved.time_step * resolved.rate * v

    line = box_domain("interval", [np.linspace(0, 1, 4)], WORLD).mesh
    forms = models.OwnForms(decay, fevms.Scales(fem.functionspace(line, ("Lagrange", 1)), refine=1))
    run = models.CoarseRun(forms, heavier, **STEPS)
    assert run.solve().x.array == pytest.approx(np.exp(-0.1), rel=1e-5)
    assert run.drain == pytest.approx(-np.exp(-0.2) / 2, rel=1e-3)
    with pytest.raises(fevms.InputError, match="supg: it needs a velocity"):
        models.CoarseRun(forms, "supg", **STEPS)


@pytest.mark.parallel
def test_a_blow_up_is_a_result_and_the_others_go_on():
    def sharpening(resolved, v):
        return -2 * resolved.u.dx(0) * v.dx(0)

    ranking = models.compare(burgers(), [sharpening, "galerkin"], end=0.1, steps=50, scheme="split")
    assert list(ranking) == ["galerkin", "sharpening"] and ranking["galerkin"].error < 0.5
    assert 0 < ranking["sharpening"].failed_at < 0.1 and np.isnan(ranking["sharpening"].error)
    assert "blew up at t = " in str(ranking)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "words", "is_dated"),
    [
        (lambda resolved, v: ufl.grad(v), "has the shape", False),
        (lambda resolved, v: resolved.u**2, "linear in the test function", False),
        ("wale", "model of a flow", False),
        (lambda resolved, v: ufl.sqrt(resolved.u) * v, "not finite", True),
        (models.Learned(lambda rows: rows[:, :3]), "returned the shape", True),
        (
            models.Learned(lambda rows: np.where(WORLD.rank == WORLD.size - 1, np.nan, 0 * rows[:, 0])),
            "not finite",
            True,
        ),
    ],
)
def test_a_faulty_model_is_named_on_every_rank(model, words, is_dated):
    with pytest.raises(fevms.InputError, match=words) as caught:
        models.CoarseRun(burgers(), model, name="mine", **STEPS).solve()
    assert caught.value.key == "mine" and (caught.value.time is not None) == is_dated


@pytest.mark.parallel
def test_the_exact_flux_and_the_exact_shares_give_back_the_closure_term():
    forms = burgers()
    problem = models.CoarseProblem(forms)
    for conserve in (True, False):
        data = models.TrainingData(problem, models.Learned(layers=2, conserve=conserve))
        run = forms.evolve(end=0.0)
        term = run.closure_term()
        data.add(term if conserve else term.samples())
        oracle = models.Learned(
            lambda rows, data=data: data.outputs[
                np.abs(rows[:, None] - data.inputs).sum(axis=2).argmin(axis=1)
            ],
            layers=2,
            conserve=conserve,
        )
        comparison = models.Comparison(problem, {"oracle": oracle}, end=0.0)
        comparison.observe(run)
        assert comparison["oracle"].term_error < 1e-8


@pytest.mark.parallel
def test_any_flux_conserves():
    run = models.CoarseRun(burgers(), models.Learned(lambda rows: 0.05 * np.sin(7 * rows[:, 0])), **STEPS)
    assert fevms.evaluate(run.solve(), np.arange(12) / 12).mean() == pytest.approx(0.3, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_inputs_hold_the_field_at_the_stated_places_on_any_ranks_and_across_seams(cell):
    def wave(x):
        return np.sin(2 * np.pi * x[0]) + x[1] ** 2

    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        axes = [np.array([0, 0.2, 0.45, 0.8, 1]), np.linspace(0, 1, 4)]
        equation = Transport(box_domain(cell, axes, comm, periodic=["x"]), diffusion=1.0, conditions=[])
        forms = equation.on(fevms.Scales(equation.coarse_space()), "l2-nodal", warn=False)
        forms.u.interpolate(wave)
        data = models.TrainingData(forms, models.Learned(layers=2, features=lambda resolved: [resolved.u]))
        data.add(fevms.ClosureTerm(forms.F, forms.u, forms.P))
        found.append(data.inputs)
    assert found[0] == pytest.approx(found[1], abs=1e-12)
    column = dict(zip(data.input_columns, data.inputs.T, strict=True))
    corners = np.empty((len(data.inputs), 3 if cell == "triangle" else 4, 2))
    domain = equation.domain.mesh
    corners[domain.topology.original_cell_index] = domain.geometry.x[domain.geometry.dofmaps[0], :2]
    count = 10 if cell == "triangle" else 17
    for member in range(count):
        for node in range(corners.shape[1]):
            offsets = np.array([column[f"{axis} at vertex {node} of cell {member}"] for axis in "xy"])
            assert np.abs(offsets).max() < 0.9
            assert column[f"u at node {node} of cell {member}"] == pytest.approx(
                wave(corners.mean(axis=1).T + offsets)
            )
    assert sum(column[f"cell {i} exists"] == 0 for i in range(1, corners.shape[1] + 1)).sum() == 8
    assert column["feature 0"] == pytest.approx(wave(corners.T).mean(axis=0))


@pytest.mark.slow
def test_newton_starts_an_eddy_viscosity_from_rest_and_the_force_balances():
    channel = box_domain(
        "quadrilateral", [np.linspace(0, 1, 4), np.linspace(-1, 1, 33)], WORLD, periodic=["x"]
    )
    equation = Flow(channel, viscosity=0.01, force=[1.0, 0.0], conditions=[Dirichlet([0.0, 0.0], on="all")])
    run = models.CoarseRun(
        equation.on(fevms.Scales(equation.coarse_space()), warn=False), models.Smagorinsky(0.5)
    )
    # (ν + l²|u_y|)|u_y| = |y|, and u(0) is the integral of |u_y| from 0 to 1.
    square = 0.25 * (1 / 3) * (1 / 16) / 4
    middle = ((0.01**2 + 4 * square) ** 1.5 - 0.01**3) / (12 * square**2) - 0.01 / (2 * square)
    assert fevms.evaluate(run.solve(), [[0.5, 0.0]])[0, 0] == pytest.approx(middle, rel=1e-3)
    assert run.problem.forms.forces(["top"], run.residual)["top"][0] == pytest.approx(1.0)


def test_fluxes_of_a_coarse_run_never_leave_out_the_model():
    rod = box_domain("interval", [[0, 0.3, 0.5, 0.8, 1]], WORLD)
    layer = Transport(rod, diffusion=0.02, velocity=1, source=1)
    run = models.CoarseRun(layer.on(fevms.Scales(layer.coarse_space()), warn=False), "supg")
    assert run.problem.forms.fluxes(["right"], run.residual)["right"] == pytest.approx(0.02 - 1)
    with pytest.raises(fevms.InputError, match="pass the run's residual"):
        run.problem.forms.fluxes(["right"])


def test_a_comparison_refuses_a_fine_run_of_another_problem():
    forms = burgers()
    for key, value in {"mass": 2 * forms.mass, "update": print, "galerkin": True}.items():
        with pytest.raises(fevms.InputError, match="another problem") as refusal:
            models.compare(forms, ["galerkin"], **STEPS, **{key: value})
        assert refusal.value.key == key
    with pytest.raises(fevms.InputError, match="Give an end"):
        models.compare(forms, ["galerkin"], steps=3)


@pytest.mark.parametrize("model", [lambda resolved, v: v * v, lambda resolved, v: v + resolved.u])
def test_a_term_that_is_not_linear_in_the_test_function_is_refused_as_that(model):
    with pytest.raises(fevms.InputError, match="linear in the test function"):
        models.CoarseRun(burgers(), model, **STEPS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fevms.AccuracyWarning")
def test_a_step_without_a_solution_is_shortened_until_the_model_blows_up():
    ring = box_domain("interval", [np.linspace(0, 1, 5)], WORLD, periodic=True)
    level = Transport(ring, diffusion=1, initial=1)
    forms = level.on(fevms.Scales(level.coarse_space(), refine=1, degree=2))
    with pytest.raises(fevms.ConvergenceError, match="blow up") as failure:  # u = 1/(1 − t)
        models.CoarseRun(forms, lambda resolved, v: -(resolved.u**2) * v, end=2, steps=20).solve()
    assert failure.value.time == pytest.approx(1, abs=0.1)
