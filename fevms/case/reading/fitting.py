"""What has to wait for the mesh: the sizes of vectors and points, and the round-off of coordinates."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

from fevms.case.expressions.expression import Expression
from fevms.case.model import Case, Flow, Point


def fit_to_mesh(case: Case, round_off: Sequence[float]) -> Case:
    """The case, checked against a mesh and with comparisons that allow for its round-off along each axis."""
    check_dimension(case, len(round_off))
    along_axes = tuple(float(error) for error in round_off)

    def fitted(part: Any) -> Any:
        if isinstance(part, Expression):
            return replace(part, round_off=along_axes)
        if is_dataclass(part) and not isinstance(part, type):
            return replace(part, **{field.name: fitted(getattr(part, field.name)) for field in fields(part)})
        return tuple(map(fitted, part)) if isinstance(part, tuple) else part

    return replace(case, equation=fitted(case.equation), boundaries=fitted(case.boundaries))


def check_dimension(case: Case, dim: int) -> None:
    """Check the sizes of vectors, matrices and points, and the use of y and z, against the mesh."""
    if isinstance(case.equation, Flow) and dim == 1:
        raise case.error(
            "flow", 'this needs a 2D or 3D mesh. For Burgers\' equation give [equation] with velocity = "u".'
        )
    for key, shape in _shapes(case):
        if len(shape) == 2 and shape != (dim, dim):
            n = shape[0]
            raise case.error(
                key,
                f"the matrix is {n} × {n}, but the mesh is {dim}D. Give one value or {dim} rows of {dim}.",
            )
        if len(shape) == 1 and shape != (dim,):
            raise case.error(key, _wrong_length(shape[0], "component", dim, [1, 0, 0][:dim]))
    for key, expression in case.expressions():
        if expression.dimension > dim:
            raise case.error(key, expression.missing_coordinate(dim))
    for key, point, example in _points(case, dim):
        if len(point) != dim:
            raise case.error(key, _wrong_length(len(point), "coordinate", dim, example))


def _shapes(case: Case) -> Iterator[tuple[str, tuple[int, ...]]]:
    for coefficient in case.equation.coefficients:
        yield from ((key, tensor.shape) for key, tensor in coefficient.tensors())
    if isinstance(case.equation, Flow):
        yield from ((entry.value_key, (len(entry.values),)) for entry in case.boundaries if entry.values)


def _points(case: Case, dim: int) -> Iterator[tuple[str, Point, object]]:
    for name, points in (("probes", case.output.probes), ("kernels", case.output.kernels)):
        for i, point in enumerate(points, 1):
            yield f"output.{name}[{i}]", point, [[0.2] * dim, [0.7] * dim]
    yield from ((f"{well.key}.at", well.at, [0.2] * dim) for well in case.wells)


def _wrong_length(count: int, noun: str, dim: int, example: object) -> str:
    return (
        f"this has {count} {noun}{'s' * (count != 1)}, but the mesh is {dim}D. Give {dim}, as in {example}."
    )
