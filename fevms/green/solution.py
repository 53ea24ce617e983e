"""A solution, split into its two scales."""

from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from fevms import report as reports
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_function
from fevms.report import Report
from fevms.scales.nesting import Nesting


@dataclass(frozen=True)
class Solution:
    """The two scales of a solution.

    Attributes:
        resolved: ū = Pu, in the coarse space.
        unresolved: u′, on the fine mesh; discontinuous if ū is.
        total: ū + u′, in the fine space.
        residuals: For an iteration, the relative residual before the first step and after each.
        truncation: For "local", the estimated relative L² distance of ū from Pu.
        time: For a time step, the time that it reached.
        estimate: If the fine space was chosen for a tolerance, the estimated relative error.
        report: The routes, fallbacks, sizes and times of the solve.
    """

    resolved: fem.Function
    unresolved: fem.Function
    total: fem.Function
    residuals: tuple[float, ...] = ()
    truncation: float | None = None
    time: float | None = None
    estimate: float | None = None
    report: Report = field(default_factory=Report, compare=False)

    def __repr__(self) -> str:
        coarse, fine = (u.function_space.dofmap for u in (self.resolved, self.total))
        sizes = [dofmap.index_map.size_global * dofmap.index_map_bs for dofmap in (coarse, fine)]
        facts = ["ū on {:,} unknowns, u′ on {:,}".format(*sizes)]
        if self.residuals:
            facts.append(f"{self.iterations} iterations")
        numbers = {"time": self.time, "estimated error": self.estimate, "truncation": self.truncation}
        facts += [f"{name} {value:.3g}" for name, value in numbers.items() if value is not None]
        return f"<Solution: {'; '.join(facts + self.report.routes)}>"

    @property
    def iterations(self) -> int:
        """The number of steps that an iterative method took."""
        return max(len(self.residuals) - 1, 0)


def split_solution(nesting: Nesting, total: Array, resolved: Array, **facts: Any) -> Solution:
    """Return the Solution with these fine and coarse coefficients; `facts` are its further attributes."""
    reports.size("coarse unknowns", nesting.transfer.coarse.layout.size)
    reports.size("fine unknowns", nesting.dofs.layout.size)
    return Solution(
        to_function(nesting.coarse, resolved, "resolved"),
        to_function(nesting.holder, nesting.difference(total, resolved), "unresolved"),
        to_function(nesting.fine, total, "total"),
        **facts,
    )
