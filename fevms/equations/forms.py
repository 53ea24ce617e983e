"""An equation on one fine space: its forms, its projector, and what can be asked of its solution."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import fevms
from fevms.adapt.jumps import Jumps
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column
from fevms.algebra.options import Options
from fevms.equations.coefficients import NamedError
from fevms.equations.conditions import Facets
from fevms.equations.fluxes import Fluxes, is_cut_off, warn_of_truncation
from fevms.equations.integrals import Integrals
from fevms.equations.terms import Terms
from fevms.errors import InputError, SolverError
from fevms.green.solution import Solution, split_solution
from fevms.linear import solve
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector
from fevms.scales.formula import Expr


class _Posed(tuple):
    """Three forms, with the jumps that a search for a tolerance must refine along."""

    cuts: Jumps

    def __new__(cls, forms: tuple, cuts: Jumps) -> _Posed:
        posed = super().__new__(cls, forms)
        posed.cuts = cuts
        return posed


class Forms(ABC):
    """What `Transport.on` and `Flow.on` return.

    Attributes:
        scales: The two spaces.
        u: The Function in the fine space that stands for the solution. It starts as the initial state.
        time: The Constant that stands for t.
        a, L: The two sides of a(u, v) = L(v). In a nonlinear equation their coefficients depend on `u`.
        bcs: The essential conditions, as a `Projector` takes them.
        terms, jumps: The parts of the forms and their jumps, for code inside fevms. They may change.
    """

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC] | None

    def __init__(self, terms: Terms, projector: str, options: Options) -> None:
        self.terms, self.scales, self.u, self.time = terms, terms.scales, terms.state, terms.time
        self._projector, self._options, self._warn = projector, options, False
        self._fluxes: dict[tuple, Fluxes] = {}
        self._after_one_pass = False
        if "initial" in terms.values:
            terms.nodes.interpolate(terms.values["initial"], self.u)

    @cached_property
    def linear(self) -> bool:
        """Whether a and L are free of u."""
        return not any(each is self.u for each in (*self.a.coefficients(), *self.L.coefficients()))

    @cached_property
    def F(self) -> ufl.Form:
        """The steady residual in the Function u, linear or not."""
        return ufl.action(self.a, self.u) - self.L

    @cached_property
    def mass(self) -> ufl.Form:
        """The bilinear form of the time derivative."""
        trial, test = (self.terms.of(argument) for argument in reversed(self.a.arguments()))
        return ufl.inner(trial, test) * self.terms.dx

    @cached_property
    def P(self) -> Projector:
        """The projector, with the equation's conditions."""
        return Projector(
            self.scales,
            self._projector,
            bcs=self.bcs,
            petsc_options=self._options,
            **self._projector_arguments(),
        )

    @property
    def problem(self) -> tuple:
        """(a, L, P) if the equation is linear, else (F, u, P)."""
        if self.linear:
            return _Posed((self.a, self.L, self.P), self.jumps)
        if self._untouched() and "initial" not in self.terms.values:
            self._fill_guess()
            self._start = self.u.x.array.copy()
        return _Posed((self.F, self.u, self.P), self.jumps)

    @property
    @abstractmethod
    def peclet(self) -> float:
        """The largest Péclet number of a fine cell, at the last check."""

    @property
    def petsc_options(self) -> Options:
        """The options of the fine solver: those given, over the ones that suit the equation."""
        return self._options

    def update(self, t: float) -> None:
        """Set the time, and the boundary data and sources that follow it."""
        self.time.value = t
        self.terms.refresh(fixed=False, moving=True)

    def solve(self, method: str = "direct", **settings: Any) -> Solution:
        """Solve the steady equation, and leave its solution in u, which also holds the first guess.

        Args:
            method: As for `fevms.solve`, or `fevms.solve_nonlinear` if the equation is nonlinear.
            settings: Further arguments of that function.
        """
        settings.setdefault("petsc_options", self.petsc_options if method == "direct" else self._options)
        self.terms.refresh(fixed=True, moving=True)
        with self.explained():
            if self.linear:
                solution = solve(self.a, self.L, self.P, method=method, **settings)
                self.u.x.array[:] = solution.total.x.array
            else:
                solution = self._about_solution(self._newton(method=method, **settings))
        self._after_one_pass = method == "local" and not solution.residuals and is_cut_off(solution)
        if not self.linear or self.terms.moving:
            self.review()
        return solution

    def evolve(self, *, end: float, steps: int, **settings: Any) -> fevms.Evolution:
        """The `fevms.Evolution` of the equation with ∂u/∂t added, from the state in u.

        Args:
            end, steps: The final time, and the number of equal steps.
            settings: Further arguments of `fevms.Evolution`.
        """
        from fevms.equations.evolving import WatchedEvolution  # a steady run need not load the stepping

        fine = settings.get("method", "direct") == "direct" and not settings.get("galerkin")
        settings.setdefault("petsc_options", self.petsc_options if fine else self._options)
        self.terms.refresh(fixed=True, moving=False)
        return WatchedEvolution(self, steps, end=end, **settings)

    def galerkin(self) -> fem.Function:
        """The plain coarse solution of the steady equation, as `fevms.galerkin` gives it."""
        return fevms.galerkin(*self.problem, petsc_options=self._options)

    def for_galerkin(self) -> Forms:
        """The forms from which `evolve(galerkin=True)` gets its ū most cheaply: these, or coarser ones."""
        return self

    def fluxes(
        self, parts: Sequence[str | int] | Mapping[str, Facets], residual: ufl.Form | None = None
    ) -> dict[Any, Array | float]:
        """∫ diffusion ∂u/∂n over parts of the boundary, for the solution in u. For flow, the traction.

        Over the whole boundary they balance the sources as well as u solves the fine equations: to round-off
        with the direct method. After one pass of a closure there is a warning.

        Args:
            parts: Names of facet groups, or a dictionary of what a condition takes as `on`.
            residual: By default F. After a time step, pass the `residual` of the Evolution.
        """
        named = dict(parts) if isinstance(parts, Mapping) else {part: part for part in parts}
        key = tuple(tuple(on) if isinstance(on, list | np.ndarray) else (None, on) for on in named.values())
        if key not in self._fluxes:
            masks = [self.terms.equation.partition.part(on, str(name)) for name, on in named.items()]
            self._fluxes[key] = Fluxes(self.terms, masks, *self._flux_densities())
        if self._after_one_pass and (residual is None or residual.equals(self.F)):
            warn_of_truncation("Give the solver a tolerance")
        found = self._fluxes[key](self.F if residual is None else residual)
        vectors = self.terms.of(self.u).ufl_shape
        return {name: each if vectors else float(each[0]) for name, each in zip(named, found, strict=True)}

    def energies(self, solution: Solution) -> dict[str, float]:
        """½∫|u|², for a flow the kinetic energy: "resolved" of ū, "unresolved" of u′, and "total".

        The two scales are not orthogonal in L² for most projectors, so theirs need not add up to the total.
        """
        if not self.scales.nesting.nested:
            raise InputError("the energies of the scales need a continuous ū")
        return {name: float(value) for name, value in self._integrals.energies(solution).items()}

    def review(self) -> None:
        """Check the coefficients for the present u and t, and warn if the fine space seems too coarse."""
        self._check((self.u,))
        if self.terms.moving:
            self.jumps = self._jumps()
        self.jumps.warn(self._warn)
        for doubt in self._doubts() * self._warn:
            warnings.warn(doubt, stacklevel=3)

    def prepare(self, warn: bool) -> None:
        """Set the data for t = 0, where those that depend on t need not exist, and give first warnings."""
        self.terms.refresh(fixed=True, moving=False)
        with suppress(NamedError):
            self.terms.refresh(fixed=False, moving=True)
        self._warn, self.jumps = warn, self._jumps()
        self._start = None if self.linear else self.u.x.array.copy()
        settled = self.linear and not self.terms.moving
        self.jumps.warn(warn)
        for doubt in self._doubts() * (warn and settled):
            warnings.warn(doubt, stacklevel=3)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """If a solver fails within this block, name the value that is to blame, if one is."""
        try:
            yield
        except NamedError:
            raise
        except (InputError, SolverError) as error:
            try:  # An iteration that failed may have left any u behind.
                self._check(() if isinstance(error, InputError) else (self.u,))
            except NamedError as cause:
                raise self.terms.at_time(cause) from error
            raise

    @cached_property
    def _integrals(self) -> Integrals:
        return Integrals(self.terms)

    def _jumps(self) -> Jumps:
        terms = self.terms
        inside = [formula for name, formula in terms.values.items() if name != "exact"]
        walls = [(each, terms.facets(i)) for i, data in enumerate(terms.data) for each in data.values()]
        return Jumps(self.u, inside, walls)

    def _untouched(self) -> bool:
        """Whether u and t are still as they were written, so that no guess has been given."""
        return not anywhere(self.terms.comm, self.time.value or (self.u.x.array != self._start).any())

    def _newton(self, **settings: Any) -> Solution:
        from fevms.solvers.sequencing import solve_steady  # a linear run need not load Newton

        def write(scales: fevms.Scales) -> Any:
            return self.terms.equation.on(scales, projector=self._projector, warn=False)._steady()

        sequenced = self._untouched()
        return solve_steady(self._steady(), write, sequenced, **settings)

    def _steady(self) -> Any:
        from fevms.solvers.nonlinear import SteadyProblem

        source = self.terms.values.get("source")
        if source is None or not source.uses(self.u):
            return SteadyProblem(*self.problem)
        return SteadyProblem(*self.problem, ufl.Form(self.L.integrals_by_type("cell")), source.name)

    def _about_solution(self, solution: Solution) -> Solution:
        """A projector that is made of the coefficients takes them at the solution, not at the first guess."""
        if not self._projector_arguments():
            return solution
        del self.P
        total, facts = to_column(self.u), {"residuals": solution.residuals, "report": solution.report}
        return split_solution(self.scales.nesting, total, self.P.functionals.project(total), **facts)

    def _fill_guess(self) -> None:
        """A subclass may put a better first guess than zero into u."""
        return

    def _projector_arguments(self) -> dict[str, Any]:
        """What the named projector needs of the equation."""
        return {}

    @abstractmethod
    def _check(self, excused: tuple[Expr, ...]) -> None:
        """Refuse bad values, except those that use an `excused` terminal. A constructor excuses u and t."""

    @abstractmethod
    def _doubts(self) -> list[str]:
        """What the last check showed about the fine space's resolution."""

    @abstractmethod
    def _flux_densities(self) -> tuple[list[Expr], list[int]]:
        """The arguments `densities` and `essential` of `Fluxes`."""
