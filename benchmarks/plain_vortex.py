"""The baseline for unsteady flow in 3D: the Taylor–Green vortex from DOLFINx alone, on one rank.

    python plain_vortex.py cases/vortex.toml

It takes the sizes from the case, and prints the kinetic energy at the end. The scheme is an incremental
pressure correction on Taylor–Hood elements, with Crank–Nicolson for the viscosity and Adams–Bashforth for the
inertia. All matrices are assembled once, and the velocity's components share theirs.
"""

import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

FAST = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def matrix(integrand):
    assembled = petsc.assemble_matrix(fem.form(integrand * ufl.dx(degree=4), jit_options=FAST))
    assembled.assemble()
    return assembled


def solver(operator, held, method, preconditioner):
    operator.zeroRowsColumns(held.astype(PETSc.IntType))
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOperators(operator)
    ksp.setType(method)
    ksp.pc.setType(preconditioner)
    ksp.setTolerances(rtol=1e-7, atol=1e-12)
    ksp.setInitialGuessNonzero(method == "cg")
    ksp.setErrorIfNotConverged(True)
    return ksp


def kinetic_energy(cells, viscosity, end, steps):
    cube = mesh.create_box(MPI.COMM_SELF, [3 * [0], 3 * [np.pi]], 3 * [cells], mesh.CellType.hexahedron)
    component, pressures = fem.functionspace(cube, ("Q", 2)), fem.functionspace(cube, ("Q", 1))
    w, v = ufl.TrialFunction(component), ufl.TestFunction(component)
    p, q = ufl.TrialFunction(pressures), ufl.TestFunction(pressures)
    whole = fem.Function(fem.functionspace(cube, ("Q", 2, (3,))))  # its nodes are numbered as a component's
    advected = ufl.dot(ufl.grad(whole) * whole, ufl.TestFunction(whole.function_space))
    inertia = fem.form(advected * ufl.dx(degree=6), jit_options=FAST)

    width, x = end / steps, component.tabulate_dof_coordinates().T
    mass, stiffness = matrix(w * v), matrix(ufl.dot(ufl.grad(w), ufl.grad(v)))
    gradients, half = [matrix(p.dx(axis) * v) for axis in range(3)], width * viscosity / 2
    walls = [np.flatnonzero(np.isclose(abs(np.cos(along)), 1, rtol=1e-12)) for along in x]
    viscous = [solver(mass + half * stiffness, wall, "cg", "jacobi") for wall in walls]
    explicit = mass - half * stiffness
    poisson = solver(matrix(ufl.dot(ufl.grad(p), ufl.grad(q))), np.zeros(1), "preonly", "cholesky")
    poisson.pc.setFactorSolverType("mumps")

    u, load = [mass.createVecRight() for _ in range(3)], mass.createVecLeft()
    u[0].array = np.sin(x[0]) * np.cos(x[1]) * np.cos(x[2])
    u[1].array = -np.cos(x[0]) * np.sin(x[1]) * np.cos(x[2])
    pressure, increment, divergence = (gradients[0].createVecRight() for _ in range(3))
    earlier = None
    for _ in range(steps):
        present = np.column_stack([each.array_r for each in u])
        earlier = present if earlier is None else earlier
        whole.x.array[:] = (1.5 * present - 0.5 * earlier).ravel()
        forces = fem.assemble_vector(inertia).array.reshape(-1, 3)
        push = -width * (pressure + increment)  # The last increment also makes u free of divergence.
        divergence.zeroEntries()
        for axis, (speed, gradient) in enumerate(zip(u, gradients, strict=True)):
            load.array = -width * forces[:, axis]
            explicit.multAdd(speed, load, load)
            gradient.multAdd(push, load, load)
            load.array[walls[axis]] = 0
            speed.array = 2 * present[:, axis] - earlier[:, axis]
            viscous[axis].solve(load, speed)
            gradient.multTransposeAdd(speed, divergence, divergence)
        divergence.array[0] = 0
        poisson.solve(divergence / width, increment)
        pressure += increment
        earlier = present
    return sum(each.dot(mass @ each) for each in u) / 2


if __name__ == "__main__":
    case = tomllib.loads(Path(sys.argv[1]).read_text())
    cells, time = case["mesh"]["cells"] * 2 ** case["fine"]["refine"], case["time"]
    print(f"energy {kinetic_energy(cells, case['flow']['viscosity'], time['end'], time['steps']):.14g}")
