"""Finite elements: their scalar or Piola-mapped parts, and the fine element that contains a coarse one."""

from __future__ import annotations

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.elementwise import dof_transformation
from fevms.errors import InputError

type Element = basix.ufl._ElementBase

# On a subdivided mesh, each of these families contains itself.
_NESTED = {basix.ElementFamily[name] for name in ("P", "RT", "BDM", "N1E", "N2E")}


@dataclass(frozen=True)
class Part:
    """One Basix element inside a blocked or mixed one."""

    element: basix.finite_element.FiniteElement
    dofs: Indices  # its unknowns among a cell's
    values: Indices  # its components in the flattened value

    @property
    def is_nodal(self) -> bool:
        """Whether its unknowns are plain point values."""
        return self.element.interpolation_is_identity and self.element.map_type == basix.MapType.identity

    @property
    def is_oriented(self) -> bool:
        """Whether its basis depends on a cell's orientation in a way that the dofmap does not absorb."""
        return not self.element.dof_transformations_are_permutations

    def closure(self, dimension: int) -> Indices:
        """Return the cell's unknowns of this part on the closure of each entity of one dimension."""
        return self.dofs[np.array(self.element.entity_closure_dofs[dimension], int)]

    def piola(self, jacobians: Array) -> Array:
        """Return the matrices that take reference values to physical ones. Basix lacks the L² map."""
        flat = jacobians.shape[-1] == jacobians.shape[-2]
        if self.element.map_type == basix.MapType.covariantPiola:
            return (np.linalg.inv if flat else np.linalg.pinv)(jacobians).swapaxes(-1, -2)
        if flat:
            determinants = np.linalg.det(jacobians)[..., None, None]
        else:
            determinants = np.sqrt(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians))[..., None, None]
        if self.element.map_type == basix.MapType.contravariantPiola:
            return jacobians / determinants
        if self.element.map_type == basix.MapType.L2Piola:
            return 1 / np.abs(determinants)
        raise InputError(f"elements with the map {self.element.map_type.name} are not supported")

    def orientations(self, cell_info: Indices) -> Array:
        """Return the matrices T that turn the reference basis into each cell's."""
        distinct, which = np.unique(cell_info, return_inverse=True)
        matrices = [dof_transformation(self.element, info) for info in distinct]
        return np.reshape(matrices, (len(distinct), self.element.dim, self.element.dim))[which]


def parts(element: Element, dof: int = 0, value: int = 0) -> list[Part]:
    """Return the parts of an element whose unknowns start at `dof` and whose components start at `value`."""
    if element.is_mixed:
        found = []
        for sub in element.sub_elements:
            found += parts(sub, dof, value)
            dof, value = dof + sub.dim, value + stored_size(sub)
        return found
    if element.is_quadrature or element.is_real:
        raise InputError(f"{element} has no counterpart on the fine mesh. Use a Lagrange or DG space.")
    base, block = element.basix_element, element.block_size
    return [
        Part(base, dof + i + block * np.arange(base.dim), value + i + np.arange(base.value_size))
        for i in range(block)
    ]


def stored_size(element: Element) -> int:
    """Return the number of stored components; a symmetric tensor stores only its distinct ones."""
    return sum(len(part.values) for part in parts(element))


def stored_components(element: Element) -> Indices:
    """Return, for each component of the flattened value, its place among those that the parts hold."""
    if element.is_mixed:
        starts = np.cumsum([0, *map(stored_size, element.sub_elements)])
        return np.concatenate(
            [at + stored_components(sub) for at, sub in zip(starts, element.sub_elements, strict=False)]
        )
    if not element.is_symmetric:
        return np.arange(element.reference_value_size)
    low, high = np.sort(np.indices(element.reference_value_shape).reshape(2, -1), axis=0)
    return high * (high + 1) // 2 + low


def is_vector_valued_polynomial(element: Element) -> bool:
    """Return whether the basis has several components but no Piola map, as enriched vectors do."""
    base = parts(element)[0].element
    return not element.is_mixed and base.value_size > 1 and base.map_type == basix.MapType.identity


def is_discontinuous(element: Element) -> bool:
    """Return whether no unknown is shared between cells."""
    return not element.is_mixed and element.num_entity_dofs[-1][0] == element.dim


