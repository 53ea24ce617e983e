"""The block preconditioner of large 3D flows, tried on small ones against the factorization."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import awkward_mesh, distance, oseen, stirring, unit_mesh, velocity_condition

import fevms
from fevms.algebra import blocks
from fevms.algebra.options import Settings
from fevms.green import choice, operator

pytestmark = pytest.mark.parallel
ROUTE, FACTORIZE = "GMRES with a block preconditioner", {"pc_type": "lu"}


@pytest.fixture(autouse=True)
def every_flow_is_large(monkeypatch):
    monkeypatch.setattr(choice, "BLOCKS_FROM", 0)
    monkeypatch.setattr(operator, "CONDENSE_FROM", 0)


def scales_on(domain, refine=1):
    return fevms.Scales(fevms.coarse_space(domain, "stokes", 2), refine=refine, degree=2)


def iterated(solution):
    return ROUTE in solution.report.routes and not solution.report.fallbacks


def agree(first, second, tolerance=1e-9):
    pairs = zip(fevms.split(first), fevms.split(second), strict=True)
    return all(distance(*pair) < tolerance for pair in pairs)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("walls", ["enclosed", "open", "slanted slip"])
def test_it_finds_what_the_factorization_finds(cell, walls):
    domain = awkward_mesh(cell)
    floor = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 0))
    domain.geometry.x[:, 2] += 0.3 * domain.geometry.x[:, 0]
    scales = scales_on(domain)
    inlet = [velocity_condition(scales.fine, lambda x: np.isclose(x[0], 0), lambda x: x[::-1] * x[1])]
    conditions = {"enclosed": {}, "open": {"bcs": inlet}, "slanted slip": {"bcs": inlet, "slip": floor}}
    problem = (
        oseen(scales.fine),
        stirring(scales.fine),
        fevms.Projector(scales, "stokes", **conditions[walls]),
    )
    found, factorized = fevms.solve(*problem), fevms.solve(*problem, petsc_options=FACTORIZE)
    assert iterated(found) and ROUTE not in factorized.report.routes
    assert agree(found.total, factorized.total)


def test_its_steps_depend_little_on_the_mesh_and_not_on_the_units():
    def steps(refine, length=1.0, density=1.0):
        domain = unit_mesh("hexahedron", 2)
        domain.geometry.x[:] *= length
        scales = scales_on(domain, refine)
        a, push = oseen(scales.fine, 0.1 * density * length, density), stirring(scales.fine)
        if length != 1:  # the same force, as a function of x / length
            x, v = ufl.SpatialCoordinate(scales.fine.mesh) / length, ufl.TestFunctions(scales.fine)[0]
            push = (x[1] ** 2 * v[0] + x[0] * v[1]) * ufl.dx(degree=4)
        solution = fevms.solve(a, push, fevms.Projector(scales, "stokes"))
        assert iterated(solution)
        return solution.report.counts["Krylov steps"]

    assert steps(2) < 1.6 * (few := steps(1)) < 100
    assert steps(1, length=1e-6, density=1e9) == pytest.approx(few, abs=2)


def test_it_solves_with_the_transpose():
    scales = scales_on(awkward_mesh("hexahedron"))
    projector, load = fevms.Projector(scales, "stokes"), scales.nesting.load(stirring(scales.fine))
    found = operator.Operator(oseen(scales.fine), projector, few_solves=True).inverse.solve(
        load, transpose=True
    )
    adjoint = operator.Operator(oseen(scales.fine, adjoint=True), projector, Settings(FACTORIZE))
    np.testing.assert_allclose(found, adjoint.inverse.solve(load), atol=1e-10)


def test_newton_converges_with_inexact_steps():
    scales = scales_on(awkward_mesh("tetrahedron"))
    w, projector = fem.Function(scales.fine), fevms.Projector(scales, "stokes")
    u, v = ufl.split(w)[0], ufl.TestFunctions(scales.fine)[0]
    F = ufl.action(oseen(scales.fine, 0.01, 0.0), w) + ufl.dot(ufl.grad(u) * u, v) * ufl.dx(degree=4)
    F -= stirring(scales.fine)
    found = fevms.solve_nonlinear(F, w, projector)
    w.x.array[:] = 0
    assert iterated(found)
    assert agree(found.total, fevms.solve_nonlinear(F, w, projector, petsc_options=FACTORIZE).total, 1e-8)


def test_a_failure_is_reported_and_the_factorization_takes_over(monkeypatch):
    monkeypatch.setattr(blocks, "_STEPS_PER_DIGIT", 1)
    scales = scales_on(awkward_mesh("hexahedron"))
    problem = oseen(scales.fine), stirring(scales.fine), fevms.Projector(scales, "stokes")
    found = fevms.solve(*problem)
    assert f"{ROUTE} was given up: 12 steps of GMRES left" in found.report.fallbacks[0]
    assert agree(found.total, fevms.solve(*problem, petsc_options=FACTORIZE).total)

    monkeypatch.setattr("fevms.memory.usable_memory", lambda comm: 1e3)
    with pytest.raises(fevms.SolverError, match=r"given up.*A factorization would need"):
        fevms.solve(*problem)


def test_many_solves_take_the_factorization_while_it_fits(monkeypatch):
    scales = scales_on(awkward_mesh("hexahedron"))
    a, L, projector = oseen(scales.fine), stirring(scales.fine), fevms.Projector(scales, "stokes")

    def stepped():
        return list(fevms.Evolution(a - L, fem.Function(scales.fine), projector, end=1, steps=2))[-1]

    factorized = stepped()
    assert not iterated(factorized) and not iterated(fevms.FineScaleGreen(a, projector).solve(L))
    monkeypatch.setattr("fevms.memory.usable_memory", lambda comm: 1e3)
    assert iterated(found := stepped()) and agree(found.total, factorized.total)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_carried_field_joins_the_velocity_in_any_units_and_any_order(unit):
    domain = awkward_mesh("hexahedron")
    parts = [
        basix.ufl.element("P", "hexahedron", k, shape=shape) for k, shape in ((1, ()), (2, (3,)), (1, ()))
    ]
    scales = fevms.Scales(fem.functionspace(domain, basix.ufl.mixed_element(parts)), refine=1)
    (T, u, p), (s, v, q) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    x, size = ufl.SpatialCoordinate(scales.fine.mesh), fem.Constant(scales.fine.mesh, unit)
    flow = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - 10 * T / size * v[2]
    a = (flow + ufl.dot(ufl.grad(T), ufl.grad(s)) + (T.dx(0) + size * u[2]) * s) * ufl.dx(degree=4)
    projector = fevms.Projector(scales, "quasi", fields=("value", "velocity", "pressure"))
    problem = a, size * x[0] * s * ufl.dx(degree=2), projector
    found, factorized = fevms.solve(*problem), fevms.solve(*problem, petsc_options=FACTORIZE)
    assert iterated(found) and found.report.counts["Krylov steps"] < 100
    assert agree(found.total, factorized.total)
