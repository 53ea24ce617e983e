"""What a case file says, as plain frozen data that can be sent to every rank."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from fevms.case.expressions.expression import Expression
from fevms.errors import InputError

type Point = tuple[float, ...]
type BoundaryKind = Literal["dirichlet", "neumann", "robin"]


@dataclass(frozen=True)
class Shape:
    """An interval, rectangle or box, given by its vertex coordinates along each axis."""

    cell_type: str
    axes: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class MeshFile:
    """A Gmsh or XDMF file; the path already includes the case file's folder."""

    path: Path


@dataclass(frozen=True)
class Tensor:
    """A scalar, a vector or a square matrix of expressions, row by row."""

    shape: tuple[int, ...]
    entries: tuple[Expression, ...]


@dataclass(frozen=True)
class Field:
    """A coefficient as (region, value) pairs; the region None means everywhere and stands alone."""

    key: str
    pieces: tuple[tuple[str | None, Tensor], ...]


@dataclass(frozen=True)
class Equation:
    """−∇·(diffusion ∇u) + velocity·∇u + reaction u = source."""

    diffusion: Field
    velocity: Field | None
    reaction: Field
    source: Field
    exact: Field | None


@dataclass(frozen=True)
class BoundaryEntry:
    """A condition on the facets of `on` whose midpoint satisfies `where`.

    `value` is u for Dirichlet, diffusion ∂u/∂n for Neumann, and the ambient value for Robin.
    """

    key: str
    on: tuple[str, ...]
    where: Expression | None
    kind: BoundaryKind
    value: Expression
    coefficient: Expression | None


@dataclass(frozen=True)
class Coarse:
    """The resolved space and the projector onto it."""

    degree: int = 1
    projector: str = "h10"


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
    """Where the results are sampled, and the source points s of g′(·, s)."""

    probes: tuple[Point, ...] = ()
    kernels: tuple[Point, ...] = ()


@dataclass(frozen=True)
class Case:
    """A whole case file, with its defaults filled in."""

    path: Path
    mesh: Shape | MeshFile
    equation: Equation
    boundaries: tuple[BoundaryEntry, ...]
    coarse: Coarse
    fine: Fine
    solver: SolverSettings
    output: Output

    def error(self, key: str, message: str) -> InputError:
        """The error for a bad value of `key`; `message` says what is wrong, then the remedy."""
        return InputError(f"{self.path}: {key}: {message}")
