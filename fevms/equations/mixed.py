"""The weak form of transport in the pair (σ, u), with σ = diffusion ∇u / (a typical diffusion).

For a constant scalar diffusion σ is ∇u, and the diffusion term a multiple of the mixed Laplacian.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.inverse import System
from fevms.algebra.options import Settings
from fevms.equations.coefficients import NamedError
from fevms.equations.conditions import Dirichlet, Neumann, Robin
from fevms.equations.scalar import ScalarForms
from fevms.projectors.projector import interpolated
from fevms.scales.conditions import fixed_by
from fevms.scales.formula import Expr
from fevms.scales.mixed import collapsed


class MixedForms(ScalarForms):
    """Dirichlet and Robin conditions are natural here, and the flux is prescribed on the rest.

    Attributes:
        scale: The typical diffusion.
    """

    _FIELD = 1
    _BAD_ROBIN = 'this is negative, or with "mixed" zero,', "Make it positive."

    def _write(self, source: Expr) -> None:
        terms, space, partition = self.terms, self.scales.fine, self.terms.equation.partition
        (flux, u), (test, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        diffusion, normal = terms["diffusion"], ufl.FacetNormal(terms.mesh)
        self.scale = scale = fem.Constant(terms.mesh, self.survey.diffusion)
        gradient = scale * (ufl.inv(diffusion) * flux if diffusion.ufl_shape else flux / diffusion)
        laplacian = -ufl.dot(gradient, test) - u * ufl.div(test) - ufl.div(flux) * v
        lower = ufl.dot(terms["velocity"], gradient) + terms["reaction"] * u
        self.a, self.L, self.bcs = (scale * laplacian + lower * v) * terms.dx, source * v * terms.dx, None
        if "initial" in terms.values and not terms.values["initial"].uniform:
            self._start_flux(diffusion * ufl.grad(terms["initial"]) / scale)
        if terms.equation.homogeneous:
            return
        outflow, test_outflow = ufl.dot(flux, normal), ufl.dot(test, normal)
        held = {index: data["value"] for index, data in terms.conditions(Dirichlet)}
        for index in held:
            partition.require_exterior(partition.holder == index, f"{partition.names[index]}.on")
        for index, data in terms.conditions(Robin):
            if not self._insulating(index):
                held[index] = data["ambient"]
                self.a -= scale**2 / data["coefficient"] * outflow * test_outflow * terms.ds(index)
        for index, value in held.items():
            self.L -= scale * value * test_outflow * terms.ds(index)
        given = [data["value"] / scale * test_outflow * terms.ds(i) for i, data in terms.conditions(Neumann)]
        self.bcs = [self._flux_condition(list(held), outflow * test_outflow * terms.ds, given)]

    def _flux_condition(self, held: list[int], mass: ufl.Form, given: list[ufl.Form]) -> fem.DirichletBC:
        """Prescribe the normal flux, as its L² projection, wherever u is not held."""
        terms, nesting, topology = self.terms, self.scales.nesting, self.terms.mesh.topology
        for index, _ in terms.conditions(Neumann):
            if (value := terms.data[index]["value"]).uses(self.u):
                raise NamedError(
                    f'{value.name}: with the projector "mixed" a flux is prescribed, and cannot depend on u. '
                    "Write it as a Robin condition, or use another projector."
                )
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = np.setdiff1d(mesh.exterior_facet_indices(topology), terms.facets(*held))
        data, layout = backend.new_function(nesting.fine, "flux"), nesting.dofs.layout
        condition = fem.dirichletbc(data, fem.locate_dofs_topological(nesting.fine, topology.dim - 1, facets))
        if given:
            load, system = (
                sum(given[1:], given[0]),
                System(nesting.matrix(mass), ~fixed_by([condition], layout)),
            )
            inverse = system.invert(Settings(), "a boundary facet is degenerate")

            def project() -> None:
                terms.check_boundary((self.u,))
                data.x.array[:] = layout.with_ghosts(inverse.solve(nesting.load(load)))[:-1, 0]

            terms.follow(project, *(terms.data[index]["value"] for index, _ in terms.conditions(Neumann)))
        return condition

    def _start_flux(self, flux: Expr) -> None:
        space, slots = collapsed(self.scales.fine.sub(0))
        self.u.x.array[slots] = interpolated(space, flux).x.array

    def _insulating(self, index: int) -> bool:
        """Whether a Robin condition has the plain coefficient 0."""
        coefficient = self.terms.data[index]["coefficient"].expression
        return (
            isinstance(coefficient, fem.Constant) and coefficient is not self.time and not coefficient.value
        )

    def _allowed(self, transfer: Array, index: int) -> np.ndarray:
        return (transfer > 0) | self._insulating(index)

    def _flux_densities(self) -> tuple[list[Expr], list[int]]:
        shown = self.scale * ufl.dot(ufl.split(self.u)[0], ufl.FacetNormal(self.terms.mesh))
        return [shown] * len(self.terms.data), []
