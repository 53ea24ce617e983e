"""When Newton's method has converged, judged by measured corrections and never by the size of a residual.

The correction F′⁻¹F(x) estimates the error of x in each field's own units, whatever the scale of the
equations. Three things can make it mislead, and each is measured:

- An old Jacobian converges linearly, so the error is the sum of all corrections to come.
- An old Jacobian that is far too stiff in some region makes tiny corrections there. That region's rows of
  the residual then stay as they were.
- Round-off leaves corrections that never shrink, and they are all there is of a field that should be zero.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fevms.algebra.arrays import Array
from fevms.algebra.sizes import FieldSizes, quotient
from fevms.solvers.residuals import Residual

SLOW = 0.3  # Corrections that shrink by less call for a new Jacobian, unless they are round-off.
_CEASED = 0.9  # Half of all ratios of round-off are above this.
_ROUND_OFF = 1e-14  # of a row's terms: some fifty roundings, for the sums over quadrature points
_TELLING = 1e-12  # A residual above this share of its row's terms shows its rate to two digits.
_COARSEST_ROUND_OFF = 1e-6  # of a field; see `Convergence.is_tiny`
_SAMPLES = 3  # With one random sample, a row's terms would too often cancel by chance.


@dataclass(frozen=True)
class Iterate:
    """A state, F there, the part of F that a step can remove, and the correction to subtract."""

    x: Array
    value: Array
    residual: Array
    correction: Array


@dataclass(frozen=True)
class StepOutcome:
    """What a step achieved.

    Attributes:
        contraction: The norm of the next correction over that of this one, with each field in its own scale.
        rates: The contraction of each field whose correction is above round-off, and NaN for the others.
        weights: The factor of each field in that norm.
        error: The estimated relative error of each field after the next correction.
        converged: Whether every field meets the tolerance, or is at its round-off.
        stagnant: Whether rows of the residual or a small correction did not fall, which calls for a new F′.
    """

    contraction: float
    rates: Array
    weights: Array
    error: Array
    converged: bool = False
    stagnant: bool = False


class Convergence:
    """Judges the steps of Newton's method on one residual."""

    def __init__(self, residual: Residual, sizes: FieldSizes) -> None:
        self._residual, self.sizes = residual, sizes
        layout, table = residual.dofs.layout, residual.dofs.table
        self._random = np.random.default_rng(layout.comm.rank)
        # A pressure is a multiplier, which follows the velocity. It may grow many times over in a good step.
        self._leading = np.array([field.role.name != "pressure" for field in residual.functionals.fields])
        self._judged = self._leading | (not residual.series)
        self._rows_by_cell = [
            np.ascontiguousarray(table[:, layout.with_ghosts(mask)[table].any(axis=0)].T)
            for mask, leads in zip(residual.unknowns.masks.values(), self._leading, strict=True)
            if leads
        ]
        self._peak = np.zeros(len(self._leading))
        self.restart(1.0)

    def restart(self, tolerance: float) -> None:
        """Begin a solve. Nothing that an earlier one measured counts toward its convergence."""
        self._tolerance, self._noise = tolerance, np.zeros(len(self._leading))
        self._last_rates: Array | None = None
        self._at_round_off = np.zeros_like(self._leading)

    def of_full_step(self, before: Iterate, after: Iterate, is_exact: bool) -> StepOutcome:
        """Judge the step from one iterate to the next, whose corrections come from the same Jacobian.

        Args:
            is_exact: Whether that is the Jacobian at the first of the two.
        """
        sizes = self.sizes.largest([before.x, after.x, before.correction, after.correction])
        size, taken, left = sizes[1:]
        with np.errstate(all="ignore"):
            rates = np.where(left == 0, 0, left / taken)
            # The first ratio of a solve says little about the next, so it earns no discount.
            rate = np.maximum(rates, 0.5 if self._last_rates is None else self._last_rates)
            to_come = np.where(rate < 1, left * rate / (1 - rate), np.inf)
        self._last_rates, wanted = rates, self._tolerance * size
        noise = self._bound_on_round_off(before, after, size, left, rates)
        is_small, is_zero = left <= noise, size <= noise

        # The bound can be far too high, so a correction below it must also have ceased to shrink. In a
        # single solve, a new Jacobian is worth its cost to confirm that.
        ceased = is_small & (rates >= _CEASED)
        unconfirmed = ceased & ~is_zero & (left > wanted) & (not is_exact and not self._residual.series)
        self._at_round_off = is_small & (self._at_round_off | (ceased & ~unconfirmed) | (left <= wanted))
        error = np.where(self._at_round_off, left, to_come)
        allowed = np.where(self._at_round_off, np.maximum(wanted, noise), wanted)

        converged = met = bool((error <= allowed)[self._judged].all() and np.isfinite(sizes).all())
        if met:
            share = quotient(left, allowed)[self._leading].max(initial=0)
            converged = self._rows_have_fallen(before, after, share / (1 + share))
            self._peak = np.maximum(self._peak, size)
        active = self._leading & ~is_small
        weights = quotient(1.0 * active, sizes[:2].max(axis=0))
        return StepOutcome(
            self.contraction(before, after, weights),
            np.where(self._leading & (taken > noise), rates, np.nan),
            weights,
            quotient(np.where(self._judged & ~is_zero, np.minimum(error, left), 0), size),
            converged,
            stagnant=(met and not converged) or bool((unconfirmed & self._judged).any()),
        )

    def _bound_on_round_off(
        self, before: Iterate, after: Iterate, size: Array, left: Array, rates: Array
    ) -> Array:
        """Return a bound for each field. It changes with the state, so is measured when it may decide."""
        suspect = (left > _ROUND_OFF * size) & ((rates > SLOW) | (left <= self._noise))
        self._noise = np.zeros_like(size)
        if suspect[self._judged].any():
            # The state after a step that diverges has huge terms, which say nothing about the solution.
            smaller = np.minimum(np.abs(before.x), np.abs(after.x))
            self._noise = self.sizes.largest([self.round_off(smaller)])[0]
        return np.maximum(self._noise, _ROUND_OFF * size)

    def contraction(self, before: Iterate, after: Iterate, weights: Array) -> float:
        """Return the ratio of two corrections, which is below 1 if the step between them made progress."""
        column = self.sizes.spread(weights)
        with np.errstate(all="ignore"):
            norms = self.sizes.norms([column * before.correction, column * after.correction])
            old, new = np.linalg.norm(norms, axis=1)
            return float(np.nan_to_num(new / old if old else new, nan=np.inf))

    def is_tiny(self, iterate: Iterate) -> bool:
        """Return whether a correction that no longer shrinks can be round-off that F′ does not show.

        Terms can cancel inside an integrand, as in exp(u) − 1 or in the strain of I + ∇u.
        """
        size, correction = self.sizes.largest([iterate.x, iterate.correction])
        bound = np.maximum.reduce([_COARSEST_ROUND_OFF * size, self._tolerance * self._peak, self._noise])
        return bool((correction <= bound)[self._leading].all())

    def round_off(self, x: Array) -> Array:
        """Return about the largest correction that the rounding of each row's own terms can cause."""
        signs = self._random.choice([-1.0, 1.0], x.shape)
        return self._residual.inverse.solve(_ROUND_OFF * signs * self.terms(x))

    def terms(self, x: Array) -> Array:
        """Return the size of the terms in each row of F′x. Random factors keep them from cancelling."""
        products = self._residual.matrix.apply(x * self._random.uniform(-2, 2, (len(x), _SAMPLES)))
        return np.abs(self._residual.unknowns.free_part(products)).max(axis=1, keepdims=True)

    def _rows_have_fallen(self, before: Iterate, after: Iterate, least: float) -> bool:
        """Return whether the step changed each cell's residual by at least this share of it.

        Where it changed by a share g, the error is (1 − g)/g times the next correction. One row can stay by
        chance, so a cell counts by its best row in each field. Rows at their round-off tell nothing.
        """
        change = np.abs(quotient(after.residual - before.residual, before.residual))
        if self._least_over_cells(change) >= least:
            return True
        telling = np.abs(before.residual) > _TELLING * self.terms(before.x)
        return self._least_over_cells(np.where(telling, change, 0)) >= least

    def _least_over_cells(self, change: Array) -> float:
        layout = self._residual.dofs.layout
        local = layout.with_ghosts(change[:, 0])
        best = np.concatenate(
            [[np.inf], *(local.take(rows).max(axis=0, initial=0) for rows in self._rows_by_cell)]
        )
        return float(layout.comm.allreduce(best[best > 0].min(), MPI.MIN))
