"""Case files with `periodic` in [mesh]."""

import numpy as np
import pytest
from running import status_of, summary_of, write
from support import WORLD

SQUARE = '[mesh]\nshape = "rectangle"\ncell_type = "triangle"\ncells = [3, 2]\n'
WAVE = """
[equation]
diffusion = 1
source = "5*pi^2*sin(2*pi*x + 2)*sin(pi*y)"
[fine]
refine = 2
degree = 4
[output]
probes = [[0, 0.5], [1, 0.5], [0.98, 0.25]]
"""
PROBES = np.sin(2 * np.pi * np.array([0, 1, 0.98]) + 2) * np.sin(np.pi * np.array([0.5, 0.5, 0.25]))


@pytest.mark.parallel
@pytest.mark.parametrize("periodic", ['["x"]', '"X"', '[["Left", "right"]]', '["left", "right"]'])
def test_each_way_to_state_a_period(folder, periodic):
    summary = summary_of(folder, f"{SQUARE}periodic = {periodic}\n{WAVE}")
    np.testing.assert_allclose(summary["probes"]["total"], PROBES, atol=1e-4)
    assert summary["dofs"]["coarse"] == 9 and not summary["warnings"]


@pytest.mark.slow
@pytest.mark.parallel
def test_an_adapted_mesh_is_periodic_in_the_next_case(folder):
    automatic = WAVE.replace("refine = 2\ndegree = 4", "tolerance = 1e-4")
    case = write(folder, f'{SQUARE}periodic = ["x"]\n[coarse]\ndegree = 2\ntolerance = 0.1\n{automatic}')
    assert status_of(case, folder / "adapted") == 0
    summary = summary_of(folder, f'[mesh]\nfile = "adapted/mesh.msh"\nperiodic = true\n{WAVE}')
    np.testing.assert_allclose(summary["probes"]["total"], PROBES, atol=1e-4)
    assert summary["dofs"]["coarse"] > 9 and not summary["warnings"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("periodic = true\n", "mesh.periodic: A periodic mesh needs three or more cells"),
        ('periodic = ["z"]\n', "mesh.periodic: 'z' is neither an axis"),
        ('periodic = [["left"]]\n', "mesh.periodic[1]: "),
        ("periodic = 1.5\n", "mesh.periodic: "),
        ('periodic = ["x"]\n[[boundary]]\non = "left"\ndirichlet = 0\n', "periodic side"),
    ],
)
def test_mistakes_name_their_key(folder, capsys, text, message):
    assert status_of(write(folder, SQUARE + text + WAVE), folder / "out") == 2
    assert WORLD.rank or message in " ".join(capsys.readouterr().err.split())
