"""The values that an equation is given, in every accepted spelling, as UFL on the fine mesh."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from fevms import backend
from fevms.algebra.arrays import Indices
from fevms.equations.declarations import Coefficient, Shape, shape_of
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes import Domain
from fevms.scales.formula import Expr, Formula
from fevms.scales.scales import Scales

type Value = float | np.ndarray | Expr | Callable[..., Any] | Sequence[Any] | Mapping[Any, Any] | Named


@dataclass(frozen=True)
class Named:
    """A value under the name by which messages should call it, such as a key of a case file."""

    value: Value
    name: str


class Given:
    """The value of a coefficient on a coarse mesh. Where its regions overlap, the later one holds.

    A scalar stands for a multiple of the identity where a matrix is wanted, and in 1D for a vector.

    Args:
        name: What messages call it, unless the value is `Named`.
        field: The shape of the equation's main field.
        origin: The mesh that it was written for, if the domain is a refinement of that.
    """

    def __init__(
        self,
        declared: Coefficient,
        value: Value,
        name: str,
        domain: Domain,
        field: Shape = (),
        origin: mesh.Mesh | None = None,
    ) -> None:
        self.value, self.name = (value.value, value.name) if isinstance(value, Named) else (value, name)
        self.declared, self._origin, self._is_named = declared, origin, isinstance(value, Named)
        self._shapes = [shape_of(rank, domain.mesh.geometry.dim, field) for rank in declared.shapes]
        self._piece_of = self._regions(list(self.value), domain) if isinstance(self.value, Mapping) else None

    @property
    def is_zero(self) -> bool:
        """Whether it is the plain number 0."""
        return isinstance(self.value, Real) and self.value == 0

    def within(self, member: str) -> Given:
        """Return it under the name that tells it from those of the other members of a coupled equation."""
        renamed = copy.copy(self)
        renamed.name = self.name if self._is_named else f"{member}.{self.name}"
        return renamed

    def on(self, scales: Scales, t: Expr, fields: Mapping[str, Expr]) -> Formula:
        """Return the value on the fine mesh, at the time t and for these fields."""
        variables = {"x": ufl.SpatialCoordinate(scales.fine.mesh), "t": t, "scales": scales, **fields}
        values = list(self.value.values()) if isinstance(self.value, Mapping) else [self.value]
        if len(self._shapes[0]) == 1:  # a bare 0 is a vector like any other, and compiles alike
            values = [np.zeros(self._shapes[0]) if isinstance(v, Real) and v == 0 else v for v in values]
        pieces = [self._written(value, scales, variables) for value in values]
        shape = max((piece.ufl_shape for piece in pieces), key=len)
        shape = shape if shape in self._shapes else self._shapes[0]
        pieces = [self._fitted(piece, shape) for piece in pieces]
        if self._piece_of is None:
            return Formula(self.name, pieces[0])
        numbers = scales.to_fine(scales.nesting.cell_field(self._piece_of, "piece"))
        pieces.insert(0, ufl.zero(*shape))

        def choice(low: int, high: int) -> Expr:  # by bisection, to keep the expression shallow
            if high - low == 1:
                return pieces[low]
            middle = (low + high) // 2
            return ufl.conditional(numbers < middle - 1.5, choice(low, middle), choice(middle, high))

        return Formula(self.name, choice(0, len(pieces)))

    def _written(self, value: Value, scales: Scales, variables: dict[str, Any]) -> Expr:
        if isinstance(value, ufl.core.expr.Expr):
            fine, value = scales.fine.mesh.ufl_domain(), self._moved(value, scales.coarse.mesh)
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
            raise InputError(
                f"a {type(value).__name__} is no value. Give a number, a UFL expression, a function of x, t "
                "and u, or a list of those.",
                key=self.name,
            )
        # A number is a Constant, zero or not, so that changing it compiles nothing.
        return fem.Constant(scales.fine.mesh, entries.astype(float, order="C"))

    def _called(self, function: Callable[..., Any], variables: dict[str, Any]) -> Value:
        parameters = inspect.signature(function).parameters.values()
        wanted = [each.name for each in parameters if each.default is each.empty]
        if any(each.kind is each.VAR_KEYWORD for each in parameters):
            wanted = list(variables)
        if unknown := [name for name in wanted if name not in variables]:
            raise InputError(
                f"the function takes {unknown[0]!r}. Name its arguments among {', '.join(variables)}.",
                key=self.name,
            )
        try:
            return function(**{name: variables[name] for name in wanted})
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"the function failed on UFL arguments ({error}). "
                "Write it with ufl.sin, ufl.conditional and the like, not with NumPy.",
                key=self.name,
            ) from error

    def _fitted(self, piece: Expr, shape: Shape) -> Expr:
        if piece.ufl_shape == shape:
            return piece
        if piece.ufl_shape == () and len(shape) == 2:
            return piece * ufl.Identity(shape[0])
        if piece.ufl_shape == () and shape == (1,):
            return ufl.as_vector([piece])
        shapes = " or ".join(map(str, self._shapes))
        raise InputError(f"this has the shape {piece.ufl_shape}. Give it {shapes}.", key=self.name)

    def _moved(self, value: Expr, coarse: mesh.Mesh) -> Expr:
        """Return an expression of the original mesh on its refinement."""
        if self._origin is None:
            return value
        moved: dict[Expr, Expr] = {}
        for terminal in traverse_unique_terminals(value):
            if self._origin.ufl_domain() not in ufl.domain.extract_domains(terminal):
                continue
            if isinstance(terminal, fem.Constant):
                moved[terminal] = backend.alias_constant(coarse, terminal)
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                moved[terminal] = type(terminal)(coarse)
            else:
                raise InputError(
                    "a Function of the first mesh cannot follow the equation to an adapted one. Give the "
                    "value by region, or as a function of x or of the scales.",
                    key=self.name,
                )
        return ufl.replace(value, moved)

    def _regions(self, regions: list[str | int], domain: Domain) -> Indices:
        """Return, for each owned coarse cell, which of the regions holds there, or -1."""
        topology, comm, declared = domain.mesh.topology, domain.mesh.comm, self.declared
        piece_of = np.full(topology.index_map(topology.dim).size_local, -1)
        for index, region in enumerate(regions):
            try:
                piece_of[domain.cells(region)] = index
            except InputError as error:
                raise InputError(str(error), key=self.name) from error
        warn_of_hidden(comm, piece_of, [f"{self.name}.{region}" for region in regions])
        covering = declared.covering or declared.required or declared.sign == "positive" or not regions
        if covering and (missing := comm.allreduce(int((piece_of < 0).sum()))):
            raise InputError(
                f"{missing} cells are in none of these regions. Give every region a value.", key=self.name
            )
        return piece_of


def warn_of_hidden(comm: MPI.Comm, holders: Indices, names: list[str]) -> None:
    """Warn of each entry of a list that holds nowhere."""
    used = comm.allreduce(np.bincount(holders[holders >= 0], minlength=len(names)))
    for name in np.array(names)[used == 0]:
        warn(
            InputWarning,
            f"{name} has no effect, because later entries cover all of it. List the general entry first.",
        )
