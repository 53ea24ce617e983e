"""A case's equation as UFL forms on the fine space.

Every number is a Constant and every term is present, zero or not, so that changing a number in a
case file compiles nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms.algebra.assembly import to_function
from fevms.algebra.inverse import System
from fevms.algebra.options import Settings
from fevms.case.model import BoundaryEntry, Field, Tensor
from fevms.case.running.problem import Problem
from fevms.parallel import anywhere
from fevms.scales.carry import fixed_by
from fevms.scales.scales import Scales

type Expr = ufl.core.expr.Expr


@dataclass(frozen=True)
class Forms:
    """a(u, v) = L(v), with its essential conditions."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC] | None


class FormBuilder:
    """Writes a problem's coefficients and equation on the fine mesh of some scales."""

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self._problem, self._scales, self._mesh = problem, scales, scales.fine.mesh
        element = scales.fine.ufl_element()
        # Enough for quadratic coefficients; UFL cannot count degrees through exponents that are Constants.
        degree = 2 * element.embedded_superdegree + 2 * self._mesh.geometry.cmaps[0].degree
        self.dx = ufl.Measure("dx", self._mesh, metadata={"quadrature_degree": degree})
        if problem.case.boundaries:
            listed = np.flatnonzero(problem.entry_of >= 0).astype(np.int32)
            entries = problem.entry_of[listed].astype(np.int32)
            self._tags = scales.to_fine(mesh.meshtags(problem.mesh, problem.dimension - 1, listed, entries))
            self._ds = ufl.Measure("ds", self._mesh, subdomain_data=self._tags, metadata=self.dx.metadata())

    def field(self, field: Field) -> Expr:
        """A coefficient, with its regions."""
        if field.pieces[0][0] is None:
            return self._tensor(field.pieces[0][1])
        numbers = self._scales.to_fine(
            self._scales.nesting.cell_field(self._problem.piece_of(field), "piece")
        )
        shape = field.pieces[0][1].shape
        values = [ufl.zero(*shape), *(self._tensor(tensor) for _, tensor in field.pieces)]

        def choice(low: int, high: int) -> Expr:  # by bisection, to keep the expression shallow
            if high - low == 1:
                return values[low]
            middle = (low + high) // 2
            return ufl.conditional(numbers < middle - 1.5, choice(low, middle), choice(middle, high))

        return choice(0, len(values))

    def primal(self) -> Forms:
        """The weak form in u."""
        u, v = ufl.TrialFunction(self._scales.fine), ufl.TestFunction(self._scales.fine)
        diffusion, velocity, reaction, source = self._coefficients()
        a = (
            ufl.dot(diffusion * ufl.grad(u), ufl.grad(v))
            + (ufl.dot(velocity, ufl.grad(u)) + reaction * u) * v
        ) * self.dx
        L, bcs = source * v * self.dx, []
        for index, boundary in enumerate(self._problem.case.boundaries):
            if boundary.kind == "dirichlet":
                bcs.append(self._dirichlet(index, boundary))
            elif boundary.coefficient is None:
                L += boundary.value.to_ufl(self._mesh) * v * self._ds(index)
            else:
                transfer = boundary.coefficient.to_ufl(self._mesh)
                a += transfer * u * v * self._ds(index)
                L += transfer * boundary.value.to_ufl(self._mesh) * v * self._ds(index)
        return Forms(a, L, bcs if self._problem.case.boundaries else None)

    def mixed(self, typical_diffusion: float) -> Forms:
        """The weak form in (σ, u), with σ = diffusion ∇u / typical_diffusion.

        For a constant scalar diffusion σ is ∇u, and the diffusion term a multiple of the mixed Laplacian.
        """
        space = self._scales.fine
        (flux, u), (test, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        diffusion, velocity, reaction, source = self._coefficients()
        scale, normal = fem.Constant(self._mesh, typical_diffusion), ufl.FacetNormal(self._mesh)
        gradient = scale * (ufl.inv(diffusion) * flux if diffusion.ufl_shape else flux / diffusion)
        laplacian = -ufl.dot(gradient, test) - u * ufl.div(test) - ufl.div(flux) * v
        a = (scale * laplacian + (ufl.dot(velocity, gradient) + reaction * u) * v) * self.dx
        L, natural, given = source * v * self.dx, [], []
        outflow, test_outflow = ufl.dot(flux, normal), ufl.dot(test, normal)
        for index, boundary in enumerate(self._problem.case.boundaries):
            data = boundary.value.to_ufl(self._mesh) * test_outflow
            if boundary.kind == "neumann":
                given.append(data / scale * self._ds(index))
            elif boundary.coefficient is None or boundary.coefficient.constant != 0:
                natural.append(index)
                L -= scale * data * self._ds(index)
                if boundary.coefficient is not None:
                    a -= (
                        scale**2
                        / boundary.coefficient.to_ufl(self._mesh)
                        * outflow
                        * test_outflow
                        * self._ds(index)
                    )
        if not self._problem.case.boundaries:
            return Forms(a, L, None)
        return Forms(
            a, L, [self._flux_condition(natural, outflow * test_outflow * self._ds, sum(given, ufl.Form([])))]
        )

    def _coefficients(self) -> tuple[Expr, Expr, Expr, Expr]:
        equation = self._problem.case.equation
        diffusion = self.field(equation.diffusion)
        if equation.velocity is None:
            velocity = fem.Constant(self._mesh, np.zeros(self._problem.dimension))
        else:
            velocity = self.field(equation.velocity)
        return diffusion, velocity, self.field(equation.reaction), self.field(equation.source)

    def _tensor(self, tensor: Tensor) -> Expr:
        numbers = [entry.constant for entry in tensor.entries]
        if None not in numbers:
            return fem.Constant(self._mesh, np.array(numbers, float).reshape(tensor.shape))
        entries = [entry.to_ufl(self._mesh) for entry in tensor.entries]
        if len(tensor.shape) < 2:
            return ufl.as_vector(entries) if tensor.shape else entries[0]
        size = tensor.shape[0]
        return ufl.as_matrix([entries[row * size : (row + 1) * size] for row in range(size)])

    def _dirichlet(self, index: int, boundary: BoundaryEntry) -> fem.DirichletBC:
        space, dimension = self._scales.fine, self._problem.dimension
        self._mesh.topology.create_connectivity(dimension - 1, dimension)
        dofs = fem.locate_dofs_topological(space, dimension - 1, self._tags.find(index))
        if boundary.value.constant is not None:
            return fem.dirichletbc(float(boundary.value.constant), dofs, space)
        data = fem.Function(space)
        data.x.array[dofs] = boundary.value.evaluate(self._nodes[dofs])
        if anywhere(self._problem.comm, not np.isfinite(data.x.array).all()):
            raise self._problem.case.error(
                f"{boundary.key}.dirichlet",
                "this is not finite at some node of the boundary. Change it, or guard it with where(...).",
            )
        return fem.dirichletbc(data, dofs)

    @cached_property
    def _nodes(self) -> np.ndarray:
        """The unknowns' positions. Round-off must not put them beyond a wall, where √x is not finite."""
        nodes, corners = self._scales.fine.tabulate_dof_coordinates(), self._mesh.geometry.x
        if self._mesh.geometry.cmaps[0].degree == 1 and len(corners):
            nodes = np.clip(nodes, corners.min(axis=0), corners.max(axis=0))
        return nodes[:, : self._problem.dimension]

    def _flux_condition(self, natural: list[int], mass: ufl.Form, load: ufl.Form) -> fem.DirichletBC:
        """Prescribe the normal flux, as its L² projection, wherever no `natural` entry holds."""
        space, nesting, topology = self._scales.fine, self._scales.nesting, self._mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = np.setdiff1d(
            mesh.exterior_facet_indices(topology), self._tags.indices[np.isin(self._tags.values, natural)]
        )
        dofs = fem.locate_dofs_topological(space, topology.dim - 1, facets)
        data = fem.Function(space)
        condition = fem.dirichletbc(data, dofs)
        if not load.empty():
            free = ~fixed_by([condition], nesting.dofs.layout)
            inverse = System(nesting.matrix(mass), free).invert(Settings(), "a boundary facet is degenerate")
            data.x.array[:] = to_function(space, inverse.solve(nesting.load(load))).x.array
        return condition
