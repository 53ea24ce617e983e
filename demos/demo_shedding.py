"""Vortices shed by a cylinder, and how well the residual-based model matches their exact fine scales.

In Schäfer and Turek's case 2D-3 the inflow rises to Reynolds number 100 and falls again, over 8 seconds. The
run takes minutes. Its drag, lift and pressure drop are compared with V. John's values (2004).

The usual model puts u′ ≈ τr, with the residual r = −∂ū/∂t − ū·∇ū + νΔū − ∇p̄, and keeps the stresses of m:

    m(v̄) ≈ −(ū⊗u′ + u′⊗ū + u′⊗u′, ∇v̄).

Here τ = (4|ū|²/h² + 144ν²/h⁴)^(−1/2), with h half of a quadratic cell's diameter, and in a second variant
4/Δt² is added under the root. Both are judged at the true ū. So are the stresses of the exact u′, which show
how much of m is lost with ∂u′/∂t, p′ and the viscous term.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from flows import HEIGHT, VISCOSITY, coefficients, cylinder_flow, pressure_drop
from reporting import Report

import fevms
from fevms.output import plot_lines

END, STEPS, JUDGED_EVERY, SHOWN = 8, 2000, 25, 5.7
SHEDDING = (4, 7)  # the times over which the verdicts are averaged
PEAKS, LAST_DROP = {"drag": (2.950921575, 3.93625), "lift": (0.47795, 5.693125)}, -0.1116

report = Report("shedding", __doc__)
forms = cylinder_flow(lambda t: 1.5 * ufl.sin(np.pi * t / END), degree=5)
run = forms.evolve(end=END, steps=STEPS, order=3, tolerance=1e-7)
term, fine = run.closure_term(), forms.scales.fine
ubar, v, h = ufl.split(term.resolved)[0], ufl.TestFunctions(fine)[0], term.cell_size / 2
dx = ufl.dx(degree=10)


def model(rate):
    tau = 1 / ufl.sqrt(fem.Constant(fine.mesh, rate) ** 2 + 4 * ubar**2 / h**2 + 144 * VISCOSITY**2 / h**4)
    return tau * ufl.as_vector([term.residual[0], term.residual[1]])


def stresses(u):
    return -ufl.inner(ufl.outer(ubar, u) + ufl.outer(u, ubar) + ufl.outer(u, u), ufl.grad(v)) * dx


def peak(times, values):
    """The largest value and its time, from the parabola through the three steps around it."""
    near = values.argmax() + np.arange(-1, 2)
    parabola = np.polynomial.Polynomial.fit(times[near], values[near], 2)
    (time,) = parabola.deriv().roots()
    return parabola(time), time


def draw():
    across = {f"{name}: its part along y": u[1] for name, (u, _) in models.items()}
    report.fields("model", across, signed=list(across), shared_scale=True)

    x, y = np.meshgrid(np.linspace(0.1, 1.0, 540), np.linspace(0, HEIGHT, 246))
    fluid, curls = np.hypot(x - 0.2, y - 0.2) > 0.0501, np.full((2, *x.shape), np.nan)
    both = ufl.as_vector([ufl.curl(ufl.split(pair)[0]) for pair in (term.resolved, term.unresolved)])
    curls[:, fluid] = fevms.evaluate(both, np.column_stack([x[fluid], y[fluid]])).T
    panels = {"ū, resolved": curls[0], "u′, unresolved, × 4": 4 * curls[1], "ū + u′": curls.sum(axis=0)}
    with report.figure("vorticity", 1, 3) as axes:
        axes[0].figure.set_size_inches(12, 2.15)
        for ax, (title, values) in zip(axes, panels.items(), strict=True):
            ax.imshow(values, "RdBu_r", vmin=-40, vmax=40, origin="lower")
            ax.set(title=title, xticks=[], yticks=[], facecolor="0.6")


guesses = {
    "τ without Δt": model(0.0),
    "τ with Δt": model(2 * STEPS / END),
    "exact u′": ufl.split(term.unresolved)[0],
}
models = {name: (u, stresses(u)) for name, u in guesses.items()}
drains = {name: fem.form(ufl.action(m, term.resolved)) for name, (_, m) in models.items()}
forces, judged, exact_drain, verdicts = [], [], [], {name: [] for name in models}
for solution in run:
    forces.append([solution.time, *coefficients(forms, 1.0, run.residual)])
    if run.step % JUDGED_EVERY == 0:
        judged.append(solution.time)
        term = run.closure_term()
        exact_drain.append(term.drain)
        for name, (u, m) in models.items():
            drain = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(drains[name]))
            verdicts[name].append([*term.judge(u), *term.judge(m), drain])
        if np.isclose(solution.time, SHOWN):
            draw()

times, *histories = np.transpose(forces)
for (name, (largest, when)), history in zip(PEAKS.items(), histories, strict=True):
    value, time = peak(times, history)
    report.value(f"largest {name}: relative error", value / largest - 1)
    report.value(f"largest {name}: error of its time", time - when)
report.value("last pressure drop: relative error", pressure_drop(solution.total) / LAST_DROP - 1)

judged, exact_drain = np.array(judged), np.array(exact_drain)
shedding = (judged >= SHEDDING[0]) & (judged <= SHEDDING[1])
measures = ("relative error of u′", "correlation of u′", "relative error of m", "correlation of m", "drain")
curves = {measure: {} for measure in measures}
report.value("exact m: mean drain", exact_drain[shedding].mean())
for name, rows in verdicts.items():
    for measure, values in zip(measures, np.transpose(rows), strict=True):
        if not (name == "exact u′" and measure.endswith("u′")):
            report.value(f"{name}: mean {measure}", values[shedding].mean())
            curves[measure][name] = judged, values
curves["drain"]["exact m"] = judged, exact_drain

with report.figure("history", 2, 3) as axes:
    panels = {
        "drag and lift coefficients": {
            name: (times, each) for name, each in zip(PEAKS, histories, strict=True)
        }
    }
    order = [*measures[1::2], "drain", *measures[:4:2]]
    for ax, (title, lines) in zip(
        axes, (panels | {name: curves[name] for name in order}).items(), strict=True
    ):
        if report.root:
            plot_lines(lines, title=title, xlabel="t", ax=ax)
