"""An equation's coefficients, measures and boundary data on one fine mesh: what its forms are made of."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.arrays import Indices, Mask
from fevms.equations.checks import require_finite
from fevms.equations.coefficients import NamedError
from fevms.equations.conditions import Dirichlet
from fevms.equations.equation import Equation
from fevms.equations.nodes import Nodes
from fevms.parallel import failing_together
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples
from fevms.scales.scales import Scales


class Terms:
    """Collective throughout.

    Args:
        field: In a mixed space, the index of the field that is called u and has the time derivative.

    Attributes:
        state: The Function in the fine space that stands for the solution.
        values: The coefficients, by name.
        data: For each condition, its values by name.
        nodes: Those of the field u.
        rates: Those of point sources.
    """

    def __init__(self, equation: Equation, scales: Scales, field: int | None, quadrature_degree: int) -> None:
        self.equation, self.scales, self._field = equation, scales, field
        self.mesh, self.comm = scales.fine.mesh, scales.nesting.comm
        self.state, self.time = backend.new_function(scales.fine, "u"), fem.Constant(self.mesh, 0.0)
        self.dx = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": quadrature_degree})
        u, start = self.of(self.state), fem.Constant(self.mesh, 0.0)
        variables = {"initial": (start, None), "exact": (self.time, None)}
        self.values = {
            name: coefficient.on(scales, *variables.get(name, (self.time, u)))
            for name, coefficient in equation.coefficients.items()
        }
        self.data = [
            {
                name: value.on(scales, self.time, None if condition.essential else u)
                for name, value in data.items()
            }
            for condition, data in zip(equation.conditions, equation.data, strict=True)
        ]
        before = scales.fine.ufl_element().sub_elements[: field or 0]
        first = sum(element.reference_value_size for element in before)
        self.nodes = Nodes(scales.nesting, range(first, first + int(np.prod(u.ufl_shape))))
        self.rates: list[Formula] = []
        self._followers: list[tuple[Callable[[], None], bool]] = []

    def __getitem__(self, name: str) -> Expr:
        return self.values[name].expression

    def of(self, whole: Expr) -> Expr:
        """The field u of a Function or an argument of the fine space."""
        return whole if self._field is None else ufl.split(whole)[self._field]

    @cached_property
    def ds(self) -> ufl.Measure:
        """ds(i) covers the facets of condition i."""
        return self.ds_over(True)

    def ds_over(self, among: Mask | bool) -> ufl.Measure:
        """Like `ds`, but only within some coarse facets."""
        tags = self.scales.to_fine(self.equation.partition.tags(among))
        return ufl.Measure("ds", self.mesh, subdomain_data=tags, metadata=self.dx.metadata())

    def facets(self, *indices: int) -> Indices:
        """The fine facets of some conditions."""
        tags: mesh.MeshTags = self.ds.subdomain_data()
        return tags.indices[np.isin(tags.values, indices)]

    def conditions(self, kind: type) -> Iterator[tuple[int, dict[str, Expr]]]:
        """The index and the values of each condition of one class."""
        for index, (condition, data) in enumerate(zip(self.equation.conditions, self.data, strict=True)):
            if isinstance(condition, kind):
                yield index, {name: formula.expression for name, formula in data.items()}

    def prescribed(self) -> fem.DirichletBC:
        """One condition on the fine space for all `Dirichlet` ones. Its values follow the time."""
        layout = self.scales.nesting.dofs.layout
        values, taken = backend.new_function(self.scales.fine, "data"), np.zeros(layout.owned, bool)
        for index, _ in reversed(list(self.conditions(Dirichlet))):
            own = (self.nodes.counts(self.facets(index)) > 0) & ~taken
            taken |= own
            formula = self.data[index]["value"]
            self.follow(partial(self.nodes.interpolate, formula, values, self.nodes.locate(own)), formula)
        return fem.dirichletbc(values, np.flatnonzero(layout.with_ghosts(taken)).astype(np.int32))

    def on_boundary(self, index: int) -> list[Samples]:
        """Points inside the fine facets of a condition."""
        vertices = Samples.of_facets(self.mesh, self.facets(index))
        return [vertices.toward_middle(share) for share in (0.1, 0.7)]

    def check_boundary(self, excused: tuple[Expr, ...]) -> None:
        """Refuse boundary values that are not finite, unless they use one of the `excused` terminals."""
        for index, data in enumerate(self.data):
            if checked := [each for each in data.values() if each.known and not each.uses(*excused)]:
                places = [] if self.equation.homogeneous else self.on_boundary(index)
                with failing_together(self.comm):
                    for formula in checked:
                        for samples in places:
                            require_finite(formula.name, formula.at(samples), samples)

    def check_exact(self, t: float) -> None:
        """Refuse an exact solution that is not finite at a later time, before the steps to it are taken."""
        if (exact := self.values.get("exact")) is None or not (exact.known and exact.uses(self.time)):
            return
        now, self.time.value = float(self.time.value), t
        try:
            with failing_together(self.comm):
                for samples in Samples.of_cells(
                    self.mesh, basix.make_quadrature(self.mesh.basix_cell(), 2)[0]
                ):
                    require_finite(exact.name, exact.at(samples), samples)
        except NamedError as error:
            raise self.at_time(error) from None
        finally:
            self.time.value = now

    def boundary_mean(self) -> float:
        """The mean of the values that the boundary holds a scalar u to."""
        if self.equation.homogeneous:
            return 0.0
        sums = np.zeros(2)
        for index, (condition, data) in enumerate(zip(self.equation.conditions, self.data, strict=True)):
            value = data["value"] if condition.essential else data.get("ambient")
            if value is not None and value.known and not value.uses(self.state):
                found = value.at(self.on_boundary(index)[0])
                sums += np.array([found.sum(), found.size])
        total, count = self.comm.allreduce(sums)
        return float(total / max(count, 1))

    def follow(self, refresh: Callable[[], None], *formulas: Formula) -> None:
        """Register the work that turns some formulas into the values of a Function."""
        self._followers.append((refresh, any(formula.uses(self.time) for formula in formulas)))

    def refresh(self, *, fixed: bool, moving: bool) -> None:
        """Redo the registered work that does not depend on the time, that which does, or both."""
        try:
            for refresh, moves in self._followers:
                if moving if moves else fixed:
                    refresh()
        except NamedError as error:
            raise self.at_time(error) from None

    def formulas(self) -> list[Formula]:
        """All values that enter the equation or its conditions."""
        inside = [formula for name, formula in self.values.items() if name not in ("initial", "exact")]
        return inside + self.rates + [formula for data in self.data for formula in data.values()]

    @property
    def moving(self) -> bool:
        """Whether one of them depends on the time."""
        return any(formula.uses(self.time) for formula in self.formulas())

    def contrast(self, scalar: Expr) -> float:
        """The ratio of the greatest to the least value at the cells' middles; 0 if that is not positive."""
        formula, bounds = Formula("", scalar).made_known(self.scales.fine), np.full(2, -np.inf)
        for samples in Samples.of_cells(self.mesh, basix.make_quadrature(self.mesh.basix_cell(), 1)[0]):
            values = formula.at(samples)
            bounds = np.maximum(bounds, [values.max(), -values.min()])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return float(-bounds[0] / bounds[1]) if bounds[1] < 0 else 0.0

    def at_time(self, error: NamedError) -> NamedError:
        """The complaint with a word on the time and on u, if the value at fault depends on them."""
        name, _, fault = str(error).partition(": ")
        culprits = [each for each in (*self.values.values(), *self.formulas()) if each.name == name]
        if fault.startswith(("at t = ", "for ")):
            return error
        if any(each.uses(self.state) for each in culprits):
            fault = f"for the u that was reached, or first guessed, {fault} A better `initial` may help."
        if any(each.uses(self.time) for each in culprits):
            fault = f"at t = {self.time.value:.10g}, {fault}"
        return NamedError(f"{name}: {fault}")
