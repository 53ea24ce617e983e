"""Continuation: from a problem that is solved to the wanted one, through a family of problems between them.

One loop chooses the steps along the family's parameter. The families are the data, the strength of a source
and a pseudo-time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array
from fevms.algebra.sizes import quotient
from fevms.errors import ConvergenceError, IncompatibleError, InputError, SingularError
from fevms.parallel import anywhere
from fevms.solvers.newton import Newton
from fevms.solvers.residuals import assign, default_mass

_ON_THE_WAY = 1e-3  # the tolerance of the states before the last
_MOST_NEWTON_STEPS = 20  # for such a state; a shorter step along the path is cheaper than more of them
_QUICK = 6  # A state that takes no more Newton steps than this lets the next step grow faster.
_GROWTH, _FAST_GROWTH, _SHRINKAGE = 1.5, 3.0, 3.0
LEAST_ADVANCE = 1e-3  # of the way so far; a path that needs shorter steps has ended
_LEAST_START = 1e-7  # of the first step
_MOST_ATTEMPTS = 200
_FOLD_SLOPE = 5  # times the mean slope. At a distance d from a fold, that ratio is about 1/(2√d).
_SMALL_MOVE = 0.1  # of a field's norm; after a first step below this, the Jacobian of the guess still serves
_SETTLING = 1e-2  # the relative change in a step of pseudo-time from which Newton's method is tried
_SHIFTS = 100.0 ** np.arange(-15, 16)  # constants to try, wide enough for any units


class PathEndedError(ConvergenceError):
    """Continuation could not go on.

    Attributes:
        reached: The value of the parameter up to which it found solutions.
        at_fold: Whether the path had become as steep as it is just before it turns back.
    """

    reached = 0.0
    at_fold = False


class SourceTooStrongError(PathEndedError):
    """Solutions were found only up to a share of a source's strength."""


class _Path(ABC):
    """A family of problems, whose parameter runs from 0 to `end`."""

    end, counted_as, error = 1.0, "continuation steps", PathEndedError

    def __init__(self, newton: Newton) -> None:
        self._newton = newton

    def follow(self, x: Array, slope: Array, width: float) -> Array:
        """Return the wanted solution, given the state and its derivative at 0 and the first step's width."""
        start, reached, least, may_grow = x, 0.0, _LEAST_START * width, True
        reason = f"{_MOST_ATTEMPTS} steps did not suffice"
        for _ in range(_MOST_ATTEMPTS):
            target = min(reached + width, self.end)
            width = target - reached
            self._newton.operator_changed()
            try:
                found = self._solve(x, x + width * slope, target, width)
            except (ConvergenceError, InputError) as error:
                width, may_grow = width / _SHRINKAGE, False
                if width < max(LEAST_ADVANCE * reached, least):
                    reason = error.message
                    break
                continue
            report.count(self.counted_as)
            if (solution := self._wanted(x, found, target)) is not None:
                return solution
            x, slope, reached = found, (found - x) / width, target
            if may_grow:
                width *= _FAST_GROWTH if self._newton.iterations <= _QUICK else _GROWTH
            may_grow = True
        ended = self.error(self._failure(reached, reason))
        last, mean = self._newton.sizes.largest([reached * slope, x - start], primary=True)
        ended.reached, ended.at_fold = reached, bool((quotient(last, mean) > _FOLD_SLOPE).any())
        raise ended

    @abstractmethod
    def _solve(self, last: Array, predicted: Array, target: float, width: float) -> Array:
        """Return the state at the parameter `target`, which lies `width` beyond that of the last state."""

    @abstractmethod
    def _failure(self, reached: float, reason: str) -> str:
        """Return the message for a path that ends early."""

    def _wanted(self, last: Array, found: Array, target: float) -> Array | None:
        """Return the solution of the wanted problem, if the path has come to it."""
        return found if target == self.end else None

    def _roughly(self, guess: Array, shift: Array | None = None) -> Array:
        most = min(self._newton.max_iterations, _MOST_NEWTON_STEPS)
        return self._newton.solve(guess, shift=shift, tolerance=_ON_THE_WAY, max_iterations=most)


class _Data(_Path):
    """F(x) = (1 − s)F(x₀), with the Dirichlet data s of the way from those of x₀ to the problem's.

    From rest this raises sources and boundary data together, which for a flow raises the Reynolds number.
    """

    def __init__(self, newton: Newton, first_value: Array) -> None:
        super().__init__(newton)
        self._first_value = first_value

    def _solve(self, last: Array, predicted: Array, target: float, width: float) -> Array:
        if target == 1:
            return self._newton.solve(predicted)
        return self._roughly(predicted, (1 - target) * self._first_value)

    def _failure(self, reached: float, reason: str) -> str:
        return (
            f"no solution was found. Continuation got {reached:.1%} of the way, and no further ({reason}): "
            "it removed that share of the first guess's residual. The problem may have no solution, as past "
            "a fold; or it needs a better first guess or a finer fine space."
        )


