"""Advection, diffusion and reaction of one scalar."""

from collections.abc import Sequence
from typing import Any

import numpy.typing as npt
from dolfinx import mesh

from fevms.algebra.options import Options
from fevms.equations.coefficients import Coefficient, Value
from fevms.equations.conditions import Condition, Dirichlet, Neumann, Robin
from fevms.equations.equation import Equation
from fevms.equations.mixed import MixedForms
from fevms.equations.primal import PrimalForms
from fevms.equations.scalar import ScalarForms
from fevms.meshes import Domain
from fevms.scales.points import as_points
from fevms.scales.scales import Scales


class Transport(Equation):
    """[∂u/∂t] − ∇·(diffusion ∇u) + velocity·∇u + reaction u = source.

    A coefficient is a number, a UFL expression or Function on the coarse mesh, a list of those for a vector
    or a matrix, or a dictionary of those by region. It can also be a function that returns one of them, with
    arguments named among `x`, `t`, `u` and `scales`, such as `lambda x, u: 1 + x[0] * u**2`.

    Args:
        domain: The coarse mesh, or a `Domain` if regions and facets are to be named.
        diffusion: Positive: a scalar or a matrix.
        velocity: A vector.
        reaction: A scalar.
        source: A scalar.
        wells: Point sources, as pairs of a point and a rate. A rate may depend on t.
        conditions: `Dirichlet`, `Neumann` and `Robin` conditions. The rest of the boundary is insulated.
            None means u = 0 on the whole boundary.
        initial: u at t = 0, or the first guess of a nonlinear equation.
        exact: The exact solution, if it is known.
    """

    def __init__(
        self,
        domain: Domain | mesh.Mesh,
        *,
        diffusion: Value,
        velocity: Value = 0.0,
        reaction: Value = 0.0,
        source: Value = 0.0,
        wells: Sequence[tuple[npt.ArrayLike, Value]] = (),
        conditions: Sequence[Condition] | None = None,
        initial: Value | None = None,
        exact: Value | None = None,
    ) -> None:
        super().__init__(domain, conditions, (Dirichlet, Neumann, Robin))
        size = self.domain.mesh.geometry.dim
        self._add("diffusion", diffusion, (), (size, size), covering=True)
        self._add("velocity", velocity, (size,))
        self._add("reaction", reaction)
        self._add("source", source)
        self._add("initial", initial)
        self._add("exact", exact, covering=True)
        points: Any = [point for point, _ in wells]
        self._points = as_points(points, self.domain.mesh)
        self._rates = [Coefficient(rate, f"wells[{i}]", self.domain) for i, (_, rate) in enumerate(wells)]

    def _forms(self, scales: Scales, projector: str | None, options: Options) -> ScalarForms:
        kind = MixedForms if projector == "mixed" else PrimalForms
        return kind(self, scales, projector or "h10", options, (self._points, self._rates))
