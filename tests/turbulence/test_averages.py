"""Averages over time and over planes, against closed forms."""

import numpy as np
import pytest
from boxes import box, field
from support import CELLS, in_parallel, points_in

import fevms
from fevms.turbulence import Averages


def averaged(mesh, degree, formula, times, start=None):
    u = field(mesh, degree, lambda x: formula(x, times[0]))
    averages = Averages(u, times[0], start=start)
    for time in times[1:]:
        u.interpolate(lambda x, t=time: formula(x, t))
        averages.add(u, time)
    return averages


@pytest.mark.parallel
def test_uneven_steps_give_the_trapezoidal_rule_beside_a_fast_mean_flow():
    mesh, times = box("triangle", [1.0, 1.0], [3, 3], periodic=False, warp=0.05), np.linspace(0, 1.5, 20) ** 2
    averages = averaged(
        mesh, 2, lambda x, t: np.array([1e6 + t * x[0] ** 2, t * x[0] * x[1]]), times, start=0.4
    )
    kept = np.array([0.4, *times[times > 0.4]])
    middle = (0.4 + 2.25) / 2
    variance = np.trapezoid((kept - middle) ** 2, kept) / (2.25 - 0.4)
    x, y = (points := points_in(mesh)).T
    assert pytest.approx(middle * np.array([x**2, x * y]), abs=1e-8) == fevms.evaluate(
        averages.mean, points
    ).T - [[1e6], [0]]
    for name, product in {"xx": x**4, "xy": x**3 * y, "yy": x**2 * y**2}.items():
        assert fevms.evaluate(averages.covariance[name], points) == pytest.approx(
            variance * product, abs=1e-8
        )
    mean, covariance = averages.over_volume()
    assert mean - [1e6, 0] == pytest.approx([middle / 3, middle / 4], abs=1e-8)
    assert covariance == pytest.approx(variance * np.array([[1 / 5, 1 / 8], [1 / 8, 1 / 9]]), abs=1e-8)


@pytest.mark.parametrize("cell", in_parallel(CELLS[1:], ["triangle", "hexahedron"]))
def test_profiles_hold_the_fluctuations_in_time_and_within_each_plane(cell):
    dim, simplex = 2 + cell.endswith("hedron"), cell.startswith("t")
    mesh = box(cell, [2.0, 1.0, 3.0][:dim], (3, 2, 3)[:dim], periodic=False, warp=0.05 * simplex)

    def flow(x, t):  # over the times 0 and 1, the mean of t is 1/2 and its variance 1/4
        return np.array([x[0] * x[1] + t, t * x[1] ** 2, 0 * x[0]][:dim])

    profiles = averaged(mesh, 2, flow, [0.0, 1.0]).profiles("y")
    y = profiles.position
    assert (y[0], y[-1]) == pytest.approx((0, 1)) and (simplex or len(y) == 5)
    assert pytest.approx(np.array([y + 1 / 2, y**2 / 2]), abs=1e-9) == profiles.mean[:, :2].T
    expected = [[y**2 / 3 + 1 / 4, y**2 / 4], [y**2 / 4, y**4 / 4]]
    assert pytest.approx(np.array(expected), abs=1e-9) == profiles.covariance[:, :2, :2].T


def test_a_channel_has_its_profiles_across_the_walls():
    channel = box("hexahedron", [1.0, 2.0, 1.0], (3, 2, 3), periodic=["x", "z"])
    profiles = averaged(channel, 1, lambda x, t: t * x[1], [0.0, 1.0]).profiles(at=[0.5, 2.0, 2.5])
    assert profiles.axis == "y"
    assert profiles.mean == pytest.approx([0.25, 1, np.nan], nan_ok=True)
    assert profiles.covariance == pytest.approx([1 / 16, 1, np.nan], nan_ok=True)


def test_misuse_is_refused():
    mesh = box("quadrilateral", [1.0, 1.0], [3, 3])
    averages = Averages(u := field(mesh, 1, lambda x: 0 * x[0]), 0.0, start=1.0)
    averages.add(u, 0.5)
    for misuse, message in [
        (lambda: averages.mean, "no later state"),
        (lambda: averages.add(u, 0.5), "must rise"),
        (lambda: averages.add(field(mesh, 2, lambda x: 0 * x[0]), 2.0), "same space"),
        (lambda: Averages(u, 2.0, start=1.0), "cannot begin"),
        (lambda: (averages.add(u, 2.0), averages.profiles()), "name the axis"),
    ]:
        with pytest.raises(fevms.InputError, match=message):
            misuse()
