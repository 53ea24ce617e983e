"""Random cases have their exact solutions, and changes that must change nothing do not.

A few problems of each kind run with the tests, and many more with `make validate`. Set FEVMS_RELEASED to keep
to what version 0.2 can read.
"""

import json
import os
from dataclasses import replace

import numpy as np
import pytest
from properties.problems import Units, case_text, random_problem, random_units
from running import summary_of, write
from support import run_python

RELEASED = "FEVMS_RELEASED" in os.environ
KINDS = ("scalar", "flow") if RELEASED else ("scalar", "flow", "species", "scalar", "heated flow")
FEW = {"cell": "triangle", "refine": 1}
QUICK = [
    (1, "scalar", FEW | {"time": None, "nonlinear": True, "projector": "h10"}),
    (
        2,
        "scalar",
        FEW | {"time": {"tolerance": 1e-6}, "nonlinear": False, "projector": "h10", "periodic": True},
    ),
    (3, "heated flow", FEW | {"time": {"steps": 4}, "nonlinear": False, "projector": "stokes"}),
]
PROBLEMS = [pytest.param(*each, id=f"{each[1]} {each[0]}") for each in QUICK if not RELEASED] + [
    pytest.param(seed, kind, {}, id=f"{kind} {seed}", marks=pytest.mark.slow)
    for seed, kind in enumerate(KINDS * 16, start=100)
]


@pytest.fixture
def problem(seed, kind, chosen):
    return random_problem(seed, kind, RELEASED, **chosen)


def probes(folder, problem, units, scale="total"):
    return units.without(problem, summary_of(folder, case_text(problem, units)), scale)


def assert_alike(found, expected, tolerance):
    for name, values in expected.items():
        error = np.abs(found[name] - values).max() / np.abs(values).max()
        assert error <= tolerance, f"{name} is off by {error:.1e}"


pytestmark = pytest.mark.parametrize(("seed", "kind", "chosen"), PROBLEMS)


def test_the_manufactured_solution_is_found_in_any_units(folder, problem, seed):
    assert_alike(probes(folder, problem, random_units(seed, problem)), problem.exact(), 1e-5)


def test_units_zeros_gravity_and_an_ambient_pressure_change_nothing(folder, problem, seed):
    """The run starts late, so that its first steps hold nothing but round-off."""
    problem, delay = problem.stirred(), 0.5 if problem.time else 0.0
    plain, other = Units(delay=delay), replace(random_units(seed, problem), delay=delay)
    expected, found = (summary_of(folder, case_text(problem, units)) for units in (plain, other))
    # An offset changes the size to which each step's error is relative, and with it the steps.
    tolerance = 3e-2 if problem.time and "tolerance" in problem.time and any(other.zeros.values()) else 1e-4
    for scale in ("total", "resolved"):
        assert_alike(other.without(problem, found, scale), plain.without(problem, expected, scale), tolerance)


def test_a_late_start_changes_nothing(folder, problem):
    if RELEASED or problem.time is None or "tolerance" not in problem.time:
        pytest.skip("even steps keep their history across the start of the data")
    problem = problem.stirred()
    assert_alike(probes(folder, problem, Units(delay=40.0)), probes(folder, problem, Units()), 3e-4)


def test_the_number_of_ranks_changes_nothing(folder, problem, seed):
    if seed % 3:
        pytest.skip("a third of the problems is enough, since starting ranks is slow")
    problem, units = problem.stirred(), random_units(seed, problem)
    case, out = write(folder, case_text(problem, units), "ranks.toml"), folder / "ranks"
    done = run_python(
        "-m", "fevms", "run", case, "--out", out, "--summary-only", ranks=2 + seed % 2 * (seed > 99)
    )
    assert done.returncode == 0, done.stderr
    shared, alone = json.loads((out / "summary.json").read_text()), summary_of(folder, case)
    for scale in ("total", "resolved"):
        assert_alike(*(units.without(problem, each, scale) for each in (shared, alone)), 1e-5)
