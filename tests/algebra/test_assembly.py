"""Whatever the form and the mesh, shared and vectorized element matrices add up to what DOLFINx assembles."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from support import CELLS, awkward_mesh, unit_mesh

from fevms.algebra import elementwise
from fevms.algebra.assembly import assemble_cells, assemble_number
from fevms.algebra.compiling import compile_expression
from fevms.algebra.layout import Dofs
from fevms.algebra.vectorized import kernel
from fevms.report import recording

pytestmark = pytest.mark.parallel


@pytest.fixture
def always_vectorize(monkeypatch):
    monkeypatch.setattr(kernel, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(elementwise, "_LEAST_WORK", 0)


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_mesh(rng, cell):
    """Regular or not, in any units and at any place, and perhaps with a slight dent."""
    domain = one_of(rng, unit_mesh, unit_mesh, awkward_mesh)(cell, 3 if "hedron" in cell else 8)
    x = domain.geometry.x[:, : domain.geometry.dim]
    x[np.linalg.norm(x - rng.random(x.shape[1]), axis=1) < 0.2] += one_of(rng, 0, 1e-2, 1e-7)
    x[:] = (x + one_of(rng, 0, 300)) * 10.0 ** rng.integers(-6, 6)
    return domain


def random_space(rng, domain):
    cell, vector = domain.basix_cell(), (domain.geometry.dim,)
    linear, other = (basix.ufl.element("P", cell, k) for k in (1, 3 if vector < (3,) else 1))
    choices = [linear, other, basix.ufl.element("DG", cell, 1, shape=(2,))]
    if vector == (2,):
        choices += [basix.ufl.mixed_element([basix.ufl.element("P", cell, 2, shape=vector), linear])]
        choices += [basix.ufl.element("RT", cell, 2)]
    return fem.functionspace(domain, one_of(rng, *choices))


def random_coefficient(rng, domain):
    """Most are the same on many cells, so that something is shared and something is not."""
    x = ufl.SpatialCoordinate(domain)
    field = fem.Function(fem.functionspace(domain, one_of(rng, ("DG", 0), ("P", 1))))
    field.x.array[:] = 1 + (np.random.default_rng(rng.integers(99)).random(len(field.x.array)) < 0.03)
    field.x.scatter_forward()
    placed = 1 + x[0] ** 2 * fem.Constant(domain, 1.0), ufl.conditional(x[0] > 0.37, 2, 1)
    return one_of(rng, fem.Constant(domain, rng.random()), field, field**2, ufl.CellDiameter(domain), *placed)


def random_form(rng, space):
    domain, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    top, listed = domain.topology.dim, np.random.default_rng(rng.integers(99))
    cells = domain.topology.index_map(top).size_local
    tags = mesh.meshtags(domain, top, np.arange(cells), (listed.random(cells) < 0.2).astype(np.int32))
    measure = one_of(rng, ufl.dx, ufl.dx, ufl.dx(degree=2), ufl.dx(1, subdomain_data=tags))
    first, last = (w[i] if w.ufl_shape else w for w, i in ((u, 0), (v, sum(v.ufl_shape) - 1)))
    drift, adjoint = first.dx(0) * last, first * last.dx(top - 1)
    terms = ufl.inner(u, v), ufl.inner(ufl.grad(u), ufl.grad(v)), drift, adjoint
    whole = ufl.dx(subdomain_data=measure.subdomain_data())
    form = sum(random_coefficient(rng, domain) * one_of(rng, *terms) * dx for dx in (whole, measure))
    return form + random_coefficient(rng, domain) * terms[0] * ufl.ds if rng.random() < 0.5 else form


def assembled_alike(form):
    """Require the matrix that DOLFINx assembles, and return the report."""
    with recording() as report:
        cells = assemble_cells(form, Dofs.of(form.arguments()[0].ufl_function_space()))
    plain = petsc.assemble_matrix(fem.form(form))
    plain.assemble()
    assert (cells.assembled() - plain).norm() < 1e-10 * plain.norm()
    return report


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 80))]
)
def test_shortcuts_hold_for_random_forms_and_meshes(always_vectorize, seed):
    rng = np.random.default_rng(seed)
    form = random_form(rng, random_space(rng, random_mesh(rng, CELLS[seed % len(CELLS)])))
    assert not assembled_alike(form).fallbacks  # the checks at run time must have nothing to catch


def test_columns_that_cancel_to_round_off_do_not_stop_the_sharing():
    pair = [basix.ufl.element("P", "tetrahedron", 2, shape=(3,)), basix.ufl.element("P", "tetrahedron", 1)]
    space = fem.functionspace(unit_mesh("tetrahedron", 5), basix.ufl.mixed_element(pair))
    divergence = ufl.div(ufl.TrialFunctions(space)[0]) * ufl.TestFunctions(space)[1] * ufl.dx
    assert not assembled_alike(divergence).fallbacks


def jacobian(cell):
    """Of a nonlinear flow, and the state that it is taken at."""
    pair = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    state = fem.Function(fem.functionspace(awkward_mesh(cell, 3), basix.ufl.mixed_element(pair)))
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(state.function_space)
    viscous = ufl.sqrt(1 + ufl.dot(u, u)) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
    residual = (viscous + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)
    return ufl.derivative(residual, state), state


def test_vectorized_matrices_follow_their_coefficients(always_vectorize):
    form, state = jacobian("quadrilateral")
    for speed in (0, 3):
        state.sub(0).interpolate(lambda x, speed=speed: speed * x[1::-1] ** 2)
        report = assembled_alike(form)
        assert not report.fallbacks and report.counts["vectorized matrices"] == 1


def test_wrong_vectorized_matrices_are_caught(always_vectorize, monkeypatch):
    add = kernel.Kernel.add_matrices

    def slightly_off(self, cells, blocks):
        add(self, cells, blocks)
        blocks *= 1 + 1e-6

    monkeypatch.setattr(kernel.Kernel, "add_matrices", slightly_off)
    assert "differ from FFCx's" in assembled_alike(jacobian("quadrilateral")[0]).fallbacks[0]


def test_wrong_sharing_is_caught(monkeypatch):
    def all_alike(_, integrals):
        return 0 * integrals[0].cells, np.zeros(1, int)

    monkeypatch.setattr(elementwise, "identical_cells", all_alike)
    assert "cells that look alike" in assembled_alike(jacobian("quadrilateral")[0]).fallbacks[0]


def test_whole_numbers_in_a_conditional_are_divided_as_real_ones():
    rod = unit_mesh("interval", 2, MPI.COMM_SELF)
    value = ufl.conditional(ufl.SpatialCoordinate(rod)[0] < 0.5, 1, 50) / 100
    assert assemble_number(value * ufl.dx, rod.comm) == pytest.approx(0.255)
    found = compile_expression(value, [[0.5]], rod.comm).eval(rod, np.arange(2, dtype=np.int32))
    assert sorted(found.ravel()) == pytest.approx([0.01, 0.5])
