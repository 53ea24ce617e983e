"""Finite elements: their scalar or Piola-mapped parts, and the fine element that contains a coarse one."""

from __future__ import annotations

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np

from fevms.algebra.arrays import Array, Indices
from fevms.errors import InputError

type Element = basix.ufl._ElementBase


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

    def piola(self, jacobians: Array) -> Array:
        """The matrices that take reference values to physical ones. Basix lacks the L² map."""
        if self.element.map_type == basix.MapType.covariantPiola:
            return np.linalg.inv(jacobians).swapaxes(1, 2)
        determinants = np.linalg.det(jacobians)[:, None, None]
        if self.element.map_type == basix.MapType.contravariantPiola:
            return jacobians / determinants
        if self.element.map_type == basix.MapType.L2Piola:
            return 1 / np.abs(determinants)
        raise InputError(f"elements with the map {self.element.map_type.name} are not supported")

    def orientations(self, cell_info: Indices) -> Array:
        """The matrices T that turn the reference basis into each cell's."""
        distinct, which = np.unique(cell_info, return_inverse=True)
        matrices = np.tile(np.eye(self.element.dim), (len(distinct), 1, 1))
        for matrix, info in zip(matrices, distinct, strict=True):
            self.element.T_apply(matrix.reshape(-1), self.element.dim, int(info))
        return matrices[which]


def parts(element: Element, dof: int = 0, value: int = 0) -> list[Part]:
    """The parts of an element whose unknowns start at `dof` and whose components start at `value`."""
    if element.is_mixed:
        found = []
        for sub in element.sub_elements:
            found += parts(sub, dof, value)
            dof, value = dof + sub.dim, value + sub.reference_value_size
        return found
    if element.is_quadrature or element.is_real or element.is_symmetric:
        raise InputError(f"{element} has no counterpart on the fine mesh. Use a Lagrange or DG space.")
    base, block = element.basix_element, element.block_size
    return [
        Part(base, dof + i + block * np.arange(base.dim), value + i + np.arange(base.value_size))
        for i in range(block)
    ]


def is_discontinuous(element: Element) -> bool:
    """Whether no unknown is shared between cells."""
    return not element.is_mixed and element.num_entity_dofs[-1][0] == element.dim


def is_flux_pair(element: Element) -> bool:
    """Whether it pairs a flux with a discontinuous potential, whose boundary values are natural."""
    return element.is_mixed and len(element.sub_elements) == 2 and is_discontinuous(element.sub_elements[1])


def degree_of(element: Element) -> int:
    """The polynomial degree; for a mixed element, the lowest of its parts'."""
    return min(part.element.embedded_superdegree for part in parts(element))


def lagrange(like: Element, degree: int, discontinuous: bool = False) -> Element:
    """The Lagrange element with the cell and value shape of another."""
    variant = basix.LagrangeVariant.gll_warped
    shape = like.reference_value_shape or None
    return basix.ufl.element("P", like.cell_type, degree, variant, discontinuous=discontinuous, shape=shape)


def fine_element(coarse: Element, degree: int) -> Element:
    """The element of the fine space. A mixed element keeps its families, each raised by the same amount."""
    if not coarse.is_mixed and coarse.basix_element.value_size == 1:
        return lagrange(coarse, degree)
    return _raised(coarse, degree - degree_of(coarse))


def _raised(element: Element, by: int) -> Element:
    if element.is_mixed:
        return basix.ufl.mixed_element([_raised(sub, by) for sub in element.sub_elements])
    if element.basix_element.value_size == 1:
        return lagrange(element, element.embedded_superdegree + by, is_discontinuous(element))
    return basix.ufl.element(
        element.element_family, element.cell_type, element.degree + by, discontinuous=element.discontinuous
    )
