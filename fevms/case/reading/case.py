"""Reads a case file, and checks all that can be checked without the mesh."""

import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path

from fevms.case import limits
from fevms.case.expressions.names import Scope
from fevms.case.expressions.tree import SOLUTION, TIME
from fevms.case.model import Case, GridData, MeshFile, Shape
from fevms.case.reading.boundary import read_boundaries
from fevms.case.reading.combinations import check_combinations, idle_entries
from fevms.case.reading.constants import define_constants
from fevms.case.reading.data import data_names, read_data
from fevms.case.reading.equation import read_equation, read_flow, read_wells
from fevms.case.reading.fitting import check_dimension
from fevms.case.reading.mesh import read_mesh
from fevms.case.reading.output import read_output
from fevms.case.reading.settings import read_coarse, read_fine, read_solver, read_time
from fevms.case.reading.tables import KEYS, Context, Entry, canonical
from fevms.case.reading.text import load_document
from fevms.errors import InputError


def read_case(path: Path) -> Case:
    """The case in a TOML file, or an InputError that names the file, the key and the remedy. Serial."""
    try:
        case = _read(Path(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    check_combinations(case)
    if isinstance(case.mesh, Shape):
        check_dimension(case, len(case.mesh.axes))
    return replace(case, notices=(*case.notices, *idle_entries(case)))


def _read(path: Path) -> Case:
    context = Context()
    document = Entry("", load_document(path), context)
    _check_format(document)
    given = document.table([*KEYS, "format"])
    sections = {name: document.child(name, {}) for name in KEYS} | given
    flow = "flow" in given
    if flow and "equation" in given:
        raise given["flow"].error("a case has either [flow] or [equation]. Remove one of them.")
    context.scope = _scope(sections, unsteady="time" in given)
    define_constants(sections["constants"])
    mesh = read_mesh(sections["mesh"], path.parent)
    dim = len(mesh.axes) if isinstance(mesh, Shape) else None
    time = read_time(given["time"]) if "time" in given else None
    coarse = read_coarse(sections["coarse"], flow)
    case = Case(
        path=path,
        mesh=mesh,
        equation=read_flow(given["flow"], dim) if flow else read_equation(sections["equation"], dim),
        boundaries=read_boundaries(sections["boundary"], built_in=isinstance(mesh, Shape), flow=flow),
        coarse=coarse,
        fine=read_fine(sections["fine"], coarse),
        solver=read_solver(sections["solver"]),
        output=read_output(sections["output"], dim, time),
        time=time,
        data=read_data(sections["data"], path.parent, mesh),
        wells=read_wells(sections["well"]),
        notices=(*context.scope.notices, *context.notices),
    )
    return case if time is None else replace(case, digest=_digest(document, case))


def _digest(document: Entry, case: Case) -> str:
    files = [data.path for data in case.data if isinstance(data, GridData)]
    if isinstance(case.mesh, MeshFile):
        meshes = filter(None, (case.mesh.path, case.mesh.facets))
        files += [file for path in meshes for file in (path, path.with_suffix(".h5"))]
    digest = hashlib.sha256(repr(document.value).encode())
    for path in filter(Path.is_file, files):
        # The file's own reader says what is wrong with it.
        with contextlib.suppress(OSError), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _scope(sections: dict[str, Entry], unsteady: bool) -> Scope:
    """u and t may be other spellings of constants U and T, unless the file shows that it knows of them."""
    equation = [canonical(name) for name, _ in sections["equation"].pairs()]
    declared = data_names(sections["data"]) + [TIME] * unsteady
    if equation and (unsteady or "initial" in equation):
        declared.append(SOLUTION)
    constants = [name for name, _ in sections["constants"].pairs()]
    return Scope(constants, variables=declared, spare=(SOLUTION, TIME))


def _check_format(document: Entry) -> None:
    """Comes first, because a newer format explains any key that is unknown here."""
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
