"""What all equations share: a description on the coarse mesh that does not depend on the fine space."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

from dolfinx import mesh

from fevms import backend
from fevms.algebra.options import Options
from fevms.equations.coefficients import Coefficient, Shape, Value
from fevms.equations.conditions import Condition, Dirichlet
from fevms.equations.partition import Partition
from fevms.errors import InputError
from fevms.meshes import Domain
from fevms.scales.scales import Scales

if TYPE_CHECKING:
    from fevms.equations.forms import Forms

_PLACEMENT = {field.name for field in fields(Condition)}


class Equation(ABC):
    """A subclass adds its coefficients with `_add`, and writes its Forms in `_forms`.

    Args:
        conditions: None means that the solution vanishes on the whole boundary.
        kinds: The classes of condition that it takes.
        shape: That of the solution, and of the conditions' values.

    Attributes:
        coefficients: By name. "initial" and "exact" are among them if they are given.
        data: For each condition, its values by the names of its attributes.
        homogeneous: Whether no conditions were given.
    """

    def __init__(
        self,
        domain: Domain | mesh.Mesh,
        conditions: Sequence[Condition] | None,
        kinds: tuple[type, ...],
        shape: Shape = (),
    ) -> None:
        if not isinstance(domain, Domain | mesh.Mesh):
            raise InputError("an equation takes the coarse mesh first, or the Domain that read_mesh returns")
        self.domain = domain if isinstance(domain, Domain) else Domain(domain)
        self.homogeneous = conditions is None
        if not (self.homogeneous or _all_of(kinds, conditions)):
            raise InputError(f"conditions must be a list of {', '.join(kind.__name__ for kind in kinds)}")
        self.conditions = [Dirichlet()] if conditions is None else list(conditions)
        self.partition = Partition(self.domain, self.conditions)
        self.coefficients: dict[str, Coefficient] = {}
        self.data = [
            {
                field.name: Coefficient(
                    getattr(each, field.name), f"{name}.{field.name}", self.domain, [shape]
                )
                for field in fields(each)
                if field.name not in _PLACEMENT
            }
            for each, name in zip(self.conditions, self.partition.names, strict=True)
        ]

    def on(
        self,
        scales: Scales,
        projector: str | None = None,
        *,
        petsc_options: Options | None = None,
        warn: bool = True,
    ) -> Forms:
        """Write the equation on the fine space of some scales, and check its coefficients there.

        Args:
            scales: Their coarse mesh must be the equation's.
            projector: The name of the projector; by default "h10" for transport and "stokes" for flow.
            petsc_options: For the projector's solver, and for `Forms.solve` and `Forms.evolve`.
            warn: Whether to warn if the fine space seems too coarse for the equation.
        """
        if not isinstance(scales, Scales) or not backend.same_mesh(scales.coarse.mesh, self.domain.mesh):
            raise InputError("an equation needs a fevms.Scales on the coarse mesh that it was given")
        forms = self._forms(scales, projector, petsc_options or {})
        forms.prepare(warn)
        return forms

    def problem(self, scales: Scales, projector: str | None = None) -> tuple:
        """(a, L, P) if the equation is linear, else (F, u, P): what `solve_to_tolerance` asks of its forms.

        Args:
            scales, projector: As for `on`.
        """
        return self.on(scales, projector, warn=False).problem

    def _add(self, name: str, value: Value | None, *shapes: Shape, covering: bool = False) -> None:
        if value is not None:
            self.coefficients[name] = Coefficient(value, name, self.domain, shapes or [()], covering)

    @abstractmethod
    def _forms(self, scales: Scales, projector: str | None, options: Options) -> Forms: ...


def _all_of(kinds: tuple[type, ...], conditions: object) -> bool:
    return isinstance(conditions, list | tuple) and all(isinstance(each, kinds) for each in conditions)
