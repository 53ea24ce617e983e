"""What a flow means: its stress, its open ends, its energy and its flow rate."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support import WORLD, integral, norm

import fevms
from fevms.equations import Dirichlet, Flow, Neumann, Open, Slip, Transport
from fevms.errors import InputWarning
from fevms.meshes import Domain, box_domain

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.parallel]


def written(flow, refine=0, degree=2):
    return flow.on(fevms.Scales(flow.coarse_space(), refine=refine, degree=degree))


def channel(periodic=()):
    return box_domain("triangle", [[0, 0.5, 1.2, 2], [0, 0.3, 0.6, 1]], WORLD, periodic=periodic or False)


def speed(forms, function, point=(1, 0.5)):
    return fevms.evaluate(forms.fields["u"].function(function), point)[0, 0]


def turning(x):
    return ufl.as_vector([0.5 - x[1], x[0] - 1])


def test_a_turning_fluid_has_no_stress_whatever_its_viscosity():
    given = {"viscosity": lambda x: 1 + 9 * x[0] * x[1], "inertia": False}
    conditions = [Dirichlet(turning, on=["left", "top"])]
    forms = written(Flow(channel(), stress="symmetric", conditions=conditions, **given))
    solution = forms.solve()
    assert (
        norm(forms.fields["u"].of(forms.u) - turning(ufl.SpatialCoordinate(forms.scales.fine.mesh))) < 1e-11
    )
    np.testing.assert_allclose(forms.forces(["top"])["top"], 0, atol=1e-10)
    quantities = forms.quantities(solution)
    assert quantities["dissipation"]["total"] == pytest.approx(0, abs=1e-12)
    assert quantities["enstrophy"] == pytest.approx({"resolved": 4, "unresolved": 0, "total": 4})
    with pytest.warns(InputWarning, match='viscosity varies.*stress = "symmetric"'):
        written(Flow(channel(), **given))


def test_a_curved_slip_wall_lets_a_fluid_turn_with_the_symmetric_stress():
    ring = box_domain("triangle", [np.linspace(1, 2, 3), np.linspace(0, 1, 17)], WORLD)
    x = ring.mesh.geometry.x
    x[:, :2] = x[:, :1] * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])]) + [1, 0.5]
    conditions = [Slip(on="right"), Dirichlet(turning, on=["left", "top", "bottom"])]
    forms = written(Flow(ring, viscosity=1, inertia=False, stress="symmetric", conditions=conditions))
    point = np.array([1, 0.5]) + 1.95 * np.array([np.cos(0.5), np.sin(0.5)])
    assert speed(forms, forms.solve().total, point) == pytest.approx(0.5 - point[1], rel=5e-3)
    frictionless = written(
        Flow(ring, viscosity=1, inertia=False, stress="symmetric", conditions=conditions[:1])
    )
    with pytest.warns(fevms.AccuracyWarning, match="rigid rotation"):
        frictionless.solve()


def test_the_force_on_a_moving_wall_comes_from_the_whole_stress():
    for velocity, shear in ((turning, 0), (lambda x: ufl.as_vector([x[1], 2 * x[0]]), 9)):
        forms = written(Flow(channel(), viscosity=3, inertia=False, conditions=[Dirichlet(velocity)]))
        forms.solve()
        forces = forms.forces(["top", "right"])
        np.testing.assert_allclose(
            [forces["top"], forces["right"]], [[-2 * shear, 0], [0, -shear]], atol=1e-9
        )


def test_a_wall_inside_a_flow_is_said_to_leak():
    coarse = channel().mesh
    gate = mesh.locate_entities(coarse, 1, lambda x: np.isclose(x[0], 0.5))
    flow = Flow(
        Domain(coarse, facets={"gate": gate}), viscosity=1, conditions=[Dirichlet(), Dirichlet(on="gate")]
    )
    with pytest.warns(InputWarning, match=r"conditions\[1\] is a wall inside the domain"):
        flow.problem(fevms.Scales(flow.coarse_space()))


def test_skew_inertia_makes_no_energy_and_open_ends_let_none_in():
    def power(**given):
        flow = Flow(
            channel(), viscosity=1, initial=lambda x: [1 + x[0] * x[1], 0], convection="skew", **given
        )
        forms = written(flow)
        return integral(ufl.action(forms.explicit, forms.u))

    # The flow brings in ½∫u³ = 1/2 on the left, and takes out 5 on the right.
    assert power(conditions=[]) == pytest.approx(5 - 1 / 2)
    assert power(conditions=[Open()]) == pytest.approx(5)


def test_an_open_end_holds_the_total_pressure_and_a_traction_is_blamed():
    # Between slip walls, a reservoir at the pressure 2 speeds the fluid up to Torricelli's √(2·2).
    walls = Slip(on=["top", "bottom"])
    forms = written(Flow(channel(), viscosity=0.01, conditions=[walls, Open([2, 0], on="left")]))
    run = forms.evolve(end=4, steps=80, order=3)
    *_, last = run
    assert speed(forms, last.total) == pytest.approx(2 * np.tanh(2), rel=1e-4)
    pressure = 2 - 2 * np.tanh(2) ** 2
    assert forms.forces(["left"], run.residual)["left"][0] == pytest.approx(-pressure, rel=1e-2)
    forms = written(Flow(channel(), viscosity=0.01, conditions=[walls, Neumann([2, 0], on="left")]))
    with pytest.warns(InputWarning, match="fluid enters where a traction is given"):
        list(forms.evolve(end=1, steps=2))


@pytest.mark.parametrize("inertia", [False, True])
def test_a_steady_flow_rate_takes_the_force_of_poiseuille(inertia):
    forms = written(
        Flow(channel(["x"]), viscosity=0.01, force=[1e-5, 0], mean_velocity=[0.02, 0], inertia=inertia)
    )
    solution = forms.solve()
    assert speed(forms, solution.total) == pytest.approx(0.03)
    assert speed(forms, forms.galerkin()) == pytest.approx(0.03)
    np.testing.assert_allclose(forms.driving_force, [12 * 0.01 * 0.02 - 1e-5, 0], atol=1e-12)
    assert forms.quantities(solution)["dissipation"]["total"] == pytest.approx(2 * 0.12 * 0.02**2)


@pytest.mark.parametrize(
    ("periodic", "given", "message"),
    [
        ([], {"mean_velocity": [1, 0]}, "only a periodic flow"),
        (["x"], {"mean_velocity": [1, 1]}, "along the periodic directions"),
        (["x"], {"mean_velocity": lambda x: [x[1], 0]}, "not on the position"),
        (["x", "y"], {"mean_velocity": [1, 0]}, "nothing holds this steady flow back"),
        (["x"], {"conditions": [Dirichlet(on="left")]}, "periodic side"),
        ([], {"stress": "full"}, 'stress: .* "gradient" or "symmetric"'),
    ],
)
def test_bad_flows_are_refused(periodic, given, message):
    with pytest.raises(fevms.InputError, match=message):
        written(Flow(channel(periodic), viscosity=1, inertia=False, **given)).solve()


def rising_channel(**given):
    """u = (1 + sin t)·6y(1 − y), which takes the further uniform force 1.2 (1 + sin t)."""

    def profile(x):
        return ufl.as_vector([6 * x[1] * (1 - x[1]), 0])

    return Flow(
        channel(["x"]),
        viscosity=0.1,
        force=lambda x, t: ufl.cos(t) * profile(x),
        mean_velocity=lambda t: [1 + ufl.sin(t), 0],
        **{"initial": profile} | given,
    )


@pytest.mark.parametrize("scheme", [pytest.param("implicit", marks=pytest.mark.slow), "split"])
def test_a_flow_rate_is_kept_in_time_and_through_a_restart(scheme, folder):
    forms = written(rising_channel(), degree=3)
    settings = {"end": 0.4, "steps": 20, "scheme": scheme}
    plain, run = forms.evolve(galerkin=True, **settings), forms.evolve(**settings)
    np.testing.assert_allclose(forms.driving_force, [1.2, 0], atol=1e-8)
    for solution, coarse in zip(run, plain, strict=True):
        mean = 1 + np.sin(solution.time)
        assert forms.integral(solution)["total"][0] == pytest.approx(2 * mean, rel=1e-8)
        assert forms.integral(coarse)["total"][0] == pytest.approx(2 * mean, rel=1e-8)
        assert forms.driving_force[0] == pytest.approx(1.2 * mean, rel=1e-3)
        assert forms.forces(["all"], run.residual)["all"][0] == pytest.approx(2.4 * mean, rel=1e-3)
    run.save(folder / "state")
    again = written(rising_channel(), degree=3)
    again.evolve(**settings).restore(folder / "state")
    np.testing.assert_allclose(again.driving_force, forms.driving_force, atol=1e-12)


def test_a_flow_rate_from_rest_starts_with_an_impulse():
    flow = rising_channel(initial=None)
    forms = flow.on(fevms.Scales(flow.coarse_space(), degree=3), warn=False)
    run = forms.evolve(end=0.05, time_tolerance=1e-3)
    *_, last = run
    assert run.step < 40 and forms.integral(last)["total"][0] == pytest.approx(2 + 2 * np.sin(0.05))


def still_water(force):
    return written(Flow(channel(), viscosity=1e-6, force=force, inertia=False), refine=1)


def test_a_velocity_that_the_pressures_error_drives_is_warned_of():
    def stratified(x):
        return ufl.as_vector([0, -ufl.exp(-x[1])])

    with pytest.warns(fevms.ResolutionWarning, match="mostly error.*hydrostatic"):
        still_water(stratified).solve()
    with pytest.warns(fevms.ResolutionWarning, match="mostly error") as caught:
        still_water(stratified).evolve(end=1, steps=8).advance_to(1)
    first, worst = (each.message.severity for each in caught)
    assert worst == pytest.approx(8 * first, rel=0.01)
    balanced = still_water([0, -9.81])
    assert speed(balanced, balanced.solve().total) == pytest.approx(0, abs=1e-8)


def test_a_run_warns_of_its_peclet_number_at_first_and_at_its_worst():
    rod = box_domain("interval", [np.linspace(0, 1, 5)], WORLD)
    forms = written(Transport(rod, diffusion=1e-3, velocity=lambda t: [2 - (2 * t - 1) ** 2]))
    with pytest.warns(fevms.ResolutionWarning, match="Péclet") as caught:
        forms.evolve(end=1, steps=10).advance_to(1)
    assert [each.message.severity for each in caught] == pytest.approx([1.36 * 62.5, 2 * 62.5])
