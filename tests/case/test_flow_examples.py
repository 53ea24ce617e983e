"""The bundled flows meet their reference values."""

import numpy as np
import pytest
from running import summary_of

from fevms.cli import examples

pytestmark = pytest.mark.slow


def peak(times, values):
    """The largest value and its time, from the parabola through the three steps around it."""
    near = values.argmax() + np.arange(-1, 2)
    parabola = np.polynomial.Polynomial.fit(times[near], values[near], 2)
    (time,) = parabola.deriv().roots()
    return parabola(time), time


def test_the_steady_cylinder(folder):
    summary = summary_of(folder, examples.text("cylinder"))
    found = [*500 * np.array(summary["forces"]["cylinder"]), -np.diff(summary["pressure"]["total"])[0]]
    assert found == pytest.approx([5.57953523, 0.01061895, 0.11752017], rel=1e-4)
    assert not summary["warnings"]


@pytest.mark.parametrize("steps", ["steps = 2000", 'tolerance = 1e-4\nscheme = "split"'])
def test_the_shedding_cylinder(folder, steps):
    summary = summary_of(folder, examples.text("shedding").replace("steps = 2000", steps))
    times, forces = (
        np.array(each[1:]) for each in (summary["history"]["time"], summary["history"]["forces"]["cylinder"])
    )
    drag, lift = (peak(times, 20 * force) for force in forces.T)
    assert drag == pytest.approx((2.950921575, 3.93625), rel=1e-3)
    assert lift[0] == pytest.approx(0.47795, rel=1e-2) and lift[1] == pytest.approx(5.693125, rel=1e-3)
    assert -np.diff(summary["pressure"]["total"])[0] == pytest.approx(-0.1116, rel=1e-2)
    assert not summary["warnings"]


def test_the_cavity_at_reynolds_number_5000_needs_no_settings(folder):
    """The first spaces that are tried have no steady solution, or a false one."""
    text = examples.text("cavity").replace("0.001", "0.0002").replace("0.1717", "0.0741")
    summary = summary_of(folder, text.replace("refine = 2\ndegree = 4\n", ""))
    assert summary["fine"]["estimate"] < 1e-4
    assert summary["probes"]["total"][0][0] == pytest.approx(-0.4473, abs=1e-4)
