"""Transport from Python: solutions, fluxes, wells, refusals and warnings."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from support import WORLD, awkward_mesh, integral, norm

import fevms
from fevms.equations import Dirichlet, Neumann, Robin, Transport
from fevms.meshes import Domain, box_domain

SIDES = ["left", "right", "bottom", "top"]


def square(cell="triangle", low=0.0, size=1.0):
    return box_domain(cell, [low + size * np.array([0, 0.25, 0.5, 1])] * 2, WORLD)


def line(cells=4, length=1.0):
    return box_domain("interval", [np.linspace(0, length, cells + 1)], WORLD)


def scales_on(domain, projector="h10", refine=1, degree=2):
    coarse = fevms.coarse_space(getattr(domain, "mesh", domain), projector, 1)
    return fevms.Scales(coarse, refine=refine, degree=degree)


def general(domain, wells=()):
    """Without wells, u = x² + xy."""

    def exact(x):
        return x[0] ** 2 + x[0] * x[1]

    conditions = [
        Dirichlet(exact),
        Robin(2.0, lambda x: exact(x) + (2 + x[1]), on="right"),
        Neumann(lambda x: (1 + x[0]) * x[0], where=lambda x: np.isclose(x[1], 1)),
    ]
    return Transport(
        domain,
        diffusion=lambda x: 1 + x[0],
        source=lambda x: -2 - 4 * x[0] - x[1],
        conditions=conditions,
        wells=wells,
        exact=exact,
    )


@pytest.mark.parallel
@pytest.mark.parametrize("projector", ["h10", "mixed"])
def test_each_part_gets_its_exact_flux_also_where_parts_meet(projector):
    domain = square()
    forms = general(domain).on(scales_on(domain, projector), projector)
    forms.solve()
    assert norm(forms.terms.of(forms.u) - forms.terms["exact"]) < 1e-11
    expected = {"left": -1 / 2, "right": 5, "bottom": -5 / 6, "top": 5 / 6}
    assert forms.fluxes(SIDES) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parallel
def test_fluxes_balance_sources_and_wells_to_round_off():
    domain = square("quadrilateral")
    wells = [((0.3, 0.41), 2.0), ((0.5, 0.5), -0.5), ((0.0, 0.7), 1.0)]
    forms = general(domain, wells).on(scales_on(domain).refined(lambda x: x[0] < 0.3))
    forms.solve()
    fluxes = forms.fluxes([*SIDES, "all"])
    assert fluxes.pop("all") == pytest.approx(4.5 - 2.5, abs=1e-11)
    assert sum(fluxes.values()) == pytest.approx(4.5 - 2.5, abs=1e-11)


@pytest.mark.parallel
def test_a_well_is_a_point_source_on_cells_that_are_not_affine():
    domain, point = awkward_mesh("quadrilateral"), (0.31, 0.62)
    forms = Transport(domain, diffusion=1, wells=[(point, lambda t: 3 + t)]).on(scales_on(domain))
    test = fem.Function(forms.scales.fine)
    test.interpolate(lambda x: np.sin(3 * x[0]) + x[1])
    forms.update(2.0)
    assert integral(ufl.action(forms.L, test)) == pytest.approx(5 * fevms.evaluate(test, point)[0], rel=1e-12)


@pytest.mark.parallel
def test_the_later_dirichlet_condition_holds_where_two_meet():
    domain = square()
    for first, second in (("top", "left"), ("left", "top")):
        conditions = [Dirichlet(1, on=first), Dirichlet(2, on=second)]
        total = Transport(domain, diffusion=1, conditions=conditions).on(scales_on(domain)).solve().total
        assert fevms.evaluate(total, [0, 1]) == pytest.approx(2)


def test_coefficients_on_the_coarse_mesh_and_their_derivatives_are_taken():
    domain = line()
    potential = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    potential.interpolate(lambda x: 40 * x[0])
    with pytest.warns(UserWarning, match=r"Péclet number .* reaches 1\.25"):
        Transport(domain, diffusion=1, velocity=ufl.grad(potential)).on(scales_on(domain))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusion": lambda x: x[0] - 0.001}, "diffusion: this is not positive at"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion: this is not positive definite"),
        ({"source": lambda x: ufl.ln(0.9 - x[1])}, "source: this is not finite at"),
        ({"source": lambda x: np.sin(x[0])}, "source: .* not with NumPy"),
        ({"source": lambda y: y}, "source: the function takes 'y'"),
        ({"velocity": [1, 2, 3]}, r"velocity: this has the shape \(3,\)"),
        ({"reaction": "1"}, "reaction: a str is no value"),
        ({"conditions": [Dirichlet(lambda u: u)]}, r"conditions\[0\].value: the function takes 'u'"),
        ({"conditions": [Dirichlet(lambda x: 1 / x[0], on="top")]}, r"not finite at \(0, 1\)"),
        ({"conditions": [Robin(-1, on="top", name="lid")]}, "lid.coefficient: this is negative"),
        ({"conditions": [Neumann(1, on="tip")]}, "Did you mean 'top'"),
        ({"conditions": [3]}, "conditions must be a list of Dirichlet"),
        ({"wells": [((2, 0), 1)]}, "outside the domain"),
    ],
)
def test_bad_values_are_refused_by_name(arguments, message):
    domain = square()
    with pytest.raises(fevms.InputError, match=message):
        Transport(domain, **{"diffusion": 1} | arguments).on(scales_on(domain))


def warned(domain, refine=2, degree=2, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Transport(domain, **{"diffusion": 1} | arguments).on(scales_on(domain, "h10", refine, degree))
    return [str(each.message) for each in caught]


@pytest.mark.parallel
@pytest.mark.parametrize(("low", "size"), [(0, 1), (0, 1e-9), (6e6, 20)])
def test_jumps_are_warned_of_unless_they_lie_on_the_mesh(low, size):
    domain = square("quadrilateral", low, size)
    for share, count in ((0.25, 0), (0.251, 1)):

        def step(x, edge=low + share * size):
            return ufl.conditional(x[0] < edge, 2, 1)

        found = [warned(domain, **{name: step}) for name in ("diffusion", "source", "initial")]
        found += [warned(domain, conditions=[kind(step, on="top")]) for kind in (Dirichlet, Neumann, Robin)]
        assert [sum("jumps inside fine cells" in each for each in some) for some in found] == [count] * 6
        marker = Neumann(1, on="top", where=lambda x, edge=low + share * size: x[0] < edge)
        assert sum("ends inside 1 facet" in each for each in warned(domain, conditions=[marker])) == count
    assert (
        warned(domain, source=lambda x: ufl.conditional(x[0] < low + 0.3 * size, x[0] - low, 0.3 * size))
        == []
    )


@pytest.mark.parallel
def test_a_jump_without_a_comparison_is_found_and_smooth_fronts_and_singularities_pass():
    domain = square()
    steps = [lambda x: ufl.tanh(1e5 * (x[0] - 0.251)), lambda x: (x[0] - 0.3) / abs(x[0] - 0.3)]
    steps.append(lambda x: ufl.atan2(x[1] - 0.3, x[0] - 2))
    assert [len(warned(domain, source=step)) for step in steps] == [1, 1, 1]
    fair = [lambda x: ufl.tanh(1e5 * (x[0] - 0.25)), lambda x: ufl.tanh(50 * (x[0] - 0.3))]
    fair += [lambda x: 1 / ufl.sqrt(ufl.dot(x, x)), lambda x: ufl.atan2(x[1], x[0])]
    assert [warned(domain, source=each) for each in fair] == [[]] * 4


@pytest.mark.parallel
def test_constants_and_functions_of_the_coarse_mesh_stay_live():
    domain = line()
    diffusion, wall = fem.Constant(domain.mesh, 1.0), fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    forms = Transport(domain, diffusion=diffusion, source=8, conditions=[Dirichlet(wall)]).on(
        scales_on(domain)
    )
    assert fevms.evaluate(forms.solve().total, 0.5) == pytest.approx(1)
    diffusion.value, wall.x.array[:] = 2, 3
    assert fevms.evaluate(forms.solve().total, 0.5) == pytest.approx(3.5)


@pytest.mark.parallel
def test_newton_takes_most_steps_on_coarser_spaces_and_survives_a_bad_guess(monkeypatch):
    monkeypatch.setattr("fevms.solvers.sequencing.LEVELS_FROM", 40)
    domain = line()
    bratu = Transport(domain, diffusion=1, source=lambda u: 3.4 * ufl.exp(u))
    solution = bratu.on(scales_on(domain, refine=4)).solve()
    assert solution.iterations <= 3 and any("coarser" in route for route in solution.report.routes)

    def mislead(levels, scales):
        guess = fem.Function(scales.fine)
        guess.x.array[:] = 600
        return guess

    monkeypatch.setattr("fevms.solvers.sequencing._Levels.guess_for", mislead)
    again = bratu.on(scales_on(domain, refine=4)).solve()
    assert fevms.evaluate(again.total, 0.5) == pytest.approx(fevms.evaluate(solution.total, 0.5), abs=1e-9)
    assert any("another first guess" in fallback for fallback in again.report.fallbacks)


def test_the_phase_error_of_waves_is_warned_of_and_the_remedy_works():
    k, domain, x = 2 * np.pi * 21.4, line(32), np.linspace(0, 1, 50)
    arguments = {"reaction": -(k**2), "conditions": [Dirichlet(0, on="left"), Dirichlet(1, on="right")]}
    (warning,) = warned(domain, 2, **arguments)
    assert "phase" in warning and "refine = 4" in warning and warned(domain, 4, **arguments) == []
    total = Transport(domain, diffusion=1, **arguments).on(scales_on(domain, refine=4)).solve().total
    np.testing.assert_allclose(fevms.evaluate(total, x), np.sin(k * x) / np.sin(k), atol=5e-3)


@pytest.mark.parallel
def test_data_that_stop_being_finite_are_named_with_their_time():
    domain = line()
    forms = Transport(domain, diffusion=lambda t: 2 - t, conditions=[Dirichlet(lambda t: 1 / (t * (1 - t)))])
    forms = forms.on(scales_on(domain))
    forms.update(0.5)
    with pytest.raises(fevms.InputError, match=r"conditions\[0\].value: at t = 1: this is not finite"):
        forms.update(1)
    with pytest.raises(fevms.InputError, match="diffusion: at t = 3: this is not positive"):
        forms.update(3)


@pytest.mark.parallel
@pytest.mark.parametrize("contrast", [1e6, 1e10, 1e14])
def test_the_flux_into_a_very_good_conductor_survives_round_off(contrast):
    rod = box_domain("triangle", [np.linspace(0, 2, 5), [0, 0.4, 1]], WORLD)
    conductivity = fem.Function(fem.functionspace(rod.mesh, ("DG", 0)))
    conductivity.interpolate(lambda x: np.where(x[0] < 1, contrast, 1))
    ends = [Dirichlet(300, on="left"), Dirichlet(301, on="right")]
    forms = Transport(rod, diffusion=conductivity, conditions=ends).on(scales_on(rod))
    forms.solve()
    through = 1 / (1 + 1 / contrast)
    assert forms.fluxes(["left", "right"]) == pytest.approx({"left": -through, "right": through}, rel=1e-8)


@pytest.mark.parametrize("right", [Dirichlet(301, on="right"), Robin(1e13, 301, on="right")])
def test_the_flux_under_a_huge_robin_coefficient_survives_round_off(right):
    plate = square()
    forms = Transport(plate, diffusion=2, conditions=[Robin(1e12, 300, on="left"), right]).on(
        scales_on(plate)
    )
    forms.solve()
    assert forms.fluxes(["left", "right"]) == pytest.approx({"left": -2, "right": 2}, rel=1e-8)


def test_the_resolved_flux_of_own_mixed_forms_is_proportional_to_the_conductivity():
    scales = scales_on(square(), "mixed")
    (flux, u), (test, v) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    k, P = fem.Constant(scales.fine.mesh, 1.0), fevms.Projector(scales, "mixed")
    a = -(ufl.dot(flux, test) / k + u * ufl.div(test) + ufl.div(flux) * v) * ufl.dx
    found = []
    for k.value in (1.0, 1e-15):
        resolved = fevms.solve(a, k * v * ufl.dx, P).resolved
        found.append(fevms.evaluate(resolved, [[0.3, 0.15]])[0, :2] / k.value)
    assert found[1] == pytest.approx(found[0], rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("capacity", [7.0, 0.0])
def test_an_initial_state_by_regions_keeps_its_heat(capacity):
    plate = square().mesh
    middles = compute_midpoints(plate, 2, np.arange(plate.topology.index_map(2).size_local, dtype=np.int32))
    is_hot = middles[:, 0] < 0.5
    domain = Domain(plate, regions={"hot": np.flatnonzero(is_hot), "cold": np.flatnonzero(~is_hot)})
    given = {"capacity": {"hot": 2.0, "cold": capacity}, "initial": {"hot": 100.0, "cold": 10.0}}
    forms = Transport(domain, diffusion=1, **given).on(scales_on(domain))
    heat = integral(forms.fields["u"].capacity * forms.u * ufl.dx)
    assert heat == pytest.approx(100 + 5 * capacity, rel=1e-12)
    uniform = Transport(domain, diffusion=1, **given | {"initial": 1.0}).on(forms.scales)
    assert (uniform.u.x.array == 1).all()
