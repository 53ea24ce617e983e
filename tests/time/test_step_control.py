"""Steps that follow a tolerance, and the error that even ones report."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from rods import Rod, history, value
from support import distance, integral

import fevms
from fevms.time.schemes import BDF, History

pytestmark = pytest.mark.filterwarnings("error::fevms.FevmsWarning")


def logistic(t):
    return 1 / (1 + 99 * np.exp(-t))


def population(**settings):
    return Rod((0, 1, -1, 0), 0.01, **settings)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_uneven_weights_are_exact_for_polynomials_and_the_estimate_for_one_degree_more(order):
    random = np.random.default_rng(order)
    width, *widths = random.uniform(0.1, 1, order + 1)
    times = -np.cumsum([0, width, *widths])
    polynomial = np.polynomial.Polynomial(random.standard_normal(order + 2))
    values = polynomial(times)[:, None, None]
    past = History(times[1], tuple(values[1:]), tuple(widths))
    weights, lower = BDF(order).weights(past, width), polynomial.cutdeg(order)
    assert weights @ lower(times[:-1]) == pytest.approx(lower.deriv()(0))
    defect = (polynomial.deriv()(0) - weights @ polynomial(times[:-1])) / weights[0]
    assert BDF(order).error(past, width, values[0]).item() == pytest.approx(defect)
    short = History(times[1], tuple(values[1:-1]), tuple(widths[:-1]), polynomial.deriv()(times[1]))
    assert BDF(order).error(short, width, values[0]).item() == pytest.approx(defect)


@pytest.mark.parallel
@pytest.mark.parametrize("order", [2, 3])
def test_the_error_follows_the_tolerance_and_is_estimated(order):
    errors = []
    for tolerance in (1e-3, 1e-5):
        run = population().run(end=10, time_tolerance=tolerance, order=order)
        run.track_error()
        times, values = history(run)
        errors.append(np.abs(values - logistic(times)).max())
        assert run.largest_error == pytest.approx(errors[-1], rel=0.5)
    assert np.log10(errors[0] / errors[1]) == pytest.approx(2 * order / (order + 1), abs=0.35)
    assert errors[1] < 50 * tolerance and run.report.counts["factorizations"] < run.step / 2


def test_the_steps_depend_on_no_unit_and_on_no_late_start():
    times, values = history(population().run(end=10, time_tolerance=1e-3))
    for second, size, start in ((1e-9, 1e20, 0.0), (1e7, 1e-15, 0.0), (1.0, 1.0, 1e6)):
        rod = Rod((0, 1 / second, -1 / (second * size), 0), 0.01 * size, 1 / second)
        other = history(rod.run(start=start, end=start + 10 * second, time_tolerance=1e-3))
        np.testing.assert_allclose([(other[0] - start) / second, other[1] / size], [times, values], rtol=1e-5)


def test_an_offset_does_not_hide_the_error():
    times, values = history(Rod((300, -1, 0, 0), 305).run(end=3, time_tolerance=1e-4))
    assert np.abs(values - 300 - 5 * np.exp(-times)).max() < 5 * 2e-3


def test_steps_land_on_given_times_and_have_a_default_tolerance():
    run = population().run(end=2, times=[0.1, 0.1 + 1e-9, 1 / 3, 1.9999])
    times, values = history(run)
    assert {0.1, 0.1 + 1e-9, 1 / 3, 1.9999, 2.0} <= set(times) and run.step == len(times) < 150
    np.testing.assert_allclose(values, logistic(times), rtol=1e-3)
    twin = population().run(end=2, galerkin=True)
    assert value(twin.advance_to(0.7)) == pytest.approx(logistic(0.7), rel=1e-3) and twin.time == 0.7


def test_a_failure_of_newtons_method_shortens_the_step():
    run = Rod((0, 0, 1, -1), 0.5).run(end=1e4, time_tolerance=1e-2, max_iterations=3)
    assert history(run)[1][-1] == pytest.approx(1) and run.rejected


@pytest.mark.parallel
def test_a_blow_up_is_named_with_its_time_and_leaves_the_last_state():
    rod = Rod((0, 0, 1, 0), 2.0)
    run = rod.run(end=1, time_tolerance=1e-3, order=3)
    with pytest.raises(fevms.ConvergenceError, match=r"shrunk.*the solution has grown.*blow up") as failure:
        list(run)
    assert failure.value.time == pytest.approx(0.5, abs=5e-3) and distance(rod.u, run.solution.total) == 0


def test_the_closure_term_closes_the_energy_balance_on_uneven_steps():
    rod = Rod((0, 1, -1, 0), lambda x: np.cos(3 * x[0]) ** 2, 0.05)
    run = rod.run(end=1, time_tolerance=1e-3, times=[0.97])
    *_, older, old, new = run
    times = [each.time for each in (older, old, new)]
    assert times[1] - times[0] > 1.5 * (times[2] - times[1])
    weights = fem.Constant(rod.scales.coarse.mesh, np.polyfit(np.subtract(times, 1), np.eye(3), 2)[1])
    rate, u = sum(weights[i] * each.resolved for i, each in enumerate((older, old, new))), new.resolved
    balance = integral((rate * u + 0.05 * u.dx(0) ** 2 - u**2 * (1 - u)) * ufl.dx)
    assert run.closure_term().drain == pytest.approx(-balance, rel=1e-7)
    assert fevms.evaluate(run.rate, [0.4])[0] == pytest.approx(
        weights.value @ [*map(value, (older, old, new))]
    )


@pytest.mark.parametrize("large", [False, True])
def test_even_steps_estimate_their_error_over_the_whole_history(large, monkeypatch):
    monkeypatch.setattr("fevms.time.accuracy._SPARE_FROM", 0 if large else 1000)
    run = population().run(end=24, steps=80)
    times, values = history(run)
    assert run.largest_error == pytest.approx(np.abs(values - logistic(times)).max(), rel=0.3)
    assert run.error < (1e-2 if large else 1e-5)
    # The first run ends at the right value, and the second damps a growth by e⁶⁰ away.
    for rod, steps in ((population(), 30), (Rod((0, 1, 0, 0), 0.01), 2)):
        with pytest.warns(fevms.ResolutionWarning, match="steps are too long"):
            list(rod.run(end=60, steps=steps))


@pytest.mark.parallel
@pytest.mark.parametrize("stop", [0, 1, 12])
def test_uneven_steps_resume_alike_on_other_ranks(folder, stop):
    whole = population().run(end=5, time_tolerance=1e-3, order=3)
    for _ in zip(range(stop), whole, strict=False):
        pass
    whole.save(folder / "state")
    alone = population(comm=MPI.COMM_SELF).run(end=5, time_tolerance=1e-3, order=3)
    alone.restore(folder / "state")
    np.testing.assert_allclose(history(alone), history(whole), rtol=1e-6)
    assert alone.error == pytest.approx(whole.error, rel=0.1)


@pytest.mark.parallel
def test_a_stored_run_is_extended_or_starts_another():
    stored = Path(__file__).parents[1] / "stored" / "format-2.checkpoint"
    longer = population().run(end=8, time_tolerance=1e-6, order=3)
    assert longer.restore(stored) == {"note": "stored"} and longer.time == 4
    assert history(longer)[1][-1] == pytest.approx(logistic(8), rel=1e-4)
    with pytest.raises(fevms.InputError, match="uneven steps"):
        population().run(end=8, steps=8, order=3).restore(stored)
    decay = Rod((0, -1, 0, 0))
    start = fevms.load_state(stored, decay.u)
    assert history(decay.run(start=start, end=5))[1][-1] == pytest.approx(logistic(4) / np.e, rel=1e-3)


def test_a_term_reads_the_rate_and_keeps_a_state():
    class Memory:
        """Doubles the capacity, and sums the rate times the width."""

        total = 0.0

        def form(self, rate, width):
            self.change = rate * width * ufl.dx
            return rate * rod.v * ufl.dx

        def accept(self):
            self.total += integral(self.change)

    rod, memory = Rod((3, 0, 0, 0)), Memory()
    assert history(rod.run(end=2, _term=memory))[1][-1] == pytest.approx(3)
    assert memory.total == pytest.approx(3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 4, "time_tolerance": 1e-3}, "not both"),
        ({"time_tolerance": 0}, "must be from"),
        ({"times": [2]}, "must lie"),
        ({"times": [0.3], "steps": 4}, "no even step"),
        ({"events": ["noon"]}, "an event is"),
        ({"scheme": "explicit"}, "scheme must be"),
    ],
)
def test_bad_schedules_are_refused(settings, message):
    with pytest.raises(fevms.InputError, match=message):
        Rod().run(end=1, **settings)


def balanced(seed):
    """∂u/∂t = u(1 − u)(u − ½), just beside its unstable state ½."""
    rod = Rod((0, -0.5, 1.5, -1), 0.5 + seed)
    return rod.F, rod.u, rod.P


@pytest.mark.parallel
def test_a_disturbance_far_below_the_tolerance_grows_on_time():
    run = fevms.Evolution(*balanced(1e-8), end=70, order=3)
    run.advance_to(70)
    grown = 1e-8 * np.exp(70 / 4)
    assert value(run.solution) == pytest.approx(0.5 + grown / np.sqrt(1 + 4 * grown**2), rel=5e-3)


def test_even_steps_that_damp_an_instability_say_so():
    with pytest.warns(fevms.ResolutionWarning, match="unstable .* time scale 4,"):
        fevms.Evolution(*balanced(1e-8), end=200, steps=8).advance_to(200)


def test_a_disturbance_is_followed_while_its_growth_rate_changes():
    rod = Rod(initial=0.5 + 1e-8)

    def update(time):
        rod.c.value[:4] = (1 + time / 70) * np.array([0, -0.5, 1.5, -1])

    run = fevms.Evolution(rod.F, rod.u, rod.P, update=update, end=51, order=3)
    grown = 1e-8 * np.exp((51 + 51**2 / 140) / 4)
    assert value(run.advance_to(51)) == pytest.approx(0.5 + grown / np.sqrt(1 + 4 * grown**2), rel=5e-3)


def test_a_source_that_grows_is_no_instability():
    run = Rod((1, 0, -1, 0), 1.0).run(source=lambda t: 1 + 1e-12 * np.exp(t), end=16, steps=16)
    assert value(run.advance_to(16)) - 1 == pytest.approx(1e-12 * np.exp(16) / 3, rel=0.1)


def test_the_error_of_a_field_that_has_decayed_is_small_but_not_zero():
    run = Rod((0, -1, 0, 0), 1.0).run(end=300, time_tolerance=1e-3)
    assert abs(value(run.advance_to(300))) < run.error < 1e-7


@pytest.mark.parametrize("order", [2, 3])
def test_the_estimate_of_split_steps_has_the_growth_by_explicit_terms(order):
    rod = Rod(initial=0.01)
    explicit = -rod.u * (1 - rod.u) * rod.v * ufl.dx
    run = rod.run(end=4, steps=80, order=order, scheme="split", explicit=explicit)
    error = abs(value(run.advance_to(4)) / logistic(4) - 1)
    assert run.error == pytest.approx(error, rel=0.3)


def test_an_oscillation_grows_from_below_the_tolerance():
    scales = Rod().scales
    scales = fevms.Scales(fevms.coarse_space(scales.coarse.mesh, ["h10", "h10"], 1), refine=1)
    u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
    u.x.array[:] = 1
    u.sub(0).interpolate(lambda x: 1 + 1e-8 + 0 * x[0])
    matrix = np.array([[1.4, 1], [-2.4, -1]])  # Its length shrinks during a part of each turn.
    F = -ufl.dot(ufl.as_matrix(matrix.tolist()) * (u - ufl.as_vector([1, 1])), v) * ufl.dx
    run = fevms.Evolution(F, u, fevms.Projector(scales, ["h10", "h10"], bcs=[]), end=20, order=3)
    run.advance_to(20)
    rates, modes = np.linalg.eig(matrix)
    exact = (modes @ (np.exp(20 * rates) * np.linalg.solve(modes, [1e-8, 0]))).real
    assert np.linalg.norm(value(run.solution) - 1 - exact) < 0.03 * np.linalg.norm(exact)
