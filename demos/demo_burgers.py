"""Burgers' shock on 8 cells: no closure, the usual model, and the exact closure.

u_t + (u²/2)_x = νu_xx on (−1, 1), from u = −sin πx, steepens into a shock at x = 0 near t = 1/π. Its H¹₀
projection ū = Pu, which is exact at the vertices, solves Galerkin's equation with one more term:

    m(v̄) = (u′_t, v̄) − (ūu′ + u′²/2, v̄_x).

The usual model puts u′ ≈ τr, with the residual r = −ū_t − ūū_x and τ = (4ū²/h² + 144ν²/h⁴)^(−1/2), and keeps
only the term that is linear in it: m(v̄) ≈ −(ūτr, v̄_x). That is SUPG.

Three coarse runs go side by side, with no m, with the model's, and with the exact m from a fine run. The
same model is judged at the true ū. While the wave is smooth it pushes in the wrong places and drains too much
energy. At the shock it has the right shape, but drains too little.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report

import fevms
from fevms import models
from fevms.output import plot_lines

VISCOSITY, CELLS = 0.01 / np.pi, 8
END, STEPS = 0.8, 100
SHOWN = (0.4, 0.8)
REFINE, FINE_DEGREE = 6, 4

report = Report("burgers", __doc__, serial=True)
line = mesh.create_interval(MPI.COMM_SELF, CELLS, [-1.0, 1.0])
vertices, h = np.linspace(-1, 1, CELLS + 1), 2 / CELLS
scales = fevms.Scales(fem.functionspace(line, ("Lagrange", 1)), refine=REFINE, degree=FINE_DEGREE)


def exact(x, t):
    """Cole and Hopf's solution: a weighted mean over the points y from which the flow may have come."""
    y = x[:, None] + np.linspace(-2, 2, 4001)
    exponent = -(np.cos(np.pi * y) / np.pi + (x[:, None] - y) ** 2 / (2 * t)) / (2 * VISCOSITY)
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return np.average(-np.sin(np.pi * y), weights=weights, axis=1)


def burgers(scales):
    u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
    u.interpolate(lambda x: -np.sin(np.pi * x[0]))
    F = (u * u.dx(0) * v + VISCOSITY * u.dx(0) * v.dx(0)) * ufl.dx(degree=3 * FINE_DEGREE)
    return F, u, fevms.Projector(scales, "h10")


def tau_model(resolved, v):
    u, h = resolved.u, resolved.size
    tau = 1 / ufl.sqrt(4 * u**2 / h**2 + 144 * VISCOSITY**2 / h**4)
    return -u * tau * resolved.residual * v.dx(0)


forms = models.OwnForms(burgers, scales)
chosen = {"Galerkin": "galerkin", "τ model": tau_model, "exact closure": "exact"}
comparison = models.Comparison(forms, chosen, end=END, steps=STEPS)
fine = forms.evolve(end=END, steps=STEPS)
comparison.observe(fine)

panels, rows = {}, []
for truth in fine:
    comparison.observe(fine)
    term, score = fine.closure_term(), comparison["τ model"]
    fields = [fevms.evaluate(field, vertices) for field in (term.field, comparison.terms["τ model"])]
    rows.append((truth.time, *fields, term.drain, score.drain_at_truth, score.term_error, score.correlation))
    if np.isclose(truth.time, SHOWN).any():
        target = exact(vertices, truth.time)
        report.error(
            f"t {truth.time:g}, fine run: Pu - exact", fevms.evaluate(truth.resolved, vertices), target
        )
        for name, state in comparison.runs.items():
            values = fevms.evaluate(state.resolved, vertices)
            report.error(
                f"t {truth.time:g}, {name}: distance from Pu",
                values,
                fevms.evaluate(truth.resolved, vertices),
            )
            panels[f"{name}, t = {truth.time:g}"] = {
                "u": truth.total,
                "ū": state.resolved,
                "Pu": truth.resolved,
            }
with report.figure("shock", len(SHOWN), len(chosen)) as axes:
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        ax.set_ylim(-1.6, 1.6)
        plot_lines(curves, title=title, coarse_mesh=line, ax=ax)

times, true_m, model_m, true_drain, model_drain, errors, correlations = map(np.array, zip(*rows, strict=True))
report.say(comparison)
for index in (1, -1):
    report.value(f"t {times[index]:g}, model of m: relative error", errors[index])
    report.value(f"t {times[index]:g}, model of m: correlation", correlations[index])
report.value(f"t {END:g}: exact drain", true_drain[-1])
# What ū loses beyond its own viscous dissipation, from Cole and Hopf's solution alone.
before, now, after = (exact(vertices, END + shift) for shift in (-1e-4, 0, 1e-4))
energies = [h / 6 * (w[:-1] ** 2 + w[:-1] * w[1:] + w[1:] ** 2).sum() for w in (before, after)]
balance = (energies[0] - energies[1]) / 2e-4 - VISCOSITY * (np.diff(now) ** 2).sum() / h
report.value(f"t {END:g}: drain by the energy balance", balance)
report.value(f"t {END:g}: the model's drain", model_drain[-1])

with report.figure("closure_term", 2, 3) as axes:
    maps = {"exact m": true_m, "the model's m": model_m, "model − exact": model_m - true_m}
    for ax, (title, values) in zip(axes, maps.items(), strict=False):
        limit = np.abs(values if ax is axes[2] else true_m).max()
        colours = ax.pcolormesh(vertices, times, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(title=title, xlabel="x", ylabel="t", xlim=(-1, 1))
        ax.figure.colorbar(colours, ax=ax)
    curves = {"exact": (vertices, true_m[-1]), "model": (vertices, model_m[-1])}
    plot_lines(curves, title=f"m at t = {END:g}", coarse_mesh=line, ax=axes[3])
    curves = {"exact": (times, true_drain), "model": (times, model_drain)}
    plot_lines(curves, title="energy drained, m(ū)", xlabel="t", ax=axes[4])
    curves = {"correlation": (times, correlations), "relative error": (times, errors)}
    plot_lines(curves, title="the model's m against the exact one", xlabel="t", ax=axes[5])
