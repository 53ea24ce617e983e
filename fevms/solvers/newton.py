"""Newton's method, for one problem or a series of like ones.

A step is damped until the next correction is smaller than its own, which is the natural monotonicity test.
Unlike a test on the residual, it needs no weights for the equations. That next correction then serves as
the next step, with Broyden's update, for as long as the corrections shrink fast.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.options import require_limits
from fevms.algebra.sizes import quotient
from fevms.errors import (
    ConvergenceError,
    IncompatibleError,
    InputError,
    InputWarning,
    SingularError,
    SolverError,
    warn,
)
from fevms.parallel import anywhere
from fevms.solvers.convergence import SLOW, Convergence, Iterate, StepOutcome
from fevms.solvers.residuals import Residual

TOLERANCE, MAX_ITERATIONS = 1e-10, 100

_SLOW_WITHOUT_FACTORS = 0.02  # An iterative solve costs as much with an old Jacobian as with a new one.
_MOST_UPDATES = 12  # of Broyden's, each of which costs a vector and an inner product per step
_STALLED, _MOST_STALLS = 0.8, 4  # So many new Jacobians in a row, each with a contraction above this, fail.
_DECREASE = 0.1  # the share of the predicted decrease that a damped step must achieve
_LEAST_DAMPING, _MOST_BACKTRACKS = 1e-3, 40
_MOST_LEAPS = 2  # full steps that fail the monotonicity test, in one solve
_VANISHED = 1e-12  # A field that has shrunk by this much in one solve is tried at zero.
# A factorization costs about this many steps, as measured on flows: 6 in 2D, and 50 for 1e5 unknowns in 3D.
_FACTORIZATION_COST, _COST_GROWS_FROM = 6, 5000


@dataclass(frozen=True)
class _LineSearch:
    """The options of PETSc's SNES that apply here, from its database under the prefix `fevms_newton_`."""

    monitor: bool
    most_backtracks: int

    @classmethod
    def from_database(cls) -> _LineSearch:
        given = PETSc.Options("fevms_newton_").getAll()
        undamped = given.pop("snes_linesearch_type", "bt") in ("basic", "none")
        most = int(given.pop("snes_linesearch_max_it", _MOST_BACKTRACKS))
        if unused := sorted(given.keys() - {"snes_monitor"}):
            warn(InputWarning, f"Newton's method does not use these options: {', '.join(unused)}")
        return cls("snes_monitor" in given, 0 if undamped else most)


