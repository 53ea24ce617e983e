"""A tolerance is met, or the call says why not."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import ufl
from adapt.known import Known, Shock, arch, corner, l_shape, layers
from dolfinx import fem, mesh
from support import WORLD, distance, integral, largest, operator, source, unit_mesh

import fevms
from fevms.adapt import ToleranceError, adapt_mesh, solve_to_tolerance
from fevms.adapt.form_analysis import walls_of
from fevms.adapt.jumps import Jumps
from fevms.equations import Dirichlet, Flow, Transport
from fevms.meshes import Domain, box_domain
from fevms.scales.formula import Formula

CORNER = Known(l_shape, corner, harmonic=True)
LAYER = Known(lambda: unit_mesh("interval", 2), layers(1e-6), 1e-6, (1.0,))


def poisson(scales):
    return operator(scales.fine, 1.0, 0.0, 0.0), source(scales.fine, 1.0), fevms.Projector(scales)


@pytest.mark.parallel
def test_a_corner_is_refined_locally_and_its_estimate_is_close():
    solution = solve_to_tolerance(CORNER.forms, CORNER.coarse(), tolerance=1e-6, max_unknowns=20_000)
    assert solution.estimate <= 1e-6 and 0.2 < CORNER.error(solution.total) / solution.estimate < 2
    a, L, projector = solution.forms
    assert (
        distance(fevms.FineScaleGreen(a, projector).fine_scales(L, solution.resolved), solution.unresolved)
        < 1e-8
    )


@pytest.mark.parallel
def test_running_out_of_unknowns_says_what_was_reached_and_where():
    with pytest.raises(ToleranceError, match=r"not met.*max_unknowns = 2,500.*near \(-?0\.0") as caught:
        solve_to_tolerance(CORNER.forms, CORNER.coarse(), tolerance=2e-7, max_unknowns=2500)
    reached = caught.value.solution
    assert (
        f"{reached.estimate:.1e}" in str(caught.value) and CORNER.error(reached.total) < 3 * reached.estimate
    )


@pytest.mark.parallel
def test_a_wall_layer_is_found_from_the_forms_and_is_right_everywhere():
    solution = solve_to_tolerance(LAYER.forms, LAYER.coarse(), tolerance=1e-8, pointwise=True)
    x = 1 - np.logspace(-8, -1, 30)
    np.testing.assert_allclose(fevms.evaluate(solution.total, x), x - np.exp((x - 1) / 1e-6), atol=1e-8)
    assert solution.history[-1]["unknowns"] < 3000


@pytest.mark.parallel
@pytest.mark.parametrize("length", [1.0, 1e-9])
def test_only_the_outflow_of_a_curved_mesh_is_graded_in_any_units(length):
    domain = arch()
    domain.geometry.x[:] *= length
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)))
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    a = (
        fem.Constant(scales.fine.mesh, 1e-4 * length) * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(1) * v
    ) * ufl.dx
    walls = walls_of(a, fevms.Projector(scales, "l2-nodal", bcs=[]))
    assert (
        WORLD.allreduce(len(walls.cells)) == 4 and set(walls.halvings) <= {11, 12} and walls.grading() is None
    )
    assert (mesh.compute_midpoints(domain, 2, walls.cells.astype(np.int32))[:, 1] > 0.8 * length).all()


@pytest.mark.parallel
def test_a_nonlinear_inner_layer_meets_its_tolerance():
    shock = Shock(lambda: unit_mesh("interval", 4), lambda x: -ufl.tanh((x[0] - 0.4) / 4e-3), 2e-3)
    solution = solve_to_tolerance(shock.forms, shock.coarse(), tolerance=1e-6, probes=[0.402])
    assert shock.error(solution.total) < 1e-6
    assert fevms.evaluate(solution.total, [0.402]) == pytest.approx(-np.tanh(0.5), abs=1e-6)


def test_the_error_of_the_time_step_is_estimated_and_warned_of():
    def heat(scales, steps):
        u, projector = fem.Function(scales.fine), fevms.Projector(scales)
        u.interpolate(lambda x: np.sin(np.pi * x[0]))
        return (
            fevms.Evolution(ufl.action(poisson(scales)[0], u), u, projector, end=0.2, steps=steps),
            u,
            projector,
        )

    with pytest.warns(UserWarning, match="time step"):
        solution = solve_to_tolerance(heat, LAYER.coarse(), tolerance=1e-6, steps=20)
    error = abs(largest(solution.total) / np.exp(-0.2 * np.pi**2) - 1)
    assert solution.time == 0.2 and error < solution.estimate < 3 * error


def test_the_estimate_counts_what_a_closure_cuts_off():
    problem = replace(LAYER, domain=lambda: unit_mesh("interval", 8), projector="l2-nodal")
    with pytest.warns(UserWarning) as caught:
        solution = solve_to_tolerance(
            problem.forms, problem.coarse(), tolerance=1e-6, solver={"method": "local", "layers": 1}
        )
    assert any("misses the tolerance" in str(each.message) for each in caught)
    assert 1e-3 < problem.error(solution.total) < 3 * solution.estimate


@pytest.mark.parallel
def test_a_jump_in_a_users_form_is_refined_along_or_warned_of(monkeypatch):
    def jumping(scales, place):
        a, _, projector = poisson(scales)
        x, edge = ufl.SpatialCoordinate(scales.fine.mesh), fem.Constant(scales.fine.mesh, place)
        return a, source(scales.fine, ufl.conditional(x[0] < edge, 1.0, 0.0)), projector

    for b in (0.5, 0.50002):
        with warnings.catch_warnings(action="error"):
            solution = solve_to_tolerance(partial(jumping, place=b), LAYER.coarse(), tolerance=1e-6)
        assert fevms.evaluate(solution.total, [b]) == pytest.approx(b**2 * (1 - b) / 2, rel=3e-6)
    monkeypatch.setattr("fevms.adapt.api._PATIENCE", 0)
    with pytest.warns(fevms.ResolutionWarning, match="jump"):
        solve_to_tolerance(partial(jumping, place=0.500001), LAYER.coarse(), tolerance=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("length", [1.0, 1e-6])
def test_a_layer_between_all_samples_is_found_and_resolved(length):
    """Resistances in series give u(0.2) = 0.2/(1 + 2w(1/k − 1))."""
    rod, w, k = box_domain("interval", [[0, length / 2, length]], WORLD), 1e-4, 1e-4
    heat = Transport(
        rod,
        diffusion=lambda x: ufl.conditional((x[0] / length - 0.4) ** 2 < w**2, k, 1),
        conditions=[Dirichlet(0, on="left"), Dirichlet(1, on="right")],
    )
    coarse = fevms.coarse_space(rod.mesh, "h10", 1)
    with pytest.warns(fevms.ResolutionWarning, match="diffusion has a layer"):
        heat.on(fevms.Scales(coarse, refine=4, degree=8))
    with warnings.catch_warnings(action="ignore"):
        solution = solve_to_tolerance(heat, coarse, tolerance=1e-4)
    assert fevms.evaluate(solution.total, [0.2 * length]) == pytest.approx(0.2 / (3 - 2 * w), abs=2e-4)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_narrow_features_are_told_from_resolved_ones(cell):
    domain = unit_mesh(cell, 4)
    x, state = ufl.SpatialCoordinate(domain), fem.Function(fem.functionspace(domain, ("P", 2)))
    square = sum((x[i] - place) ** 2 for i, place in enumerate([0.31, 0.43, 0.57][: len(x)]))
    formulas = {
        "spot": ufl.exp(-square / 1e-8),
        "grain": ufl.conditional(ufl.And(abs(x[0] - 0.31) < 1e-4, abs(x[1] - 0.43) < 1e-4), 2.0, 1.0),
        "crack": ufl.conditional(abs(x[0] + 2 * x[1] - 1.1) < 1e-5, 1e-9, 1e-6),
        "hill": ufl.exp(-square / 0.05),
        "ball": ufl.conditional(square < 0.09, 2.0, 1.0),
        "pole": 1 / ufl.sqrt(square),
        "halves": ufl.conditional(x[0] < 0.5, 2.0, 1.0),
    }
    jumps = Jumps(state, [Formula(*each) for each in formulas.items()])
    assert jumps.unseen == ["spot", "grain", "crack"]
    assert "ball" in jumps.fractions and not {"hill", "halves"} & jumps.fractions.keys()


def test_no_estimate_counts_before_a_rate_is_seen():
    """Across a checkerboard of contrast K, u is below 1/(1 + √K) on the lower quarter of the middle line."""
    square = box_domain("quadrilateral", [[0, 0.5, 1]] * 2, WORLD)
    medium = Transport(
        square,
        diffusion=lambda x: ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) < 0, 1e4, 1),
        conditions=[Dirichlet(0, on="left"), Dirichlet(1, on="right")],
    )
    with pytest.raises(ToleranceError) as caught:
        solve_to_tolerance(
            medium, fevms.coarse_space(square.mesh, "h10", 1), tolerance=2e-2, max_unknowns=8000
        )
    reached = caught.value.solution
    error = min(abs(fevms.evaluate(reached.total, [[0.5, 0.25]]) - limit) for limit in (1 / 101, 100 / 101))
    assert 2e-2 < error < 3 * reached.estimate


@pytest.mark.parallel
@pytest.mark.parametrize("gravity", [9.81, 1e-9])
def test_water_at_rest_meets_any_tolerance_at_once(gravity):
    tank = box_domain("quadrilateral", [[0, 0.4, 1]] * 2, WORLD)
    water = Flow(tank, viscosity=1e-6, force=[0, -gravity], inertia=False)
    coarse = fevms.coarse_space(tank.mesh, "stokes", 2)
    solution = solve_to_tolerance(water, coarse, tolerance=1e-6, max_unknowns=20_000)
    *velocity, pressure = fevms.evaluate(solution.total, [[0.3, 0.4]])[0] / gravity
    assert len(solution.history) == 1 and pressure == pytest.approx(0.1) and max(map(abs, velocity)) < 1e-9


@pytest.mark.parallel
def test_a_share_of_an_infinite_norm_is_warned_of():
    square = box_domain("triangle", [np.linspace(0, 1, 5)] * 2, WORLD)
    coarse, aquifer = (
        fevms.coarse_space(square.mesh, "h10", 1),
        Transport(square, diffusion=1, wells=[([0.3, 0.4], 1)]),
    )
    with pytest.warns(fevms.AccuracyWarning, match=r"no finite norm.*near \(0\.[23]\d*, 0\.[34]"):
        adapt_mesh(aquifer, coarse, tolerance=0.95, fine_tolerance=3e-2)


@pytest.mark.parallel
def test_the_coarse_mesh_is_refined_until_u_prime_is_small():
    """For Poisson's equation with f = 1, ∫u − ∫ū is the energy of u′. On the L, ∫u is 0.2140758036."""
    solution = adapt_mesh(
        poisson, fevms.coarse_space(l_shape(), "h10", 2), tolerance=0.03, fine_tolerance=1e-3
    )
    share = np.sqrt(1 - integral(solution.resolved * ufl.dx) / 0.2140758036)
    last = solution.history[-1]
    assert (
        last["share"] <= 0.03 and last["share"] == pytest.approx(share, rel=0.05) and last["unknowns"] < 700
    )


