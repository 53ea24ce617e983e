"""A large-eddy simulation of the turbulent channel at Re_τ = 180, with no fine solve.

The flow between walls at y = ±1 is periodic along x and z. A force keeps its bulk velocity at 1, and the
viscosity is that of Moser, Kim and Mansour (1999): 1/(178.12 × 15.68). The mean of that force is u_τ², so
the bulk velocity in wall units, 1/u_τ, is the result to compare with their 15.68. The model is WALE.

Taylor–Hood velocities are not free of divergence at each point. With the skew form of the inertia, a fast
mean flow then loses momentum to noise, as if to a drag several times that of the walls. So the model adds
what makes the inertia conserve both momentum and energy.

The box is π × 2 × π/2, about the smallest that sustains turbulence across the channel. The run takes 17
minutes on one core. Started again with the same folder, it goes on from its last checkpoint, also to a
later end.
"""

import json
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from reporting import Report

import fevms
from fevms.equations import Dirichlet, Flow
from fevms.meshes import box_domain
from fevms.models import CoarseRun, Wale
from fevms.output import plot_lines
from fevms.turbulence import Averages

RE_TAU, BULK = 178.12, 15.68
VISCOSITY, LENGTH, WIDTH = 1 / (RE_TAU * BULK), np.pi, np.pi / 2
FRAME = 0.8  # The mesh moves along at this speed, about that of the eddies.
CELLS, DEGREE, STRETCHING, TIME_TOLERANCE = (6, 12, 6), 3, 1.9, 1e-2
PERTURBATION, SAMPLED_EVERY, SAVED_EVERY = 0.08, 0.25, 5.0

options = {
    "--end": {
        "type": float,
        "default": 200.0,
        "help": "in half-heights over the bulk velocity; default: 200",
    },
    "--average-from": {"type": float, "default": 40.0, "help": "default: 40"},
    "--constant": {"type": float, "default": 0.325, "help": "of the model; default: %(default)s"},
    "--data": {"type": Path, "metavar": "DIR", "help": "holds their chan180.means and chan180.reystress"},
}
report = Report("turbulent_channel", __doc__, options=options)
arguments, comm = report.arguments, MPI.COMM_WORLD
if not 0 <= arguments.average_from < arguments.end:
    raise SystemExit("--average-from must lie between 0 and --end")
reference = None
if arguments.data:
    means, stresses = (np.loadtxt(arguments.data / f"chan180.{name}") for name in ("means", "reystress"))
    reference = means[:, 1], np.column_stack([means[:, 2], stresses[:, 2:6]])


class ConservingWale(Wale):
    """WALE, and the terms that turn (u·∇u, v) into a form that is zero for v = u and for a uniform v."""

    def term(self, resolved, v):
        u = resolved.u
        return super().term(resolved, v) + ufl.div(u) * ufl.dot(u, v) - ufl.dot(u, u) * ufl.div(v) / 2


def perturbed_profile(x):
    """Return a blunt profile of mean 1, plus the curl of a few random waves that vanishes on the walls."""
    rng, potential = np.random.default_rng(1), ufl.zero(3)
    for along, across in [(0, 1), (0, 2), (1, 1), (1, -1), (1, 2), (2, 1), (2, -3)]:
        phase = (
            2 * np.pi * (along * x[0] / LENGTH + across * x[2] / WIDTH + rng.random())
            + rng.normal(0, 3) * x[1]
        )
        size = PERTURBATION / np.linalg.norm([2 * np.pi * along / LENGTH, 3, 2 * np.pi * across / WIDTH])
        potential += ufl.as_vector(rng.normal(0, size, 3)) * ufl.sin(phase)
    return ufl.as_vector([9 / 8 * (1 - x[1] ** 8) - FRAME, 0, 0]) + ufl.curl((1 - x[1] ** 4) ** 2 * potential)


heights = np.tanh(STRETCHING * np.linspace(-1, 1, CELLS[1] + 1)) / np.tanh(STRETCHING)
axes = [np.linspace(0, LENGTH, CELLS[0] + 1), heights, np.linspace(0, WIDTH, CELLS[2] + 1)]
flow = Flow(
    box_domain("hexahedron", axes, comm, periodic=["x", "z"]),
    viscosity=VISCOSITY,
    mean_velocity=[1 - FRAME, 0, 0],
    conditions=[Dirichlet([-FRAME, 0, 0], on="all")],
    initial=perturbed_profile,
)
forms = flow.on(fevms.Scales(flow.coarse_space(DEGREE)), warn=False)
run = CoarseRun(
    forms,
    ConservingWale(arguments.constant),
    end=arguments.end,
    time_tolerance=TIME_TOLERANCE,
    scheme="split",
)
averages = Averages(fevms.split(run.resolved)[0], 0.0, start=arguments.average_from)

