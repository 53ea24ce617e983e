"""The numbers that a run reports of one state, for each field that its equations declare."""

from typing import Any

import numpy as np
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.equations.fields import FineField
from fevms.equations.outputs import is_cut_off, warn_of_truncation
from fevms.run.run import Run
from fevms.scales.points import PointMatrix

type Key = tuple[str, ...]
type Table = dict[Key, Array]


def declared_fields(run: Run) -> list[FineField]:
    """Return the fields of the equations, without the flux that the projector "mixed" adds."""
    return [field for field in run.forms.fields.values() if field.role != "flux"]


def section(field: FineField) -> Key:
    """Return where the summary has a field: at its top for the leading equation's, or under its name."""
    leading = not field.named and (field.auxiliary or field.name == field.member)
    return () if leading else ("fields", field.name)


class Measures:
    """Gives arrays under their keys in the summary. NaN stands for a value that is not known.

    Attributes:
        vectors: The groups of keys whose values are vectors, which are null as a whole or not at all.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._points = np.array(run.case.output.probes).reshape(-1, run.domain.mesh.geometry.dim)
        self._matrices: dict[int, tuple[fem.FunctionSpace, PointMatrix]] = {}
        self._kinds = {member.name: member.kind for member in run.case.members}
        self.vectors = {
            (*section(field), group)
            for field in declared_fields(run)
            if field.shape
            for group in ("probes", "integral", self._kinds[field.member].boundary_output)
        }

    def __call__(self) -> Table:
        """Return the values of the present state."""
        run, forms, solution = self._run, self._run.forms, self._run.solution
        probed, drains = self._scales_at_probes(), self._drains()
        table: Table = {}
        for field in declared_fields(run):
            at_probes = {name: _part(field, values) for name, values in probed.items()}
            groups: dict[str, dict[str, Any]] = {field.role if field.auxiliary else "probes": at_probes}
            if field.auxiliary and not run.knows_pressure:
                groups[field.role] = {name: np.nan * values for name, values in at_probes.items()}
            if field.name == field.member:
                groups["integral"] = forms.integral(solution, field.name)
                groups |= forms.quantities(solution, field.name) | self._on_boundary(field)
                if field.role == "velocity" and (force := forms.driving_force) is not None:
                    known = run.knows_pressure  # Both are what a constraint takes.
                    groups["driving_force"] = dict(
                        zip("xyz", force if known else np.nan * force, strict=False)
                    )
                if run.has_closure_term:
                    groups["closure"] = {"drain": drains.get(field.name, np.nan)}
            for group, values in groups.items():
                table |= {
                    (*section(field), group, name): np.array(each, float) for name, each in values.items()
                }
        return table

    def errors(self) -> Table:
        """Return the L² distances from each exact solution that is given, and its own norm."""
        run, table = self._run, {}
        for field in declared_fields(run):
            if field.exact is not None:
                functions = {"total": run.solution.total, "resolved": run.solution.resolved}
                functions |= {"galerkin": run.galerkin, "norm": backend.new_function(run.scales.fine, "zero")}
                for name, function in functions.items():
                    error = np.nan if function is None else run.forms.error(function, field.name)
                    table[*section(field), "errors", name] = np.array(error)
        return table

    def kernels(self, field: FineField) -> list[dict[str, Any]]:
        """Return a field's kernels at the probes. A vector's have a column for each direction of force."""
        entries = []
        for index, source in enumerate(self._run.case.output.kernels):
            chosen = [each for each in self._run.kernels if each.field is field and each.source == index]
            values = np.stack([_part(field, self._at_probes(each.function)) for each in chosen], axis=-1)
            entries.append({"source": source, "values": (values if field.shape else values[:, 0]).tolist()})
        return entries

    def _drains(self) -> dict[str, float]:
        run = self._run
        if run.has_closure_term and run.evolution is not None and run.step and not run.finished:
            return run.forms._drains(run.evolution._drain_shares()[:, 0])
        return {} if run.closure_term is None else run.forms.drains(run.closure_term, run.solution)

    def _scales_at_probes(self) -> dict[str, Array]:
        solution, plain = self._run.solution, self._run.galerkin
        resolved, total = self._at_probes(solution.resolved), self._at_probes(solution.total)
        galerkin = np.full_like(total, np.nan) if plain is None else self._at_probes(plain)
        return {"resolved": resolved, "unresolved": total - resolved, "total": total, "galerkin": galerkin}

    def _at_probes(self, function: fem.Function) -> Array:
        """Return all components, in the shape (probes, components)."""
        space, scales = function.function_space, self._run.scales
        if len(self._points) == 0:
            return np.zeros((0, int(np.prod(function.ufl_shape))))
        if id(space) not in self._matrices:  # the space is kept, so that its id stays its own
            on_fine = space == scales.fine
            matrix = scales.nesting.at_points(self._points) if on_fine else PointMatrix(space, self._points)
            self._matrices[id(space)] = space, matrix
        return self._matrices[id(space)][1].apply(to_column(function))[..., 0]

    def _on_boundary(self, field: FineField) -> dict[str, dict[str, Any]]:
        """Return the fluxes or the forces that the case asks for."""
        run, group = self._run, self._kinds[field.name].boundary_output
        if not (parts := run.case.output.parts.get(group)):
            return {}
        if (residual := run.residual) is None:
            return {group: {name: np.full(field.shape, np.nan) for name in parts}}
        if run.on_coarse_space and is_cut_off(run.solution):
            warn_of_truncation('Set method = "direct"')
        return {group: getattr(run.forms, group)(parts, residual, field=field.name)}


def _part(field: FineField, values: Array) -> Array:
    return values[:, field.components] if field.shape else values[:, field.components[0]]


def listed(values: Array, vectors: bool = False) -> Any:
    """Return values as JSON takes them, with null for what is not known: a number, or a whole vector."""
    if np.isfinite(values).all():
        return values.tolist()
    return None if values.ndim == int(vectors) else [listed(part, vectors) for part in values]
