"""A subgrid model that is learned from the exact fine scales, against the classical ones.

Burgers' equation u_t + (u²/2)_x = νu_xx turns random waves into shocks. With the L² projection onto 32
periodic linear cells, all that the coarse equation lacks is a flux through each cell:

    m(v̄) = −(σ, v̄_x),   σ = the cell's mean of (u² − ū²)/2 − νu′_x.

A small network learns σ from six neighbouring values of ū. Whatever it returns, the model conserves ∫ū. It
then runs from starts that it has not seen, beside classical models whose constants are tuned on those very
starts. The distance from Pu is the root mean square over all times and starts.

With --flow the same is tried on decaying 2D turbulence. There the projector "stokes" leaves the time
derivative of u′ in m, which no flux holds, and there are far fewer examples for each weight.
"""

from mpi4py import MPI

import numpy as np
from network import Network
from reporting import Report

import fevms
from fevms import models
from fevms.equations import Flow, Transport
from fevms.meshes import box_domain
from fevms.output import plot_lines

OPTIONS = {
    "--flow": {"action": "store_true", "help": "2D turbulence in place of Burgers' equation"},
    "--train": {"type": int, "help": "the number of fine runs to learn from"},
    "--test": {"type": int, "help": "the number of unseen starts"},
}
report = Report("learning", __doc__, serial=True, options=OPTIONS)
rng, is_flow = np.random.default_rng(0), report.arguments.flow
TRAIN, TEST = report.arguments.train or (4 if is_flow else 10), report.arguments.test or (1 if is_flow else 2)
SAMPLED_EVERY = 5

if is_flow:
    box = box_domain("quadrilateral", [np.linspace(0, 2 * np.pi, 9)] * 2, MPI.COMM_SELF, periodic=True)
    equation = Flow(box, viscosity=0.005)
    forms = equation.on(fevms.Scales(equation.coarse_space(), refine=1, degree=4), warn=False)
    steps = {"end": 2, "steps": 200, "scheme": "split"}
    classical = {
        "smagorinsky": (models.Smagorinsky, (0.05, 0.1)),
        "orthogonal": (models.Orthogonal, (0.3, 1)),
    }
else:
    box = box_domain("interval", [np.linspace(0, 2 * np.pi, 33)], MPI.COMM_SELF, periodic=True)
    equation = Transport(box, diffusion=0.01, velocity=lambda u: u)
    forms = equation.on(fevms.Scales(equation.coarse_space(), refine=3, degree=3), "l2-nodal", warn=False)
    steps = {"end": 3, "steps": 300, "tolerance": 1e-6}
    classical = {
        "supg": (models.Supg, (0.3, 0.5, 0.8)),
        "smagorinsky": (models.Smagorinsky, (0.1, 0.15, 0.22)),
        "orthogonal": (models.Orthogonal, (0.3, 0.5, 0.8)),
    }
problem = models.CoarseProblem(forms)


def random_start(x):
    """Waves with random phases and a mean square of about ½. In 2D they are free of divergence."""
    if not is_flow:
        k = np.arange(1, 5)[:, None]
        return (rng.normal(0, 0.5, k.shape) * np.sin(k * x[0] + rng.uniform(0, 2 * np.pi, k.shape))).sum(
            axis=0
        )
    k = np.array(
        [(i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0) and 3 < i * i + j * j < 11]
    )
    waves = np.sin(k @ x[:2] + rng.uniform(0, 2 * np.pi, (len(k), 1))) / np.sqrt(len(k))
    return (k[:, ::-1] * [1, -1] / np.linalg.norm(k, axis=1, keepdims=True)).T @ waves


def fine_run():
    (forms.u.sub(0) if is_flow else forms.u).interpolate(random_start)
    return forms.evolve(**steps)


# The inputs and the exact fluxes of some fine runs. The columns are found by their names.
data = models.TrainingData(problem, models.Learned(layers=1 if is_flow else 2))
for _ in range(TRAIN):
    run = fine_run()
    for _ in run:
        if run.step % SAMPLED_EVERY == 0:
            data.add(run.closure_term(at_instant=False))
if is_flow:
    columns = [index for index, name in enumerate(data.input_columns) if name.startswith("u[")]
    inputs, outputs = data.inputs[:, columns], data.outputs
else:
    left_to_right = [(0, 3), (0, 1), (0, 0), (1, 0), (1, 2), (1, 4)]
    columns = [data.input_columns.index(f"u at node {node} of cell {cell}") for node, cell in left_to_right]
    # The mirror image −u(−x) is a solution too, with the same flux.
    inputs = np.vstack([data.inputs[:, columns], -data.inputs[:, columns[::-1]]])
    outputs = np.vstack([data.outputs] * 2)
network = Network(inputs, outputs, widths=(48, 48), rng=rng)
report.value("training: relative error of the flux", network.train(5000 if is_flow else 15000))
learned = models.Learned(lambda rows: network(rows[:, columns]), layers=1 if is_flow else 2)

candidates = {"Galerkin": models.Galerkin(), "learned": learned}
candidates |= {
    f"{name} {value:g}": kind(value) for name, (kind, values) in classical.items() for value in values
}
comparisons = []
for _ in range(TEST):
    run = fine_run()
    comparisons.append(comparison := models.Comparison(problem, candidates, **steps))
    comparison.observe(run)
    for _ in run:
        comparison.observe(run, lambda: run.closure_term(at_instant=False) if run.step % 10 == 0 else None)  # noqa: B023


def mean_square(name):
    """The square of a model's distance from Pu over time, averaged over the starts. A blow-up is infinite."""
    errors = np.array([each[name].history["error"] for each in comparisons])
    return np.where(np.isnan(errors), np.inf, errors**2).mean(axis=0)


distances = {name: np.sqrt(mean_square(name).mean()) for name in candidates}
for name, distance in distances.items():
    report.value(f"{name}: distance from Pu", distance)
tuned = [min((each for each in candidates if each.startswith(name)), key=distances.get) for name in classical]
report.value(
    "learned against the best classical model", distances["learned"] / min(map(distances.get, tuned))
)
report.say(f"At the end of the last start:\n{comparison}")

shown = ["learned", *sorted(tuned, key=distances.get), "Galerkin"]
times = comparison["learned"].history["time"]
with report.figure("ranking", 1, 2 if is_flow else 3) as axes:
    curves = {name: (times, np.sqrt(mean_square(name))) for name in shown}
    plot_lines(curves, title="distance from Pu, on unseen starts", xlabel="t", ax=axes[0])
    scores = {name: np.array(comparison[name].history["correlation"]) for name in shown[:-1]}
    curves = {name: (np.array(times)[np.isfinite(y)], y[np.isfinite(y)]) for name, y in scores.items()}
    plot_lines(curves, title="correlation with the exact closure term", xlabel="t", ax=axes[1])
    if not is_flow:
        curves = {name: comparison.runs[name].resolved for name in shown[:2]}
        plot_lines({"Pu": comparison.truth} | curves, title=f"ū at t = {steps['end']}", ax=axes[2])
