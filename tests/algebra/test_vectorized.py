"""The vectorized kernels give what DOLFINx assembles, and leave to FFCx what they do not know."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from support import WORLD, awkward_mesh, unit_mesh

from fevms.algebra.assembly import assemble_number, assemble_vector, to_column
from fevms.algebra.layout import Dofs
from fevms.algebra.vectorized import kernel
from fevms.report import recording

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True)
def always_vectorize(monkeypatch):
    monkeypatch.setattr(kernel, "LEAST_ENTRIES", 0)


def curved_mesh(cell):
    """Cells of degree 2, all bent."""
    straight = awkward_mesh(cell, 2, WORLD.Split(WORLD.rank))
    dimension = straight.topology.dim
    nodes = fem.functionspace(straight, ("P", 2))
    x = nodes.tabulate_dof_coordinates()[:, :dimension]
    x = x + 0.05 * np.sin(3 * x[:, ::-1])
    mine, element = slice(None if WORLD.rank == 0 else 0), basix.ufl.element("P", cell, 2, shape=(dimension,))
    return mesh.create_mesh(WORLD, nodes.dofmap.list[mine].astype(np.int64), ufl.Mesh(element), x[mine])


def sheared_mesh(cell):
    domain = unit_mesh(cell, 3)
    domain.geometry.x[:, 0] = 1e-3 * (domain.geometry.x[:, 0] - 2 * domain.geometry.x[:, 1])
    return domain


def noise(domain, element):
    function = fem.Function(fem.functionspace(domain, element))
    function.x.array[:] = np.random.default_rng(WORLD.rank).uniform(-1, 1, len(function.x.array))
    function.x.scatter_forward()
    return function


def require_as_dolfinx(form, vectorized=True):
    with recording() as report:
        if form.arguments():
            space = form.arguments()[0].ufl_function_space()
            found, plain = assemble_vector(form, Dofs.of(space).layout), fem.assemble_vector(fem.form(form))
            plain.scatter_reverse(la.InsertMode.add)
            expected = to_column(fem.Function(space, plain))
        else:
            found, expected = (
                assemble_number(form, WORLD),
                WORLD.allreduce(fem.assemble_scalar(fem.form(form))),
            )
    assert not report.fallbacks and (kernel.kernel_for(form) is not None) == vectorized
    size = max(WORLD.allgather(np.abs(expected).max(initial=0)))
    assert size > 0 and np.abs(found - expected).max(initial=0) < 1e-11 * size


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("make", "cell", "degree"),
    [
        (curved_mesh, "quadrilateral", 4),
        (awkward_mesh, "triangle", 3),
        (sheared_mesh, "hexahedron", 2),
        slow(curved_mesh, "tetrahedron", 4),
        slow(curved_mesh, "hexahedron", 3),
        slow(awkward_mesh, "hexahedron", 2),
        slow(awkward_mesh, "tetrahedron", 2),
        slow(sheared_mesh, "quadrilateral", 5),
    ],
)
def test_the_residual_of_a_flow(make, cell, degree):
    domain = make(cell)
    x = ufl.SpatialCoordinate(domain)
    pair = [basix.ufl.element("P", cell, degree, shape=x.ufl_shape), basix.ufl.element("P", cell, degree - 1)]
    state, region = noise(domain, basix.ufl.mixed_element(pair)), noise(domain, ("DG", 0))
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(state.function_space)
    force = fem.Constant(domain, np.arange(1.0, 1 + len(x)))
    stress = (2 + region + x[1] ** 2) * ufl.sym(ufl.grad(u)) - p * ufl.Identity(len(x))
    integrand = ufl.inner(stress, ufl.grad(v)) + ufl.dot(ufl.grad(u) * u - force, v) - q * ufl.div(u)
    require_as_dolfinx(integrand * ufl.dx(degree=3 * degree) + ufl.dot(u, v) * ufl.ds)


def random_expression(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, leaves, depth - 1) for _ in range(2))
    bounded = ufl.tanh(a) / 2
    choices = [
        *(
            a + b,
            a - b,
            a * b,
            a / (2 + b**2),
            abs(a - 0.1),
            a**3,
            (1 + a**2) ** -2,
            (1 + a**2) ** ufl.sin(b),
        ),
        *(ufl.sqrt(1 + a**2), ufl.ln(1 + a**2), ufl.cos(a), ufl.atan(a), ufl.atan2(a, 1 + b**2), ufl.erf(a)),
        *(f(bounded) for f in (ufl.exp, ufl.tan, ufl.cosh, ufl.sinh, ufl.asin, ufl.acos)),
        *(ufl.max_value(a, b), ufl.min_value(a, 0.3), ufl.sign(a + 0.123) * b),
        ufl.conditional(ufl.And(a > 0.11, ufl.Not(b >= 0.21)), a, 2 * b),
        ufl.conditional(ufl.Or(a <= 0.11, ufl.eq(b, 7)), b, 1),
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", [*range(4), *map(slow, range(4, 40))])
def test_random_integrands(seed):
    rng = np.random.default_rng(seed)
    cell = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")[seed % 5]
    domain = (unit_mesh, awkward_mesh)[rng.integers(2)](cell, 3)
    u, w, x = noise(domain, ("P", 2)), noise(domain, ("DG", 1, (2,))), ufl.SpatialCoordinate(domain)
    leaves = [u, u.dx(0) / 9, ufl.div(ufl.grad(u)) / 99, w[1], w[0].dx(0), x[0], noise(domain, ("DG", 0))]
    leaves += [fem.Constant(domain, rng.random((2, 2)))[1, 0], ufl.CellDiameter(domain)]
    v = ufl.TestFunction(u.function_space)
    tests = [v, v.dx(len(x) - 1), ufl.div(ufl.grad(v))] if seed % 4 else [1, 1, 1]
    measures = ufl.dx(degree=3), ufl.dx(degree=4), ufl.dx(degree=3)
    require_as_dolfinx(
        sum(random_expression(rng, leaves, 3) * test * dx for test, dx in zip(tests, measures, strict=True))
    )


def test_a_branch_that_is_not_taken_may_be_undefined():
    u = noise(unit_mesh("triangle", 3), ("P", 1))
    v = ufl.TestFunction(u.function_space)
    require_as_dolfinx(ufl.conditional(u > 0, ufl.sqrt(u) * v, u * v.dx(0)) * ufl.dx)


def test_values_at_quadrature_points():
    domain = awkward_mesh("quadrilateral", 3)
    flux = noise(domain, basix.ufl.quadrature_element("quadrilateral", value_shape=(2,), degree=3))
    require_as_dolfinx(
        ufl.dot(flux, ufl.grad(ufl.TestFunction(fem.functionspace(domain, ("P", 2))))) * ufl.dx
    )


def test_a_kernel_follows_its_data_and_a_mesh_that_stops_being_affine():
    domain = unit_mesh("quadrilateral", 3)
    u, factor = noise(domain, ("P", 2)), fem.Constant(domain, 1.0)
    form = factor * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx
    require_as_dolfinx(form)
    u.x.array[:], factor.value = u.x.array**2, 3
    domain.geometry.x[:, 0] += 1e-7 * domain.geometry.x[:, :2].prod(axis=1)
    require_as_dolfinx(form)


def test_what_is_unknown_goes_to_ffcx():
    domain = awkward_mesh("triangle", 3)
    u, flux = noise(domain, ("P", 1)), noise(domain, ("RT", 1))
    require_as_dolfinx(ufl.div(flux) * u * ufl.dx, vectorized=False)
    require_as_dolfinx(u**2 * ufl.dx(scheme="vertex", degree=1), vectorized=False)


def test_a_missing_compiler_leaves_ffcx(monkeypatch):
    u = noise(unit_mesh("triangle", 3), ("P", 1))
    form = u**2 * ufl.dx
    expected = assemble_number(ufl.Form(form.integrals()), WORLD)
    monkeypatch.setattr(kernel, "_generator", lambda: ["another version"])
    monkeypatch.setattr(kernel, "kernel_source", lambda *_: "not C")
    with recording() as report:
        assert assemble_number(form, WORLD) == pytest.approx(expected, rel=1e-13)
    assert "given up for FFCx's" in report.fallbacks[0]
