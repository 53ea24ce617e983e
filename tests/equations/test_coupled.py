"""Coupled fields and declared equations from Python, against closed forms and the fields on their own."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, awkward_mesh, norm

import fevms
from fevms.equations import Coefficient, Coupled, Dirichlet, Equation, Flow, Neumann, Robin, Transport
from fevms.errors import InputWarning
from fevms.meshes import box_domain

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rod(cells=4):
    return box_domain("interval", [np.linspace(0, 1, cells + 1)], WORLD)


def written(equation, projector=None, refine=1, degree=3):
    scales = fevms.Scales(equation.coarse_space(projector=projector), refine=refine, degree=degree)
    return equation.on(scales, projector)


def at(forms, name, function, points):
    return fevms.evaluate(forms.fields[name].function(function), points)


def velocity(x):
    return ufl.as_vector([x[1] ** 2 + x[0], x[0] ** 2 - x[1]])


def heated_flow(domain, unit=1.0):
    """The velocity above, p = x − y and T = unit·(1 + xy), with a viscosity and a force that T changes."""

    def heat(x):
        return 1 + x[0] * x[1]

    def force(x, T):
        u, nu = velocity(x), 1 + heat(x)
        balance = ufl.grad(u) * u - ufl.div(2 * nu * ufl.sym(ufl.grad(u))) + ufl.as_vector([1, -1])
        return balance + ufl.as_vector([0, 3 * (T / size - heat(x))])

    size = fem.Constant(domain, unit)
    flow = Flow(
        domain,
        viscosity=lambda scales, T: 1 + T / scales.to_fine(size),
        force=lambda x, T, scales: ufl.replace(force(x, T), {size: scales.to_fine(size)}),
        stress="symmetric",
        conditions=[Dirichlet(velocity)],
    )

    def scaled(function):
        return lambda x, scales: scales.to_fine(size) * function(x)

    carried = Transport(
        domain,
        diffusion=lambda x: 2 + x[0],
        source=scaled(lambda x: ufl.dot(velocity(x), ufl.grad(heat(x))) - x[1]),
        conditions=[Dirichlet(scaled(heat))],
        exact=scaled(heat),
    )
    return Coupled(flow, T=carried)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e9])
def test_heat_in_a_flow_is_exact_in_any_unit(unit):
    forms = written(heated_flow(awkward_mesh("triangle"), unit), refine=0)
    solution = forms.solve()
    x = ufl.SpatialCoordinate(forms.scales.fine.mesh)
    assert forms.error(solution.total, "T") < 1e-9 * unit
    assert norm(forms.fields["u"].of(solution.total) - velocity(x)) < 1e-9
    assert forms.integral(solution, "T")["total"] == pytest.approx(1.25 * unit)
    assert forms.fluxes(["all"], field="T")["all"] == pytest.approx(unit / 2)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["h10", pytest.param("weighted", marks=pytest.mark.slow)])
def test_a_field_beside_a_flow_is_projected_as_it_would_be_alone(name):
    domain, rng = awkward_mesh("triangle"), np.random.default_rng(WORLD.rank)
    flow, heat = Flow(domain, viscosity=1), Transport(domain, diffusion=lambda x: 2 + x[0], conditions=[])
    forms = written(Coupled(flow, T=heat), {"T": name}, refine=0)
    alone = heat.on(fevms.Scales(heat.coarse_space(2, name), degree=3), name)
    stokes = written(flow, refine=0)
    points = [[0.3, 0.4], [0.8, 0.15]]

    def everything(x):
        return ufl.as_vector([x[1] ** 5, x[0] ** 3 * x[1], x[0] ** 4, (x[0] * x[1]) ** 2])

    def projected(forms, entries):
        whole = everything(ufl.SpatialCoordinate(forms.scales.fine.mesh))
        return fevms.evaluate(
            forms.P(whole[3] if entries == 1 else ufl.as_vector(list(whole)[:entries])), points
        )

    expected = np.column_stack([projected(stokes, 3), projected(alone, 1)])
    np.testing.assert_allclose(projected(forms, 4), expected, atol=1e-8)

    load = fem.Function(forms.scales.fine)
    load.x.array[:] = rng.standard_normal(len(load.x.array))
    load.x.scatter_forward()
    v = ufl.TestFunction(forms.scales.fine)
    residual = (load[0] * v[0] + load[3] * v[3]) * ufl.dx
    fine_scales = fevms.FineScaleGreen(forms.a + forms.mass, forms.P)(residual)
    assert norm(forms.P(fine_scales)) < 1e-9 * norm(fine_scales)


@pytest.mark.parallel
@pytest.mark.parametrize("projectors", [None, {"A": "quasi", "B": "energy"}])
def test_linear_species_exchange_through_sources_and_walls(projectors):
    # A = 1 + x and B = x³ + 2 solve these.
    domain = rod()
    species = Coupled(
        A=Transport(
            domain, diffusion=1, conditions=[Dirichlet(1, on="left"), Neumann(lambda B: B / 3, on="right")]
        ),
        B=Transport(
            domain,
            diffusion=2,
            source=lambda A: 12 * (1 - A),
            conditions=[Robin(1, lambda A: 4.5 * A, on="right"), Dirichlet(2, on="left")],
        ),
    )
    forms = written(species, projectors)
    solution = forms.solve()
    assert forms.linear and list(forms.fields) == ["A", "B"]
    np.testing.assert_allclose(fevms.evaluate(solution.total, [0.3])[0], [1.3, 2.027])
    assert forms.fluxes(["left", "right"], field="B") == pytest.approx({"left": 0, "right": 6}, abs=1e-10)
    term = fevms.ClosureTerm(forms.F, forms.u, forms.P)
    assert sum(forms.drains(term, solution).values()) == pytest.approx(term.drain, abs=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-10])
def test_a_wall_holds_one_field_to_a_function_of_another(unit):
    # A = x + y and B = unit·A², which takes the source −4·unit.
    domain = awkward_mesh("triangle")
    species = Coupled(
        A=Transport(domain, diffusion=1, conditions=[Dirichlet(lambda x: x[0] + x[1])]),
        B=Transport(domain, diffusion=1, source=-4 * unit, conditions=[Dirichlet(lambda A: unit * A**2)]),
    )
    forms = written(species, refine=0, degree=2)
    assert at(forms, "B", forms.solve().total, [0.3, 0.6]) == pytest.approx(0.81 * unit, rel=1e-9, abs=0)
    assert forms.fluxes(["all"], field="B")["all"] == pytest.approx(4 * unit, rel=1e-9, abs=0)


@pytest.mark.parallel
def test_capacities_may_follow_a_field_or_be_zero():
    # (1 + A) dA/dt = 1 gives A = √(1 + 2t) − 1, and B = A² at every instant.
    domain, insulated = rod(), {"diffusion": 1, "conditions": []}
    forms = written(
        Coupled(
            A=Transport(domain, capacity=lambda u: 1 + u, source=1, **insulated),
            B=Transport(domain, capacity=0, reaction=1, source=lambda A: A**2, **insulated),
        )
    )
    assert forms.fields["B"].capacity is None
    *_, last = forms.evolve(end=4, steps=100, order=3)
    np.testing.assert_allclose(fevms.evaluate(last.total, [0.3])[0], [2, 4], rtol=1e-4)


@pytest.mark.parametrize("capacity", [0, lambda x: ufl.conditional(x[0] < 0.5, 1, 0)])
def test_split_steps_extrapolate_nothing_of_a_field_that_lacks_a_time_derivative(capacity):
    domain = rod()
    steady = {
        "velocity": 40,
        "source": 40,
        "conditions": [Dirichlet(lambda x: x[0])],
        "initial": lambda x: x[0],
    }
    clock = Transport(domain, diffusion=1, source=1, conditions=[])
    forms = written(Coupled(A=clock, B=Transport(domain, diffusion=1, capacity=capacity, **steady)))
    *_, last = forms.evolve(end=1, steps=40, scheme="split")
    np.testing.assert_allclose(fevms.evaluate(last.total, [0.8])[0], [1, 0.8])


def test_a_field_moves_with_the_flow_unless_it_has_a_velocity():
    domain = box_domain("triangle", [np.linspace(0, 1, 3)] * 2, WORLD)
    fields = {"T": Transport(domain, diffusion=1), "C": Transport(domain, diffusion=1, velocity=0.0)}
    forms = written(Coupled(Flow(domain, viscosity=1), **fields), refine=0, degree=2)
    forms.u.x.array[:] = 1
    assert norm(forms.fields["T"].velocity) == pytest.approx(np.sqrt(2))
    assert not forms.fields["C"].velocity.value.any()


@pytest.mark.parallel
def test_an_inlet_without_a_value_of_the_carried_field_draws_a_warning():
    domain = box_domain("triangle", [np.linspace(0, 1, 3)] * 2, WORLD)
    flow = Flow(domain, viscosity=1, initial=[2, 0])
    heat = Transport(domain, diffusion=0.01, conditions=[Dirichlet(1, on="top")])
    with pytest.warns(InputWarning, match="enters where T has no condition, at a Péclet number of 200"):
        written(Coupled(flow, T=heat), refine=0, degree=2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d, one: Coupled(x=one), "cannot be called 'x'"),
        (lambda d, one: Coupled(one, B=Transport(rod(), diffusion=1)), "one coarse mesh"),
        (lambda d, one: written(Coupled(A=one, B=one), "l2"), 'coupled field A needs .* not "l2"'),
        (lambda d, one: written(Coupled(A=one), {"B": "h10"}), "no field 'B'"),
        (lambda d, one: Coupled(A=one, B=one).on(fevms.Scales(one.coarse_space())), "coarse_space"),
        (
            lambda d, one: written(Coupled(A=one, B=Transport(d, diffusion=1, capacity=-1))),
            "B.capacity: .* neg",
        ),
        (lambda d, one: written(Coupled(A=one, B=Transport(d, diffusion=lambda C: C))), "among .* A, B"),
        (lambda d, one: written(Coupled(A=one, B=one)).fluxes(["all"], field="u"), "Name one of A, B"),
    ],
)
def test_bad_couplings_are_refused(make, message):
    domain = rod()
    with pytest.raises(fevms.InputError, match=message):
        make(domain, Transport(domain, diffusion=1))


class Cubic(Equation):
    """−∇·(diffusion ∇u) + u³ = source."""

    coefficients = Coefficient("diffusion", required=True, sign="positive"), Coefficient("source", default=0)
    diffusivity = "diffusion"

    def residual(self, u, v, terms):
        diffusion = terms["diffusion"] * ufl.dot(ufl.grad(u), ufl.grad(v))
        return (diffusion + (u**3 - terms["source"]) * v) * terms.dx

    def quantities(self, u, terms):
        return {"quartic": u**4}


@pytest.mark.parallel
def test_a_declared_equation_gets_its_conditions_outputs_and_checks():
    domain = rod()
    conditions = [Dirichlet(1, on="left"), Robin(1, 4, on="right")]
    forms = written(Cubic(domain, diffusion=2, source=lambda x: (1 + x[0]) ** 3, conditions=conditions))
    solution = forms.solve()
    assert not forms.linear and at(forms, "u", solution.total, [0.3]) == pytest.approx(1.3)
    assert forms.fluxes(["left", "right"]) == pytest.approx({"left": -2, "right": 2})
    assert forms.quantities(solution)["quartic"]["total"] == pytest.approx(31 / 5)
    load = forms.scales.nesting.load
    np.testing.assert_allclose(load(ufl.action(forms.a, forms.u) - forms.L), load(forms.F), atol=1e-12)
    for values, message in (({}, "diffusion: missing"), ({"diffusion": 1, "sorce": 1}, "not 'sorce'")):
        with pytest.raises(fevms.InputError, match=message):
            Cubic(domain, **values)


def test_developed_heat_transfer_balances_only_at_the_given_flow_rate():
    channel = box_domain("quadrilateral", [np.arange(4.0), [0, 0.5, 1]], WORLD, periodic=["x"])

    def heated(rate):
        heat = Transport(channel, diffusion=0.5, source=lambda u: -u[0], conditions=[Neumann(1)])
        return written(Coupled(Flow(channel, viscosity=0.1, mean_velocity=[rate, 0]), T=heat), None, 0, 4)

    wall, middle = fevms.evaluate(heated(2).solve().total, [[1, 0], [1, 0.5]])[:, -1]
    assert wall - middle == pytest.approx(5 / 8, rel=1e-7)
    with pytest.raises(fevms.IncompatibleError):
        heated(3).solve()
