"""The identities of G′ on velocity–pressure pairs, for both projectors, on each route and with each wall."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    awkward_mesh,
    distance,
    in_parallel,
    integral,
    largest,
    oseen,
    points_in,
    projector,
    random_function,
    stirring,
    velocity_condition,
)

import fevms

ROUND_OFF = 1e-10


def tilted(domain):
    """The same mesh, sheared and turned, so that no wall is along an axis."""
    dimension = domain.geometry.dim
    domain.geometry.x[:, :dimension] @= np.array([[0.9, 0.4, 0.1], [-0.3, 1.1, 0.2], [0.1, -0.2, 0.8]])[
        :dimension, :dimension
    ]
    return domain


def build(cell, name, walls):
    domain = awkward_mesh(cell)
    dimension = domain.topology.dim
    sides = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: x[0] < 2)
    if walls == "slip":
        tilted(domain)
    scales = fevms.Scales(fevms.coarse_space(domain, "stokes", 2), refine=1)

    def swirl(x):  # free of divergence, and more than the coarse space holds
        return np.vstack([x[1] ** 3, x[0] ** 3, 0 * x[0]][:dimension])

    conditions = {
        "enclosed": lambda: {"bcs": [velocity_condition(scales.fine, lambda x: x[0] < 2, swirl)]},
        "open": lambda: {"bcs": [velocity_condition(scales.fine, lambda x: x[1] < 0.01, swirl)]},
        "slip": lambda: {"bcs": [], "slip": sides},
    }
    a = oseen(scales.fine)
    return scales, a, stirring(scales.fine), projector(scales, name, a, **conditions[walls]())


PROBLEMS = [
    ("triangle", name, walls) for name in ("stokes", "energy") for walls in ("enclosed", "open", "slip")
]
PROBLEMS += [("quadrilateral", "stokes", "enclosed")]
SOLID = [
    pytest.param((cell, "stokes", walls), marks=pytest.mark.slow)
    for cell in ("tetrahedron", "hexahedron")
    for walls in ("enclosed", "slip")
]


@pytest.fixture(
    scope="module",
    params=[*in_parallel(PROBLEMS, [PROBLEMS[0], PROBLEMS[2], PROBLEMS[3]]), *SOLID],
    ids="-".join,
)
def problem(request):
    return build(*request.param)


def test_identities(problem, route):
    scales, a, L, P = problem
    green = fevms.FineScaleGreen(a, P)
    resolved = P(random_function(scales.fine))
    assert distance(P(resolved), resolved) < ROUND_OFF
    for unresolved in (
        green(L),
        green.adjoint(L),
        green.kernel([0.3, 0.6, 0.4][: scales.fine.mesh.geometry.dim], component=0),
    ):
        assert largest(P(unresolved)) < ROUND_OFF * largest(unresolved)
    solution = green.solve(L)
    route.require(solution.report)
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < ROUND_OFF
    adjoint = fevms.FineScaleGreen(oseen(scales.fine, adjoint=True), P)
    assert distance(green.adjoint(L), adjoint(L)) < ROUND_OFF < 1e-3 < distance(green.adjoint(L), green(L))


def test_iterations_and_galerkin_take_the_pair(problem):
    scales, a, L, P = problem
    direct = fevms.solve(a, L, P)
    assert distance(fevms.solve(a, L, P, method="gmres").total, direct.total) < 1e-7
    if P.name == "energy":  # for Stokes flow, its ū is Galerkin's
        stokes = oseen(scales.fine, wind=0.0)
        points = points_in(scales.fine.mesh) * 0.3 + 0.3
        found, wanted = (
            fevms.evaluate(u, points)
            for u in (fevms.galerkin(stokes, L, P), fevms.solve(stokes, L, P).resolved)
        )
        np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parallel
def test_stokes_projection_meets_its_definition_and_its_duals_give_its_coefficients():
    scales, a, _, P = build("triangle", "stokes", "open")
    total = fevms.FineScaleGreen(a, P).full_kernel([0.3, 0.6], component=1)
    resolved = P(total)
    (u, p), (ubar, pbar) = ufl.split(total), ufl.split(scales.to_fine(resolved))
    test = ufl.split(scales.to_fine(random_function(scales.coarse)))[1]
    assert abs(integral(ufl.div(u - ubar) * test * ufl.dx)) < 1e-12 * largest(total)
    assert abs(integral((p - pbar) * test * ufl.dx)) < 1e-12 * largest(total)

    layout = scales.coarse.dofmap.index_map
    coefficients = np.concatenate(scales.coarse.mesh.comm.allgather(resolved.x.array[: layout.size_local]))
    dual, kinds = scales.to_fine(fem.Function(scales.coarse)), set()
    v, q = ufl.split(dual)
    pairings = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.div(u) * q) * ufl.dx, p * q * ufl.dx
    for index in P.free_dofs()[::3]:
        dual.x.array[:] = scales.to_fine(P.dual(index)).x.array
        kinds.add(is_pressure := largest(dual.sub(0).collapse()) == 0)
        assert integral(pairings[int(is_pressure)]) == pytest.approx(
            coefficients[index], abs=1e-10 * largest(total)
        )
    assert kinds == {True, False}
