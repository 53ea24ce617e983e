"""The fine mesh and space contain the coarse ones, and coarse objects carry over exactly."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    CELLS,
    WORLD,
    awkward_mesh,
    dirichlet,
    in_parallel,
    integral,
    operator,
    points_in,
    unit_mesh,
)

import fevms


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(function.x.array))
    function.x.scatter_forward()
    return function


def assert_same_function(first, second):
    points = points_in(first.function_space.mesh, 40)
    np.testing.assert_allclose(fevms.evaluate(first, points), fevms.evaluate(second, points), atol=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("kind", ["h10", "l2", "mixed"])
def test_a_coarse_function_is_the_same_function_on_the_fine_mesh(cell, kind):
    low = "hedron" in cell or kind == "mixed"
    degree = (1 if kind == "mixed" else 3) if low else 8
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh(cell), kind, degree), refine=1, degree=degree + 1)
    coarse = random_function(scales.coarse)
    fine = scales.to_fine(coarse)
    assert_same_function(fine, coarse)
    product = fine.x.petsc_vec.duplicate()
    scales.transfer_matrix().mult(coarse.x.petsc_vec, product)
    assert (product - fine.x.petsc_vec).norm() < 1e-13 * product.norm()


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_refinement_has_the_unknowns_of_the_finer_grid(cell):
    """A vertex that two cells or ranks numbered differently would be counted twice."""
    domain = awkward_mesh(cell)
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=2, degree=2)
    assert scales.fine.dofmap.index_map.size_global == 17**domain.topology.dim


@pytest.mark.parametrize("cell", in_parallel(CELLS, ["interval", "triangle", "tetrahedron"]))
def test_a_graded_mesh_is_conforming_nested_and_thin_at_its_walls(cell):
    domain = unit_mesh(cell, 2)
    dimension = domain.topology.dim
    grading = [(0, 5), (3, 1), (2, 0)][:dimension]
    scales = fevms.Scales(fem.functionspace(domain, ("P", 2)), refine=1, grading=grading)
    fine = scales.fine.mesh
    assert integral(1 * ufl.dx(fine)) == pytest.approx(1, abs=1e-12)
    assert integral(1 * ufl.ds(fine)) == pytest.approx(2 * dimension, abs=1e-12)  # a gap would add boundary
    x = np.concatenate(WORLD.allgather(fine.geometry.x[:, 0]))
    assert 1 - x[x < 1].max() == 0.5 / 2**6
    coarse = random_function(scales.coarse)
    assert_same_function(scales.to_fine(coarse), coarse)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_stay_curved(cell):
    curved = fem.interpolate_geometry(unit_mesh(cell, 2), fem.coordinate_element(mesh.CellType[cell], 2))
    x = curved.geometry.x
    x[:, 1] += x[:, 0] * (1 - x[:, 0]) * (x[:, 1] > 0.9)
    scales = fevms.Scales(fem.functionspace(curved, ("P", 2)), refine=2)
    assert integral(1 * ufl.dx(scales.fine.mesh)) == pytest.approx(1 + 1 / 6, abs=1e-13)
    coarse = random_function(scales.coarse)
    above_the_chords = [[0.25, 1.18], [0.6, 1.235]]
    values = [fevms.evaluate(f, above_the_chords) for f in (coarse, scales.to_fine(coarse))]
    np.testing.assert_allclose(*values, atol=1e-12)


@pytest.mark.parametrize("cell", in_parallel(["interval", "triangle", "hexahedron"], CELLS))
def test_tags_coefficients_and_forms_carry_over(cell):
    domain = unit_mesh(cell, 2)
    top = domain.topology.dim
    cells = mesh.meshtags(domain, top, mesh.locate_entities(domain, top, lambda x: x[0] < 0.6), 7)
    facets = mesh.meshtags(domain, top - 1, mesh.locate_entities(domain, top - 1, lambda x: x[0] > 0.9), 3)
    steps = fem.Function(fem.functionspace(domain, ("DG", 0)))
    steps.interpolate(lambda x: np.where(x[0] < 0.5, 2.0, 5.0))
    x, dx, ds = ufl.SpatialCoordinate(domain), ufl.dx(subdomain_data=cells), ufl.ds(subdomain_data=facets)
    form = steps * x[0] * dx(7) + fem.Constant(domain, 3.0) * steps * ds(3)

    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=2)
    fine_form, fine_cells = scales.to_fine([form, cells])
    assert fine_form.ufl_domain() == scales.fine.mesh.ufl_domain()
    assert integral(fine_form) == pytest.approx(2 / 8 + 15, abs=1e-12)
    assert (mesh.compute_midpoints(scales.fine.mesh, top, fine_cells.find(7))[:, 0] < 0.5).all()


@pytest.mark.parallel
def test_a_coarse_condition_fixes_its_facets_and_no_chord_between_them():
    scales = fevms.Scales(fem.functionspace(unit_mesh("triangle", 2), ("P", 1)), refine=2)
    condition = scales.to_fine(
        dirichlet(scales.coarse, lambda x: (x[0] > 0.9) | (x[1] < 0.1), lambda x: 1 + x[0])
    )
    values = np.zeros(len(fem.Function(scales.fine).x.array))
    condition.set(values)
    x, y, _ = scales.fine.tabulate_dof_coordinates().T
    np.testing.assert_allclose(values, np.where((x > 0.99) | (y < 0.01), 1 + x, 0), atol=1e-14)


@pytest.mark.parallel
def test_cell_rms_of_a_known_field():
    scales = fevms.Scales(fem.functionspace(unit_mesh("interval", 2), ("P", 1)), refine=2)
    rms = scales.cell_rms(ufl.SpatialCoordinate(scales.fine.mesh)[0])
    np.testing.assert_allclose(fevms.evaluate(rms, [0.2, 0.7]), np.sqrt([1 / 12, 7 / 12]))


@pytest.mark.parallel
def test_values_at_a_jump_and_in_very_thin_cells():
    scales = fevms.Scales(fem.functionspace(unit_mesh("interval", 2), ("DG", 0)), degree=1, grading=[(0, 30)])
    steps = fem.Function(scales.coarse)
    steps.interpolate(lambda x: np.where(x[0] < 0.5, 2.0, 5.0))
    np.testing.assert_allclose(fevms.evaluate(steps, [0.5 - 1e-11, 0.5, 1]), [2, 3.5, 5])
    logarithm = fem.Function(scales.fine)
    logarithm.interpolate(lambda x: np.log2(np.maximum(1 - x[0], 1e-20)))
    assert fevms.evaluate(logarithm, [1 - 1.5 * 2.0**-28]) == pytest.approx(-27.5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 1}, "does not contain the coarse one"),
        ({"refine": -1}, "whole numbers"),
        ({"refine": 1.5}, "whole numbers"),
        ({"refine": 40}, "too many cells"),
        ({"grading": [(1, 1)]}, "one .low, high. pair per axis"),
        ({"grading": [(1, 1), (0, 0)]}, "axis-aligned"),
    ],
)
def test_bad_scales_are_refused(options, message):
    with pytest.raises(fevms.InputError, match=message):
        fevms.Scales(fem.functionspace(awkward_mesh("quadrilateral"), ("P", 2)), **options)


@pytest.mark.parallel
def test_bad_points_and_foreign_objects_are_refused():
    scales = fevms.Scales(fem.functionspace(unit_mesh("triangle", 2), ("P", 1)), refine=1)
    function = fem.Function(scales.fine)
    for points, message in (
        ([[0.5, 1.001]], "outside the domain"),
        ([[0.5]], "2 finite"),
        ([[np.nan, 0]], "finite"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            fevms.evaluate(function, points)
    with pytest.raises(fevms.InputError, match="neither the coarse nor the fine"):
        scales.to_fine(fem.Function(fem.functionspace(unit_mesh("triangle", 2), ("P", 1))))
    with pytest.raises(fevms.InputError, match="to_fine"):
        fevms.FineScaleGreen(operator(scales.coarse), fevms.Projector(scales))
    tags = mesh.meshtags(scales.coarse.mesh, 2, np.zeros(0, np.int32), 1)
    with pytest.raises(fevms.InputError, match="to_fine"):
        L = ufl.TestFunction(scales.fine) * ufl.dx(1, subdomain_data=tags)
        fevms.solve(operator(scales.fine), L, fevms.Projector(scales))
    with pytest.raises(fevms.InputError, match="other values on the fine mesh"):
        scales.to_fine(2 * ufl.CellDiameter(scales.coarse.mesh))
    with pytest.raises(fevms.InputError, match="more facets"):
        scales.to_fine(1 * ufl.dS(scales.coarse.mesh))
    samples = fem.Function(
        fem.functionspace(scales.coarse.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    with pytest.raises(fevms.InputError, match="no counterpart"):
        scales.to_fine(samples)
    if WORLD.size > 1:
        with pytest.raises(fevms.InputError, match="same on all ranks"):
            fevms.evaluate(function, [[0.1 * WORLD.rank, 0.5]])
        with pytest.raises(fevms.InputError, match="shared_facet"):
            fevms.Scales(
                fem.functionspace(unit_mesh("interval", 9, ghost_mode=mesh.GhostMode.none), ("P", 1))
            )


def test_the_degree_of_a_flow_pair_is_the_velocitys():
    pair = fevms.coarse_space(unit_mesh("quadrilateral", 2), "stokes", 2)
    by_hand = fem.functionspace(pair.mesh, pair.ufl_element())
    for scales, counted, degrees in (
        (fevms.Scales(pair, degree=3), 3, [3, 2]),
        (fevms.Scales(pair).refined([]), 4, [4, 3]),
        (fevms.Scales(by_hand, degree=3), 3, [4, 3]),
    ):
        assert [part.degree for part in scales.fine.ufl_element().sub_elements] == degrees
        assert scales.degree == counted and f"of degree {counted} on" in repr(scales)
