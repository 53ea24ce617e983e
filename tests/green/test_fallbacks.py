"""Solvable problems that the first choice of solver, or their units, must not defeat."""

import pytest
import ufl
from dolfinx import fem
from support import awkward_mesh, distance, oseen, stirring, unit_mesh

import fevms
from fevms.algebra import factors
from fevms.green import choice

pytestmark = pytest.mark.parallel


def test_a_factorization_takes_over_from_the_multigrid_that_fevms_chose(monkeypatch):
    monkeypatch.setattr(choice, "MULTIGRID_FROM", 0)
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("hexahedron", 2), "h10", 1), refine=2, degree=1)
    u, v, P = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine), fevms.Projector(scales)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    chosen = choice.with_multigrid({"ksp_max_it": 1}, 3, 1)
    wanted, found = fevms.solve(a, L, P), fevms.solve(a, L, P, petsc_options=chosen)
    assert "gamg was given up" in found.report.fallbacks[0] and distance(found.total, wanted.total) < 1e-12
    assert distance(fevms.FineScaleGreen(a, P, petsc_options=chosen)(L), wanted.unresolved) < 1e-11
    with pytest.raises(fevms.SolverError, match="DIVERGED"):  # A user's own choice stands.
        fevms.solve(a, L, P, petsc_options={"pc_type": "gamg", "ksp_max_it": 1})


def test_the_mixed_green_operator_serves_darcy_in_si_units_or_names_them(route):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle"), "mixed", 0), refine=2)
    (flux, p), (tau, q) = ufl.TrialFunctions(scales.fine), ufl.TestFunctions(scales.fine)
    k, P = fem.Constant(scales.fine.mesh, 1.0), fevms.Projector(scales, "mixed")
    a, L = -(ufl.dot(flux, tau) / k + p * ufl.div(tau) + ufl.div(flux) * q) * ufl.dx, q * ufl.dx
    for k.value in (1e-7, 1e6, 1e-13):
        solution = fevms.solve(a, L, P)
        try:
            found = fevms.FineScaleGreen(a, P).fine_scales(L, solution.resolved)
        except fevms.SolverError as error:  # The order of the pivots decides whether enough digits survive.
            assert k.value == 1e-13 and "units" in str(error)
            continue
        pairs = zip(fevms.split(found), fevms.split(solution.unresolved), strict=True)
        assert all(distance(*pair) < 1e-6 for pair in pairs)


def test_a_flow_is_factorized_in_any_units(route):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("quadrilateral"), "stokes", 2), refine=2)
    P, load = fevms.Projector(scales, "stokes"), stirring(scales.fine)
    wanted = fevms.split(fevms.solve(oseen(scales.fine, 1.0, 0.0), load, P).total)[0]
    for viscosity in (1e-22, 1e22):
        solution = fevms.solve(oseen(scales.fine, viscosity, 0.0), load, P)
        found = fevms.split(solution.total)[0]
        found.x.array[:] *= viscosity
        assert distance(found, wanted) < 1e-10 and not solution.report.fallbacks


def test_the_elimination_asks_for_more_room_only_as_it_needs_it(monkeypatch):
    monkeypatch.setattr("fevms.green.operator.CONDENSE_FROM", 0)
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("quadrilateral"), "stokes", 2), refine=2)
    problem = oseen(scales.fine), stirring(scales.fine), fevms.Projector(scales, "stokes", bcs=None)
    wanted = fevms.solve(*problem)
    monkeypatch.setattr(factors, "address_space_left", lambda: 1e12)
    monkeypatch.setattr(factors, "_FRUGAL_SPARES", (0.0,))
    found = fevms.solve(*problem)
    assert distance(found.total, wanted.total) < 1e-12 and not found.report.fallbacks
