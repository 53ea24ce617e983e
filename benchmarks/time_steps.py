"""Time steps that follow a tolerance: their true error, and their number beside PETSc's adaptive BDF.

Each solution is known, and the fine space holds it to 1e-9 or better, so all error is that of the steps.
An error is the largest over all steps and nodes, relative to the solution's largest value. PETSc's TS gets
the same forms, order and first step, rtol = tolerance, atol = tolerance/100 times that largest value, and
no pressure in its norm. It is not told of switches, and neither is fevms. Run it on one rank.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import fevms


@dataclass
class Problem:
    """F, with the exact solution as a function of the time and the nodes. The walls hold it, or are free."""

    F: ufl.Form
    u: fem.Function
    time: fem.Constant
    scales: fevms.Scales
    exact: Callable
    end: float
    held: bool = False

    def __post_init__(self):
        space, topology = self.scales.fine, self.scales.fine.mesh.topology
        self.is_flow, self.data = space.ufl_element().is_mixed, fem.Function(space)
        self.part = space.sub(0) if self.is_flow else space
        self.rows = np.unique(self.part.dofmap.list)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        walls = fem.locate_dofs_topological(
            self.part, topology.dim - 1, mesh.exterior_facet_indices(topology)
        )
        self.fixed = walls if self.held else walls[:0]
        self.bcs = [fem.dirichletbc(self.data, self.fixed)]

    def update(self, t):
        """Set the time and the boundary data, and return the exact coefficients."""
        self.time.value = t
        (self.data.sub(0) if self.is_flow else self.data).interpolate(lambda x: self.exact(t, x))
        return self.data.x.array

    def miss(self, t, values):
        """Return the largest error and the largest exact value."""
        exact = self.update(t)[self.rows]
        return np.abs(values[self.rows] - exact).max(), np.abs(exact).max()


def rod(cells=4, degree=8):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    scales = fevms.Scales(fevms.coarse_space(domain, "h10", 1), refine=1, degree=degree)
    space = scales.fine
    x, t = ufl.SpatialCoordinate(space.mesh)[0], fem.Constant(space.mesh, 0.0)
    return scales, fem.Function(space), ufl.TestFunction(space), x, t


def cooling():
    """Two modes of the heat equation, of which one decays nine times as fast."""
    scales, u, v, _, t = rod()

    def exact(t, x):
        return sum(np.exp(-((k * np.pi) ** 2) * t) * np.sin(k * np.pi * x[0]) for k in (1, 3))

    return Problem(u.dx(0) * v.dx(0) * ufl.dx, u, t, scales, exact, 0.5, held=True)


def front():
    """A travelling front of Burgers' equation, with moving boundary data."""
    scales, u, v, _, t = rod(8)
    F = (0.05 * u.dx(0) * v.dx(0) + u * u.dx(0) * v) * ufl.dx
    return Problem(F, u, t, scales, lambda t, x: 1 - np.tanh(10 * (x[0] - t + 0.3)), 2, held=True)


def growth():
    """Logistic growth from a thousandth."""
    scales, u, v, _, t = rod(2, 2)
    F = (u.dx(0) * v.dx(0) - 200 * u * (1 - u) * v) * ufl.dx
    return Problem(F, u, t, scales, lambda t, x: 1 / (1 + 999 * np.exp(-200 * t)) + 0 * x[0], 1)


def stiff():
    """Prothero and Robinson's problem: a mode that relaxes to cos t at the rate 10,000."""
    scales, u, v, _, t = rod(2, 2)
    F = (u.dx(0) * v.dx(0) + (1e4 * (u - ufl.cos(t)) + ufl.sin(t)) * v) * ufl.dx
    return Problem(F, u, t, scales, lambda t, x: np.cos(t) + np.exp(-1e4 * t) + 0 * x[0], 10)


def switch():
    """A source that is on for a ten-thousandth of the run."""
    scales, u, v, _, t = rod(2, 2)
    source = ufl.conditional(ufl.And(t > 3, t < 3.01), 1000.0, 0.0)

    def exact(t, x):
        return np.exp(-t / 10) * (1 + 1e4 * (np.exp(np.clip(t, 3, 3.01) / 10) - np.exp(0.3))) + 0 * x[0]

    return Problem((u.dx(0) * v.dx(0) + (u / 10 - source) * v) * ufl.dx, u, t, scales, exact, 100)


def pulse():
    """A smooth pulse, a thousandth of the run wide, into a body at zero."""
    from math import erf

    scales, u, v, _, t = rod(2, 2)
    source = ufl.exp(-(((t - 0.325) / 0.001) ** 2)) / (0.001 * np.sqrt(np.pi))
    F = (u.dx(0) * v.dx(0) - source * v) * ufl.dx
    return Problem(F, u, t, scales, lambda t, x: (1 + erf((t - 0.325) / 0.001)) / 2 + 0 * x[0], 1)


