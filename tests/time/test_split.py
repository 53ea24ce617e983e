"""Split steps, by kept factors and by pressure corrections, against closed forms and the implicit scheme."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, awkward_mesh, norm

import fevms
from fevms.algebra.assembly import assemble_number
from fevms.algebra.vectorized import kernel
from fevms.equations import Coupled, Dirichlet, Flow, Neumann, Slip, Transport
from fevms.errors import ConvergenceError, ResolutionWarning
from fevms.green.splitting import correction, helmholtz, operator
from fevms.meshes import box_domain

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ITERATION = "flexible GMRES on pressure corrections"


@pytest.fixture(autouse=True)
def routes_of_large_problems(monkeypatch):
    monkeypatch.setattr(operator, "ROUGHLY_FROM", 0)
    monkeypatch.setattr(kernel, "LEAST_ENTRIES", 0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def written(equation, refine=1):
    return equation.on(fevms.Scales(equation.coarse_space(), refine=refine, degree=2), warn=False)


def finished(forms, initial=None, **settings):
    if initial is not None:
        forms.u.x.array[:] = initial
    run = forms.evolve(**{"scheme": "split"} | settings)
    run.advance_to(run.end)
    assert not run.report.fallbacks
    return run


def velocity(x, t):
    steady = [x[1] ** 2 + x[0], x[0] ** 2 - x[1], x[0] * x[1]]
    return ufl.cos(3 * t) * ufl.as_vector(steady[: len(x)]) + t * ufl.unit_vector(0, len(x))


def pressure(x, t):
    return ufl.sin(2 * t + 1) * (x[0] - x[1])


def heat(x, t):
    return 1e-6 * ufl.cos(2 * t) * (1 + x[0] * x[1])


def viscosity(x):
    return 0.05 * (1 + x[0])


def stress(x, t):
    return 2 * viscosity(x) * ufl.sym(ufl.grad(velocity(x, t))) - pressure(x, t) * ufl.Identity(len(x))


def rate(function, x, t):
    return ufl.diff(function(x, now := ufl.variable(t)), now)


def heated_channel(cell, thinning=False):
    """A buoyant flow with moving walls and an open end, whose solution lies in the fine space."""
    dimension = 3 if "hedron" in cell else 2
    domain = box_domain(cell, [[0, 0.4, 1], [0, 0.7, 1], [0, 1]][:dimension], WORLD)

    def force(x, t, T):
        u, buoyancy = velocity(x, t), 1e6 * (T - heat(x, t)) * ufl.unit_vector(1, dimension)
        return rate(velocity, x, t) + ufl.grad(u) * u - ufl.div(stress(x, t)) + buoyancy

    def thinned(x, t, T):
        return viscosity(x) * ufl.exp(1e6 * (heat(x, t) - T))

    ends = [Dirichlet(velocity), Neumann(lambda x, t: stress(x, t)[:, 0], on="right")]
    flow = Flow(
        domain,
        viscosity=thinned if thinning else viscosity,
        force=force,
        stress="symmetric",
        conditions=ends,
        initial=velocity,
    )
    carried = Transport(
        domain,
        diffusion=0.1,
        source=lambda x, t: rate(heat, x, t) + ufl.dot(velocity(x, t), ufl.grad(heat(x, t))),
        conditions=[Dirichlet(heat)],
        initial=heat,
    )
    return written(Coupled(flow, T=carried))


def errors(forms, run):
    """Return those of the velocity, the pressure, the heat and the force on the inlet."""
    x, dx = ufl.SpatialCoordinate(forms.scales.fine.mesh), ufl.dx(degree=4)
    force = forms.forces(["left"], run.residual)["left"]
    inlet = ufl.conditional(x[0] < 1e-9, 1, 0) * stress(x, forms.time)[0, 0] * ufl.ds(degree=4)
    exact = velocity(x, forms.time), pressure(x, forms.time), heat(x, forms.time)
    squares = [(found - true) ** 2 * dx for found, true in zip(ufl.split(forms.u), exact, strict=True)]
    distances = np.sqrt([assemble_number(square, WORLD) for square in squares]) * [1, 1, 1e6]
    return np.append(distances, abs(force[0] - assemble_number(inlet, WORLD)))


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", slow("quadrilateral"), slow("tetrahedron"), slow("hexahedron")])
def test_second_order_in_all_fields_and_forces(cell):
    forms = heated_channel(cell)
    initial = forms.u.x.array.copy()
    runs = (finished(forms, initial, end=0.4, steps=steps) for steps in (32, 64))
    coarse, fine = (errors(forms, run) for run in runs)
    assert (fine < 2e-3).all() and (coarse / fine > 3.4).all()


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "order"), [("triangle", 2), ("triangle", 3), ("hexahedron", 2)])
def test_uneven_steps_keep_the_order(cell, order):
    forms = heated_channel(cell)
    initial, found = forms.u.x.array.copy(), []
    for count in (20, 40):
        times = 0.3 * np.cumsum(np.tile([0.42, 0.58], count)) / count
        run = finished(forms, initial, end=0.3, times=times[:-1], time_tolerance=1e-2, order=order)
        found.append(errors(forms, run)[0])
    assert found[0] / found[1] > 0.8 * 2**order


@pytest.mark.slow
def test_a_viscosity_may_depend_on_a_carried_field():
    forms = heated_channel("hexahedron", thinning=True)
    initial = forms.u.x.array.copy()
    coarse, fine = (errors(forms, finished(forms, initial, end=0.1, steps=steps)) for steps in (8, 16))
    assert (fine < 2e-3).all() and (coarse / fine > 3).all()


def vortex(cell, cells=2, turn=0.0, viscosity=0.05, periodic=False):
    """The Taylor–Green vortex in a box that is turned about the z axis, with no change to the flow."""
    dimension = 3 if "hedron" in cell else 2
    axes = [np.linspace(0, np.pi * (1 + periodic), cells + 1)] * dimension
    domain = box_domain(cell, axes, WORLD, periodic=periodic)
    frame = np.eye(dimension)
    frame[:2, :2] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    domain.mesh.geometry.x[:, :dimension] = domain.mesh.geometry.x[:, :dimension] @ frame.T

    def initial(x, scales):
        rotation = fem.Constant(scales.fine.mesh, frame)
        x = rotation.T * x
        own = [ufl.sin(x[0]) * ufl.cos(x[1]), -ufl.cos(x[0]) * ufl.sin(x[1]), 0]
        return rotation * ufl.as_vector(own[:dimension]) * (ufl.cos(x[2]) if dimension == 3 else 1)

    walls = [] if periodic else [Slip()]
    return written(Flow(domain, viscosity=viscosity, convection="skew", conditions=walls, initial=initial))


def energy(forms, run):
    return forms.energies(run.solution)["total"]


def gap(forms, first, second):
    """Return the largest difference in the velocity and in the pressure."""
    masks = forms.P.functionals.fine.masks.values()
    difference = np.abs(first.solution.total.x.array - second.solution.total.x.array)
    return np.max(WORLD.allgather([difference[: len(mask)][mask].max(initial=0) for mask in masks]), axis=0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        ("hexahedron", {"turn": 0.5}),
        slow("hexahedron", {"periodic": True, "cells": 3}),
        slow("hexahedron", {"viscosity": 5.0}),
        slow("tetrahedron", {"turn": 0.5}),
    ],
)
def test_pressure_corrections_give_what_the_factors_give(cell, settings, monkeypatch):
    forms = vortex(cell, **settings)
    initial, schedule = (
        forms.u.x.array.copy(),
        {"end": 0.2 if "viscosity" not in settings else 0.05, "steps": 8},
    )
    iterated = finished(forms, initial, **schedule)
    monkeypatch.setattr(operator, "ROUGHLY_FROM", np.inf)
    factorized, finer = (finished(forms, initial, **schedule | {"steps": steps}) for steps in (8, 32))
    assert ITERATION in iterated.report.routes and ITERATION not in factorized.report.routes
    assert (gap(forms, iterated, factorized) < [0.5, 1] * gap(forms, factorized, finer)).all()


@pytest.mark.parallel
def test_multigrid_takes_the_pressure_and_a_stiff_velocity(monkeypatch):
    forms = vortex("hexahedron", turn=0.5)
    initial = forms.u.x.array.copy()
    plain = finished(forms, initial, end=0.1, steps=4)
    monkeypatch.setattr(correction, "MULTIGRID_FROM", 0)
    monkeypatch.setattr(helmholtz, "_STIFF", 0)
    monkeypatch.setattr(helmholtz, "_VERY_STIFF", 0)
    run = finished(forms, initial, end=0.1, steps=4)
    assert "factorizations" not in run.report.counts and gap(forms, run, plain)[0] < 1e-5


def test_an_iteration_that_fails_is_replaced_by_factors(monkeypatch):
    forms = vortex("hexahedron", turn=0.5)
    initial = forms.u.x.array.copy()
    plain = finished(forms, initial, end=0.1, steps=4)
    monkeypatch.setattr(correction.PressureCorrection, "__call__", lambda _, r: r * (r > 0))
    forms.u.x.array[:] = initial
    run = forms.evolve(end=0.1, steps=4, scheme="split")
    run.advance_to(0.1)
    assert ITERATION in run.report.fallbacks[0] and gap(forms, run, plain)[0] < 1e-5


@pytest.mark.parallel
def test_a_checkpoint_restores_an_iterated_run(tmp_path):
    path, forms = WORLD.bcast(tmp_path / "state"), vortex("hexahedron", turn=0.5)
    initial = forms.u.x.array.copy()
    whole = forms.evolve(end=0.2, steps=8, scheme="split")
    whole.advance_to(0.1)
    whole.save(path)
    whole.advance_to(0.2)
    forms.u.x.array[:] = initial
    resumed = forms.evolve(end=0.2, steps=8, scheme="split")
    resumed.restore(path)
    resumed.advance_to(0.2)
    assert gap(forms, whole, resumed).max() < 1e-11


@pytest.mark.slow
def test_galerkin_steps_iterate_on_the_coarse_space(monkeypatch):
    forms = vortex("hexahedron", cells=3)
    initial = forms.u.x.array.copy()
    iterated = finished(forms, initial, end=0.2, steps=8, galerkin=True)
    implicit = finished(forms, initial, end=0.2, steps=8, galerkin=True, scheme="implicit")
    assert ITERATION in iterated.report.routes and gap(forms, iterated, implicit).max() < 1e-3


@pytest.mark.slow
def test_implicit_steps_iterate_to_the_same_state(monkeypatch):
    forms = vortex("hexahedron")
    initial = forms.u.x.array.copy()
    factorized = finished(forms, initial, end=0.4, steps=8, scheme="implicit")
    monkeypatch.setattr(operator, "SHARPLY_FROM", 0)
    iterated = finished(forms, initial, end=0.4, steps=8, scheme="implicit")
    assert iterated.report.counts["Krylov steps"] > 2 * factorized.report.counts["Krylov steps"]
    assert gap(forms, iterated, factorized)[0] < 1e-9


def test_a_steady_state_is_that_of_the_steady_equation():
    def force(x):
        return 3 * ufl.as_vector([x[1] ** 2, -x[0]])

    forms = written(Flow(awkward_mesh("quadrilateral", 2), viscosity=0.5, force=force))
    with pytest.warns(ResolutionWarning, match="their error"):  # of the way there
        last = finished(forms, end=3, steps=60).solution.total
    forms.u.x.array[:] = 0
    steady = forms.solve().total
    assert norm(last - steady) < 1e-9 * norm(steady)


def test_a_tolerance_keeps_the_courant_number():
    """A faint wave in a stream: its error alone would allow steps that are unstable."""
    domain = box_domain("quadrilateral", [np.linspace(0, 2 * np.pi, 4)] * 2, WORLD, periodic=True)
    forms = written(Flow(domain, viscosity=1e-3, initial=lambda x: [1, 1e-6 * ufl.sin(x[0])]))
    run = finished(forms, end=20, time_tolerance=1e-3)
    wave = np.sqrt(assemble_number(forms.u[1] ** 2 * ufl.dx, WORLD) / (2 * np.pi**2))
    assert 100 < run.step < 200 and not run.rejected and wave == pytest.approx(1e-6 * np.exp(-0.02), rel=0.05)


def test_even_steps_say_that_they_are_too_long_before_they_blow_up():
    forms = vortex("quadrilateral", cells=4, viscosity=1e-3)
    with pytest.warns(ResolutionWarning, match="too long for split steps"), pytest.raises(ConvergenceError):
        finished(forms, end=100, steps=300)


@pytest.mark.parallel
def test_the_drain_of_a_step_tends_to_that_of_the_instant():
    forms = vortex("quadrilateral", cells=2, viscosity=0.1, periodic=False)
    initial, gaps = forms.u.x.array.copy(), []
    for steps in (8, 16):
        run = finished(forms, initial, end=0.4, steps=steps)
        coarse = WORLD.allreduce(run._drain_shares().sum())
        assert run._balance._form is not None
        gaps.append(
            np.abs(np.array([coarse, run.closure_term(at_instant=False).drain]) - run.closure_term().drain)
        )
    assert gaps[0][1] / gaps[1][1] > 3 and gaps[1].max() < 1e-2 * abs(coarse)


@pytest.mark.parallel
def test_the_quick_drain_of_an_implicit_step_is_that_of_its_closure_term():
    forms = vortex("quadrilateral", cells=2, viscosity=0.1, periodic=False)
    for _ in (run := forms.evolve(end=0.3, steps=3, tolerance=1e-3)):
        assert WORLD.allreduce(run._drain_shares().sum()) == pytest.approx(run.closure_term().drain, rel=1e-9)
    assert run._balance._form is not None
