"""The public face of a pair of scales."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.layout import Dofs
from fevms.errors import InputError
from fevms.meshes.periodic import require_translations, require_unfolded
from fevms.parallel import anywhere
from fevms.scales.carry import carry
from fevms.scales.degrees import degree_in, fine_element, least_degree
from fevms.scales.grading import MOST_HALVINGS, Grading
from fevms.scales.interpolation import interpolate
from fevms.scales.local import LocalRefinement, bisected, chosen_cells
from fevms.scales.nesting import Nesting, cut_without_ghosts
from fevms.scales.refinement import MOST_CELLS, Refinement

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class Scales:
    """A coarse space, and a fine one that stands in for the continuum.

    The fine space is continuous Lagrange with the coarse space's value shape, also when the coarse
    space is discontinuous. For a mixed coarse space it has the same families.

    Args:
        coarse: The space of ū.
        refine: How often every coarse cell is halved.
        degree: The fine space's degree; by default the coarse one's, and at least 1. For the flow pair of
            `coarse_space` it is the velocity's, and for any other mixed space that of its lowest part.
        grading: For each axis, how often the cells at its (low, high) wall are halved toward that
            wall before `refine` applies. The mesh must be made of axis-aligned boxes.

    Attributes:
        nesting: The two scales as arrays and matrices, for code inside fevms. It may change in any release.
    """

    def __init__(
        self,
        coarse: fem.FunctionSpace,
        *,
        refine: int = 0,
        degree: int | None = None,
        grading: Grading | None = None,
    ) -> None:
        require_coarse_space(coarse)
        domain = coarse.mesh
        if not (isinstance(refine, Integral) and isinstance(degree, Integral | None) and refine >= 0):
            raise InputError(
                f"refine and degree must be whole numbers from 0 up, got {refine!r} and {degree!r}"
            )
        fine = fine_element(coarse, degree, domain.basix_cell())
        refinement = Refinement(domain, int(refine), grading)
        self.nesting: Nesting = Nesting(refinement, coarse, fem.functionspace(refinement.mesh, fine))

    def __repr__(self) -> str:
        nesting = self.nesting
        sizes = [
            f"{dofs.layout.size:,} unknowns of degree {degree_in(space, self.coarse)} on "
            f"{space.mesh.topology.index_map(space.mesh.topology.dim).size_global:,} "
            f"{space.mesh.topology.cell_name()} cells"
            for space, dofs in ((self.coarse, nesting.transfer.coarse), (self.fine, nesting.dofs))
        ]
        refinement = nesting.refinement
        how = "refined locally" if refinement.is_local else f"refine={refinement.halvings}"
        graded = "" if refinement.grading is None else f", grading={refinement.grading}"
        return f"<Scales: coarse {sizes[0]}; fine {sizes[1]} ({how}{graded})>"

    @property
    def coarse(self) -> fem.FunctionSpace:
        """The space of ū."""
        return self.nesting.coarse

    @property
    def fine(self) -> fem.FunctionSpace:
        """The space on which to write forms."""
        return self.nesting.fine

    @property
    def degree(self) -> int:
        """The fine space's degree, counted as the argument of that name is."""
        return degree_in(self.fine, self.coarse)

    def transfer_matrix(self) -> PETSc.Mat:
        """Return R, sparse and distributed: column i is coarse basis function i on the fine mesh.

        Its rows are the fine space's unknowns or, for a discontinuous coarse space, those of the space
        that `to_fine` returns a coarse Function in.
        """
        return self.nesting.transfer.matrix.copy()

    def to_fine(self, item: Any) -> Any:
        """Carry something from the coarse mesh to the fine one, exactly.

        A lone Function or Constant gives a copy. Inside a form, an expression or a condition they stay
        live: they are read again whenever fevms assembles or evaluates the result.

        Args:
            item: MeshTags, a Function, a Constant, a DirichletBC, a UFL expression or form, or a list
                of those.
        """
        return carry(self.nesting, item)

    def interpolate(self, function: fem.Function) -> fem.Function:
        """Return the interpolant in the fine space, which is exact if that space contains the Function's.

        Args:
            function: A Function on the coarse mesh, or on the fine mesh of any Scales of it.
        """
        return interpolate(function, self.fine)

    def refined(self, where: Callable[[Array], Mask] | npt.ArrayLike, *, times: int = 1) -> Scales:
        """Return new scales, whose fine mesh is this one refined locally. Hexahedra are refused.

        Quadrilaterals are cut into triangles, and the degree is raised if those need it to contain the
        coarse space.

        Args:
            where: This rank's fine cells to refine; or a function of x, as for `mesh.locate_entities`,
                which chooses the cells that have a vertex where it is true.
            times: How often they are halved. A function chooses anew each time.
        """
        if not (isinstance(times, Integral) and 0 <= times <= MOST_HALVINGS):
            raise InputError(f"times must be a whole number from 0 to {MOST_HALVINGS}, got {times!r}")
        refinement = self.nesting.refinement
        for halvings in [1] * times if callable(where) else [int(times)]:
            chosen = chosen_cells(refinement, where)
            if anywhere(
                self.coarse.mesh.comm, int(chosen.sum()) << refinement.dimension * halvings > MOST_CELLS
            ):
                raise InputError(f"times = {times} makes too many cells for one rank. Refine less.")
            refinement = LocalRefinement(bisected(refinement, refinement.dimension * halvings * chosen))
        return scales_on(
            self.coarse, refinement, max(self.degree, least_degree(self.coarse, refinement.cell))
        )

    def cell_rms(self, field: fem.Function | ufl.core.expr.Expr) -> fem.Function:
        """Return the root mean square of a field on each coarse cell. For u′, that is what it misses."""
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


def require_coarse_space(coarse: fem.FunctionSpace) -> None:
    """Refuse what no Scales can be made of."""
    if not isinstance(coarse, fem.FunctionSpace) or coarse.component():
        raise InputError("the coarse space must be a whole dolfinx.fem.FunctionSpace")
    domain = coarse.mesh
    if domain.topology.cell_name() not in _CELLS or domain.geometry.x.dtype != np.float64:
        raise InputError(
            f"the mesh must have float64 coordinates and one of these cells: {', '.join(_CELLS)}"
        )
    require_unfolded(domain)
    require_translations(domain)
    if domain.topology.dim == 1 and cut_without_ghosts(domain):
        raise InputError(
            "under MPI, a 1D mesh needs GhostMode.shared_facet: "
            "without ghosts, DOLFINx takes the cuts between ranks for boundaries"
        )


def scales_on(coarse: fem.FunctionSpace, refinement: Refinement, degree: int) -> Scales:
    """Return the scales with a fine space of this degree on a given refinement of the coarse mesh."""
    fine = fem.functionspace(refinement.mesh, fine_element(coarse, degree, refinement.cell))
    scales = Scales.__new__(Scales)
    scales.nesting = Nesting(refinement, coarse, fine)
    return scales
