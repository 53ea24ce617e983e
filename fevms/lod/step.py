"""A time step on the coarse space, whose fine fields are computed when they are first asked for."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_function
from fevms.green.solution import Solution
from fevms.report import Report
from fevms.scales.nesting import Nesting


class Recovered(NamedTuple):
    """The fine coefficients of the total and of its rate of change, and the total's estimated error."""

    total: Array
    rate: Array
    estimate: float


class CoarseStep(Solution):
    """All ranks must ask for a fine field together."""

    _nesting: Nesting
    _coefficients: Array
    _recovered: Callable[[], Recovered]

    def __init__(
        self, nesting: Nesting, time: float, resolved: Array, recover: Callable[[], Recovered]
    ) -> None:
        vars(self).update(  # a Solution is frozen
            resolved=to_function(nesting.coarse, resolved, "resolved"),
            time=time,
            report=Report(routes=["closure on patches, in steps on the coarse space"]),
            _nesting=nesting,
            _coefficients=resolved,
            _recovered=cache(recover),
        )

    def __repr__(self) -> str:
        return f"<Solution of a closure's step to t = {self.time:g}>"

    @cached_property
    def total(self) -> fem.Function:
        """ū + u′."""
        return to_function(self._nesting.fine, self._recovered().total, "total")

    @cached_property
    def unresolved(self) -> fem.Function:
        """u′."""
        difference = self._nesting.difference(self._recovered().total, self._coefficients)
        return to_function(self._nesting.fine, difference, "unresolved")

    @cached_property
    def rate(self) -> fem.Function:
        """∂u/∂t in the fine space, as the step has it."""
        return to_function(self._nesting.fine, self._recovered().rate, "rate")

    @property
    def estimate(self) -> float:
        """The estimated relative L² distance of the total from a fine run with the same steps."""
        return self._recovered().estimate