class _Source(_Path):
    """F(x) + (1 − s) source(x) = 0, where F has the term −source."""

    error = SourceTooStrongError

    def __init__(self, steady: Newton, source: ufl.Form, name: str) -> None:
        residual, self._steady, self._name = steady.residual, steady, name
        self._lacking = fem.Constant(residual.nesting.fine.mesh, 1.0)
        weakened = residual.of_form(residual.form + self._lacking * source)
        super().__init__(Newton(weakened, None, steady.max_iterations))

    def start(self, guess: Array) -> Array:
        """Return the solution without the source."""
        return solve_from(self._newton, guess)

    def _solve(self, last: Array, predicted: Array, target: float, width: float) -> Array:
        self._lacking.value = 1 - target
        found = self._roughly(predicted)
        self._steady.operator_changed()
        return self._steady.solve(found) if target == 1 else found

    def _failure(self, reached: float, reason: str) -> str:
        return (
            f"no solution was found. Continuation raised {self._name} from zero, and got "
            f"{100 * reached:.3g}% of the way to its full strength. The problem may have none beyond that, "
            "as past a fold; or it needs a better first guess or a finer fine space."
        )


class _PseudoTime(_Path):
    """Backward Euler steps toward the steady state, which get past a fold or a singular first Jacobian."""

    end, counted_as = np.inf, "pseudo-time steps"

    def __init__(self, steady: Newton) -> None:
        residual, self._steady = steady.residual, steady
        self._mass = default_mass(residual.form, residual.functionals)
        self._rate, self._past = fem.Constant(residual.nesting.fine.mesh, 0.0), residual.u.copy()
        change = self._rate * (residual.u - self._past)
        inertia = ufl.replace(self._mass, {self._mass.arguments()[1]: change})
        super().__init__(Newton(residual.of_form(residual.form + inertia), None, steady.max_iterations))
        self._sign, self._last_change = 1, 0.0

    def first_width(self, x: Array) -> float:
        """Return the time in which F would change x by its own size, and turn time so that F dissipates."""
        residual = self._steady.residual
        nesting, unknowns = residual.nesting, residual.functionals.fine
        assign(residual.u, residual.on_fine(x))
        primary = unknowns.free_part(1.0 * ~unknowns.auxiliary[:, None])
        rough = primary * np.random.default_rng(nesting.comm.rank).standard_normal(primary.shape)
        stiffness = float(np.vdot(rough, nesting.matrix(residual.jacobian).apply(rough)))
        self._sign = -1 if nesting.comm.allreduce(stiffness) < 0 else 1
        loads = [primary * nesting.load(residual.form), nesting.matrix(self._mass).apply(primary)]
        (force, mass), size = self._steady.sizes.norms(loads), self._steady.sizes.largest([x])[0]
        return float(1 / (quotient(force, np.where(size > 0, size, 1) * mass).max() or 1))

    def _solve(self, last: Array, predicted: Array, target: float, width: float) -> Array:
        self._rate.value = self._sign / width
        assign(self._past, self._steady.residual.on_fine(last))
        return self._roughly(last)

    def _wanted(self, last: Array, found: Array, target: float) -> Array | None:
        change, before = self._steady.sizes.relative(found - last, found), self._last_change
        self._last_change = change
        if change <= min(_SETTLING, before):
            self._steady.operator_changed()
            with suppress(ConvergenceError):
                return self._steady.solve(found)
        return None

    def _failure(self, reached: float, reason: str) -> str:
        return f"no solution was found: steps in a pseudo-time did not settle ({reason})"


def solve_from(newton: Newton, *guesses: Array) -> Array:
    """Return a solution by Newton's method from the first guess that leads to one, with continuation."""
    return first_success(("another first guess", partial(_from_guess, newton, guess)) for guess in guesses)


def in_pseudo_time(newton: Newton, guess: Array) -> Array:
    """Return the steady state that steps in a pseudo-time lead to."""
    residual, path = newton.residual, _PseudoTime(newton)
    x = residual.unknowns.free_part(guess) + residual.values()
    return path.follow(x, np.zeros_like(x), path.first_width(x))


def raising_source(newton: Newton, guess: Array, source: ufl.Form, name: str) -> Array:
    """Return the solution that follows a source as it is raised from zero."""
    path = _Source(newton, source, name)
    x = path.start(guess)
    return path.follow(x, np.zeros_like(x), 0.25)


