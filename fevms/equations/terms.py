"""An equation's coefficients, measures and boundary data on one fine mesh: what its forms are made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.arrays import Indices
from fevms.equations.checks import check_in_cells, checked, inside_cells, least_eigenvalues, near_vertices
from fevms.equations.conditions import BoundaryConditions, Condition, Dirichlet
from fevms.equations.declarations import Sign
from fevms.equations.fields import FineField, State
from fevms.equations.values import Given
from fevms.errors import AccuracyWarning, FevmsWarning, InputError
from fevms.parallel import anywhere, failing_together
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples
from fevms.scales.scales import Scales
from fevms.solvers.drive import Drive

# Nitsche's penalty, in units of (p + 1)² diffusion / h. It is so far above the bound of the inverse
# inequality, about 3, that the term which would make the method symmetric can be left out.
_PENALTY = 1000


class _Tied(Condition):
    """What a Dirichlet condition becomes if its value is not known before the solution is."""


class Terms:
    """What an equation's methods are given to write their forms with. All its methods are collective.

    `terms[name]` is a coefficient as UFL. It may depend on `time`, and on the fields of `state`.

    Args:
        equation: The `Equation`.
        shared: What it shares with the equations that it is coupled to; None if it stands alone.
        member: The name of its main field there.
        projector: The name of its projector.
        quadrature_degree: The degree of `dx` for an equation that stands alone.

    Attributes:
        dx: The measure of the cells.
        state, time: The Function that stands for the solution, and the Constant that stands for t.
        fields: The equation's own fields. `field` is the main one, for which its conditions hold.
        values: The coefficients, by name.
        data: For each condition, its values by name.
        signs: The sign that each value must have, by the name of its formula.
        source: The name and the linear form of a source that depends on the fields, if there is one.
        drive: The force that keeps the mean of the main field at a given value, if there is one.
        diagnoses: Functions that return warnings about the fine space, at each review.
    """

    def __init__(
        self,
        equation: Any,
        scales: Scales,
        shared: State | None,
        member: str = "u",
        projector: str = "h10",
        quadrature_degree: int = 0,
    ) -> None:
        self.shared = shared or State(
            scales, {member: equation.fields}, [equation.boundary], quadrature_degree
        )
        self.equation, self.scales, self.projector = equation, scales, projector
        self.boundary: BoundaryConditions = equation.boundary
        self.mesh, self.comm = scales.fine.mesh, scales.nesting.comm
        self.state, self.time, self.dx = self.shared.u, self.shared.time, self.shared.dx
        self.fields = [field for field in self.shared.fields.values() if field.member == member]
        self.field: FineField = self.shared.fields[member]
        self.signs: dict[str, Sign] = {}
        self.source: tuple[str, ufl.Form] | None = None
        self.drive: Drive | None = None
        self.diagnoses: list[Callable[[], Sequence[FevmsWarning]]] = []
        self._followers: list[tuple[Callable[[], None], bool]] = []
        self._formulas: list[Formula] = []
        self.values = {name: self.written(given) for name, given in equation.given.items()}
        self.data = [{name: self.written(given) for name, given in data.items()} for data in equation.data]
        self._conditions = [self._imposed(index) for index in range(len(self.data))]
        # A wrong sign would go unnoticed, and these values cost a factorization at each step anyway.
        signed = [each for each in self._formulas if each.name in self.signs and each.uses(self.time)]
        if signed:
            self.follow(lambda: self.check((self.state,)), *signed)

    def __getitem__(self, name: str) -> Expr:
        if name not in self.values:
            raise InputError("the equation uses it, but it was not given and has no default", key=name)
        return self.values[name].expression

    def written(self, given: Given) -> Formula:
        """Write a value on the fine mesh, with the variables that it may use."""
        declared, time, fields = given.declared, self.time, {}
        if declared.variables == "all":
            fields = {name: field.of(self.state) for name, field in self.shared.fields.items()}
            fields.setdefault("u", self.of(self.state))
        elif declared.variables == "other":
            fields = {
                name: f.of(self.state) for name, f in self.shared.fields.items() if f not in self.fields
            }
        elif declared.variables == "none":
            time = fem.Constant(self.mesh, 0.0)
        given = given.within(self.field.name) if self.field.named else given
        formula = given.on(self.scales, time, fields)
        if declared.sign is not None:
            self.signs[formula.name] = declared.sign
        if declared.name not in ("initial", "exact"):
            self._formulas.append(formula)
        return formula

    def formulas(self) -> list[Formula]:
        """Return all values that enter the equation or its conditions."""
        return self._formulas

    def of(self, whole: Expr) -> Expr:
        """Return the main field of a Function or an argument of the fine space."""
        return self.field.of(whole)

    def split(self, whole: Expr) -> Any:
        """Return the equation's field of a Function or an argument, or a tuple of them if it has several."""
        return tuple(field.of(whole) for field in self.fields) if len(self.fields) > 1 else self.of(whole)

    def main(self, u: Any) -> Expr:
        """Return the main field among those that `split` returns."""
        return u[self.fields.index(self.field)] if isinstance(u, tuple) else u

    def depends_on_fields(self, *names: str) -> bool:
        """Return whether one of these coefficients depends on the solution."""
        return any(self.values[name].uses(self.state) for name in names if name in self.values)

    def ds(self, *indices: int, tags: mesh.MeshTags | None = None) -> ufl.Measure:
        """Return the measure of the facets of some conditions, or with no index that of the whole boundary.

        Args:
            tags: The tags that `shared.tags_within` gives, to cover only a part of the facets.
        """
        classes = self.shared.classes(self.field.member, indices or range(-1, len(self.data)))
        tags = self.shared.tags if tags is None else tags
        return ufl.Measure("ds", self.mesh, classes, self.dx.metadata(), tags)

    def facets(self, *indices: int) -> Indices:
        """Return the fine facets of some conditions."""
        tags = self.shared.tags
        return tags.indices[np.isin(tags.values, self.shared.classes(self.field.member, indices))]

    def conditions(self, kind: type) -> Iterator[tuple[int, dict[str, Expr]]]:
        """Yield the index and the values of each condition of one class."""
        for index, (condition, data) in enumerate(zip(self._conditions, self.data, strict=True)):
            if isinstance(condition, kind):
                yield index, {name: formula.expression for name, formula in data.items()}

    @property
    def has_penalty(self) -> bool:
        """Whether a Dirichlet condition is imposed weakly, because its value depends on other fields."""
        return any(self.conditions(_Tied))

    def natural_fluxes(self, u: Expr) -> dict[int, Expr]:
        """Return the flux that each natural condition gives for this main field, by its index."""
        fluxes = {index: self._conditions[index].flux(u, data) for index, data in self.conditions(object)}
        fluxes |= {index: self._nitsche_flux(u, data["value"]) for index, data in self.conditions(_Tied)}
        return {index: flux for index, flux in fluxes.items() if flux is not None}

    def prescribed(self) -> fem.DirichletBC:
        """Return one condition on the fine space for all `Dirichlet` ones. Its values follow the time."""
        return self._prescribed

    def follow(self, refresh: Callable[[], None], *formulas: Formula) -> None:
        """Register the work that turns some formulas into the values of a Function."""
        self._followers.append((refresh, any(formula.uses(self.time) for formula in formulas)))

    def refresh(self, *, fixed: bool, moving: bool) -> None:
        """Redo the registered work that does not depend on the time, that which does, or both."""
        with self._dated():
            for refresh, moves in self._followers:
                if moving if moves else fixed:
                    refresh()

    def check(self, excused: tuple[Expr, ...]) -> None:
        """Refuse values that are not finite or lack their sign, unless they use an `excused` terminal."""
        for name, formula in self.values.items():
            if name != "initial" and not formula.uses(*excused):
                self._check_in_cells(formula)
        self.check_boundary(excused)

    def check_boundary(self, excused: tuple[Expr, ...]) -> None:
        """Refuse bad values of the conditions, unless they use an `excused` terminal."""
        for index, data in enumerate([] if self.boundary.homogeneous else self.data):
            for formula in data.values():
                if formula.known and not formula.uses(*excused):
                    places = self._on_boundary(index)
                    sign = None if formula.uses(self.state) else self.signs.get(formula.name)
                    with self._blamed(formula):
                        for samples in places:
                            checked(formula, samples, sign)

    def check_exact(self, t: float) -> None:
        """Refuse an exact solution that is not finite at a later time, before the steps to it are taken."""
        if (exact := self.values.get("exact")) is not None and exact.uses(self.time):
            now, self.time.value = float(self.time.value), t
            try:
                self._check_in_cells(exact)
            finally:
                self.time.value = now

    def lost_signs(self) -> Iterator[FevmsWarning]:
        """Yield a warning for each coefficient that the present solution makes negative."""
        for formula in self.values.values():
            if formula.name in self.signs and formula.uses(self.state):
                known = formula.made_known(self.scales.fine)
                places = (each for s in inside_cells(self.mesh, [known]) for each in (s, near_vertices(s)))
                if anywhere(self.comm, any((least_eigenvalues(known.at(s)) < 0).any() for s in places)):
                    yield AccuracyWarning(
                        f"{formula.name} is negative somewhere at the solution, which is then not to be "
                        "trusted. Keep it positive for every u, as with max(...)."
                    )

    def boundary_mean(self) -> float:
        """Return the mean of the values that the boundary holds a scalar field to."""
        sums = np.zeros(2)
        for index, data in enumerate([] if self.boundary.homogeneous else self.data):
            value = data["value"] if self.boundary.conditions[index].essential else data.get("ambient")
            if value is not None and value.known and not value.uses(self.state):
                found = value.at(self._on_boundary(index)[0])
                sums += np.array([found.sum(), found.size])
        total, count = self.comm.allreduce(sums)
        return float(total / max(count, 1))

    def typical(self, name: str) -> float:
        """Return the mean of a positive coefficient, or of its eigenvalues, or 1 if that is not positive."""
        formula, sums = self.values[name].made_known(self.scales.fine), np.zeros(2)
        for samples in inside_cells(self.mesh, [formula]):
            values = formula.at(samples)
            mean = values if values.ndim == 2 else np.einsum("ii...", values) / len(values)
            sums += np.array([np.nan_to_num(mean, posinf=0).sum(), mean.size])
        total, count = self.comm.allreduce(sums)
        return float(total / count) if total > 0 else 1.0

    def contrast(self, scalar: Expr) -> float:
        """Return the ratio of the greatest to the least sampled value, or 0 if that is not positive."""
        formula, bounds = Formula("", scalar).made_known(self.scales.fine), np.full(2, -np.inf)
        for samples in inside_cells(self.mesh, [formula]):
            values = formula.at(samples)
            bounds = np.maximum(bounds, [values.max(), -values.min()])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return float(-bounds[0] / bounds[1]) if bounds[1] < 0 else 0.0

    @cached_property
    def _prescribed(self) -> fem.DirichletBC:
        layout, field = self.scales.nesting.dofs.layout, self.field
        values, taken = backend.new_function(self.scales.fine, "data"), np.zeros(layout.owned, bool)
        for index, _ in reversed(list(self.conditions(Dirichlet))):
            own = (field.counts(self.facets(index)) > 0) & ~taken
            taken |= own
            formula = self.data[index]["value"]
            self.follow(partial(field.interpolate, formula, values, field.locate(own)), formula)
        return fem.dirichletbc(values, np.flatnonzero(layout.with_ghosts(taken)).astype(np.int32))

    def _imposed(self, index: int) -> Condition:
        condition = self.boundary.conditions[index]
        if not (isinstance(condition, Dirichlet) and (value := self.data[index]["value"]).uses(self.state)):
            return condition
        if len(self.fields) > 1 or self.equation.diffusivity is None:
            raise InputError(
                "only a transported field can be held to a value that depends on other fields. Give a flux "
                "or a traction that does.",
                key=value.name,
            )
        if anywhere(self.comm, ((self.boundary.holder == index) & ~self.boundary.exterior).any()):
            raise InputError("inside the domain, this cannot depend on other fields", key=value.name)
        return _Tied()

    def _nitsche_flux(self, u: Expr, value: Expr) -> Expr:
        """Return the flux that the solution shows, and a penalty that pulls it to a value."""
        normal, field = ufl.FacetNormal(self.mesh), self.field
        across = ufl.sqrt((ufl.JacobianInverse(self.mesh) * normal) ** 2)  # one over the cell's height
        stiffness = ufl.dot(field.diffusivity * normal, normal) * across * (field.element.degree + 1) ** 2
        return ufl.dot(self.equation.flux(u, self), normal) + _PENALTY * stiffness * (value - u)

    def _on_boundary(self, index: int) -> list[Samples]:
        vertices = Samples.of_facets(self.mesh, self.facets(index))
        return [vertices.toward_middle(share) for share in (0.1, 0.7)]

    def _check_in_cells(self, formula: Formula) -> None:
        known = formula.made_known(self.scales.fine)
        with self._blamed(formula):
            check_in_cells(known, self.mesh, self.signs.get(formula.name))

    @contextmanager
    def _blamed(self, formula: Formula) -> Iterator[None]:
        """Raise an error on every rank, with a word on the solution if the value depends on it."""
        try:
            with self._dated(), failing_together(self.comm), np.errstate(all="ignore"):
                yield
        except InputError as error:
            if formula.uses(self.state):
                error.message = (
                    f"for the u that was reached, or first guessed, {error.message} "
                    "A better `initial` may help."
                )
            raise

    @contextmanager
    def _dated(self) -> Iterator[None]:
        """Attach the time to an error, if the value at fault depends on it."""
        try:
            yield
        except InputError as error:
            culprits = [each for each in (*self.values.values(), *self._formulas) if each.name == error.key]
            if any(each.uses(self.time) for each in culprits):
                error.time = float(self.time.value)
            raise
