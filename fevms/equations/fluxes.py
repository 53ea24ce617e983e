"""What passes through a part of the boundary, taken from the residual so that it is conserved.

Let q be the flux as the solution shows it: the data on a natural condition, a gradient on an essential
one. The residual r at a fixed unknown is the true flux tested with its basis function φ. So a part gets
∫q over it, and its share of what is left, r − ∫qφ, at each of its fixed unknowns. The shares of an unknown
add up to 1, which makes the sum over all parts exact. Where parts meet, only that small rest is divided.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import ufl

from fevms.algebra.arrays import Array, Mask
from fevms.equations.terms import Terms
from fevms.green.solution import Solution
from fevms.scales.formula import Expr

_NEGLIGIBLE_TRUNCATION = 1e-7


class Fluxes:
    """Prepared once for some parts, which are masks of coarse facets.

    Args:
        densities: q on the facets of each condition.
        essential: The indices of the conditions that fix unknowns of u.
    """

    def __init__(
        self, terms: Terms, parts: Sequence[Mask], densities: Sequence[Expr], essential: list[int]
    ) -> None:
        self._terms, self._densities = terms, densities
        self._shown = [self._tested(part) for part in parts]
        fixed = np.isin(terms.equation.partition.holder, essential)
        self._shown_where_fixed = self._tested(fixed) if essential else None
        whole = np.maximum(self._counts(fixed), 1)
        self._shares = [self._counts(fixed & part) / whole for part in parts]

    def __call__(self, residual: ufl.Form) -> list[Array]:
        """The flux through each part, by component."""
        nodes, load = self._terms.nodes, self._terms.scales.nesting.load
        rest: Array | float = 0.0
        if self._shown_where_fixed is not None:
            rest = (load(residual) - load(self._shown_where_fixed))[:, 0]
        return [
            nodes.sums(load(shown)[:, 0] + share * rest)
            for shown, share in zip(self._shown, self._shares, strict=True)
        ]

    def _tested(self, facets: Mask) -> ufl.Form:
        """∫qv over some coarse facets. All such forms share one compiled kernel."""
        ds, v = self._terms.ds_over(facets), self._terms.of(ufl.TestFunction(self._terms.scales.fine))
        return sum((ufl.inner(q, v) * ds(index) for index, q in enumerate(self._densities)), ufl.Form([]))

    def _counts(self, facets: Mask) -> Array:
        return 1.0 * self._terms.nodes.counts(self._terms.ds_over(facets).subdomain_data().indices)


def is_cut_off(solution: Solution) -> bool:
    """Whether a closure's patches have cut off enough of u′ to show in fluxes, which magnify that."""
    return (solution.estimate or 0.0) > _NEGLIGIBLE_TRUNCATION


def warn_of_truncation(remedy: str) -> None:
    warnings.warn(
        'fluxes and forces from one pass of the method "local" do not balance, and can be many times further '
        f"off than the solution is. {remedy} to get them right.",
        stacklevel=3,
    )
