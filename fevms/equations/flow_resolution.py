"""Tells from a flow's own velocity whether the fine space resolves it."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from fevms.equations.checks import require, sampled
from fevms.equations.terms import Terms
from fevms.parallel import failing_together
from fevms.scales.elements import parts
from fevms.scales.formula import Expr

# Roughness times degree. At this value, driven cavities of degree 2 and 4 are off by about 1 % in L²: by
# less with a smooth lid, and by up to 3 % with one that jumps at the corners.
_UNRESOLVED = 0.01


@dataclass(frozen=True)
class Resolution:
    """What the fine cells showed.

    Attributes:
        peclet: The largest |u|h/(2νp) of a fine cell.
        roughness: The share of the velocity that lies in the cells' highest degree, where that number is
            above 1. A flow that is smooth on the scale of the cells has little there, however fast it is.
        degree: The velocity's.
    """

    peclet: float
    roughness: float
    degree: int

    def doubts(self, refine: int) -> list[str]:
        """Why the fine space may be too coarse, after `refine` halvings."""
        if self.roughness * self.degree <= _UNRESOLVED:
            return []
        return [
            "the fine space is too coarse for this flow: the cell Péclet number |u|h/(2νp) reaches "
            f"{self.peclet:.3g}, and {self.roughness:.1%} of the velocity wiggles at the scale of the fine "
            f"cells. Set refine = {refine + 1} or more, raise the degree, or give a tolerance."
        ]


def resolution(terms: Terms, excused: tuple[Expr, ...]) -> Resolution:
    """Refuse coefficients that are not finite and a viscosity that is not positive, unless excused."""
    fine = terms.scales.fine
    formulas = {name: each.made_known(fine) for name, each in terms.values.items() if name != "initial"}
    velocity = parts(fine.ufl_element())[:-1]
    element = velocity[0].element
    highest = _highest_degree(element)
    table = np.stack([fine.dofmap.list[:, part.dofs] for part in velocity], axis=1)
    peclet, sums = 0.0, np.zeros(2)
    with failing_together(terms.comm), np.errstate(all="ignore"):
        for samples, values in sampled(terms.mesh, formulas, excused):
            viscosity = np.broadcast_to(values["viscosity"], samples.shape)
            if not terms.values["viscosity"].uses(*excused):
                require(
                    formulas["viscosity"].name, viscosity > 0, samples, "this is not positive", "Make it so."
                )
            u, extents = terms.state.x.array[table[samples.cells]], np.ptp(samples.nodes, axis=1)
            speed, wiggle = (np.sqrt((each**2).sum(axis=1).mean(axis=1)) for each in (u, u @ highest.T))
            numbers = np.nan_to_num(
                speed * extents.max(axis=0) / (2 * element.degree * viscosity.min(axis=1)), posinf=0
            )
            peclet = max(peclet, numbers.max())
            sums += np.array([wiggle * (numbers > 1), speed]) @ extents.prod(axis=0)
    rough, whole = terms.comm.allreduce(sums)
    peclet = float(terms.comm.allreduce(peclet, MPI.MAX))
    return Resolution(peclet, float(rough / whole) if whole else 0.0, element.degree)


def _highest_degree(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """The matrix that takes nodal values to what one degree less cannot fit of them."""
    lower = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, element.cell_type, element.degree - 1, element.points
    ).T
    return np.eye(len(lower)) - lower @ np.linalg.pinv(lower)
