"""Cases with data, wells and fluxes, and problems that no condition pins."""

import numpy as np
import pytest
from running import status_of, summary_of, write
from support import WORLD, in_parallel

LAYERS = """mesh = {{ shape = "rectangle", cells = [2, 2], bounds = [[500000, 500030], [6000000, 6000020]] }}
data.k.file = "k.txt"
equation.diffusion = "1e-13*k"
boundary = [{{ on = "bottom", dirichlet = 1 }}, {{ on = "top", dirichlet = 0 }}]
coarse.projector = "weighted"
fine = {{ refine = {refine}, degree = 1 }}
output.fluxes = ["bottom", "top", "left"]
{solver}"""


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["", 'solver = { method = "local", layers = 1, tolerance = 1e-11 }'])
def test_layers_from_data_conduct_in_series(folder, solver):
    write(folder, "1\n1000\n10\n0.1\n", "k.txt")
    summary = summary_of(folder, LAYERS.format(refine=2, solver=solver))
    flux = 30 / (5 * (1 + 1e-3 + 0.1 + 10))
    found = {name: value / 1e-13 for name, value in summary["fluxes"].items()}
    assert found == pytest.approx({"bottom": flux, "top": -flux, "left": 0}, abs=1e-7)
    assert summary["warnings"] == []


def test_fluxes_from_one_pass_come_with_a_warning(folder):
    write(folder, "1 2\n3 1\n", "k.txt")
    text = LAYERS.format(refine=2, solver='solver.method = "local"').replace("[2, 2]", "[6, 6]")
    (warning,) = summary_of(folder, text)["warnings"]
    assert "do not balance" in warning and "tolerance" in warning


def test_a_grid_that_cuts_cells_is_warned_of_and_drawn(folder):
    write(folder, "1\n1000\n10\n", "k.txt")
    summary = summary_of(folder, LAYERS.format(refine=2, solver=""), "--out", str(folder / "out"))
    assert "cut through" in summary["warnings"][0] and (folder / "out" / "coefficient.png").exists()


@pytest.mark.parametrize("projector", in_parallel(["h10", "mixed"], ["h10"]))
def test_an_insulated_problem_has_zero_mean_or_is_refused(folder, capfd, projector):
    text = f"""mesh = {{ shape = "interval", cells = 4 }}
    equation.diffusion = 2
    well = [{{ at = 0.25, rate = 4 }}]
    boundary = [{{ on = "right", neumann = -4 }}]
    coarse.projector = "{projector}"
    fine = {{ refine = 5, degree = 2 }}
    output.probes = [0.1, 0.75]"""
    summary = summary_of(folder, text)
    np.testing.assert_allclose(summary["probes"]["total"], [9 / 16, 9 / 16 - 1], atol=1e-9)
    assert summary["integral"]["total"] == pytest.approx(0, abs=1e-11)
    assert status_of(write(folder, text.replace("-4", "-3")), folder / "out") == 2
    assert ("case.toml: boundary: " in capfd.readouterr().err) == (WORLD.rank == 0)
