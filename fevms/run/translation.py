"""A case's equation as the library takes it, with each value under the name of its key."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fevms import equations
from fevms.case.expressions.expression import Expression
from fevms.case.model import BoundaryEntry, Case, Flow, Piecewise, Tensor
from fevms.equations.base import Equation
from fevms.equations.conditions import Condition
from fevms.equations.values import Named, Value
from fevms.meshes import Domain
from fevms.scales.scales import Scales

type Data = Callable[[Scales, str], fem.Function]


def equation_of(case: Case, domain: Domain, data: Data) -> Equation:
    """`data` gives the variable of a [data] table on the fine mesh."""
    given, write = case.equation, _Writer(data, domain.mesh.geometry.dim)
    arguments: dict[str, Any] = {
        name: write.piecewise(value) for name, value in vars(given).items() if isinstance(value, Piecewise)
    }
    arguments["conditions"] = [write.condition(entry) for entry in case.boundaries] or None
    if isinstance(given, Flow):
        return equations.Flow(domain, inertia=given.inertia, **arguments)
    wells = [(well.at, write.scalar(well.rate, f"{well.key}.rate")) for well in case.wells]
    return equations.Transport(domain, wells=wells, **arguments)


class _Writer:
    def __init__(self, data: Data, dimension: int) -> None:
        self._data, self._dimension = data, dimension

    def piecewise(self, coefficient: Piecewise) -> Named:
        inside = not coefficient.key.endswith((".initial", ".exact"))
        pieces = {region: self._tensor(tensor, inside) for region, tensor in coefficient.pieces}
        return Named(pieces.get(None, pieces), coefficient.key)

    def scalar(self, expression: Expression, key: str) -> Named:
        return Named(self._tensor(Tensor((), (expression,))), key)

    def condition(self, entry: BoundaryEntry) -> Condition:
        place: dict[str, Any] = {"on": list(entry.on), "name": entry.key}
        if (where := entry.where) is not None:
            place["where"] = lambda x: where.evaluate(x.T[:, : self._dimension]) != 0
        if entry.kind == "slip":
            return equations.Slip(**place)
        if entry.kind in ("velocity", "traction"):
            value = Named(self._tensor(entry.vector(self._dimension)), entry.value_key)
        else:
            value = self.scalar(entry.value, entry.value_key)
        if entry.coefficient is not None:
            transfer = self.scalar(entry.coefficient, f"{entry.key}.robin.coefficient")
            return equations.Robin(transfer, value, **place)
        kind = equations.Dirichlet if entry.kind in ("dirichlet", "velocity") else equations.Neumann
        return kind(value, **place)

    def _tensor(self, tensor: Tensor, inside: bool = False) -> Value:
        """`inside` says that it is needed inside cells, and not at their nodes."""
        numbers = [entry.constant for entry in tensor.entries]
        if None not in numbers:
            return np.reshape(np.array(numbers, float), tensor.shape) if tensor.shape else numbers[0]
        names = sorted(frozenset().union(*(entry.variables for entry in tensor.entries)))

        def written(scales: Scales, **known: Any) -> ufl.core.expr.Expr:
            values = {name: known[name] if name in known else self._data(scales, name) for name in names}
            # The allowance for round-off would move a jump into the smallest cells at a singularity.
            sharp = inside and scales.nesting.refinement.is_local
            formulas = [replace(e, round_off=(0.0,) * 3) if sharp else e for e in tensor.entries]
            entries = [formula.to_ufl(scales.fine.mesh, values) for formula in formulas]
            if len(tensor.shape) < 2:
                return ufl.as_vector(entries) if tensor.shape else entries[0]
            size = tensor.shape[0]
            return ufl.as_matrix([entries[row * size : (row + 1) * size] for row in range(size)])

        return written
