"""A boundary layer, from the Green's operators of diffusion alone.

cu_x − νu_xx = 1 on (0, 1) with u = 0 at both ends has, for α = c/(2ν), the solution

    u = (x − (exp(2α(x − 1)) − exp(−2α)) / (1 − exp(−2α))) / c.

Move the advection to the right. With the G and G′ of −ν d²/dx², and r = 1 − cu_x,

    ū = μG r,    u′ = G′(r + νū_xx).

With the exact u_x this reconstructs u′ at once. With u = ū + u′ it is a fixed-point problem. Relaxation
converges only for weights below 2/(1 + λ²), where λ = c/(2πν), and then slowly. GMRES on the same map
takes a few dozen steps. Neither count depends on the coarse space. Both end at ū = Pu,
which the plain Galerkin solution is far from.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, cell_points

import fevms
from fevms import closed_form

DIFFUSION, VELOCITY = 0.01, 1.0
RECONSTRUCTED = ((2, 3), (4, 3))  # (p, cells)
ITERATED = ((2, 3), (4, 2))
TOLERANCE = 1e-7
REFINE, FINE_DEGREE = 4, 8

report = Report("layer_1d", __doc__, serial=True)
constants = {"diffusion": DIFFUSION, "velocity": VELOCITY}


def exact(x):
    return closed_form.layer_solution(x, **constants)


class Problem:
    """The forms on one mesh, and the exact Pu and u − Pu at the points x."""

    def __init__(self, name, degree, cells):
        self.line = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        coarse = fevms.coarse_space(self.line, name, degree)
        scales = fevms.Scales(coarse, refine=REFINE, degree=FINE_DEGREE)
        self.projector = fevms.Projector(scales, name)
        u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
        nu, c = (fem.Constant(scales.fine.mesh, float(value)) for value in (DIFFUSION, VELOCITY))
        self.diffusion = nu * u.dx(0) * v.dx(0) * ufl.dx
        self.a = self.diffusion + c * u.dx(0) * v * ufl.dx
        self.f = fem.Function(scales.fine)
        self.f.x.array[:] = 1
        self.L = self.f * v * ufl.dx

        vertices = np.linspace(0, 1, cells + 1)
        closed = closed_form.IntervalFineScaleGreen(vertices, degree, projector=name)
        self.x = cell_points(vertices, 300)
        self.projected = closed.basis(self.x) @ closed.project(exact)
        self.missed = exact(self.x) - self.projected

    def check(self, case, resolved, unresolved):
        x = self.x.ravel()
        report.error(f"{case}: resolved - Pu", fevms.evaluate(resolved, x), self.projected.ravel())
        report.error(f"{case}: u' - (u - Pu)", fevms.evaluate(unresolved, x), self.missed.ravel())


# Reconstruction, with the exact gradient in the source.
for p, cells in RECONSTRUCTED:
    projections, panels = {}, {}
    for name, symbol, degree in (("h10", "H¹₀", p), ("l2", "L²", p - 1)):
        problem = Problem(name, degree, cells)
        problem.f.interpolate(lambda x: 1 - VELOCITY * closed_form.layer_gradient(x[0], **constants))
        resolved = problem.projector(lambda x: exact(x[0]))
        unresolved = fevms.FineScaleGreen(problem.diffusion, problem.projector).fine_scales(
            problem.L, resolved
        )
        problem.check(f"exact gradient, {name}, p {p}", resolved, unresolved)
        projections[f"{symbol} projection"] = resolved
        panels[f"u′ for {symbol}"] = {"u − Pu": (problem.x, problem.missed), "from G′": unresolved}
    panels = {f"u and its projections, p = {p}": {"exact": lambda x: exact(x[0]), **projections}, **panels}
    report.lines(f"reconstruction_p{p}", panels, columns=3, coarse_mesh=problem.line)

# Iteration, with no knowledge of u.
histories = {"relaxation": {}, "gmres": {}}
for p, cells in ITERATED:
    problem = Problem("h10", p, cells)
    forms = problem.a, problem.L, problem.projector
    solutions = {method: fevms.solve(*forms, method=method, tolerance=TOLERANCE) for method in histories}
    for method, solution in solutions.items():
        problem.check(f"{method}, p {p}", solution.resolved, solution.unresolved)
        report.value(f"{method}, p {p}: steps", solution.iterations)
        histories[method][f"p = {p}, {cells} cells"] = solution.residuals
    plain = fevms.galerkin(*forms)
    report.error(
        f"Galerkin, p {p}: resolved - Pu", fevms.evaluate(plain, problem.x.ravel()), problem.projected.ravel()
    )
    panels = {
        f"p = {p} on {cells} cells": {
            "Pu": (problem.x, problem.projected),
            "ū, iterated": solutions["relaxation"].resolved,
            "exact": lambda x: exact(x[0]),
            "Galerkin": plain,
        },
        "fine scales": {
            "u − Pu": (problem.x, problem.missed),
            "u′, iterated": solutions["relaxation"].unresolved,
        },
    }
    report.lines(f"iteration_p{p}", panels, coarse_mesh=problem.line)

with report.figure("residuals", 1, 2) as axes:
    for ax, title, history in zip(axes, ("relaxation", "GMRES"), histories.values(), strict=True):
        for (label, residuals), style in zip(history.items(), ("-", "--", ":", "-."), strict=False):
            ax.semilogy(residuals, style, label=label)
        ax.set(title=title, xlabel="step", ylabel="relative residual")
        ax.legend(frameon=False)

# The weight 1/(2α) is stable only up to c/ν ≈ 78.5.
try:
    fevms.solve(*forms, method="relaxation", weight=DIFFUSION / abs(VELOCITY), tolerance=TOLERANCE)
except fevms.SolverError as error:
    report.say(f"With the weight 1/(2 alpha), {error}")
