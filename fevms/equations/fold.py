"""How strong a source that depends on u can be before the steady solutions end.

The general continuation knows no sources, so its share of the way is not the strength of one.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem

from fevms.equations.first_guess import one_halving_less
from fevms.equations.forms import Forms
from fevms.errors import InputError, NoSolutionError, SingularError, SolverError
from fevms.scales.scales import Scales
from fevms.solvers.continuation import solve_from
from fevms.solvers.newton import Newton, Stalled
from fevms.solvers.nonlinear import solve_nonlinear
from fevms.solvers.residuals import Residual, assign

_TOLERANCE, _MOST_STEPS, _MOST_ATTEMPTS = 1e-6, 12, 60
_LEAST_ADVANCE, _LEAST_START = 1e-3, 1e-7


class Fold:
    """Follows the failures of one steady problem, which `write` puts on any fine space."""

    def __init__(self, write: Callable[[Scales], Forms]) -> None:
        self._write = write
        self._shares: list[float] = []
        self._verdict: SolverError | None = None

    def retry(self, scales: Scales) -> fem.Function | None:
        """The solution on a coarser space, if any. Two that end at one strength speak for the finer ones."""
        if self._verdict is not None:
            raise self._verdict
        forms = self._quietly(scales)
        try:
            return solve_nonlinear(*forms.problem, tolerance=_TOLERANCE).total
        except SolverError:
            return forms.u if self._follow(forms) == 1 else None

    def raise_source(self, forms: Forms, error: SolverError) -> None:
        """After a failure, put the solution roughly into `forms.u`, or say how far the source got."""
        if isinstance(error, NoSolutionError | SingularError):
            raise error
        if not self._shares and (coarser := one_halving_less(forms.scales)) is not None:
            with suppress(InputError):
                self._follow(self._quietly(coarser))
        if (share := self._follow(forms)) < 1:
            doubt = SolverError(
                f"{_ended(forms, share)}. The problem may have none beyond that, as past a fold; or it needs "
                "a better first guess or a finer fine space."
            )
            raise (doubt if share else error) from None

    def _quietly(self, scales: Scales) -> Forms:
        with warnings.catch_warnings(action="ignore"):
            return self._write(scales)

    def _follow(self, forms: Forms) -> float:
        """The greatest share. Raises NoSolutionError if the space before had it too, clearly below 1."""
        self._shares.append(share := _greatest_share(forms))
        moved = abs(share - self._shares[-2]) if len(self._shares) > 1 else 1.0
        if moved < 0.02 * share and 1 - share > 5 * max(moved, _LEAST_ADVANCE):
            self._verdict = NoSolutionError(
                f"{_ended(forms, share)}, on two fine spaces alike. The problem seems to have none beyond "
                "that, as past a fold. Weaken the source, or give a first guess on another branch."
            )
            raise self._verdict
        return share


def _ended(forms: Forms, share: float) -> str:
    return (
        f"no solution was found. Continuation raised {forms.terms.values['source'].name} from zero, and got "
        f"{100 * share:.3g}% of the way to its full strength"
    )


def _greatest_share(forms: Forms) -> float:
    """Raise the source from zero while a solution follows. If it reaches 1, u holds that; else u stays."""
    (F, u, projector), source = forms.problem, ufl.Form(forms.L.integrals_by_type("cell"))
    lacking, given = fem.Constant(u.function_space.mesh, 1.0), u.x.array.copy()
    reached, advance, slope = 0.0, 0.25, np.zeros(1)
    try:
        residual = Residual(F + lacking * source, u, projector, "direct", None, None)
        newton = Newton(residual, _MOST_STEPS)
        x = solve_from(newton, residual.state(), _TOLERANCE)
        for _ in range(_MOST_ATTEMPTS):
            target = min(reached + advance, 1.0)
            lacking.value, newton.stale, newton.weighed = 1 - target, True, False
            try:
                found = newton.solve(x + (target - reached) * slope, _TOLERANCE)
            except Stalled:
                if (advance := (target - reached) / 3) < max(_LEAST_ADVANCE * reached, _LEAST_START):
                    break
                continue
            x, slope, reached = found, (found - x) / (target - reached), target
            if reached == 1:
                assign(u, residual.on_fine(x))
                return reached
    except (InputError, SolverError):  # without its source, the problem has no solution to start from
        reached = 0.0
    u.x.array[:] = given
    return reached
