"""What the flow demos share: Schäfer and Turek's channel, and pictures of the scales."""

from importlib import resources

from mpi4py import MPI

import numpy as np
import ufl

import fevms
from fevms.equations import Dirichlet, Flow

VISCOSITY, HEIGHT, DIAMETER = 1e-3, 0.41, 0.1


def cylinder_flow(peak, degree, warn=True):
    """The forms on the mesh of the bundled examples. `peak(t)` is the inflow's speed on its middle line."""
    domain = fevms.read_mesh(resources.files("fevms.case") / "examples" / "cylinder.msh", MPI.COMM_WORLD)
    inlet = Dirichlet(lambda x, t: [4 * peak(t) * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0], on="inlet")
    flow = Flow(domain, viscosity=VISCOSITY, conditions=[inlet, Dirichlet(0, on=["walls", "cylinder"])])
    return flow.on(
        fevms.Scales(fevms.coarse_space(domain.mesh, "stokes", 2), refine=0, degree=degree), warn=warn
    )


def coefficients(forms, mean_speed, residual=None):
    """Those of drag and lift."""
    return 2 * forms.forces(["cylinder"], residual)["cylinder"] / (mean_speed**2 * DIAMETER)


def pressure_drop(pair):
    """From the front of the cylinder to its back."""
    return -np.diff(fevms.evaluate(pair, [[0.15, 0.2], [0.25, 0.2]])[:, 2])[0]


def draw_scales(report, solution, plain):
    """The velocity, the vorticity and the pressure of ū, u′, their sum and plain Galerkin."""
    pairs = {"ū": solution.resolved, "u′": solution.unresolved, "ū + u′": solution.total, "Galerkin": plain}
    velocities, pressures = (
        dict(zip(pairs, each, strict=True)) for each in zip(*map(fevms.split, pairs.values()), strict=True)
    )
    vorticities = {name: ufl.curl(u) for name, u in velocities.items()}
    for topic, fields in {"velocity": velocities, "vorticity": vorticities, "pressure": pressures}.items():
        titled = {f"{topic} of {name}": field for name, field in fields.items()}
        whole = [title for title in titled if title != f"{topic} of u′"]
        style = {"streamlines": whole} if topic == "velocity" else {"signed": list(titled)}
        report.fields(topic, titled, coarse_mesh=plain.function_space.mesh, shared_scale=whole, **style)
