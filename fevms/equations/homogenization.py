"""The effective diffusion and the permeability of a periodic medium, from problems on one of its cells."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_number, to_column
from fevms.algebra.options import Options, Settings
from fevms.equations.flow import Flow
from fevms.equations.forms import Forms
from fevms.equations.transport import Transport
from fevms.errors import AccuracyWarning, InputError, warn
from fevms.green.operator import Operator
from fevms.green.solution import Solution, split_solution
from fevms.meshes import Domain
from fevms.meshes.extent import bounding_box
from fevms.meshes.periodic import periods
from fevms.parallel import anywhere
from fevms.projectors.spaces import coarse_space
from fevms.scales.scales import Scales

_DOUBTFUL = 1e-2  # a relative change with the degree from which not even two digits are sure
_BLOCKED = 1e-9  # of the largest principal value: smaller ones may be the solver's round-off


@dataclass(frozen=True)
class EffectiveCoefficient:
    """The result of `effective_diffusion` and `permeability`.

    Attributes:
        tensor: The matrix, of shape (dimension, dimension).
        change: Its relative change from a fine space of one degree less, in the direction where that is
            largest. That exceeds the error if the solutions are smooth, but may not at sharp corners.
            It leaves out the error with which the mesh follows a curved shape.
        solutions: The solution of the cell problem for each axis.
    """

    tensor: Array
    change: float
    solutions: tuple[Solution, ...]


type _Cell = tuple[Array, tuple[Solution, ...]]  # the integrals over the cell, and the solutions


def effective_diffusion(
    domain: Domain | mesh.Mesh,
    diffusion: Any,
    *,
    refine: int = 1,
    degree: int = 3,
    petsc_options: Options | None = None,
) -> EffectiveCoefficient:
    """Return the effective diffusion tensor of a periodic cell. Collective.

    For each axis j it finds the periodic corrector χ with ∇·(diffusion (e_j + ∇χ)) = 0. Column j is the mean
    of diffusion (e_j + ∇χ) over the whole cell, holes included. Holes and walls are insulated.

    Args:
        domain: A periodic coarse mesh, or its `Domain` if regions are to be named. Along an axis that is
            not periodic, the cell spans the mesh.
        diffusion: A scalar or a matrix, given as for `Transport`, such as `{"fibre": 10, "matrix": 1}`.
        refine: How often every cell is halved.
        degree: The fine space's degree, from 2 up.
        petsc_options: For the fine solver.

    >>> from mpi4py import MPI
    >>> from fevms.meshes import box_domain
    >>> layers = box_domain("interval", [[0, 1, 2, 3]], MPI.COMM_SELF, periodic=True)
    >>> effective_diffusion(layers, lambda x: 1 + 0.6 * ufl.sin(2 * np.pi * x[0] / 3)).tensor.round(4)
    array([[0.8]])
    """
    equation = Transport(domain, diffusion=diffusion, conditions=[])
    space = coarse_space(equation.domain.mesh, "h10", 1)
    return _homogenized(equation, space, _correctors, refine, degree, 2, petsc_options)


def permeability(
    domain: Domain | mesh.Mesh, *, refine: int = 1, degree: int = 3, petsc_options: Options | None = None
) -> EffectiveCoefficient:
    """Return the permeability K of a periodic cell, for Darcy's law U = −K∇p/μ. Collective.

    For each axis j it solves Stokes flow with the viscosity 1 and the force e_j, and with no slip on all the
    boundary. Column j is the mean velocity U over the whole cell, solids included.

    Args:
        domain: A periodic mesh of the fluid alone, in 2D or 3D. Along an axis that is not periodic, the cell
            spans the mesh.
        refine: How often every cell is halved.
        degree: The fine velocity's degree, from 3 up.
        petsc_options: For the fine solver.
    """
    equation = Flow(domain, viscosity=1.0, inertia=False)
    if not anywhere(equation.domain.mesh.comm, len(equation.domain.facets("all"))):
        raise InputError(
            "this cell has no wall, so nothing resists a flow. Leave the solids out of the mesh."
        )
    space = coarse_space(equation.domain.mesh, "stokes", 2)
    return _homogenized(equation, space, _flows, refine, degree, 3, petsc_options)


def _homogenized(
    equation: Transport | Flow,
    space: fem.FunctionSpace,
    solve: Callable[[Forms, Options | None], _Cell],
    refine: int,
    degree: int,
    least: int,
    options: Options | None,
) -> EffectiveCoefficient:
    """Solve the cell problems at two degrees, and warn if their tensors are far apart."""
    if not (isinstance(degree, Integral) and degree >= least):
        raise InputError(f"give a whole number from {least} up, not {degree!r}", key="degree")
    volume = _cell_volume(space.mesh)
    rough, _ = solve(equation.on(Scales(space, refine=refine, degree=degree - 1), warn=False), options)
    integrals, solutions = solve(equation.on(Scales(space, refine=refine, degree=degree)), options)
    change = _relative_change(rough, integrals)
    if change > _DOUBTFUL:
        warn(
            AccuracyWarning,
            f"the effective coefficient changes by {change:.1%} from the degree {degree - 1} to {degree}, "
            "and may be wrong by as much or more. Raise refine, or use smaller cells at corners and gaps.",
        )
    return EffectiveCoefficient(integrals / volume, change, solutions)


def _relative_change(rough: Array, tensor: Array) -> float:
    """Return the largest relative change along a principal direction that is not blocked."""
    sizes, directions = np.linalg.eigh(tensor + tensor.T)
    changes = 2 * np.abs(np.diag(directions.T @ (tensor - rough) @ directions))
    return float((changes / np.maximum(sizes, _BLOCKED * sizes.max())).max()) if sizes.max() > 0 else 0.0


def _cell_volume(domain: mesh.Mesh) -> float:
    """Return the volume of the periodic cell, holes included."""
    translations = periods(domain)
    walled = np.flatnonzero(~translations.any(axis=0))
    edges = np.vstack([translations, np.diag(np.ptp(bounding_box(domain), axis=1))[walled]])
    if not len(translations) or len(edges) != domain.geometry.dim:
        raise InputError(
            "an effective coefficient needs a mesh that is periodic in all directions, or along some axes. "
            "Give periodic to box_domain or read_mesh."
        )
    return float(abs(np.linalg.det(edges)))


def _correctors(forms: Forms, options: Options | None) -> _Cell:
    if not forms.linear:
        raise InputError("an effective tensor needs a diffusion that does not depend on u", key="diffusion")
    space, diffusion = forms.scales.fine, forms.fields["u"].diffusivity
    axes = np.eye(space.mesh.geometry.dim)
    first, second = (fem.Constant(space.mesh, axes[0].copy()) for _ in range(2))
    dx = ufl.dx(metadata=forms.a.integrals()[0].metadata())
    load = -ufl.dot(diffusion * second, ufl.grad(ufl.TestFunction(space))) * dx
    solutions = _for_each_axis(forms, load, second, options)

    # The energy equals the mean flux, and does not lose digits to a high contrast as that does.
    left, right = (backend.new_function(space) for _ in range(2))
    energy = ufl.dot(first + ufl.grad(left), diffusion * (second + ufl.grad(right))) * dx
    integrals = np.empty(axes.shape)
    for i, j in np.ndindex(integrals.shape):
        first.value, second.value = axes[[i, j]]
        left.x.array[:], right.x.array[:] = solutions[i].total.x.array, solutions[j].total.x.array
        integrals[i, j] = assemble_number(energy, space.mesh.comm)
    return integrals, solutions


def _flows(forms: Forms, options: Options | None) -> _Cell:
    space = forms.scales.fine
    axes = np.eye(space.mesh.geometry.dim)
    force = fem.Constant(space.mesh, axes[0].copy())
    work = ufl.dot(force, ufl.TestFunctions(space)[0]) * ufl.dx
    solutions = _for_each_axis(forms, work, force, options)
    velocities, rows = np.hstack([to_column(each.total) for each in solutions]), []
    for axis in axes:
        force.value = axis
        rows.append(forms.scales.nesting.load(work)[:, 0] @ velocities)
    return space.mesh.comm.allreduce(np.array(rows)), solutions


def _for_each_axis(
    forms: Forms, load: ufl.Form, direction: fem.Constant, options: Options | None
) -> tuple[Solution, ...]:
    """Solve with one factorization for each unit vector as the `direction` in a load."""
    operator = Operator(forms.a, forms.P, Settings.of(options or forms.petsc_options, None), few_solves=True)
    solutions = []
    for axis in np.eye(len(direction.value)):
        direction.value = axis
        # These loads balance by construction. That of a uniform medium is round-off, and would fail a test.
        total = operator.inverse.solve(operator.nesting.load(load))
        solutions.append(split_solution(operator.nesting, total, operator.functionals.project(total)))
    return tuple(solutions)
