"""The base class of all equations, and the registry by which case files find them."""

from __future__ import annotations

import copy
import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend
from fevms.algebra.options import Options
from fevms.equations.conditions import BoundaryConditions, Condition, Dirichlet, Neumann, Robin
from fevms.equations.declarations import Choice, Coefficient, Field, Switch, shape_of
from fevms.equations.fields import State
from fevms.equations.forms import Forms
from fevms.equations.resolution import Diagnosis
from fevms.equations.terms import Terms
from fevms.equations.values import Given, Value
from fevms.errors import FevmsWarning, InputError
from fevms.meshes import Domain
from fevms.projectors.fields import ROLES, field_shapes
from fevms.projectors.registry import PROJECTORS, recipe_of
from fevms.projectors.spaces import elements_for, space_of
from fevms.scales.formula import Expr
from fevms.scales.scales import Scales

type Projectors = str | Mapping[str, str | None] | None

_TYPES: dict[str, type[Equation]] = {}


class Equation(ABC):
    """An equation on a coarse mesh, which can write its forms on any fine space.

    A subclass declares itself in the class attributes below, and writes its weak form in `residual`. Its
    other methods have defaults. In all of them, u and v are the equation's field and its test function, or
    tuples of those if it has several fields, and `terms[name]` is a coefficient on the fine mesh.

    Args:
        domain: The coarse mesh, or a `Domain` if regions and facets are to be named.
        conditions: The conditions of the main field. None means that it vanishes on the whole boundary.
        values: The values of the declared coefficients.

    Attributes:
        table: The name of its table in case files. Setting it registers the class.
        fields: Its unknowns. The main field is the first that is neither a flux nor a pressure.
        coefficients: Its arguments, each a `Coefficient`, a `Choice` or a `Switch`.
        conditions: The classes of condition that it takes, by their keys in case files.
        projector: The name of its default projector.
        diffusivity: The name of the coefficient that spreads the main field, if there is one.
        boundary_output: "fluxes" or "forces", which is what case files report of the boundary.
        dimensions: The dimensions of the meshes that it holds on.
        has_wells: Whether it takes point sources.
        chosen: The value of each `Choice` and `Switch` of an instance.
    """

    table: ClassVar[str | None] = None
    fields: tuple[Field, ...] = (Field("u"),)
    coefficients: tuple[Coefficient | Choice | Switch, ...] = ()
    conditions: Mapping[str, type[Condition]] = {"dirichlet": Dirichlet, "neumann": Neumann, "robin": Robin}
    projector: ClassVar[str] = "h10"
    diffusivity: ClassVar[str | None] = None
    boundary_output: ClassVar[str] = "fluxes"
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    has_wells: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if table := vars(cls).get("table"):
            _TYPES[table] = cls

    def __init__(
        self, domain: Domain | mesh.Mesh, *, conditions: Sequence[Condition] | None = None, **values: Any
    ) -> None:
        if not isinstance(domain, Domain | mesh.Mesh):
            raise InputError("an equation takes the coarse mesh first, or the Domain that read_mesh returns")
        kinds, names = tuple(self.conditions.values()), [each.name for each in self.coefficients]
        listed = isinstance(conditions, list | tuple) and all(isinstance(each, kinds) for each in conditions)
        if not (conditions is None or listed):
            raise InputError(f"conditions must be a list of {', '.join(kind.__name__ for kind in kinds)}")
        if unknown := [name for name in values if name not in names]:
            raise InputError(f"{type(self).__name__} takes {', '.join(names)}, and not {unknown[0]!r}")
        self.chosen = {
            each.name: each.chosen(values.get(each.name))
            for each in self.coefficients
            if not isinstance(each, Coefficient)
        }
        self._values, self._conditions = values, conditions
        self.domain = domain if isinstance(domain, Domain) else Domain(domain)
        self._origin = self.domain.mesh
        self._place()

    # What a subclass writes

    @abstractmethod
    def residual(self, u: Any, v: Any, terms: Terms) -> ufl.Form | tuple[ufl.Form, ufl.Form]:
        """Return the cell integrals of the steady residual F(u; v), with the measure `terms.dx`.

        A pair of forms stands for their sum. A split time step extrapolates the second.
        """

    def boundary_residual(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        """Return the boundary integrals of F, which by default are those of the natural conditions."""
        fluxes = terms.natural_fluxes(terms.main(u)).items()
        return sum((-ufl.inner(q, terms.main(v)) * terms.ds(index) for index, q in fluxes), ufl.Form([]))

    def essential(self, terms: Terms) -> list[fem.DirichletBC]:
        """Return the essential conditions on the fine space."""
        return [terms.prescribed()] if any(terms.conditions(Dirichlet)) else []

    def flux(self, u: Any, terms: Terms) -> Expr:
        """Return what a Neumann condition gives the normal part of; by default the diffusivity times ∇u."""
        if self.diffusivity is None:
            raise InputError(f"{type(self).__name__} has no fluxes. Give it a diffusivity, or a method flux.")
        return terms[self.diffusivity] * ufl.grad(terms.main(u))

    def boundary_fluxes(self, u: Any, terms: Terms) -> tuple[dict[int, Expr], list[int]]:
        """Return the flux that the solution shows on each condition, and which conditions fix unknowns."""
        natural = terms.natural_fluxes(terms.main(u))
        fixed = [index for index in range(len(terms.data)) if index not in natural]
        normal = ufl.FacetNormal(terms.mesh)
        return natural | {index: ufl.dot(self.flux(u, terms), normal) for index in fixed}, fixed

    def velocity(self, terms: Terms) -> Expr | None:
        """Return the velocity that carries the main field, if there is one."""
        return None

    def capacity(self, terms: Terms) -> Expr | None:
        """Return the factor of the main field's time derivative, or None if it has none."""
        if "capacity" not in self.given:
            return ufl.as_ufl(1)
        return None if self.given["capacity"].is_zero else terms["capacity"]

    def quantities(self, u: Any, terms: Terms) -> dict[str, Expr]:
        """Return, by name, the densities whose integrals are reported for ū, for u′ and for their sum."""
        return {}

    def derived(self, u: Any) -> dict[str, Expr]:
        """Return, by name, further fields for files and pictures."""
        return {}

    def advice(self, terms: Terms) -> Iterable[FevmsWarning]:
        """Yield warnings that the equation may not be the physics that was meant."""
        return ()

    def steady_advice(self, terms: Terms) -> Iterable[FevmsWarning]:
        """Return the warnings that hold only for a steady solution."""
        return ()

    def check(self, terms: Terms, excused: tuple[Expr, ...]) -> None:
        """Refuse invalid coefficients, but for those that depend on an `excused` Function or Constant."""
        terms.check(excused)

    def quadrature_degree(self, space: fem.FunctionSpace) -> int:
        """Return the degree of `terms.dx`, which by default is enough for quadratic coefficients."""
        # UFL cannot count degrees through exponents that are Constants.
        return 2 * space.ufl_element().embedded_superdegree + 2 * space.mesh.geometry.cmaps[0].degree

    @classmethod
    def projectors(cls) -> list[str]:
        """Return the names of the projectors that suit it."""
        roles = tuple(field.role for field in cls.fields)
        plain = set(roles) == {"value"}
        return [
            name
            for name, recipe in PROJECTORS.items()
            if recipe.roles == roles or (recipe.roles is None and (plain or recipe.takes == "operator"))
            if recipe.takes != "weight" or cls.diffusivity
        ]

    # What only the built-in equations write, and may change between releases

    def _omitted_stress(self, u: Any, terms: Terms) -> Expr | None:
        """Return the part of the stress that `flux` lacks, which forces must include."""
        return None

    def _doubts(self, terms: Terms) -> list[FevmsWarning]:
        """Return the signs that a computed state is wrong, which even a linear equation can show."""
        return []

    def _diagnose(self, terms: Terms) -> Diagnosis:
        """Return what the fine cells show of the resolution, at the present state and time."""
        return Diagnosis()

    def _cause_of_failure(self, terms: Terms) -> str | None:
        """Return what in the present state is likely to have made a solver fail, if anything is."""
        return None

    def _preferred_options(self, forms: Forms) -> Options:
        """Return the options that suit the fine solver, if the equation stands alone."""
        return {}

    def _is_uniform(self, terms: Terms) -> bool:
        """Return whether the coarse cells would give the same integrals of coarse functions."""
        return False

    def _slip_facets(self) -> np.ndarray | None:
        """Return the coarse facets on which the normal component of the main field is zero, if any are."""
        return None

    def _fields_for(self, projector: str) -> tuple[Field, ...]:
        """Return the fields that it has with a projector."""
        return self.fields

    # What a user calls

    @property
    def members(self) -> dict[str, Equation]:
        """The equations that it consists of, by the names of their main fields."""
        return {self._main_field.name: self}

    def coarse_space(self, degree: int | None = None, projector: Projectors = None) -> fem.FunctionSpace:
        """Return the space of ū, with a sub-space for each field if there are several.

        Args:
            degree: The degree of every field but a pressure; by default 1, and 2 with a flow.
            projector: As for `on`.
        """
        names = [
            (name, shape_of(field.shape, self.domain.mesh.geometry.dim))
            for member, chosen in self._projectors(projector).items()
            for name, field in self.members[member]._spaces(chosen)
        ]
        if degree is None:
            degree = max(1, *(recipe_of(name).least_degree for name, _ in names))
        elements = [
            each for name, shape in names for each in elements_for(self.domain.mesh, name, degree, shape)
        ]
        return space_of(self.domain.mesh, elements, degree)

    def on(
        self,
        scales: Scales,
        projector: Projectors = None,
        *,
        petsc_options: Options | None = None,
        warn: bool = True,
    ) -> Forms:
        """Write the equation on the fine space of some scales, and check its coefficients there.

        Args:
            scales: Their coarse mesh must be the equation's.
            projector: The name of the projector; by default "h10" for transport and "stokes" for flow. For
                coupled fields, a name holds for each field that it suits, or a dictionary names one by field.
            petsc_options: For the projector's solver, and for `Forms.solve` and `Forms.evolve`.
            warn: Whether to warn if the fine space seems too coarse for the equation.
        """
        if not isinstance(scales, Scales) or not backend.same_mesh(scales.coarse.mesh, self.domain.mesh):
            raise InputError("an equation needs a fevms.Scales on the coarse mesh that it was given")
        forms = self._forms(scales, projector, petsc_options or {})
        forms.rewritten = lambda other: self.on(other, projector, petsc_options=petsc_options, warn=False)
        forms.prepare(warn)
        return forms

    def problem(self, scales: Scales, projector: Projectors = None) -> tuple:
        """Return (a, L, P) if the equation is linear, and otherwise (F, u, P).

        Args:
            scales, projector: As for `on`.
        """
        forms = self.on(scales, projector, warn=False)
        if forms.driving_force is not None:
            raise InputError(
                "forms alone do not keep a mean velocity. Pass the equation itself, or solve its Forms."
            )
        return forms.problem

    def on_domain(self, domain: Domain) -> Self:
        """Return the same equation on a refinement of its coarse mesh that has the same named parts."""
        if any(isinstance(condition.on, np.ndarray) for condition in self.boundary.conditions):
            raise InputError(
                "numbers of facets cannot follow an equation to an adapted mesh. Name those facets, as in "
                'Domain(mesh, facets={"wall": numbers}), and give the condition that name.'
            )
        moved = copy.copy(self)
        moved.domain = domain
        moved._place()
        return moved

    @property
    def _main_field(self) -> Field:
        return next(field for field in self.fields if not ROLES[field.role].auxiliary)

    @property
    def _named(self) -> list[str]:
        return []

    def _place(self) -> None:
        """Find the conditions and the regions on the mesh."""
        if self.domain.mesh.geometry.dim not in self.dimensions:
            wanted = " or ".join(f"{each}D" for each in self.dimensions)
            raise InputError(f"a {type(self).__name__.lower()} needs a {wanted} mesh")
        self.boundary = BoundaryConditions(self.domain, self._conditions)
        self.given: dict[str, Given] = {}
        for each in (each for each in self.coefficients if isinstance(each, Coefficient)):
            value = self._values.get(each.name)
            if value is None and each.required:
                raise InputError(f"missing. Give it, as in {each.name}={each.example:g}.", key=each.name)
            if (value := each.default if value is None else value) is not None:
                self.given[each.name] = self._given(each, value, each.name)
        self.data = [
            {
                c.name: self._given(c, getattr(condition, c.name), f"{name}.{c.name}")
                for c in condition.coefficients
            }
            for condition, name in zip(self.boundary.conditions, self.boundary.names, strict=True)
        ]

    def _given(self, declared: Coefficient, value: Value, name: str) -> Given:
        coarse = self.domain.mesh
        shape = shape_of(self._main_field.shape, coarse.geometry.dim)
        return Given(
            declared, value, name, self.domain, shape, None if self._origin is coarse else self._origin
        )

    def _projectors(self, projector: Projectors) -> dict[str, str]:
        """Return the name of each member's projector."""
        members = self.members
        if isinstance(projector, str):
            recipe_of(projector)
            suited = [name for name, member in members.items() if projector in member.projectors()]
            projector = dict.fromkeys(suited or members, projector)
        if unknown := [name for name in projector or {} if name not in members]:
            raise InputError(f"there is no field {unknown[0]!r}. Name projectors for {', '.join(members)}.")
        chosen = {name: (projector or {}).get(name) or member.projector for name, member in members.items()}
        for name, member in members.items():
            suitable = [
                each for each in member.projectors() if len(members) == 1 or PROJECTORS[each].continuous
            ]
            if chosen[name] not in suitable:
                what = f"the coupled field {name}" if len(members) > 1 else f"a {type(self).__name__.lower()}"
                raise InputError(
                    f'{what} needs the projector {" or ".join(suitable)}, and not "{chosen[name]}"'
                )
        return chosen

    def _spaces(self, projector: str) -> list[tuple[str, Field]]:
        """Return the projectors whose coarse spaces make up its own, each with its main field."""
        if any(field.role == "pressure" for field in self.fields):
            return [("stokes", self._main_field)]
        return [(projector, field) for field in self.fields]

    def _forms(self, scales: Scales, projector: Any, options: Options) -> Forms:
        members, chosen, space = self.members, self._projectors(projector), scales.fine
        fields = {name: member._fields_for(chosen[name]) for name, member in members.items()}
        shapes = [shape_of(each.shape, space.mesh.geometry.dim) for own in fields.values() for each in own]
        if field_shapes(space) != shapes:
            raise InputError(
                f"with the projector {' and '.join(chosen.values())}, this equation needs the coarse space "
                "that its method coarse_space(degree, projector) makes"
            )
        degree = max(member.quadrature_degree(space) for member in members.values())
        shared = State(scales, fields, [member.boundary for member in members.values()], degree, self._named)
        blocks = [Terms(member, scales, shared, name, chosen[name]) for name, member in members.items()]
        return Forms(blocks, None, options)


def equation_types(search: bool = False) -> dict[str, type[Equation]]:
    """Return the equations that case files can hold, by the names of their tables.

    Args:
        search: Whether first to import every file of this folder, and the modules that installed packages
            list as entry points of the group "fevms.equations".
    """
    if search:
        from importlib.metadata import entry_points  # Most runs need not wait for it.

        for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
            importlib.import_module(f"{__package__}.{module.name}")
        for entry in entry_points(group="fevms.equations"):
            entry.load()
    return _TYPES
