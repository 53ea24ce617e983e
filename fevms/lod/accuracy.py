"""Estimates how far one pass leaves ū and the total from the fine solution, and warns if that is far."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fevms.algebra.arrays import Array
from fevms.errors import AccuracyWarning, InputError, warn
from fevms.lod.cells import CondensedCells
from fevms.lod.iteration import Iteration, better_projector, spread
from fevms.lod.local_green import LocalGreen

# The estimates hold to a factor of about 2, and an error of 1 % should not pass unnoticed in ū.
POOR_RESOLVED, POOR_TOTAL = 5e-3, 1e-2
_POOR_ENERGY = 0.1
_PLAINLY_WRONG = 0.1  # An estimate above this draws the warning anyway, and needs no confirming.
# Beyond either, one more pass may show only a small part of the error.
_BLINDING_CONTRAST, _BLINDING_CANCELLATION = 900, 9


class Errors(NamedTuple):
    """The relative errors of ū and of the total in L², and of the total in energy."""

    resolved: float
    total: float | None = None
    energy: float = 0.0


class Estimator:
    """Estimates errors, as the change that one more pass would make.

    A pass sees the difference between two channels that share coarse cells only as about 4/contrast of what
    it is, and near a resonance it misses the resonant mode. Then an estimate is confirmed by iterating.
    """

    def __init__(self, iteration: Iteration) -> None:
        self.iteration, self._norms, self._cells = iteration, iteration.norms, iteration.green.cells

    def errors(self, load: Array, total: Array, resolved: Array, of_total: bool) -> Errors:
        """Return the errors of a pass. Those of the total need patch solves, so they must be asked for."""
        cells, equation = self._cells, self.iteration.equation
        residual, prolong = load - cells.matrix.apply(total), cells.nesting.transfer.prolong

        def of_resolved(change: Array) -> float:
            return self._norms.relative(prolong(change), prolong(resolved))

        coarse = of_resolved(equation.inverse.solve(equation.tested(residual)))
        resonance = _BLINDING_CONTRAST * self._norms.cancellation(total) / _BLINDING_CANCELLATION
        blindness = max(self._contrast, resonance)
        if coarse < _PLAINLY_WRONG and blindness >= _BLINDING_CONTRAST and self._can_confirm:
            change = self._near.correction(residual, total, 4 * POOR_RESOLVED / blindness)
            coarse = of_resolved(cells.functionals.project(change))
        elif of_total:
            change = self._near.one_pass(residual)
        if not of_total:
            return Errors(coarse)
        return Errors(coarse, self._norms.relative(change, total), self._norms.in_energy(change, total))

    @cached_property
    def _near(self) -> Iteration:
        """The iteration on patches of one layer, which tells an error's size at little cost."""
        own = self.iteration
        if own.green.layers == 1:
            return own
        return Iteration(LocalGreen(self._cells, 1), own.equation, own.norms)

    @cached_property
    def _contrast(self) -> float:
        diagonals = np.abs(self._cells.matrix.blocks.diagonal(axis1=1, axis2=2)).max(axis=1)
        return spread(self._cells.nesting.comm, diagonals[diagonals > 0])

    @cached_property
    def _can_confirm(self) -> bool:
        try:
            self._near.green.keep()
        except InputError:
            warn(
                AccuracyWarning,
                "at a high contrast or near a resonance, the closure's truncation error can be far larger "
                "than its estimate, and there is too little memory to confirm that. Use more coarse cells.",
            )
            return False
        return True


def warn_if_poor(cells: CondensedCells, layers: int, errors: Errors) -> None:
    """Warn of large estimated errors. If that of ū + u′ is not known, ū's is a uniform source's."""
    findings, (of_resolved, of_total, in_energy) = [], errors
    if of_resolved > POOR_RESOLVED:
        source = ", for a uniform source" if of_total is None else ""
        findings.append(f"ū is about {of_resolved:.1e} from Pu{source}")
    if of_total is not None and of_total > POOR_TOTAL:
        findings.append(f"the total ū + u′ is about {of_total:.1e} from the fine solution")
    elif in_energy > _POOR_ENERGY:
        findings.append(f"the gradient of the total, which gives the fluxes, is about {in_energy:.1e} off")
    if findings:
        warn(
            AccuracyWarning,
            f"the closure's truncation error is large: {', and '.join(findings)}, relative. "
            f"Give the solver a tolerance to iterate to, or raise layers from {layers}"
            f"{better_projector(cells)}.",
        )
