"""Refuses a case whose fine space is too large, before anything large exists."""

import math

from mpi4py import MPI

import basix

from fevms.adapt.sizes import Route, Size
from fevms.adapt.spaces import usual_degree
from fevms.algebra.options import FACTORIZATIONS
from fevms.case import limits
from fevms.case.model import Case, Flow, Shape
from fevms.equations import transport
from fevms.errors import InputError
from fevms.green.flow_blocks import BLOCKS_FROM
from fevms.memory import require_memory


def require_affordable(case: Case, comm: MPI.Comm, cell_type: str, cells: int) -> None:
    """Check the first fine space on so many coarse cells."""
    cell, fine = basix.CellType[cell_type], case.fine
    dimension, degree = len(basix.topology(cell)) - 1, fine.degree
    if degree is None:
        degree = max(usual_degree(dimension, fine.tolerance or 1), case.coarse.degree + 1)
    flow, mixed = isinstance(case.equation, Flow), case.coarse.projector == "mixed"
    children = 2.0 ** (dimension * (fine.refine or 0))
    size = Size.counted(cell, cells * children, degree, "pressure" if flow else "flux" if mixed else None)
    if size.per_cell > limits.CELL_UNKNOWNS:
        raise case.error(
            "fine.degree" if fine.tolerance is None else "coarse.degree",
            f"degree {degree} puts {size.per_cell} unknowns on each {cell_type}, "
            f"above the limit of {limits.CELL_UNKNOWNS}. Lower it.",
        )
    try:
        what = f"a fine space of about {size.unknowns:.2g} unknowns"
        remedy = "Lower refine or degree, or use fewer cells."
        require_memory(comm, route_of(case, size).memory(size), what, remedy)
    except InputError as error:
        raise case.error("fine", str(error)) from None


def route_of(case: Case, size: Size) -> Route:
    """How the fine system will likely be solved."""
    paired = isinstance(case.equation, Flow) or case.coarse.projector == "mixed"
    patches = case.solver.method == "local" and not case.output.kernels
    layers = case.solver.layers if patches else None
    return Route(_is_iterated(case, size), layers, 2 if paired or case.output.kernels else 1)


def cells_of(shape: Shape) -> int:
    """The number of cells that a shape's mesh will have."""
    per_box = {"triangle": 2, "tetrahedron": 6}.get(shape.cell_type, 1)
    return math.prod(len(axis) - 1 for axis in shape.axes) * per_box


def _is_iterated(case: Case, size: Size) -> bool:
    equation, options = case.equation, case.solver.petsc_options
    if {"ksp_type", "pc_type"} & set(options):
        return options.get("pc_type", "lu") not in FACTORIZATIONS
    if isinstance(equation, Flow):  # kernels need the factorization of G′
        return size.dimension == 3 and size.unknowns >= BLOCKS_FROM and not (options or case.output.kernels)
    moving = equation.velocity is not None and any(
        entry.constant != 0 for _, tensor in equation.velocity.pieces for entry in tensor.entries
    )
    definite = all((tensor.entries[0].constant or 0) >= 0 for _, tensor in equation.reaction.pieces)
    plain = case.solver.method == "direct" and not (
        moving or case.nonlinear or case.coarse.projector == "mixed"
    )
    return plain and definite and size.dimension == 3 and size.unknowns > transport.MULTIGRID_FROM
