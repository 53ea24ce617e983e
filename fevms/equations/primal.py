"""The weak form of transport in u alone."""

import ufl

from fevms.algebra.options import Options
from fevms.equations.conditions import Dirichlet, Neumann, Robin
from fevms.equations.scalar import ScalarForms
from fevms.scales.formula import Expr

# A symmetric, definite 3D problem with more unknowns than this goes to algebraic multigrid.
MULTIGRID_FROM = 300_000


class PrimalForms(ScalarForms):
    """(diffusion ∇u, ∇v) + (velocity·∇u + reaction u, v) = (source, v), and the natural conditions."""

    @property
    def petsc_options(self) -> Options:
        large = self.terms.mesh.topology.dim == 3 and self.scales.nesting.dofs.layout.size > MULTIGRID_FROM
        fixed = self.linear and not any(each is self.time for each in self.a.constants())
        definite = self.survey.symmetric and not self.survey.negative_reaction
        if large and fixed and definite and not {"ksp_type", "pc_type"} & set(self._options):
            return {"ksp_type": "cg", "pc_type": "gamg", **self._options}
        return self._options

    def _write(self, source: Expr) -> None:
        terms = self.terms
        u, v = ufl.TrialFunction(self.scales.fine), ufl.TestFunction(self.scales.fine)
        lower = ufl.dot(terms["velocity"], ufl.grad(u)) + terms["reaction"] * u
        self.a = (ufl.dot(terms["diffusion"] * ufl.grad(u), ufl.grad(v)) + lower * v) * terms.dx
        self.L = source * v * terms.dx
        for index, data in terms.conditions(Neumann):
            self.L += data["value"] * v * terms.ds(index)
        for index, data in terms.conditions(Robin):
            self.a += data["coefficient"] * u * v * terms.ds(index)
            self.L += data["coefficient"] * data["ambient"] * v * terms.ds(index)
        fixing = any(terms.conditions(Dirichlet))
        self.bcs = None if terms.equation.homogeneous else [terms.prescribed()] if fixing else []

    def _flux_densities(self) -> tuple[list[Expr], list[int]]:
        terms = self.terms
        shown = ufl.dot(terms["diffusion"] * ufl.grad(self.u), ufl.FacetNormal(terms.mesh))
        fixed = {index: shown for index, _ in terms.conditions(Dirichlet)}
        densities = fixed | {index: data["value"] for index, data in terms.conditions(Neumann)}
        densities |= {
            i: data["coefficient"] * (data["ambient"] - self.u) for i, data in terms.conditions(Robin)
        }
        return [densities[index] for index in sorted(densities)], list(fixed)
