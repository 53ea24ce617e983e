"""Meshes, forms and comparisons that the tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fevms

WORLD = MPI.COMM_WORLD
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
PROJECTORS = ("h10", "l2", "l2-nodal", "energy", "mixed", "quasi", "weighted")
WEIGHT = 3.0
PRIMAL = tuple(name for name in PROJECTORS if name not in ("mixed", "weighted"))
CONTINUOUS = ("h10", "l2-nodal", "energy", "quasi")


def in_parallel(values, chosen):
    """Parameters of which the chosen ones also run on several ranks."""
    return [pytest.param(value, marks=[pytest.mark.parallel] * (value in chosen)) for value in values]


def unit_mesh(cell, n, comm=WORLD, **options):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, **options)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, mesh.CellType[cell], **options)
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell], **options)


def awkward_mesh(cell, n=2, comm=WORLD):
    """The unit domain with uneven cells that are not affine where they can be, each turned at random."""
    regular = unit_mesh(cell, n, MPI.COMM_SELF)
    dimension = regular.topology.dim
    x, cells = regular.geometry.x[:, :dimension].copy(), regular.geometry.dofmaps[0].astype(np.int64)
    x += 0.12 * np.sin(np.pi * x).prod(axis=1, keepdims=True).round(12) * [1, -0.6, 0.4][:dimension]
    rng, corners = np.random.default_rng(1), basix.geometry(regular.basix_cell()).astype(int)
    for vertices in cells:
        if cell in ("triangle", "tetrahedron"):
            vertices[:] = rng.permutation(vertices)
        else:
            turned = corners[:, rng.permutation(dimension)] ^ rng.integers(2, size=dimension)
            vertices[:] = vertices[turned @ 2 ** np.arange(dimension)]
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", cell, 1, shape=(dimension,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), x[mine], partitioner)


def points_in(domain, count=7):
    return np.random.default_rng(2).uniform(0.02, 0.98, (count, domain.geometry.dim))


def operator(space, diffusion=0.1, velocity=1.0, reaction=1.0, adjoint=False):
    """Advection–diffusion–reaction, or its adjoint. All variants share one compiled form."""
    direction = ufl.as_vector([1, 0.5, -0.3][: space.mesh.geometry.dim])
    numbers = fem.Constant(
        space.mesh, [diffusion, velocity * (not adjoint), velocity * adjoint, float(reaction)]
    )
    if space.ufl_element().is_mixed:
        (du, u), (dv, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        laplacian = -ufl.dot(du, dv) - u * ufl.div(dv) - ufl.div(du) * v
    else:
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        du, dv = ufl.grad(u), ufl.grad(v)
        laplacian = ufl.dot(du, dv)
    advection = numbers[1] * ufl.dot(direction, du) * v + numbers[2] * u * ufl.dot(direction, dv)
    return (numbers[0] * laplacian + advection + numbers[3] * u * v) * ufl.dx


def poisson(space):
    return operator(space, 1.0, 0.0, 0.0)


def source(space, f=None):
    x = ufl.SpatialCoordinate(space.mesh)
    v = ufl.TestFunctions(space)[-1] if space.ufl_element().is_mixed else ufl.TestFunction(space)
    return (1 + 3 * x[0] ** 2 if f is None else f) * v * ufl.dx


def projector(scales, name, a, **options):
    needs = {"energy": {"operator": a}, "weighted": {"weight": WEIGHT}}.get(name, {})
    return fevms.Projector(scales, name, **needs, **options)


def setup(domain, name, degree=1, refine=2, fine_degree=None, **coefficients):
    """The scales, operator, source and projector of the usual test problem."""
    scales = fevms.Scales(fevms.coarse_space(domain, name, degree), refine=refine, degree=fine_degree)
    a = operator(scales.fine, **coefficients)
    return scales, a, source(scales.fine), projector(scales, name, a)


def dirichlet(space, where, value):
    dimension = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dimension, where)
    data = fem.Function(space)
    data.interpolate(value)
    return fem.dirichletbc(data, fem.locate_dofs_topological(space, dimension, facets))


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def norm(u):
    return np.sqrt(integral(ufl.inner(u, u) * ufl.dx))


def largest(function):
    return function.function_space.mesh.comm.allreduce(np.abs(function.x.array).max(initial=0), MPI.MAX)


def distance(function, reference):
    """The largest difference of coefficients, relative to the reference's largest."""
    difference = reference.copy()
    difference.x.array[:] -= function.x.array
    return largest(difference) / largest(reference)


def gathered(matrix):
    """A PETSc matrix as an array, on every rank."""
    rows = matrix.convert("dense", type(matrix)()).getDenseArray()
    return np.vstack(matrix.comm.tompi4py().allgather(rows.copy()))


def run_python(*arguments, ranks=1, timeout=500, **options):
    """Run this Python in new processes, under mpiexec for several ranks."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=path), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    # Without an explicit environment the child would inherit what MPI set in this process.
    options.setdefault("env", dict(os.environ))
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL, **options
    )


def random_function(space, seed=0):
    """The same on any number of ranks only in its statistics."""
    u = fem.Function(space)
    u.x.array[:] = np.random.default_rng([seed, WORLD.rank]).standard_normal(len(u.x.array))
    u.x.scatter_forward()
    return u


def oseen(space, viscosity=0.1, wind=1.0, adjoint=False):
    """A flow's operator about an even wind, or its adjoint. All variants share one compiled form."""
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    numbers = fem.Constant(space.mesh, [viscosity, wind * (not adjoint), wind * adjoint])
    direction = ufl.as_vector([1, 0.5, -0.3][: space.mesh.geometry.dim])
    advection = numbers[1] * ufl.dot(ufl.grad(u) * direction, v) + numbers[2] * ufl.dot(
        u, ufl.grad(v) * direction
    )
    viscous = numbers[0] * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (viscous + advection - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)


def stirring(space):
    x, v = ufl.SpatialCoordinate(space.mesh), ufl.TestFunctions(space)[0]
    return (x[1] ** 2 * v[0] + x[0] * v[1]) * ufl.dx(degree=4)


def velocity_condition(space, where, value):
    below, velocities = space.mesh.topology.dim - 1, space.sub(0).collapse()[0]
    facets = mesh.locate_entities_boundary(space.mesh, below, where)
    data = fem.Function(velocities)
    data.interpolate(value)
    return fem.dirichletbc(
        data, fem.locate_dofs_topological((space.sub(0), velocities), below, facets), space.sub(0)
    )
