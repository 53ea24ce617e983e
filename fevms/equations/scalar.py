"""What the two weak forms of transport share: checks, warnings, sources, and the choice of a solver."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.options import Options
from fevms.equations.checks import require
from fevms.equations.coefficients import Coefficient, NamedError
from fevms.equations.conditions import Robin
from fevms.equations.equation import Equation
from fevms.equations.forms import Forms
from fevms.equations.survey import survey
from fevms.equations.terms import Terms
from fevms.equations.wells import Wells
from fevms.errors import InputError
from fevms.parallel import failing_together
from fevms.scales.elements import degree_of
from fevms.scales.formula import Expr
from fevms.scales.scales import Scales


class ScalarForms(Forms):
    """Every term is present, zero or not, so that changing a number compiles nothing.

    Attributes:
        survey: What the last check of the coefficients showed.
    """

    _FIELD: ClassVar[int | None] = None

    def __init__(
        self,
        equation: Equation,
        scales: Scales,
        projector: str,
        options: Options,
        wells: tuple[Array, Sequence[Coefficient]],
    ) -> None:
        element = scales.fine.ufl_element()
        if element.is_mixed != (self._FIELD is not None) or (not element.is_mixed and element.block_size > 1):
            raise InputError(
                f'transport with the projector "{projector}" needs the coarse space that '
                f'fevms.coarse_space(mesh, "{projector}", degree) makes'
            )
        # Enough for quadratic coefficients; UFL cannot count degrees through exponents that are Constants.
        quadrature = 2 * element.embedded_superdegree + 2 * scales.fine.mesh.geometry.cmaps[0].degree
        terms = Terms(equation, scales, self._FIELD, quadrature)
        super().__init__(terms, projector, options)
        self._degree = degree_of(element)
        self._check((self.u, self.time))
        source = terms["source"]
        if wells[1]:
            rates = [rate.on(scales, self.time, None) for rate in wells[1]]
            sources = Wells(terms, wells[0], rates, self._degree)
            source += sources.density
            terms.rates += rates
            terms.follow(sources.refresh, *rates)
        self._write(source)
        # These would go unnoticed with a wrong sign, and cost a factorization at each step anyway.
        signed = [
            terms.values["diffusion"],
            *(terms.data[i]["coefficient"] for i, _ in terms.conditions(Robin)),
        ]
        if any(formula.uses(self.time) for formula in signed):
            terms.follow(lambda: self._check((self.u,)), *signed)

    @property
    def peclet(self) -> float:
        return self.survey.peclet

    def review(self) -> None:
        super().review()
        if self.survey.negative_diffusion:
            warnings.warn(
                f"{self.terms.values['diffusion'].name} is negative somewhere at the solution, which is then "
                "not to be trusted. Keep it positive for every u, as with max(...).",
                stacklevel=2,
            )

    @abstractmethod
    def _write(self, source: Expr) -> None:
        """Set a, L and bcs."""

    def _check(self, excused: tuple[Expr, ...]) -> None:
        terms = self.terms
        try:
            self.survey = survey(terms, max(self._degree, 1), excused)
            terms.check_boundary(excused)
            for index, _ in terms.conditions(Robin):
                transfer, places = terms.data[index]["coefficient"], terms.on_boundary(index)
                with failing_together(terms.comm):
                    for samples in places * (transfer.known and not transfer.uses(self.u, *excused)):
                        require(
                            transfer.name,
                            self._allowed(transfer.at(samples), index),
                            samples,
                            *self._BAD_ROBIN,
                        )
        except NamedError as error:
            raise terms.at_time(error) from None

    _BAD_ROBIN = "this is negative", "Make it positive."

    def _allowed(self, transfer: Array, index: int) -> np.ndarray:
        """Where the coefficient of a Robin condition has a value that the form can take."""
        return transfer >= 0

    def _doubts(self) -> list[str]:
        return self.survey.doubts(self.scales.nesting.refinement.halvings, max(self._degree, 1), self.linear)

    def _projector_arguments(self) -> dict[str, Any]:
        if self._projector == "weighted":
            diffusion = self.terms["diffusion"]
            return {
                "weight": ufl.tr(diffusion) / diffusion.ufl_shape[0] if diffusion.ufl_shape else diffusion
            }
        return {"operator": self.a} if self._projector == "energy" else {}

    def _fill_guess(self) -> None:
        self.terms.nodes.fill(self.u, self.terms.boundary_mean())
