"""Refuses entries that are each valid but mean nothing together, or do not fit the mesh's dimension."""

from collections.abc import Iterator

from fevms.case.expressions.expression import Expression
from fevms.case.expressions.tree import TIME
from fevms.case.model import Case, CellData, TimeTable
from fevms.case.spelling import listed, shorten
from fevms.equations import Forms
from fevms.errors import InputError
from fevms.projectors.registry import PROJECTORS

type _Faults = Iterator[tuple[str, str]]


def check_combinations(case: Case) -> None:
    """Refuse variables where they cannot stand, and settings that exclude one another."""
    for faults in (_misplaced_variables(case), _exclusions(case)):
        for key, message in faults:
            raise InputError(message, key=key)


def check_dimension(case: Case, dim: int) -> None:
    """Check the sizes of vectors, matrices and points, and the use of y and z, against the mesh."""
    for key, message in _misfits(case, dim):
        raise InputError(message, key=key)


def check_solver(case: Case, forms: Forms) -> None:
    """Refuse solver settings that do not suit the problem, which only its forms can tell."""
    solver, linear, remedy = case.solver, forms.linear, 'Set method = "direct" or "gmres".'
    if solver.method in ("local", "relaxation") and not linear:
        fault = f"{solver.method} solves linear problems only, and this one is not"
        raise InputError(f"{fault}. {remedy}", key="solver.method")
    if solver.method == "local" and case.time and forms.time in (forms.a + forms.mass).constants():
        fault = "local builds one closure for all steps, so only sources and boundary values can use t"
        raise InputError(f"{fault}. {remedy}", key="solver.method")
    for name in ("tolerance", "max_iterations"):
        if solver.method == "direct" and linear and getattr(solver, name) is not None:
            raise InputError(
                "the direct method does not use it on a linear problem. "
                f"Remove it, or set method = {listed(('gmres', 'relaxation', 'local'))}.",
                key=f"solver.{name}",
            )


def idle_entries(case: Case) -> Iterator[str]:
    """Yield warnings about what the file states to no effect."""
    used = frozenset().union(*(expression.variables for _, expression in case.expressions()))
    for data in case.data:
        if data.name not in used:
            yield f"{data.key} has no effect: no expression uses it, or a constant has the same name."
    for member in case.members:
        if member.named and member.name not in case.unknowns:
            yield (
                f"in expressions, {member.name} is the constant or the data of that name, and not "
                f"{member.key}. To use the field, rename one of them."
            )


def _misplaced_variables(case: Case) -> _Faults:
    timed = {TIME} | {data.name for data in case.data if isinstance(data, TimeTable)}
    by_cell = {data.name for data in case.data if isinstance(data, CellData)}
    vectors = {field for field, component in case.unknowns.values() if component is not None}
    for value in case.values():
        for key, expression in value.expressions():
            for name in sorted(expression.variables):
                if name in timed and case.time is None:
                    fault = _uses(expression, "the time t" if name == TIME else f"{name}, a table in time")
                    yield (
                        key,
                        f"{fault}, but the case is steady. Add [time], or define {name} in [constants].",
                    )
                if name in case.unknowns and not value.of_fields:
                    fault = f"{_uses(expression, f'the solution {name}')}, which cannot stand here"
                    yield (
                        key,
                        f"{fault}. Use it only in coefficients, and in conditions such as neumann and robin.",
                    )
                if name in case.unknowns and name in vectors:
                    fault = f"{_uses(expression, f'the solution {name}')}, which is a vector"
                    yield key, f"{fault}. Write its components as {name}_x, {name}_y and {name}_z."
    for member in case.members:
        fields = [member.name] if member.named else [field.name for field in member.kind.fields]
        own = {name for name, (field, _) in case.unknowns.items() if field in fields}
        for boundary in member.boundaries:
            if (where := boundary.where) is not None and where.variables:
                fault = _uses(where, min(where.variables))
                yield f"{boundary.key}.where", f"{fault}. Choose facets by x, y and z alone."
            for value in boundary.values.values():
                if boundary.kind.essential and (names := value.variables & own):
                    fault = f"this uses the solution {min(names)}, which cannot stand here"
                    yield value.key, f"{fault}. Use it only in coefficients, and in conditions such as robin."
                if boundary.kind.essential and (names := value.variables & by_cell):
                    fault = f"this uses the cell data {min(names)}, which has no one value where cells meet"
                    yield value.key, f"{fault}. Give a formula, or data on a grid."
        for well in member.wells:
            if any(rate.dimension or rate.variables - timed for _, rate in well.rate.expressions()):
                yield well.rate.key, "a rate can vary only in time. Give a number or a formula in t."


