"""The public face of a projector."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import frozen, require_finite, to_column, to_function
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.parallel import failing_together
from fevms.projectors.dirichlet import Dirichlet
from fevms.projectors.functionals import CellProjections, Functionals
from fevms.projectors.inner_products import named_form
from fevms.projectors.means import MeanKeeping, floating_components
from fevms.scales.scales import Scales

type Field = fem.Function | ufl.core.expr.Expr | Callable[[Array], Array] | float


class Projector:
    """A projector P onto the coarse space: Pu = Σ μᵢ(u) ψᵢ.

    Args:
        scales: The two spaces.
        inner_product: "h10", "l2", "l2-nodal", "energy", "mixed", "quasi", or a bilinear form on the
            fine space.
        bcs: The problem's Dirichlet conditions, on the fine or the coarse space. None means u = 0 on
            the whole boundary, and [] no condition at all. Whatever uses this projector uses these.
        operator: For "energy", the bilinear form to take the diffusion, reaction and Robin terms of.
        petsc_options: For the solver of the coarse Gram matrix.
        petsc_options_prefix: Its prefix in PETSc's options database.

    Attributes:
        functionals: The same projector at the level of arrays, for code inside fevms. It may change in
            any release.
    """

    def __init__(
        self,
        scales: Scales,
        inner_product: str | ufl.Form = "h10",
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        operator: ufl.Form | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(scales, Scales):
            raise InputError("a Projector takes a fevms.Scales first")
        self._scales, self._nesting = scales, scales.nesting
        self._name = inner_product if isinstance(inner_product, str) else "form"
        form = (
            named_form(inner_product, self._nesting, operator)
            if isinstance(inner_product, str)
            else inner_product
        )
        self._nesting.require_form(form, 2)
        boundary = Dirichlet(self._nesting, bcs)
        settings = Settings.of(petsc_options, petsc_options_prefix, self._nesting.refinement.dimension)
        arguments = self._nesting, boundary, frozen(form), settings
        self.functionals: Functionals
        if self._name in ("l2", "quasi"):
            self.functionals = CellProjections(*arguments)
        elif floating := floating_components(self._name, self._nesting, boundary):
            self.functionals = MeanKeeping(*arguments, floating)
        else:
            self.functionals = Functionals(*arguments)

    @property
    def scales(self) -> Scales:
        """The two spaces."""
        return self._scales

    def __call__(self, u: Field) -> fem.Function:
        """Pu, in the coarse space.

        Args:
            u: A Function or UFL expression on either mesh, or a callable of x as for
                `Function.interpolate`. For "mixed", a scalar u stands for the pair (∇u, u).
        """
        nesting, functionals = self._nesting, self.functionals
        field = self._on_fine_mesh(u)
        if self._name == "mixed" and field.ufl_shape == ():
            field = interpolated(nesting.fine, ufl.as_vector([*ufl.grad(field), field]))
        if field.ufl_shape != nesting.fine.value_shape:
            raise InputError(f"cannot project a field of shape {field.ufl_shape} into this coarse space")
        if isinstance(field, fem.Function) and field.function_space == nesting.fine:
            coefficients = functionals.project(to_column(field))
        else:
            coefficients = functionals.from_moments(functionals.moments(field), self._boundary_values(field))
        return to_function(nesting.coarse, coefficients, "resolved")

    def from_source(self, f: Field | ufl.Form) -> fem.Function:
        """Pu from f alone, where u solves the problem that the inner product poses, with `bcs`.

        For "h10" and "mixed" that is −Δu = f. No fine problem is solved.

        Args:
            f: The source, or a linear form on the fine space.
        """
        nesting, functionals = self._nesting, self.functionals
        if type(functionals) is not Functionals or not nesting.nested:
            raise InputError(
                "this projector poses no well-posed problem of its own. "
                'Use "h10" or "mixed" with a Dirichlet boundary, "energy", or fevms.solve.'
            )
        if not isinstance(f, ufl.Form):
            test = (
                ufl.TestFunctions(nesting.fine)[-1]
                if self._name == "mixed"
                else ufl.TestFunction(nesting.fine)
            )
            f = ufl.inner(self._on_fine_mesh(f), test) * ufl.dx
        moments = nesting.transfer.restrict(nesting.load(f))
        return to_function(
            nesting.coarse, functionals.from_moments(moments, functionals.boundary.values()), "resolved"
        )

    def dual(self, index: int) -> fem.Function:
        """μᵢ as a Function on the coarse mesh: its inner product with u is coefficient i of Pu.

        For "quasi" the pairing is that of L², and μᵢ is discontinuous. u must vanish on the Dirichlet
        boundary.

        Args:
            index: The global number of an unknown of the coarse space.
        """
        functionals, layout = self.functionals, self._nesting.transfer.coarse.layout
        if not (isinstance(index, Integral) and 0 <= index < layout.size):
            raise InputError(f"the coarse unknowns are numbered 0 to {layout.size - 1}, got {index!r}")
        chosen = layout.global_indices[: layout.owned] == index
        if layout.comm.allreduce(int((chosen & functionals.boundary.coarse).any())):
            raise InputError(
                f"coarse unknown {index} is set by a Dirichlet condition and has no dual function. "
                "free_dofs() lists those that have one."
            )
        values, space = functionals.density(
            functionals.gram_inverse.solve(1.0 * chosen[:, None], transpose=True)
        )
        return to_function(space, values, f"dual_{index}")

    def free_dofs(self) -> np.ndarray:
        """The global numbers, ascending, of the coarse unknowns that no Dirichlet condition sets."""
        layout = self._nesting.transfer.coarse.layout
        return np.concatenate(
            layout.comm.allgather(layout.start + np.flatnonzero(~self.functionals.boundary.coarse))
        )

    def _on_fine_mesh(self, field: Field) -> ufl.core.expr.Expr:
        fine = self._nesting.fine
        if isinstance(field, Real):
            return fem.Constant(fine.mesh, float(field))
        if isinstance(field, ufl.core.expr.Expr):
            return self._scales.to_fine(field)
        if not callable(field) or isinstance(field, ufl.Form):
            raise InputError(
                f"expected a Function, a UFL expression or a callable, got a {type(field).__name__}"
            )
        element, space = fine.ufl_element(), fine
        if self._name == "mixed":
            # Two more degrees, since the flux takes a derivative.
            space = fem.functionspace(fine.mesh, ("Lagrange", element.sub_elements[-1].degree + 2))
        elif isinstance(self.functionals, CellProjections):
            # Nodes inside the cells do not see on which side of a jump a callable puts its boundary.
            variant, shape = basix.LagrangeVariant.gl_centroid, element.reference_value_shape or None
            inner_nodes = basix.ufl.element("DG", element.cell_type, element.degree, variant, shape=shape)
            space = fem.functionspace(fine.mesh, inner_nodes)
        return interpolated(space, field)

    def _boundary_values(self, field: ufl.core.expr.Expr) -> Array:
        nesting = self._nesting
        if not nesting.comm.allreduce(int(self.functionals.boundary.coarse.any())):
            return np.zeros((nesting.dofs.layout.owned, 1))
        return to_column(interpolated(nesting.fine, field))


def interpolated(space: fem.FunctionSpace, field: Field) -> fem.Function:
    function = fem.Function(space)
    if not isinstance(field, ufl.core.expr.Expr):
        with failing_together(space.mesh.comm):
            function.interpolate(field)
    elif space.ufl_element().is_mixed:
        start = 0
        for index, element in enumerate(space.ufl_element().sub_elements):
            stop = start + element.reference_value_size
            components = [field[i] for i in range(start, stop)]
            part, slots = space.sub(index).collapse()
            value = ufl.as_vector(components) if element.reference_value_shape else components[0]
            function.x.array[np.ravel(slots)] = interpolated(part, value).x.array
            start = stop
    else:
        # The factor ties an expression without a mesh to this one.
        scaled = fem.Constant(space.mesh, 1.0) * field
        function.interpolate(fem.Expression(scaled, space.element.interpolation_points, space.mesh.comm))
    function.x.scatter_forward()
    require_finite(function.x.array, space.mesh.comm)
    return function
