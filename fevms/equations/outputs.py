"""The numbers that are asked of a solution: fluxes through the boundary, and integrals of each scale."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fevms import backend
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import assemble_number, assemble_vector, to_column, to_function
from fevms.algebra.layout import Dofs
from fevms.equations.terms import Terms
from fevms.errors import AccuracyWarning, InputError, SolverError, warn
from fevms.green.solution import Solution
from fevms.scales.copies import refresh
from fevms.scales.formula import Expr
from fevms.solvers.residuals import Residual

_NEGLIGIBLE_TRUNCATION = 1e-7  # a hundred times this, which fluxes can make of it, is still not seen
_UNBALANCED = 1e-6  # Fluxes that may be off by this share are worth a factorization. Most are off by 1e-12.
_SOLVED = 1e-3  # A state that a Newton step would change by more than this share is taken as it stands.


class Fluxes:
    """What passes through some parts of the boundary, taken from the residual so that it is conserved.

    Let q be the flux as the solution shows it: the data on a natural condition, a gradient on an essential
    one. The residual r at a fixed unknown is the true flux tested with its basis function φ. So a part gets
    ∫q over it, and its share of what is left, r − ∫qφ, at each of its fixed unknowns. The shares of an
    unknown add up to 1, which makes the sum over all parts exact.

    Args:
        parts: Masks of coarse facets.
        whole: Whether to add the part of a flow's stress that its weak form leaves out.
    """

    def __init__(self, terms: Terms, parts: Sequence[Mask], whole: bool) -> None:
        self._terms, equation, u = terms, terms.equation, terms.split(terms.state)
        self._densities, essential = equation.boundary_fluxes(u, terms)
        self._omitted = equation._omitted_stress(u, terms) if whole else None
        self._shown = [self._tested(part, 1.0) for part in parts]
        fixed = np.isin(terms.boundary.holder, essential)
        self._shown_where_fixed = self._tested(fixed, 0.0) if essential else None
        total = np.maximum(self._counts(fixed), 1)
        self._shares = [self._counts(fixed & part) / total for part in parts]

    def __call__(self, residual: ufl.Form, steady: Residual | None) -> list[Array]:
        """Return the flux through each part, by component.

        Args:
            steady: The problem that the state solves to round-off, if there is one.
        """
        field, load = self._terms.field, self._terms.scales.nesting.load
        fixed = self._shown_where_fixed
        forms = [*self._shown, residual, *([] if fixed is None else [fixed])]
        if fixed is None and steady is None:
            return [field.sums(load(shown)[:, 0]) for shown in self._shown]
        count, loads = len(self._shown), [load(form) for form in forms]
        if steady is not None and (step := self._step(steady, loads[count], loads[:count])) is not None:
            changes = (expand_derivatives(ufl.derivative(form, steady.u, step)) for form in forms)
            loads = [value - load(change) for value, change in zip(loads, changes, strict=True)]
        rest = 0.0 if fixed is None else loads[count] - loads[-1]
        return [
            field.sums((shown + share[:, None] * rest)[:, 0])
            for shown, share in zip(loads[:count], self._shares, strict=True)
        ]

    def _step(self, steady: Residual, value: Array, shown: Sequence[Array]) -> fem.Function | None:
        """Return one more Newton step, if it would show in the fluxes.

        In a very good conductor, or under a huge Robin coefficient, the last digit of u carries more flux
        than the problem does. A step that is too small to be added to u can still be added to the fluxes.
        """
        field, unknowns = self._terms.field, steady.unknowns

        def size(values: Array) -> float:
            return float(field.sums(np.abs(values[:, 0])).sum())

        free = unknowns.free_part(value)
        doubt = np.abs(field.sums(free[:, 0])).sum() + np.sqrt(size(free**2))
        if not 0 < _UNBALANCED * sum(map(size, [value - free, *shown])) < doubt:
            return None
        with suppress(SolverError):
            steady.linearize(state := steady.state())
            if size(step := steady.inverse.solve(value)) <= _SOLVED * size(state):
                return to_function(steady.space, step)
        return None

    def _tested(self, facets: Mask, weight: float) -> ufl.Form:
        """Return ∫qv over some coarse facets. All such forms share one compiled kernel."""
        terms = self._terms
        tags, v = terms.shared.tags_within(facets), terms.of(ufl.TestFunction(terms.scales.fine))
        form = sum(
            (ufl.inner(q, v) * terms.ds(i, tags=tags) for i, q in self._densities.items()), ufl.Form([])
        )
        if self._omitted is not None:
            traction = fem.Constant(terms.mesh, weight) * self._omitted * ufl.FacetNormal(terms.mesh)
            form += ufl.inner(traction, v) * terms.ds(tags=tags)
        return form

    def _counts(self, facets: Mask) -> Array:
        return 1.0 * self._terms.field.counts(self._terms.shared.tags_within(facets).indices)


class Quantities:
    """The integrals of some densities of ū, of u′ and of their sum, all in one assembly.

    Args:
        densities: A function from the equation's fields to the densities by name.
    """

    def __init__(self, terms: Terms, densities: Callable[[Expr], Mapping[str, Expr]]) -> None:
        self._terms, fine = terms, terms.scales.fine
        self._total, self._unresolved = total, rest = [backend.new_function(fine) for _ in range(2)]
        scales = {"resolved": total - rest, "unresolved": rest, "total": total}
        self._entries = {
            (name, scale): density
            for scale, whole in scales.items()
            for name, density in densities(terms.split(whole)).items()
        }

    def __call__(self, solution: Solution) -> dict[str, dict[str, float]]:
        if not self._entries:
            return {}
        if not self._terms.scales.nesting.nested:
            raise InputError("the energies of the scales need a continuous ū")
        self._total.x.array[:] = solution.total.x.array
        self._unresolved.x.array[:] = solution.unresolved.x.array
        form, cells = self._form
        refresh(form)
        by_cell = assemble_vector(form, cells.layout).reshape(-1, len(self._entries))
        table: dict[str, dict[str, float]] = {}
        for (name, scale), value in zip(
            self._entries, cells.layout.comm.allreduce(by_cell.sum(axis=0)), strict=True
        ):
            table.setdefault(name, {})[scale] = float(value)
        return table

    @cached_property
    def _form(self) -> tuple[ufl.Form, Dofs]:
        terms = self._terms
        space = fem.functionspace(terms.mesh, ("DG", 0, (len(self._entries),)))
        degree = 2 * terms.field.element.embedded_superdegree + 2 * terms.mesh.geometry.cmaps[0].degree - 1
        densities = ufl.replace(ufl.as_vector(list(self._entries.values())), {terms.state: self._total})
        return ufl.dot(densities, ufl.TestFunction(space)) * ufl.dx(degree=degree), Dofs.of(space)


class Outputs:
    """The outputs of one equation. Their forms are compiled once, and serve every time step."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._nesting = terms, terms.scales.nesting
        self._fluxes: dict[tuple, Fluxes] = {}

    def fluxes(self, parts: Mapping, residual: ufl.Form, whole: bool, steady: Residual | None) -> dict:
        """Return the flux through each named part."""
        terms = self._terms
        key = (
            whole,
            *(tuple(on) if isinstance(on, list | np.ndarray) else (None, on) for on in parts.values()),
        )
        if key not in self._fluxes:
            masks = [terms.boundary.part(on, str(name)) for name, on in parts.items()]
            self._fluxes[key] = Fluxes(terms, masks, whole)
        found = zip(parts, self._fluxes[key](residual, steady), strict=True)
        return {name: flux if terms.field.shape else float(flux[0]) for name, flux in found}

    def integral(self, solution: Solution) -> dict[str, Array]:
        """Return ∫ū and ∫(ū + u′) of the main field."""
        field, total = self._terms.field, to_column(solution.total)
        resolved = field.sums((self._coarse_volumes * to_column(solution.resolved))[:, 0], coarse=True)
        whole = field.sums((self._volumes * total)[:, 0])
        return {"resolved": resolved.reshape(field.shape), "total": whole.reshape(field.shape)}

    def error(self, function: fem.Function) -> float:
        """Return the L² distance of a fine or a coarse Function's main field from the exact solution."""
        terms = self._terms
        difference = terms.of(terms.scales.to_fine(function)) - terms["exact"]
        return float(np.sqrt(abs(assemble_number(difference**2 * terms.dx, terms.comm))))

    @cached_property
    def quantities(self) -> Quantities:
        """The quantities that the equation declares."""
        return Quantities(self._terms, lambda u: self._terms.equation.quantities(u, self._terms))

    @cached_property
    def energies(self) -> Quantities:
        """The quantity ½|u|² of the main field."""
        return Quantities(self._terms, lambda u: {"energy": self._terms.main(u) ** 2 / 2})

    @cached_property
    def _volumes(self) -> Array:
        return self._nesting.load(self._summed(self._nesting.fine))

    @cached_property
    def _coarse_volumes(self) -> Array:
        nesting = self._nesting
        if nesting.nested:
            return nesting.transfer.restrict(self._volumes)
        return assemble_vector(self._summed(nesting.coarse), nesting.transfer.coarse.layout)

    def _summed(self, space: fem.FunctionSpace) -> ufl.Form:
        v = self._terms.of(ufl.TestFunction(space))
        return (sum(v) if v.ufl_shape else v) * ufl.dx


def is_cut_off(solution: Solution) -> bool:
    """Return whether a closure's patches have cut off enough of u′ to show in fluxes, which magnify that."""
    return (solution.estimate or 0.0) > _NEGLIGIBLE_TRUNCATION


def warn_of_truncation(remedy: str) -> None:
    """Warn that the fluxes of a solution that was cut off do not balance."""
    warn(
        AccuracyWarning,
        'fluxes and forces from one pass of the method "local" do not balance, and can be many times further '
        f"off than the solution is. {remedy} to get them right.",
    )
