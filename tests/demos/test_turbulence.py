"""The demos of turbulent flow."""

import json

import pytest

pytestmark = pytest.mark.slow


def test_turbulence_2d(demo):
    numbers = demo("turbulence_2d", "budget drain vorticity")
    numbers.below("gap in its budget", 5e-4, 2)  # the trapezoidal rule on every twentieth step
    numbers.below("gap from the energy", 1e-6)
    assert numbers["^ū: share"] == pytest.approx(numbers["^u: share"], rel=0.05)  # u′ holds little energy
    assert 0 < numbers["share of the drain"] < 1
    assert numbers["backscatter"] > 1


def test_taylor_green(demo):
    numbers = demo("taylor_green", "dissipation vortices")
    assert numbers["dissipation$"] == pytest.approx(0.01098, rel=0.02)
    assert abs(numbers["relative error"]) < 0.02
    assert abs(numbers["error of its time"]) < 0.3
    numbers.below("budget", 1e-3)
    for coarser, finer in (numbers.all("largest drain"), numbers.all("share")):
        assert 0 < finer < coarser < 1


def test_the_turbulent_channel_goes_on_from_its_checkpoint(demo, tmp_path):
    for end in ("0.5", "1"):
        numbers = demo("turbulent_channel", "profiles", arguments=("--end", end, "--average-from", "0.25"))
        # So soon the friction is still that of the first profile, whose slope at the wall is 9.
        assert numbers["Re_τ"] == pytest.approx((9 * 178.12 * 15.68) ** 0.5, rel=0.1)
        assert numbers["velocity in wall units"] == pytest.approx(
            15.68 * (1 + numbers["relative error"]), rel=1e-3
        )
        numbers.below("standard error", 0.02)
        assert numbers["slope"] == pytest.approx(1, abs=0.2)
        assert (numbers.all("largest") > 0).all()
    assert "going on from t = 0.5" in numbers.printed
    assert json.loads((tmp_path / "out" / "record.json").read_text())["forces"][-1][0] == 1
