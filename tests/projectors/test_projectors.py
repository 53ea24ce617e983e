"""Projections against closed forms, and the kinds of input that a projector takes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    PROJECTORS,
    WORLD,
    awkward_mesh,
    dirichlet,
    distance,
    integral,
    largest,
    operator,
    points_in,
    poisson,
    projector,
    setup,
    source,
    unit_mesh,
)

import fevms
from fevms import bases

pytestmark = pytest.mark.parallel


def line_scales(name, degree, cells=4):
    return fevms.Scales(fevms.coarse_space(unit_mesh("interval", cells), name, degree), refine=3, degree=8)


def test_h10_interpolates_at_the_vertices_in_1d_whatever_the_input():
    scales = line_scales("h10", 3)
    P, function = fevms.Projector(scales), fem.Function(scales.fine)
    function.interpolate(lambda x: np.exp(x[0]))
    expressions = [ufl.exp(ufl.SpatialCoordinate(space.mesh)[0]) for space in (scales.coarse, scales.fine)]
    vertices = np.linspace(0, 1, 5)
    for u in (function, lambda x: np.exp(x[0]), *expressions):
        np.testing.assert_allclose(fevms.evaluate(P(u), vertices), np.exp(vertices), atol=1e-12)


def test_l2_takes_cell_means_even_of_a_jump():
    P = fevms.Projector(line_scales("l2", 0, cells=2), "l2")
    means = fevms.evaluate(P(lambda x: x[0] ** 2 + (x[0] >= 0.5)), [0.25, 0.75])
    np.testing.assert_allclose(means, [1 / 12, 1 + 7 / 12], atol=1e-13)


def test_quasi_averages_the_cells_own_projections():
    """On a cell of width h, the linear L² fit to x² is h²/6 below it at both ends."""
    P = fevms.Projector(line_scales("quasi", 1), "quasi")
    vertices = np.linspace(0, 1, 5)
    expected = vertices**2 - np.array([0, 1, 1, 1, 0]) / 16 / 6
    np.testing.assert_allclose(fevms.evaluate(P(lambda x: x[0] ** 2), vertices), expected, atol=1e-13)


def test_h10_duals_are_the_green_functions_of_the_vertices():
    """−Δₕμ = ψ holds in coefficients: a solve with (ψ, v) as its source would give a smooth μ."""
    scales = line_scales("h10", 1)
    P, x = fevms.Projector(scales), np.linspace(0, 1, 9)
    found = sorted((fevms.evaluate(P.dual(i), x) for i in P.free_dofs()), key=np.argmax)
    expected = fevms.closed_form.interval_green(x, np.array([[0.25], [0.5], [0.75]]))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("name", ["h10", "mixed"])
def test_poisson_projection_needs_the_source_alone(name):
    scales, _, L, P = setup(awkward_mesh("triangle"), name, 2 if name == "h10" else 1)
    expected = fevms.solve(poisson(scales.fine), L, P).resolved
    assert distance(P.from_source(L), expected) < 1e-11
    assert distance(P.from_source(lambda x: 1 + 3 * x[0] ** 2), expected) < 1e-11


def test_mixed_projection_is_the_mixed_solution_not_the_cell_mean():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("quadrilateral", 2), "mixed", 0), refine=3, degree=3)
    resolved = fevms.Projector(scales, "mixed")(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    values = fevms.evaluate(resolved, [[0.1, 0.3], [0.7, 0.3]])
    np.testing.assert_allclose(values[:, 2], [1 / 3, -1 / 3], atol=1e-6)
    # The flux leaves each cell evenly through its four sides, and carries off the source's integral, 8.
    np.testing.assert_allclose(values[0, :2], [4 * (1 - 0.1 / 0.25), 4 * (1 - 0.3 / 0.25)], atol=1e-4)


def test_without_a_dirichlet_boundary_h10_keeps_the_mean():
    scales, a, L, _ = setup(awkward_mesh("triangle"), "h10", 2)
    P = fevms.Projector(scales, bcs=[])
    solution = fevms.solve(a, L, P)
    assert abs(integral(solution.unresolved * ufl.dx)) < 1e-13 < largest(solution.unresolved)
    assert distance(P(1.0 * solution.total + 0.5 * solution.unresolved), solution.resolved) < 1e-10
    assert distance(fevms.FineScaleGreen(a, P).fine_scales(L, solution.resolved), solution.unresolved) < 1e-10
    for index in (0, 5):
        mu, u = scales.to_fine(P.dual(index)), solution.total
        pairing = integral(ufl.dot(ufl.grad(mu), ufl.grad(u)) * ufl.dx) + integral(mu * ufl.dx) * integral(
            u * ufl.dx
        )
        coefficients = np.concatenate(WORLD.allgather(solution.resolved.x.petsc_vec.array))
        assert pairing == pytest.approx(coefficients[index], rel=1e-10)


@pytest.mark.parametrize("name", [name for name in PROJECTORS if name != "mixed"])
def test_dirichlet_data_go_to_the_interpolant_and_the_rest_to_the_fine_scales(name):
    scales, a, L, _ = setup(unit_mesh("triangle", 2), name, 2)
    bcs = [dirichlet(scales.fine, lambda x: x[0] < 0.01, lambda x: np.cos(5 * x[1]))]
    P = projector(scales, name, a, bcs=bcs)
    solution, nodes = fevms.solve(a, L, P), np.linspace(0, 1, 17)
    wall = np.column_stack([0 * nodes, nodes])
    np.testing.assert_allclose(fevms.evaluate(solution.total, wall), np.cos(5 * nodes), atol=1e-13)
    if name != "l2":
        np.testing.assert_allclose(
            fevms.evaluate(solution.resolved, wall[::4]), np.cos(5 * nodes[::4]), atol=1e-13
        )
    assert largest(P(solution.unresolved)) < 1e-12
    assert distance(fevms.FineScaleGreen(a, P).fine_scales(L, solution.resolved), solution.unresolved) < 1e-10


def test_dirichlet_values_follow_later_changes_and_the_inner_product_does_not():
    scales, a, L, _ = setup(unit_mesh("triangle", 2), "h10", 2)
    condition = dirichlet(scales.coarse, lambda x: x[0] < 0.01, lambda x: 1 + x[1] ** 2)
    P = fevms.Projector(scales, "energy", operator=a, bcs=[condition])
    condition.g.x.array[:] *= 5
    a.constants()[0].value[0] = 3
    solution = fevms.solve(a, L, P)
    assert fevms.evaluate(solution.total, [0, 0.3]) == pytest.approx(5 * 1.09)
    assert distance(P(2 * solution.total - solution.total), solution.resolved) < 1e-12


def test_energy_is_the_operator_without_its_advection():
    scales, a, L, _ = setup(awkward_mesh("triangle"), "h10", 2)
    robin = 3 * ufl.TrialFunction(scales.fine) * ufl.TestFunction(scales.fine) * ufl.ds
    named = fevms.Projector(scales, "energy", operator=a + robin, bcs=[])
    written = fevms.Projector(scales, operator(scales.fine, velocity=0.0) + robin, bcs=[])
    total = fevms.solve(a + robin, L, named).total
    assert distance(named(total), written(total)) < 1e-12


@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_coefficients_and_duals_in_the_edge_basis(cell):
    domain = unit_mesh(cell, 3)
    scales = fevms.Scales(fem.functionspace(domain, bases.edge_element(cell, 2)), refine=1, degree=3)
    P, exact = fevms.Projector(scales, "l2"), fem.Function(scales.coarse)
    bases.interpolate(exact, lambda x: 1 + x[0] ** 2)
    assert distance(P(lambda x: 1 + x[0] ** 2), exact) < 1e-12
    x = ufl.SpatialCoordinate(scales.fine.mesh)[0]
    coefficients = np.concatenate(WORLD.allgather(exact.x.petsc_vec.array))
    assert integral(scales.to_fine(P.dual(4)) * (1 + x**2) * ufl.dx) == pytest.approx(
        coefficients[4], rel=1e-11
    )
    np.testing.assert_allclose(fevms.evaluate(exact, points := points_in(domain)), 1 + points[:, 0] ** 2)


def test_bad_projectors_are_refused():
    scales, _a, _, P = setup(unit_mesh("triangle", 2), "h10", 2)
    half_a_facet = dirichlet(scales.fine, lambda x: (x[0] < 0.01) & (x[1] < 0.3), lambda x: x[0])
    inside = fem.dirichletbc(
        0.0, fem.locate_dofs_geometrical(scales.coarse, lambda x: np.isclose(x[0], 0.5)), scales.coarse
    )
    fixed = min(set(range(25)) - set(P.free_dofs()))
    for attempt, message in (
        (lambda: fevms.Projector(scales, "H1"), "Choose from h10"),
        (lambda: fevms.Projector(scales, "l2"), "discontinuous coarse space"),
        (lambda: fevms.Projector(scales, "mixed"), "Raviart"),
        (lambda: fevms.Projector(scales, "energy"), "operator=a"),
        (lambda: fevms.Projector(scales, source(scales.fine)), "bilinear"),
        (lambda: fevms.Projector(scales, bcs=[half_a_facet]), "inside a coarse facet"),
        (lambda: fevms.Projector(scales, bcs=[inside]), "inside the domain"),
        (lambda: fevms.Projector(scales, "quasi").from_source(1.0), "no well-posed problem"),
        (lambda: P.dual(fixed), "no dual function"),
        (lambda: P.dual(25), "0 to 24"),
        (lambda: P(lambda x: np.where(x[0] > 0.9, np.nan, 1)), "not finite"),
        (lambda: P(ufl.SpatialCoordinate(scales.fine.mesh)), "shape"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            attempt()
    with pytest.raises(fevms.SolverError, match="no inner product"):
        fevms.Projector(scales, operator(scales.fine, 0.0, 0.0, 0.0), bcs=[])


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["h10", "mixed"])
def test_the_jumps_of_a_field_count_in_its_gradient(name):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle"), name, 1), refine=4, degree=1)
    P, fields = fevms.Projector(scales, name), []
    for degree in (0, 2):
        fields.append(fem.Function(fem.functionspace(scales.fine.mesh, ("DG", degree))))
        fields[-1].interpolate(lambda x: x[0] * (1 - x[0]) + x[1] ** 2)
    smooth = P(fields[1])
    assert distance(smooth, P(lambda x: x[0] * (1 - x[0]) + x[1] ** 2)) < 1e-10
    if name == "mixed":
        with pytest.raises(fevms.InputError, match="no flux"):
            P(fields[0])
        return
    with pytest.warns(fevms.InputWarning, match="jumps between cells"):
        assert distance(P(1.0 * fields[0]), smooth) < 0.03
