"""The two scales and the exact closure term of a velocity from a spectral code."""

import math
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fevms.algebra.assembly import assemble_number
from fevms.equations import Flow
from fevms.equations.values import Value
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes import box_domain, grid_function
from fevms.meshes.data.grids import arranged
from fevms.scales.scales import Scales
from fevms.subgrid.closure_term import ClosureTerm
from fevms.subgrid.instant import Instant

# A field that the fine space holds stays far below this, and one with its axes mixed up is near 0.7.
_NOTABLE_DIVERGENCE = 0.05


class Snapshot:
    """Splits a velocity on the even grid of a periodic box into ū and u′, and finds its exact m. Collective.

    The pressure and ∂u/∂t come from the Navier–Stokes equations, as in `fevms.Instant`. It warns if the fine
    space cannot hold the snapshot's modes, or if the snapshot is far from free of divergence.

    Args:
        velocity: An array [component, y, x] or [component, z, y, x], with value i of n at i/n of the period.
            It is the same on all ranks, and may be mapped from a file, as by `fevms.meshes.read_grid`.
        viscosity: The kinematic viscosity.
        cells: The number of coarse cells along every axis, or along x, y and z.
        lengths: The period along every axis, or along x, y and z.
        axes: Another order of the array's axes, with c for the components, such as "cxyz".
        coarse_degree: The degree of the resolved velocity.
        refine, degree: The fine space, as for `Scales`. By default it has at least the grid's nodes.
        cell_type: By default "quadrilateral" or "hexahedron".
        comm: The ranks that share the mesh.
        flow: Further arguments of `fevms.equations.Flow`, such as `force` and `convection`.

    Attributes:
        solution: ū, u′ and their sum, with the pressure. `fevms.split` parts the velocity from that.
        closure_term: The exact m, with its `drain`, `drain_map`, `judge` and `samples`.
        divergence: ‖div u‖/‖∇u‖ in L², of the velocity in the fine space.
        forms: The flow's `Forms`, with their `scales`. Their u holds the snapshot, so a run can start there.

    Examples:
        >>> import numpy as np
        >>> from fevms.turbulence import Snapshot
        >>> x, y = np.meshgrid(*2 * [2 * np.pi * np.arange(32) / 32])
        >>> snapshot = Snapshot([np.sin(2 * y) + np.cos(y), np.sin(x)], viscosity=0.01, cells=4)
        >>> snapshot.divergence < 1e-12, snapshot.closure_term.samples()["closure"].shape
        (True, (16, 22))
    """

    def __init__(
        self,
        velocity: ArrayLike,
        *,
        viscosity: Value,
        cells: int | ArrayLike,
        lengths: float | ArrayLike = 2 * math.pi,
        axes: str | None = None,
        coarse_degree: int = 2,
        refine: int | None = None,
        degree: int = 4,
        cell_type: str | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
        **flow: Any,
    ) -> None:
        dim = np.ndim(velocity) - 1
        if dim not in (2, 3) or (grid := arranged(velocity, dim, axes, "velocity")).shape[:-dim] != (dim,):
            raise InputError("give an array [component, y, x] or [component, z, y, x]", key="velocity")
        counts, periods = _by_axis(cells, dim, "cells"), _by_axis(lengths, dim, "lengths")
        if (counts % 1).any():
            raise InputError(f"give whole numbers, not {cells!r}", key="cells")
        if not (isinstance(degree, Integral) and degree > 0):
            raise InputError(f"give a whole number from the coarse degree up, not {degree!r}", key="degree")
        if refine is None:
            refine = max(0, math.ceil(np.log2(np.max(grid.shape[:0:-1] / (counts * degree)))))
        vertices = [np.linspace(0, end, int(count) + 1) for end, count in zip(periods, counts, strict=True)]
        cell_type = cell_type or ("quadrilateral" if dim == 2 else "hexahedron")
        equation = Flow(
            box_domain(cell_type, vertices, comm, periodic=True),
            viscosity=viscosity,
            initial=lambda scales: grid_function(grid, scales.fine, name="velocity", interpolation="fourier"),
            **flow,
        )
        scales = Scales(equation.coarse_space(coarse_degree), refine=refine, degree=degree)
        self.forms = forms = equation.on(scales, warn=False)
        if forms.terms.drive is not None:
            raise InputError("a snapshot has its own. Give the force that drove it.", key="mean_velocity")
        self.divergence: float = relative_divergence(forms.fields["u"].function(forms.u))
        warn_of_divergence(self.divergence)
        instant = Instant(forms.F, forms.u, forms.P, mass=forms.mass)
        self.solution = instant.solution
        self.closure_term: ClosureTerm = instant.closure_term()

    def __repr__(self) -> str:
        return f"<Snapshot: drain {self.closure_term.drain:.4g}, divergence {self.divergence:.1e}>"


def relative_divergence(u: fem.Function) -> float:
    """Return ‖div u‖/‖∇u‖ in L², which is zero for a uniform velocity."""
    mesh = u.function_space.mesh
    dx = ufl.dx(mesh, degree=2 * u.ufl_element().embedded_superdegree)
    divergence, gradient, size = (
        assemble_number(ufl.inner(each, each) * dx, mesh.comm)
        for each in (ufl.div(u), ufl.grad(u), ufl.dot(ufl.JacobianInverse(mesh), u))
    )
    # Differences within a cell below 1e-12 of the speed are round-off.
    return math.sqrt(divergence / gradient) if gradient > 1e-24 * size else 0.0


def warn_of_divergence(divergence: float) -> None:
    """Warn if a snapshot is so far from free of divergence that its closure term means little."""
    if divergence > _NOTABLE_DIVERGENCE:
        warn(
            InputWarning,
            f"the velocity is far from free of divergence: ‖div u‖/‖∇u‖ = {divergence:.2g}. If it comes from "
            "a grid, check the order of its axes and components, the periods, and the fine space.",
        )


def _by_axis(given: ArrayLike, dim: int, name: str) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(given, float), dim)
        if (np.isfinite(values) & (values > 0)).all():
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"give a positive number, or one for each of the {dim} axes, not {given!r}", key=name)
