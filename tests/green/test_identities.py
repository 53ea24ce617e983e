"""What must hold to round-off, for every projector, cell type and route, on meshes without regularity."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from support import (
    CELLS,
    PROJECTORS,
    WEIGHT,
    WORLD,
    awkward_mesh,
    distance,
    gathered,
    in_parallel,
    largest,
    operator,
    points_in,
    setup,
)

import fevms

ROUND_OFF = 1e-10


@pytest.fixture(scope="module", params=in_parallel(CELLS, ["interval", "triangle"]))
def domain(request):
    return awkward_mesh(request.param)


@pytest.fixture(scope="module", params=PROJECTORS)
def problem(request, domain):
    name, solid = request.param, domain.topology.dim == 3
    degree = (name not in ("l2", "mixed")) + (not solid)
    fine_degree = 1 if name == "mixed" else 2
    return name, *setup(domain, name, degree, refine=1 if solid else 2, fine_degree=fine_degree)


@pytest.fixture(scope="module")
def green(problem, route):
    _, _, a, _, P = problem
    return fevms.FineScaleGreen(a, P)


def as_functional(name, space, mu):
    """v ↦ (v, μ) in the projector's inner product, written here from its definition."""
    if name == "mixed":
        form = operator(space, 1.0, 0.0, 0.0)
    else:
        diffusion, reaction = {"h10": (1.0, 0.0), "energy": (0.1, 1.0), "weighted": (0.0, WEIGHT)}.get(
            name, (0.0, 1.0)
        )
        form = operator(space, diffusion, 0.0, reaction)
    return ufl.replace(form, {form.arguments()[1]: mu})


def assembled(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local]


def test_dual_functions_are_dual_to_the_basis_and_vanish_under_green(problem, green):
    name, scales, _, L, P = problem
    free, transfer = P.free_dofs(), gathered(scales.transfer_matrix())
    holder = scales.to_fine(fem.Function(scales.coarse)).function_space
    for index in {free[0], free[len(free) // 2], free[-1]}:
        mu = scales.to_fine(P.dual(index))
        pairings = np.concatenate(WORLD.allgather(assembled(as_functional(name, holder, mu)))) @ transfer
        np.testing.assert_allclose(pairings[free], free == index, atol=ROUND_OFF)
        functional = as_functional(name, scales.fine, mu)
        size = WORLD.allreduce(np.abs(assembled(functional)).sum())
        assert largest(green(functional)) < ROUND_OFF * size * largest(green(L))


def test_projecting_twice_changes_nothing(problem):
    _, scales, _, _, P = problem
    u = fem.Function(scales.fine)
    u.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(u.x.array))
    u.x.scatter_forward()
    assert distance(P(P(u)), P(u)) < ROUND_OFF


def test_green_returns_fine_scales(problem, green):
    _, _, _, L, P = problem
    for unresolved in (green(L), green.adjoint(L), green.kernel(points_in(P.scales.fine.mesh, 1))):
        assert largest(P(unresolved)) < ROUND_OFF * largest(unresolved)


def test_green_of_the_residual_is_what_the_projection_misses(problem, green, route):
    _, _, _, L, P = problem
    solution = green.solve(L)
    route.require(solution.report)
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < ROUND_OFF
    points = points_in(P.scales.fine.mesh)
    values = [fevms.evaluate(u, points) for u in (solution.resolved, solution.unresolved, solution.total)]
    np.testing.assert_allclose(values[0] + values[1], values[2], atol=ROUND_OFF * largest(solution.total))


def test_kernel_is_symmetric_for_a_symmetric_operator(problem, route):
    _, scales, _, _, P = problem
    points = points_in(scales.fine.mesh)
    kernel = fevms.FineScaleGreen(operator(scales.fine, velocity=0.0), P).kernel_values(points, points)
    assert np.abs(kernel - kernel.T).max() < ROUND_OFF * np.abs(kernel).max()


def test_adjoint_is_the_green_of_the_adjoint_operator(problem, green):
    _, scales, _, L, P = problem
    assert (
        distance(green.adjoint(L), fevms.FineScaleGreen(operator(scales.fine, adjoint=True), P)(L))
        < ROUND_OFF
    )
    assert distance(green.adjoint(L), green(L)) > 1e-3


def test_coarse_equation_without_fine_scales_has_the_projection_as_its_solution(problem, green):
    """ū + u′(ū) is affine in ū, and its residual on the coarse test functions vanishes at Pu alone."""
    name, scales, a, L, P = problem
    tests = scales.transfer_matrix() if name != "l2" else None

    def residual(resolved):
        total = scales.to_fine(resolved)
        total.x.array[:] += green.fine_scales(L, resolved).x.array
        if tests is None:  # the coarse space is not made of test functions; all inner fine ones serve
            continuous = fem.Function(scales.fine)
            continuous.x.array[scales.fine.dofmap.list] = total.x.array[total.function_space.dofmap.list]
            inner = np.abs(green(L).x.array[: scales.fine.dofmap.index_map.size_local]) > 0
            return WORLD.allreduce(
                np.abs(assembled(L - ufl.action(a, continuous)) * inner).max(initial=0), MPI.MAX
            )
        load = np.concatenate(WORLD.allgather(assembled(L - ufl.action(a, total))))
        return np.abs(load @ gathered(tests))[P.free_dofs()].max()

    resolved = fevms.solve(a, L, P).resolved
    at_projection = residual(resolved)
    resolved.x.array[:] *= 2
    assert at_projection < ROUND_OFF * residual(resolved)


@pytest.mark.parametrize("name", in_parallel(["h10", "l2", "quasi"], ["l2"]))
def test_the_identities_hold_on_the_krylov_route(name):
    scales, a, L, P = setup(awkward_mesh("triangle"), name, 1 + (name != "l2"), 2, 2)
    options = {"pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_gmres_restart": 300}
    green = fevms.FineScaleGreen(a, P, petsc_options=options)
    solution, unresolved = green.solve(L), green(L)
    assert "jacobi" in str(solution.report)
    assert largest(P(unresolved)) < ROUND_OFF * largest(unresolved)
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < ROUND_OFF
    adjoint = fevms.FineScaleGreen(operator(scales.fine, adjoint=True), P, petsc_options=options)
    assert distance(green.adjoint(L), adjoint(L)) < ROUND_OFF
