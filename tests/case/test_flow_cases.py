"""Cases with [flow], on solutions that the fine space holds."""

import numpy as np
import pytest
import pyvista
from running import status_of, summary_of, write
from support import WORLD

# Poiseuille's flow of amplitude a(t), pushed by a pressure that falls to zero at the outlet.
CHANNEL = """
mesh = {{ shape = "rectangle", cells = [2, 2], bounds = [[0, 2], [0, 1]], cell_type = "triangle" }}
constants = {{ a = "{amplitude}", profile = "4*y*(1 - y)" }}
flow = {{ viscosity = 0.5, {flow} }}
boundary = [{{ on = ["top", "bottom"], velocity = 0 }}, {{ on = "left", velocity = ["a*profile", 0] }}]
fine = {{ refine = 1, degree = 2 }}
output = {{ probes = [[0.5, 0.25]], forces = ["top", "left", "right"], {output} }}
{time}"""


@pytest.mark.parallel
def test_a_channel_has_its_forces_fields_and_pictures(folder):
    text = CHANNEL.format(amplitude=1, flow="force = [0, 0]", output="kernels = [1.2, 0.4]", time="")
    summary = summary_of(folder, text, "--out", str(folder / "out"))
    for name in ("total", "resolved", "galerkin"):
        np.testing.assert_allclose(summary["probes"][name], [[0.75, 0]], atol=1e-9)
        np.testing.assert_allclose(summary["pressure"][name], [6], atol=1e-9)
    np.testing.assert_allclose(list(summary["forces"].values()), [[4, 8], [-8, 0], [0, 0]], atol=1e-9)
    assert summary["kinetic_energy"] == pytest.approx({"resolved": 8 / 15, "unresolved": 0, "total": 8 / 15})
    assert np.shape(summary["kernels"][0]["values"]) == (1, 2, 2) and summary["warnings"] == []
    assert summary["fine"]["degree"] == 2 and summary["dofs"]["fine"] == 2 * 81 + 25
    fine = pyvista.read(folder / "out" / "fine.pvtu")
    np.testing.assert_allclose(fine["total_vorticity"], 8 * fine.points[:, 1] - 4, atol=1e-8)
    np.testing.assert_allclose(fine["total_pressure"], 8 - 4 * fine.points[:, 0], atol=1e-8)
    assert {"solution", "vorticity", "pressure"} <= {path.stem for path in (folder / "out").glob("*.png")}


@pytest.mark.parallel
def test_forces_have_a_history(folder):
    flow, time = 'force = ["profile", 0], initial = ["profile", 0]', "time = { end = 1, steps = 4 }"
    text = CHANNEL.format(amplitude="1 + t", flow=flow, output="every = 2", time=time)
    history = summary_of(folder, text)["history"]
    a = 1 + np.array(history["time"])
    np.testing.assert_allclose(history["forces"]["top"], np.outer(a, [4, 8]), atol=1e-7)
    np.testing.assert_allclose(np.ravel(history["pressure"]["total"]), 6 * a, atol=1e-7)
    np.testing.assert_allclose(history["kinetic_energy"]["total"], 8 / 15 * a**2, atol=1e-8)


def test_an_impulsive_start_has_no_pressure_and_no_forces(folder):
    text = CHANNEL.format(
        amplitude=1, flow="force = 0", output="every = 1", time="time = { end = 1, steps = 2 }"
    )
    history = summary_of(folder, text, "--out", str(folder / "out"))["history"]
    assert history["forces"]["top"][0] is None and history["closure"]["drain"][0] is None
    assert [values[0] for values in history["pressure"].values()] == [[None]] * 4
    series = pyvista.get_reader(folder / "out" / "fine.pvd")
    assert np.isnan(series.read()[0]["total_pressure"]).all()
    series.set_active_time_point(2)
    assert np.abs(series.read()[0]["total_vorticity"]).max() == pytest.approx(4, rel=0.1)


@pytest.mark.parallel
def test_an_inflow_without_an_outlet_is_bad_input(folder, capfd):
    text = CHANNEL.format(amplitude=1, flow="force = [0, 0]", output="samples = false", time="")
    assert status_of(write(folder, text.replace('["top", "bottom"]', '"all"')), folder / "out") == 2
    assert ("net inflow of 0.6667" in capfd.readouterr().err) == (WORLD.rank == 0)
