"""Spectra, averages, the drain's map and snapshots in case files."""

import json

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from running import status_of, summary_of, write
from support import WORLD, run_python

from fevms.meshes import box_domain
from fevms.output import read_field

# A shear wave and a mean flow along it: u = 1 + exp(−νt) sin y solves the Navier–Stokes equations.
WAVE = """
[mesh]
shape = "rectangle"
cells = 4
bounds = [[0, "4*pi"], [0, "2*pi"]]
periodic = {periodic}
[flow]
viscosity = 0.5
initial = ["1 + sin(y)", 0]
[fine]
refine = 1
degree = 5
[time]
scheme = "split"
{time}
[output]
probes = [[1, "pi/2"]]
{output}
"""
WALLS = '[[boundary]]\non = "all"\nvelocity = [1, 0]\n'
MEAN = 2 * (np.exp(-0.15) - np.exp(-0.5)) / 0.7  # of exp(−t/2) from 0.3 to 1
VARIANCE = (np.exp(-0.3) - np.exp(-1)) / 0.7 - MEAN**2


def channel(time):
    return WAVE.format(periodic='["x"]', time=time, output="average_from = 0.3") + WALLS


@pytest.mark.parallel
def test_a_wave_has_its_spectrum_its_quantities_and_its_averages(folder):
    output = "spectrum = true\naverage_from = 0.3\n[model.galerkin]"
    summary = summary_of(
        folder, WAVE.format(periodic="true", time="end = 1\ntolerance = 1e-6", output=output)
    )
    spectra, area, square = summary["spectrum"], 8 * np.pi**2, np.exp(-1) / 2
    assert spectra["total"][:4] == pytest.approx([1 / 2, 0, square / 2, 0], abs=2e-5)
    for scale in ("total", "resolved"):
        energy = summary["kinetic_energy"][scale] / area
        assert sum(spectra[scale]) + spectra["beyond"][scale] == pytest.approx(energy, rel=1e-10)
        assert spectra["beyond"][scale] < 1e-6 * energy
    assert summary["dissipation"]["total"] == pytest.approx(0.5 * square * area, rel=1e-3)
    assert summary["enstrophy"]["total"] == pytest.approx(square * area / 2, rel=1e-3)
    for name in ("dissipation", "enstrophy"):  # The scales of "stokes" are orthogonal in H¹.
        assert summary[name]["resolved"] + summary[name]["unresolved"] == pytest.approx(
            summary[name]["total"]
        )
    at_probe = summary["averages"]["probes"]
    assert at_probe["mean"]["total"][0] == pytest.approx([1 + MEAN, 0], abs=1e-4)
    assert np.ravel(at_probe["covariance"]["total"]) == pytest.approx([VARIANCE, 0, 0, 0], abs=1e-4)
    model = summary["models"]["galerkin"]
    assert model["spectrum"]["resolved"][2] == pytest.approx(spectra["resolved"][2], rel=0.02)
    assert model["averages"]["probes"]["mean"]["resolved"][0] == pytest.approx([1 + MEAN, 0], abs=0.02)


@pytest.mark.skipif(WORLD.size > 1, reason="it starts its own ranks")
@pytest.mark.slow
def test_averages_go_on_after_a_restart_on_other_ranks(folder):
    whole = summary_of(folder, channel("end = 1\nsteps = 40") + "[model.galerkin]")
    profiles = whole["averages"]["profiles"]
    y = np.array(profiles["position"])
    assert np.array(profiles["mean"]["total"])[:, 0] == pytest.approx(1 + MEAN * np.sin(y), abs=1e-4)
    assert np.array(profiles["covariance"]["total"])[:, 0, 0] == pytest.approx(
        VARIANCE * np.sin(y) ** 2, abs=1e-4
    )
    for ranks, time in ((2, "end = 0.6\nsteps = 24"), (1, "end = 1\nsteps = 40")):
        case = write(folder, channel(time) + "[model.galerkin]")
        done = run_python(
            "-m", "fevms", "run", case, "--out", folder / "parts", "--summary-only", ranks=ranks
        )
        assert done.returncode == 0, done.stderr
    parts = json.loads((folder / "parts" / "summary.json").read_text())
    assert parts["time"]["resumed_at"] == 24
    for first, second in ((whole, parts), (whole["models"]["galerkin"], parts["models"]["galerkin"])):
        for name in ("mean", "covariance"):
            for scale, values in first["averages"]["profiles"][name].items():
                found = second["averages"]["profiles"][name][scale]
                assert np.array(found) == pytest.approx(np.array(values), abs=1e-9)


def test_the_files_hold_the_means_and_a_map_that_integrates_to_the_drain(folder):
    case = """
    [mesh]
    shape = "interval"
    vertices = [0, 0.1, 0.5, 0.6, 1]
    [equation]
    diffusion = 0.05
    velocity = "u"
    initial = "x + sin(2*pi*x)"
    [[boundary]]
    on = "all"
    dirichlet = "x"
    [time]
    end = 0.1
    steps = 20
    [fine]
    refine = 3
    degree = 3
    [output]
    probes = [0.5]
    average_from = 0
    """
    summary = summary_of(folder, case, f"--out={folder / 'out'}")
    mesh = box_domain("interval", [[0, 0.1, 0.5, 0.6, 1]], WORLD).mesh
    cells = pyvista.read(folder / "out" / "coarse.pvtu")
    widths = [np.ptp(cell.points[:, 0]) for cell in cells.cell]
    density = cells["drain"]
    assert density @ widths == pytest.approx(summary["closure"]["drain"], rel=1e-9)
    mean = read_field(folder / "out" / "fine_averages.pvtu", "total_mean", fem.functionspace(mesh, ("P", 1)))
    history = summary["history"]
    expected = np.trapezoid(np.ravel(history["probes"]["total"]), history["time"]) / 0.1
    assert abs(mean.x.array - expected).min() < 1e-10
    assert {"drain.png", "averages.png"} <= {path.name for path in (folder / "out").iterdir()}


def test_a_snapshot_tells_how_far_it_is_from_free_of_divergence(folder):
    case = WAVE.format(periodic="true", time="end = 0", output="").replace(
        '"1 + sin(y)", 0', '"sin(y)", "cos(y)"'
    )
    summary = summary_of(folder, case)
    assert summary["divergence"]["total"] == pytest.approx(np.sqrt(0.5), rel=1e-5)
    assert any("free of divergence" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("output", "message"),
    [("spectrum = true", "periodic along every axis"), ("average_from = 1", "before the end")],
)
def test_statistics_that_cannot_be_taken_are_refused(folder, capsys, output, message):
    case = WAVE.format(periodic='["x"]', time="end = 1", output=output)
    assert status_of(write(folder, case), folder / "out") != 0
    assert message in (printed := capsys.readouterr().err) and f"output.{output.split()[0]}" in printed
