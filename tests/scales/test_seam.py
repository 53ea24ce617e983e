"""Nothing may notice the seam of a periodic mesh: moving the data by a coarse cell moves the answer."""

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from support import CELLS, PROJECTORS, WORLD, distance, in_parallel, largest, operator, projector, source

import fevms
from fevms.adapt.form_analysis import jumps_of
from fevms.meshes import box_domain
from fevms.output import write_fields

DIMENSION = dict(zip(CELLS, (1, 2, 2, 3, 3), strict=True))


def cell_of(cell, n=4, periodic=True):
    return box_domain(cell, [np.linspace(0, 1, n + 1)] * DIMENSION[cell], WORLD, periodic=periodic)


def load(space):
    """A load with a peak at a movable place, and that place."""
    centre = fem.Constant(space.mesh, np.full(space.mesh.geometry.dim, 0.03))
    x = ufl.SpatialCoordinate(space.mesh) - centre
    return source(space, ufl.exp(sum(ufl.cos(2 * np.pi * each) for each in x))), centre


def around_the_seam(dimension):
    """Points on the seam, on its corner, and on both sides of it."""
    return np.array([[0, 0.3, 0.6], [0, 0, 0], [0.98, 0.1, 0.95], [0.02, 0.9, 0.4], [0.6, 1, 0.2]])[
        :, :dimension
    ]


def assert_moves(answer, centre, step, atol=1e-10):
    points = around_the_seam(len(step))
    before = [fevms.evaluate(field, points) for field in answer()]
    centre.value += step
    for field, values in zip(answer(), before, strict=True):
        assert np.abs(values).max() > 1e-5
        np.testing.assert_allclose(fevms.evaluate(field, points + step), values, rtol=1e-9, atol=atol)


@pytest.mark.parallel
@pytest.mark.parametrize("name", PROJECTORS)
def test_each_projector_moves_with_the_data(route, name):
    scales = fevms.Scales(fevms.coarse_space(cell_of("triangle").mesh, name, 1), refine=1, degree=2)
    a, (f, centre) = operator(scales.fine), load(scales.fine)
    P = projector(scales, name, a)

    def answer():
        solution = fevms.solve(a, f, P)
        assert distance(P(solution.total), solution.resolved) < 1e-10
        fine_scales = fevms.FineScaleGreen(a, P)(f)
        assert largest(P(fine_scales)) < 1e-10 * largest(fine_scales)
        return solution.resolved, solution.unresolved, fine_scales

    assert_moves(answer, centre, np.array([0.25, -0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("cell", in_parallel(CELLS, CELLS))
def test_each_cell_gives_the_periodic_solution(always_condense, cell):
    scales = fevms.Scales(fem.functionspace(cell_of(cell, 3).mesh, ("P", 1)), refine=1, degree=3)
    x, dim = ufl.SpatialCoordinate(scales.fine.mesh), DIMENSION[cell]
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    f = (1 + 4 * np.pi**2) * sum(ufl.sin(2 * np.pi * each + 1) for each in x)
    total = fevms.solve(a, f * v * ufl.dx(degree=6), fevms.Projector(scales)).total
    points = around_the_seam(dim)
    np.testing.assert_allclose(
        fevms.evaluate(total, points), np.sin(2 * np.pi * points + 1).sum(axis=1), atol=5e-3
    )


@pytest.mark.parallel
def test_kernels_move_with_their_source_between_graded_walls():
    domain = cell_of("triangle", periodic=["x"]).mesh
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=1, degree=2, grading=[(0, 0), (2, 1)])
    green = fevms.FineScaleGreen(operator(scales.fine), fevms.Projector(scales))
    points, poles = np.array([[0.95, 0.02], [0.1, 0.4], [0, 0.5]]), np.array([[0, 0.1], [0.97, 0.45]])
    here = green.kernel_values(points, poles)
    assert np.abs(here).max() > 1e-2
    for step in np.array([[0.25, 0], [1, 0], [-3.5, 0]]):
        np.testing.assert_allclose(green.kernel_values(points + step, poles + step), here, atol=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "layers"), [(6, 1), (3, 2)])
def test_patches_reach_across_the_seam(folder, n, layers):
    scales = fevms.Scales(fem.functionspace(cell_of("triangle", n).mesh, ("P", 1)), refine=1, degree=2)
    a, (f, centre) = operator(scales.fine), load(scales.fine)
    P = fevms.Projector(scales, "quasi")
    closure = fevms.Closure(a, P, layers=layers)
    closure.save(folder / "closure")
    loaded = fevms.Closure.load(folder / "closure", a, P)
    assert distance(loaded.solve(f), closure.solve(f)) < 1e-12
    assert_moves(lambda: [closure.solve(f), loaded.solve(f)], centre, np.array([1 / n, 2 / n]))
    # On three cells, two layers wrap around the whole torus.
    assert distance(closure.solve(f), fevms.solve(a, f, P).resolved) < (1e-10 if n == 3 else 1e-2)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS[:4])