@pytest.mark.parallel
def test_an_adapted_mesh_keeps_its_named_parts():
    seen = []

    def forms(scales, domain):
        seen.append(domain)
        return poisson(scales)

    first = box_domain("triangle", [[0, 0.5, 1], [0, 1]], WORLD)
    solution = adapt_mesh(
        forms, fevms.coarse_space(first.mesh, "h10", 2), tolerance=0.1, domain=first, fine_tolerance=1e-3
    )
    last = solution.domain
    assert seen[0] is first and seen[-1] is last and last.mesh is solution.scales.coarse.mesh
    ds = ufl.ds(last.mesh, subdomain_data=last.facet_tags({"right": 1}))
    assert integral(ufl.SpatialCoordinate(last.mesh)[0] * ds(1)) == pytest.approx(1)
    with pytest.raises(ToleranceError, match=r"u′ is .* of u with .* largest near"):
        adapt_mesh(poisson, fevms.coarse_space(first.mesh, "h10", 1), tolerance=1e-3, max_unknowns=1000)


def test_bad_arguments_are_refused():
    coarse = LAYER.coarse()
    other = fevms.Scales(coarse, degree=8)
    for forms, options, message in (
        (poisson, {"tolerance": 0}, "between 0 and 1"),
        (poisson, {"tolerance": 0.1, "max_unknowns": 0}, "positive whole"),
        (poisson, {"tolerance": 0.1, "probes": [2]}, "outside"),
        (lambda scales: poisson(scales)[:2], {"tolerance": 0.1}, "must return"),
        (lambda scales: poisson(other), {"tolerance": 0.1}, "scales that it is given"),
        (lambda scales, steps: poisson(scales), {"tolerance": 0.1, "steps": 3}, "Evolution"),
        (None, {"tolerance": 0.1}, "pass a function"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            solve_to_tolerance(forms, coarse, **options)
    with pytest.raises(fevms.InputError, match="Domain of the coarse"):
        adapt_mesh(poisson, coarse, tolerance=0.1, domain=Domain(unit_mesh("interval", 2)))
    with pytest.raises(ToleranceError, match="round-off"):
        solve_to_tolerance(poisson, coarse, tolerance=1e-16)


@pytest.mark.parallel
def test_an_equation_is_refined_along_a_jump_that_two_spaces_would_misplace_alike():
    """With f = 1 below b, u(b) is b²(1 − b)/2."""
    rod, b = box_domain("interval", [[0, 0.5, 1]], WORLD), 0.50002
    heat = Transport(rod, diffusion=1, source=lambda x: ufl.conditional(x[0] < b, 1.0, 0.0))
    with warnings.catch_warnings(action="ignore"):
        solution = solve_to_tolerance(heat.problem, fevms.coarse_space(rod.mesh, "h10", 1), tolerance=1e-6)
    assert fevms.evaluate(solution.total, [b]) == pytest.approx(b**2 * (1 - b) / 2, rel=3e-6)


def test_a_field_is_not_taken_for_zero_because_zero_solves_its_equation():
    def waves(scales):
        data = fem.Function(scales.fine)
        data.interpolate(lambda x: np.sin(900 * x[0]))
        ends = fem.locate_dofs_geometrical(scales.fine, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
        projector = fevms.Projector(scales, bcs=[fem.dirichletbc(data, ends)])
        return (
            operator(scales.fine, 1.0, 0.0, -(900.0**2)),
            source(scales.fine, fem.Constant(scales.fine.mesh, 0.0)),
            projector,
        )

    solution = solve_to_tolerance(waves, LAYER.coarse(), tolerance=1e-4)
    assert fevms.evaluate(solution.total, [0.3]) == pytest.approx(np.sin(270), abs=1e-4)
