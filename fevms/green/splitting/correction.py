"""One pressure correction, as an approximate inverse of [[H, G], [D, 0]] and of the blocks of carried fields.

It predicts the velocity with H, finds the pressure that takes away its divergence, and corrects the velocity.
For the inverse of the Schur complement DH⁻¹G it takes Cahouet and Chabard's sum of an inverse Laplacian, for
the mass term of H, and an inverse mass matrix, for the viscous term. That is the rotational form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.condensed import Plan
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.inverse import System
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.matrix_free import Krylov
from fevms.algebra.options import Settings
from fevms.errors import ConvergenceError
from fevms.green.splitting.coefficients import Coefficients, coefficients, least_reaction
from fevms.green.splitting.helmholtz import (
    CellInverse,
    FieldSpace,
    HelmholtzInverse,
    Map,
    Multigrid,
    diagonal,
)
from fevms.meshes.extent import bounding_box
from fevms.parallel import anywhere
from fevms.projectors.fields import Fields
from fevms.projectors.unknowns import Unknowns

MULTIGRID_FROM = 20_000  # pressure unknowns; with fewer, a solve by the factors is faster than a cycle
# One cycle leaves smooth errors that the outer residual hardly shows. Split steps extrapolate them, and grow
# unstable. So CG on the cycles solves for the pressure to this tolerance.
_LAPLACIAN_TOLERANCE, _LAPLACIAN_STEPS = 1e-2, 100
_STALE = 1.3  # the factor by which a coefficient may change before what was built on it is built again


class PressureCorrection:
    """The preconditioner. It is ready once `update` has been called.

    Args:
        gradient, divergence: G and D, on columns of the mixed space.
        hierarchy: Returns the order of elimination for the pressure's space, if one is known.

    Attributes:
        scales: For each row, the square root of its diagonal entry in H or in the Schur complement.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        fields: Fields,
        unknowns: Unknowns,
        gradient: Map,
        divergence: Map,
        hierarchy: Callable[[fem.FunctionSpace], Hierarchy | None],
    ) -> None:
        self._unknowns, self._gradient, self._divergence = unknowns, gradient, divergence
        self._comm, self._hierarchy = unknowns.layout.comm, hierarchy
        self._size = float(np.linalg.norm(np.ptp(bounding_box(space.mesh), axis=1)))
        spaces = {field.name: FieldSpace(space, index) for index, field in enumerate(fields)}
        self._spaces, self._pressure = [spaces[field.name] for field in fields.primary], spaces["pressure"]
        self._velocity = [field.name for field in fields.primary].index("velocity")
        self._built: Coefficients | None = None
        self._laplacian_for: Array | None = None
        self.is_stiff = True

    def update(self, integrals: Array) -> None:
        """Follow the `coefficient_integrals` over this space's cells, if they have changed by much."""
        new, old = coefficients(self._comm, integrals, self._size), self._built
        if old is not None and self._alike(vars(new).values(), vars(old).values()):
            return
        if anywhere(self._comm, not (new.reaction.all() and new.coupling.all())):
            raise ConvergenceError("a field has neither a mass term nor diffusion, or no pressure acts")
        self._built, self.scales = None, np.ones((self._unknowns.layout.owned, 1))
        self._inverses = [
            HelmholtzInverse(space, c, nu, self._unknowns)
            for space, c, nu in zip(self._spaces, new.reaction, new.diffusion, strict=True)
        ]
        for space, inverse in zip(self._spaces, self._inverses, strict=True):
            self.scales[space.slots] = np.sqrt(inverse.diagonal)
        self.is_stiff = any(inverse.is_stiff for inverse in self._inverses)
        self._sign = np.sign(self._comm.allreduce(new.coupling.sum()))
        self._update_pressure(
            new.reaction[self._velocity], new.diffusion[self._velocity], np.abs(new.coupling)
        )
        self._built = new

    def __call__(self, r: Array) -> Array:
        x, slots = np.zeros_like(r), self._pressure.slots[0]
        for inverse in self._inverses:
            inverse.solve(r, x)
        x = self._along_walls(x)
        excess = self._sign * (self._divergence(x).take(slots) - r.take(slots))[:, None]
        if self._laplacian is not None:
            x[slots] = self._laplacian(excess / self._laplacian_scale)
        if self._mass is not None:
            x[slots] += self._mass(excess)
        x -= self._velocity_for(self._gradient(x))
        return x

    def _velocity_for(self, load: Array) -> Array:
        x = np.zeros_like(load)
        self._inverses[self._velocity].solve(self._along_walls(load), x)
        return self._along_walls(x)

    def _along_walls(self, x: Array) -> Array:
        return x if self._unknowns.frames is None else self._unknowns.free_part(x)

    def _update_pressure(self, c: Array, nu: Array, coupling: Array) -> None:
        space, fixed = self._pressure, self._unknowns.fixed[self._pressure.slots[0]]
        inverse_diagonal, self._mass = np.zeros((len(fixed), 1)), None
        if anywhere(self._comm, nu.any()):
            mass = space.matrix(coupling / nu, 0)
            self._mass, inverse_diagonal = CellInverse(mass, fixed), 1 / diagonal(mass)
        if anywhere(self._comm, (c * self._size**2 > nu).any()):
            # A step of another width only scales the Laplacian, which then keeps its factors.
            self._laplacian_scale = self._comm.allreduce((coupling / c).max(initial=0), MPI.MAX)
            shape = coupling / c / self._laplacian_scale
            if self._laplacian_for is None or not self._alike([shape], [self._laplacian_for]):
                self._invert_laplacian(shape)
            inverse_diagonal += 1 / (self._laplacian_scale * self._laplacian_diagonal)
        else:
            self._laplacian: Map | None = None
            self._laplacian_for = None
        self.scales[space.slots[0]] = inverse_diagonal**-0.5

    def _invert_laplacian(self, shape: Array) -> None:
        space, fixed = self._pressure, self._unknowns.fixed[self._pressure.slots[0]]
        matrix = self._with_open_ends(space.matrix(least_reaction(shape, self._size), shape))
        self._laplacian_for, self._laplacian_diagonal = shape, diagonal(matrix)
        self._laplacian = None
        if space.dofs.layout.size >= MULTIGRID_FROM:
            report.route("multigrid for the pressure")
            cycle, cg = Multigrid(matrix, fixed), Krylov(space.dofs.layout, "cg", _LAPLACIAN_STEPS)
            free = ~fixed[:, None]
            self._laplacian = lambda r: cg.solve(
                lambda x: free * matrix.apply(x), cycle, free * r, _LAPLACIAN_TOLERANCE
            )
        else:
            settings, singular = Settings(dimension=3).standard(), "the pressure's Laplacian is singular"
            plan = Plan(self._hierarchy(space.space))
            self._laplacian = System(matrix, fixed).invert(settings, singular, plan).solve

    def _with_open_ends(self, laplacian: CellMatrix) -> CellMatrix:
        """Add the Robin term with which the Laplacian acts on a constant as the Schur complement does.

        A constant pressure moves the fluid only where the boundary is open, so this finds those places.
        """
        slots, dofs = self._pressure.slots[0], self._pressure.dofs
        constant = np.zeros((self._unknowns.layout.owned, 1))
        constant[slots] = 1
        sums = self._sign * self._divergence(self._velocity_for(self._gradient(constant)))[slots]
        sums /= self._laplacian_scale
        sums[sums < 1e-3 * diagonal(laplacian)] = 0
        shares = (dofs.layout.with_ghosts(sums[:, 0]) / dofs.layout.count(dofs.table.ravel()).clip(1))[
            dofs.table
        ]
        cells, kinds = np.flatnonzero(shares.any(axis=1)), laplacian.kinds.copy()
        blocks = laplacian.blocks[kinds[cells]] + shares[cells, :, None] * np.eye(shares.shape[1])
        kinds[cells] = len(laplacian.blocks) + np.arange(len(cells))
        return replace(laplacian, kinds=kinds, blocks=np.concatenate([laplacian.blocks, blocks]))

    def _alike(self, new: Iterable[Array], old: Iterable[Array]) -> bool:
        pairs = ((np.abs(a), np.abs(b)) for a, b in zip(new, old, strict=True))
        return not anywhere(self._comm, any(((a > _STALE * b) | (b > _STALE * a)).any() for a, b in pairs))
