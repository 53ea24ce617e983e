"""Turns a case into the library's objects: its domain, its data, its equation and its coarse space."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fevms
from fevms import backend, meshes
from fevms.algebra.arrays import Array, Mask
from fevms.case.checks import check_dimension
from fevms.case.expressions.expression import Expression
from fevms.case.expressions.tree import TIME
from fevms.case.model import Boundary, Case, CellData, Data, GridData, Member, Shape, Tensor, TimeTable, Value
from fevms.equations import Coupled, Equation
from fevms.equations.conditions import Condition
from fevms.equations.values import Named
from fevms.errors import InputError, InputWarning, StateWarning, warn
from fevms.meshes import Domain
from fevms.meshes.data.grids import arranged, cut_cells
from fevms.output.reading import read_field, stored_fields
from fevms.parallel import on_root
from fevms.run.diagnostics import blaming
from fevms.scales.points import locate
from fevms.scales.scales import Scales


def read_domain(case: Case, comm: MPI.Comm) -> Domain:
    """Return the coarse mesh that a case states."""
    given = case.mesh
    try:
        if isinstance(given, Shape):
            return meshes.box_domain(given.cell_type, given.axes, comm, periodic=given.periodic)
        domain = meshes.read_mesh(given.path, comm, facets=given.facets, periodic=given.periodic)
    except InputError as error:
        error.key = f"mesh.{error.key}" if error.key else "mesh" if isinstance(given, Shape) else "mesh.file"
        raise
    for notice in domain.notices:
        warn(InputWarning, notice)
    return domain


class Translation:
    """A case on a coarse mesh, on which all of its names and points have been found.

    Attributes:
        equation: The library's equation. Messages call each of its values by its key in the case file.
        coarse: The space of ū.
    """

    def __init__(self, case: Case, domain: Domain) -> None:
        self.case, self.domain = case, domain
        check_dimension(case, domain.mesh.topology.dim)
        self._data = {data.name: self._read(data) for data in case.data}
        places = {"output.probes": case.output.probes, "output.kernels": case.output.kernels}
        places |= {f"{well.key}.at": (well.at,) for member in case.members for well in member.wells}
        for key, points in places.items():
            if points:
                with blaming(key):
                    locate(domain.mesh, np.array(points))
        self._started = self._fields_at_start()
        named = {member.name: self._equation(member) for member in case.members}
        leading = None if case.members[0].named else named.pop(case.members[0].name)
        with blaming("field"):
            self.equation = Coupled(leading, **named) if named or leading is None else leading
        with blaming("coarse"):
            self.coarse = self.equation.coarse_space(case.coarse.degree, projectors_of(case))

    def cut_by_grids(self, scales: Scales) -> list[Mask]:
        """Return, for each grid of data, the owned fine cells that its lines cut."""
        stepped = [d for d in self.case.data if isinstance(d, GridData) and d.interpolation == "constant"]
        grids = [self._data[data.name] for data in stepped]
        return [cut_cells(grid.shape, scales.fine.mesh, self.domain.bounds) for grid in grids]

    def _equation(self, member: Member) -> Equation:
        arguments: dict[str, Any] = dict(member.options)
        for name, value in member.values.items():
            arguments[name] = self._value(value, inside=value.of_fields)
        if member.name in self._started:
            arguments["initial"] = Named(lambda scales: self._start(member, scales), "start.results")
        if member.wells:
            arguments["wells"] = [(well.at, self._value(well.rate)) for well in member.wells]
        with blaming(member.key):
            conditions = [self._condition(boundary) for boundary in member.boundaries]
            equation = member.kind(self.domain, conditions=conditions or None, **arguments)
        for name in self.case.output.parts.get(equation.boundary_output, ()):
            equation.boundary.part(name, f"output.{equation.boundary_output}")
        return equation

    def _condition(self, boundary: Boundary) -> Condition:
        arguments: dict[str, Any] = {name: self._value(value) for name, value in boundary.values.items()}
        if boundary.where is not None:
            where, dimension = self._fitted(boundary.where), self.domain.mesh.geometry.dim
            arguments["where"] = lambda x: where.evaluate(x.T[:, :dimension]) != 0
        return boundary.kind(on=list(boundary.on), name=boundary.key, **arguments)

    def _value(self, value: Value, inside: bool = False) -> Named:
        """Return a value under its key. `inside` says that it is needed inside cells, and not at nodes."""
        pieces = {region: self._tensor(tensor, inside) for region, tensor in value.pieces}
        return Named(pieces.get(None, pieces), value.key)

    def _tensor(self, tensor: Tensor, inside: bool) -> Any:
        numbers = [entry.constant for entry in tensor.entries]
        if None not in numbers:
            return np.reshape(np.array(numbers, float), tensor.shape) if tensor.shape else numbers[0]
        names = sorted(frozenset().union(*(entry.variables for entry in tensor.entries)))

        def written(scales: Scales, **known: Any) -> ufl.core.expr.Expr:
            values = {name: self._variable(name, scales, known) for name in names}
            # The allowance for round-off would move a jump into the smallest cells at a singularity.
            sharp = inside and scales.nesting.refinement.is_local
            formulas = (self._fitted(entry, sharp) for entry in tensor.entries)
            entries = [formula.to_ufl(scales.fine.mesh, values, self.case.unknowns) for formula in formulas]
            if len(tensor.shape) < 2:
                return ufl.as_vector(entries) if tensor.shape else entries[0]
            size = tensor.shape[0]
            return ufl.as_matrix([entries[row * size : (row + 1) * size] for row in range(size)])

        return written

    def _fitted(self, expression: Expression, sharp: bool = False) -> Expression:
        """Return the formula with comparisons that allow for the round-off of the mesh, unless `sharp`."""
        return replace(expression, round_off=(0.0,) * 3 if sharp else tuple(self.domain.round_off.tolist()))

    def _variable(self, name: str, scales: Scales, known: dict[str, Any]) -> Any:
        """Return a field, the time or data on the fine mesh, where `known` has the first two."""
        if name in self.case.unknowns:
            field, component = self.case.unknowns[name]
            return known[field] if component is None else known[field][component]
        if name == TIME:
            return known[TIME]
        data, values = next(data for data in self.case.data if data.name == name), self._data[name]
        with blaming(data.key):
            if isinstance(data, TimeTable):
                return fevms.time_table(known.get(TIME, fem.Constant(scales.fine.mesh, 0.0)), *values.T)
            return backend.kept(scales.fine, f"data {name}", lambda: self._on_fine_mesh(data, scales))

    def _on_fine_mesh(self, data: Data, scales: Scales) -> fem.Function:
        values = self._data[data.name]
        if not isinstance(data, GridData):
            return scales.to_fine(values)
        return meshes.grid_function(
            values, scales.fine, bounds=self.domain.bounds, name=data.name, interpolation=data.interpolation
        )

    def _read(self, data: Data) -> Any:
        with blaming(data.key):
            if isinstance(data, GridData):
                return self._grid(data)
            if isinstance(data, CellData):
                return self.domain.cell_data(data.array)
            assert isinstance(data, TimeTable)
            return self._table(data)

    def _grid(self, data: GridData) -> np.ndarray:
        """Return the scalar values, indexed [z, y, x]."""
        mesh = self.domain.mesh
        values = meshes.read_grid(data.path, mesh.comm, decimal=data.decimal, dataset=data.dataset)
        grid = arranged(values, mesh.geometry.dim, data.axes, data.name)
        components = list("xyz"[: len(grid)]) if grid.ndim > mesh.geometry.dim else []
        if data.component in components:
            return grid[components.index(data.component)]
        if components:
            raise InputError(f"{data.path} holds a vector. Give component as one of {', '.join(components)}.")
        if data.component:
            raise InputError(f"{data.path} holds no vector. Remove component, or give axes with a c.")
        return grid

    def _table(self, data: TimeTable) -> Array:
        if isinstance(data.rows, Path):
            rows = meshes.read_grid(data.rows, self.domain.mesh.comm, decimal=data.decimal)
        else:
            rows = np.array(data.rows)
        if rows.ndim != 2 or rows.shape[1] != 2:
            raise InputError(
                f"the table has the shape {rows.shape}. Give two columns: the time and the value."
            )
        if self.case.time is not None and (rows[0, 0] > 0 or rows[-1, 0] < self.case.time.end):
            warn(
                InputWarning,
                f"{data.key}: the table runs from t = {rows[0, 0]:g} to {rows[-1, 0]:g}, and the case from "
                f"0 to {self.case.time.end:g}. Its first and last values hold beyond its ends.",
            )
        return rows

    def _fields_at_start(self) -> list[str]:
        """Return the fields that start from other results: those that have no `initial` of their own."""
        if (path := self.case.start) is None:
            return []
        with blaming("start.results"):
            stored = on_root(self.domain.mesh.comm, lambda: stored_fields(path))
        open_ones = [member for member in self.case.members if "initial" not in member.values]
        missing = [member for member in open_ones if _total_of(member) not in stored]
        if missing == open_ones:
            fault = f"{path} has no field of this case" if missing else "every field has its own initial"
            raise InputError(f"{fault}, so nothing would start from it. Remove [start].", key="start.results")
        for member in missing:
            warn(StateWarning, f"start.results: {path} has no field {member.name}, so that starts from 0.")
        return [member.name for member in open_ones if member not in missing]

    def _start(self, member: Member, scales: Scales) -> fem.Function:
        shape = (self.domain.mesh.geometry.dim,) if member.kind.fields[0].shape == "vector" else None
        space = fem.functionspace(scales.fine.mesh, ("Lagrange", max(scales.degree, 1), shape))
        with blaming("start.results"):
            return read_field(str(self.case.start), _total_of(member), space)


def projectors_of(case: Case) -> dict[str, str]:
    """Return the name of each equation's projector."""
    return {member.name: member.projector for member in case.members}


def _total_of(member: Member) -> str:
    """Return the name that field files give to ū + u′ of an equation's main field."""
    return f"{member.name}_total" if member.named else "total"
