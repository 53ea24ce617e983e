"""Carrying an object to the fine mesh is exact, or it says so."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element
from dolfinx import fem, mesh
from support import WORLD, awkward_mesh, integral, largest, operator, points_in, source, unit_mesh

import fevms
from fevms.scales.conditions import fixed_by

pytestmark = pytest.mark.parallel


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(function.x.array))
    function.x.scatter_forward()
    return function


def linear(cell="triangle", shape=None):
    return element("P", cell, 1, shape=shape)


def bubble(shape=None):
    return element("Bubble", "triangle", 3, shape=shape)


@pytest.mark.parametrize("options", [{"refine": 1}, {"grading": [(0, 3), (2, 0)]}])
@pytest.mark.parametrize("submesh", [False, True])
def test_fine_cells_have_the_same_numbers_on_any_ranks(options, submesh):
    def middles(comm):
        domain = unit_mesh("triangle", 3, comm)
        if submesh:
            domain = mesh.create_submesh(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 0.7))[0]
        fine = fevms.Scales(fem.functionspace(domain, ("P", 1)), **options).fine.mesh
        x = fine.geometry.x[fine.geometry.dofmaps[0]].mean(axis=1)
        rows = np.vstack(comm.allgather(np.column_stack([fine.topology.original_cell_index, x])))
        return np.unique(rows.round(12), axis=0)

    alone = middles(MPI.COMM_SELF)
    np.testing.assert_allclose(middles(WORLD), alone, atol=1e-11)
    np.testing.assert_array_equal(alone[:, 0], np.arange(len(alone)))


@pytest.mark.parametrize(
    "odd",
    [
        element("CR", "triangle", 1),
        blocked_element(enriched_element([linear(), bubble()]), shape=(2,)),
        enriched_element([linear(shape=(2,)), bubble((2,))]),
        element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
        mixed_element([element("N1curl", "triangle", 2), element("CR", "triangle", 1)]),
    ],
    ids=["CR", "MINI", "enriched vector", "symmetric", "mixed"],
)
def test_functions_of_odd_elements_carry_over_exactly(odd):
    domain = awkward_mesh("triangle")
    function, points = random_function(fem.functionspace(domain, odd)), points_in(domain, 20)
    carried = fevms.Scales(fem.functionspace(domain, linear()), refine=1).to_fine(function)
    np.testing.assert_allclose(fevms.evaluate(carried, points), fevms.evaluate(function, points), atol=1e-11)


@pytest.mark.parametrize("family", ["CR", "iso"])
def test_a_coarse_space_that_no_fine_one_contains_is_refused(family):
    with pytest.raises(fevms.InputError, match="fine"):
        fevms.Scales(fem.functionspace(unit_mesh("triangle", 2), element(family, "triangle", 1)), refine=1)


@pytest.mark.parametrize(
    ("cell", "coarse", "path"),
    [
        ("triangle", mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)]), (0,)),
        ("tetrahedron", element("N1curl", "tetrahedron", 1), ()),
        ("triangle", mixed_element([element("P", "triangle", 2, shape=(2,)), linear()]), (0,)),
        ("triangle", mixed_element([element("P", "triangle", 2, shape=(2,)), linear()]), (0, 1)),
        ("triangle", mixed_element([element("P", "triangle", 2, shape=(2,)), linear()]), (1,)),
        ("hexahedron", linear("hexahedron", (3,)), (2,)),
    ],
    ids=["flux", "Nédélec", "velocity", "component", "pressure", "hexahedra"],
)
def test_a_coarse_condition_fixes_its_wall_and_its_component_alone(cell, coarse, path):
    def on_wall(space):
        part, top = space, space.mesh.topology.dim
        for index in path:
            part = part.sub(index)
        facets = mesh.locate_entities_boundary(space.mesh, top - 1, lambda x: x[0] < 1e-9)
        if not path:
            return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, top - 1, facets))
        alone = part.collapse()[0]
        return fem.dirichletbc(
            fem.Function(alone), fem.locate_dofs_topological((part, alone), top - 1, facets), part
        )

    scales = fevms.Scales(fem.functionspace(awkward_mesh(cell), coarse), refine=1, degree=2)
    carried, wanted = (
        fixed_by([bc], scales.nesting.dofs.layout)
        for bc in (scales.to_fine(on_wall(scales.coarse)), on_wall(scales.fine))
    )
    assert WORLD.allreduce(int(wanted.sum())) > 0 == WORLD.allreduce(int((carried != wanted).sum()))


@pytest.mark.parametrize(
    ("cells", "where", "doubtful"),
    [
        ((4, 1), lambda x: np.abs(x[1] - 0.5) > 0.4, True),
        ((2, 2), lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.4, False),
        ((2, 2, 2), lambda x: (x[0] > 0.9) | (x[1] < 0.1), True),
        ((2, 2, 2), lambda x: np.abs(x - 0.5).max(axis=0) > 0.4, False),
        ((2, 2), lambda x: x[0] + x[1] < 0.1, False),
    ],
)
def test_facets_that_a_coarse_condition_may_not_mean_draw_a_warning(cells, where, doubtful):
    domain = (mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube)(WORLD, *cells)
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        carried = scales.to_fine(
            fem.dirichletbc(0.0, fem.locate_dofs_geometrical(scales.coarse, where), scales.coarse)
        )
    assert any("facets" in str(each.message) for each in caught) == doubtful
    assert WORLD.allreduce(len(carried.dof_indices()[0])) > 0


def test_point_sums_stay_on_the_coarse_vertices():
    domain = unit_mesh("triangle", 2)
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=2)
    assert integral(scales.to_fine(ufl.SpatialCoordinate(domain)[0] * ufl.dP(domain))) == pytest.approx(4.5)
    tags = mesh.meshtags(domain, 1, np.zeros(0, np.int32), 1)
    with pytest.raises(fevms.InputError, match="more facets"):
        scales.to_fine(1 * ufl.dS(domain, subdomain_data=tags))
    with pytest.raises(fevms.InputError, match="other values"):
        scales.to_fine(ufl.cell_avg(fem.Function(scales.coarse)))


def test_coefficients_of_a_carried_form_stay_live_and_lone_ones_are_copies():
    domain = unit_mesh("interval", 4)
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=1, degree=2)
    scale, f = fem.Constant(domain, 1.0), fem.Function(fem.functionspace(domain, ("DG", 0)))
    L, product, lone_scale, lone_f = scales.to_fine([source(scales.coarse, scale * f), scale * f, scale, f])
    a, projector = operator(scales.fine, 1.0, 0.0, 0.0), fevms.Projector(scales)
    for scale.value, f.x.array[:] in ((2.0, 4.0), (3.0, 8.0)):
        wanted = scale.value * largest(f)
        assert fevms.evaluate(product, [0.3]) == pytest.approx(wanted)
        f.x.array[:] *= 2
        assert fevms.evaluate(fevms.solve(a, L, projector).total, [0.5]) == pytest.approx(wanted / 4)
    assert lone_scale.value == 1 and largest(lone_f) == 0


@pytest.mark.parallel
def test_the_data_of_a_carried_condition_stay_live():
    scales = fevms.Scales(fem.functionspace(unit_mesh("interval", 4), ("P", 1)), refine=1, degree=2)
    value = fem.Constant(scales.coarse.mesh, 0.0)
    left = fem.locate_dofs_geometrical(scales.coarse, lambda x: x[0] == 0)
    projector = fevms.Projector(scales, bcs=[scales.to_fine(fem.dirichletbc(value, left, scales.coarse))])
    green = fevms.FineScaleGreen(operator(scales.fine, 1.0, 0.0, 0.0), projector)
    for value.value in (0.0, 2.0):
        total = green.solve(source(scales.fine, 1.0)).total
        assert fevms.evaluate(total, [1.0]) == pytest.approx(value.value + 0.5)


def test_mixed_arities_and_blocked_forms_are_refused_by_name():
    scales = fevms.Scales(fem.functionspace(unit_mesh("interval", 4), ("P", 1)), refine=1)
    with pytest.raises(fevms.InputError, match="lhs"):
        scales.nesting.matrix(operator(scales.fine) - source(scales.fine))
    first, second = ufl.TestFunctions(ufl.MixedFunctionSpace(scales.fine, scales.fine.clone()))
    with pytest.raises(fevms.InputError, match="mixed_element"):
        scales.nesting.load(first * ufl.dx + second * ufl.dx)


def test_moved_meshes_are_followed_while_they_stay_nested():
    scales = fevms.Scales(fem.functionspace(unit_mesh("triangle", 2), ("P", 1)), refine=1)
    nesting = scales.nesting
    ones = np.ones((nesting.dofs.layout.owned, 1))
    assert WORLD.allreduce(nesting.mass.apply(ones).sum()) == pytest.approx(1)
    scales.coarse.mesh.geometry.x[:, 0] *= 3
    with pytest.raises(fevms.InputError, match="no longer nested"):
        nesting.load(source(scales.fine))
    scales.fine.mesh.geometry.x[:, 0] *= 3
    assert WORLD.allreduce(nesting.mass.apply(ones).sum()) == pytest.approx(3)


def test_expressions_are_evaluated_on_curved_cells_and_through_piola_maps():
    curved = fem.interpolate_geometry(
        awkward_mesh("triangle"), fem.coordinate_element(mesh.CellType.triangle, 2)
    )
    curved.geometry.x[:, 1] *= 1 + 0.2 * curved.geometry.x[:, 0]
    u = fem.Function(fem.functionspace(curved, ("P", 4)))
    u.interpolate(lambda x: x[0] ** 2 + 3 * x[0] * x[1])
    x, y = (points := points_in(curved)).T
    field = fem.Constant(curved, 2.0) * ufl.grad(u) + ufl.div(ufl.grad(u)) * ufl.SpatialCoordinate(curved)
    np.testing.assert_allclose(fevms.evaluate(field, points).T, [6 * x + 6 * y, 6 * x + 2 * y], atol=1e-10)
    flux = fem.Function(fem.functionspace(awkward_mesh("triangle"), ("RT", 3)))
    flux.interpolate(lambda x: (x[0] ** 2, x[0] * x[1]))
    np.testing.assert_allclose(fevms.evaluate(ufl.div(flux), points), 3 * x, atol=1e-11)
    with pytest.raises(fevms.InputError, match="one mesh"):
        fevms.evaluate(u * flux, points)


def test_a_symmetric_tensor_has_all_its_components_at_a_point():
    space = fem.functionspace(
        unit_mesh("tetrahedron", 1), element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True)
    )
    tensor = fem.Function(space)
    tensor.x.array.reshape(-1, 6)[:] = np.arange(1, 7)
    weights = np.random.default_rng(0).uniform(size=(3, 3))
    seen_by_forms = integral(ufl.inner(tensor, fem.Constant(space.mesh, weights)) * ufl.dx)
    assert fevms.evaluate(tensor, [[0.1, 0.2, 0.3]]) @ weights.ravel() == pytest.approx(seen_by_forms)
    np.testing.assert_allclose(
        fevms.evaluate(2 * tensor, [[0.1] * 3]), 2 * fevms.evaluate(tensor, [[0.1] * 3])
    )


@pytest.mark.parametrize(("origin", "length"), [(0, 1e-9), (6e6, 0.7)])
def test_grading_and_points_do_not_depend_on_units(origin, length):
    domain = unit_mesh("triangle", 3)
    domain.geometry.x[:, :2] = origin + length * domain.geometry.x[:, :2]
    domain.geometry.x[:, :2] *= 1 + 2e-16 * np.sin(1e3 * domain.geometry.input_global_indices)[:, None]
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), grading=[(0, 4), (0, 0)])
    f = fem.Function(scales.fine)
    f.interpolate(lambda x: (x[0] - origin) / length)
    np.testing.assert_allclose(
        fevms.evaluate(f, origin + length * np.array([[0.99, 1], [0, 0]])), [0.99, 0], atol=1e-7
    )
