"""What the rest of the library knows of a pair of scales."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from fevms import backend
from fevms.algebra import assembly
from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix, Matrix
from fevms.errors import InputError
from fevms.parallel import anywhere
from fevms.scales import elements
from fevms.scales.copies import refresh
from fevms.scales.hierarchy import cell_hierarchy
from fevms.scales.points import PointMatrix, locate
from fevms.scales.refinement import Refinement
from fevms.scales.transfer import Transfer


class Nesting:
    """A coarse space and a fine one on a refinement of its mesh.

    Attributes:
        nested: False if the coarse space is discontinuous, and so not part of the continuous fine one.
        holder: The space on the fine mesh that holds ū and u′: the fine space, broken if need be.
        transfer: R, from the coarse space into `holder`.
        dofs: The unknowns of the fine space.
        moves: How often the meshes were found to have moved. What was assembled before is then stale.
    """

    def __init__(self, refinement: Refinement, coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> None:
        self.refinement, self.coarse, self.fine = refinement, coarse, fine
        self.comm, self.moves = coarse.mesh.comm, 0
        self.nested = not elements.is_discontinuous(coarse.ufl_element())
        self.holder = fine if self.nested else self.broken
        self.transfer = Transfer(refinement, coarse, self.holder)
        self.dofs = self.transfer.fine if self.nested else Dofs.of(fine)

    @cached_property
    def broken(self) -> fem.FunctionSpace:
        """The fine space without continuity."""
        return fem.functionspace(self.fine.mesh, elements.broken(self.fine.ufl_element()))

    @cached_property
    def broken_coarse(self) -> fem.FunctionSpace:
        """The coarse space without continuity."""
        if not self.nested:
            return self.coarse
        return fem.functionspace(self.coarse.mesh, elements.broken(self.coarse.ufl_element()))

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return cell_hierarchy(self.refinement, self.fine)

    @property
    def mass(self) -> CellMatrix:
        """The fine space's mass matrix."""
        self._follow_meshes()
        return self._mass

    @cached_property
    def _mass(self) -> CellMatrix:
        return self.cell_matrix(ufl.inner(ufl.TrialFunction(self.fine), ufl.TestFunction(self.fine)) * ufl.dx)

    def per_coarse_cell(self, values: Array) -> Array:
        """Sum values of the owned fine cells over each owned coarse cell."""
        refinement = self.refinement
        return np.bincount(refinement.parent[: refinement.owned], values, refinement.owned_parents)

    def cell_field(self, values: Array | Indices, name: str) -> fem.Function:
        """Return the piecewise constant Function with one value per owned coarse cell."""
        space = fem.functionspace(self.coarse.mesh, ("DG", 0))
        owned = np.empty(len(values))
        owned[space.dofmap.list[: len(values), 0]] = values
        return assembly.to_function(space, owned, name)

    def difference(self, total: Array, resolved: Array) -> Array:
        """Return the coefficients of u′ = u − ū in `holder`, from fine and coarse ones."""
        if not self.nested:
            total, continuous = np.empty((self.transfer.fine.layout.owned, 1)), total
            total[self.transfer.fine.table] = self.dofs.layout.with_ghosts(continuous)[self.dofs.table]
        return total - self.transfer.prolong(resolved)

    def coefficients(self, resolved: fem.Function) -> Array:
        """Return the owned values of a coarse Function."""
        if not isinstance(resolved, fem.Function) or resolved.function_space != self.coarse:
            raise InputError("ū must be a Function in the coarse space, such as a projector returns")
        return assembly.to_column(resolved)

    def at_points(self, points: Array) -> PointMatrix:
        """Return the fine basis at points, found by way of the coarse mesh."""
        parents = np.unique(locate(self.coarse.mesh, points)[1])
        return PointMatrix(self.fine, points, self.dofs, self.refinement.children_of(parents))

    def load(self, form: ufl.Form | PETSc.Vec) -> Array:
        """Assemble a linear form on the fine space."""
        if isinstance(form, PETSc.Vec):
            if anywhere(self.comm, form.getLocalSize() != self.dofs.layout.owned):
                raise InputError("an assembled residual must have the layout of scales.fine")
            return form.array_r[:, None].copy()
        if isinstance(form, ufl.ZeroBaseForm) or (
            isinstance(form, ufl.Form)
            and all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
        ):
            return np.zeros((self.dofs.layout.owned, 1))
        self.require_form(form, 1)
        return assembly.assemble_vector(form, self.dofs.layout)

    def matrix(self, form: ufl.Form, cellwise: bool = True) -> Matrix:
        """Assemble a bilinear form on the fine space: by cells, if that is wanted and possible."""
        self.require_form(form, 2)
        if cellwise and assembly.is_cellwise(form):
            return self.cell_matrix(form)
        return assembly.assemble_matrix(form, self.dofs.layout)

    def cell_matrix(self, form: ufl.Form) -> CellMatrix:
        """Assemble a bilinear form on the fine space by cells."""
        self.require_form(form, 2)
        if not assembly.is_cellwise(form):
            raise InputError(
                "this needs a form with dx and ds integrals only, which splits into coarse cells"
            )
        return assembly.assemble_cells(form, self.dofs)

    def require_form(self, form: ufl.Form, rank: int) -> None:
        """Refuse anything but a linear or bilinear UFL form on the fine space, and bring it up to date."""
        passed = backend.kept(form, "checks", set) if isinstance(form, ufl.Form) else set()
        if (id(self.fine), rank) not in passed:  # every Newton step and time step brings the same form
            self._check(form, rank)
            passed.add((id(self.fine), rank))
        self._follow_meshes()
        refresh(form)

    def _follow_meshes(self) -> None:
        if self.refinement.has_moved():
            self.moves += 1
            vars(self).pop("_mass", None)
            self.transfer.cellwise = Transfer(self.refinement, self.coarse, self.holder).cellwise
            vars(self.transfer).pop("matrix", None)

    def _check(self, form: ufl.Form, rank: int) -> None:
        if isinstance(form, ufl.Form) and any(argument.part() is not None for argument in form.arguments()):
            raise InputError(
                "forms on the blocks of a ufl.MixedFunctionSpace are not supported. Make one coarse space "
                "with basix.ufl.mixed_element, and write the forms with the TrialFunctions of scales.fine."
            )
        if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise InputError(f"expected a {'bilinear' if rank == 2 else 'linear'} UFL form on scales.fine")
        if any(
            len(ufl.algorithms.extract_arguments(i.integrand())) not in (0, rank) for i in form.integrals()
        ):
            raise InputError(
                "this form mixes bilinear and linear terms, as a - L does. Pass ufl.lhs(F) and ufl.rhs(F)."
            )
        domain = self.fine.mesh
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        meshes = {*ufl.domain.extract_domains(form), *form.ufl_domains()}
        tags = [i.subdomain_data() for i in form.integrals() if isinstance(i.subdomain_data(), mesh.MeshTags)]
        foreign_tags = not all(backend.lives_on(each, domain) for each in tags)
        if any(space != self.fine for space in spaces) or meshes != {domain.ufl_domain()} or foreign_tags:
            raise InputError(
                "a form's arguments must be in scales.fine, and its coefficients, measures and tags on "
                "scales.fine.mesh. scales.to_fine carries them over from the coarse mesh."
            )
        if form.integrals_by_type("interior_facet") and cut_without_ghosts(domain):
            raise InputError("under MPI, dS integrals need a coarse mesh with GhostMode.shared_facet")


def cut_without_ghosts(domain: mesh.Mesh) -> bool:
    """Return whether a mesh lies on several ranks, none of which sees its neighbours' cells."""
    cells = domain.topology.index_map(domain.topology.dim)
    return domain.comm.allreduce(int(cells.size_local > 0)) > 1 and not anywhere(
        domain.comm, cells.num_ghosts
    )


def boundary_dofs(space: fem.FunctionSpace, layout: Layout) -> Mask:
    """Return the owned unknowns on the boundary of the domain."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    nodes = fem.locate_dofs_topological(space, topology.dim - 1, mesh.exterior_facet_indices(topology))
    mask = np.zeros((layout.local // space.dofmap.bs, space.dofmap.bs), bool)
    mask[nodes] = True
    return mask.ravel()[: layout.owned]
