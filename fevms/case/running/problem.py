"""A case on its coarse mesh, with the names of regions and boundaries resolved."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.layout import Layout
from fevms.case.model import Case, Field, Shape
from fevms.case.reading.case import check_dimension
from fevms.errors import InputError
from fevms.meshes import box_domain, read_mesh
from fevms.parallel import anywhere
from fevms.projectors.inner_products import coarse_space
from fevms.scales.points import locate


@contextmanager
def blaming(case: Case, key: str) -> Iterator[None]:
    """Put the file and the key in front of the library's complaints."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{case.path}: "):
            raise
        raise case.error(key, str(error)) from error


class Problem:
    """Where regions or boundary entries overlap, the later one holds.

    Attributes:
        coarse: The space of ū.
        entry_of: For each local facet, the index of its boundary entry, or -1.
        exterior: For each local facet, whether it is on the boundary.
        warnings: What the user should know so far.
    """

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self.case, self.comm = case, comm
        with blaming(case, "mesh" if isinstance(case.mesh, Shape) else "mesh.file"):
            self._domain = (
                box_domain(case.mesh.cell_type, case.mesh.axes, comm)
                if isinstance(case.mesh, Shape)
                else read_mesh(case.mesh.path, comm)
            )
        self.mesh, self.warnings = self._domain.mesh, list(self._domain.notices)
        self.dimension = self.mesh.topology.dim
        self.owned = self.mesh.topology.index_map(self.dimension).size_local
        check_dimension(case, self.dimension)

        self._facets = Layout.of(comm, self._facet_map())
        self.exterior = self._everywhere(mesh.exterior_facet_indices(self.mesh.topology))
        self.entry_of = self._boundary_entries()
        self._pieces = {field.key: self._regions(field) for field in self.fields}
        for name in ("probes", "kernels"):
            if points := getattr(case.output, name):
                with blaming(case, f"output.{name}"):
                    locate(self.mesh, np.array(points))
        self.coarse = coarse_space(self.mesh, case.coarse.projector, case.coarse.degree)

    @property
    def fields(self) -> list[Field]:
        """The coefficients that the case gives."""
        equation = self.case.equation
        given = equation.diffusion, equation.velocity, equation.reaction, equation.source, equation.exact
        return [field for field in given if field is not None]

    def piece_of(self, field: Field) -> Indices:
        """For each owned coarse cell, which of the field's pieces holds there; -1 where it is zero."""
        return self._pieces[field.key]

    def values(self, field: Field, cells: Indices, points: Array) -> Array:
        """A field at points in the given coarse cells, shape (points, *its shape)."""
        shape, piece_of = field.pieces[0][1].shape, self.piece_of(field)[cells]
        result = np.zeros((len(points), int(np.prod(shape))))
        for index, (_, tensor) in enumerate(field.pieces):
            chosen = piece_of == index if len(field.pieces) > 1 or (piece_of < 0).any() else slice(None)
            for column, entry in enumerate(tensor.entries):
                result[chosen, column] = entry.evaluate(points[chosen])
        return result.reshape(-1, *shape)

    def facets_with(self, *kinds: str) -> Indices:
        """The local facets whose condition is of one of these kinds."""
        if not self.case.boundaries:
            return np.flatnonzero(self.exterior & ("dirichlet" in kinds))
        entries = [i for i, boundary in enumerate(self.case.boundaries) if boundary.kind in kinds]
        return np.flatnonzero(np.isin(self.entry_of, entries))

    def facet_nodes(self, facets: Indices) -> Array:
        """The geometry nodes of facets, shape (facets, nodes, dimension)."""
        nodes = mesh.entities_to_geometry(self.mesh, self.dimension - 1, facets.astype(np.int32))
        return self.mesh.geometry.x[nodes][..., : self.dimension]

    def _facet_map(self) -> object:
        topology = self.mesh.topology
        topology.create_connectivity(self.dimension - 1, self.dimension)
        topology.create_connectivity(self.dimension, self.dimension - 1)
        return topology.index_map(self.dimension - 1)

    def _everywhere(self, facets: Indices) -> np.ndarray:
        """A mask of facets that agrees on all ranks which see them."""
        mask = np.zeros(self._facets.local + 1, bool)
        mask[facets] = True
        return self._facets.with_ghosts(self._facets.accumulate(mask, np.logical_or))[:-1]

    def _boundary_entries(self) -> Indices:
        case = self.case
        entry_of = np.full(self._facets.local, -1)
        for index, boundary in enumerate(case.boundaries):
            with blaming(case, f"{boundary.key}.on"):
                facets = np.concatenate([self._domain.facets(name) for name in boundary.on])
            if boundary.where is not None:
                facets = facets[boundary.where.evaluate(self.facet_nodes(facets).mean(axis=1)) != 0]
                if not anywhere(self.comm, len(facets)):
                    raise case.error(
                        f"{boundary.key}.where",
                        "no facet of the coarse mesh has its midpoint there. "
                        "Widen the condition, or use more cells.",
                    )
            chosen = self._everywhere(facets)
            needs_exterior = boundary.kind != "dirichlet" or case.coarse.projector == "mixed"
            if needs_exterior and anywhere(self.comm, (chosen & ~self.exterior).any()):
                raise case.error(
                    f"{boundary.key}.on",
                    "some of these facets lie inside the domain. Only a Dirichlet condition can hold "
                    'there, and not with the projector "mixed". Name a part of the boundary.',
                )
            entry_of[chosen] = index
        self._warn_of_hidden(entry_of, [boundary.key for boundary in case.boundaries])
        return entry_of

    def _regions(self, field: Field) -> Indices:
        piece_of = np.full(self.owned, -1)
        for index, (region, _) in enumerate(field.pieces):
            with blaming(self.case, field.key):
                piece_of[slice(None) if region is None else self._domain.cells(region)] = index
        self._warn_of_hidden(piece_of, [f"{field.key}.{region}" for region, _ in field.pieces])
        if field in (self.case.equation.diffusion, self.case.equation.exact) and (
            missing := self.comm.allreduce(int((piece_of < 0).sum()))
        ):
            raise self.case.error(
                field.key, f"{missing} cells are in none of these regions. Give every region a value."
            )
        return piece_of

    def _warn_of_hidden(self, holders: Indices, keys: list[str]) -> None:
        used = self.comm.allreduce(np.bincount(holders[holders >= 0], minlength=len(keys)))
        self.warnings += [
            f"{key} has no effect, because later entries cover all of it. List the general entry first."
            for key, count in zip(keys, used, strict=True)
            if count == 0
        ]
