"""What a case file says, as plain frozen data that can be sent to every rank."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fevms.case.expressions.expression import Expression
from fevms.case.spelling import shorten
from fevms.equations import Equation
from fevms.equations.conditions import Condition

type Point = tuple[float, ...]

# Two times that agree this well are the same but for round-off, even after a billion steps.
SAME_TIME = 1e-12


def tidy_time(time: float) -> float:
    """Return a time without the round-off of a few operations: 0.3 for 3 × 0.1."""
    return float(f"{time:.15g}")


# True, or the axes and the pairs of boundary parts that a periodic mesh joins.
type Periodic = bool | tuple[str | tuple[str, ...], ...]


@dataclass(frozen=True)
class Shape:
    """An interval, rectangle or box, given by its vertex coordinates along each axis."""

    cell_type: str
    axes: tuple[tuple[float, ...], ...]
    periodic: Periodic = False


@dataclass(frozen=True)
class MeshFile:
    """A mesh file, and perhaps a second one with its facet tags. Paths include the case file's folder."""

    path: Path
    facets: Path | None = None
    periodic: Periodic = False


@dataclass(frozen=True)
class Data:
    """The variable `name`, which a [data.NAME] table defines."""

    key: str
    name: str


@dataclass(frozen=True)
class GridData(Data):
    """Values on a grid, or one `component` of a vector, with the options of read_grid and grid_function."""

    path: Path
    decimal: str | None = None
    interpolation: str = "constant"
    axes: str | None = None
    component: str | None = None
    dataset: str | None = None


@dataclass(frozen=True)
class CellData(Data):
    """The cell data `array` of the mesh file."""

    array: str


@dataclass(frozen=True)
class TimeTable(Data):
    """Rows of a time and a value, or the file that holds them."""

    rows: Path | tuple[Point, ...]
    decimal: str | None = None


@dataclass(frozen=True)
class Tensor:
    """A scalar, a vector or a square matrix of expressions, row by row."""

    shape: tuple[int, ...]
    entries: tuple[Expression, ...]


@dataclass(frozen=True)
class Value:
    """A coefficient as pairs of a region and a tensor. The region None means everywhere, and stands alone.

    Attributes:
        of_fields: Whether it may depend on the unknown fields.
    """

    key: str
    pieces: tuple[tuple[str | None, Tensor], ...]
    of_fields: bool = False

    @property
    def variables(self) -> frozenset[str]:
        """The names of the time, the fields and the data that it uses."""
        return frozenset().union(*(expression.variables for _, expression in self.expressions()))

    def tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Yield the key and the tensor of each piece."""
        for region, tensor in self.pieces:
            yield (self.key if region is None else f"{self.key}.{shorten(region)}"), tensor

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Yield every entry of every piece, with its key."""
        return ((key, entry) for key, tensor in self.tensors() for entry in tensor.entries)


@dataclass(frozen=True)
class Boundary:
    """A condition on the facets of `on` whose midpoint satisfies `where`, with the values that are given."""

    key: str
    on: tuple[str, ...]
    where: Expression | None
    kind: type[Condition]
    values: dict[str, Value]


@dataclass(frozen=True)
class Well:
    """A point source, which adds rate × δ(x − at) to the source. The rate may depend on t alone."""

    key: str
    at: Point
    rate: Value


@dataclass(frozen=True)
class Member:
    """One equation of a case, such as [flow] or a [field.NAME], with its conditions and its projector.

    Attributes:
        name: The name of its main field.
        named: Whether it is a [field.NAME]. The other one, if there is one, is the leading equation.
        values, options: The coefficients, and the words and switches, that are given.
    """

    key: str
    kind: type[Equation]
    name: str
    named: bool
    values: dict[str, Value]
    options: dict[str, str | bool]
    projector: str
    boundaries: tuple[Boundary, ...] = ()
    wells: tuple[Well, ...] = ()

    def all_values(self) -> Iterator[Value]:
        """Yield the coefficients, the boundary values and the rates of the wells."""
        yield from self.values.values()
        yield from (value for boundary in self.boundaries for value in boundary.values.values())
        yield from (well.rate for well in self.wells)


@dataclass(frozen=True)
class Time:
    """The steps from 0 to `end`: so many equal ones, or else as many as the tolerance needs.

    Attributes:
        tolerance: None leaves it to `fevms.Evolution`.
        checkpoint: The seconds between checkpoints, if they are stated.
    """

    end: float
    steps: int | None = None
    order: int = 2
    checkpoint: float | None = None
    tolerance: float | None = None
    scheme: str = "implicit"


@dataclass(frozen=True)
class Coarse:
    """The degree of the resolved space and, with `tolerance`, the share of u that u′ may keep."""

    degree: int = 1
    tolerance: float | None = None


@dataclass(frozen=True)
class Fine:
    """The fine space: either `refine` and `degree`, or a `tolerance` from which to choose them."""

    refine: int | None = None
    degree: int | None = None
    tolerance: float | None = None
    max_unknowns: int | None = None


@dataclass(frozen=True)
class SolverSettings:
    """How the scales are solved for; None leaves a setting to the method."""

    method: str = "direct"
    layers: int = 2
    weight: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    petsc_options: dict[str, str] = field(default_factory=dict)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `Forms.solve` and `Forms.evolve`."""
        given = {name: getattr(self, name) for name in ("method", "weight", "tolerance", "max_iterations")}
        given["layers"] = self.layers if self.method == "local" else None
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class Output:
    """What to report.

    Attributes:
        probes: Where the results are sampled.
        kernels: The source points s of g′(·, s).
        parts: The names of boundary parts, under "fluxes", "forces" or whatever the equations report there.
        times, every: When to write the fields, or after how many steps, if one of them is stated.
        samples: Whether to write the arrays for training subgrid models.
        spectrum: Whether to take the energy spectra of the last state.
        average_from: The time from which means and fluctuations are taken, if they are.
    """

    probes: tuple[Point, ...] = ()
    kernels: tuple[Point, ...] = ()
    parts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    times: tuple[float, ...] | None = None
    every: int | None = None
    samples: bool = False
    spectrum: bool = False
    average_from: float | None = None


@dataclass(frozen=True)
class Case:
    """A whole case file, with its defaults filled in.

    Attributes:
        members: The equations, the leading one first.
        unknowns: For each variable that stands for a field, that field's name and perhaps a component.
        start: The file of fields from which the initial state comes, if there is one.
        models: The subgrid models, by name.
        notices: Warnings about how it was read.
        document: Its tables as TOML gave them.
    """

    path: Path
    mesh: Shape | MeshFile
    members: tuple[Member, ...]
    unknowns: dict[str, tuple[str, int | None]]
    coarse: Coarse
    fine: Fine
    solver: SolverSettings
    output: Output
    time: Time | None = None
    data: tuple[Data, ...] = ()
    start: Path | None = None
    models: dict[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = field(default=(), compare=False)
    document: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def roles(self) -> list[str]:
        """The role of each field that the equations declare."""
        return [each.role for member in self.members for each in member.kind.fields]

    def values(self) -> Iterator[Value]:
        """Yield every value of every equation."""
        return (value for member in self.members for value in member.all_values())

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Yield every formula of the problem, with its key."""
        for value in self.values():
            yield from value.expressions()
        for member in self.members:
            yield from ((f"{b.key}.where", b.where) for b in member.boundaries if b.where is not None)
