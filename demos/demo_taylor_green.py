"""The Taylor–Green vortex at Reynolds number 400, and its subgrid drain for two coarse meshes.

The flow starts from u = (sin x cos y cos z, −cos x sin y cos z, 0) and breaks down into small vortices. Its
symmetry lets slip walls around [0, π]³ stand for the periodic box. A pseudo-spectral run with 128 points
per period gives the largest dissipation per volume as 0.01098, at t = 8.7.

One fine run serves any coarse mesh. The state and its rate are copied to other scales with the same fine
cells, which give their own exact closure term. The drain m(ū) is the part of the dissipation that a subgrid
model would have to supply on that mesh. The run takes minutes, on one rank.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from reporting import Report

import fevms
from fevms.equations import Flow, Slip
from fevms.meshes import box_domain
from fevms.output import RenderError, plot_lines, plot_vortices

REYNOLDS, END, LARGEST, WHEN, VOLUME = 400, 10.0, 0.01098, 8.7, np.pi**3
MEASURED_EVERY, DRAINED_EVERY, SHOWN = 0.1, 0.5, 8.5

options = {
    "--cells": {"type": int, "default": 6, "help": "of the coarser mesh along an axis; default: %(default)s"},
    "--degree": {"type": int, "default": 4, "help": "of the fine velocity; default: %(default)s"},
    "--steps": {"type": int, "default": 900, "help": "a multiple of 100; default: %(default)s"},
}
report = Report("taylor_green", __doc__, serial=True, options=options)
arguments = report.arguments


def vortex(x):
    sin, cos = ufl.sin, ufl.cos
    return ufl.as_vector([sin(x[0]) * cos(x[1]) * cos(x[2]), -cos(x[0]) * sin(x[1]) * cos(x[2]), 0])


def forms_on(cells, refine):
    cube = box_domain("hexahedron", 3 * [np.linspace(0, np.pi, cells + 1)], MPI.COMM_SELF)
    flow = Flow(cube, viscosity=1 / REYNOLDS, convection="skew", conditions=[Slip(on="all")], initial=vortex)
    return flow.on(fevms.Scales(flow.coarse_space(2), refine=refine, degree=arguments.degree), warn=False)


forms, other = forms_on(arguments.cells, refine=1), forms_on(2 * arguments.cells, refine=0)
names = [f"{cells}³ cells" for cells in (arguments.cells, 2 * arguments.cells)]
rate = fem.Function(other.scales.fine)
other_term = fevms.ClosureTerm(other.F + ufl.action(other.mass, rate), other.u, other.P, past=[rate])


def by_place(space):
    """Return the unknowns in an order that depends only on their fields and their places."""
    labels, weights = fem.Function(space), np.exp([0, 1, 2])
    labels.sub(0).interpolate(lambda x: weights @ x + [[100], [200], [300]])
    labels.sub(1).interpolate(lambda x: weights @ x)
    return np.argsort(labels.x.array)


source, target = by_place(forms.scales.fine), by_place(other.scales.fine)


def both_drains(run):
    """Return the drain of the present state for each coarse mesh."""
    other.u.x.array[target] = run.solution.total.x.array[source]
    rate.x.array[target] = run.rate.x.array[source]
    other_term.update()
    return np.array([run.closure_term().drain, other_term.drain])


def draw(solution):
    flows = {"u": fevms.split(solution.total)[0], f"ū on {names[0]}": fevms.split(solution.resolved)[0]}
    try:
        plot_vortices(flows, path=report.folder / "vortices.png", as_figure=True)
    except RenderError as error:
        report.say(f"vortices.png is left out. {error}")


run = forms.evolve(end=END, steps=arguments.steps, scheme="split")
rows, drains = [], []
for index, time in enumerate(np.linspace(0, END, round(END / MEASURED_EVERY) + 1)):
    solution = run.advance_to(time)
    found = forms.quantities(solution)
    rows.append([run.time, *(found[name]["total"] / VOLUME for name in ("kinetic_energy", "dissipation"))])
    if index % round(DRAINED_EVERY / MEASURED_EVERY) == 0:
        drains.append([run.time, *both_drains(run) / VOLUME])
    if np.isclose(time, SHOWN):
        shown = solution

(times, energy, dissipation), (moments, *drains) = np.transpose(rows), np.transpose(drains)
report.value("largest dissipation", dissipation.max())
report.value("largest dissipation: relative error", dissipation.max() / LARGEST - 1)
# The curve has two humps of nearly equal height. The spectral peak is the later one.
last_peak = np.flatnonzero(np.diff(dissipation) > 0)[-1] + 1
report.value("last peak: error of its time", times[last_peak] - WHEN)
lost = energy[0] - energy[-1]
report.value("relative gap in the budget of energy", abs(np.trapezoid(dissipation, times) / lost - 1))
for name, drain in zip(names, drains, strict=True):
    report.value(f"{name}: largest drain", drain.max())
    report.value(f"{name}: share of the lost energy that was drained", np.trapezoid(drain, moments) / lost)

with report.figure("dissipation") as (ax,):
    ax.figure.set_size_inches(7.5, 4.4)
    curves = {"dissipation of u": (times, dissipation)}
    curves |= {f"drain m(ū), {name}": (moments, each) for name, each in zip(names, drains, strict=True)}
    curves["spectral peak"] = [WHEN], [LARGEST]
    plot_lines(curves, title=f"loss of energy per volume at Re = {REYNOLDS}", xlabel="t", ax=ax)
draw(shown)
