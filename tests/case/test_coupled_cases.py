"""Cases with [field.NAME], and an equation that reaches case files by being declared."""

import numpy as np
import pytest
import pyvista
import ufl
from running import summary_of

from fevms.cli import examples
from fevms.equations import Coefficient, Equation, Field, Switch, base

# Couette flow u = (y, 0) carries T = xy + y, whose buoyancy p = xy²/2 + y²/2 balances. Q₃ holds all three.
CARRIED = """mesh = { shape = "rectangle", vertices = [[0, 0.4, 1], [0, 0.7, 1]] }
flow = { viscosity = 0.5, force = ["u_x^2/2", "T"] }
field.T = { diffusion = 2, source = "y^2", exact = "x*y + y", projector = "quasi" }
boundary = [{ on = "all", velocity = ["y", 0] }, { on = "all", field = "T", dirichlet = "x*y + y" }]
fine = { refine = 0, degree = 3 }
output = { probes = [[0.3, 0.6]], fluxes = ["top"], forces = ["top"], kernels = [[0.6, 0.3]] }
"""
# With no flux at the ends, 2A′ = −4A and B = 3A at every instant, since B has no time derivative.
CHAIN = """mesh = { shape = "interval", cells = 2 }
field.A = { diffusion = 1, capacity = 2, reaction = 4, initial = 1 }
field.B = { diffusion = 1, capacity = 0, reaction = 1, source = "3*A" }
boundary = [{ on = "all", field = ["A", "B"], neumann = 0 }]
time = { end = 0.5, steps = 25, order = 3 }
fine = { refine = 1, degree = 2 }
output.probes = [0.3]
"""


@pytest.mark.parallel
def test_a_flow_and_its_temperature_each_have_their_numbers_files_and_pictures(folder, capfd):
    out = folder / "out"
    summary = summary_of(folder, CARRIED, "--out", str(out))
    T = summary["fields"]["T"]
    np.testing.assert_allclose(summary["probes"]["total"], [[0.6, 0]], atol=1e-9)
    assert summary["pressure"]["total"] == pytest.approx([1.3 * 0.18 - 0.25])
    assert (T["probes"]["total"], T["integral"]["total"]) == (pytest.approx([0.78]), pytest.approx(0.75))
    assert T["fluxes"] == pytest.approx({"top": 3}) and T["errors"]["total"] < 1e-9
    assert summary["forces"]["top"] == pytest.approx([-0.5, 0.5])
    assert (summary["projector"], T["projector"]) == ("stokes", "quasi") and "drain" in T["closure"]
    assert np.shape(summary["kernels"][0]["values"]) == (1, 2, 2) and np.shape(T["kernels"][0]["values"]) == (
        1,
    )
    fine, coarse = pyvista.read(out / "fine.pvtu"), pyvista.read(out / "coarse.pvtu")
    x, y, _ = fine.points.T
    np.testing.assert_allclose(fine["T_total"], x * y + y, atol=1e-9)
    np.testing.assert_allclose(fine["total_vorticity"], -1, atol=1e-8)
    assert {"T_resolved", "T_closure", "T_missed", "resolved_pressure"} <= set(coarse.array_names)
    assert {"solution", "pressure", "T_solution", "T_closure"} <= {path.stem for path in out.glob("*.png")}


@pytest.mark.parallel
def test_species_with_and_without_a_time_derivative(folder):
    summary = summary_of(folder, CHAIN)
    past, exact = summary["history"]["fields"], np.exp(-2 * np.array(summary["history"]["time"]))
    np.testing.assert_allclose(past["A"]["integral"]["total"], exact, rtol=1e-4)
    np.testing.assert_allclose(np.ravel(past["B"]["probes"]["total"]), 3 * exact, rtol=1e-4)
    assert summary["fields"]["B"]["probes"]["points"] == [[0.3]]


def test_a_declared_equation_of_two_fields_reaches_case_files(folder, monkeypatch):
    monkeypatch.setattr(base, "_TYPES", dict(base.equation_types()))

    class Exchange(Equation):
        """−c″ + rate (c − m) = 0 and m = load, or twice that."""

        table = "exchange"
        fields = Field("c"), Field("m")
        coefficients = (
            Coefficient("rate", required=True, sign="positive"),
            Coefficient("load"),
            Switch("twice"),
        )

        def residual(self, u, v, terms):
            (c, m), (w, n), load = u, v, (2 if self.chosen["twice"] else 1) * terms["load"]
            return (
                ufl.dot(ufl.grad(c), ufl.grad(w)) + terms["rate"] * (c - m) * w + (m - load) * n
            ) * terms.dx

    text = """mesh = { shape = "interval", cells = 3 }
    exchange = { rate = 4, load = "1 + c/4", twice = true }
    boundary = [{ on = "all", neumann = 0 }]
    fine = { refine = 1, degree = 2 }
    output.probes = [0.2]"""
    summary = summary_of(folder, text, "--out", str(folder / "out"))
    assert summary["probes"]["total"] + summary["fields"]["m"]["probes"]["total"] == pytest.approx([4, 4])
    assert pyvista.read(folder / "out" / "fine.pvtu")["m_total"] == pytest.approx(4)
    assert (folder / "out" / "m_solution.png").exists()


@pytest.mark.slow
def test_the_heated_cavity_has_its_published_nusselt_number(folder):
    fluxes = summary_of(folder, examples.text("heated-cavity"))["fields"]["T"]["fluxes"]
    assert fluxes == pytest.approx({"left": 4.5216, "right": -4.5216}, abs=5e-4)
