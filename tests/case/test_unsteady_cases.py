"""Cases with [time]: their order, their steps, their history and series, and going on from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
from running import status_of, summary_of, write
from support import WORLD, in_parallel, run_python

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
ROD = """mesh = { shape = "interval", cells = 4 }
equation.diffusion = 0.05
boundary = [{ on = "all", neumann = 0 }]
fine = { refine = 1, degree = 2 }
"""


@pytest.mark.parametrize("projector", in_parallel(["h10", "mixed"], ["h10", "mixed"]))
def test_data_that_move_are_followed_to_second_order(folder, projector):
    coarse, fine = (summary_of(folder, MOVING.format(steps=n, projector=projector)) for n in (10, 20))
    assert 3.4 < coarse["errors"]["total"] / fine["errors"]["total"] < 4.6 and fine["errors"]["total"] < 2e-4
    t, past = np.array(fine["history"]["time"]), fine["history"]
    np.testing.assert_allclose(t, np.linspace(0, 1, 21), atol=1e-14)
    np.testing.assert_allclose(np.ravel(past["probes"]["total"]), 1.25 * np.cos(t), atol=3e-4)
    assert past["probes"]["galerkin"][-1] == fine["probes"]["galerkin"]
    np.testing.assert_allclose(past["fluxes"]["right"], 2 * (1 + t) * np.cos(t), atol=1e-11)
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
            "boundary[1].dirichlet: at t = 0.5: this is not finite",
        ),
        ('source = "', 'source = "log(0.65 - t) + ', "equation.source: at t = 0.65: this is not finite"),
        ('exact = "w"', 'exact = "log(0.5 - t)"', "equation.exact: at t = 1: this is not finite"),
        ('"1 + t"', '"0.35 - t"', "equation.diffusion: at t = 0.4: this is not positive"),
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


def test_the_history_of_a_long_run_is_thinned_but_keeps_its_output_times(folder, monkeypatch):
    monkeypatch.setattr("fevms.run.history._FEWEST_TIMES", 5)
    monkeypatch.setattr("fevms.run.history._MOST_TIMES", 5)
    past = summary_of(
        folder, MOVING.format(steps=20, projector="h10").replace("probes", "times = 0.15, probes")
    )["history"]
    assert past["time"] == [0, 0.15, 0.2, 0.4, 0.6, 0.8, 1]
    np.testing.assert_allclose(np.ravel(past["probes"]["total"]), 1.25 * np.cos(past["time"]), atol=3e-4)


def test_steps_meet_a_tolerance_and_land_on_the_output_times(folder):
    text = MOVING.format(steps=0, projector="h10").replace("steps = 0", "tolerance = 1e-6")
    summary = summary_of(
        folder, text.replace("probes", 'times = [0.3, "pi/4"], probes'), "--out", str(folder / "out")
    )
    past, time = summary["history"], summary["time"]
    assert pyvista.get_reader(folder / "out" / "fine.pvd").time_values == [0.3, np.pi / 4]
    assert {0.3, np.pi / 4} < set(past["time"]) and len(past["time"]) == time["steps"] + 1
    np.testing.assert_allclose(past["step_width"][1:], np.diff(past["time"]), rtol=1e-9)
    np.testing.assert_allclose(np.ravel(past["probes"]["total"]), 1.25 * np.cos(past["time"]), atol=5e-5)
    assert None not in past["closure"]["drain"][1:] and None not in past["probes"]["galerkin"]
    relative = summary["errors"]["total"] / summary["errors"]["norm"]
    assert time["tolerance"] == 1e-6 and relative < 3 * time["estimate"] < 1e-3


def test_with_no_settings_both_errors_together_meet_the_fine_tolerance(folder):
    text = """mesh = { shape = "interval", cells = 3 }
    equation = { diffusion = 0.1, initial = "sin(pi*x)", exact = "sin(pi*x)*exp(-0.1*pi^2*t)" }
    time.end = 1"""
    summary = summary_of(folder, text)
    error = summary["errors"]["total"] / summary["errors"]["norm"]
    assert error == pytest.approx(summary["fine"]["estimate"], rel=0.3) and error < 1e-4
    assert summary["warnings"] == []
    assert summary["dofs"] == summary_of(folder, text + "\ntime.steps = 20")["dofs"]


@pytest.mark.parallel
@pytest.mark.parametrize("table", ["[[0, 0], [0.4, 0], [0.401, 500], [0.402, 0], [1, 0]]", '"heat.csv"'])
def test_a_spike_in_a_table_is_not_stepped_over(folder, table):
    write(folder, "t;power\n0;0\n0,4;0\n0,401;500\n0,402;0\n1;0\n", "heat.csv")
    summary = summary_of(folder, ROD + f'equation.source = "q"\ndata.q.table = {table}\ntime.end = 1')
    assert summary["integral"]["total"] == pytest.approx(0.5, rel=1e-3) and summary["warnings"] == []


def test_without_steps_the_initial_state_has_its_scales_and_its_closure_term(folder):
    text = BURGERS.replace("end = 0.6, steps = 12", "end = 0").replace(", times = [0, 0.2, 0.6]", "")
    text = text.replace("sin(pi*x)", "sin(2*pi*x)")
    summary = summary_of(folder, text, "--out", str(folder / "out"))
    assert summary["time"]["steps"] == 0 and summary["history"]["time"] == [0]
    assert summary["probes"]["total"] == pytest.approx([np.sin(1.6 * np.pi)], abs=1e-4)
    assert summary["probes"]["resolved"] == pytest.approx([-0.8])  # in 1D, h10 interpolates
    assert (folder / "out" / "samples.npz").exists()
    soon = summary_of(folder, text.replace("end = 0", "end = 1e-5, steps = 4"))
    assert summary["closure"]["drain"] == pytest.approx(soon["closure"]["drain"], rel=1e-2)


def interrupted(case, out, monkeypatch, calls, *flags):
    """Run until Ctrl-C arrives in the middle of a step's output."""
    measure, left = Measures.__call__, iter(range(calls))

    def counted(self):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return measure(self)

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
    anew = summary_of(folder, other)
    assert anew["time"]["resumed_at"] is None and "was discarded" in anew["warnings"][0]
    interrupted(write(folder, other), out, monkeypatch, 5, "--summary-only")
    (plain,) = (out / ".fevms-staging").rglob("galerkin-*")
    plain.write_bytes(plain.read_bytes()[:100])
    again = summary_of(folder, other)
    assert again["time"]["resumed_at"] is None and "began anew" in again["warnings"][0]
    assert_same_history(again, whole)


