"""Advection–diffusion from the Green's operators of diffusion alone.

Write A = A₀ + N, with N the advection. The paper's update takes a load r to ū = μG₀r and u′ = G₀′(r − A₀ū).
On two levels, ū comes from the whole operator on the coarse space, and u′ = G₀′(r − Aū). Either is a
preconditioner for A, which is never factorized on the fine space.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl

from fevms import report
from fevms.algebra.arrays import Array, Map
from fevms.algebra.inverse import Inverse
from fevms.algebra.matrices import Matrix
from fevms.algebra.matrix_free import gmres
from fevms.algebra.options import Settings, require_limits
from fevms.errors import InputError, SolverError
from fevms.green.flow_blocks import unrelated_fields
from fevms.green.operator import Operator
from fevms.projectors.null_space import WEAK_FOR_ITERATIONS, Levels, WeakModes
from fevms.projectors.projector import Projector, functionals_of
from fevms.projectors.terms import advection, without_advection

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
        settings: Settings,
    ) -> None:
        require_limits(tolerance, max_iterations)
        self._tolerance, self._max_iterations = tolerance or 1e-10, max_iterations
        self._functionals = functionals = functionals_of(projector)
        functionals.nesting.require_form(a, 2)
        self._form, self._layout = a, functionals.nesting.dofs.layout
        self._diffusion = Operator(without_advection(a, functionals.fields), projector, settings)
        self._take_values()

    def update(self) -> None:
        """Take the present values of the form's coefficients."""
        self._diffusion.update()
        self._take_values()

    def gmres(self, load: Array) -> tuple[Array, tuple[float, ...]]:
        """Return the fine solution and the residual history, by GMRES."""
        known, residual = self._start(load)
        x, residuals = self._solve(residual)
        return self._finished(load, known, x), residuals

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Return A⁻¹ times one column, with zero at the fixed unknowns."""
        x = self._solve(b if self.null_space is None else self.null_space.balanced(b))[0]
        return self._levels.adjusted(x, b)

    def fine_scale_response(self, loads: Array) -> Array:
        """Return the whole operator's G′ times each column, the fixed point of w = G₀′(load − Nw)."""
        green = self._diffusion.constrained.solve
        return np.hstack([self._gmres(self._system(green), start[:, None])[0] for start in green(loads).T])

    def relax(self, load: Array, weight: float | None) -> tuple[Array, tuple[float, ...]]:
        """Return the fine solution and the residual history, by the under-relaxed update."""
        if weight is not None and not 0 < weight < np.inf:
            raise InputError(f"weight must be a positive number, got {weight!r}")
        report.route("relaxation of the paper's update, with the G′ of diffusion")
        known, residual = self._start(load)
        start, system = self._update(residual), self._system(self._update)
        limit = self._stability_limit()
        weight = min(1, limit / 2) if weight is None else weight
        advice = f"It is stable for 0 < weight < {limit:.3g}, and fastest near {min(1, limit / 2):.3g}."
        # A stable iteration can grow for a while, since the update is not normal.
        growth = 3 if weight >= limit else 1e6
        x, size, residuals = np.zeros_like(start), self._norm(start), []
        least, steps = np.inf, self._max_iterations or 100_000
        for step in range(steps + 1):
            change = start - system(x)
            residuals.append(self._norm(change) / size if size else 0.0)
            least = min(least, residuals[-1])
            if residuals[-1] <= self._tolerance:
                return self._finished(load, known, x), tuple(residuals)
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

    def _take_values(self) -> None:
        for stale in ("_galerkin", "_coarse", "_odd"):
            self.__dict__.pop(stale, None)
        self.matrix = self._functionals.nesting.matrix(self._form, cellwise=False)
        weak = self._functionals.spaces.weak_modes(self._form, self.matrix, WEAK_FOR_ITERATIONS)
        self._levels = Levels(weak, self._functionals.fine.free_part)
        self.null_space = self._levels.null_space

    def _start(self, load: Array) -> tuple[Array, Array]:
        """Return the Dirichlet data, and the residual of the function that has them and is else zero."""
        known = self._functionals.boundary.values()
        return known, load - self.matrix.apply(known)

    def _finished(self, load: Array, known: Array, x: Array) -> Array:
        """Return the solution, and check its compatibility: the update misses the null space of diffusion."""
        x = known + self._levels.adjusted(x, load - self.matrix.apply(known))
        if (null := Levels(self._diffusion.weak, self._functionals.fine.free_part).null_space) is not None:
            null.require_compatible(load - self.matrix.apply(x), self.matrix.apply, x, known)
        return x

    def _solve(self, residual: Array) -> tuple[Array, tuple[float, ...]]:
        if self._coarse is not None:
            try:
                # A nearly singular coarse operator inflates the start, and what would pass for converged.
                start = self._two_levels(residual)
                found = self._gmres(lambda x: self._two_levels(self.matrix.apply(x)), start, inflated=True)
                report.route("GMRES on two levels, with the G′ of diffusion")
                return found
            except SolverError as error:
                report.fallback(f"from two levels to the paper's update: {error}")
                self.__dict__["_coarse"] = None
        report.route("GMRES on the paper's update, with the G′ of diffusion")
        return self._gmres(self._system(self._update), self._update(residual))

    def _two_levels(self, load: Array) -> Array:
        transfer, coarse = self._functionals.nesting.transfer, self._coarse
        assert coarse is not None
        resolved = self._functionals.fine.free_part(transfer.prolong(coarse.solve(transfer.restrict(load))))
        unresolved = self._diffusion.constrained.solve(load - self.matrix.apply(resolved))
        return self._levels.adjusted(resolved + unresolved)

    @cached_property
    def _coarse(self) -> Inverse | None:
        """The inverse of the whole operator on the coarse space, where there is one."""
        if not self._functionals.nesting.nested:
            return None
        try:
            return self._on_coarse_space(
                self.matrix, self._levels.weak, "the whole operator is singular on the coarse space"
            )
        except SolverError as error:
            report.fallback(f"from two levels to the paper's update: {error}")
            return None

    def _on_coarse_space(self, matrix: Matrix, weak: WeakModes | None, singular: str) -> Inverse:
        functionals, transfer = self._functionals, self._functionals.nesting.transfer
        coarse = transfer.on_coarse(transfer.tested(matrix))
        weak = weak and functionals.on_coarse(weak)
        return functionals.coarse.invert(coarse, self._diffusion.settings, singular, weak=weak)

    def _update(self, load: Array) -> Array:
        """Return ū + u′ of the diffusion problem with this load."""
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
        if not diffusion.nesting.nested or diffusion.boundary.slanted:
            return None
        fixed = diffusion.boundary.coarse
        coarse = transfer.prolong(self._random(len(fixed)) * ~fixed[:, None])
        if self._norm(diffusion.constrained.solve(diffusion.matrix.apply(coarse))) > 1e-11 * self._norm(
            coarse
        ):
            return None
        return self._on_coarse_space(diffusion.matrix, diffusion.weak, "the problem has no unique solution")

    def _stability_limit(self) -> float:
        """Return the largest weight w with |1 − wθ| ≤ 1 for the Ritz values θ of I + G₀N."""
        start = self._update(self._random(self._layout.owned))
        run = gmres(self._layout, self._system(self._update), start, 1e-12, _ARNOLDI_STEPS, _ARNOLDI_STEPS)
        ritz = np.append(run.ritz_values, 1)
        if (stable := ritz.real > 0).mean() < 0.9:
            raise SolverError('no weight makes relaxation converge for this operator. Use method = "gmres".')
        return float((2 * ritz.real / np.abs(ritz) ** 2)[stable].min())

    def _gmres(self, system: Map, start: Array, inflated: bool = False) -> tuple[Array, tuple[float, ...]]:
        steps = self._max_iterations or 2000
        restart = int(np.clip(_BASIS_ENTRIES * self._layout.comm.size // self._layout.size, 30, 1000))
        groups = unrelated_fields(self._functionals)
        run = gmres(self._layout, system, start, self._tolerance, steps, restart, groups)
        size = run.load or 1
        missed = run.missed() / (min(size, run.length or size) if inflated else size)
        if not (run.converged and missed <= max(100 * self._tolerance, 1e-9)):
            raise SolverError(
                f"GMRES left a residual of {missed:.1e} after {len(run.residuals) - 1} steps, "
                f'above the tolerance {self._tolerance:g}. Raise max_iterations, or use method = "direct".'
            )
        report.count("GMRES steps", len(run.residuals) - 1)
        return run.solution, tuple((run.residuals / size).tolist())

    def _system(self, green: Map) -> Map:
        """Return the map x ↦ x + green(Nx)."""
        advect = self._odd
        return lambda x: x if advect is None else x + green(advect.apply(x))

    @cached_property
    def _odd(self) -> Matrix | None:
        """The advection N, which is the terms of odd order, if there are any."""
        form = advection(self._form, self._functionals.fields)
        return self._functionals.nesting.matrix(form, cellwise=False) if len(form.arguments()) == 2 else None

    def _random(self, count: int) -> Array:
        return np.random.default_rng(self._layout.comm.rank).standard_normal((count, 1))

    def _norm(self, x: Array) -> float:
        square = np.array(np.vdot(x, x))
        self._layout.comm.Allreduce(MPI.IN_PLACE, square)
        return float(np.sqrt(square))
