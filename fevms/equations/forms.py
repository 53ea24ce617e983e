"""An equation on one fine space: its forms, its projector, and what can be asked of its solution."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fevms.adapt.jumps import Jumps
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_function
from fevms.algebra.options import Options, Settings
from fevms.equations.conditions import Dirichlet, Facets
from fevms.equations.outputs import Outputs, is_cut_off, warn_of_truncation
from fevms.equations.resolution import Diagnosis
from fevms.equations.terms import Terms
from fevms.errors import FevmsWarning, IncompatibleError, InputError, SolverError, warn
from fevms.green.solution import Solution, split_solution
from fevms.linear import solve
from fevms.parallel import anywhere
from fevms.projectors.fields import ROLES
from fevms.projectors.projector import Projector
from fevms.projectors.registry import recipe_of
from fevms.scales.formula import Expr
from fevms.scales.scales import Scales
from fevms.solvers.galerkin import galerkin
from fevms.solvers.nonlinear import SteadyProblem
from fevms.solvers.residuals import Residual, is_affine
from fevms.solvers.sequencing import solve_steady

if TYPE_CHECKING:
    from fevms.subgrid.closure_term import ClosureTerm
    from fevms.time.evolution import Evolution

type Parts = Sequence[str | int] | Mapping[str, Facets]

_REVIEWS_PER_SEARCH = 9  # of the 20 in a run, the first, one in the middle and one near the end


class Forms:
    """An equation on one fine space, as its method `on` returns it.

    Where a method takes a `field`, that is the name of a coupled field. By default it is the first.

    Attributes:
        scales: The two spaces.
        u: The Function in the fine space that stands for the solution. It starts as the initial state.
        time: The Constant that stands for t.
        fields: The fields by name. Each picks its part of a Function, as UFL with `of` and as a Function of
            its own with `function`.
        rewritten: A function that returns the same equation on other scales.
        terms, blocks, jumps: The parts of the first equation and of all, and where their values jump. They
            are for code inside fevms, and may change.
    """

    rewritten: Callable[[Scales], Forms]
    jumps: Jumps

    def __init__(self, terms: Terms | Sequence[Terms], projector: str | None, options: Options) -> None:
        blocks = [terms] if isinstance(terms, Terms) else terms
        self.blocks, self.terms = {each.field.name: each for each in blocks}, blocks[0]
        self.terms.projector, self.terms.shared.forms = projector or self.terms.projector, self
        self.scales, self.u, self.time = self.terms.scales, self.terms.state, self.terms.time
        self.fields, self._options, self._warn = self.terms.shared.fields, options, False
        self._outputs = {name: Outputs(each) for name, each in self.blocks.items()}
        # The equations are written in this, and their coefficients in u. That tells a from the Jacobian.
        self._unknown = ufl.Coefficient(self.scales.fine)
        self._advised: dict[str, float] = {}
        self._after_one_pass, self._method = False, "direct"
        self._is_modelled = False  # whether u solves F with a subgrid model added, and not F itself
        for each in blocks:
            field, equation = each.field, each.equation
            field.velocity, field.capacity = equation.velocity(each), equation.capacity(each)
            field.diffusivity = equation.diffusivity and each[equation.diffusivity]
            if "exact" in each.values:
                field.exact = each["exact"]
            if "initial" in each.values:
                field.interpolate(each.values["initial"], self.u)

    @cached_property
    def F(self) -> ufl.Form:
        """The steady residual in the Function u, linear or not."""
        return self.implicit if self.explicit is None else self.implicit + self.explicit

    @cached_property
    def implicit(self) -> ufl.Form:
        """The part of F that every time step solves for."""
        return ufl.replace(_total(form for form, _ in self._written), {self._unknown: self.u})

    @cached_property
    def explicit(self) -> ufl.Form | None:
        """The rest of F, which a split step extrapolates: inertia, advection, buoyancy and reactions."""
        form = _total(form for _, form in self._written)
        return None if form.empty() else ufl.replace(form, {self._unknown: self.u})

    @cached_property
    def linear(self) -> bool:
        """Whether a and L are free of u."""
        if len(self.blocks) > 1:
            return is_affine(self.F, self.u)
        return self.u not in self._lagged.coefficients() and self._is_affine

    @cached_property
    def a(self) -> ufl.Form:
        """The left side of a(u, v) = L(v). In a nonlinear equation its coefficients depend on `u`."""
        return self._operator(self._lagged)

    @cached_property
    def L(self) -> ufl.Form:
        """The right side of a(u, v) = L(v). In a nonlinear equation its coefficients depend on `u`."""
        if not self._is_affine:
            return ufl.action(self.a, self.u) - self.F
        load = ufl.replace(expand_derivatives(self._lagged), {self._unknown: ufl.zero(*self.u.ufl_shape)})
        return -load if load.arguments() else self._nothing(ufl.TestFunction(self.scales.fine))

    @cached_property
    def mass(self) -> ufl.Form:
        """The bilinear form of the time derivative, with the capacities."""
        trial, test = ufl.TrialFunction(self.scales.fine), ufl.TestFunction(self.scales.fine)
        mass = _total(
            field.capacity * ufl.inner(field.of(trial), field.of(test)) * self.terms.dx
            for field in self.fields.values()
            if field.capacity is not None
        )
        return self._nothing(ufl.inner(trial, test)) if mass.empty() else mass

    @cached_property
    def bcs(self) -> list[fem.DirichletBC] | None:
        """The essential conditions, as a `Projector` takes them."""
        held = [field for field in self.fields.values() if ROLES[field.role].held]
        if all(each.boundary.homogeneous for each in self.blocks.values()) and len(held) <= len(self.blocks):
            return None
        return [condition for each in self.blocks.values() for condition in each.equation.essential(each)]

    @cached_property
    def P(self) -> Projector:
        """The projector, with the equation's conditions."""
        names: list[str] = []
        operators, weights, slip = [], [], None
        for each, written in zip(self.blocks.values(), self._written, strict=True):
            takes, count = recipe_of(each.projector).takes, sum(not f.auxiliary for f in each.fields)
            names += [each.projector] * count
            if takes == "operator":
                operators.append(self._operator(_total(written)))
            elif takes == "weight":
                weights += [each.field.diffusivity] * count
            slip = each.equation._slip_facets() if slip is None else slip
        return Projector(
            self.scales,
            names if len(names) > 1 else names[0],
            bcs=self.bcs,
            operator=_total(operators) if operators else None,
            weight=weights if len(weights) > 1 else next(iter(weights), None),
            fields=[field.role for field in self.fields.values()],
            slip=slip,
            petsc_options=self._options,
        )

    @property
    def problem(self) -> tuple:
        """The tuple (a, L, P) if the equation is linear, and otherwise (F, u, P)."""
        if self.linear:
            return self.a, self.L, self.P
        if self._untouched():
            for each in self.blocks.values():
                if "initial" not in each.values and not each.field.shape:
                    each.field.fill(self.u, each.boundary_mean())
            self._start = self.u.x.array.copy()
        return self.F, self.u, self.P

    @property
    def _dependent_source(self) -> tuple[str, ufl.Form] | None:
        """The name and the linear form of the sources that depend on the fields, if there are any."""
        sources = [each.source for each in self.blocks.values() if each.source is not None]
        return (" and ".join(name for name, _ in sources), _total(f for _, f in sources)) if sources else None

    @property
    def driving_force(self) -> Array | None:
        """The uniform force that keeps a flow at its `mean_velocity`, after the last solve or step."""
        return None if self.terms.drive is None else self.terms.drive.vector

    @property
    def in_time(self) -> list[Expr]:
        """The expressions of all values that depend on the time."""
        formulas = (formula for each in self.blocks.values() for formula in each.formulas())
        return [formula.expression for formula in formulas if formula.uses(self.time)]

    @property
    def moving(self) -> bool:
        """Whether some value depends on the time."""
        return bool(self.in_time)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        """What the fine cells show of the equation, since the last review."""
        found = [each.equation._diagnose(each) for each in self.blocks.values()]
        return Diagnosis(
            max(each.peclet for each in found),
            [warning for each in found for warning in each.warnings],
            len(found) == 1 and found[0].symmetric,
            any(each.indefinite for each in found),
        )

    @property
    def peclet(self) -> float:
        """The largest Péclet number of a fine cell, over all fields. It is 0 for Stokes flow."""
        return self._diagnosis.peclet

    @property
    def petsc_options(self) -> Options:
        """The options of the fine solver: those given, over the ones that suit the equation."""
        if len(self.fields) > 1 or {"ksp_type", "pc_type"} & set(self._options):
            return self._options
        return {**self.terms.equation._preferred_options(self), **self._options}

    def update(self, t: float) -> None:
        """Set the time, and the boundary data and sources that follow it."""
        self.time.value = t
        self._refresh(fixed=False, moving=True)

    def solve(self, method: str = "direct", **settings: Any) -> Solution:
        """Solve the steady equation, and leave its solution in u, which also holds the first guess.

        Args:
            method: As for `fevms.solve`, or `fevms.solve_nonlinear` if the equation is nonlinear.
            settings: Further arguments of that function.
        """
        settings.setdefault("petsc_options", self.petsc_options if method == "direct" else self._options)
        self._refresh(fixed=True, moving=True)
        with self.explained():
            solution = self._driven(
                lambda: self._solved(method=method, **settings), lambda _: self.u, settings.get("tolerance")
            )
        for each in self.blocks.values():
            _issue(each.equation.steady_advice(each))
        self._method = method
        self._after_one_pass = method == "local" and not solution.residuals and is_cut_off(solution)
        if not self.linear or self.moving or len(self.blocks) > 1:
            self.review()
        _issue(self._doubts())
        return solution

    def evolve(self, *, end: float, steps: int | None = None, **settings: Any) -> Evolution:
        """Return the `fevms.Evolution` of the equation with its time derivative, from the state in u.

        Args:
            end, steps: The final time, and the number of equal steps, unless they follow a tolerance.
            settings: Further arguments of `fevms.Evolution`. With `method="local"`, and perhaps `layers`, a
                `fevms.Closure` steps a linear equation on the coarse space.
        """
        from fevms.equations.evolving import evolve  # A steady run need not load the stepping.

        fine = settings.get("method", "direct") == "direct" and not settings.get("galerkin")
        settings.setdefault("petsc_options", self.petsc_options if fine else self._options)
        self._refresh(fixed=True, moving=False)
        return evolve(self, end=end, steps=steps, **settings)

    def galerkin(self) -> fem.Function:
        """Return the plain coarse solution of the steady equation, as `fevms.galerkin` gives it."""

        def plain() -> fem.Function:
            return galerkin(*self.problem, petsc_options=self._options)

        if (drive := self.terms.drive) is None:
            return plain()
        force = drive.force.value.copy()
        try:
            return self._driven(plain, self.scales.to_fine)
        finally:
            drive.force.value = force

    def for_galerkin(self) -> Forms:
        """Return the forms from which `evolve(galerkin=True)` gets its ū most cheaply: these, or coarser."""
        if not all(each.equation._is_uniform(each) for each in self.blocks.values()):
            return self
        scales = Scales(self.scales.coarse)
        try:
            plain = self.rewritten(scales)
        except InputError:  # The coarse facets sample the boundary data less well.
            return self
        start = scales.nesting.transfer.prolong(self.P.functionals.project(to_column(self.u)))
        plain.u.x.array[:] = to_function(scales.fine, start).x.array
        return plain

    def fluxes(
        self, parts: Parts, residual: ufl.Form | None = None, field: str | None = None
    ) -> dict[Any, Array | float]:
        """Return ∫ diffusion ∂u/∂n over parts of the boundary, for the solution in u.

        For a flow it is the traction of its weak form. Over the whole boundary, the fluxes balance the
        sources as well as u solves the fine equations: to round-off with the direct method. After one pass
        of a closure there is a warning.

        Args:
            parts: Names of facet groups, or a dictionary of what a condition takes as `on`.
            residual: By default F. After a time step, pass the `residual` of the Evolution.
            field: The name of a coupled field.
        """
        return self._through(parts, residual, field, whole=False)

    def forces(
        self, parts: Parts, residual: ufl.Form | None = None, field: str | None = None
    ) -> dict[Any, Array]:
        """Return the force of a fluid on parts of the boundary, from its whole stress 2ν sym ∇u − pI.

        Args:
            parts, residual, field: As for `fluxes`.
        """
        if not self.fields[self._member(field)].shape:
            raise InputError("only a flow exerts forces. Ask for the fluxes of this field.")
        return {name: -flux for name, flux in self._through(parts, residual, field, whole=True).items()}

    def energies(self, solution: Solution, field: str | None = None) -> dict[str, float]:
        """Return ½∫|u|², for a flow the kinetic energy: "resolved" of ū, "unresolved" of u′, and "total".

        The two scales are not orthogonal in L² for most projectors, so theirs need not add up to the total.
        """
        return self._outputs[self._member(field)].energies(solution)["energy"]

    def quantities(self, solution: Solution, field: str | None = None) -> dict[str, dict[str, float]]:
        """Return the quantities that the equation declares, each for the scales as `energies` has them.

        A flow has "kinetic_energy", "dissipation" and "enstrophy".
        """
        return self._outputs[self._member(field)].quantities(solution)

    def integral(self, solution: Solution, field: str | None = None) -> dict[str, Array]:
        """Return the integral of ū as "resolved", and that of ū + u′ as "total"."""
        return self._outputs[self._member(field)].integral(solution)

    def error(self, function: fem.Function, field: str | None = None) -> float:
        """Return the L² distance of a field of a fine or a coarse Function from the exact solution."""
        if self.fields[name := self._member(field)].exact is None:
            raise InputError(f"no exact solution was given for {name}")
        return self._outputs[name].error(function)

    def derived(self, whole: Expr, field: str | None = None) -> dict[str, Expr]:
        """Return the further fields that the equation declares of a Function, such as a flow's vorticity."""
        terms = self.blocks[self._member(field)]
        return terms.equation.derived(terms.split(whole))

    def drains(self, term: ClosureTerm, solution: Solution) -> dict[str, float]:
        """Return each coupled field's share of the drain m(ū) of a closure term, which is that solution's.

        It is NaN for a field that a wall holds to other fields, where it would measure Nitsche's penalty.
        """
        return self._drains(term.vector.array_r * to_column(solution.resolved)[:, 0])

    def _drains(self, shares: Array) -> dict[str, float]:
        drains = {name: np.nan if each.has_penalty else 0.0 for name, each in self.blocks.items()}
        for field in self.fields.values():
            drains[field.member] += float(field.sums(shares, coarse=True).sum())
        return drains

    def review(self) -> None:
        """Check the coefficients for the present u and t, and warn if the fine space seems too coarse."""
        _issue(self._findings())

    def _findings(self) -> Iterator[FevmsWarning]:
        self._check((self.u,))
        vars(self).pop("_diagnosis", None)
        self._reviews += 1
        # A jump that stays in its place may still be switched on later, so it is looked for now and then.
        if self.moving and (self._reviews % _REVIEWS_PER_SEARCH == 0 or self.jumps.move_with(self.time)):
            self.jumps = self._find_jumps()
        yield from self._warnings(self._warn)
        for each in self.blocks.values():
            yield from each.lost_signs()

    def _doubts(self) -> Iterator[FevmsWarning]:
        for each in self.blocks.values() if self._warn else ():
            yield from each.equation._doubts(each)

    def prepare(self, warn: bool) -> None:
        """Set the data for t = 0, where those that depend on t need not exist, and give first warnings."""
        _ = self.F, self.bcs  # Writing them registers the data that are refreshed below.
        self._check((self.u, self.time))
        self._refresh(fixed=True, moving=False)
        with suppress(InputError):
            self._refresh(fixed=False, moving=True)
        self._warn, self.jumps, self._reviews = warn, self._find_jumps(), -1
        self._start = None if self.linear else self.u.x.array.copy()
        _issue(self._warnings(warn and self.linear and not self.moving))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Add to a solver's failure within this block the value or the condition that is to blame."""
        try:
            yield
        except (InputError, SolverError) as error:
            if error.key is not None:
                raise
            try:  # An iteration that failed may have left any u behind.
                self._check(() if isinstance(error, InputError) else (self.u,))
            except InputError as cause:
                raise cause from error
            for each in self.blocks.values():
                if likely := each.equation._cause_of_failure(each):
                    error.message += f" A likely cause: {likely}"
            raise

    @cached_property
    def _written(self) -> list[tuple[ufl.Form, ufl.Form]]:
        """The implicit and the explicit part of each equation."""
        written = []
        for each in self.blocks.values():
            u, v = each.split(self._unknown), each.split(ufl.TestFunction(self.scales.fine))
            residual = each.equation.residual(u, v, each)
            implicit, explicit = residual if isinstance(residual, tuple) else (residual, ufl.Form([]))
            capacity = each.field.capacity
            if capacity is None or ("capacity" in each.values and not each.contrast(capacity)):
                # Without a time derivative somewhere, no step is short enough for extrapolated terms.
                implicit, explicit = implicit + explicit, ufl.Form([])
            written.append((implicit + each.equation.boundary_residual(u, v, each), explicit))
        return written

    @cached_property
    def _lagged(self) -> ufl.Form:
        """The residual in the unknown, with the coefficients at u unless it is linear in them too."""
        if len(self.blocks) > 1 and self.linear:
            return ufl.replace(self.F, {self.u: self._unknown})
        return _total(form for pair in self._written for form in pair)

    @cached_property
    def _is_affine(self) -> bool:
        return is_affine(self._lagged, self._unknown)

    def _operator(self, residual: ufl.Form) -> ufl.Form:
        slope = ufl.derivative(residual, self._unknown, ufl.TrialFunction(self.scales.fine))
        return ufl.replace(expand_derivatives(slope), {self._unknown: self.u})

    def _nothing(self, integrand: Expr) -> ufl.Form:
        """Return a form that is zero, and still has its arguments."""
        return (
            ufl.inner(fem.Constant(self.terms.mesh, np.zeros(integrand.ufl_shape)), integrand) * self.terms.dx
        )

    def _driven[T](
        self, solve: Callable[[], T], on_fine: Callable[[T], fem.Function], tolerance: float | None = None
    ) -> T:
        """Return what a steady solver gives, with the force that a mean velocity calls for."""
        if (drive := self.terms.drive) is None:
            return solve()
        if not anywhere(self.terms.comm, self.terms.boundary.of_kind(Dirichlet).any()):
            raise InputError(
                "nothing holds this steady flow back, so no force sets its mean velocity. Give it a wall "
                "without slip, or solve it in time.",
                key=self.terms.values["mean_velocity"].name,
            )
        results: deque[T] = deque(maxlen=1)

        def state() -> Array:
            results.clear()
            try:
                results.append(solve())
            except IncompatibleError as error:  # What the flow carries may balance only at the right force.
                if error.state is None:
                    raise
                return error.state
            return to_column(on_fine(results[0]))

        area = drive.volume ** (2 / self.terms.mesh.topology.dim)
        replace(drive, tolerance=tolerance).meet(
            state, area / self.terms.typical(self.terms.equation.diffusivity)
        )
        return results[0] if results else solve()

    def _solved(self, **settings: Any) -> Solution:
        if self.linear:
            solution = solve(self.a, self.L, self.P, **settings)
            self.u.x.array[:] = solution.total.x.array
            if len(self.blocks) == 1:
                return solution
        else:
            sequenced, write = self._untouched(), lambda scales: self.rewritten(scales)._steady_problem()
            solution = solve_steady(self._steady_problem(), write, sequenced, **settings)
        if not any(self._projector_follows(each) for each in self.blocks.values()):
            return solution
        del self.P
        total, facts = to_column(self.u), {"residuals": solution.residuals, "report": solution.report}
        return split_solution(self.scales.nesting, total, self.P.functionals.project(total), **facts)

    def _steady_problem(self) -> SteadyProblem:
        name, source = self._dependent_source or ("the source", None)
        return SteadyProblem(self.F, self.u, self.problem[2], source, name)

    def _projector_follows(self, terms: Terms) -> bool:
        """Return whether a projector is made of coefficients that must be taken at the solution."""
        depends = any(formula.uses(self.u) for formula in terms.formulas())
        return recipe_of(terms.projector).takes is not None and (depends or not self._is_affine)

    def _through(self, parts: Parts, residual: ufl.Form | None, field: str | None, whole: bool) -> dict:
        if residual is None and self._is_modelled:
            raise InputError(
                "fluxes and forces of a coarse run include its model's term, so pass the run's residual. "
                "Where that is None, as for the exact term or before the first step, they are not known."
            )
        if residual is not None and self.u not in residual.coefficients():
            raise InputError(
                "this residual is not in the u of these forms. It belongs to a Galerkin run, which does not "
                "solve the fine equations, or to other forms. Pass the residual of their own fine run."
            )
        is_steady, steady = residual is None or residual.equals(self.F), None
        if is_steady and self._after_one_pass:
            warn_of_truncation("Give the solver a tolerance")
        if is_steady and self._method == "direct" and self.u in self.F.coefficients():
            steady = Residual(self.F, self.u, self.P, Settings.of(self.petsc_options, None))
        named = parts if isinstance(parts, Mapping) else {part: part for part in parts}
        return self._outputs[self._member(field)].fluxes(
            named, self.F if residual is None else residual, whole, steady
        )

    def _member(self, field: str | None) -> str:
        if field is not None and field not in self.blocks:
            raise InputError(f"there is no field {field!r} to ask for. Name one of {', '.join(self.blocks)}.")
        return field or self.terms.field.name

    def _check(self, excused: tuple[Expr, ...]) -> None:
        for each in self.blocks.values():
            each.equation.check(each, excused)

    def _refresh(self, *, fixed: bool, moving: bool) -> None:
        for each in self.blocks.values():
            each.refresh(fixed=fixed, moving=moving)

    def _untouched(self) -> bool:
        """Return whether u and t are still as they were written, so that no guess has been given."""
        return not anywhere(self.terms.comm, self.time.value or (self.u.x.array != self._start).any())

    def _find_jumps(self) -> Jumps:
        blocks = self.blocks.values()
        inside = [formula for each in blocks for name, formula in each.values.items() if name != "exact"]
        walls = [
            (formula, each.facets(index))
            for each in blocks
            if not each.boundary.homogeneous
            for index, data in enumerate(each.data)
            for formula in data.values()
        ]
        return Jumps(self.u, inside, walls)

    def _warnings(self, of_resolution: bool) -> Iterator[FevmsWarning]:
        for each in self.blocks.values():
            for advice in each.equation.advice(each):
                if advice.severity > self._advised.get(topic := advice.topic or str(advice), -1.0):
                    self._advised[topic] = advice.severity
                    yield advice
            if of_resolution:
                yield from (warning for diagnose in each.diagnoses for warning in diagnose())
        if of_resolution:
            yield from self._diagnosis.warnings
        self.jumps.warn(of_fronts=self._warn)


def _total(forms: Iterable[ufl.Form]) -> ufl.Form:
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def _issue(warnings: Iterable[FevmsWarning]) -> None:
    for each in warnings:
        warn(type(each), str(each), topic=each.topic, severity=each.severity)
