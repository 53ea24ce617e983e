"""The public face of a projector."""

from collections.abc import Sequence
from numbers import Integral

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel imports only after it.

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import frozen, to_column, to_function
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.projectors.composite import Share, functionals_for, roles_of, shares_of
from fevms.projectors.dirichlet import EssentialConditions
from fevms.projectors.fields import Fields, field_shapes
from fevms.projectors.functionals import Functionals, Spaces
from fevms.projectors.inputs import Expr, Value, interpolated, on_fine_mesh
from fevms.projectors.registry import PROJECTORS, Recipe, recipe_of
from fevms.projectors.spaces import require_suitable_space
from fevms.projectors.terms import differentiates, roles_stated_by
from fevms.scales.nesting import Nesting
from fevms.scales.scales import Scales

_ARGUMENTS = {"operator": "the bilinear form as operator=a", "weight": "the diffusion as weight=kappa"}


class Projector:
    """A projector P onto the coarse space: Pu = Σ μᵢ(u) ψᵢ.

    It holds the problem's conditions, since they are part of the split: whatever takes the projector uses
    them, and reads their values anew at each solve. The inner product keeps the coefficients that it has now.

    Args:
        scales: The two spaces.
        inner_product: "h10", "l2", "l2-nodal", "energy", "mixed", "quasi", "weighted", "stokes", or a
            bilinear form on the fine space. For coupled fields it can be a list of names, one for each field
            and one for a flow. "stokes" alone gives "h10" to the fields after the pressure.
        bcs: The Dirichlet conditions, on the fine or the coarse space. None means u = 0 on the whole
            boundary, which leaves a pressure or a flux free; [] means no condition at all.
        operator: For "energy", the bilinear form to take the diffusion, reaction and Robin terms of; for a
            flow, its viscous and pressure terms.
        weight: For "weighted", the diffusion: a scalar or a matrix, on either mesh. If several fields
            are weighted, it is a list with one for each.
        fields: The role of each field of a mixed space: "value", "velocity", "pressure", "flux" or
            "potential". A name such as "stokes" settles them, and so does a form of your own in most cases.
        slip: This rank's facets of the coarse mesh on which the velocity's normal component is zero.
        null_space: Functions that the operator may send to zero; the coarse space must hold them. Without
            it, fevms looks at the constants and rigid motions of each connected part of the mesh. Solutions
            are orthogonal to the null space in L².
        petsc_options: For the solver of the coarse Gram matrix.
        petsc_options_prefix: Its prefix in PETSc's options database.

    Attributes:
        functionals: The projector as arrays and matrices, for code inside fevms. It may change in
            any release.
    """

    def __init__(
        self,
        scales: Scales,
        inner_product: str | Sequence[str] | ufl.Form = "h10",
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        operator: ufl.Form | None = None,
        weight: Value | Sequence[Value] | None = None,
        fields: Sequence[str] | None = None,
        slip: npt.ArrayLike | None = None,
        null_space: Sequence[Value] = (),
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(scales, Scales):
            raise InputError("a Projector takes a fevms.Scales first")
        self._scales, self._nesting = scales, scales.nesting
        nesting, space = scales.nesting, scales.fine
        if isinstance(inner_product, str | list | tuple):
            names = [inner_product] if isinstance(inner_product, str) else list(inner_product)
            if names == ["stokes"]:
                names += ["h10"] * (len(field_shapes(space)) - 2)
            described, shares = _named_shares(nesting, names, fields, operator, weight)
            self._name = " + ".join(names)
        else:
            nesting.require_form(inner_product, 2)
            self._name, described = "form", Fields.of(space, fields or roles_stated_by(inner_product))
            shares = [Share(Recipe(lambda *_: inner_product), described)]
        first, *others = (share.form(space) for share in shares)
        form = sum(others, first)
        nesting.require_form(form, 2)
        null_vectors = [self._null_vector(value) for value in null_space]
        spaces = Spaces(nesting, described, EssentialConditions(nesting, described, bcs, slip), null_vectors)
        settings = Settings.of(petsc_options, petsc_options_prefix, nesting.refinement.dimension)
        self.functionals: Functionals = functionals_for(spaces, shares, frozen(form), settings)
        self._free = nesting.comm.allreduce(int((~spaces.boundary.coarse).sum()))

    def __repr__(self) -> str:
        nesting, fields = self._nesting, self.functionals.fields
        names = f" of {' and '.join(field.name for field in fields)}" if len(fields) > 1 else ""
        return (
            f"<Projector {self._name}: from {nesting.dofs.layout.size:,} fine unknowns{names} onto "
            f"{nesting.transfer.coarse.layout.size:,} coarse ones, {self._free:,} of them free>"
        )

    @property
    def name(self) -> str:
        """The name that it was made with, or "form"."""
        return self._name

    @property
    def scales(self) -> Scales:
        """The two spaces."""
        return self._scales

    def __call__(self, u: Value) -> fem.Function:
        """Return Pu, in the coarse space.

        Args:
            u: A Function or UFL expression on either mesh, or a callable of x as for
                `Function.interpolate`. For "mixed", a scalar u stands for the pair (∇u, u).
        """
        nesting, functionals = self._nesting, functionals_of(self)
        has_flux = bool(functionals.fields.with_role("flux"))
        shape = () if has_flux else nesting.fine.value_shape
        field = on_fine_mesh(nesting, u, shape, has_flux or differentiates(functionals.form))
        if has_flux and field.ufl_shape == ():
            u = field = interpolated(nesting.fine, ufl.as_vector([*ufl.grad(field), field]))
        if field.ufl_shape != nesting.fine.value_shape:
            raise InputError(f"cannot project a field of shape {field.ufl_shape} into this coarse space")
        if isinstance(field, fem.Function) and field.function_space == nesting.fine:
            coefficients = functionals.project(to_column(field))
        else:
            # A callable's own values on the boundary are better than those of its samples.
            direct = callable(u) and not isinstance(u, ufl.core.expr.Expr) and len(functionals.fields) == 1
            coefficients = functionals.from_moments(
                functionals.moments(field), self._trace(u if direct else field)
            )
        return to_function(nesting.coarse, coefficients, "resolved")

    def from_source(self, f: Value | ufl.Form | PETSc.Vec) -> fem.Function:
        """Return Pu from f alone, where u solves the problem that the inner product poses, with `bcs`.

        For "h10" and "mixed" that is −Δu = f. No fine problem is solved.

        Args:
            f: The source, or a linear form on the fine space, or its assembled vector.
        """
        nesting, functionals = self._nesting, functionals_of(self)
        if not isinstance(f, ufl.Form | PETSc.Vec):
            test = functionals.fields.pick(ufl.TestFunction(nesting.fine), functionals.fields.primary)
            f = ufl.inner(on_fine_mesh(nesting, f, test.ufl_shape), test) * ufl.dx
        if (moments := functionals.moments_of_solution(nesting.load(f))) is None:
            raise InputError(
                "this projector poses no well-posed problem of its own. "
                'Use "h10" or "mixed" with a Dirichlet boundary, "energy", or fevms.solve.'
            )
        return to_function(
            nesting.coarse, functionals.from_moments(moments, functionals.boundary.values()), "resolved"
        )

    def dual(self, index: int) -> fem.Function:
        """Return μᵢ as a Function on the coarse mesh. Its inner product with u is coefficient i of Pu.

        u must vanish on the Dirichlet boundary. For "quasi" the pairing is that of L², for "weighted" with
        the weight, and μᵢ is discontinuous. For "stokes", a velocity unknown has a pair (v, q) that acts as
        (∇u, ∇v) + (div u, q), and a pressure unknown a pair (0, q) that acts as (p, q).

        Args:
            index: The global number of an unknown of the coarse space.
        """
        functionals, layout = functionals_of(self), self._nesting.transfer.coarse.layout
        if not (isinstance(index, Integral) and 0 <= index < layout.size):
            raise InputError(f"the coarse unknowns are numbered 0 to {layout.size - 1}, got {index!r}")
        chosen = layout.global_indices[: layout.owned] == index
        if anywhere(layout.comm, (chosen & functionals.boundary.coarse).any()):
            raise InputError(
                f"coarse unknown {index} is set by a Dirichlet condition and has no dual function. "
                "free_dofs() lists those that have one."
            )
        values, space = functionals.density(
            functionals.gram_inverse.solve(1.0 * chosen[:, None], transpose=True)
        )
        return to_function(space, values, f"dual_{index}")

    def free_dofs(self) -> np.ndarray:
        """Return the global numbers, ascending, of the coarse unknowns that no condition sets."""
        layout = self._nesting.transfer.coarse.layout
        return np.concatenate(
            layout.comm.allgather(layout.start + np.flatnonzero(~self.functionals.boundary.coarse))
        )

    def _null_vector(self, value: Value) -> Array:
        space = self._nesting.fine
        field = on_fine_mesh(self._nesting, value, space.value_shape)
        if field.ufl_shape != space.value_shape:
            raise InputError(f"the functions in null_space must have the shape {space.value_shape}")
        return to_column(interpolated(space, field))

    def _trace(self, field: Value | Expr) -> Array:
        nesting = self._nesting
        if not anywhere(nesting.comm, self.functionals.boundary.coarse.any()):
            return np.zeros((nesting.dofs.layout.owned, 1))
        return to_column(interpolated(nesting.fine, field))


def functionals_of(projector: Projector) -> Functionals:
    """Return the functionals behind a user's projector."""
    if not isinstance(projector, Projector):
        raise InputError(f"expected a fevms.Projector, got a {type(projector).__name__}")
    projector.functionals.follow_meshes()
    return projector.functionals


def _named_shares(
    nesting: Nesting,
    names: list[str],
    roles: Sequence[str] | None,
    operator: ufl.Form | None,
    weight: Value | Sequence[Value] | None,
) -> tuple[Fields, list[Share]]:
    """Return the fields of the fine space, and the share of them that each named projector takes."""
    recipes, space = [recipe_of(name) for name in names], nesting.fine
    require_suitable_space(names, nesting)
    _require_arguments(recipes, operator=operator, weight=weight)
    if operator is not None:
        nesting.require_form(operator, 2)
        roles = roles or roles_stated_by(operator)
    if len(names) > 1:
        fields = Fields.of(space, roles or roles_of(names))
        parts = shares_of(names, fields, space)
    else:
        if recipes[0].roles and roles is not None and tuple(roles) != recipes[0].roles:
            raise InputError(f'the fields of "{names[0]}" are {recipes[0].roles}. Leave out fields.')
        fields = Fields.of(space, roles or recipes[0].roles)
        parts = [(recipes[0], fields)]
    count = sum(recipe.takes == "weight" for recipe in recipes)
    given = weight if isinstance(weight, list | tuple) else [weight] * count
    if len(given) != count:
        raise InputError(f"give one weight for each of the {count} weighted fields, and not {len(given)}")
    weights = (on_fine_mesh(nesting, each) for each in given)
    return fields, [Share(r, own, next(weights) if r.takes == "weight" else operator) for r, own in parts]


def _require_arguments(recipes: Sequence[Recipe], **given: object) -> None:
    for name, value in given.items():
        if (value is not None) != any(recipe.takes == name for recipe in recipes):
            takers = " or ".join(f'"{key}"' for key, entry in PROJECTORS.items() if entry.takes == name)
            raise InputError(f"pass {_ARGUMENTS[name]} to the projector {takers}, and to no other")
