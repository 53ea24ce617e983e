"""Boundary conditions, stated on facets of the coarse mesh."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.equations.coefficients import Value

type Marker = Callable[[Array], Mask]
type Facets = str | int | Sequence[str | int] | Indices


@dataclass(frozen=True, eq=False)
class Condition:
    """What all conditions have. Where several cover a facet or meet at a node, the later one holds.

    Args:
        on: "all", the name or number of a facet group, a list of those, or a NumPy array of coarse facets.
        where: A marker of x, as for `dolfinx.mesh.locate_entities`. It keeps the facets whose midpoint it
            marks.
        name: What messages call it.
    """

    _: KW_ONLY
    on: Facets = "all"
    where: Marker | None = None
    name: str | None = None

    # Whether it fixes unknowns. Only such a condition may lie inside the domain.
    essential: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """u = value.

    Args:
        value: Given like a coefficient, but without u.
        on: "all", the name or number of a facet group, a list of those, or a NumPy array of coarse facets.
            They may lie inside the domain.
        where: A marker of x, as for `dolfinx.mesh.locate_entities`. It keeps the facets whose midpoint it
            marks.
        name: What messages call the condition.
    """

    value: Value = 0.0

    essential = True


@dataclass(frozen=True, eq=False)
class Neumann(Condition):
    """diffusion ∂u/∂n = value, with n the outward normal.

    Args:
        value: Given like a coefficient.
        on, where, name: As for `Dirichlet`.
    """

    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class Robin(Condition):
    """−diffusion ∂u/∂n = coefficient (u − ambient).

    Args:
        coefficient: At least 0, and given like a coefficient.
        ambient: Given like a coefficient.
        on, where, name: As for `Dirichlet`.
    """

    coefficient: Value
    ambient: Value = 0.0