class Newton:
    """Solves F(x) = 0, again and again, and keeps the factorization of F′ while that pays.

    Args:
        residual: F. A linear one takes one step, and is factorized again when its matrix has changed.
        tolerance: The error to leave in each field, relative to that field's largest value.
        max_iterations: The number of steps after which a solve fails.

    Attributes:
        sizes: Measures states field by field.
        iterations: The number of steps of the last solve.
        error: The estimated relative error of the last solve. Round-off can keep it above the tolerance.
    """

    def __init__(
        self, residual: Residual, tolerance: float | None = None, max_iterations: int | None = None
    ) -> None:
        require_limits(tolerance, max_iterations)
        self.residual, self.sizes = residual, residual.unknowns.sizes
        self.tolerance, self.max_iterations = tolerance or TOLERANCE, max_iterations or MAX_ITERATIONS
        self.iterations, self.error = 0, 0.0
        self._convergence = Convergence(residual, self.sizes)
        self._jacobian = _KeptJacobian(residual)
        self._search = _LineSearch.from_database()
        self._history: list[Array] = []
        self._last: Array = np.zeros((residual.unknowns.layout.owned, 1))

    def operator_changed(self) -> None:
        """Make the next solve start with a new Jacobian. This saves steps; accuracy does not need it."""
        self._jacobian.is_stale = True

    def solve(
        self,
        guess: Array,
        *,
        shift: Array | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
    ) -> Array:
        """Return the solution with the present Dirichlet data. The residual's u need not hold it afterwards.

        Args:
            guess: The state to start from.
            shift: If given, F(x) = shift is solved, with the Dirichlet data that the guess has.
            tolerance, max_iterations: Take the place of the solver's own, for this solve.

        Raises:
            ConvergenceError: If the method does not converge from this guess.
            InputError: If F or F′ is not finite at the guess.
        """
        residual = self.residual
        x = residual.unknowns.free_part(guess) + residual.values() if shift is None else guess
        if residual.is_linear and shift is None:
            return self._solve_linear(x)
        self._convergence.restart(tolerance or self.tolerance)
        iteration = _Iteration(self._jacobian, self._convergence, self._search, self._history, shift)
        try:
            self._last, self.error = iteration.run(x, max_iterations or self.max_iterations)
        except SolverError as error:  # A Jacobian that is singular here need not be so at the solution.
            self.operator_changed()
            reason = "met a singular Jacobian" if isinstance(error, SingularError) else error.message
            raise ConvergenceError(f"at its step {iteration.count + 1}, Newton's method {reason}") from error
        self.iterations = iteration.count
        self._jacobian.charge(iteration.count)
        if shift is None:
            try:
                residual.require_compatible(*iteration.last_evaluated)
            except IncompatibleError as error:
                error.state = residual.on_fine(self._last)
                raise
        return self._last

    def predict(self, x: Array, value: Array) -> Array:
        """Return the full step from a state where F has this value. It also brings in the Dirichlet data.

        Data that were simply put into the state would make a layer one cell wide, and a poor Jacobian.
        """
        residual = self.residual
        self._jacobian.renew(x)
        gap = residual.values() - residual.unknowns.fixed_part(x)
        imbalance = value + residual.matrix.apply(gap)
        if residual.null_space is not None and all(mode.auxiliary for mode in residual.null_space.modes):
            residual.require_compatible(x + gap, imbalance)  # The divergence is linear, so this is final.
        if anywhere(residual.nesting.comm, gap.any()):
            self._history.append(self.sizes.norms([residual.removable(imbalance)])[0])
        return gap - residual.inverse.solve(imbalance)

    def pop_residuals(self) -> tuple[float, ...]:
        """Return the norms of the residual at each iterate since the last call, relative to the first.

        Each field's equations count by the size of their terms at the solution. In a series, the last
        correction of a solve is not followed by another residual.
        """
        history, self._history = np.array(self._history), []
        if not (history.any() and self._jacobian.exists):
            return (0.0,) * len(history)
        terms = self._jacobian.block_sizes() @ self.sizes.largest([self._last])[0]
        norms = np.hypot.reduce(history * quotient(1.0, np.maximum(terms, history[0])), axis=1)
        return tuple((norms / (norms[0] or 1)).tolist())

    def round_off(self, x: Array) -> Array:
        """Return a column that bounds, often generously, what round-off can change in a solution like x."""
        return self._convergence.round_off(x) if self._jacobian.exists else np.zeros_like(x)

    def _solve_linear(self, x: Array) -> Array:
        value = self.residual.evaluate(x)
        if self._jacobian.data_changed() or not self._jacobian.exists:
            self._jacobian.renew(x)
        self.residual.require_compatible(x, value)
        return x - self.residual.inverse.solve(value)


class _KeptJacobian:
    """The factorized Jacobian of a residual, and the account of what its age has cost."""

    def __init__(self, residual: Residual) -> None:
        self.residual, self.exists, self.is_stale = residual, False, True
        self._fewest, self._surplus, self._cost = np.inf, 0.0, float(_FACTORIZATION_COST)
        if residual.nesting.refinement.dimension == 3:  # N² operations against N^(4/3)
            self._cost *= max(1, residual.unknowns.layout.size / _COST_GROWS_FROM) ** (2 / 3)
        self._data: list[Array] | None = None
        self._blocks: Array | None = None

    def renew(self, x: Array) -> None:
        self.exists, self.is_stale, self._blocks = False, True, None
        self.residual.linearize(x)
        self.exists, self.is_stale, self._fewest, self._surplus = True, False, np.inf, 0.0

    def charge(self, steps: int) -> None:
        """Count a solve. A new Jacobian pays once the old one has cost as much in extra steps."""
        self._fewest = min(self._fewest, steps)
        self._surplus += steps - self._fewest
        self.is_stale |= self._surplus > (self._cost if self.residual.is_factorized else 0)

    def data_changed(self) -> bool:
        """Return whether a Constant, a Function or the mesh of the Jacobian differs from the last call."""
        form, nesting = self.residual.jacobian, self.residual.nesting
        data = [each.x.array for each in form.coefficients() if isinstance(each, fem.Function)]
        data += [*(each.value for each in form.constants()), nesting.fine.mesh.geometry.x]
        same = self._data is not None and all(map(np.array_equal, data, self._data))
        if changed := anywhere(nesting.comm, not same):
            self._data = [np.array(values) for values in data]
        return changed

    def block_sizes(self) -> Array:
        """Return how large the rows of each field become for values of size 1 in each field."""
        if self._blocks is None:
            unknowns, matrix = self.residual.unknowns, self.residual.matrix
            self._blocks = unknowns.sizes.of_blocks(lambda x: unknowns.free_part(matrix.apply(x)))
        return self._blocks


