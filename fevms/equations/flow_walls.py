"""A flow's conditions on one fine space: slip walls, their corners, and the balance of an enclosed flow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.assembly import assemble_number
from fevms.equations.coefficients import NamedError
from fevms.equations.conditions import Condition, Dirichlet
from fevms.equations.terms import Terms
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.scales.copies import refresh

# Net fluxes, as parts of what passes through the boundary and of what moves along it.
_REAL_IMBALANCE, _NOISE, _NOTABLE_LEAK = 1e-4, 1e-7, 5e-3

CURVED_SLIP = (
    "a slip wall is curved. The velocity along it gets ∂u/∂n = 0, which there is not zero shear stress: the "
    "two differ by viscosity × curvature × speed. For a wall free of stress, write the form with the "
    "symmetric gradient, and give the Projector the slip facets."
)


@dataclass(frozen=True, eq=False)
class Slip(Condition):
    """No flow through a wall, and ∂u/∂n = 0 for the velocity along it. It may be slanted or curved.

    On a flat wall that is zero shear stress. On a curved one it is not, and a warning says so.
    Where two such walls meet at a turn of more than 40°, the flow slips along their common edge alone.

    Args:
        on, where, name: As for `Dirichlet`.
    """


def yield_corners_to_slip(terms: Terms, bc: fem.DirichletBC, projector: Callable[[], Projector]) -> None:
    """Where a slip wall meets an earlier velocity condition, keep only the velocity along the wall."""
    layout = terms.scales.nesting.dofs.layout
    prescribed, overruled = np.zeros((2, layout.owned), bool)
    for index, condition in enumerate(terms.equation.conditions):
        touched = terms.nodes.counts(terms.facets(index)) > 0
        if isinstance(condition, Dirichlet):
            prescribed, overruled = prescribed | touched, overruled & ~touched
        elif isinstance(condition, Slip):
            overruled = overruled | (touched & prescribed)

    def turn() -> None:
        walls, values = projector().functionals.boundary.walls, bc.g.x.array
        assert walls is not None
        corners = overruled[walls.slots[:, 0]]
        slots = walls.slots[corners]
        values[slots] -= (walls.normal_parts[corners] @ values[slots][..., None])[..., 0]
        values[:] = layout.with_ghosts(values[: layout.owned])[:-1]

    if anywhere(terms.comm, overruled.any()):
        terms.follow(turn, *(terms.data[index]["value"] for index, _ in terms.conditions(Dirichlet)))


class Enclosure:
    """Refuses velocity data with a net inflow, and makes up for the one that their interpolant has.

    Attributes:
        divergence: The even div u that takes up the interpolant's leak.
    """

    def __init__(self, terms: Terms, bc: fem.DirichletBC) -> None:
        self._terms, self._bc, self._leak = terms, bc, 0.0
        self.divergence = fem.Constant(terms.mesh, 0.0)
        nesting, normal = terms.scales.nesting, ufl.FacetNormal(terms.mesh)
        self._outflow = nesting.load(
            ufl.dot(terms.of(ufl.TestFunction(nesting.fine)), normal) * ufl.ds(metadata=terms.dx.metadata())
        )
        self._volume = nesting.comm.allreduce(
            nesting.load(ufl.TestFunctions(nesting.fine)[1] * terms.dx).sum()
        )

        data = dict(terms.conditions(Dirichlet))
        ds = terms.ds(degree=20 if terms.mesh.topology.dim == 2 else 10)
        self._integrals = [
            sum((integrand(values["value"]) * ds(index) for index, values in data.items()), ufl.Form([]))
            for integrand in (
                lambda g: ufl.dot(g, normal),
                lambda g: abs(ufl.dot(g, normal)),
                lambda g: ufl.sqrt(ufl.dot(g, g)),
            )
        ]
        self._names = " and ".join(terms.equation.partition.names[index] for index in data)
        formulas = [terms.data[index]["value"] for index in data]
        self._moving = any(formula.uses(terms.time) for formula in formulas)
        terms.follow(self._balance, *formulas)

    def _balance(self) -> None:
        terms = self._terms
        values = np.zeros(terms.scales.nesting.dofs.layout.local)
        self._bc.set(values)
        leak = terms.comm.allreduce(values[: len(self._outflow)] @ self._outflow[:, 0])
        self.divergence.value = leak / self._volume
        if not anywhere(terms.comm, values.any()) and not self._moving:
            return
        refresh(self._integrals[0])
        net, through, along = (assemble_number(form, terms.comm) for form in self._integrals)
        if abs(net) > _REAL_IMBALANCE * through + _NOISE * along:
            when = f"at t = {terms.time.value:.10g}, " * self._moving
            raise NamedError(
                f"{self._names}: {when}the flow is enclosed, but these velocities have a net "
                f"{'outflow' if net > 0 else 'inflow'} of {abs(net):.4g}: {(through - net) / 2:.4g} comes "
                f"in and {(through + net) / 2:.4g} goes out. Remove that imbalance, or leave a part of the "
                "boundary open."
            )
        self._leak = max(self._leak, abs(leak) / along if along else 0.0)

    def doubts(self) -> list[str]:
        """A word on the largest leak so far, if that is notable."""
        if self._leak <= _NOTABLE_LEAK:
            return []
        return [
            f"{self._names}: at the fine nodes these velocities leak {self._leak:.1%} of their size, as "
            "where they jump at a corner. An even div u makes up for that. Refine, or smooth the jump."
        ]
