"""Burgers' shock on 8 cells: no closure, the usual model, and the exact closure.

u_t + (u²/2)_x = νu_xx on (−1, 1), from u = −sin πx, steepens into a shock at x = 0 near t = 1/π. Its H¹₀
projection ū = Pu, which is exact at the vertices, solves Galerkin's equation with one more term:

    m(v̄) = (u′_t, v̄) − (ūu′ + u′²/2, v̄_x).

The usual model puts u′ ≈ τr, with the residual r = −ū_t − ūū_x and τ = (4ū²/h² + 144ν²/h⁴)^(−1/2), and keeps
only the term that is linear in it: m(v̄) ≈ −(ūτr, v̄_x). That is SUPG.

Three coarse runs go side by side, with no m, with the model's, and with the exact m from a fine run. The
model is also judged at the true ū. While the wave is smooth it pushes in the wrong places and drains too much
energy. At the shock it has the right shape, but drains too little.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report

import fevms
from fevms.output import plot_lines

VISCOSITY, CELLS = 0.01 / np.pi, 8
END, STEPS, JUDGED_EVERY = 0.8, 100, 2
SHOWN = (0.4, 0.8)
REFINE, FINE_DEGREE = 6, 4

report = Report("burgers", __doc__, serial=True)
line = mesh.create_interval(MPI.COMM_SELF, CELLS, [-1.0, 1.0])
vertices, h = np.linspace(-1, 1, CELLS + 1), 2 / CELLS
scales = fevms.Scales(fem.functionspace(line, ("Lagrange", 1)), refine=REFINE, degree=FINE_DEGREE)
projector = fevms.Projector(scales, "h10")
trial, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
dx = ufl.dx(degree=3 * FINE_DEGREE)
nu = fem.Constant(scales.fine.mesh, VISCOSITY)


def exact(x, t):
    """Cole and Hopf's solution: a weighted mean over the points y from which the flow may have come."""
    y = x[:, None] + np.linspace(-2, 2, 4001)
    exponent = -(np.cos(np.pi * y) / np.pi + (x[:, None] - y) ** 2 / (2 * t)) / (2 * VISCOSITY)
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return np.average(-np.sin(np.pi * y), weights=weights, axis=1)


def upwind(u):
    """The test function that SUPG adds."""
    return u * v.dx(0) / ufl.sqrt(4 * u**2 / h**2 + 144 * nu**2 / h**4)


def evolution(*, galerkin, closure=0, supg=False):
    u = fem.Function(scales.fine)
    u.interpolate(lambda x: -np.sin(np.pi * x[0]))
    test = v + upwind(u) if supg else v
    F = (u * u.dx(0) * test + nu * u.dx(0) * v.dx(0) + closure * v) * dx
    return fevms.Evolution(F, u, projector, end=END, steps=STEPS, mass=trial * test * dx, galerkin=galerkin)


m = fem.Function(scales.fine)
fine = evolution(galerkin=False)
coarse = {
    "Galerkin": evolution(galerkin=True),
    "τ model": evolution(galerkin=True, supg=True),
    "exact closure": evolution(galerkin=True, closure=m),
}
term = fine.closure_term()
model, mass = -term.residual * upwind(term.resolved) * dx, trial * v * dx

panels, rows = {}, []
steppers = [iter(run) for run in coarse.values()]
for step, truth in enumerate(fine, 1):
    term = fine.closure_term()
    # The first step has two stages, and both get the m of its end. That is all the error of the closed run.
    m.x.array[:] = scales.to_fine(term.field).x.array
    states = dict(zip(coarse, map(next, steppers), strict=True))
    if step % JUDGED_EVERY == 0:
        modelled = fevms.galerkin(mass, model, projector)  # as a field, like term.field
        drain = fem.assemble_scalar(fem.form(modelled * truth.resolved * ufl.dx))
        fields = [fevms.evaluate(field, vertices) for field in (term.field, modelled)]
        rows.append((truth.time, *fields, term.drain, drain, *term.judge(model)))
    if np.isclose(truth.time, SHOWN).any():
        target = exact(vertices, truth.time)
        report.error(
            f"t {truth.time:g}, fine run: Pu - exact", fevms.evaluate(truth.resolved, vertices), target
        )
        for name, state in states.items():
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
with report.figure("shock", len(SHOWN), len(coarse)) as axes:
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        ax.set_ylim(-1.6, 1.6)
        plot_lines(curves, title=title, coarse_mesh=line, ax=ax)

times, true_m, model_m, true_drain, model_drain, errors, correlations = map(np.array, zip(*rows, strict=True))
for index in (0, -1):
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
