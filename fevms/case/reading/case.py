"""Reads a case file, and checks all that can be checked without the mesh."""

from collections.abc import Iterator
from pathlib import Path

from fevms.case import limits
from fevms.case.expressions.expression import Expression
from fevms.case.model import Case, Field, Shape, Tensor
from fevms.case.reading.boundary import read_boundaries
from fevms.case.reading.constants import define_constants
from fevms.case.reading.equation import read_equation
from fevms.case.reading.mesh import read_mesh
from fevms.case.reading.settings import read_coarse, read_fine, read_output, read_solver
from fevms.case.reading.tables import KEYS, Context, Entry, canonical
from fevms.case.reading.text import load_document
from fevms.case.spelling import shorten
from fevms.errors import InputError


def read_case(path: Path) -> Case:
    """The case in a TOML file, or an InputError that names the file, the key and the remedy. Serial."""
    try:
        case = _read(Path(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if isinstance(case.mesh, Shape):
        check_dimension(case, len(case.mesh.axes))
    return case


def _read(path: Path) -> Case:
    document = Entry("", load_document(path), Context())
    _check_format(document)
    sections = {name: document.child(name, {}) for name in KEYS} | document.table([*KEYS, "format"])
    define_constants(sections["constants"])
    mesh = read_mesh(sections["mesh"], path.parent)
    dim = len(mesh.axes) if isinstance(mesh, Shape) else None
    coarse = read_coarse(sections["coarse"])
    return Case(
        path=path,
        mesh=mesh,
        equation=read_equation(sections["equation"], dim),
        boundaries=read_boundaries(sections["boundary"], built_in=isinstance(mesh, Shape)),
        coarse=coarse,
        fine=read_fine(sections["fine"], coarse),
        solver=read_solver(sections["solver"], coarse),
        output=read_output(sections["output"], dim),
    )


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


def check_dimension(case: Case, dim: int) -> None:
    """Check the sizes of vectors, matrices and points, and the use of y and z, against the mesh."""
    for key, tensor in _tensors(case.equation.diffusion):
        if tensor.shape not in ((), (dim, dim)):
            n = tensor.shape[0]
            raise case.error(
                key,
                f"the matrix is {n} × {n}, but the mesh is {dim}D. Give one value or {dim} rows of {dim}.",
            )
    for key, tensor in _tensors(case.equation.velocity):
        if tensor.shape != (dim,):
            raise case.error(key, _wrong_length(len(tensor.entries), "component", dim, [1, 0, 0][:dim]))
    for key, expression in _expressions(case):
        if expression.dimension > dim:
            raise case.error(key, expression.missing_coordinate(dim))
    for name, points in (("probes", case.output.probes), ("kernels", case.output.kernels)):
        for i, point in enumerate(points, 1):
            if len(point) != dim:
                example = [[0.2] * dim, [0.7] * dim]
                raise case.error(f"output.{name}[{i}]", _wrong_length(len(point), "coordinate", dim, example))


def _wrong_length(count: int, noun: str, dim: int, example: object) -> str:
    return (
        f"this has {count} {noun}{'s' * (count != 1)}, but the mesh is {dim}D. Give {dim}, as in {example}."
    )


def _tensors(field: Field | None) -> Iterator[tuple[str, Tensor]]:
    if field is not None:
        for region, tensor in field.pieces:
            yield (field.key if region is None else f"{field.key}.{shorten(region)}"), tensor


def _expressions(case: Case) -> Iterator[tuple[str, Expression]]:
    equation = case.equation
    for field in (equation.diffusion, equation.velocity, equation.reaction, equation.source, equation.exact):
        for key, tensor in _tensors(field):
            yield from ((key, entry) for entry in tensor.entries)
    for boundary in case.boundaries:
        for name, expression in (
            ("where", boundary.where),
            ("robin.ambient" if boundary.kind == "robin" else boundary.kind, boundary.value),
            ("robin.coefficient", boundary.coefficient),
        ):
            if expression is not None:
                yield f"{boundary.key}.{name}", expression
