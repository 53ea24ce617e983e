"""A closure that iterates to a tolerance, and the warnings of one that does not."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    WORLD,
    awkward_mesh,
    dirichlet,
    distance,
    integral,
    norm,
    operator,
    setup,
    source,
    unit_mesh,
)

import fevms


def channels(name, contrast=1e7, length=1.0, unit=1.0, inlet=1.0):
    """Flow from left to right through thin winding channels: the operator, a zero source and P."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [length, length]], [8, 8], mesh.CellType.quadrilateral)
    scales = fevms.Scales(fevms.coarse_space(domain, name, 1), refine=2)
    kappa = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
    kappa.interpolate(
        lambda x: (
            unit * contrast ** (np.sin((19 * x[1] + 2 * np.sin(7 * x[0] / length) * length) / length) > 0.8)
        )
    )
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    ends = dirichlet(
        scales.fine, lambda x: np.abs(x[0] / length - 0.5) > 0.499, lambda x: inlet - x[0] / length
    )
    P = fevms.Projector(scales, name, bcs=[ends], **({"weight": kappa} if name == "weighted" else {}))
    zero = fem.Constant(scales.fine.mesh, 0.0)
    return kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, zero * v * ufl.dx, P


def error(solution, exact):
    return norm(solution.total - exact.total) / norm(exact.total)


@pytest.mark.parallel
@pytest.mark.parametrize(("length", "unit"), [(1.0, 1.0), (1e-9, 1e-13)])
def test_fluxes_are_right_at_a_high_contrast_in_any_units(length, unit):
    a, L, P = channels("weighted", 1e6, length=length, unit=unit)
    exact, found = fevms.solve(a, L, P), fevms.solve(a, L, P, method="local", layers=1, tolerance=1e-8)
    inlet = fem.Function(P.scales.fine)
    inlet.interpolate(lambda x: 1.0 * (x[0] < 1e-3 * length))
    fluxes = [integral(ufl.action(ufl.action(a, each.total), inlet)) for each in (found, exact)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=1e-6, abs=0)
    assert error(found, exact) < 1e-8 and distance(found.resolved, exact.resolved) < 1e-7
    assert 2 <= found.iterations <= 30 and found.residuals[0] == 1 and found.residuals[-1] < 1e-8
    assert found.report.counts["patch factorizations"] <= 64


@pytest.mark.parametrize(
    ("name", "contrast", "tolerance"),
    [("quasi", 1e4, 1e-2), ("weighted", 1e7, 1e-2), ("weighted", 1e9, 1e-5)],
)
def test_errors_that_the_pass_hardly_sees_do_not_stop_the_iteration_early(name, contrast, tolerance):
    a, L, P = channels(name, contrast)
    found = fevms.solve(a, L, P, method="local", layers=1, tolerance=tolerance)
    assert error(found, fevms.solve(a, L, P)) < tolerance


def test_round_off_does_not_stall_the_iteration_at_a_high_contrast():
    assert fevms.solve(*channels("weighted"), method="local", layers=1, tolerance=1e-10).estimate < 1e-10


@pytest.mark.parallel
def test_a_loaded_closure_meets_a_tolerance_at_a_high_peclet_number(folder):
    scales, a, L, P = setup(awkward_mesh("triangle", 4), "quasi", 1, 2, 2, diffusion=1e-3, reaction=0)
    with pytest.warns(UserWarning, match="from Pu, for a uniform source"):
        fevms.Closure(a, P, layers=1).save(folder / "closure")
    closure, exact = fevms.Closure.load(folder / "closure", a, P), fevms.solve(a, L, P)
    found = closure.solution(L, tolerance=1e-9)
    assert error(found, exact) < 1e-9 and found.estimate < 1e-9
    f = fem.Function(scales.coarse)
    f.x.array[:] = 1
    again = closure.solution(f, tolerance=1e-6)
    assert error(again, fevms.solve(a, source(scales.fine, 1), P)) < 1e-6
    assert "patch factorizations" not in again.report.counts and "factorizations" not in again.report.counts
    assert distance(closure.solve(L, tolerance=1e-9), exact.resolved) < 1e-8
    with pytest.raises(fevms.SolverError, match="in 3 steps"):
        closure.solution(L, tolerance=1e-9, max_iterations=3)
    with pytest.raises(fevms.SolverError, match="stalled"):
        closure.solution(L, tolerance=1e-20)


