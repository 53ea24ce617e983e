"""What a case file says, as plain frozen data that can be sent to every rank."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from fevms.case.expressions.expression import Expression
from fevms.case.expressions.tree import SOLUTION
from fevms.case.spelling import shorten
from fevms.errors import InputError

type Point = tuple[float, ...]
type BoundaryKind = Literal["dirichlet", "neumann", "robin", "velocity", "traction", "slip"]


@dataclass(frozen=True)
class Shape:
    """An interval, rectangle or box, given by its vertex coordinates along each axis."""

    cell_type: str
    axes: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class MeshFile:
    """A mesh file, and perhaps a second one with its facet tags. Paths include the case file's folder."""

    path: Path
    facets: Path | None = None


@dataclass(frozen=True)
class GridData:
    """The variable `name`, from a file of values on a grid; `decimal` is its decimal mark, if stated."""

    key: str
    name: str
    path: Path
    decimal: str | None = None


@dataclass(frozen=True)
class CellData:
    """The variable `name`, from the cell data `array` of the mesh file."""

    key: str
    name: str
    array: str


@dataclass(frozen=True)
class Tensor:
    """A scalar, a vector or a square matrix of expressions, row by row."""

    shape: tuple[int, ...]
    entries: tuple[Expression, ...]


@dataclass(frozen=True)
class Piecewise:
    """A coefficient as (region, value) pairs; the region None means everywhere and stands alone."""

    key: str
    pieces: tuple[tuple[str | None, Tensor], ...]

    @property
    def variables(self) -> frozenset[str]:
        """Which of "u", "t" and the names of data it uses."""
        return frozenset().union(*(e.variables for _, tensor in self.pieces for e in tensor.entries))

    def tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Each piece's value, with its key."""
        for region, tensor in self.pieces:
            yield (self.key if region is None else f"{self.key}.{shorten(region)}"), tensor


@dataclass(frozen=True)
class Equation:
    """∂u/∂t − ∇·(diffusion ∇u) + velocity·∇u + reaction u = source. None stands for 0, or for unknown."""

    diffusion: Piecewise
    velocity: Piecewise | None
    reaction: Piecewise
    source: Piecewise
    exact: Piecewise | None
    initial: Piecewise | None = None

    @property
    def coefficients(self) -> list[Piecewise]:
        """All that are given."""
        given = self.diffusion, self.velocity, self.reaction, self.source, self.exact, self.initial
        return [coefficient for coefficient in given if coefficient is not None]


@dataclass(frozen=True)
class Flow:
    """∂u/∂t + u·∇u − ∇·(viscosity ∇u) + ∇p = force, div u = 0; u·∇u only with `inertia`. None is 0."""

    viscosity: Piecewise
    force: Piecewise | None = None
    initial: Piecewise | None = None
    inertia: bool = True

    @property
    def coefficients(self) -> list[Piecewise]:
        """All that are given."""
        return [given for given in (self.viscosity, self.force, self.initial) if given is not None]


@dataclass(frozen=True)
class BoundaryEntry:
    """A condition on the facets of `on` whose midpoint satisfies `where`.

    `values` holds u for Dirichlet, diffusion ∂u/∂n for Neumann, the ambient value for Robin, and the
    components of a velocity or a traction. It is empty for slip, and for a vector written as a bare 0.
    """

    key: str
    on: tuple[str, ...]
    where: Expression | None
    kind: BoundaryKind
    values: tuple[Expression, ...]
    coefficient: Expression | None = None

    @property
    def value(self) -> Expression:
        """That of a scalar condition."""
        return self.values[0]

    @property
    def value_key(self) -> str:
        return f"{self.key}.{'robin.ambient' if self.kind == 'robin' else self.kind}"

    def vector(self, dim: int) -> Tensor:
        """The velocity or the traction."""
        return Tensor((dim,), self.values or (Expression.number(0),) * dim)


@dataclass(frozen=True)
class Well:
    """A point source, which adds rate × δ(x − at) to the source. The rate may depend on t alone."""

    key: str
    at: Point
    rate: Expression


@dataclass(frozen=True)
class Time:
    """Equal steps from 0 to `end`; `checkpoint` is the seconds between checkpoints, if stated."""

    end: float
    steps: int
    order: int = 2
    checkpoint: float | None = None


@dataclass(frozen=True)
class Coarse:
    """The resolved space and the projector onto it; with `tolerance`, the share of u that u′ may keep."""

    degree: int = 1
    projector: str = "h10"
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


@dataclass(frozen=True)
class Output:
    """What to report.

    Attributes:
        probes: Where the results are sampled.
        kernels: The source points s of g′(·, s).
        forces: Boundary parts, by the names that the summary shows; so are `fluxes`.
        steps: The time steps whose fields are written, 0 being the initial state; None if not stated.
        samples: Whether to write the arrays for training closures.
    """

    probes: tuple[Point, ...] = ()
    kernels: tuple[Point, ...] = ()
    forces: tuple[str, ...] = ()
    fluxes: tuple[str, ...] = ()
    steps: tuple[int, ...] | None = None
    samples: bool = False


@dataclass(frozen=True)
class Case:
    """A whole case file, with its defaults filled in.

    Attributes:
        notices: Warnings about how it was read.
        digest: For an unsteady case, a hash of its entries and of the files that they name.
    """

    path: Path
    mesh: Shape | MeshFile
    equation: Equation | Flow
    boundaries: tuple[BoundaryEntry, ...]
    coarse: Coarse
    fine: Fine
    solver: SolverSettings
    output: Output
    time: Time | None = None
    data: tuple[GridData | CellData, ...] = ()
    wells: tuple[Well, ...] = ()
    notices: tuple[str, ...] = field(default=(), compare=False)
    digest: str = field(default="", compare=False)

    @property
    def nonlinear(self) -> bool:
        if isinstance(self.equation, Flow):
            return self.equation.inertia
        return any(SOLUTION in expression.variables for _, expression in self.expressions())

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Every formula of the problem, with its key."""
        for coefficient in self.equation.coefficients:
            for key, tensor in coefficient.tensors():
                yield from ((key, entry) for entry in tensor.entries)
        for boundary in self.boundaries:
            if boundary.where is not None:
                yield f"{boundary.key}.where", boundary.where
            yield from ((boundary.value_key, value) for value in boundary.values)
            if boundary.coefficient is not None:
                yield f"{boundary.key}.robin.coefficient", boundary.coefficient
        yield from ((f"{well.key}.rate", well.rate) for well in self.wells)

    def error(self, key: str, message: str) -> InputError:
        """The error for a bad value of `key`; `message` says what is wrong, then the remedy."""
        return InputError(f"{self.path}: {key}: {message}")
