"""Advection–diffusion from the Green's operators of diffusion alone.

Write A = A₀ + N, with N the advection. The coupled update takes the load r = f − N(ū + u′) to
ū = μG₀r and u′ = G₀′(r − A₀ū). Its fixed point solves the whole problem, and A is never factorized.
"""

from collections.abc import Callable
from functools import cached_property
from numbers import Integral

from mpi4py import MPI

import numpy as np
import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.options import Options
from fevms.algebra.solvers import gmres
from fevms.errors import InputError, SolverError
from fevms.green.operator import Operator, functionals_of
from fevms.projectors.inner_products import without_advection
from fevms.projectors.projector import Projector

_ARNOLDI_STEPS = 60
_BASIS_ENTRIES = 2**28  # GMRES restarts only when its basis would pass this size on a rank


class FixedPoint:
    """The coupled update for one operator, and two ways to its fixed point."""

    def __init__(
        self,
        a: ufl.Form,
        projector: Projector,
        tolerance: float | None,
        max_iterations: int | None,
        options: Options | None,
        prefix: str | None,
    ) -> None:
        self._tolerance, self._max_iterations = 1e-10 if tolerance is None else tolerance, max_iterations
        if not 0 < self._tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, got {tolerance!r}")
        if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations > 0):
            raise InputError(f"max_iterations must be a positive whole number, got {max_iterations!r}")
        nesting = functionals_of(projector).nesting
        nesting.require_form(a, 2)
        if nesting.fine.ufl_element().is_mixed:
            raise InputError('the iterations do not take a mixed space. Use method="direct".')
        diffusion = without_advection(a)
        self._diffusion = Operator(diffusion, projector, options, prefix)
        self._advection = nesting.matrix(a - diffusion, cellwise=False)
        self._layout = nesting.dofs.layout

    def gmres(self, load: Array) -> tuple[Array, tuple[float, ...]]:
        """The fine solution and the residual history, by GMRES."""
        known, start = self._start(load)
        x, residuals = self._gmres(self._update, start)
        return known + x, residuals

    def fine_scale_response(self, loads: Array) -> Array:
        """The whole operator's G′ times each column: the fixed point of w = G₀′(load − Nw)."""
        green = self._diffusion.constrained.solve
        return np.hstack([self._gmres(green, start[:, None])[0] for start in green(loads).T])

    def relax(self, load: Array, weight: float | None) -> tuple[Array, tuple[float, ...]]:
        """The fine solution and the residual history, by the under-relaxed update."""
        if weight is not None and not 0 < weight < np.inf:
            raise InputError(f"weight must be a positive number, got {weight!r}")
        known, start = self._start(load)
        limit = self._stability_limit()
        weight = min(1, limit / 2) if weight is None else weight
        advice = f"It is stable for 0 < weight < {limit:.3g}, and fastest near {min(1, limit / 2):.3g}."
        # A stable iteration can grow for a while, since the update is not normal.
        growth = 3 if weight >= limit else 1e6
        x, size, residuals = np.zeros_like(start), self._norm(start), []
        least, steps = np.inf, self._max_iterations or 100_000
        for step in range(steps + 1):
            change = start - x - self._update(self._advection.apply(x))
            residuals.append(self._norm(change) / size if size else 0.0)
            least = min(least, residuals[-1])
            if residuals[-1] <= self._tolerance:
                return known + x, tuple(residuals)
            if not residuals[-1] <= growth * least:
                raise SolverError(
                    f"relaxation with weight {weight:g} diverges; stopped at step {step}. {advice}"
                )
            if step == _ARNOLDI_STEPS and weight < limit and weight * steps < 1:
                break  # all the steps together could not move the iterate far enough
            x += weight * change
        raise SolverError(
            f"relaxation with weight {weight:.3g} cannot reach its tolerance in {steps} steps; "
            f"the residual is {residuals[-1]:.1e} after {step}. {advice} "
            'Raise max_iterations, or use method = "gmres".'
        )

    def _start(self, load: Array) -> tuple[Array, Array]:
        """The Dirichlet data, and the update of the function that has them and is otherwise zero."""
        known = self._diffusion.boundary.values()
        return known, self._update(load - self._diffusion.matrix.apply(known) - self._advection.apply(known))

    def _update(self, load: Array) -> Array:
        """ū + u′ of the diffusion problem with this load."""
        diffusion = self._diffusion
        if self._galerkin is None:
            resolved = diffusion.functionals.project(diffusion.inverse.solve(load))
        else:
            resolved = self._galerkin.solve(diffusion.nesting.transfer.restrict(load))
        return diffusion.constrained.solve(load, diffusion.functionals.gram.apply(resolved))

    @cached_property
    def _galerkin(self) -> Inverse | None:
        """The coarse solver, where G₀′A₀ū = 0, as for Poisson with H¹₀: μG₀r is then its solution."""
        diffusion, transfer = self._diffusion, self._diffusion.nesting.transfer
        if not diffusion.nesting.nested:
            return None
        fixed = diffusion.boundary.coarse
        coarse = transfer.prolong(self._random(len(fixed)) * ~fixed[:, None])
        if self._norm(diffusion.constrained.solve(diffusion.matrix.apply(coarse))) > 1e-11 * self._norm(
            coarse
        ):
            return None
        matrix = transfer.on_coarse(transfer.tested(diffusion.matrix))
        return System(matrix, fixed).invert(diffusion.settings, "the problem has no unique solution")

    def _stability_limit(self) -> float:
        """The largest weight w with |1 − wθ| ≤ 1 for the Ritz values θ of I + G₀N."""
        start = self._update(self._random(self._layout.owned))
        run = gmres(self._layout, self._system(self._update), start, 1e-12, _ARNOLDI_STEPS, _ARNOLDI_STEPS)
        ritz = np.append(run.ritz_values, 1)
        if (stable := ritz.real > 0).mean() < 0.9:
            raise SolverError('no weight makes relaxation converge for this operator. Use method = "gmres".')
        return float((2 * ritz.real / np.abs(ritz) ** 2)[stable].min())

    def _gmres(self, green: Callable[[Array], Array], start: Array) -> tuple[Array, tuple[float, ...]]:
        steps, system = self._max_iterations or 2000, self._system(green)
        restart = int(np.clip(_BASIS_ENTRIES * self._layout.comm.size // self._layout.size, 30, 1000))
        run = gmres(self._layout, system, start, self._tolerance, steps, restart)
        size = self._norm(start) or 1
        missed = self._norm(start - system(run.solution)) / size
        if not (run.converged and missed <= max(100 * self._tolerance, 1e-9)):
            raise SolverError(
                f"GMRES left a residual of {missed:.1e} after {len(run.residuals) - 1} steps, "
                f'above the tolerance {self._tolerance:g}. Raise max_iterations, or use method = "direct".'
            )
        return run.solution, tuple((run.residuals / size).tolist())

    def _system(self, green: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: x + green(self._advection.apply(x))

    def _random(self, count: int) -> Array:
        return np.random.default_rng(self._layout.comm.rank).standard_normal((count, 1))

    def _norm(self, x: Array) -> float:
        square = np.array(np.vdot(x, x))
        self._layout.comm.Allreduce(MPI.IN_PLACE, square)
        return float(np.sqrt(square))
