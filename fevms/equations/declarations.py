"""What an equation declares about itself. Case files, summaries and pictures follow from it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from fevms.errors import InputError

type Rank = Literal["scalar", "vector", "matrix", "field"]
type Shape = tuple[int, ...]
type Sign = Literal["positive", "non-negative"]

_RANKS = "scalar", "vector", "matrix"


@dataclass(frozen=True)
class Field:
    """An unknown of an equation.

    Args:
        name: The symbol by which coefficients refer to it.
        shape: "scalar" or "vector".
        role: Its role for a `Projector`: "value", "velocity", "pressure", "flux" or "potential".
        title: What pictures call it, if that is not its name.
    """

    name: str
    shape: Rank = "scalar"
    role: str = "value"
    title: str | None = None


@dataclass(frozen=True)
class Coefficient:
    """A value that an equation or a condition takes. It may vary, and may be given by region.

    Args:
        name: The name of its argument, and its key in case files.
        shapes: The shapes that it may have. "field" stands for the shape of the equation's main field.
        default: Its value if none is given. With None, it is then absent.
        required: Whether it must be given.
        sign: What is checked throughout the domain. A positive matrix is a positive definite one.
        covering: Whether its regions must cover the mesh, as those of a required or positive one must.
            Otherwise it is zero outside them.
        variables: What it may depend on besides the position: the time and "all" fields, the time and
            the fields of the "other" equations, the "time" alone, or "none", which takes it at t = 0.
        example: A value that the message for a missing key suggests.
    """

    name: str
    shapes: tuple[Rank, ...] = ("scalar",)
    _: KW_ONLY
    default: float | None = None
    required: bool = False
    sign: Sign | None = None
    covering: bool = False
    variables: Literal["all", "other", "time", "none"] = "all"
    example: float = 1


@dataclass(frozen=True)
class Choice:
    """An argument of an equation that is one of some words.

    Args:
        name: The name of the argument, and its key in case files.
        words: The words that it may be.
        default: Its value if none is given.
    """

    name: str
    words: tuple[str, ...]
    default: str | None = None

    def chosen(self, value: Any) -> str | None:
        """Return the word that holds, and refuse any other value."""
        if value is not None and not (isinstance(value, str) and value in self.words):
            words = " or ".join(f'"{word}"' for word in self.words)
            raise InputError(f"{value!r} is not one of the choices. Give {words}.", key=self.name)
        return self.default if value is None else value


@dataclass(frozen=True)
class Switch:
    """An argument of an equation that is true or false.

    Args:
        name: The name of the argument, and its key in case files.
        default: Its value if none is given.
    """

    name: str
    default: bool = False

    def chosen(self, value: Any) -> bool:
        """Return whether it is on."""
        return self.default if value is None else bool(value)


INITIAL = Coefficient("initial", ("field",), variables="none")
EXACT = Coefficient("exact", ("field",), covering=True, variables="time")


def shape_of(rank: Rank, dimension: int, field: Shape = ()) -> Shape:
    """Return the UFL shape that a declared one has on a mesh of this dimension."""
    return field if rank == "field" else (dimension,) * _RANKS.index(rank)
