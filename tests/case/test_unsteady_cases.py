"""Cases with [time]: their order, their history and series, and their checkpoints."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
from running import status_of, summary_of, write
from support import WORLD, in_parallel, run_python

from fevms.run import history
from fevms.run.measures import Measures

STORED = Path(__file__).parents[1] / "stored"
# u = (1 + x²) cos t, with t in every coefficient and in every kind of condition.
MOVING = """mesh = {{ shape = "interval", cells = 3 }}
constants.w = "(1 + x^2)*cos(t)"
constants.f = "-(1 + x^2)*sin(t) - 2*(1 + t)*cos(t)"
equation = {{ diffusion = "1 + t", initial = "w", exact = "w", source = "f" }}
boundary = [{{ on = "left", dirichlet = "w" }}, {{ on = "right", neumann = "2*(1 + t)*cos(t)" }}]
time = {{ end = 1, steps = {steps}, checkpoint = 1000 }}
fine = {{ refine = 1, degree = 2 }}
coarse.projector = "{projector}"
output = {{ probes = [0.5], fluxes = ["left", "right"] }}"""
BURGERS = """mesh = { shape = "interval", cells = 4 }
equation = { diffusion = 0.05, velocity = "u", initial = "sin(pi*x)" }
time = { end = 0.6, steps = 12, checkpoint = 0 }
fine = { refine = 3, degree = 2 }
output = { probes = [0.8], fluxes = "all", times = [0, 0.2, 0.6], samples = true }
"""


@pytest.mark.parametrize("projector", in_parallel(["h10", "mixed"], ["h10", "mixed"]))
def test_data_that_move_are_followed_to_second_order(folder, projector):
    coarse, fine = (summary_of(folder, MOVING.format(steps=n, projector=projector)) for n in (10, 20))
    assert 3.4 < coarse["errors"]["total"] / fine["errors"]["total"] < 4.6 and fine["errors"]["total"] < 2e-4
    t, past = np.array(fine["history"]["time"]), fine["history"]
    np.testing.assert_allclose(t, np.linspace(0, 1, 21), atol=1e-14)
    np.testing.assert_allclose(np.ravel(past["probes"]["total"]), 1.25 * np.cos(t), atol=3e-4)
    assert past["fluxes"]["right"][0] is None and past["probes"]["galerkin"][-1] == fine["probes"]["galerkin"]
    np.testing.assert_allclose(past["fluxes"]["right"][1:], (2 * (1 + t) * np.cos(t))[1:], atol=1e-11)
    # What is stored changes by what enters, in the scheme's own derivative.
    stored = np.array(past["integral"]["total"])
    rate = (3 * stored[2:] - 4 * stored[1:-1] + stored[:-2]) / (2 * t[1])
    entering = np.add(past["fluxes"]["left"][2:], past["fluxes"]["right"][2:])
    np.testing.assert_allclose(
        rate, entering + (-4 / 3 * np.sin(t) - 2 * (1 + t) * np.cos(t))[2:], atol=1e-10
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'dirichlet = "w"',
            'dirichlet = "1/(t - 0.5)"',
            "boundary[1].dirichlet: at t = 0.5, this is not finite",
        ),
        ('source = "', 'source = "log(0.65 - t) + ', "equation.source: at t = 0.7, this is not finite"),
        ('exact = "w"', 'exact = "log(0.5 - t)"', "equation.exact: at t = 1, this is not finite"),
        ('"1 + t"', '"0.35 - t"', "equation.diffusion: at t = 0.4, this is not positive"),
    ],
)
def test_a_value_that_goes_bad_is_named_with_its_time(folder, capfd, old, new, message):
    text = MOVING.format(steps=10, projector="h10")
    earlier = summary_of(folder, text)
    assert status_of(write(folder, text.replace(old, new)), folder / "out", "--summary-only") == 2
    assert (message in capfd.readouterr().err) == (WORLD.rank == 0)
    assert json.loads((folder / "out" / "summary.json").read_text()) == earlier
    assert not (folder / "out" / ".fevms-staging").exists()


def test_a_closure_steps_on_the_coarse_space_near_the_fine_run(folder):
    text = """mesh = { shape = "interval", cells = 8 }
    equation = { diffusion = "1.1 + sin(40*x)", source = "t" }
    well = [{ at = 0.3, rate = "t^2" }]
    time = { end = 1, steps = 50 }
    fine = { refine = 3, degree = 2 }
    output = { probes = [0.5], fluxes = "all", times = [0.5] }
    """
    fine, local = summary_of(folder, text), summary_of(folder, text + 'solver.method = "local"')
    assert local["history"]["time"] == [0, 0.5, 1]
    assert ["do not balance" in warning for warning in local["warnings"]] == [True]
    assert local["probes"]["total"] == pytest.approx(fine["probes"]["total"], rel=1e-2)  # or it would warn
    assert local["fluxes"] == pytest.approx(fine["fluxes"], rel=1e-2)


def test_the_history_of_a_long_run_is_bounded():
    assert history.recorded_steps(500, 100) == set(range(501))
    chosen = history.recorded_steps(10**8 + 1, 36)
    assert {0, 10**8 + 1} <= chosen and 5_000 < len(chosen) <= 10_001


def interrupted(case, out, monkeypatch, calls, *flags):
    """Run until Ctrl-C arrives in the middle of a step's output."""
    measure, left = Measures.__call__, iter(range(calls))

    def counted(self, **keywords):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return measure(self, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Measures, "__call__", counted)
        assert status_of(case, out, *flags) == 130


