"""Refuses a case whose fine space is too large, before anything large exists."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import basix

from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import usual_degree
from fevms.case import limits
from fevms.case.model import Case, Shape, Value
from fevms.errors import InputError
from fevms.green.choice import is_iterated
from fevms.memory import require_memory
from fevms.projectors.registry import PROJECTORS
from fevms.run.diagnostics import blaming


def require_affordable(case: Case, comm: MPI.Comm, cell_type: str, cells: int) -> None:
    """Refuse the first fine space on so many coarse cells if it is too large."""
    cell, fine = basix.CellType[cell_type], case.fine
    dimension, degree = len(basix.topology(cell)) - 1, fine.degree
    if degree is None:
        degree = max(usual_degree(dimension, fine.tolerance or 1), case.coarse.degree + 1)
    children = 2.0 ** (dimension * (fine.refine or 0))
    size = Size.counted(cell, cells * children, degree, _roles(case))
    if size.per_cell > limits.CELL_UNKNOWNS:
        raise InputError(
            f"degree {degree} puts {size.per_cell} unknowns on each {cell_type}, "
            f"above the limit of {limits.CELL_UNKNOWNS}. Lower it.",
            key="fine.degree" if fine.tolerance is None else "coarse.degree",
        )
    with blaming("fine"):
        what = f"a fine space of about {size.unknowns:.2g} unknowns"
        remedy = "Lower refine or degree, or use fewer cells."
        require_memory(comm, route_of(case, size).memory(size), what, remedy)


def route_of(case: Case, size: Size) -> Route:
    """Predict how the fine system will be solved."""
    paired = len(_roles(case)) > 1
    patches = case.solver.method == "local" and not case.output.kernels
    layers = case.solver.layers if patches else None
    return Route(_is_iterated(case, size), layers, 2 if paired or case.output.kernels else 1)


def cells_of(shape: Shape) -> int:
    """Return the number of cells that a shape's mesh will have."""
    per_box = {"triangle": 2, "tetrahedron": 6}.get(shape.cell_type, 1)
    return math.prod(len(axis) - 1 for axis in shape.axes) * per_box


def _roles(case: Case) -> Sequence[str]:
    """Return the roles of the fields in the fine space, to which a projector may add one."""
    return PROJECTORS[case.members[0].projector].roles or case.roles if len(case.roles) == 1 else case.roles


def _is_iterated(case: Case, size: Size) -> bool:
    options, roles = case.solver.petsc_options, _roles(case)
    if (
        size.dimension == 3
        and case.time is not None
        and case.time.scheme == "split"
        and not case.output.kernels
    ):
        return True
    flow = "pressure" in roles and not case.output.kernels  # G′ of a pair is factorized.
    # Multigrid takes one field whose operator is sure to be symmetric and definite.
    values = case.members[0].values
    velocity, reaction = (_numbers(values.get(name)) for name in ("velocity", "reaction"))
    definite = all(each == 0 for each in velocity) and all((each or 0) >= 0 for each in reaction)
    linear = not any(value.variables & case.unknowns.keys() for value in case.values())
    definite = definite and linear and len(roles) == 1 and case.solver.method == "direct"
    return is_iterated(options, size.dimension, size.unknowns, flow=flow, definite=definite)


def _numbers(value: Value | None) -> list[float | None]:
    return [] if value is None else [expression.constant for _, expression in value.expressions()]