def test_a_run_that_format_1_left_is_resumed(folder):
    whole = summary_of(folder, BURGERS)
    staging = folder / "out" / ".fevms-staging"
    shutil.copytree(STORED / "format-1-run", staging / "new" / ".checkpoint")
    (staging / "key.json").write_text('["6873671a82affa51cb51cef98acd15ef2449551d14fd6e8996ffa3e3544cfedf"]')
    resumed = summary_of(folder, BURGERS)
    assert resumed["time"]["resumed_at"] == 6 and resumed["warnings"] == []
    for past in (resumed["history"], whole["history"]):  # format 1 knew neither at the start
        past["fluxes"]["all"][0] = past["closure"]["drain"][0] = None
    assert_same_history(resumed, whole)


@pytest.mark.parallel
def test_a_later_end_extends_a_finished_case(folder):
    out = "--out", str(folder / "out")
    longer = BURGERS.replace("end = 0.6, steps = 12", "end = 0.9, steps = 18").replace("0.6]", "0.6, 0.8]")
    whole = summary_of(folder, longer, "--summary-only")
    assert summary_of(folder, BURGERS, *out)["time"]["resumed_at"] is None
    extended = summary_of(folder, longer, *out)
    assert extended["time"]["resumed_at"] == 12 and extended["warnings"] == []
    assert_same_history(extended, whole)
    series = pyvista.get_reader(folder / "out" / "fine.pvd")
    assert series.time_values == [0, 0.2, 0.6, 0.8] and series.read()[0]["total"].max() == pytest.approx(1)
    assert (folder / "out" / "samples" / "000004.npz").exists()


def test_only_the_same_problem_with_the_same_steps_is_extended(folder):
    first = ROD + 'equation.source = "q"\ndata.q.file = "q.txt"\ntime = { end = 1, steps = 4 }'
    for heating, schedule, resumed_at, warned in (
        ("2", "end = 2, steps = 8", 4, False),
        ("3", "end = 2, steps = 8", None, False),
        ("2", "end = 2, steps = 4", None, True),
    ):
        write(folder, "2", "q.txt")
        summary_of(folder, first)
        write(folder, heating, "q.txt")
        later = summary_of(folder, first.replace("end = 1, steps = 4", schedule))
        assert later["integral"]["total"] == pytest.approx(2 * float(heating))
        assert (later["time"]["resumed_at"], "began anew" in str(later["warnings"])) == (resumed_at, warned)


def test_a_blow_up_leaves_the_results_and_the_checkpoint_whole(folder, capfd):
    text = ROD + 'equation.source = "u^2"\nequation.initial = 1\ntime = { end = 0.5, tolerance = 1e-4 }'
    earlier = summary_of(folder, text)
    assert status_of(write(folder, text.replace("0.5", "2")), folder / "out", "--summary-only") == 3
    assert "at t = " in capfd.readouterr().err
    assert json.loads((folder / "out" / "summary.json").read_text()) == earlier
    shutil.rmtree(folder / "out" / ".fevms-staging")
    later = summary_of(folder, text.replace("0.5", "0.75"))
    assert later["time"]["resumed_at"] == earlier["time"]["steps"]
    assert later["integral"]["total"] == pytest.approx(4, rel=2e-2)


@pytest.mark.parallel
def test_a_case_starts_from_the_results_of_another_on_another_mesh(folder, capfd):
    steady = (
        'mesh = { shape = "interval", cells = 3 }\nequation = { diffusion = 1, source = 12 }\nfine.degree = 2'
    )
    assert status_of(write(folder, steady), folder / "first") == 0
    text = ROD + 'start.results = "first"\ntime = { end = 0.1, steps = 10 }\noutput.probes = 0.3'
    past = summary_of(folder, text)["history"]
    assert past["probes"]["total"][0] == pytest.approx([6 * 0.3 * 0.7])
    assert past["integral"]["total"] == pytest.approx([1] * 11)
    assert status_of(folder / "case.toml", folder / "first") == 2
    assert ("is an input of this run" in capfd.readouterr().err) == (WORLD.rank == 0)
    assert status_of(folder / "case.toml", folder / "first", "--summary-only") == 0
    assert summary_of(folder, text)["history"] == past


def test_a_terminal_shows_the_time_left(folder, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    summary_of(folder, BURGERS)
    assert "t = 0.6 of 0.6 [" in capsys.readouterr().err