# The record names the folder of the last whole checkpoint, so a run may be killed at any moment.
record, settings = report.folder / "record.json", [arguments.average_from, arguments.constant]
forces, saved = [], None
if record.exists():
    kept = json.loads(record.read_text())
    if kept["settings"] != settings or kept["forces"][-1][0] > arguments.end:
        raise SystemExit(
            f"{report.folder} holds a run with other settings or a later end. Choose another --out."
        )
    forces, saved = kept["forces"], report.folder / kept["checkpoint"]
    run.restore(saved / "run")
    averages.restore(saved / "averages")
    report.say(f"going on from t = {run.time:g}")


def save(earlier):
    folder = report.folder / f"checkpoint-{run.evolution.step}"
    folder.mkdir(exist_ok=True)
    run.save(folder / "run")
    averages.save(folder / "averages")
    if report.root:
        (draft := folder / "record").write_text(
            json.dumps({"settings": settings, "checkpoint": folder.name, "forces": forces})
        )
        draft.replace(record)
        if earlier:
            shutil.rmtree(earlier)
    return folder


while not run.finished:
    before = run.time
    run.advance()
    forces.append([run.time, run.problem.forms.driving_force[0]])
    if run.finished or run.time // SAMPLED_EVERY > before // SAMPLED_EVERY:
        averages.add(fevms.split(run.resolved)[0], run.time)
    if run.finished or run.time // SAVED_EVERY > before // SAVED_EVERY:
        saved = save(saved)
        reynolds = np.sqrt(abs(forces[-1][1])) / VISCOSITY
        report.say(f"t = {run.time:.1f} after {run.evolution.step} steps: Re_τ = {reynolds:.0f}")

times, force = np.transpose(forces)
kept = times >= arguments.average_from
friction = np.sqrt(np.trapezoid(force[kept], times[kept]) / np.ptp(times[kept]))
report.value("Re_τ", friction / VISCOSITY)
report.value("bulk velocity in wall units", 1 / friction)
report.value("bulk velocity: relative error", 1 / (friction * BULK) - 1)
quarters = [1 / np.sqrt(part.mean()) for part in np.array_split(force[kept], 4)]
report.value(
    "bulk velocity: relative standard error, from four quarters", np.std(quarters, ddof=1) / 2 * friction
)

# The two halves of the channel are averaged, with the sign of the shear stress turned in the upper one.
distance = 1 - np.cos(np.linspace(0, np.pi / 2, 31)[1:])
halves = [averages.profiles(at=side * (distance - 1)) for side in (1, -1)]
columns = [
    np.column_stack(
        [half.mean[:, 0] + FRAME, *half.covariance[:, range(3), range(3)].T, side * half.covariance[:, 0, 1]]
    )
    for side, half in zip((1, -1), halves, strict=True)
]
wall_distance, found = (
    distance * friction / VISCOSITY,
    np.mean(columns, axis=0) / friction ** np.array([1, 2, 2, 2, 2]),
)
report.value("slope of u⁺ at the wall, which should be 1", found[0, 0] / wall_distance[0])
report.value("largest streamwise fluctuation in wall units", np.sqrt(found[:, 1].max()))
report.value("largest Reynolds shear stress in wall units", -found[:, 4].min())

sources = {"Moser, Kim and Mansour": reference} if reference else {}
sources["WALE"] = wall_distance, found
with report.figure("profiles", 2, 3) as axes:
    if report.root:
        titles = ("mean velocity u⁺", "⟨uu⟩⁺", "⟨vv⟩⁺", "⟨ww⟩⁺", "⟨uv⟩⁺, without the model's part")
        for index, (ax, title) in enumerate(zip(axes, titles, strict=False)):
            curves = {name: (y[y > 0.5], values[y > 0.5, index]) for name, (y, values) in sources.items()}
            plot_lines(curves, title=title, xlabel="y⁺", log="" if index else "x", ax=ax)
        curves = {"Moser, Kim and Mansour": (times[[0, -1]], [RE_TAU, RE_TAU])}
        curves["WALE"] = times, np.sqrt(np.abs(force)) / VISCOSITY
        plot_lines(curves, title="Re_τ, from the driving force", xlabel="t", ax=axes[-1])
