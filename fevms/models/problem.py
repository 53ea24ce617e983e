"""An equation written on the coarse space alone, so that a step of it costs nothing on the fine one."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_matrix, to_column
from fevms.algebra.inverse import Inverse, System
from fevms.algebra.layout import Dofs
from fevms.algebra.options import Settings
from fevms.equations import Forms
from fevms.errors import AccuracyWarning, InputError, warn
from fevms.green.solution import Solution
from fevms.linear import solve
from fevms.meshes.extent import bounding_box
from fevms.models.quadrature import DataMoments, degree_of_rule, with_degree
from fevms.parallel import anywhere
from fevms.projectors.fields import SpaceField
from fevms.projectors.projector import Projector, functionals_of
from fevms.scales.elements import parts
from fevms.scales.formula import Expr
from fevms.scales.samples import Samples
from fevms.scales.scales import Scales
from fevms.solvers.nonlinear import solve_nonlinear
from fevms.solvers.residuals import assign, default_mass, residual_form
from fevms.time.evolution import Evolution

_AGREED = 1e-7  # The relative gap between coarse and fine integrals at which the quadrature is good enough.
_NOTABLE = 1e-3  # a gap that would show in the distances of models, which are rarely below 1e-2
_HIGHER_RULES = {1: (16, 120), 2: (12, 30), 3: (8, 14)}  # by dimension: at most some hundred points a cell
_NUDGE, _NOISE = 1e-4, 1e-12  # of a state, to probe the Jacobian; and of a residual, its round-off
_PROBED_TIMES = (0.0, 1 / np.pi**3, 1 / np.e, 1 / np.sqrt(2), 1.0)  # as shares of a run
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
_ITERATE_FROM = 20_000  # unknowns, from which the factors of a 3D mass matrix cost more than iterations
_OWN_KEYS = ("F", "u", "P", "mass", "explicit", "time", "update", "velocity", "diffusivity")


class OwnForms:
    """Forms of your own, which stand wherever models take the `Forms` of an equation.

    Args:
        write: A function that writes the problem on any `Scales` of the coarse space. It returns (a, L, P),
            (F, u, P) or a dictionary with the keys "F", "u" and "P". That may also have the arguments "mass",
            "explicit", "time" and "update" of `Evolution`; and the "velocity" and "diffusivity" of the first
            field, as UFL, which the built-in models need.
        scales: The two spaces of the fine solution.

    Attributes:
        F, u, P: The steady residual, the Function that holds the solution, and the projector.
    """

    def __init__(self, write: Callable[[Scales], Sequence[Any] | Mapping[str, Any]], scales: Scales) -> None:
        self._write, self.scales, self._linear = write, scales, None
        written = write(scales)
        if isinstance(written, tuple | list) and len(written) == 3:
            if not isinstance(written[1], fem.Function):
                self._linear, unknown = written[:2], backend.new_function(scales.fine, "u")
                written = written[0] - written[1], unknown, written[2]
            written = dict(zip(_OWN_KEYS, written, strict=False))
        if not (isinstance(written, Mapping) and {*_OWN_KEYS[:3]} <= written.keys() <= {*_OWN_KEYS}):
            raise InputError(
                "the function must return (a, L, P), (F, u, P), or a dictionary with the keys F, u and P, "
                f"and perhaps {', '.join(_OWN_KEYS[3:])}"
            )
        self.given, self.u, self.P = written, written["u"], written["P"]
        self.time, self.update = written.get("time"), written.get("update")
        self.implicit = self.F = residual_form(written["F"], self.u, scales.nesting)
        self.explicit = written.get("explicit")
        if self.explicit is not None:
            self.explicit = residual_form(self.explicit, self.u, scales.nesting)
            self.F = self.implicit + self.explicit
        self.in_time: list[Expr] = []

    @cached_property
    def mass(self) -> ufl.Form:
        """The bilinear form of the time derivative."""
        return self.given.get("mass") or default_mass(self.F, functionals_of(self.P))

    def rewritten(self, scales: Scales) -> OwnForms:
        """Return the same problem on other scales."""
        return OwnForms(self._write, scales)

    def solve(self, **settings: Any) -> Solution:
        """Solve the steady problem, and leave its solution in u."""
        if self._linear is None:
            return solve_nonlinear(self.F, self.u, self.P, **settings)
        a, L = self._linear
        solution = solve(a, L, self.P, **settings)
        self.u.x.array[:] = solution.total.x.array
        return solution

    def evolve(self, **settings: Any) -> Evolution:
        """Return the `Evolution` from the state in u."""
        own = {"mass": self.mass, "explicit": self.explicit, "time": self.time, "update": self.update}
        return Evolution(self.implicit, self.u, self.P, **own, **settings)


@dataclass(frozen=True)
class Physics:
    """What is known of one field: its place in the space, and what carries and spreads it."""

    name: str
    field: SpaceField
    degree: int
    velocity: Expr | None
    diffusivity: Expr | None
    capacity: Expr | None

    def of(self, whole: Expr) -> Expr:
        """Return this field of an expression of the whole space."""
        if whole.ufl_shape == self.field.shape and self.field.components[0] == 0:
            return whole
        entries = [whole[component] for component in self.field.components]
        return ufl.as_vector(entries) if self.field.shape else entries[0]


class CoarseProblem:
    """An equation on the coarse space alone. Several runs can share one, and so share its set-up.

    Data that do not change are integrated once on the fine mesh, so that the coarse cells get them right
    however rough they are. For other data the quadrature is raised until it agrees with the fine one. There
    is a warning if that cannot be reached.

    Args:
        forms: The `Forms` of an equation, or `OwnForms`. Their ū must be a continuous Lagrange function.
        span: The first and the last time, if the data change in between.

    Attributes:
        fine: The forms that were given.
        forms: The same problem on scales whose fine space is a copy of the coarse one.
        gap: The relative difference that is left between the coarse integrals and the fine ones.
    """

    def __init__(self, forms: Forms | OwnForms, span: tuple[float, float] | None = None) -> None:
        if not isinstance(forms, Forms | OwnForms):
            raise InputError("models take the Forms that equation.on(scales) returns, or OwnForms")
        self.fine, self.coarse, self.comm = forms, forms.scales.coarse, forms.scales.nesting.comm
        scales = Scales(self.coarse)
        self.nesting, self.space, self.mesh = scales.nesting, scales.fine, scales.fine.mesh
        size = self.nesting.transfer.coarse.layout.size
        if not self.nesting.nested or self.nesting.dofs.layout.size != size:
            raise InputError(
                'subgrid models need a continuous ū. Use a projector such as "h10" or "l2-nodal".'
            )
        if not all(part.is_nodal for part in parts(self.space.ufl_element())):
            raise InputError('subgrid models need Lagrange elements. Use a projector such as "h10".')
        with warnings.catch_warnings(action="ignore"):  # The coarse cells are not meant to resolve anything.
            self.forms: Any = forms.rewritten(scales)
        if isinstance(self.forms, Forms):
            self.forms.P, self.forms._is_modelled = local_projector(self.forms), True
        self.functionals = functionals_of(self.forms.P)
        self.fields = list(physics_of(self.forms))
        self.drive = self.forms.terms.drive if isinstance(self.forms, Forms) else None
        self.guess = to_column(self.forms.u)
        self._span, self._has_fine = span, forms.scales.nesting.dofs.layout.size > size
        self._projections: dict[tuple, tuple[fem.FunctionSpace, Dofs, Inverse]] = {}
        self.gap = 0.0

    def _start(self) -> Array:
        """Return the state Pu of what the fine u holds now."""
        return self._projected(self.fine.u)

    def _projected(self, function: fem.Function) -> Array:
        """Return the state Pu of a Function in the fine space."""
        return self._to_state(self._projector.functionals.project(to_column(function)))

    @cached_property
    def _projector(self) -> Projector:
        is_trivial = isinstance(self.fine, Forms) and not self._has_fine
        return local_projector(self.fine) if is_trivial else self.fine.P  # type: ignore[arg-type]

    def _to_state(self, coefficients: Array) -> Array:
        """Return the state that has some coefficients in the coarse space."""
        return self.nesting.transfer.prolong(coefficients)

    @cached_property
    def _integrated(self) -> tuple[ufl.Form, ufl.Form | None, ufl.Form]:
        """The implicit part of F, the explicit part and the mass, with a quadrature that suits the data."""
        written = self.forms.implicit, self.forms.explicit, self.forms.mass
        if not self._has_fine:
            return written

        def with_rule(least: int) -> Any:
            return tuple(form and self._corrected(with_degree(form, least)) for form in written)

        best, rules = with_rule(0), [0, *_HIGHER_RULES[self.mesh.topology.dim]]
        wanted, self.gap = self._probed(self.fine, self.fine.F), np.inf
        # A pulse can lie between the times that are probed, so data that may hold one get more points anyway.
        for least in rules[1:] if self._moments.inseparable else rules:
            forms = with_rule(least) if least else best
            found = self._probed(self.forms, forms[0] if forms[1] is None else forms[0] + forms[1])
            if (gap := self._gap(found, wanted)) < self.gap / 2:  # else the fine rule is the poorer one
                best, self.gap = forms, gap
            if gap <= _AGREED or best is not forms:
                break
        if self.gap > _NOTABLE:
            message = (
                f"the coarse runs integrate the data with a relative error of about {self.gap:.0e}, against "
                "the fine space. Data that jump or peak inside a coarse cell cause this if they move, depend "
                "on the solution, or lie on the boundary. Let the coarse mesh follow them."
            )
            warn(AccuracyWarning, message, topic="quadrature of coarse runs", severity=self.gap)
        return best

    @cached_property
    def _rule(self) -> int:
        """The degree of the quadrature of models: the equation's own, and more if its data vary."""
        cells = [each for form in self._integrated[:2] if form for each in form.integrals_by_type("cell")]
        degree = max(2 * self.space.ufl_element().embedded_superdegree, *map(degree_of_rule, cells))
        if self._has_fine and self._moments.varying:
            return max(degree, _HIGHER_RULES[self.mesh.topology.dim][0])
        return degree

    def _corrected(self, form: ufl.Form, *changing: Expr) -> ufl.Form:
        """Return a form whose data, if they do not change, are integrated as on the fine mesh."""
        return self._moments.corrected(form, [self.forms.time, *changing]) if self._has_fine else form

    @cached_property
    def _cell_size(self) -> fem.Function:
        """The d-th root of each cell's volume."""
        domain, dimension = self.mesh, self.mesh.topology.dim
        points, weights = basix.make_quadrature(
            domain.basix_cell(), dimension * domain.geometry.cmaps[0].degree
        )
        size = backend.new_function(fem.functionspace(domain, ("DG", 0)), "size")
        for samples in Samples.of_cells(domain, points):
            jacobians = samples.jacobians
            volumes = np.sqrt(np.linalg.det(jacobians.swapaxes(2, 3) @ jacobians)) @ weights
            size.x.array[size.function_space.dofmap.list[samples.cells, 0]] = volumes ** (1 / dimension)
        size.x.scatter_forward()
        return size

    def _lagrange(self, degree: int, shape: tuple[int, ...]) -> tuple[fem.FunctionSpace, Dofs, Inverse]:
        """Return a continuous space on the coarse cells, its unknowns, and the inverse of its mass matrix."""
        if (degree, shape) not in self._projections:
            space = fem.functionspace(self.mesh, ("Lagrange", degree, shape or None))
            dofs = Dofs.of(space)
            system = System(mass_matrix(space, dofs), np.zeros(dofs.layout.owned, bool))
            inverse = system.invert(mass_settings(dofs), "a coarse cell is degenerate")
            self._projections[degree, shape] = space, dofs, inverse
        return self._projections[degree, shape]

    @cached_property
    def _moments(self) -> DataMoments:
        # One function has written both problems, so their data were made in the same order.
        own, rich = (
            sorted({*forms.F.coefficients(), *forms.mass.coefficients()} - {forms.u}, key=fem.Function.count)
            for forms in (self.forms, self.fine)
        )
        alike = [(f.name, f.ufl_shape) for f in own] == [(f.name, f.ufl_shape) for f in rich]
        degree = max(map(degree_of_rule, self.fine.F.integrals_by_type("cell")))
        counterparts = dict(zip(own, rich, strict=True)) if alike else {}
        return DataMoments(self.nesting, self.fine.scales.nesting, counterparts, degree)

    def _probed(self, forms: Any, F: ufl.Form) -> list[Array | None]:
        """Return, for some times, the coarse residual at Pu and its change under a small random nudge."""
        nesting = forms.scales.nesting
        times: list[float | None] = [None]
        if self._span and forms.time is not None and forms.time in F.constants():
            times = [self._span[0] + share * (self._span[1] - self._span[0]) for share in _PROBED_TIMES]
        given, now = forms.u.x.array.copy(), None if forms.time is None else float(forms.time.value)
        found: list[Array | None] = []
        try:
            for time in times:
                if time is not None:
                    forms.time.value = time
                try:
                    loads = []
                    for state in self._probes:
                        assign(forms.u, nesting.transfer.prolong(state))
                        loads.append(nesting.transfer.restrict(nesting.load(F)))
                    found.append(
                        self.functionals.coarse.free_part(np.hstack([loads[0], loads[1] - loads[0]]))
                    )
                except InputError:  # The data need not exist at the start.
                    found.append(None)
        finally:
            forms.u.x.array[:] = given
            if now is not None:
                forms.time.value = now
        return found

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        state, sizes = self.functionals.project(self._start()), self.functionals.coarse.sizes
        largest = sizes.largest([state])[0]
        # The nudge is a function of the place, so that the outcome does not depend on the ranks.
        places = np.zeros((self.nesting.dofs.layout.local + 1, 1))
        for part in parts(self.space.ufl_element()):
            for samples in Samples.of_cells(self.mesh, part.element.points):
                phase = sum(samples.x[i] * 1e3 * np.e**i for i in range(len(samples.x))) / self._extent
                np.maximum.at(
                    places[:, 0], self.nesting.dofs.table[samples.cells][:, part.dofs], np.sin(phase) ** 2
                )
        nudge = self.functionals.project(self.nesting.dofs.layout.accumulate(places, np.maximum))
        return state, state + _NUDGE * nudge * sizes.spread(np.where(largest > 0, largest, 1.0))

    @property
    def _extent(self) -> float:
        return float(np.ptp(bounding_box(self.mesh), axis=1).max())

    def _gap(self, found: list[Array | None], wanted: list[Array | None]) -> float:
        """Return the largest relative difference between two probes, in the equation of any field."""
        sizes, errors, scales = self.functionals.coarse.sizes, [], []
        moves = anywhere(self.comm, self._probes[0].any())
        for own, rich in zip(found, wanted, strict=False):
            if own is not None and rich is not None:
                value, change, *missed = sizes.largest(
                    np.hsplit(np.hstack([rich, own - rich]), 4), primary=True
                )
                errors.append([missed[0], np.maximum(missed[1] - _NOISE * value, 0)])
                scales.append([value + change / _NUDGE if moves else value, change])
        if not errors:
            return 0.0
        return float(
            (np.max(errors, axis=0) / np.maximum(np.max(scales, axis=0), np.finfo(float).tiny)).max()
        )


