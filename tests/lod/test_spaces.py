"""Closures on mixed spaces, on locally refined ones, and on hard operators."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD, awkward_mesh, distance, operator, poisson, source, unit_mesh

import fevms


def assert_exact(a, L, P, digits=1e-9):
    """Patches that cover the domain give Pu and u, and small ones do once they iterate."""
    exact, closure = fevms.solve(a, L, P), fevms.Closure(a, P, layers=9)
    assert distance(closure.solve(L), exact.resolved) < digits
    assert distance(closure.solution(L).total, exact.total) < digits
    iterated = fevms.solve(a, L, P, method="local", layers=1, tolerance=digits)
    assert distance(iterated.total, exact.total) < 3 * digits


def walls(space, part, where):
    facets = mesh.locate_entities_boundary(space.mesh, 1, where)
    collapsed = space.sub(part).collapse()[0]
    dofs = fem.locate_dofs_topological((space.sub(part), collapsed), 1, facets)
    return fem.dirichletbc(fem.Function(collapsed), dofs, space.sub(part))


def pair(first, second, refine=1, cells=3):
    element = basix.ufl.mixed_element([first, second])
    return fevms.Scales(fem.functionspace(awkward_mesh("triangle", cells), element), refine=refine)


P1 = basix.ufl.element("P", "triangle", 1)
VELOCITY = basix.ufl.element("P", "triangle", 2, shape=(2,))


def stokes(scales, viscosity):
    (u, p), (v, q) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    nu, x = fem.Constant(scales.fine.mesh, viscosity), ufl.SpatialCoordinate(scales.fine.mesh)
    a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    return a, nu * x[1] ** 2 * v[0] * ufl.dx, (ufl.dot(u, v) + p * q) * ufl.dx


@pytest.mark.parallel
def test_two_species_with_their_own_units_and_conditions():
    scales = pair(P1, P1, 2)
    (u, w), (v, z) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + 1e9 * ufl.dot(ufl.grad(w), ufl.grad(z)) + u * (v - z)) * ufl.dx
    bcs = [walls(scales.fine, 0, lambda x: x[0] < 0.01), walls(scales.fine, 1, lambda x: x[1] < 0.01)]
    assert_exact(a, v * ufl.dx, fevms.Projector(scales, "h10", bcs=bcs))


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "viscosity"), [("form", 1.0), ("form", 1e12), ("energy", 1e-6)])
def test_taylor_hood_pairs(name, viscosity):
    scales = pair(VELOCITY, P1, 2)
    a, L, mass = stokes(scales, viscosity)
    bcs = [walls(scales.fine, 0, lambda x: (x[0] < 0.01) | (x[1] < 0.01))]
    options = {"operator": a} if name == "energy" else {}
    assert_exact(a, L, fevms.Projector(scales, mass if name == "form" else name, bcs=bcs, **options))


@pytest.mark.parallel
def test_an_insulated_body_and_an_enclosed_flow_get_zero_means():
    scales = pair(VELOCITY, P1, 2)
    a, L, _ = stokes(scales, 1.0)
    assert_exact(a, L, fevms.Projector(scales, "energy", operator=a))
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle", 4), "quasi", 1), refine=2)
    L = source(scales.fine) - source(scales.fine, 2)
    assert_exact(poisson(scales.fine), L, fevms.Projector(scales, "quasi", bcs=[]))


@pytest.mark.parallel
def test_projectors_that_are_not_local_are_refused():
    scales = pair(VELOCITY, P1)
    with pytest.raises(fevms.InputError, match='the projector "quasi" on the same pair'):
        fevms.Closure(stokes(scales, 1.0)[0], fevms.Projector(scales, "stokes"))


@pytest.mark.parallel
def test_quasi_localizes_a_flow_and_energy_says_that_it_does_not():
    scales = pair(VELOCITY, P1, 2, cells=5)
    a, L, _ = stokes(scales, 1.0)
    P = fevms.Projector(scales, "quasi", fields=("velocity", "pressure"))
    exact, closure = fevms.solve(a, L, P), fevms.Closure(a, P)
    assert distance(closure.solve(L), exact.resolved) < 1e-2
    assert distance(closure.solution(L, tolerance=1e-8).total, exact.total) < 1e-8
    with pytest.warns(UserWarning, match='"quasi", which takes mixed spaces'):
        fevms.solve(a, L, fevms.Projector(scales, "energy", operator=a), method="local")


def test_nearly_incompressible_elasticity_loses_no_more_digits_than_the_direct_method():
    scales = fevms.Scales(fem.functionspace(unit_mesh("triangle", 3), ("P", 1, (2,))), refine=1, degree=4)
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + 1e6 * ufl.div(u) * ufl.div(v)) * ufl.dx
    L = ufl.SpatialCoordinate(scales.fine.mesh)[1] * v[0] * ufl.dx
    assert_exact(a, L, fevms.Projector(scales, "quasi"), digits=1e-7)


@pytest.mark.parallel
def test_cells_with_their_own_numbers_of_ports(folder):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle", 4), "quasi", 1), refine=1)
    scales = scales.refined(lambda x: x[0] + x[1] < 0.3, times=4)
    a, L, P = operator(scales.fine), source(scales.fine), fevms.Projector(scales, "quasi")
    assert_exact(a, L, P)
    closure = fevms.Closure(a, P)
    closure.save(folder / "closure")
    assert distance(fevms.Closure.load(folder / "closure", a, P).solve(L), closure.solve(L)) < 1e-12
    assert distance(fevms.stabilization_parameter(a, P, layers=9), fevms.stabilization_parameter(a, P)) < 1e-9


@pytest.mark.parallel
def test_a_closure_on_a_submesh_is_saved_for_any_number_of_ranks(folder):
    found = []
    for comm in (WORLD, WORLD.Split(WORLD.rank)):
        whole = unit_mesh("triangle", 4, comm)
        half = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51))[0]
        scales = fevms.Scales(fevms.coarse_space(half, "quasi", 1), refine=2)
        a, P = operator(scales.fine), fevms.Projector(scales, "quasi")
        if comm is WORLD:
            (closure := fevms.Closure(a, P)).save(folder / "closure")
        else:
            closure = fevms.Closure.load(folder / "closure", a, P)
        found.append(fevms.evaluate(closure.solve(source(scales.fine)), [[0.2, 0.3], [0.3, 0.8]]))
    np.testing.assert_allclose(*found, rtol=1e-12)
