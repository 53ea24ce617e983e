"""Null spaces follow from the terms of a form and the connected parts of the mesh, and weak terms count."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD, awkward_mesh, distance, integral, operator, oseen, points_in, projector, unit_mesh

import fevms
from fevms.algebra.layout import Dofs, Layout
from fevms.errors import IncompatibleError
from fevms.meshes import box_domain
from fevms.projectors.modes import connected_parts

pytestmark = pytest.mark.parallel


def scales_on(domain, name="h10", degree=1):
    return fevms.Scales(fevms.coarse_space(domain, name, degree), refine=1, degree=3)


def interpolant(space, value):
    function = fem.Function(space)
    function.interpolate(value)
    return function


def unit_source(space, f):
    """The load of a cubic f, which all tests compile once."""
    return interpolant(space, f) * ufl.TestFunction(space) * ufl.dx


def squares(*corners):
    """Separate or touching unit squares of eight triangles each."""
    one = unit_mesh("triangle", 2, MPI.COMM_SELF).geometry
    x = np.vstack([one.x[:, :2] + corner for corner in corners])
    cells = np.vstack([one.dofmaps[0] + i * len(one.x) for i in range(len(corners))]).astype(np.int64)
    mine = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(
        WORLD, cells[mine], ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))), x[mine]
    )


@pytest.mark.parametrize("refine", [2, 10])
def test_a_projector_keeps_the_mean_on_any_fine_space(refine):
    coarse = fevms.coarse_space(unit_mesh("interval", 8), "h10", 1)
    P = fevms.Projector(fevms.Scales(coarse, refine=refine, degree=2), bcs=[])
    # On 8192 cells, the rounding grows to 1e-8.
    assert distance(P(lambda x: 1 + x[0]), interpolant(coarse, lambda x: 1 + x[0])) < 1e-7


@pytest.mark.parametrize(("rate", "velocity"), [(1e-9, 0.0), (1e-18, 0.0), (1e-30, 0.5)])
@pytest.mark.parametrize("name", ["h10", "energy", "quasi"])
def test_a_weak_reaction_sets_the_level(route, name, rate, velocity):
    scales = scales_on(awkward_mesh("triangle"))
    a, L = operator(scales.fine, 1.0, velocity, rate), unit_source(scales.fine, lambda x: 5 * rate + 0 * x[0])
    P, points = projector(scales, name, a, bcs=[]), points_in(scales.fine.mesh)
    solutions = [fevms.FineScaleGreen(a, P).solve(L)]
    for method in ("gmres", "local"):
        if velocity:
            with pytest.raises(fevms.SolverError, match="far weaker than the advection"):
                fevms.solve(a, L, P, method=method, tolerance=1e-10)
        elif name == "quasi" or method == "gmres":
            solutions.append(fevms.solve(a, L, P, method=method, tolerance=1e-10))
    for found in (*(s.total for s in solutions), solutions[0].resolved, fevms.galerkin(a, L, P)):
        np.testing.assert_allclose(fevms.evaluate(found, points), 5, rtol=1e-9)


def test_a_weak_reaction_keeps_the_identities_of_the_energy_projector():
    scales = scales_on(awkward_mesh("triangle"))
    a = operator(scales.fine, 1.0, 0.0, 1e-9)
    L = unit_source(scales.fine, lambda x: 12 * x[0] - 6 + 1e-9 * (3 * x[0] ** 2 - 2 * x[0] ** 3))
    P = fevms.Projector(scales, "energy", operator=a, bcs=[])
    green, exact = (
        fevms.FineScaleGreen(a, P),
        interpolant(scales.fine, lambda x: 3 * x[0] ** 2 - 2 * x[0] ** 3),
    )
    solution = green.solve(L)
    assert distance(solution.total, exact) < 1e-6  # the load itself has seven digits of the level
    for other in (fevms.galerkin(a, L, P), P.from_source(L), P(1.0 * solution.total)):
        assert distance(other, solution.resolved) < 1e-6
    assert abs(integral(solution.unresolved * ufl.dx)) < 1e-13
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < 1e-9
    # The Green's function has all of its source taken up by the reaction.
    assert integral(green.full_kernel([0.3, 0.4]) * ufl.dx) == pytest.approx(1e9, rel=1e-12)


def test_conservative_advection_leaves_a_null_space_that_is_not_constant():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), "h10", 1), refine=3, degree=4)
    space, x = scales.fine, np.linspace(0, 1, 5)
    P, one = fevms.Projector(scales, bcs=[]), unit_source(space, lambda x: 1e-20 + 0 * x[0])
    # The adjoint of u″ − 2u′ has the Boltzmann distribution exp(−2x) in its null space.
    found = fevms.solve(operator(space, 1.0, 2.0, 1e-20, adjoint=True), one, P).total
    np.testing.assert_allclose(
        fevms.evaluate(found, x[:, None]), 2 * np.exp(-2 * x) / (1 - np.exp(-2)), rtol=1e-8
    )
    with pytest.raises(IncompatibleError):
        fevms.solve(operator(space, 1.0, 2.0, 0.0, adjoint=True), one, P)


def test_each_connected_part_has_its_own_constant():
    scales = scales_on(squares((0, 0), (2, 0), (4, 0)))
    space, points = scales.fine, np.array([[0.25, 0.5], [2.25, 0.5], [4.25, 0.5]])
    side = mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, side), space)]
    a, P = operator(space, 1.0, 0.0, 0.0), fevms.Projector(scales, bcs=bcs)
    L = unit_source(space, lambda x: 12 * (x[0] - 2 * np.round(x[0] / 2 - 0.25)) - 6)
    for method in ("direct", "gmres", "local"):
        options = {"tolerance": 1e-10} if method == "local" else {}
        found = fevms.evaluate(fevms.solve(a, L, P, method=method, **options).total, points)
        np.testing.assert_allclose(found, 5 / 32 - np.array([0, 0.5, 0.5]), atol=1e-8)
    with pytest.raises(IncompatibleError, match=r"separate part around \((2|4)\.5, 0\.5\)"):
        fevms.solve(a, unit_source(space, lambda x: np.sign(x[0] - 3.5)), P)


def test_connected_parts_are_those_of_scipy():
    from scipy.sparse import coo_array, csgraph

    table = np.random.default_rng(0).integers(600, size=(300, 2))
    layout, slots = Layout.reaching(
        WORLD, len(range(WORLD.rank, 600, WORLD.size)), table[WORLD.rank :: WORLD.size].ravel()
    )
    labels, count = connected_parts(Dofs(layout, slots.reshape(-1, 2)))
    wanted = csgraph.connected_components(coo_array((np.ones(300), table.T), (600, 600)))[1][table[:, 0]]
    pairs = set().union(*WORLD.allgather(set(zip(labels, wanted[WORLD.rank :: WORLD.size], strict=True))))
    assert len(pairs) == count == len(set(wanted))


@pytest.mark.parametrize("name", ["stokes", "energy"])
def test_each_closed_cavity_has_its_own_pressure(name):
    scales = fevms.Scales(fevms.coarse_space(squares((0, 0), (0, 2)), "stokes", 2), refine=1)
    a, (v, _) = oseen(scales.fine), ufl.TestFunctions(scales.fine)
    solution = fevms.solve(a, v[1] * ufl.dx, projector(scales, name, a))
    for found in (solution.total, solution.resolved):
        np.testing.assert_allclose(
            fevms.evaluate(found, [[0.4, 0.75], [0.4, 2.25]]), [[0, 0, 0.25], [0, 0, -0.25]], atol=1e-11
        )


def test_an_inner_wall_parts_a_discontinuous_pressure():
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("DG", "triangle", 0)]
    coarse = fem.functionspace(unit_mesh("triangle", 4), basix.ufl.mixed_element(elements))
    scales = fevms.Scales(coarse, refine=1, degree=0)
    space, domain = scales.fine, scales.fine.mesh
    walls = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    walls = np.union1d(walls, mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 2))
    velocities = space.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, walls)
    bcs = [fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))]
    mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
    P = fevms.Projector(scales, mass, bcs=bcs, fields=("velocity", "pressure"))
    (v, q), x = ufl.TestFunctions(space), ufl.SpatialCoordinate(domain)
    source = fem.Constant(domain, 0.0)
    a, L = oseen(space), (v[0] + source * (x[0] - 0.5) * q) * ufl.dx
    p = fevms.solve(a, L, P).total[2]
    assert integral((p - x[0] + ufl.conditional(x[0] < 0.5, 0.25, 0.75)) ** 2 * ufl.dx) < 0.04**2
    source.value = 1  # balanced over the whole, but not in each half
    with pytest.raises(IncompatibleError, match="enclosed in the separate part"):
        fevms.solve(a, L, P)


@pytest.mark.parametrize("storage", [1e-2, 1e-25])
def test_storage_sets_the_pressure_of_a_sealed_body(storage):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle"), "stokes", 2), refine=1)
    p, q = ufl.TrialFunction(scales.fine)[2], ufl.TestFunction(scales.fine)[2]
    c = fem.Constant(scales.fine.mesh, storage)
    a, L = oseen(scales.fine) - c * p * q * ufl.dx, -5 * c * q * ufl.dx
    found = fevms.solve(a, L, fevms.Projector(scales, "stokes")).total
    np.testing.assert_allclose(fevms.evaluate(found, [[0.3, 0.6]]), [[0, 0, 5]], atol=1e-10)


@pytest.mark.parametrize(("exchange", "unit"), [(1.0, 1.0), (1e-20, 1e9), (1e6, 1e-9)])
def test_species_that_only_exchange_keep_their_sum(exchange, unit):
    element = basix.ufl.element("P", "triangle", 1)
    scales = fevms.Scales(
        fem.functionspace(awkward_mesh("triangle"), basix.ufl.mixed_element([element] * 2)), refine=1
    )
    (A, B), (v, w) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    k, scale, decay, gain, loss = fem.Constant(
        scales.fine.mesh, np.array([exchange, unit, 0, exchange, exchange])
    )
    numbers = k.ufl_operands[0]
    diffusion = ufl.dot(ufl.grad(A), ufl.grad(v)) + ufl.dot(ufl.grad(B), ufl.grad(w))
    rate = k * (2 * A - B / scale)
    a = (diffusion + rate * v - scale * rate * w + decay * B * w) * ufl.dx
    L, P = (gain * v - scale * loss * w) * ufl.dx, fevms.Projector(scales, bcs=[])
    first, second = fevms.evaluate(fevms.solve(a, L, P).total, [[0.3, 0.6]])[0]
    assert 2 * first - second / unit == pytest.approx(1, rel=1e-8)
    assert abs(first + 2 * unit * second) < 1e-8 * max(1, unit**2)  # orthogonal to the equilibrium
    numbers.value[4] = 0
    with pytest.raises(IncompatibleError):
        fevms.solve(a, L, P)
    numbers.value[2] = 1e-7 * exchange
    second = fevms.evaluate(fevms.solve(a, L, P).total, [[0.3, 0.6]])[0, 1]
    assert second == pytest.approx(1e7 * unit, rel=1e-6)


def periodic_box(axes):
    return box_domain("triangle", [np.array([0, 0.2, 0.45, 0.7, 1])] * 2, WORLD, periodic=axes).mesh


@pytest.mark.parametrize("name", ["h10", "l2", "l2-nodal", "energy", "mixed", "quasi", "weighted"])
def test_a_periodic_box_leaves_the_constant_free(name):
    scales = fevms.Scales(fevms.coarse_space(periodic_box(True), name, 1), refine=1, degree=3)
    a, x = operator(scales.fine, 1.0, 0.0, 0.0), ufl.SpatialCoordinate(scales.fine.mesh)
    v = ufl.TestFunctions(scales.fine)[-1] if name == "mixed" else ufl.TestFunction(scales.fine)
    excess, P = fem.Constant(scales.fine.mesh, 0.0), projector(scales, name, a)
    L = (4 * np.pi**2 * ufl.sin(2 * np.pi * x[0]) + excess) * v * ufl.dx
    green = fevms.FineScaleGreen(a, P)
    solution = green.solve(L)
    assert fevms.evaluate(solution.total, [[0.25, 0.3]]).ravel()[-1] == pytest.approx(1, abs=3e-3)
    assert distance(green.fine_scales(L, solution.resolved), solution.unresolved) < 1e-7
    excess.value = 0.1
    with pytest.raises(IncompatibleError):
        green.solve(L)


@pytest.mark.parametrize("name", ["stokes", "energy"])
@pytest.mark.parametrize("axes", [["x", "y"], ["x"]])
def test_a_steady_periodic_flow_has_no_mean_velocity(name, axes):
    """Taylor–Green vortices, in a periodic box or between slip walls, with a skewed force that stirs them."""
    domain = periodic_box(axes)
    scales = fevms.Scales(fevms.coarse_space(domain, "stokes", 2), refine=1)
    state, x = fem.Function(scales.fine), 2 * np.pi * ufl.SpatialCoordinate(scales.fine.mesh)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(scales.fine)
    vortices = ufl.as_vector([ufl.sin(x[0] + 1) * ufl.cos(x[1]), -ufl.cos(x[0] + 1) * ufl.sin(x[1])])
    push, nu = fem.Constant(scales.fine.mesh, [0.0, 0.0]), 0.05
    force = 8 * np.pi**2 * nu * vortices + push
    stress = 2 * nu * ufl.sym(ufl.grad(u)) - p * ufl.Identity(2)
    F = (ufl.inner(stress, ufl.grad(v)) + ufl.dot(ufl.grad(u) * u - force, v) - q * ufl.div(u)) * ufl.dx(
        degree=6
    )
    domain.topology.create_connectivity(1, 2)
    slip = mesh.exterior_facet_indices(domain.topology) if axes == ["x"] else None
    P = projector(scales, name, ufl.derivative(F, state), bcs=[], slip=slip)
    solution = fevms.solve_nonlinear(F, state, P)
    assert integral((u - vortices) ** 2 * ufl.dx(degree=6)) < 0.02**2
    assert max(abs(integral(each * ufl.dx)) for each in (u[0], p, solution.unresolved[0])) < 1e-10
    push.value[0] = 0.1
    with pytest.raises(IncompatibleError):
        fevms.solve_nonlinear(F, state, P)


def test_weak_springs_hold_the_rigid_motions_of_a_body_far_from_the_origin():
    domain = unit_mesh("triangle", 3)
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    domain.geometry.x[:, :2] = 1e3 + domain.geometry.x[:, :2] @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1, (2,))), refine=1, degree=2)
    u, v, k = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine), 1e-18
    a = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + k * ufl.dot(u, v)) * ufl.dx
    motions = (lambda x: 0 * x[:2] + [[0.8], [0.6]], walls), (lambda x: [1e3 - x[1], x[0] - 1e3], None)
    for motion, slip in motions:
        L = k * ufl.dot(interpolant(scales.fine, motion), v) * ufl.dx
        solution = fevms.solve(a, L, projector(scales, "energy", a, bcs=[], slip=slip))
        assert distance(solution.resolved, interpolant(scales.coarse, motion)) < 1e-9