def assert_same_history(found, expected):
    assert found["history"]["time"] == expected["history"]["time"]
    for group in ("probes", "integral", "fluxes", "closure"):
        for name, values in expected["history"][group].items():
            pair = (np.array(each, float) for each in (found["history"][group][name], values))
            np.testing.assert_allclose(*pair, atol=1e-8, err_msg=name)


def test_an_interrupted_run_goes_on_on_other_ranks_to_the_same_results(folder, monkeypatch):
    case, out = write(folder, BURGERS), folder / "out"
    whole = summary_of(folder, case, "--out", str(out))
    shutil.copytree(out, folder / "whole")
    interrupted(case, out, monkeypatch, 7)
    assert json.loads((out / "summary.json").read_text()) == whole
    done = run_python("-m", "fevms", "run", case, "--out", out, ranks=2)
    assert done.returncode == 0, done.stderr
    resumed = json.loads((out / "summary.json").read_text())
    assert (whole["time"]["resumed_at"], resumed["time"]["resumed_at"]) == (None, 6)
    assert_same_history(resumed, whole)
    assert whole["closure"]["drain"] > 1e-3 and not (out / ".fevms-staging").exists()

    series = pyvista.get_reader(out / "fine.pvd")
    assert series.time_values == pytest.approx([0, 0.2, 0.6])
    start = series.read()[0]
    np.testing.assert_allclose(start["total"], np.sin(np.pi * start.points[:, 0]), atol=1e-12)
    assert {"scales.gif", "history.png", "closure.png", "coarse.pvd"} <= {path.name for path in out.iterdir()}
    for name in ("000004.npz", "000012.npz"):
        with (
            np.load(out / "samples" / name) as found,
            np.load(folder / "whole" / "samples" / name) as expected,
        ):
            np.testing.assert_allclose(found["closure"], expected["closure"], atol=1e-8)


def test_a_checkpoint_of_another_case_or_a_damaged_one_is_not_used(folder, monkeypatch):
    out, other = folder / "out", BURGERS.replace("0.05", "0.06")
    whole = summary_of(folder, other)
    interrupted(write(folder, BURGERS), out, monkeypatch, 5, "--summary-only")
    assert summary_of(folder, other)["time"]["resumed_at"] is None
    interrupted(write(folder, other), out, monkeypatch, 5, "--summary-only")
    (plain,) = out.rglob("galerkin-*")
    plain.write_bytes(plain.read_bytes()[:100])
    again = summary_of(folder, other)
    assert again["time"]["resumed_at"] is None and "began anew" in again["warnings"][0]
    assert_same_history(again, whole)


def test_a_checkpoint_of_format_1_is_resumed(folder, monkeypatch):
    whole = summary_of(folder, BURGERS)
    interrupted(folder / "case.toml", folder / "out", monkeypatch, 3, "--summary-only")
    (own,) = (folder / "out").rglob(".checkpoint")
    shutil.copytree(STORED / "format-1-run", own, dirs_exist_ok=True)
    resumed = summary_of(folder, BURGERS)
    assert resumed["time"]["resumed_at"] == 6
    for step in (1, 2, 3, 5, 6):  # this checkpoint has the drain between the output times too
        assert resumed["history"]["closure"]["drain"][step] is not None
        resumed["history"]["closure"]["drain"][step] = None
    assert_same_history(resumed, whole)


def test_a_terminal_shows_the_time_left(folder, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    summary_of(folder, BURGERS)
    assert "12/12 [" in capsys.readouterr().err
