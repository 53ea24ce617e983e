"""The values that an equation is given, in every accepted spelling, as UFL on the fine mesh."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Indices
from fevms.errors import InputError
from fevms.meshes import Domain
from fevms.scales.formula import Expr, Formula
from fevms.scales.scales import Scales

type Value = float | np.ndarray | Expr | Callable[..., Any] | Sequence[Any] | Mapping[Any, Any] | Named
type Shape = tuple[int, ...]


class NamedError(InputError):
    """A complaint that starts with the name of the value at fault."""


@dataclass(frozen=True)
class Named:
    """A value under the name by which messages should call it, such as a key of a case file."""

    value: Value
    name: str


class Coefficient:
    """A value on a coarse mesh, perhaps by region. Where regions overlap, the later one holds.

    Args:
        shapes: Those that it may have. A scalar stands for a multiple of the identity, or in 1D a vector.
        covering: Whether its regions must cover the mesh. Otherwise it is zero outside them.

    Attributes:
        piece_of: If it is given by region, which of them holds on each owned coarse cell; -1 for none.
    """

    def __init__(
        self, value: Value, name: str, domain: Domain, shapes: Sequence[Shape] = ((),), covering: bool = False
    ) -> None:
        self.value, self.name = (value.value, value.name) if isinstance(value, Named) else (value, name)
        self._shapes = shapes
        self.piece_of = None
        if isinstance(self.value, Mapping):
            self.piece_of = self._regions(list(self.value), domain, covering)

    def on(self, scales: Scales, t: Expr, u: Expr | None) -> Formula:
        """The value on the fine mesh, at the time t and for the solution u."""
        fine = scales.fine.mesh
        variables = {"x": ufl.SpatialCoordinate(fine), "t": t, "scales": scales} | (
            {} if u is None else {"u": u}
        )
        values = list(self.value.values()) if isinstance(self.value, Mapping) else [self.value]
        if len(self._shapes[0]) == 1:  # a bare 0 is a vector like any other, and compiles alike
            values = [np.zeros(self._shapes[0]) if isinstance(v, Real) and v == 0 else v for v in values]
        pieces = [self._written(value, scales, variables) for value in values]
        shape = max((piece.ufl_shape for piece in pieces), key=len)
        shape = shape if shape in self._shapes else self._shapes[0]
        pieces = [self._fitted(piece, shape) for piece in pieces]
        if self.piece_of is None:
            return Formula(self.name, pieces[0])
        numbers = scales.to_fine(scales.nesting.cell_field(self.piece_of, "piece"))
        pieces.insert(0, ufl.zero(*shape))

        def choice(low: int, high: int) -> Expr:  # by bisection, to keep the expression shallow
            if high - low == 1:
                return pieces[low]
            middle = (low + high) // 2
            return ufl.conditional(numbers < middle - 1.5, choice(low, middle), choice(middle, high))

        return Formula(self.name, choice(0, len(pieces)))

    def _written(self, value: Value, scales: Scales, variables: dict[str, Any]) -> Expr:
        if isinstance(value, ufl.core.expr.Expr):
            fine = scales.fine.mesh.ufl_domain()
            domains = ufl.domain.extract_domains(value)
            if not domains:  # a bare UFL number, which a form could lose with its arguments
                return fem.Constant(scales.fine.mesh, 1.0) * value
            if all(domain == fine for domain in domains):
                return value
            # Alone, a Function or Constant would be copied. Inside an expression it stays live.
            return scales.to_fine(value if value.ufl_operands else ufl.variable(value))
        if callable(value):
            return self._written(self._called(value, variables), scales, variables)
        entries = np.array(value, object) if isinstance(value, Real | np.ndarray) else None
        if isinstance(value, list | tuple):
            if all(isinstance(entry, Real) for entry in value):
                entries = np.array(value, object)
            else:
                return ufl.as_tensor([self._written(entry, scales, variables) for entry in value])
        if entries is None:
            raise NamedError(
                f"{self.name}: a {type(value).__name__} is no value. Give a number, a UFL expression, "
                "a function of x, t and u, or a list of those."
            )
        # A number is a Constant, zero or not, so that changing it compiles nothing.
        return fem.Constant(scales.fine.mesh, entries.astype(float))

    def _called(self, function: Callable[..., Any], variables: dict[str, Any]) -> Value:
        parameters = inspect.signature(function).parameters.values()
        wanted = [each.name for each in parameters if each.default is each.empty]
        if any(each.kind is each.VAR_KEYWORD for each in parameters):
            wanted = list(variables)
        if unknown := [name for name in wanted if name not in variables]:
            raise NamedError(
                f"{self.name}: the function takes {unknown[0]!r}. "
                f"Name its arguments among {', '.join(variables)}."
            )
        try:
            return function(**{name: variables[name] for name in wanted})
        except (TypeError, AttributeError) as error:
            raise NamedError(
                f"{self.name}: the function failed on UFL arguments ({error}). "
                "Write it with ufl.sin, ufl.conditional and the like, not with NumPy."
            ) from error

    def _fitted(self, piece: Expr, shape: Shape) -> Expr:
        if piece.ufl_shape == shape:
            return piece
        if piece.ufl_shape == () and len(shape) == 2:
            return piece * ufl.Identity(shape[0])
        if piece.ufl_shape == () and shape == (1,):
            return ufl.as_vector([piece])
        raise NamedError(
            f"{self.name}: this has the shape {piece.ufl_shape}. "
            f"Give it {' or '.join(map(str, self._shapes))}."
        )

    def _regions(self, regions: list[str | int], domain: Domain, covering: bool) -> Indices:
        topology, comm = domain.mesh.topology, domain.mesh.comm
        piece_of = np.full(topology.index_map(topology.dim).size_local, -1)
        for index, region in enumerate(regions):
            try:
                piece_of[domain.cells(region)] = index
            except InputError as error:
                raise NamedError(f"{self.name}: {error}") from error
        warn_of_hidden(comm, piece_of, [f"{self.name}.{region}" for region in regions])
        if (covering or not regions) and (missing := comm.allreduce(int((piece_of < 0).sum()))):
            raise NamedError(
                f"{self.name}: {missing} cells are in none of these regions. Give every region a value."
            )
        return piece_of


def warn_of_hidden(comm: MPI.Comm, holders: Indices, names: list[str]) -> None:
    """Warn of each entry of a list that holds nowhere."""
    used = comm.allreduce(np.bincount(holders[holders >= 0], minlength=len(names)))
    for name in np.array(names)[used == 0]:
        warnings.warn(
            f"{name} has no effect, because later entries cover all of it. List the general entry first.",
            stacklevel=2,
        )
