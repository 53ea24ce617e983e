"""The closure term closes the coarse equation, and models are judged against it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import awkward_mesh, dirichlet, distance, integral, norm, unit_mesh

import fevms


def burgers(space, u, diffusion=0.05, source=1.0):
    v, numbers = ufl.TestFunction(space), fem.Constant(space.mesh, [diffusion, source])
    return (numbers[0] * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u * u.dx(0) - numbers[1]) * v) * ufl.dx


def solved(domain, name, source=1.0):
    scales = fevms.Scales(fevms.coarse_space(domain, name, 1), refine=3, degree=2)
    u = fem.Function(scales.fine)
    F, P = burgers(scales.fine, u, source=source), fevms.Projector(scales, name)
    return scales, F, u, P, fevms.solve_nonlinear(F, u, P)


def coarse_solution(F, u):
    """Newton's method in plain DOLFINx, with u = 0 on the boundary."""
    bc = dirichlet(u.function_space, lambda x: x[0] < 2, lambda x: 0 * x[0])
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    step = LinearProblem(ufl.derivative(F, u), F, bcs=[bc], petsc_options=lu, petsc_options_prefix="plain_")
    for _ in range(12):
        u.x.array[:] -= step.solve().x.array
    return u


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["h10", "quasi"])
def test_galerkins_equation_with_the_term_has_the_projection_as_its_solution(name):
    scales, F, u, P, solution = solved(awkward_mesh("triangle", 3), name, source=0.2)
    term, coarse = fevms.ClosureTerm(F, u, P), fem.Function(scales.coarse)
    closed = (
        burgers(scales.coarse, coarse, source=0.2) + term.field * ufl.TestFunction(scales.coarse) * ufl.dx
    )
    assert distance(coarse_solution(closed, coarse), solution.resolved) < 1e-9
    assert distance(fevms.galerkin(F, u, P), solution.resolved) > 1e-2
    assert term.drain == pytest.approx(integral(term.field * solution.resolved * ufl.dx))
    assert term.vector.dot(solution.resolved.x.petsc_vec) == pytest.approx(term.drain)


def test_in_time_the_term_holds_the_past_of_the_fine_scales():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), "h10", 1), refine=3, degree=2)
    u = fem.Function(scales.fine)
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]))
    run = fevms.Evolution(burgers(scales.fine, u), u, fevms.Projector(scales), end=0.2, steps=4)
    steps = [(solution.resolved, term := run.closure_term(), term.drain) for solution in run]
    assert [term.drain for _, term, _ in steps] == [drain for _, _, drain in steps]
    with pytest.raises(fevms.InputError, match="earlier step"):
        steps[0][1].judge(term.resolved)
    *_, older, old, new = (resolved for resolved, _, _ in steps)
    coarse = old.copy()
    change = (3 * coarse - 4 * old + older) / (2 * 0.05) + run.closure_term().field
    closed = burgers(scales.coarse, coarse) + change * ufl.TestFunction(scales.coarse) * ufl.dx
    assert distance(coarse_solution(closed, coarse), new) < 1e-9


@pytest.mark.parametrize("name", ["h10", "l2"])
def test_the_linear_response_misses_the_fine_scales_at_second_order(name):
    sizes, misses = [], []
    for source in (2e-3, 1e-3):
        _, F, u, P, solution = solved(unit_mesh("interval", 3), name, source)
        sizes.append(norm(solution.unresolved))
        misses.append(norm(fevms.ClosureTerm(F, u, P).linear_response() - solution.unresolved))
    assert np.log(misses[0] / misses[1]) / np.log(sizes[0] / sizes[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parallel
def test_models_are_judged_against_the_truth():
    """For −νu″ + u′ = 1 the SUPG term with the optimal τ is the closure term, away from the walls."""
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), "h10", 1), refine=3, degree=6)
    u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
    F, P = (0.05 * u.dx(0) * v.dx(0) + (u.dx(0) - 1) * v) * ufl.dx, fevms.Projector(scales)
    solution = fevms.solve_nonlinear(F, u, P)
    term = fevms.ClosureTerm(F, u, P)
    tau = term.cell_size / 2 * (1 / np.tanh(2.5) - 1 / 2.5)
    assert term.judge(-tau * term.residual * v.dx(0) * ufl.dx) == pytest.approx((0, 1), abs=1e-9)
    coarse = 2 * term.field * ufl.TestFunction(scales.coarse) * ufl.dx
    assert term.judge(-coarse) == pytest.approx((3, -1))
    assert term.judge(0.75 * solution.unresolved) == pytest.approx((0.25, 1))
    # τ times the residual is the mean of u′ on each cell, and so its L² projection.
    error, correlation = term.judge(tau * term.residual)
    assert error**2 + correlation**2 == pytest.approx(1) and 0.8 < correlation < 0.95
    with pytest.raises(fevms.InputError, match="shape"):
        term.judge(ufl.grad(u))


@pytest.mark.parallel
def test_samples_add_up_to_the_term_in_the_order_of_the_input():
    scales, F, u, P, solution = solved(unit_mesh("interval", 5), "h10")
    term = fevms.ClosureTerm(F, u, P)
    samples, x = term.samples(), np.linspace(0, 1, 6)
    np.testing.assert_allclose(samples["nodes"][..., 0], np.column_stack([x[:-1], x[1:]]), atol=1e-15)
    left, right = samples["resolved"].T
    np.testing.assert_allclose(left, fevms.evaluate(solution.resolved, x[:-1]), atol=1e-14)
    slope = (right - left) / 0.2
    np.testing.assert_allclose(
        samples["residual"][:, 0], 0.1 - slope * 0.2 * (left / 3 + right / 6), atol=1e-13
    )
    as_function = fem.Function(scales.coarse)
    as_function.x.array[: term.vector.local_size] = term.vector.array
    as_function.x.scatter_forward()
    sums = np.append(samples["closure"][:, 0], 0) + np.append(0, samples["closure"][:, 1])
    np.testing.assert_allclose(sums, fevms.evaluate(as_function, x), atol=1e-13)
    with pytest.raises(fevms.InputError, match="continuous ū"):
        fevms.ClosureTerm(*solved(unit_mesh("interval", 5), "l2")[1:4]).samples()
