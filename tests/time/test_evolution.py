"""Time steps: their order, their stability, their cost, and their checkpoints."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, awkward_mesh, dirichlet, distance, largest, operator, points_in, unit_mesh

import fevms

POINTS = np.array([0.2, 0.55, 0.9])


def exact(x, t):
    return np.cos(3 * t + 0.4) * (1 + x**2)


def manufactured(steps, nonlinear=False, ageing=0.0, comm=WORLD, end=1.0, **settings):
    """The fine space holds the solution, so that all error is the scheme's."""
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 3, comm), "h10", 1), refine=1, degree=2)
    space, domain = scales.fine, scales.fine.mesh
    u, v, t, x = (
        fem.Function(space),
        ufl.TestFunction(space),
        fem.Constant(domain, 0.0),
        ufl.SpatialCoordinate(domain)[0],
    )
    wanted, kappa = ufl.cos(3 * t + 0.4) * (1 + x**2), 1 + ageing * t
    F = (
        kappa * u.dx(0) * v.dx(0) + (3 * ufl.sin(3 * t + 0.4) * (1 + x**2) + kappa * wanted.dx(0).dx(0)) * v
    ) * ufl.dx
    if nonlinear:
        F += (u * u.dx(0) - wanted * wanted.dx(0)) * v * ufl.dx
    u.interpolate(lambda x: exact(x[0], 0))
    bc = dirichlet(space, lambda x: x[0] < 2, lambda x: 0 * x[0])

    def update(time):
        bc.g.x.array[:] = exact(space.tabulate_dof_coordinates()[:, 0], time)

    P = fevms.Projector(scales, bcs=[bc])
    return fevms.Evolution(F, u, P, end=end, steps=steps, time=t, update=update, **settings)


def final(run):
    *_, last = run
    return fevms.evaluate(last.total, POINTS)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("kind", [{}, {"ageing": 2.0}, {"nonlinear": True}], ids=str)
def test_the_error_falls_at_the_order(order, kind):
    errors = []
    for steps in (40, 80):
        later = [each for each in manufactured(steps, order=order, **kind) if each.time > 0.5]
        errors.append(
            max(np.abs(fevms.evaluate(s.total, POINTS) - exact(POINTS, s.time)).max() for s in later)
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_factorizations_are_kept():
    counts = []
    for settings in ({}, {"nonlinear": True}, {"ageing": 2.0}):
        run = manufactured(100, **settings)
        assert [solution.time for solution in run] == pytest.approx(np.arange(1, 101) / 100)
        counts.append(run.report.counts["factorizations"])
    assert counts[0] == 2 and counts[1] < 12 and counts[2] == 101


def test_other_methods_step_alike():
    np.testing.assert_allclose(
        final(manufactured(5, True, method="gmres")), final(manufactured(5, True)), atol=1e-8
    )
    *_, last = manufactured(20, True, galerkin=True)
    assert largest(last.unresolved) < 1e-14
    assert 1e-4 < np.abs(fevms.evaluate(last.total, POINTS) - exact(POINTS, 1)).max() < 0.05


@pytest.mark.parametrize("order", [2, 3])
def test_stiff_modes_die_at_once(order):
    scales = fevms.Scales(fevms.coarse_space(awkward_mesh("triangle"), "l2", 0), refine=2, degree=2)
    u = fem.Function(scales.fine)
    u.x.array[:] = 1
    run = fevms.Evolution(
        operator(scales.fine, 1e6), u, fevms.Projector(scales, "l2"), end=1, steps=5, order=order
    )
    assert max(largest(solution.total) for solution in run) < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("stop", [1, 6])
def test_a_run_resumes_on_other_ranks_to_the_same_answer(folder, stop):
    whole = manufactured(10, True, order=3)
    for _ in zip(range(stop), whole, strict=False):
        pass
    whole.save(folder / "state", extra={"note": [1.5]})
    drain = whole.closure_term().drain
    alone = manufactured(10, True, order=3, comm=MPI.COMM_SELF)
    assert alone.restore(folder / "state") == {"note": [1.5]}
    assert (alone.step, len(alone), alone.solution.time) == (stop, 10 - stop, pytest.approx(stop / 10))
    assert alone.closure_term().drain == pytest.approx(drain, rel=1e-10)
    np.testing.assert_allclose(final(alone), final(whole), atol=1e-9)


@pytest.mark.parallel
def test_oriented_elements_resume_on_other_ranks(folder):
    def evolution(comm):
        scales = fevms.Scales(fem.functionspace(awkward_mesh("triangle", comm=comm), ("N1curl", 2)), refine=1)
        u = fem.Function(scales.fine)
        mass = ufl.inner(ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)) * ufl.dx
        if comm is WORLD:
            u.interpolate(lambda x: [x[1] ** 2, np.sin(x[0])])
        return fevms.Evolution(mass, u, fevms.Projector(scales, mass, bcs=[]), end=1, steps=2)

    saved, restored = evolution(WORLD), evolution(MPI.COMM_SELF)
    saved.save(folder / "state")
    restored.restore(folder / "state")
    points = points_in(saved.solution.total.function_space.mesh)
    np.testing.assert_allclose(
        *(fevms.evaluate(run.solution.total, points) for run in (saved, restored)), atol=1e-13
    )


