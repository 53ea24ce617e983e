"""The weak form of incompressible flow on a velocity–pressure pair."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_function
from fevms.algebra.options import Options
from fevms.equations.coefficients import NamedError
from fevms.equations.conditions import Dirichlet, Facets, Neumann
from fevms.equations.equation import Equation
from fevms.equations.flow_resolution import resolution
from fevms.equations.flow_walls import CURVED_SLIP, Enclosure, Slip, yield_corners_to_slip
from fevms.equations.forms import Forms
from fevms.equations.terms import Terms
from fevms.errors import InputError
from fevms.green.solution import Solution
from fevms.parallel import anywhere
from fevms.projectors.fields import field_shapes
from fevms.projectors.registry import PROJECTORS
from fevms.scales.formula import Expr
from fevms.scales.scales import Scales
from fevms.scales.subdivision import is_box


class FlowForms(Forms):
    """(viscosity ∇u, ∇v) + (u·∇u, v) − (p, div v) − (div u, q) = (force, v), and the tractions."""

    def __init__(
        self, equation: Equation, scales: Scales, projector: str, options: Options, inertia: bool
    ) -> None:
        space, domain = scales.fine, scales.fine.mesh
        names = [name for name, recipe in PROJECTORS.items() if "flow" in recipe.equations]
        if projector not in names or field_shapes(space) != [(domain.geometry.dim,), ()]:
            raise InputError(
                f"a flow needs the projector {' or '.join(names)}, on the coarse space that "
                'fevms.coarse_space(mesh, "stokes", degree) makes'
            )
        # Exact for the inertia on straight cells, so that it neither makes nor takes energy by aliasing.
        degree = 3 * space.ufl_element().embedded_superdegree - (not is_box(domain.basix_cell()))
        terms = Terms(equation, scales, 0, degree + domain.geometry.cmaps[0].degree - 1)
        super().__init__(terms, projector, options)
        self._inertia = inertia
        self._enclosure: Enclosure | None = None
        self._check((self.u, self.time))

        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        integrand = terms["viscosity"] * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        if inertia:
            integrand += ufl.dot(ufl.grad(u) * terms.of(self.u), v)
        self.a, self.L = integrand * terms.dx, ufl.dot(terms["force"], v) * terms.dx
        for index, data in terms.conditions(Neumann):
            self.L += ufl.dot(data["value"], v) * terms.ds(index)

        partition = equation.partition
        self.bcs = None if equation.homogeneous else []
        if not equation.homogeneous and any(terms.conditions(Dirichlet)):
            self.bcs = [terms.prescribed()]
            yield_corners_to_slip(terms, self.bcs[0], lambda: self.P)
            if not anywhere(terms.comm, (partition.exterior & ~partition.of_kind(Dirichlet, Slip)).any()):
                self._enclosure = Enclosure(terms, self.bcs[0])
                self.L -= self._enclosure.divergence * q * terms.dx

    @property
    def peclet(self) -> float:
        """The largest fine cell Péclet number |u|h/(2νp) at the last check; 0 for Stokes flow."""
        return self._resolution.peclet * self._inertia

    def forces(
        self, parts: Sequence[str | int] | Mapping[str, Facets], residual: ufl.Form | None = None
    ) -> dict[Any, Array]:
        """The force of the fluid on parts of the boundary, for the solution in u. See `fluxes`."""
        return {name: -np.asarray(traction) for name, traction in self.fluxes(parts, residual).items()}

    def for_galerkin(self) -> Forms:
        """With coefficients that are the same everywhere, the coarse cells give the same integrals."""
        terms, coarse = self.terms, self.scales.coarse
        tractions = [terms.data[index]["value"] for index, _ in terms.conditions(Neumann)]
        if not all(each.uniform for each in (terms.values["viscosity"], terms.values["force"], *tractions)):
            return self
        scales = Scales(coarse, refine=0, degree=coarse.ufl_element().embedded_superdegree)
        try:
            plain = terms.equation.on(scales, self._projector, petsc_options=self._options, warn=False)
        except InputError:  # the coarse facets sample the boundary data less well
            return self
        start = scales.nesting.transfer.prolong(self.P.functionals.project(to_column(self.u)))
        plain.u.x.array[:] = to_function(scales.fine, start).x.array
        return plain

    def _projector_arguments(self) -> dict[str, Any]:
        equation = self.terms.equation
        arguments: dict[str, Any] = {"operator": self.a} if self._projector == "energy" else {}
        if any(isinstance(condition, Slip) for condition in equation.conditions):
            arguments["slip"] = np.flatnonzero(equation.partition.of_kind(Slip))
        return arguments

    def _about_solution(self, solution: Solution) -> Solution:
        follows = self._projector == "energy" and self.terms.values["viscosity"].uses(self.u)
        return super()._about_solution(solution) if follows else solution

    def _check(self, excused: tuple[Expr, ...]) -> None:
        try:
            self._resolution = resolution(self.terms, excused)
            self.terms.check_boundary(excused)
        except NamedError as error:
            raise self.terms.at_time(error) from None

    def _doubts(self) -> list[str]:
        doubts = [] if self._enclosure is None else self._enclosure.doubts()
        if self._warn and any(self.terms.conditions(Slip)):
            walls = self.P.functionals.boundary.walls
            doubts += [CURVED_SLIP] * (walls is not None and walls.curved)
        return doubts + self._resolution.doubts(self.scales.nesting.refinement.halvings) * self._inertia

    def _flux_densities(self) -> tuple[list[Expr], list[int]]:
        terms, (u, p) = self.terms, ufl.split(self.u)
        normal = ufl.FacetNormal(terms.mesh)
        shown = terms["viscosity"] * ufl.grad(u) * normal - p * normal
        fixed = {index: shown for index, _ in terms.conditions(Dirichlet)}
        fixed |= {index: ufl.dot(shown, normal) * normal for index, _ in terms.conditions(Slip)}
        densities = fixed | {index: data["value"] for index, data in terms.conditions(Neumann)}
        return [densities[index] for index in sorted(densities)], list(fixed)