class _Iteration:
    """The state of one solve by Newton's method.

    Attributes:
        count: The number of steps taken.
        last_evaluated: The last state at which F was taken, and F there.
    """

    last_evaluated: tuple[Array, Array]

    def __init__(
        self,
        jacobian: _KeptJacobian,
        convergence: Convergence,
        search: _LineSearch,
        history: list[Array],
        shift: Array | None,
    ) -> None:
        self._jacobian, self._residual, self._convergence = jacobian, jacobian.residual, convergence
        self._sizes, self._search, self._history, self._shift = convergence.sizes, search, history, shift
        self.count = self._stalls = self._leaps = 0
        self._steps: list[Array] = []  # since the Jacobian was made or the solve began, for Broyden's update
        self._is_exact = False  # whether the Jacobian is that of the present state
        self._last_tiny = 0.0

    def run(self, x: Array, most: int) -> tuple[Array, float]:
        """Return the solution and its estimated relative error."""
        value = self._evaluate(x)
        if not anywhere(self._residual.nesting.comm, self._residual.unknowns.free_part(value).any()):
            if self._residual.series and self._jacobian.is_stale:
                with suppress(SingularError):  # Time steps use the Jacobian to estimate their error.
                    self._jacobian.renew(x)
            self._record(np.zeros_like(x))
            return x, 0.0
        now = self._linearized(x, value) if self._jacobian.is_stale else self._iterate(x, value)
        self._record(now.residual)
        self._largest = self._sizes.largest([x])[0]
        while self.count < most:
            after = self._tried(now, 1.0)
            progress = None if after is None else self._convergence.of_full_step(now, after, self._is_exact)
            self._monitor(progress)
            if after and progress and (progress.converged or self._is_at_hidden_round_off(now, progress)):
                return self._finished(after), float(progress.error.max())
            now = self._advanced(now, after, progress)
        raise ConvergenceError("had used up max_iterations")

    def _advanced(self, now: Iterate, after: Iterate | None, progress: StepOutcome | None) -> Iterate:
        """Return the next iterate, given the outcome of the full step."""
        residual = self._residual
        contraction = np.inf if progress is None else progress.contraction
        if after is not None and residual.has_constant_jacobian and self._is_exact:
            self._accept(after)  # Only switches make this nonlinear, and damping cannot help to cross one.
            return after
        descends = contraction < 1 - _DECREASE
        if not descends and not self._is_exact:
            return self._linearized(now.x, now.value)
        if after is None or not (descends or self._last_tiny or self._leap_wakes_a_field(progress)):
            after, contraction = self._damped(now, after, progress)
            progress = None
        if self._is_exact:
            self._stalls = self._stalls + 1 if contraction > _STALLED else 0
        if self._stalls >= _MOST_STALLS:
            raise ConvergenceError("stopped converging")
        self._accept(after)
        if (zeroed := self._with_vanished_fields_at_zero(after)) is not None:
            return zeroed
        slow = SLOW if residual.is_factorized else _SLOW_WITHOUT_FACTORS
        if progress is None or progress.stagnant or contraction > slow or len(self._steps) >= _MOST_UPDATES:
            return self._linearized(after.x, after.value)
        return self._updated(now, after, progress.weights)

    def _damped(
        self, now: Iterate, full: Iterate | None, progress: StepOutcome | None
    ) -> tuple[Iterate, float]:
        """Return a part of the step that passes the monotonicity test, and its contraction."""
        if progress is None:
            weights = quotient(
                1.0 * self._sizes.primary, self._sizes.largest([now.x, now.correction]).max(axis=0)
            )
        else:
            weights = progress.weights
        damping, contraction = 1.0, np.inf if progress is None else progress.contraction
        for _ in range(self._search.most_backtracks):
            # The least value of the parabola 1 − λ + cλ² through the last trial, within a half and a tenth.
            damping *= float(np.clip(damping / (2 * (contraction - 1 + damping)), 0.1, 0.5))
            after = self._tried(now, damping)
            contraction = np.inf if after is None else self._convergence.contraction(now, after, weights)
            if after is not None and contraction < 1 - _DECREASE * damping:
                return after, contraction
            if damping < _LEAST_DAMPING and contraction < 2:
                break
        # No part of the step helps, as at a kink of F. The whole of it may land beyond that.
        if full is None or (self._leaps >= _MOST_LEAPS and self._search.most_backtracks):
            raise ConvergenceError("found no step that brings it nearer to a solution")
        self._leaps += 1
        return full, np.inf if self._search.most_backtracks else 0.0

    def _leap_wakes_a_field(self, progress: StepOutcome | None) -> bool:
        """Return whether to take a full step that serves one field well, though another's correction grows.

        A field that the first one drives may have been all but zero, and is then no measure of progress.
        """
        leaps = progress is not None and self._leaps < _MOST_LEAPS and bool((progress.rates < SLOW).any())
        self._leaps += leaps
        return leaps

    def _is_at_hidden_round_off(self, now: Iterate, progress: StepOutcome) -> bool:
        """Return whether two exact steps in a row were tiny, and neither shrank nor grew."""
        if not self._is_exact:
            return False
        stuck = (progress.contraction > _STALLED or progress.stagnant) and self._convergence.is_tiny(now)
        size = float((self._sizes.largest([now.correction])[0] * progress.weights).max()) if stuck else 0.0
        last, self._last_tiny = self._last_tiny, size
        return stuck and size <= 2 * last

    def _with_vanished_fields_at_zero(self, now: Iterate) -> Iterate | None:
        """Return the iterate with zero for the fields that tend to it, if that lowers their residual.

        Such a field never gets a small relative error, short of underflow.
        """
        size = self._sizes.largest([now.x])[0]
        self._largest = np.maximum(self._largest, size)
        vanished = (size > 0) & (size < _VANISHED * self._largest)
        if not vanished.any():
            return None
        self._largest[vanished] = 0
        x = now.x - self._residual.unknowns.free_part(now.x * self._sizes.spread(vanished))
        try:
            value = self._evaluate(x)
        except InputError:
            return None
        before, after = self._sizes.largest([now.residual, self._residual.removable(value)])
        if (after[vanished] > before[vanished]).any():
            return None
        self._steps, self._is_exact = [], False
        return self._iterate(x, value)

    def _updated(self, before: Iterate, after: Iterate, weights: Array) -> Iterate:
        """Return the iterate with its correction improved by what the last step has shown of F′."""
        if not self._steps:
            self._metric = self._sizes.spread(weights)
        self._steps.append(before.correction)
        self._is_exact = False
        share = self._share(after.correction, before.correction)
        return replace(after, correction=after.correction / (1 - share))

    def _share(self, vector: Array, step: Array) -> float:
        """Return the coefficient of a vector's projection on an earlier step."""
        scaled = self._metric * step
        products = np.array([np.vdot(self._metric * vector, scaled), np.vdot(scaled, scaled)])
        along, square = self._residual.nesting.comm.allreduce(products)
        return float(along / square) if square else 0.0

    def _tried(self, now: Iterate, damping: float) -> Iterate | None:
        """Return the iterate after this part of the step, or None if F or its correction is not finite."""
        x = now.x - damping * now.correction
        try:
            with np.errstate(all="ignore"):
                after = self._iterate(x, self._evaluate(x))
                correction = after.correction
                for earlier, later in zip(self._steps, [*self._steps, now.correction][1:], strict=True):
                    correction = correction + self._share(correction, earlier) * later
        except (InputError, SolverError):
            return None
        finite = not anywhere(self._residual.nesting.comm, not np.isfinite(correction).all())
        return replace(after, correction=correction) if finite else None

    def _finished(self, last: Iterate) -> Array:
        """Return the state after the correction that measured the error, which makes that smaller still."""
        self._accept(last)
        x = last.x - last.correction
        if not self._residual.series:
            try:
                self._record(self._residual.removable(self._evaluate(x)))
            except InputError:  # A value of zero, as under a root, was overshot by round-off.
                return last.x
        return x

    def _linearized(self, x: Array, value: Array) -> Iterate:
        try:
            self._jacobian.renew(x)
        except InputError as error:
            if not self.count:
                raise
            raise ConvergenceError("met a Jacobian that is not finite") from error
        self._steps, self._is_exact = [], True
        return self._iterate(x, value)

    def _iterate(self, x: Array, value: Array) -> Iterate:
        return Iterate(x, value, self._residual.removable(value), self._residual.inverse.solve(value))

    def _evaluate(self, x: Array) -> Array:
        with np.errstate(all="ignore"):  # Values that are not finite raise InputError.
            value = self._residual.evaluate(x)
        self.last_evaluated = x, value
        return value if self._shift is None else value - self._shift

    def _accept(self, after: Iterate) -> None:
        self.count += 1
        report.count("Newton steps")
        self._record(after.residual)

    def _monitor(self, progress: StepOutcome | None) -> None:
        line = f"Newton step {self.count + 1} with {'a new' if self._is_exact else 'an old'} Jacobian: "
        if progress is None:
            line += "not finite"
        else:
            line += f"contraction {progress.contraction:.2g}, relative error {progress.error.max():.1e}"
        report.logger.debug(line)
        if self._search.monitor:
            PETSc.Sys.Print(line, comm=self._residual.unknowns.layout.comm)

    def _record(self, residual: Array) -> None:
        with np.errstate(over="ignore"):
            self._history.append(self._sizes.norms([residual])[0])