def test_local_refinement_is_conforming_across_the_seam(cell):
    axes = [np.array([0.1, 0.4, 0.7, 1.0]) + 0.3 * k for k in range(DIMENSION[cell])]
    domain, corner = box_domain(cell, axes, WORLD, periodic=True).mesh, np.array(axes)[:, :1]
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)))
    fine = scales.refined(lambda x: (x[: len(corner)] == corner).all(axis=0), times=3).fine.mesh
    top = fine.topology.dim
    fine.topology.create_connectivity(top - 1, top)
    assert WORLD.allreduce(len(mesh.exterior_facet_indices(fine.topology))) == 0

    # The corner is one vertex, so the cells at its far image are as small as those at the near one.
    sizes = fem.Function(fem.functionspace(fine, ("DG", 0)))
    sizes.x.array[sizes.function_space.dofmap.list[:, 0]] = fine.h(
        top, np.arange(len(sizes.x.array), dtype=np.int32)
    )
    offsets = np.array([[1e-3, 2e-3, 4e-3], [-1e-3, -2e-3, -4e-3]])[:, :top]
    assert fevms.evaluate(sizes, corner.T + offsets).max() < 1.01 * 0.3 * np.sqrt(top) / 8


@pytest.mark.parallel
def test_a_probe_on_the_seam_takes_the_mean_of_both_sides():
    step = fem.Function(fem.functionspace(cell_of("quadrilateral", periodic=["x"]).mesh, ("DG", 0)))
    step.interpolate(lambda x: x[0])
    found = fevms.evaluate(step, [[0, 0.1], [1, 0.1], [1.1, 0.1], [-7.1, 1]])
    np.testing.assert_allclose(found, [0.5, 0.5, 0.125, 0.875])
    with pytest.raises(fevms.InputError, match="outside the domain"):
        fevms.evaluate(step, [[0.5, 1.1]])


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_a_field_file_is_cut_open_at_the_seam(folder, cell):
    u = fem.Function(fem.functionspace(cell_of(cell).mesh, ("P", 2)))
    u.interpolate(lambda x: np.sin(2 * np.pi * x.sum(axis=0) + 1))
    write_fields(folder / "u.pvtu", {"u": u})
    grid = pyvista.read(folder / "u.pvtu")
    np.testing.assert_allclose(grid["u"], np.sin(2 * np.pi * grid.points.sum(axis=1) + 1), atol=1e-13)
    assert np.ptp(grid.points[grid.cell_connectivity.reshape(grid.n_cells, -1)], axis=1).max() == 0.25
    assert WORLD.size > 1 or grid.n_points == 9 ** DIMENSION[cell]


@pytest.mark.parallel
def test_data_that_jump_at_the_seam_are_found():
    space = fevms.Scales(fem.functionspace(cell_of("triangle", periodic=["x"]).mesh, ("P", 1)), refine=1).fine
    (x, y), v, state = ufl.SpatialCoordinate(space.mesh), ufl.TestFunction(space), fem.Function(space)
    smooth = [
        y,
        x * (1 - x),
        ufl.sin(2 * np.pi * x) * y,
        ufl.conditional(y < 0.5, 1, 2 + ufl.cos(2 * np.pi * x)),
    ]
    for measure in (ufl.dx, ufl.ds):
        assert not jumps_of([f * v * measure for f in smooth], state).at_seam
        for f in (1e-9 * x, ufl.sin(np.pi * x / 2), ufl.conditional(x < 0.5, 1, 2)):
            with pytest.warns(fevms.ResolutionWarning, match="jumps at the seam"):
                jumps_of([f * v * measure], state).warn()