def first_success(routes: Iterable[tuple[str, Callable[[], Array]]]) -> Array:
    """Return the result of the first of some named routes that succeeds.

    If all fail, the error is one that tells how strong a source may be, or else that of the first route.
    """
    errors: list[ConvergenceError | InputError | SingularError] = []
    for name, route in routes:
        if errors:
            report.fallback(f"to {name}: {errors[-1].message}")
        try:
            return route()
        except IncompatibleError as error:
            if not errors:
                raise
            errors.append(error)
        except (ConvergenceError, InputError, SingularError) as error:
            errors.append(error)
    raise next((e for e in errors if isinstance(e, SourceTooStrongError) and e.reached), errors[0])


def _from_guess(newton: Newton, guess: Array) -> Array:
    residual = newton.residual
    if residual.is_linear:
        return newton.solve(guess)
    value, gap = residual.evaluate(guess), residual.values() - residual.unknowns.fixed_part(guess)
    if not anywhere(residual.nesting.comm, gap.any() or residual.unknowns.free_part(value).any()):
        return newton.solve(guess)  # The guess is the solution, though F′ may be singular there.
    x, value, tangent = _regular_start(newton, guess, value)
    try:
        if not anywhere(residual.nesting.comm, gap.any()):
            return newton.solve(x)  # With no data to bring in, even the first step can be damped.
        moved, size = newton.sizes.norms([tangent, x])[:, newton.sizes.primary]
        if (moved > _SMALL_MOVE * size).any():
            newton.operator_changed()
        return newton.solve(x + tangent)
    except (ConvergenceError, InputError) as error:
        report.fallback(f"to continuation from the first guess: {error.message}")
    return _Data(newton, value).follow(x, tangent, 1 / _SHRINKAGE)


def _regular_start(newton: Newton, guess: Array, value: Array) -> tuple[Array, Array, Array]:
    """Return the guess, F there and the first step. The guess is moved if F′ is singular only there."""
    residual, singular = newton.residual, None

    def is_regular() -> bool:
        return residual.null_space is None or all(mode.auxiliary for mode in residual.null_space.modes)

    try:
        tangent = newton.predict(guess, value)
        if is_regular():
            return guess, value, tangent
    except IncompatibleError:
        raise
    except SingularError as error:
        singular = error
    for moved in _moved_by_constants(newton, guess, value):
        with suppress(InputError, SingularError):
            moved_value = residual.evaluate(moved)
            tangent = newton.predict(moved, moved_value)
            if is_regular():
                return moved, moved_value, tangent
    if singular is not None:
        raise SingularError(
            f"at the first guess {singular.message} Or give another first guess."
        ) from singular
    return guess, value, newton.predict(guess, value)


def _moved_by_constants(newton: Newton, guess: Array, value: Array) -> Iterator[Array]:
    """Yield the guess with constants added to its primary fields: those that balance F, then typical ones."""
    residual, sizes = newton.residual, newton.sizes
    typical, balanced = sizes.largest([guess, residual.values()]).max(axis=0), guess
    for chosen in np.eye(len(sizes.primary))[sizes.primary]:
        constant = residual.unknowns.free_part(sizes.spread(chosen))
        balanced = balanced + constant * _balancing_shift(newton, balanced, constant)
    if anywhere(residual.nesting.comm, (balanced != guess).any()):
        yield balanced
    yield balanced + residual.unknowns.free_part(
        sizes.spread(np.where(typical > 0, typical, 1) * sizes.primary)
    )


def _balancing_shift(newton: Newton, x: Array, constant: Array) -> float:
    """Return about the multiple of a constant at which F changes its sign against it, or 0 if none does."""
    residual = newton.residual

    def net_sign(shift: float) -> float:
        """Return the sign of the sum of F's rows, 0 if they cancel, and NaN if they are not finite."""
        try:
            with np.errstate(all="ignore"):
                rows = constant * residual.evaluate(x + shift * constant)
        except InputError:
            return np.nan
        net, whole = residual.nesting.comm.allreduce(np.array([rows.sum(), np.abs(rows).sum()]))
        return float(np.sign(net)) if abs(net) > 1e-10 * whole else 0.0

    if not (first := net_sign(0.0)):
        return 0.0
    for shifts in (_SHIFTS, -_SHIFTS):
        high = next((shift for shift in shifts if net_sign(shift) != first), 0.0)
        low = high / 100
        for _ in range(10 if high else 0):  # bisection, which leaves half a percent
            middle = np.sign(high) * np.sqrt(low * high)
            low, high = (middle, high) if net_sign(middle) == first else (low, middle)
        if high and net_sign(2 * high) == -first:
            return float(high)
    return 0.0
