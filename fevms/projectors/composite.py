"""Projectors for coupled fields, each of which has a named projector of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fevms.algebra.arrays import Array, classify
from fevms.algebra.assembly import frozen
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.algebra.options import Settings
from fevms.errors import InputError
from fevms.projectors.averages import NodalAverages, WeightedAverages
from fevms.projectors.fields import Fields, field_shapes
from fevms.projectors.functionals import Functionals, Spaces
from fevms.projectors.means import orthogonal
from fevms.projectors.registry import Recipe, recipe_of
from fevms.projectors.stokes import DivergenceKeeping

_AVERAGES = {"averaged": NodalAverages, "averaged by weight": WeightedAverages}


@dataclass(frozen=True)
class Share:
    """Some fields of a space, with their projector and the argument that it takes."""

    recipe: Recipe
    fields: Fields
    argument: Any = None

    def form(self, space: ufl.FunctionSpace) -> ufl.Form:
        """Return the inner product of these fields."""
        arguments = ufl.TrialFunction(space), ufl.TestFunction(space)
        u, v = (self.fields.pick(each, self.fields.members) for each in arguments)
        return self.recipe.inner_product(u, v, self.fields, self.argument)


def roles_of(names: Sequence[str]) -> list[str]:
    """Return the roles of the fields that these projectors take in turn."""
    return [role for name in names for role in recipe_of(name).roles or ("value",)]


def shares_of(names: Sequence[str], fields: Fields, space: ufl.FunctionSpace) -> list[tuple[Recipe, Fields]]:
    """Give each projector the next field, or the next two if those are a velocity and a pressure."""
    shares, rest = [], list(fields)
    for name in names:
        recipe, roles = recipe_of(name), tuple(field.role.name for field in rest[:2])
        is_flow = roles == ("velocity", "pressure")
        suits = recipe.roles == roles or recipe.takes == "operator" if is_flow else recipe.roles is None
        if not (rest and suits and recipe.continuous):
            break
        shares.append((recipe, fields.among(rest[: 1 + is_flow])))
        del rest[: 1 + is_flow]
    if rest or len(shares) < len(names) or any(recipe_of(name).roles for name in names[1:]):
        raise InputError(
            f"the projectors {', '.join(names)} do not fit the {len(field_shapes(space))} fields of this "
            "space. Name one with a continuous ū for each field. A flow comes first, and takes one for both."
        )
    return shares


def functionals_for(
    spaces: Spaces, shares: Sequence[Share], form: ufl.Form, settings: Settings
) -> Functionals:
    """Return the functionals of a projector whose inner product is the sum of those of its shares."""
    constructions = {share.recipe.construction for share in shares}
    if len(constructions) == 1 and (average := _AVERAGES.get(shares[0].recipe.construction)):
        return average(spaces, form, settings)
    if constructions == {"flux apart"}:
        functionals = orthogonal(spaces, form, settings)
        functionals.flux_apart = True
        return functionals

    def apart() -> Functionals:
        if constructions & set(_AVERAGES):
            return _PartlyAveraged(spaces, shares, form, settings)
        return orthogonal(spaces, form, settings, stored="divergence kept" not in constructions)

    return DivergenceKeeping(spaces, form, settings, apart) if "divergence kept" in constructions else apart()


class _PartlyAveraged(Functionals):
    """The functionals of an orthogonal projector, with the rows of some fields taken from averaged ones."""

    def __init__(self, spaces: Spaces, shares: Sequence[Share], form: ufl.Form, settings: Settings) -> None:
        self._shares = [share for share in shares if share.recipe.construction in _AVERAGES]
        super().__init__(spaces, form, settings)

    def moments(self, expression: ufl.core.expr.Expr) -> Array:
        moments = self._orthogonal.moments(expression)
        for rows, averages in self._averaged:
            moments[rows] = averages.moments(expression)[rows]
        return moments

    def density(self, weights: Array) -> tuple[Array, ufl.FunctionSpace]:
        comm = self.nesting.comm
        for rows, averages in self._averaged:
            if 2 * comm.allreduce(np.abs(weights[rows]).sum()) > comm.allreduce(np.abs(weights).sum()):
                return averages.density(weights * rows[:, None])
        return self._orthogonal.density(weights)

    def _functionals(self) -> Matrix:
        spaces, fine, fields = self.spaces, self.nesting.fine, self.fields
        self._orthogonal, self._averaged = orthogonal(spaces, self.form, self.settings), []
        ends = np.cumsum([0, *(sub.dim for sub in self.nesting.coarse.ufl_element().sub_elements)])
        matrix = self._orthogonal.matrix
        for share in self._shares:
            (field,) = share.fields
            # An average needs a mass matrix of all fields, though only the rows of this one are kept.
            rest = Share(recipe_of("quasi"), fields.among([each for each in fields if each != field]))
            mass = frozen(share.form(fine) + rest.form(fine))
            averages = _AVERAGES[share.recipe.construction](spaces, mass, self.settings)
            self._averaged.append((spaces.coarse.masks[field.name], averages))
            index = fields.members.index(field)
            matrix = _with_rows(matrix, averages.matrix, slice(*ends[index : index + 2]))
        return matrix


def _with_rows(matrix: Matrix, other: Matrix, rows: slice) -> CellMatrix:
    """Return a matrix with some rows of each cell's block taken from another."""
    assert isinstance(matrix, CellMatrix) and isinstance(other, CellMatrix)
    kinds, first = classify(matrix.kinds, other.kinds)
    blocks = matrix.blocks[matrix.kinds[first]]
    blocks[:, rows] = other.blocks[other.kinds[first], rows]
    return CellMatrix(matrix.rows, matrix.columns, kinds, blocks)
