"""G′ and its kernel against closed forms and the dense formula."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    PROJECTORS,
    WORLD,
    awkward_mesh,
    distance,
    gathered,
    largest,
    norm,
    operator,
    points_in,
    poisson,
    setup,
    source,
    unit_mesh,
)

import fevms
from fevms import closed_form

pytestmark = pytest.mark.parallel

VERTICES = np.array([0, 0.25, 0.4, 1])


def uneven_line():
    domain = unit_mesh("interval", 3)
    domain.geometry.x[:, 0] = VERTICES[np.rint(3 * domain.geometry.x[:, 0]).astype(int)]
    return domain


def line_green(name, degree, diffusion, velocity):
    _, a, _, P = setup(uneven_line(), name, degree, 6, 8, diffusion=diffusion, velocity=velocity, reaction=0)
    return fevms.FineScaleGreen(a, P)


# Sources at vertices of the fine mesh, where the kernel's kink is resolved.
SOURCES, POINTS = np.array([0.125, 0.325, 0.85]), np.linspace(0.003, 0.997, 41)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_h10_kernel_stays_in_its_cell_in_1d(degree):
    kernel = line_green("h10", degree, 0.05, -1.0).kernel_values(POINTS, SOURCES)
    own_cell = np.searchsorted(VERTICES, POINTS)[:, None] == np.searchsorted(VERTICES, SOURCES)
    assert np.abs(kernel[~own_cell]).max() < 1e-10 * np.abs(kernel).max()
    if degree == 1:
        element = closed_form.element_green(POINTS[:, None], SOURCES, VERTICES, diffusion=0.05, velocity=-1.0)
        np.testing.assert_allclose(kernel, element, atol=1e-10)


@pytest.mark.parametrize("name", ["h10", "l2"])
@pytest.mark.parametrize(("diffusion", "velocity"), [(1.0, 0.0), (0.01, 1.0)])
def test_finite_elements_agree_with_quadrature_of_the_closed_form_kernel(name, diffusion, velocity):
    coefficients = {"diffusion": diffusion, "velocity": velocity}
    green = line_green(name, 2, diffusion, velocity)
    by_quadrature = closed_form.IntervalFineScaleGreen(VERTICES, 2, projector=name, **coefficients)
    expected = by_quadrature.kernel(POINTS[:, None], SOURCES)
    np.testing.assert_allclose(green.kernel_values(POINTS, SOURCES), expected, atol=1e-8)
    full = fevms.evaluate(green.full_kernel(SOURCES[1]), POINTS)
    np.testing.assert_allclose(
        full, closed_form.interval_green(POINTS, SOURCES[1], **coefficients), atol=1e-8
    )


def test_mixed_kernel_is_the_series_less_the_coarse_mixed_solution():
    """g′ = g − ψᵀ(−Δₕ)⁻¹ψ, where the lowest-order −Δₕ on 2 × 2 cells follows from its 1D factor."""
    scales, _, _, P = setup(unit_mesh("quadrilateral", 2), "mixed", 0, 3, 3)
    s, points = np.array([0.275, 0.224]), np.array([[0.1, 0.45], [0.6, 0.3], [0.8, 0.9], [0.35, 0.7]])
    divergence, mass = np.array([[-1, 1, 0], [0, -1, 1]]), np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 6
    line = divergence @ np.linalg.solve(mass, divergence.T)
    coarse = np.linalg.inv(np.kron(line, np.eye(2)) + np.kron(np.eye(2), line))[(points > 0.5) @ [2, 1], 0]
    kernel = fevms.FineScaleGreen(poisson(scales.fine), P).kernel_values(points, [s])[:, 0]
    np.testing.assert_allclose(kernel, closed_form.rectangle_green(points, s) - coarse, atol=1e-5)


@pytest.mark.parametrize("name", PROJECTORS)
def test_dense_formula_equals_the_sparse_route(name):
    degree, refine, fine_degree = {"l2": (1, 2, 2), "mixed": (1, 1, 1)}.get(name, (2, 1, 2))
    _, a, _, P = setup(awkward_mesh("triangle"), name, degree, refine, fine_degree)
    green = fevms.FineScaleGreen(a, P)
    g_mu, mu_g_mu, mu_g = map(gathered, green.dense_pieces())
    sparse_route = gathered(green.dense())
    matrix = fem.petsc.assemble_matrix(fem.form(a))
    matrix.assemble()
    free = np.ix_(*[np.flatnonzero(sparse_route.any(axis=0))] * 2)
    full = np.zeros_like(sparse_route)
    full[free] = np.linalg.inv(gathered(matrix)[free])
    formula = full - g_mu @ np.linalg.solve(mu_g_mu, mu_g)
    assert np.abs(formula - sparse_route).max() < 1e-10 * np.abs(sparse_route).max()
    assert mu_g_mu.shape == (len(P.free_dofs()),) * 2


def test_for_poisson_with_h10_green_maps_a_dual_to_itself():
    scales, _, _, P = setup(uneven_line(), "h10", 3, 2, 8)
    g_mu = gathered(fevms.FineScaleGreen(poisson(scales.fine), P).dense_pieces().g_mu)
    for column, index in enumerate(P.free_dofs()):
        mu = scales.to_fine(P.dual(index))
        np.testing.assert_allclose(
            g_mu[:, column], np.concatenate(WORLD.allgather(mu.x.petsc_vec.array)), atol=1e-12
        )


def test_dense_matrices_that_would_not_fit_are_refused(monkeypatch):
    _, a, _, P = setup(uneven_line(), "h10", 2, 2, 8)
    green = fevms.FineScaleGreen(a, P)
    monkeypatch.setattr("fevms.memory.usable_memory", lambda comm: 1000)
    for request in (green.dense, green.dense_pieces):
        with pytest.raises(fevms.InputError, match="GB of memory"):
            request()


def test_many_residuals_at_once_equal_one_at_a_time():
    scales, a, L, P = setup(awkward_mesh("triangle"), "l2-nodal", 2)
    green, points = fevms.FineScaleGreen(a, P), points_in(scales.fine.mesh, 3)
    vector = fem.petsc.assemble_vector(fem.form(L))
    vector.ghostUpdate(addv=fem.petsc.PETSc.InsertMode.ADD, mode=fem.petsc.PETSc.ScatterMode.REVERSE)
    for together in green([L, vector]):
        assert distance(together, green(L)) < 1e-12
    assert distance(green.adjoint([L, L])[1], green.adjoint(L)) < 1e-12
    for point, together in zip(points, green.kernels(points), strict=True):
        assert distance(together, green.kernel(point)) < 1e-12
    # The kernel represents the operator: G′*f at s is the integral of f g′(·, s).
    weighted = WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.action(L, green.kernel(points[0])))))
    assert fevms.evaluate(green.adjoint(L), points[:1]) == pytest.approx(weighted, rel=1e-10)


@pytest.mark.parametrize("name", ["h10", "l2", "mixed"])
def test_fine_scales_converge_at_the_rate_of_the_fine_space(name):
    errors = []
    for refine in (2, 3):
        scales, _, _, P = setup(unit_mesh("triangle", 2), name, 1, refine, 1 if name == "mixed" else 2)
        x, y = ufl.SpatialCoordinate(scales.fine.mesh)
        exact = ufl.sin(2 * ufl.pi * x) * ufl.sin(ufl.pi * y)
        a, L = poisson(scales.fine), source(scales.fine, 5 * ufl.pi**2 * exact)
        resolved = P.from_source(L) if name == "mixed" else P(exact)
        unresolved, resolved = fevms.FineScaleGreen(a, P).fine_scales(L, resolved), scales.to_fine(resolved)
        errors.append(
            norm((unresolved + resolved)[2] - exact if name == "mixed" else unresolved + resolved - exact)
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 if name == "mixed" else 3, abs=0.1)


@pytest.mark.parametrize("name", PROJECTORS)
def test_all_ranks_together_give_what_one_gives(name):
    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        scales, a, L, P = setup(
            awkward_mesh("quadrilateral", 3, comm), name, 1, 2, 1 if name == "mixed" else 2
        )
        points, solution = points_in(scales.fine.mesh), fevms.solve(a, L, P)
        functions = solution.resolved, solution.unresolved, fevms.galerkin(a, L, P)
        kernel = fevms.FineScaleGreen(a, P).kernel_values(points, points[:2])
        results.append(
            np.concatenate([kernel.ravel(), *(fevms.evaluate(u, points).ravel() for u in functions)])
        )
    np.testing.assert_allclose(*results, atol=1e-11)


def test_galerkin_is_the_solve_that_dolfinx_makes_on_the_coarse_mesh():
    scales, a, L, P = setup(awkward_mesh("triangle", 3), "h10", 2)
    space = scales.coarse
    space.mesh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
    bcs = [fem.dirichletbc(0.0, wall, space)]
    plain = fem.petsc.LinearProblem(
        operator(space), source(space), bcs=bcs, petsc_options=options, petsc_options_prefix="plain_"
    )
    assert distance(fevms.galerkin(a, L, P), plain.solve()) < 1e-11


def test_interior_facet_terms_in_operator_and_projector():
    scales, a, L, _ = setup(awkward_mesh("triangle"), "h10", 2)
    u, v, n = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine), ufl.FacetNormal(scales.fine.mesh)
    penalty = 0.01 * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * ufl.dS
    P = fevms.Projector(scales, a + penalty)
    solution = fevms.solve(a + penalty, L, P)
    assert distance(solution.resolved, fevms.galerkin(a + penalty, L, P)) < 1e-10  # S = A
    unresolved = fevms.FineScaleGreen(a + penalty, P).fine_scales(L, solution.resolved)
    assert distance(unresolved, solution.unresolved) < 1e-10


def test_vector_valued_forms_with_a_condition_on_one_component(always_condense):
    """A block on rollers, pulled on its right side, stretches uniformly."""
    coarse = fem.functionspace(awkward_mesh("quadrilateral", 3), ("P", 1, (2,)))
    scales = fevms.Scales(coarse, refine=2)
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    x = ufl.SpatialCoordinate(scales.fine.mesh)
    a = (2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * ufl.dx
    bcs = []
    for axis in (0, 1):
        facets = mesh.locate_entities_boundary(coarse.mesh, 1, lambda x, axis=axis: x[axis] < 1e-9)
        bcs.append(
            fem.dirichletbc(0.0, fem.locate_dofs_topological(coarse.sub(axis), 1, facets), coarse.sub(axis))
        )
    P = fevms.Projector(scales, "energy", operator=a, bcs=bcs)
    solution = fevms.solve(a, ufl.conditional(x[0] > 1 - 1e-9, 8, 0) * v[0] * ufl.ds, P)
    points = points_in(coarse.mesh)
    np.testing.assert_allclose(fevms.evaluate(solution.total, points), points * [3, -1], atol=1e-11)
    green = fevms.FineScaleGreen(a, P)
    forward, back = green.kernel(points[0], component=0), green.kernel(points[1], component=1)
    assert largest(P(forward)) < 1e-10 * largest(forward)
    assert fevms.evaluate(forward, points[1])[0, 1] == pytest.approx(
        fevms.evaluate(back, points[0])[0, 0], rel=1e-9
    )
    with pytest.raises(fevms.InputError, match="which component"):
        green.kernel(points[0])