def degree_of(element: Element) -> int:
    """Return the polynomial degree; for a mixed element, the lowest of its parts'."""
    return min(part.element.embedded_superdegree for part in parts(element))


def least_degree(coarse: Element, cell: basix.CellType) -> int:
    """Return the lowest degree of a fine space, on cells of this type, that contains the coarse one."""
    return max(degree_of(coarse) + _extra_degrees(coarse, cell), 0 if coarse.is_mixed else 1)


def lagrange(
    like: Element, degree: int, discontinuous: bool = False, cell: basix.CellType | None = None
) -> Element:
    """Return the Lagrange element with the value shape of another, and by default its cell."""
    return basix.ufl.element(
        "P",
        like.cell_type if cell is None else cell,
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=discontinuous,
        shape=like.reference_value_shape or None,
        symmetry=like.is_symmetric or None,
    )


def broken(element: Element) -> Element:
    """Return the discontinuous twin of a Lagrange or mixed element, with its unknowns in the same order."""
    if element.is_mixed:
        return basix.ufl.mixed_element([broken(sub) for sub in element.sub_elements])
    if element.element_family != basix.ElementFamily.P:
        raise InputError(f"this needs Lagrange elements, and the space has {element}")
    return basix.ufl.element(
        "P",
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        discontinuous=True,
        shape=element.reference_value_shape or None,
        symmetry=element.is_symmetric or None,
    )


def fine_element(coarse: Element, degree: int, cell: basix.CellType) -> Element:
    """Return the element of the fine space. The parts of a mixed one keep their families, and rise alike."""
    for part in parts(coarse):
        base = part.element
        if base.value_size == 1:
            suits = _is_continuous(base) or base.num_entity_dofs[-1][0] == base.dim
        else:
            suits = base.family in _NESTED
        if not suits:
            raise InputError(
                f"no fine space contains the coarse element {coarse}. Use Lagrange, DG, Raviart–Thomas, "
                "BDM or Nédélec elements, or a scalar enriched element in basix.ufl.blocked_element."
            )
    raised = _raised(coarse, degree - degree_of(coarse), cell)
    return lagrange(coarse, degree, cell=cell) if not coarse.is_mixed and base.value_size == 1 else raised


def container(element: Element, cell: basix.CellType | None = None) -> Element:
    """Return an element that holds another's functions exactly, on a subdivision into such cells."""
    cell = element.cell_type if cell is None else cell
    if element.is_mixed:
        if any(map(is_vector_valued_polynomial, element.sub_elements)):
            raise InputError("carry the parts of this mixed Function one by one, as w.sub(0) and so on")
        return basix.ufl.mixed_element([container(sub, cell) for sub in element.sub_elements])
    base = parts(element)[0].element
    if cell == element.cell_type and base.family in _NESTED:
        return element
    return _raised(element, _extra_degrees(element, cell), cell)


def on_cell(element: Element, cell: basix.CellType) -> Element:
    """Return the element of the same family and degree on cells of this type."""
    return element if cell == element.cell_type else _raised(element, 0, cell)


def _extra_degrees(element: Element, cell: basix.CellType) -> int:
    """Return the further degrees that a triangle needs to hold the polynomials of a quadrilateral."""
    return (
        0 if cell == element.cell_type else max(part.element.embedded_superdegree for part in parts(element))
    )


def _is_continuous(base: basix.finite_element.FiniteElement) -> bool:
    return base.sobolev_space.name in ("H1", "H2", "H3", "HInf") and base.num_entity_dofs[-1][0] < base.dim


def _raised(element: Element, by: int, cell: basix.CellType) -> Element:
    if element.is_mixed:
        return basix.ufl.mixed_element([_raised(sub, by, cell) for sub in element.sub_elements])
    base = element.basix_element
    if base.polyset_type == basix.PolysetType.standard:
        if base.value_size == 1 or base.map_type == basix.MapType.identity:
            return lagrange(element, element.embedded_superdegree + by, not _is_continuous(base), cell)
        if base.family in _NESTED:
            degree = (
                max(element.degree, element.embedded_superdegree)
                if cell != element.cell_type
                else element.degree
            )
            return basix.ufl.element(base.family, cell, degree + by, discontinuous=element.discontinuous)
    raise InputError(
        f"no space on the fine mesh holds {element} exactly. "
        "Interpolate into a Lagrange or DG space on the coarse mesh first."
    )