def physics_of(forms: Forms | OwnForms) -> Iterator[Physics]:
    """Yield what some forms tell of each of their fields."""
    element, domain = forms.scales.fine.ufl_element(), forms.scales.fine.mesh
    elements = element.sub_elements if element.is_mixed else [element]
    for index, (field, own) in enumerate(zip(forms.P.functionals.fields, elements, strict=True)):
        if isinstance(forms, Forms):
            declared = list(forms.fields.values())[index]
            name, known = declared.name, (declared.velocity, declared.diffusivity, declared.capacity)
        else:
            name, given = ("u", forms.given) if index == 0 else (field.name, {})
            velocity, diffusivity = (
                value
                if value is None or isinstance(value, ufl.core.expr.Expr)
                else fem.Constant(domain, np.array(value, float))
                for value in (given.get("velocity"), given.get("diffusivity"))
            )
            is_scalar = velocity is not None and not velocity.ufl_shape
            known = ufl.as_vector([velocity]) if is_scalar else velocity, diffusivity, ufl.as_ufl(1)
        yield Physics(name, field, own.embedded_superdegree, *known)


def mass_matrix(space: fem.FunctionSpace, dofs: Dofs) -> Any:
    """Return the mass matrix of a space."""
    return assemble_matrix(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx, dofs.layout)


def mass_settings(dofs: Dofs) -> Settings:
    """Return the solver that suits a mass matrix on these unknowns."""
    return Settings.of(_MASS_SOLVER if dofs.layout.size >= _ITERATE_FROM else None, "fevms_mass_")


def local_projector(forms: Forms) -> Projector:
    """Return a projector with the conditions of some forms whose two spaces are one.

    Every projector is the identity there, and this one factorizes nothing.
    """
    slips = [each.equation._slip_facets() for each in forms.blocks.values()]
    slip = next((facets for facets in slips if facets is not None), None)
    roles = [field.role for field in forms.fields.values()]
    return Projector(forms.scales, "quasi", bcs=forms.bcs, fields=roles, slip=slip)
