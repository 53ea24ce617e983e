"""No switch and no pulse of the data is stepped over."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from rods import Rod, history

import fevms
from fevms.time.events import Events

pytestmark = pytest.mark.filterwarnings("error::fevms.FevmsWarning")
SCHEDULES = pytest.mark.parametrize("schedule", [{"time_tolerance": 1e-4}, {"steps": 10}], ids=str)


def switches(write, end=10.0):
    rod, found, time = Rod(), [], 0.0
    events = Events([write(rod.t, rod.u)], rod.t, 0.0, end, rod.scales.fine.mesh)
    while (time := events.next_switch(time)) < end:
        found.append((pytest.approx(time, abs=1e-10), events.switch_at(time).jumps))
    return found


def test_switches_are_read_from_formulas():
    assert switches(lambda t, u: ufl.conditional(abs(t - 3) < 1e-7, u, 0)) == [
        (3 - 1e-7, True),
        (3, False),
        (3 + 1e-7, True),
    ]
    assert switches(lambda t, u: u * ufl.sign(ufl.sin(t))) == [(k * np.pi, True) for k in (1, 2, 3)]
    assert switches(lambda t, u: ufl.min_value(t**2, 2) + ufl.conditional(t < 5, t, 5)) == [
        (2**0.5, False),
        (5, False),
    ]
    assert switches(lambda t, u: ufl.conditional(ufl.Or(u > t, ufl.sin(t) < ufl.sin(t)), 1, 0)) == []


def test_a_carried_form_and_a_moving_front_are_read_too():
    scales = Rod().scales
    t, v = fem.Constant(scales.coarse.mesh, 0.0), ufl.TestFunction(scales.coarse)
    x = ufl.SpatialCoordinate(scales.coarse.mesh)[0]
    form = scales.to_fine((ufl.conditional(t > 70, 1, 0) + ufl.conditional(t > 30 + x, 1, 0)) * v * ufl.dx)
    events = Events([form], t, 0.0, 100.0, scales.fine.mesh)
    assert events.next_switch(0) == 70 and 30 < events.horizon(20) < 31 and events.is_sudden(30, 40)


@pytest.mark.parallel
@SCHEDULES
def test_a_source_in_the_form_that_is_on_for_an_instant_is_taken_in(schedule):
    rod = Rod()
    rod.F -= ufl.conditional(ufl.And(rod.t > 3.2, rod.t <= 3.2001), 2e4, 0) * rod.v * ufl.dx
    times, values = history(rod.run(end=10, **schedule))
    assert values[-1] == pytest.approx(2, rel=1e-6)
    assert len(times) == 10 if "steps" in schedule else {3.2, 3.2001} <= set(times)


@SCHEDULES
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_pulse_is_taken_in_wherever_it_is(schedule, seed):
    random = np.random.default_rng(seed)
    centre, width, level = random.uniform(1, 9) if seed else 4.0, 10 ** random.uniform(-7, -2), seed % 2
    rod = Rod()
    x = ufl.SpatialCoordinate(rod.scales.fine.mesh)[0]
    formula = level + ufl.exp(-(x**2 + ((rod.t - centre) / width) ** 2))

    def source(t):
        return level + np.exp(-(((t - centre) / width) ** 2)) / width

    run = rod.run(source, end=10, events=[formula], order=3, **schedule)
    assert history(run)[1][-1] == pytest.approx(10 * level + np.sqrt(np.pi), rel=2e-3)


@SCHEDULES
def test_a_named_switch_keeps_the_order_on_both_sides(schedule):
    run = Rod().run(lambda t: t if t < 4 else -1 if t < 6.5 else 0, end=10, events=[4, 6.5], **schedule)
    assert history(run)[1][-1] == pytest.approx(8 - 2.5, rel=1e-9)


def test_boundary_data_that_jump_unannounced_are_passed():
    def run(**settings):
        rod = Rod(initial=1.0, held=True)
        return history(
            rod.run(wall=lambda t: 1 + (t > 0.3), end=0.5, time_tolerance=1e-4, order=3, **settings)
        )

    assert run()[1][-1] == pytest.approx(run(events=[0.3])[1][-1], rel=1e-3)


@pytest.mark.parametrize(("interpolation", "heat"), [("linear", 1 + 2 + 4.5 + 0.01), ("constant", 1 + 1 + 5)])
def test_a_table_in_time_is_integrated_exactly(interpolation, heat):
    rod = Rod()
    rows = [1, 2, 2, 3, 3.005, 7], [1, 3, 5, 4, 0, 0]
    rod.F -= fevms.time_table(rod.t, *rows, interpolation=interpolation) * rod.v * ufl.dx
    times, values = history(rod.run(end=8, time_tolerance=1e-2))
    assert values[-1] == pytest.approx(heat + 0.02 * (interpolation == "constant"), rel=1e-8)
    assert {2, 3, 3.005} <= set(times)


@pytest.mark.parametrize("rows", [([0], [1]), ([1, 0], [1, 2]), ([0, 1], [1, np.nan]), ([0, 1], ["a", "b"])])
def test_a_bad_table_is_refused(rows):
    with pytest.raises(fevms.InputError, match="table in time"):
        fevms.time_table(Rod().t, *rows)


@pytest.mark.parametrize(("steps", "order"), [(20, 2), (19, 3)])
def test_even_steps_have_the_right_rate_after_a_kink_of_the_boundary_data(steps, order):
    rod = Rod(held=True)
    ramp = ufl.min_value(rod.t, 0.5)
    run = rod.run(wall=lambda t: min(t, 0.5), end=1, steps=steps, order=order, events=[ramp])
    for solution in run:
        if solution.time > 0.5:
            assert fevms.evaluate(run.rate, [0.0])[0] == pytest.approx(0, abs=1e-9)