def _uses(expression: Expression, what: str) -> str:
    return f'"{shorten(expression.text)}" uses {what}'


def _exclusions(case: Case) -> _Faults:
    solver, time, first = case.solver, case.time, case.members[0]
    if time is not None and case.coarse.tolerance is not None:
        yield "coarse.tolerance", "the coarse mesh is adapted to steady problems only. Remove it, or [time]."
    if not PROJECTORS[first.projector].continuous:
        others = listed([name for name in first.kind.projectors() if PROJECTORS[name].continuous])
        fault = f"needs a continuous coarse space, and that of {first.projector} is not"
        if case.output.samples:
            yield "output.samples", f"the closure term {fault}. Set projector = {others}."
        if case.models:
            yield f"model.{next(iter(case.models))}", f"a subgrid model {fault}. Set projector = {others}."
        if solver.method == "local":
            yield "solver.method", f"local {fault}. Set projector = {others}."
    if solver.method == "models":
        yield from _needs_of_truth(case)
    if solver.method == "relaxation" and time is not None:
        yield "solver.method", 'relaxation solves steady problems only. Set method = "direct" or "gmres".'
    if solver.method == "local" and solver.max_iterations is not None and solver.tolerance is None:
        yield "solver.max_iterations", "local iterates only to a tolerance. Give one, or remove this."
    if solver.method == "local" and time is not None:
        fault = 'with method = "local", a time step is one implicit pass on the coarse space'
        if solver.tolerance is not None or time.scheme != "implicit":
            key = "solver.tolerance" if solver.tolerance else "time.scheme"
            yield key, f'{fault}. Remove this, or set method = "direct".'


def _needs_of_truth(case: Case) -> _Faults:
    if not case.models:
        yield (
            "solver.method",
            "there is no model to run. Add a table such as [model.supg] or [model.smagorinsky].",
        )
    needs = {f"model.{name}": model.name == "exact" for name, model in case.models.items()}
    needs |= {"output.kernels": case.output.kernels, "output.samples": case.output.samples}
    needs["coarse.tolerance"] = case.coarse.tolerance
    for key in (key for key, given in needs.items() if given):
        yield key, 'this needs the fine solution, and method = "models" has none. Remove one of them.'


def _misfits(case: Case, dim: int) -> _Faults:
    for member in case.members:
        if dim not in member.kind.dimensions:
            needed = listed([f"{each}D" for each in member.kind.dimensions], "")
            yield (
                member.key,
                f'this needs a {needed} mesh. For Burgers\' equation give [equation] with velocity = "u".',
            )
    for key, tensor in (each for value in case.values() for each in value.tensors()):
        if len(tensor.shape) == 2 and (n := tensor.shape[0]) != dim:
            yield (
                key,
                f"the matrix is {n} × {n}, but the mesh is {dim}D. Give one value or {dim} rows of {dim}.",
            )
        if len(tensor.shape) == 1 and tensor.shape != (dim,):
            yield key, _wrong_length(tensor.shape[0], "component", dim, [1, 0, 0][:dim])
    for key, expression in case.expressions():
        if expression.dimension > dim:
            yield key, expression.missing_coordinate(dim)
        for name in sorted(expression.variables & case.unknowns.keys()):
            if (case.unknowns[name][1] or 0) >= dim:
                yield key, f"{_uses(expression, name)}, but the mesh is {dim}D. Leave that component out."
    for name, points in (("probes", case.output.probes), ("kernels", case.output.kernels)):
        for i, point in enumerate(points, 1):
            if len(point) != dim:
                yield (
                    f"output.{name}[{i}]",
                    _wrong_length(len(point), "coordinate", dim, [[0.2] * dim, [0.7] * dim]),
                )
    for well in (well for member in case.members for well in member.wells):
        if len(well.at) != dim:
            yield f"{well.key}.at", _wrong_length(len(well.at), "coordinate", dim, [0.2] * dim)


def _wrong_length(count: int, noun: str, dim: int, example: object) -> str:
    counted = f"1 {noun}" if count == 1 else f"{count} {noun}s"
    return f"this has {counted}, but the mesh is {dim}D. Give {dim}, as in {example}."
