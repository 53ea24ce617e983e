"""The models of the literature, against closed forms and against plain DOLFINx."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from scipy.optimize import linprog
from scipy.spatial import ConvexHull
from support import WORLD, awkward_mesh, in_parallel

import fevms
from fevms import models
from fevms.equations import Coupled, Dirichlet, Flow, Transport
from fevms.meshes import box_domain
from fevms.models.base import as_model
from fevms.models.resolved import Term
from fevms.scales.expressions import expression_at

pytestmark = pytest.mark.filterwarnings("ignore::fevms.ResolutionWarning")


def written(equation, model="galerkin", degree=None):
    problem = models.CoarseProblem(equation.on(fevms.Scales(equation.coarse_space(degree)), warn=False))
    return Term(problem, as_model(model), "model", is_steady=True)


def at_middles(expression, domain):
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    middle = basix.geometry(domain.basix_cell()).mean(axis=0)
    return expression_at(expression, domain, cells, np.tile(middle, (len(cells), 1)))[:, 0]


@pytest.mark.parallel
@pytest.mark.parametrize("diffusion", [1e-6, 0.02, 5.0])
def test_supg_is_exact_at_the_vertices_of_an_uneven_line(diffusion):
    x = np.array([0, 0.1, 0.35, 0.4, 0.7, 0.95, 1])
    equation = Transport(box_domain("interval", [x], WORLD), diffusion=diffusion, velocity=1.0, source=1.0)
    forms = equation.on(fevms.Scales(equation.coarse_space()), warn=False)
    exact = x - np.exp((x - 1) / diffusion) * np.expm1(-x / diffusion) / np.expm1(-1 / diffusion)
    for model in ("supg", "residual"):
        assert fevms.evaluate(models.CoarseRun(forms, model).solve(), x) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_length_is_the_longest_chord_and_the_size_is_that_of_the_volume(cell):
    dimension = 2 if cell in ("triangle", "quadrilateral") else 3
    domain = box_domain(
        cell, [np.array([0, 0.3, 1.0]) * (1 + i) for i in range(dimension)], MPI.COMM_SELF
    ).mesh
    domain.geometry.x[:, 0] += 0.4 * domain.geometry.x[:, 1]
    velocity = np.array([1.0, -0.7, 0.4][:dimension])
    resolved = written(Transport(domain, diffusion=0.1, velocity=velocity), degree=2).fields["u"]
    own = resolved.term.problem.mesh
    chords, volumes = [], []
    for corners in own.geometry.x[own.geometry.dofmaps[0], :dimension]:
        hull = ConvexHull(corners)
        normals, offsets = hull.equations[:, :-1], -hull.equations[:, -1]
        # The largest s for which x and x + s c are both inside.
        rows = np.block([[normals, np.zeros((len(normals), 1))], [normals, normals @ velocity[:, None]]])
        chords.append(-linprog([0] * dimension + [-1], rows, np.tile(offsets, 2), bounds=(None, None)).fun)
        volumes.append(hull.volume)
    speed = np.linalg.norm(velocity)
    h = speed * np.array(chords)
    alpha = speed * h / (4 * 0.1)
    assert at_middles(resolved.tau, own) == pytest.approx(h * (1 / np.tanh(alpha) - 1 / alpha) / (4 * speed))
    assert fevms.evaluate(
        resolved.size, own.geometry.x[own.geometry.dofmaps[0], :dimension].mean(axis=1)
    ) == (pytest.approx(np.array(volumes) ** (1 / dimension) / 2))


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def test_supg_in_time_at_degree_two_is_that_of_plain_dolfinx():
    line, nu, h = mesh.create_unit_interval(MPI.COMM_SELF, 6), 0.01, 1 / 6
    equation = Transport(line, diffusion=nu, velocity=2.0, reaction=0.5, source=lambda x: 1 + x[0])
    space = equation.coarse_space(2)
    forms = equation.on(fevms.Scales(space, refine=1, degree=3), warn=False)
    u, v, alpha = ufl.TrialFunction(space), ufl.TestFunction(space), 2 * h / (4 * nu)
    upwind = h * (1 / np.tanh(alpha) - 1 / alpha) / (4 * 2) * 2 * v.dx(0)
    operator = (2 * u.dx(0) + 0.5 * u) * (v + upwind) + nu * u.dx(0) * v.dx(0) - nu * u.dx(0).dx(0) * upwind
    free = np.flatnonzero(np.abs(space.tabulate_dof_coordinates()[:, 0] - 0.5) < 0.49)
    A, M = (dense(each * ufl.dx)[np.ix_(free, free)] for each in (operator, u * (v + upwind)))
    load = fem.assemble_vector(fem.form((1 + ufl.SpatialCoordinate(line)[0]) * (v + upwind) * ufl.dx)).array
    steady = np.linalg.solve(A, load[free])
    exact = steady - scipy.linalg.expm(-0.3 * np.linalg.solve(M, A)) @ steady
    run = models.CoarseRun(forms, "supg", end=0.3, steps=200, order=3, scheme="split")
    assert run.solve().x.array[free] == pytest.approx(exact, abs=1e-6)
    assert run.scheme == "implicit"


def test_steady_orthogonal_subscales_are_those_of_dense_algebra():
    line, nu, h = mesh.create_unit_interval(MPI.COMM_SELF, 10), 0.01, 0.1
    equation = Transport(line, diffusion=nu, velocity=1.0, source=1.0)
    space = equation.coarse_space()
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    M, C, K = (dense(each * ufl.dx) for each in (u * v, u.dx(0) * v, u.dx(0) * v.dx(0)))
    tau = h / 2 * (1 / np.tanh(h / (2 * nu)) - 2 * nu / h)
    free = np.flatnonzero(np.abs(space.tabulate_dof_coordinates()[:, 0] - 0.5) < 0.49)
    A = C + nu * K + tau * (K - C.T @ np.linalg.solve(M, C))
    found = models.CoarseRun(equation.on(fevms.Scales(space), warn=False), "orthogonal").solve()
    assert found.x.array[free] == pytest.approx(
        np.linalg.solve(A[np.ix_(free, free)], M.sum(1)[free]), abs=1e-8
    )


def test_dynamic_subscales_damp_a_wave_at_the_rate_of_their_own_equation():
    cells, nu, h, k = 8, 0.002, 1 / 8, 4 * np.pi
    line = box_domain("interval", [np.linspace(0, 1, cells + 1)], MPI.COMM_SELF, periodic=True)
    equation = Transport(line, diffusion=nu, velocity=1.0, initial=lambda x: ufl.cos(k * x[0]))
    forms = equation.on(fevms.Scales(equation.coarse_space()), warn=False)
    tau = h / 2 * (1 / np.tanh(h / (2 * nu)) - 2 * nu / h)
    # For one wave a e^{ikx}: u′ = b times the orthogonal part of its slope, whose square is `rest`.
    mass, advection, stiffness = (
        (2 + np.cos(k * h)) / 3,
        1j * np.sin(k * h) / h,
        2 * (1 - np.cos(k * h)) / h**2,
    )
    rest = stiffness - abs(advection) ** 2 / mass
    system = np.array([[-(advection + nu * stiffness) / mass, rest / mass], [-1, -1 / tau]])
    x = np.arange(cells) * h
    exact = (scipy.linalg.expm(0.3 * system)[0, 0] * np.exp(1j * k * x)).real
    found = models.CoarseRun(forms, "orthogonal", end=0.3, steps=300).solve()
    assert fevms.evaluate(found, x) == pytest.approx(exact, abs=3e-3)  # backward Euler for u′
    plain = (np.exp(0.3 * system[0, 0] + 1j * k * x)).real
    assert np.abs(plain - exact).max() > 0.2


def test_wale_vanishes_like_the_cube_of_the_distance_from_a_wall_and_smagorinsky_does_not():
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    resolved = written(Flow(cube, viscosity=1.0)).fields["u"]
    x, y, z = ufl.SpatialCoordinate(resolved.term.problem.mesh)
    velocity = ufl.as_vector([2 * y * (1 + x + z), -(y**2), y * (1 + x)])
    points = [[0.3, 1e-3, 0.6], [0.3, 1e-4, 0.6]]
    for model, power in ((models.Wale(), 3), (models.Smagorinsky(), 0)):
        far, near = fevms.evaluate(model.viscosity(resolved, velocity), points)
        assert np.log10(far / near) == pytest.approx(power, abs=0.01)
    # In a rigid rotation at the rate 1, S = 0 and D = diag(−1, −1, 2)/3.
    resolved = written(Flow(awkward_mesh("triangle", 2, MPI.COMM_SELF), viscosity=1.0)).fields["u"]
    x, y = ufl.SpatialCoordinate(resolved.term.problem.mesh)
    viscosity = models.Wale().viscosity(resolved, ufl.as_vector([-y, x]))
    turning = fevms.evaluate(viscosity / resolved.size**2, [[0.3, 0.1]])
    assert turning == pytest.approx(0.25 * (2 / 3) ** 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", in_parallel(["smagorinsky", "supg", "residual"], ["smagorinsky"]))
def test_the_terms_of_a_flow_are_those_of_plain_dolfinx(name):
    nu, h = 0.01, 0.25
    square = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral)
    term = written(Flow(square, viscosity=nu, force=[1.0, 0.5]), name)
    term.u.sub(0).interpolate(lambda x: np.array([1 + x[0] * x[1], np.sin(3 * x[0]) - x[1] ** 2]))
    term.u.sub(1).interpolate(lambda x: x[0] * x[1])
    (u, p), (v, _) = ufl.split(term.u), ufl.TestFunctions(term.problem.space)
    r = ufl.as_vector([1, 0.5]) - ufl.grad(u) * u + nu * ufl.div(ufl.grad(u)) - ufl.grad(p)
    speed, strain = ufl.sqrt(u**2), ufl.sym(ufl.grad(u))
    length = h * speed / ufl.max_value(abs(u[0]), abs(u[1])) if name == "supg" else h
    alpha = speed * length / (4 * nu)
    tau = length * (1 / ufl.tanh(alpha) - 1 / alpha) / (4 * speed)
    fine = tau * r
    expected = {
        "smagorinsky": 2 * (0.17 * h / 2) ** 2 * ufl.sqrt(2 * strain**2) * ufl.inner(strain, ufl.grad(v)),
        "supg": -ufl.dot(fine, ufl.grad(v) * u),
        "residual": ufl.dot(ufl.grad(u) * fine, v)
        - ufl.inner(ufl.outer(fine, u + fine), ufl.grad(v))
        + h**2 / (32 * tau) * ufl.div(u) * ufl.div(v),
    }[name]
    assert term.load() == pytest.approx(term.problem.nesting.load(expected * term.dx), abs=1e-13)


@pytest.mark.slow
def test_an_eddy_viscosity_reaches_a_carried_field_only_with_a_prandtl_number():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    heat = Transport(square, diffusion=0.1, conditions=[Dirichlet(0.0, on="all")])
    equation = Coupled(Flow(square, viscosity=0.1), T=heat)
    drains = []
    for model in (models.Smagorinsky(0.2), models.Smagorinsky(0.2, prandtl=0.5)):
        term = written(equation, model)
        term.u.sub(0).interpolate(lambda x: np.array([3 * x[1], 0 * x[0]]))
        term.u.sub(2).interpolate(lambda x: 2 * x[0])
        drains.append(term.load()[:, 0] @ term.u.x.array)
    viscosity = (0.2 * 0.25) ** 2 * 3
    assert drains == pytest.approx([viscosity * 9, viscosity * (9 + 4 / 0.5)])


@pytest.mark.slow
def test_an_eddy_diffusivity_follows_the_units_of_a_carried_field():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    per_kelvin, settling = 4e6, ufl.as_vector([0, -7])
    heat = Transport(
        square, diffusion=0.6, capacity=per_kelvin, velocity=lambda u: per_kelvin * (u + settling)
    )
    term = written(Coupled(Flow(square, viscosity=0.1), T=heat), models.Smagorinsky(0.2, prandtl=0.5))
    term.u.sub(0).interpolate(lambda x: np.array([3 * x[1], 0 * x[0]]))
    term.u.sub(2).interpolate(lambda x: 2 * x[0])
    viscosity = (0.2 * 0.25) ** 2 * 3
    assert term.load()[:, 0] @ term.u.x.array == pytest.approx(viscosity * (9 + per_kelvin * 4 / 0.5))
