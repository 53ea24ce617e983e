"""Decaying turbulence in a periodic square: its two scales, their spectra, and the backscatter.

Random waves near the wavenumber 5 merge into vortices, which draw out filaments too thin for ū. With the
skew form of the inertia, the kinetic energies of u and of ū obey

    dE/dt = −ν‖∇u‖²,        dĒ/dt = −ν‖∇ū‖² − m(ū).

The demo prints how well both budgets close. The drain m(ū) is a small difference of large parts of either
sign, as its map shows.
"""

from mpi4py import MPI

import numpy as np
import ufl
from reporting import Report, integral

import fevms
from fevms.equations import Flow
from fevms.meshes import box_domain, grid_function
from fevms.output import plot_lines
from fevms.turbulence import spectrum

VISCOSITY, PEAK, END, STEPS, MEASURED_EVERY = 1.2e-3, 5, 3.0, 1400, 20
CELLS, REFINE, FINE_DEGREE, PIXELS = 24, 1, 4, 432

report = Report("turbulence_2d", __doc__)


def random_velocity(count=48):
    """Return a velocity of unit mean square on a grid, from a stream function with random phases."""
    kx, ky = np.meshgrid(*2 * [np.fft.fftfreq(count, 1 / count)])
    noise = np.fft.fft2(np.random.default_rng(7).standard_normal((count, count)))
    stream = noise * np.exp(-((np.hypot(kx, ky) - PEAK) ** 2) / 4)
    velocity = np.fft.ifft2([1j * ky * stream, -1j * kx * stream]).real
    return velocity / np.sqrt(2 * np.mean(velocity**2))


square = box_domain(
    "quadrilateral", 2 * [np.linspace(0, 2 * np.pi, CELLS + 1)], MPI.COMM_WORLD, periodic=True
)
flow = Flow(
    square,
    viscosity=VISCOSITY,
    convection="skew",
    initial=lambda scales: grid_function(random_velocity(), scales.fine, interpolation="fourier"),
)
scales = fevms.Scales(flow.coarse_space(2), refine=REFINE, degree=FINE_DEGREE)
forms = flow.on(scales, warn=False)  # 0.3 % of u wiggles at the scale of the fine cells
run = forms.evolve(end=END, steps=STEPS, scheme="split")
spectra = {"u at the start": spectrum(fevms.split(forms.u)[0])}

times, quantities, drains = np.linspace(0, END, STEPS // MEASURED_EVERY + 1), [], []
for time in times:
    quantities.append(forms.quantities(run.advance_to(time)))
    drains.append(run.closure_term(at_instant=False).drain)

for scale, symbol, drain in (("total", "u", 0), ("resolved", "ū", np.array(drains))):
    energy, dissipation = (
        np.array([q[name][scale] for q in quantities]) for name in ("kinetic_energy", "dissipation")
    )
    report.value(f"{symbol}: share of its energy that is lost", 1 - energy[-1] / energy[0])
    losses = np.trapezoid(dissipation + drain, times)
    report.value(f"{symbol}: relative gap in its budget", abs(losses / (energy[0] - energy[-1]) - 1))
report.value("share of the drain in the losses of ū", np.trapezoid(drains, times) / losses)

term = run.closure_term()
u, resolved = (fevms.split(pair)[0] for pair in (run.solution.total, term.resolved))
spectra |= {"u": spectrum(u), "ū": spectrum(resolved)}
mean_energy = quantities[-1]["kinetic_energy"]["total"] / (2 * np.pi) ** 2
report.value("spectrum: relative gap from the energy", abs(spectra["u"].energy.sum() / mean_energy - 1))
density = term.drain_map()
backscatter = integral(ufl.min_value(density, 0), square.mesh)
report.value("backscatter over the drain at the end", -backscatter / term.drain)

with report.figure("budget", 1, 2) as (left, right):
    if report.root:
        curves = {name: (np.arange(len(each.energy)), each.energy) for name, each in spectra.items()}
        style = {"xlabel": "wavenumber k", "log": "xy", "slopes": [-3], "decades": 10}
        plot_lines(
            {name: curves[name] for name in reversed(curves)}, title="energy spectrum", ax=left, **style
        )
        curves = {
            f"dissipation of {symbol}": (times, [q["dissipation"][scale] for q in quantities])
            for scale, symbol in (("total", "u"), ("resolved", "ū"))
        }
        plot_lines(curves | {"drain m(ū)": (times, drains)}, title="loss of energy", xlabel="t", ax=right)
title = "drain per area; below 0, backscatter"
report.fields("drain", {title: density}, signed=[title])

centres = 2 * np.pi * (np.arange(PIXELS) + 0.5) / PIXELS
points = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
whole, coarse = fevms.evaluate(ufl.as_vector([ufl.curl(u), ufl.curl(resolved)]), points).T
panels = {"ū, resolved": coarse, "u′, unresolved, × 2": 2 * (whole - coarse), "ū + u′": whole}
with report.figure("vorticity", 1, 3) as axes:
    axes[0].figure.set_size_inches(12, 4.25)
    limit = np.quantile(np.abs(whole), 0.995)
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.imshow(values.reshape(PIXELS, PIXELS), "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        ax.set(title=title, xticks=[], yticks=[])
