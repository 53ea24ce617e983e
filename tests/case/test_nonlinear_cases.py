"""Cases with u in their expressions, against closed forms."""

import re

import numpy as np
import pytest
from running import status_of, summary_of, write
from support import WORLD, in_parallel

LINE = """mesh = {{ shape = "interval", cells = 4 }}
fine = {{ refine = 3, degree = 4 }}
output.probes = [0.25, 0.6]
{}"""
X = np.array([0.25, 0.6])


def bratu(strength, extra=""):
    return LINE.format(f'equation = {{ diffusion = 1, source = "{strength}*exp(u)" }}\n{extra}')


@pytest.mark.parametrize("method", in_parallel(["direct", "gmres"], ["gmres"]))
def test_bratu_has_its_closed_form(folder, method):
    theta = 3.0
    strength = theta**2 / (2 * np.cosh(theta / 4) ** 2)
    summary = summary_of(folder, bratu(strength, f'solver.method = "{method}"'))
    exact = -2 * np.log(np.cosh((X - 0.5) * theta / 2) / np.cosh(theta / 4))
    np.testing.assert_allclose(summary["probes"]["total"], exact, atol=1e-9)
    assert summary["probes"]["unresolved"][0] == pytest.approx(0, abs=1e-12)
    assert 1e-3 < abs(summary["probes"]["galerkin"][0] - exact[0]) < 0.1
    assert summary["warnings"] == [] and summary["iterations"] > 1 and summary["closure"]["drain"] < 0
    assert any("Newton" in route for route in summary["report"]["routes"])


@pytest.mark.parallel
def test_past_the_fold_the_status_is_3_and_the_message_says_where_it_is(folder, capfd):
    """The fold is at a strength of 3.513830719."""
    assert status_of(write(folder, bratu(4)), folder / "out") == 3 and not (folder / "out").exists()
    if WORLD.rank == 0:
        (message,) = capfd.readouterr().err.splitlines()
        assert float(re.search(r"([\d.]+)%", message)[1]) == pytest.approx(100 * 3.513830719 / 4, abs=0.3)


def test_kernels_are_those_about_the_resolved_state(folder):
    """On one linear cell ū = 0, so g′ is the Green's function of −Δ − k²."""
    text = bratu(2, "output.kernels = [0.5]").replace("cells = 4", "cells = 1")
    k, (kernel,) = np.sqrt(2), summary_of(folder, text)["kernels"]
    exact = np.sin(k * np.minimum(X, 0.5)) * np.sin(k * (1 - np.maximum(X, 0.5))) / (k * np.sin(k))
    np.testing.assert_allclose(kernel["values"], exact, atol=1e-9)


@pytest.mark.parametrize("projector", in_parallel(["energy", "weighted", "l2", "mixed"], ["energy"]))
def test_u_in_the_diffusion_and_in_a_robin_condition(folder, projector):
    """u² is linear in x. The diffusion vanishes at u = 0, where no iteration could start."""
    case = f"""equation = {{ diffusion = "u", exact = "sqrt(1 + 3*x)" }}
    boundary = [{{ on = "left", dirichlet = 1 }},
        {{ on = "right", robin = {{ coefficient = "u/4", ambient = 5 }} }}]
    output.fluxes = ["left", "right"]
    coarse.projector = "{projector}" """
    summary = summary_of(folder, LINE.format(case))
    assert summary["errors"]["total"] < 1e-8
    assert summary["fluxes"] == pytest.approx({"left": -1.5, "right": 1.5}, abs=1e-8)
    if projector in ("energy", "weighted"):  # they are made of the diffusion at the solution
        guessed = summary_of(folder, LINE.format(case.replace("exact", 'initial = "3 - x", exact')))
        np.testing.assert_allclose(guessed["probes"]["resolved"], summary["probes"]["resolved"], atol=1e-9)


def test_a_layer_that_the_solution_makes_is_warned_of(folder):
    case = """equation = { diffusion = 0.003, velocity = "u" }
    boundary = [{ on = "left", dirichlet = 1 }, { on = "right", dirichlet = 0 }]"""
    (warning,) = summary_of(folder, LINE.format(case))["warnings"]
    assert "Péclet" in warning


def test_a_first_guess_at_which_a_value_is_not_finite_is_named(folder, capfd):
    assert (
        status_of(
            write(folder, LINE.format('equation = { diffusion = 1, source = "log(u)" }')), folder / "out"
        )
        == 2
    )
    message = capfd.readouterr().err
    assert "equation.source" in message and "initial" in message