@pytest.mark.parallel
def test_a_checkpoint_of_format_1_opens():
    run = manufactured(10, True)
    assert run.restore(Path(__file__).parents[1] / "stored" / "format-1.checkpoint") == {"note": "stored"}
    np.testing.assert_allclose(final(run), final(manufactured(10, True)), atol=1e-9)


@pytest.mark.parallel
def test_checkpoints_that_do_not_fit_are_refused(folder):
    manufactured(10).save(folder / "state")
    if WORLD.rank == 0:
        data = (folder / "state").read_bytes()
        (folder / "cut").write_bytes(data[:-8])
        (folder / "flipped").write_bytes(data[:-20] + bytes([data[-20] ^ 1]) + data[-19:])
        (folder / "newer").write_bytes(data.replace(b'"format": 2', b'"format": 3'))
    WORLD.barrier()
    for name, steps, message in (
        ("state", 20, "step width"),
        ("cut", 10, "damaged"),
        ("flipped", 10, "damaged"),
        ("newer", 10, "Upgrade"),
        ("absent", 10, "cannot read"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            manufactured(steps).restore(folder / name)
    with pytest.raises(fevms.InputError, match="cannot write"):
        manufactured(10).save(folder / "absent" / "state")


@pytest.mark.parallel
def test_a_failure_names_its_time_and_leaves_the_last_good_state():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 3), "h10", 1), refine=1, degree=2)
    u, v, t = fem.Function(scales.fine), ufl.TestFunction(scales.fine), fem.Constant(scales.fine.mesh, 0.0)
    P, F = fevms.Projector(scales, bcs=[]), -(u**2 + ufl.sqrt(0.55 - t)) * v * ufl.dx
    run = fevms.Evolution(F, u, P, end=1, steps=10, time=t)
    with pytest.raises(fevms.InputError, match=r"at t = 0\.55: .*not finite"):
        list(run)
    assert run.step == 5 and distance(u, run.solution.total) == 0
    u.x.array[:] = 4  # u′ = u² then blows up before t = 0.25
    with pytest.raises(fevms.SolverError, match=r"at t = 0\.2"):
        list(fevms.Evolution(F, u, P, end=0.5, steps=50, time=t))
    for settings, message in (({"steps": 0}, "steps"), ({"end": 0}, "after start"), ({"order": 1}, "2 or 3")):
        with pytest.raises(fevms.InputError, match=message):
            fevms.Evolution(F, u, P, **{"end": 1, "steps": 1, **settings})


def test_a_change_of_u_between_steps_is_ignored_with_a_warning():
    run, undisturbed = manufactured(2), manufactured(2)
    u = run.residual.coefficients()[0]
    u.x.array[:] += 1
    with pytest.warns(UserWarning, match="changed outside its Evolution"):
        *_, last = run
    *_, expected = undisturbed
    np.testing.assert_allclose(last.total.x.array, expected.total.x.array, atol=1e-13)


@pytest.mark.parallel
def test_an_error_in_the_update_of_one_rank_reaches_all():
    def update(t):
        if t > 0.4 and WORLD.rank == WORLD.size - 1:
            raise KeyError("no data")

    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 3), "h10", 1), refine=1, degree=2)
    u = fem.Function(scales.fine)
    run = fevms.Evolution(operator(scales.fine), u, fevms.Projector(scales), end=1, steps=4, update=update)
    with pytest.raises(KeyError, match="no data"):
        list(run)
    assert run.step == 1