def flow():
    """A swinging flow of the Navier–Stokes equations in a square, driven by its walls and a force."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    scales = fevms.Scales(fevms.coarse_space(domain, "stokes", 2), refine=1, degree=2)
    w, (v, q) = fem.Function(scales.fine), ufl.TestFunctions(scales.fine)
    (u, p), (x, y), t = (
        ufl.split(w),
        ufl.SpatialCoordinate(scales.fine.mesh),
        fem.Constant(scales.fine.mesh, 0.0),
    )
    wanted = ufl.as_vector([ufl.cos(2 * t) * y**2, ufl.sin(3 * t) * x**2])
    rate = ufl.as_vector([-2 * ufl.sin(2 * t) * y**2, 3 * ufl.cos(3 * t) * x**2])
    force = rate + ufl.grad(wanted) * wanted - 0.01 * ufl.div(ufl.grad(wanted))
    F = 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u - force, v)
    F = (F - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=5)

    def exact(t, x):
        return np.array([np.cos(2 * t) * x[1] ** 2, np.sin(3 * t) * x[0] ** 2])

    return Problem(F, w, t, scales, exact, 3, held=True)


def by_fevms(problem, order, tolerance):
    problem.u.x.array[:] = problem.update(0.0)
    P = fevms.Projector(problem.scales, "stokes" if problem.is_flow else "h10", bcs=problem.bcs)
    run = fevms.Evolution(
        *(problem.F, problem.u, P),
        end=problem.end,
        time_tolerance=tolerance,
        order=order,
        time=problem.time,
        update=problem.update,
    )
    run.track_error()
    error, size = np.max([problem.miss(run.time, problem.u.x.array) for _ in run], axis=0)
    return error / size, run, size


def by_petsc(problem, order, tolerance, size):
    u, space = problem.u, problem.scales.fine
    rate, shift, v = fem.Function(space), fem.Constant(space.mesh, 0.0), ufl.TestFunction(space)
    F = problem.F + (ufl.dot(ufl.split(rate)[0], ufl.split(v)[0]) if problem.is_flow else rate * v) * ufl.dx
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u) + shift * ufl.derivative(F, rate))
    algebraic = np.setdiff1d(np.arange(len(u.x.array)), problem.rows)
    fixed = np.append(problem.fixed, algebraic[:1]).astype(np.int32)  # one pressure is pinned

    def function(_, t, x, xdot, f):
        u.x.array[:], rate.x.array[:], data = x.array_r, xdot.array_r, problem.update(t)
        f.array[:] = fem.assemble_vector(residual).array
        f.array[fixed] = (x.array_r - data)[fixed]

    def derivative(_, t, x, xdot, a, matrix, __):
        u.x.array[:], shift.value, problem.time.value = x.array_r, a, t
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, jacobian).assemble()
        matrix.zeroRows(fixed)

    matrix, misses = petsc.create_matrix(jacobian), []
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    state, absolute = matrix.createVecs()
    state.array[:], absolute.array[:] = problem.update(0.0), tolerance * size / 100
    absolute.array[algebraic] = 1e30
    options = PETSc.Options("steps_")
    for name, value in {"ts_type": "bdf", "ts_bdf_order": order, "pc_type": "lu", "snes_rtol": 1e-10}.items():
        options[name] = value
    options["pc_factor_mat_solver_type"] = "mumps" if problem.is_flow else "petsc"
    ts = PETSc.TS().create(MPI.COMM_SELF)
    ts.setOptionsPrefix("steps_")
    ts.setIFunction(function, state.duplicate())
    ts.setIJacobian(derivative, matrix)
    ts.setMonitor(lambda _, step, t, x: misses.append(problem.miss(t, x.array_r)[0]))
    ts.setMaxTime(problem.end)
    ts.setTimeStep(problem.end / 100)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setMaxSNESFailures(-1)
    ts.setMaxStepRejections(-1)
    ts.setTolerances(tolerance, absolute)
    ts.setFromOptions()
    ts.solve(state)
    return max(misses) / size, ts.getStepNumber(), ts.getSNESIterations()


if __name__ == "__main__":
    problems = {make.__name__: make for make in (cooling, front, growth, stiff, switch, pulse, flow)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=problems, default=list(problems))
    parser.add_argument("--tolerances", nargs="+", type=float, default=[1e-4, 1e-6])
    arguments = parser.parse_args()
    titles = ["problem", "order", "tolerance", "error", "estimate", "steps", "rejected", "factorizations"]
    titles += ["PETSc's error", "steps", "factorizations"]
    print("|", " | ".join(titles), "|\n|" + " --- |" * len(titles))
    for name in arguments.problems:
        problem = problems[name]()
        for order in (2, 3):
            for tolerance in arguments.tolerances:
                error, run, size = by_fevms(problem, order, tolerance)
                other, *counts = by_petsc(problem, order, tolerance, size)
                own = f"{run.largest_error:.1e}", run.step, run.rejected, run.report.counts["factorizations"]
                row = name, order, f"{tolerance:.0e}", f"{error:.1e}", *own, f"{other:.1e}", *counts
                print("|", " | ".join(map(str, row)), "|", flush=True)
