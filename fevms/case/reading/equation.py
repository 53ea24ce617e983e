"""The [equation], [flow] and [[well]] tables: scalars, vectors and matrices, everywhere or by region."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fevms.case import limits
from fevms.case.expressions.expression import Expression
from fevms.case.model import Equation, Flow, Piecewise, Tensor, Well
from fevms.case.reading.tables import KEYS, Entry
from fevms.case.spelling import shorten

_ZERO = Expression.number(0)


def read_equation(section: Entry, dim: int | None) -> Equation:
    """`dim` is None while only a mesh file knows it."""
    table = section.table(KEYS["equation"])
    if "diffusion" not in table:
        raise section.child("diffusion", None).error("missing. Give a positive value, such as diffusion = 1.")
    return Equation(
        diffusion=_diffusion(table["diffusion"]),
        velocity=_vectors(table["velocity"], dim) if "velocity" in table else None,
        reaction=_piecewise(table.get("reaction", section.child("reaction", 0)), _scalar),
        source=_piecewise(table.get("source", section.child("source", 0)), _scalar),
        exact=_piecewise(table["exact"], _scalar) if "exact" in table else None,
        initial=_at_start(_piecewise(table["initial"], _scalar)) if "initial" in table else None,
    )


def read_flow(section: Entry, dim: int | None) -> Flow:
    table = section.table(KEYS["flow"])
    section.require(table, viscosity=0.01)
    return Flow(
        viscosity=_piecewise(table["viscosity"], _viscosity),
        force=_vectors(table["force"], dim) if "force" in table else None,
        initial=_at_start(_vectors(table["initial"], dim)) if "initial" in table else None,
        inertia=table["inertia"].flag() if "inertia" in table else Flow.inertia,
    )


def read_wells(section: Entry) -> tuple[Well, ...]:
    wells = []
    for entry in section.tables(limits.WELLS):
        table = entry.table(KEYS["well"])
        entry.require(table, at=[0.5, 0.5], rate=1)
        wells.append(Well(entry.key, table["at"].point(), table["rate"].expression()))
    return tuple(wells)


def _at_start(field: Piecewise | None) -> Piecewise | None:
    if field is None:
        return None
    pieces = (
        (region, Tensor(tensor.shape, tuple(entry.at_start() for entry in tensor.entries)))
        for region, tensor in field.pieces
    )
    return Piecewise(field.key, tuple(pieces))


def _viscosity(entry: Entry) -> Tensor:
    value = entry.expression()
    if value.constant is not None and value.constant <= 0:
        raise entry.error(f"{value.constant:g} is not positive. Give a viscosity above 0, however small.")
    return Tensor((), (value,))


def _diffusion(entry: Entry) -> Piecewise:
    """If one region has a matrix, every region gets one."""
    field = _piecewise(entry, _positive)
    n = max((tensor.shape[0] for _, tensor in field.pieces if tensor.shape), default=0)

    def widen(tensor: Tensor) -> Tensor:
        if tensor.shape or not n:
            return tensor
        return Tensor((n, n), tuple(tensor.entries[0] if i == j else _ZERO for i, j in np.ndindex(n, n)))

    return Piecewise(field.key, tuple((region, widen(tensor)) for region, tensor in field.pieces))


def _vectors(entry: Entry, dim: int | None) -> Piecewise | None:
    """A bare value is a vector of one entry, except that a bare 0 is at rest in any dimension."""
    field = _piecewise(
        entry, lambda piece: _vector(piece) if isinstance(piece.value, list) else _scalar(piece)
    )
    at_rest = Tensor((), (_ZERO,))
    n = dim or max((len(tensor.entries) for _, tensor in field.pieces if tensor != at_rest), default=0)
    if n == 0:
        return None

    def widen(tensor: Tensor) -> Tensor:
        entries = (_ZERO,) * n if tensor == at_rest else tensor.entries
        return Tensor((len(entries),), entries)

    return Piecewise(field.key, tuple((region, widen(tensor)) for region, tensor in field.pieces))


def _piecewise(entry: Entry, read: Callable[[Entry], Tensor]) -> Piecewise:
    tables = _region_tables(entry)
    if not tables:
        return Piecewise(entry.key, ((None, read(entry)),))
    regions = tables[0].value.keys()
    for table in tables:
        if not 0 < len(table.value) <= limits.REGIONS:
            raise table.mismatch(f"{{ region = value, ... }} for 1 to {limits.REGIONS:,} regions")
        if odd := regions ^ table.value.keys():
            raise table.error(
                f"region '{shorten(min(odd))}' is in only one of this and {tables[0].key}. "
                "Name the same regions in every entry."
            )
    pieces = ((region, read(entry.child(region, _pick(entry.value, region)))) for region in regions)
    return Piecewise(entry.key, tuple(pieces))


def _region_tables(entry: Entry) -> list[Entry]:
    """The tables that are the value itself, or stand among the entries of a vector or a matrix."""
    if isinstance(entry.value, list) and len(entry.value) <= 3:
        return [table for item in entry.items() for table in _region_tables(item)]
    return [entry] if isinstance(entry.value, dict) else []


def _pick(value: Any, region: str) -> Any:
    if isinstance(value, list) and len(value) <= 3:
        return [_pick(item, region) for item in value]
    return value[region] if isinstance(value, dict) else value


def _scalar(entry: Entry) -> Tensor:
    return Tensor((), (entry.expression(),))


def _vector(entry: Entry) -> Tensor:
    if not 1 <= len(entry.value) <= 3:
        raise entry.mismatch("one entry for each axis of the mesh")
    return Tensor((len(entry.value),), tuple(item.expression() for item in entry.items()))


def _matrix(entry: Entry) -> Tensor:
    n = len(entry.value)
    if not 1 <= n <= 3 or not all(isinstance(row, list) and len(row) == n for row in entry.value):
        raise entry.mismatch("one value, or a square matrix as a list of rows, such as [[2, 0], [0, 1]]")
    return Tensor((n, n), tuple(item.expression() for row in entry.items() for item in row.items()))


def _positive(entry: Entry) -> Tensor:
    """A scalar or a matrix, checked here if it is constant; one that varies needs the mesh."""
    tensor = _matrix(entry) if isinstance(entry.value, list) else _scalar(entry)
    values = [item.constant for item in tensor.entries if item.constant is not None]
    if len(values) < len(tensor.entries):
        return tensor
    if not tensor.shape:
        if values[0] <= 0:
            raise entry.error(f"{values[0]:g} is not positive. Give a diffusion above 0, however small.")
        return tensor
    half = np.reshape(values, tensor.shape) / 2
    try:
        # Unlike eigenvalues, Cholesky's verdict does not depend on the scales of the axes.
        np.linalg.cholesky((half + half.T) * (1 - 1e-14 * np.eye(len(half))))
    except np.linalg.LinAlgError:
        raise entry.error(
            "the matrix is not positive definite. Give one whose symmetric part has eigenvalues above 0."
        ) from None
    return tensor
