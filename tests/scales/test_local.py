"""Locally refined fine meshes conform, are nested, and do not depend on the ranks."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from support import WORLD, awkward_mesh, distance, largest, operator, points_in, source, unit_mesh

import fevms
from fevms.meshes.entities import cell_entities
from fevms.scales.geometry import push_forward
from fevms.scales.local import LocalRefinement
from fevms.scales.scales import scales_on
from fevms.scales.slabs import graded_toward
from fevms.scales.subdivision import jacobians

pytestmark = pytest.mark.parallel
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron")


def near_a_corner(x):
    return np.abs(x).sum(axis=0) < 1e-9


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(function.x.array))
    function.x.scatter_forward()
    return function


def assert_same_function(first, second, points=None):
    points = points_in(first.function_space.mesh, 30) ** 3 if points is None else points
    np.testing.assert_allclose(fevms.evaluate(first, points), fevms.evaluate(second, points), atol=1e-9)


def assert_conforming_and_nested(scales):
    refinement, fine, top = scales.nesting.refinement, scales.fine.mesh, scales.fine.mesh.topology.dim
    volumes = np.abs(np.linalg.det(jacobians(refinement.children))) * basix.cell.volume(refinement.cell)
    assert (volumes > 0).all()
    filled = np.bincount(refinement.parent, volumes[refinement.child])
    np.testing.assert_allclose(filled, basix.cell.volume(scales.coarse.mesh.basix_cell()))
    fine.topology.create_connectivity(top - 1, top)
    outside = mesh.compute_midpoints(fine, top - 1, mesh.exterior_facet_indices(fine.topology))[:, :top]
    np.testing.assert_allclose(np.abs(outside - 0.5).max(axis=1), 0.5)  # a gap would be a boundary inside
    coarse = random_function(scales.coarse)
    assert_same_function(scales.to_fine(coarse), coarse)


@pytest.mark.parametrize("cell", CELLS)
def test_random_refinements_conform_and_hold_the_coarse_space(cell):
    scales = fevms.Scales(fem.functionspace(awkward_mesh(cell), ("P", 2)))
    rng = np.random.default_rng(WORLD.rank)
    for times in (1, 2):
        scales = scales.refined(
            np.flatnonzero(rng.random(scales.nesting.refinement.owned) < 0.05), times=times
        )
    scales = scales.refined(near_a_corner, times=8)
    assert_conforming_and_nested(scales)
    x = np.concatenate(WORLD.allgather(scales.fine.mesh.geometry.x[:, 0]))
    assert x[x > 1e-12].min() < 2**-7 and "refined locally" in repr(scales)


@pytest.mark.parametrize("cell", CELLS)
def test_grading_toward_walls_of_any_mesh_conforms_and_can_be_refined(cell):
    domain = awkward_mesh(cell)
    top = domain.topology.dim
    walls = mesh.locate_entities_boundary(domain, top - 1, lambda x: (x[0] > 0.99) | (x[top - 1] < 0.01))
    cells, facets = np.nonzero(np.isin(cell_entities(domain, top - 1), walls))
    middle = push_forward(domain, cells, np.full((len(cells), top), 0.25))[0]
    simplices = graded_toward(domain, cells, facets, np.where(middle[:, 0] > 0.5, 6, 2))
    scales = scales_on(fem.functionspace(domain, ("P", 1)), LocalRefinement(simplices), 2)
    assert_conforming_and_nested(scales)
    x = np.concatenate(WORLD.allgather(scales.fine.mesh.geometry.x[:, 0]))
    assert 1 - x[x < 1 - 1e-12].max() < 2**-6
    assert_conforming_and_nested(scales.refined(lambda x: x[0] > 0.99))


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_the_mesh_and_its_numbers_do_not_depend_on_the_ranks(cell):
    def middles(comm):
        scales = fevms.Scales(fem.functionspace(awkward_mesh(cell, comm=comm), ("P", 1)))
        fine = scales.refined(lambda x: np.abs(x[0] + x[1] - 1) < 0.01, times=2).fine.mesh
        x = fine.geometry.x[fine.geometry.dofmaps[0]].mean(axis=1)
        rows = np.vstack(comm.allgather(np.column_stack([fine.topology.original_cell_index, x])))
        return rows[np.unique(rows[:, 0], return_index=True)[1]]

    np.testing.assert_allclose(middles(WORLD), middles(MPI.COMM_SELF), atol=1e-13)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_stay_curved_and_tags_carry_over(cell):
    curved = fem.interpolate_geometry(unit_mesh(cell, 2), fem.coordinate_element(mesh.CellType[cell], 2))
    top = mesh.meshtags(curved, 1, mesh.locate_entities_boundary(curved, 1, lambda x: x[1] > 0.9), 1)
    curved.geometry.x[:, 1] *= 1 + curved.geometry.x[:, 0] * (1 - curved.geometry.x[:, 0]) * (
        curved.geometry.x[:, 1] > 0.9
    )
    scales = fevms.Scales(fem.functionspace(curved, ("P", 2))).refined(lambda x: x[1] > 0.99, times=3)
    fine = scales.fine.mesh
    fine.topology.create_connectivity(1, 2)
    x, y, _ = fine.geometry.x[mesh.entities_to_geometry(fine, 1, scales.to_fine(top).indices).ravel()].T
    np.testing.assert_allclose(y, 1 + x * (1 - x), atol=1e-14)
    assert WORLD.allreduce(len(x)) >= 48
    coarse = random_function(scales.coarse)
    assert_same_function(scales.to_fine(coarse), coarse, [[0.25, 1.18], [0.6, 1.235]])


@pytest.mark.parametrize(
    "coarse",
    [
        element("P", "quadrilateral", 1, shape=(2,)),
        mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]),
        mixed_element([element("RT", "quadrilateral", 1), element("DG", "quadrilateral", 0)]),
        element("N1curl", "tetrahedron", 1),
    ],
    ids=["vector", "Taylor-Hood", "flux pair", "Nédélec"],
)
def test_interpolation_between_fine_spaces_is_exact_for_what_both_contain(coarse):
    space = fem.functionspace(awkward_mesh(coarse.cell_type.name), coarse)
    uniform = fevms.Scales(space, refine=1)
    nested, other = (
        uniform.refined(near_a_corner, times=3),
        fevms.Scales(space).refined(near_a_corner, times=3),
    )
    function = random_function(uniform.fine)
    assert_same_function(nested.interpolate(function), function)
    function = random_function(space)
    assert_same_function(uniform.interpolate(other.to_fine(function)), function)
    assert_same_function(other.interpolate(function), function)


@pytest.mark.parametrize("name", ["h10", "quasi"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_g_prime_kernels_and_closures_work_on_a_local_refinement(cell, name):
    scales = fevms.Scales(fevms.coarse_space(unit_mesh(cell, 3), name, 1), refine=1, degree=2)
    scales = scales.refined(lambda x: np.abs(x[0] - x[1]) < 0.01, times=3)
    a, L, projector = operator(scales.fine), source(scales.fine), fevms.Projector(scales, name)
    solution, green = fevms.solve(a, L, projector), fevms.FineScaleGreen(a, projector)
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < 1e-9
    (kernel,) = green.kernels([[0.4, 0.45]])
    assert largest(projector(kernel)) < 1e-10 * largest(kernel)
    assert distance(fevms.solve(a, L, projector, method="local", layers=5).resolved, solution.resolved) < 1e-9


def test_bad_requests_are_refused():
    scales = fevms.Scales(fem.functionspace(unit_mesh("triangle", 2), ("P", 1)))
    for where, times, message in (
        ([99], 1, "numbers"),
        (lambda x: x, 1, "truth"),
        ([0], -1, "whole"),
        ([0], 30, "many"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            scales.refined(where, times=times)
    cubes = fevms.Scales(fem.functionspace(unit_mesh("hexahedron", 2), ("P", 1)))
    with pytest.raises(fevms.InputError, match="hexahedra"):
        cubes.refined(near_a_corner)
    with pytest.raises(fevms.InputError, match="neither"):
        scales.interpolate(fem.Function(cubes.fine))
