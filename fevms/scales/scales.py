"""The public face of a pair of scales."""

from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.assembly import assemble_vector
from fevms.algebra.layout import Dofs
from fevms.errors import InputError
from fevms.scales import elements
from fevms.scales.carry import carry
from fevms.scales.grading import Grading
from fevms.scales.nesting import Nesting, cut_without_ghosts
from fevms.scales.refinement import Refinement

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class Scales:
    """A coarse space, and a fine one that stands in for the continuum.

    The fine space is continuous Lagrange with the coarse space's value shape, also when the coarse
    space is discontinuous. For a mixed coarse space it has the same families.

    Args:
        coarse: The space of ū.
        refine: How often every coarse cell is halved.
        degree: The fine space's degree; by default the coarse one's, and at least 1.
        grading: For each axis, how often the cells at its (low, high) wall are halved toward that
            wall before `refine` applies. The mesh must be made of axis-aligned boxes.

    Attributes:
        nesting: The same pair at the level of arrays, for code inside fevms. It may change in any release.
    """

    def __init__(
        self,
        coarse: fem.FunctionSpace,
        *,
        refine: int = 0,
        degree: int | None = None,
        grading: Grading | None = None,
    ) -> None:
        if not isinstance(coarse, fem.FunctionSpace) or coarse.component():
            raise InputError("the coarse space must be a whole dolfinx.fem.FunctionSpace")
        domain, element = coarse.mesh, coarse.ufl_element()
        if domain.topology.cell_name() not in _CELLS or domain.geometry.x.dtype != np.float64:
            raise InputError(
                f"the mesh must have float64 coordinates and one of these cells: {', '.join(_CELLS)}"
            )
        if domain.topology.dim == 1 and cut_without_ghosts(domain):
            raise InputError(
                "under MPI, a 1D mesh needs GhostMode.shared_facet: "
                "without ghosts, DOLFINx takes the cuts between ranks for boundaries"
            )
        least = max(elements.degree_of(element), 0 if element.is_mixed else 1)
        degree = least if degree is None else degree
        if not (isinstance(refine, Integral) and isinstance(degree, Integral) and refine >= 0):
            raise InputError(
                f"refine and degree must be whole numbers from 0 up, got {refine!r} and {degree!r}"
            )
        if degree < least:
            raise InputError(
                f"a fine space of degree {degree} does not contain the coarse one. "
                f"Use degree {least} or more."
            )
        refinement = Refinement(domain, int(refine), grading)
        fine = fem.functionspace(refinement.mesh, elements.fine_element(element, int(degree)))
        self.nesting: Nesting = Nesting(refinement, coarse, fine)

    @property
    def coarse(self) -> fem.FunctionSpace:
        """The space of ū."""
        return self.nesting.coarse

    @property
    def fine(self) -> fem.FunctionSpace:
        """The space on which to write forms."""
        return self.nesting.fine

    def transfer_matrix(self) -> PETSc.Mat:
        """R, sparse and distributed: column i is coarse basis function i on the fine mesh.

        Its rows are the fine space's unknowns or, for a discontinuous coarse space, those of the space
        that `to_fine` returns a coarse Function in.
        """
        return self.nesting.transfer.matrix.copy()

    def to_fine(self, item: Any) -> Any:
        """Carry something from the coarse mesh to the fine one, exactly and as a copy.

        Args:
            item: MeshTags, a Function, a Constant, a DirichletBC, a UFL expression or form, or a list
                of those.
        """
        return carry(self.nesting, item)

    def cell_rms(self, field: fem.Function | ufl.core.expr.Expr) -> fem.Function:
        """The root mean square of a field on each coarse cell. For u′, a map of what the mesh misses."""
        nesting, field = self.nesting, self.to_fine(field)
        space = fem.functionspace(self.fine.mesh, ("DG", 0))
        cells, test = Dofs.of(space), ufl.TestFunction(space)
        squares, volumes = (
            nesting.per_coarse_cell(
                assemble_vector(weight * test * ufl.dx, cells.layout)[cells.table[:, 0], 0]
            )
            for weight in (ufl.inner(field, field), 1)
        )
        return nesting.cell_field(np.sqrt(np.maximum(squares, 0) / volumes), "rms")
