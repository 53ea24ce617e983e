"""A case on its coarse mesh."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fevms import backend, coarse_space, meshes
from fevms.algebra.arrays import Array, Mask
from fevms.case.model import Case, CellData, Flow, GridData, Shape
from fevms.case.reading.fitting import fit_to_mesh
from fevms.equations import Forms
from fevms.errors import InputError
from fevms.meshes import Domain, box_domain, read_mesh
from fevms.meshes.data.grids import cut_cells
from fevms.projectors.registry import PROJECTORS
from fevms.run.translation import equation_of
from fevms.scales.points import locate
from fevms.scales.scales import Scales


@contextmanager
def blaming(case: Case, key: str) -> Iterator[None]:
    """Put the file in front of the library's complaints, and a key if they name none."""
    try:
        yield
    except InputError as error:
        if error.key is not None:
            raise InputError(f"{case.path}: {error}") from error
        if str(error).startswith(f"{case.path}: "):
            raise
        raise case.error(key, str(error)) from error


class Problem:
    """Every name and point of the case has been found on the mesh.

    Args:
        domain: An adapted mesh, in place of the case's own.

    Attributes:
        coarse: The space of ū.
        equation: The library's description of the case's equation.
        parts: The names of the boundary parts whose flux or force is wanted.
    """

    def __init__(self, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> None:
        self.comm, self.domain = comm, domain or _domain(case, comm)
        self.mesh = self.domain.mesh
        self.dimension = self.mesh.topology.dim
        self.owned = self.mesh.topology.index_map(self.dimension).size_local
        self.case = case = fit_to_mesh(case, self.domain.round_off.tolist())
        self.is_flow, self.parts = isinstance(case.equation, Flow), case.output.forces + case.output.fluxes
        self._data = {data.name: self._read(data) for data in case.data}
        places = {"output.probes": case.output.probes, "output.kernels": case.output.kernels}
        for key, points in (places | {f"{well.key}.at": (well.at,) for well in case.wells}).items():
            if points:
                with blaming(case, key):
                    locate(self.mesh, np.array(points))
        with blaming(case, self.key):
            self.equation = equation_of(case, self.domain, self._on_fine_mesh)
            for name in self.parts:
                self.equation.boundary.part(name, "output.forces" if self.is_flow else "output.fluxes")
        with blaming(case, "coarse"):
            space_of = "stokes" if self.is_flow else case.coarse.projector
            self.coarse = coarse_space(self.mesh, space_of, case.coarse.degree)

    @property
    def key(self) -> str:
        """The table that holds the equation."""
        return "flow" if self.is_flow else "equation"

    @property
    def solver(self) -> dict[str, Any]:
        """The arguments of the case's method."""
        solver = self.case.solver
        given = {name: getattr(solver, name) for name in ("method", "weight", "tolerance", "max_iterations")}
        given["layers"] = solver.layers if solver.method == "local" else None
        return {name: value for name, value in given.items() if value is not None}

    @property
    def shows_closure_term(self) -> bool:
        """A steady linear run is spared its cost, unless it asks for samples."""
        case = self.case
        wanted = case.nonlinear or self.is_flow or case.time is not None or case.output.samples
        stepped_locally = case.time is not None and case.solver.method == "local"
        return wanted and PROJECTORS[case.coarse.projector].continuous and not stepped_locally

    def forms(self, scales: Scales, warn: bool = False) -> Forms:
        """The equation on a fine space."""
        case = self.case
        with blaming(case, self.key):
            return self.equation.on(
                scales, case.coarse.projector, petsc_options=case.solver.petsc_options, warn=warn
            )

    def cut_by_grids(self, scales: Scales) -> list[Mask]:
        """For each grid of data, the owned fine cells that its lines cut."""
        grids = [values for values in self._data.values() if isinstance(values, np.ndarray)]
        return [cut_cells(grid.shape, scales.fine.mesh, self.domain.bounds) for grid in grids]

    def _read(self, data: GridData | CellData) -> Array | fem.Function:
        with blaming(self.case, data.key):
            if isinstance(data, CellData):
                return self.domain.cell_data(data.array)
            return meshes.read_grid(data.path, self.comm, decimal=data.decimal)

    def _on_fine_mesh(self, scales: Scales, name: str) -> fem.Function:
        def carried() -> fem.Function:
            values = self._data[name]
            if isinstance(values, fem.Function):
                return scales.to_fine(values)
            with blaming(self.case, f"data.{name}"):
                return meshes.grid_function(values, scales.fine.mesh, bounds=self.domain.bounds, name=name)

        return backend.kept(scales.fine, f"data {name}", carried)


def _domain(case: Case, comm: MPI.Comm) -> Domain:
    if isinstance(case.mesh, Shape):
        with blaming(case, "mesh"):
            return box_domain(case.mesh.cell_type, case.mesh.axes, comm)
    with blaming(case, "mesh.file"):
        domain = read_mesh(case.mesh.path, comm, facets=case.mesh.facets)
    for notice in domain.notices:
        warnings.warn(notice, stacklevel=2)
    return domain
