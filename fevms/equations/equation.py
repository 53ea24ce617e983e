"""The base class on which equations were written for release 0.2. New ones derive from `base.Equation`."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import mesh

from fevms.equations import base
from fevms.equations.conditions import Condition
from fevms.equations.declarations import Coefficient, Field, Shape
from fevms.equations.resolution import Diagnosis
from fevms.equations.terms import Terms
from fevms.equations.values import Value
from fevms.errors import ResolutionWarning
from fevms.meshes import Domain
from fevms.scales.formula import Expr


class Equation(base.Equation):
    """An equation that adds its coefficients with `_add`, and whose subclass of `Forms` sets a and L."""

    def __init__(
        self,
        domain: Domain | mesh.Mesh,
        conditions: Sequence[Condition] | None,
        kinds: tuple[type, ...],
        shape: Shape = (),
    ) -> None:
        self.fields = (Field("u", "vector" if shape else "scalar"),)
        self.conditions = {kind.__name__.lower(): kind for kind in kinds}
        super().__init__(domain, conditions=conditions)

    def residual(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        return ufl.action(terms.shared.forms.a, u) - terms.shared.forms.L

    def boundary_residual(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        return ufl.Form([])

    def boundary_fluxes(self, u: Any, terms: Terms) -> tuple[dict[int, Expr], list[int]]:
        densities, essential = terms.shared.forms._flux_densities()
        return dict(enumerate(densities)), essential

    def check(self, terms: Terms, excused: tuple[Expr, ...]) -> None:
        terms.shared.forms._check(excused)

    def _diagnose(self, terms: Terms) -> Diagnosis:
        return Diagnosis(warnings=[ResolutionWarning(doubt) for doubt in terms.shared.forms._doubts()])

    def _add(self, name: str, value: Value | None, *shapes: Shape, covering: bool = False) -> None:
        ranks: Any = tuple(("scalar", "vector", "matrix")[len(shape)] for shape in shapes or [()])
        variables: Any = {"initial": "none", "exact": "time"}.get(name, "all")
        declared = Coefficient(name, ranks, covering=covering, variables=variables)
        self.coefficients, self._values[name] = (*self.coefficients, declared), value
        if value is not None:
            self.given[name] = self._given(declared, value, name)

    @abstractmethod
    def _forms(self, scales: Any, projector: Any, options: Any) -> Any:
        """Return the subclass of `Forms` on these scales."""