@pytest.mark.parallel
def test_one_pass_estimates_its_error_and_suggests_the_projector_that_helps():
    for problem, advice in (
        (channels("quasi"), '"weighted"'),
        (setup(unit_mesh("quadrilateral", 8), "h10", diffusion=0.005)[1:], '"quasi"'),
    ):
        with pytest.warns(UserWarning, match=f"total ū \\+ u′ is about .* tolerance .*{advice}"):
            found = fevms.solve(*problem, method="local", layers=1)
        assert 0.2 < found.estimate / error(found, fevms.solve(*problem)) < 5


@pytest.mark.parallel
def test_two_channels_that_share_coarse_cells_do_not_hide_their_error():
    scales, _, L, _ = setup(unit_mesh("quadrilateral", 8), "quasi")
    kappa = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
    kappa.interpolate(lambda x: 1e6 ** (np.isin(np.floor(32 * x[1]), [2, 5]) & (np.abs(x[0] - 0.5) < 0.45)))
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    a = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    P = fevms.Projector(scales, "weighted", weight=kappa)
    with pytest.warns(UserWarning, match="from Pu"):
        found = fevms.solve(a, L, P, method="local")
    assert found.estimate == pytest.approx(error(found, fevms.solve(a, L, P)), rel=0.3)
    with pytest.warns(UserWarning, match="from Pu"):
        fevms.Closure(a, P)


def test_poor_fluxes_draw_a_warning_where_a_large_mean_hides_the_error():
    a, L, P = channels("quasi", 1e4, inlet=1e4)
    with pytest.warns(UserWarning, match="gives the fluxes"):
        assert fevms.solve(a, L, P, method="local", layers=1).estimate < 1e-3


@pytest.mark.parametrize("name", ["h10", "quasi"])
def test_a_constant_coefficient_draws_no_warning(name):
    _, a, L, P = setup(unit_mesh("quadrilateral", 8), name, diffusion=1.0, velocity=0.0, reaction=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = fevms.solve(a, L, P, method="local")
        assert distance(fevms.Closure(a, P).solution(L).total, found.total) < 1e-12
    assert 0.5 < found.estimate / error(found, fevms.solve(a, L, P)) < 2


def test_no_source_needs_no_steps_and_bad_limits_are_refused():
    _, a, L, P = setup(unit_mesh("quadrilateral", 3), "quasi")
    nothing = fevms.solve(a, 0 * L, P, method="local", tolerance=1e-8)
    assert not nothing.total.x.array.any() and nothing.estimate == 0
    for limits, message in (
        ({"tolerance": 2}, "between 0 and 1"),
        ({"tolerance": 1e-3, "max_iterations": 0}, "positive whole"),
        ({"max_iterations": 5}, "one pass"),
        ({"tolerance": 1e-3, "layers": 0}, "layers of 1 or more"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            fevms.solve(a, L, P, method="local", **limits)


@pytest.mark.filterwarnings("ignore::fevms.AccuracyWarning")
@pytest.mark.parametrize("square", [19.7, 19.8, 19.9, 20.5])
def test_estimates_hold_near_a_resonance(square):
    """The first eigenvalue is 2π² = 19.74."""
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("quadrilateral", 8), "quasi", 1), refine=3, degree=1)
    a, L = operator(scales.fine, 1.0, 0.0, -square), source(scales.fine)
    P = fevms.Projector(scales, "quasi")
    exact = fevms.solve(a, L, P)
    for tolerance in (3e-2, 1e-4):
        found = fevms.solve(a, L, P, method="local", layers=1, tolerance=tolerance)
        assert error(found, exact) < found.estimate <= tolerance
    found = fevms.solve(a, L, P, method="local", layers=2)
    assert found.estimate > min(error(found, exact), 1) / 3
