"""Reads a case file, and checks all that can be checked without the mesh."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from fevms.case import limits, settings
from fevms.case.checks import check_combinations, check_dimension, idle_entries
from fevms.case.entries import Context, Entry, canonical
from fevms.case.equations import PLACEMENT, read_member, with_boundaries, with_wells
from fevms.case.expressions.names import Scope
from fevms.case.expressions.tree import COORDINATES, SOLUTION, TIME
from fevms.case.mesh import read_mesh
from fevms.case.model import Case, Shape
from fevms.case.models import read_models
from fevms.case.names import define_constants, named_tables, read_data
from fevms.case.toml_input import load_document
from fevms.equations import Equation, Transport
from fevms.equations.base import equation_types
from fevms.errors import InputError
from fevms.projectors.registry import PROJECTORS

# The tables that every case may have, with their keys. The equations declare theirs.
_KEYS = {
    "mesh": ("shape", "bounds", "cells", "vertices", "cell_type", "file", "facets", "periodic"),
    "constants": (),
    "data": ("file", "decimal", "cell_data", "table", "interpolation", "axes", "component", "dataset"),
    "field": (),
    "model": (),
    "boundary": PLACEMENT,
    "well": ("at", "rate", "field"),
    "start": ("results",),
    "time": ("end", "steps", "tolerance", "order", "scheme", "checkpoint"),
    "coarse": ("degree", "projector", "tolerance"),
    "fine": ("refine", "degree", "tolerance", "max_unknowns"),
    "solver": ("method", "layers", "weight", "tolerance", "max_iterations", "petsc_options"),
    "output": ("probes", "kernels", "times", "every", "samples", "spectrum", "average_from"),
}


def read_case(path: Path) -> Case:
    """Return the case in a TOML file. An InputError names the file, the key and the remedy. Serial."""
    try:
        case = _read(Path(path))
        check_combinations(case)
        if isinstance(case.mesh, Shape):
            check_dimension(case, len(case.mesh.axes))
    except InputError as error:
        error.file = path
        raise
    return replace(case, notices=(*case.notices, *idle_entries(case)))


def _read(path: Path) -> Case:
    tables = load_document(path)
    # Looking for other packages' equations takes time, so it waits for a table that is unknown.
    kinds = equation_types(search=bool({*map(canonical, tables)} - {"format", *_KEYS, *equation_types()}))
    context = Context(path.parent, _keys(kinds))
    document = Entry("", tables, context)
    _check_format(document)
    given = document.table([*context.keys, "format"])
    sections = {name: document.child(name, {}) for name in context.keys} | given
    data = named_tables(sections["data"], '[data.k] with file = "k.txt"')
    fields = named_tables(sections["field"], "[field.T] with diffusion = 1")
    leading = _leading_table(given, kinds, fields)
    own = _variables_of(kinds[leading]) if leading else {}
    constants = [name for name, _ in sections["constants"].pairs()]
    # A built-in variable gives way to a constant or data in another letter case, as t does to T, unless
    # the file shows that it knows of that variable.
    declared = [*data, TIME] if "time" in given else [*data]
    if leading and ("time" in given or "initial" in (canonical(key) for key, _ in sections[leading].pairs())):
        declared += own.keys() & {SOLUTION}
    context.scope = Scope(constants, variables=declared, spare=(*own, TIME), fields=fields)
    define_constants(sections["constants"])

    mesh = read_mesh(sections["mesh"])
    coarse = sections["coarse"].table()
    projector = coarse["projector"].choice(PROJECTORS) if "projector" in coarse else None
    members = [read_member(sections[leading], kinds[leading], None, projector)] if leading else []
    members += [read_member(entry, Transport, name, projector) for name, entry in fields.items()]
    members = with_boundaries(members, sections["boundary"], built_in=isinstance(mesh, Shape))
    members = with_wells(members, sections["well"])
    unknowns = own | {name: (name, None) for name in fields}
    time = settings.read_time(given["time"]) if "time" in given else None
    return Case(
        path=path,
        mesh=mesh,
        members=tuple(members),
        unknowns={name: each for name, each in unknowns.items() if name not in (*constants, *data)},
        coarse=(resolved := settings.read_coarse(coarse, members)),
        fine=settings.read_fine(sections["fine"], resolved, members[0].projector),
        solver=settings.read_solver(sections["solver"]),
        output=settings.read_output(sections["output"], mesh, time, members),
        time=time,
        data=tuple(read_data(name, entry, mesh) for name, entry in data.items()),
        start=settings.read_start(given["start"]) if "start" in given else None,
        models=read_models(sections["model"]),
        notices=(*context.scope.notices, *context.notices),
        document=tables,
    )


def _keys(kinds: Mapping[str, type[Equation]]) -> dict[str, tuple[str, ...]]:
    """Return the keys of each table, with those that the equations declare."""
    conditions = dict.fromkeys(key for kind in kinds.values() for key in kind.conditions)
    outputs = dict.fromkeys(kind.boundary_output for kind in kinds.values())
    own = {table: tuple(each.name for each in kind.coefficients) for table, kind in kinds.items()}
    return _KEYS | own | {"boundary": (*PLACEMENT, *conditions), "output": (*_KEYS["output"], *outputs)}


def _leading_table(
    given: dict[str, Entry], kinds: Mapping[str, type[Equation]], fields: dict[str, Entry]
) -> str | None:
    """Return the name of the table that holds the leading equation, unless there are only named fields."""
    tables = sorted(name for name in kinds if name in given)
    if len(tables) > 1:
        raise given[tables[1]].error(
            f"a case has either [{tables[1]}] or [{tables[0]}]. Remove one of them; a field that a flow "
            "carries goes in [field.NAME]."
        )
    for name, entry in fields.items():
        if tables and name in (each.name for each in kinds[tables[0]].fields):
            raise entry.error(f"[{tables[0]}] already has a field '{name}'. Give this one another name.")
    return tables[0] if tables else None if fields else Transport.table


def _variables_of(kind: type[Equation]) -> dict[str, tuple[str, int | None]]:
    """Return the variables for an equation's fields. A vector u has the components u_x, u_y and u_z."""
    variables: dict[str, tuple[str, int | None]] = {each.name: (each.name, None) for each in kind.fields}
    for each in kind.fields:
        if each.shape == "vector":
            variables |= {f"{each.name}_{axis}": (each.name, i) for i, axis in enumerate(COORDINATES)}
    return variables


def _check_format(document: Entry) -> None:
    """Refuse a newer format. This comes first, because that explains any key that is unknown here."""
    for name, value in document.value.items():
        if canonical(name) == "format":
            entry = document.child("format", value)
            if entry.number() > limits.FORMAT:
                raise entry.error(
                    f"the file is in format {entry.number():g}, and this fevms reads format "
                    f"{limits.FORMAT}. Upgrade fevms."
                )
            if entry.number() != limits.FORMAT:
                raise entry.mismatch(f"format = {limits.FORMAT}, or leave it out")
