"""What a model is given, and the term that it writes with that."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any, Protocol

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_vector, to_column, to_function
from fevms.algebra.compiling import compile_expression
from fevms.algebra.layout import cell_slots
from fevms.errors import FevmsError, InputError
from fevms.models.problem import CoarseProblem, Physics
from fevms.parallel import anywhere
from fevms.scales.copies import refresh
from fevms.scales.formula import Expr
from fevms.scales.subdivision import is_box
from fevms.solvers.residuals import assign
from fevms.subgrid.strong import strong_form
from fevms.time import checkpoint

# Below this Péclet number, coth α − 1/α loses more digits than three terms of its series do.
_SERIES_BELOW = 0.05
OVERFLOWING = 1e15  # The square of a larger value is about to overflow in single precision.


class Resolved:
    """One field of ū and what is known about it, as UFL on the coarse cells. A model is written with these.

    Attributes:
        name: The name of the field.
        role: "velocity" for a flow's, and otherwise "value".
        u: The field itself.
        rate: Its time derivative, which is zero in a steady problem.
        velocity, diffusivity, capacity: What carries it, what spreads it, and the factor of its time
            derivative. Each is None if the field has none. A flow's diffusivity is its viscosity.
        degree: Its polynomial degree p.
        time: The Constant that holds t, if the problem has one.
        time_step: The Constant that holds the width of the step; None in a steady problem.
        dx: The measure of the cells.
        fields: All fields of the problem by name, with any pressure.
        term: The term that is being written, for code inside fevms. It may change in any release.
    """

    def __init__(self, term: Term, physics: Physics) -> None:
        self.term, self._physics, self._mesh = term, physics, term.problem.mesh
        self.name, self.role, self.degree = physics.name, physics.field.role.name, physics.degree
        self.u = physics.of(term.u)
        self.rate = ufl.zero(*self.u.ufl_shape) if term.is_steady else physics.of(term.rate)
        self.velocity, self.diffusivity, self.capacity = (
            None if each is None else ufl.replace(each, {term.problem.forms.u: term.u})
            for each in (physics.velocity, physics.diffusivity, physics.capacity)
        )
        self.time, self.time_step = term.problem.forms.time, None if term.is_steady else term.width
        self.dx = term.dx
        self._made: dict[object, Any] = {}
        self.fields: Mapping[str, Resolved] = term.fields

    @cached_property
    def steady_residual(self) -> Expr:
        """f − Lū inside the cells, with a flow's pressure gradient."""
        return -self._physics.of(self.term.strong_forms[0])

    @cached_property
    def residual(self) -> Expr:
        """The strong residual r: `steady_residual` less the time derivative. The usual u′ is τr."""
        if self.term.is_steady:
            return self.steady_residual
        return self.steady_residual - self._physics.of(self.term.strong_forms[1])

    @cached_property
    def size(self) -> Expr:
        """The filter width Δ = (cell volume)^(1/d)/p."""
        return self.term.problem._cell_size / self.degree

    @cached_property
    def metric(self) -> Expr:
        """The matrix G for which c·Gc is (p|c|/h)² along each edge of length h."""
        gradients = self._gradients()
        share = 1 if is_box(self._mesh.basix_cell()) else 0.5
        return share * self.degree**2 * sum(ufl.outer(each, each) for each in gradients)

    @cached_property
    def length(self) -> Expr:
        """The length h of the cell's longest chord along the velocity; pΔ where that is zero."""
        speed, crossings = self._speed_and_crossings
        return ufl.conditional(crossings > 0, speed / _nonzero(crossings), self.degree * self.size)

    @cached_property
    def tau(self) -> Expr:
        """τ = h(coth α − 1/α)/(2p|c|), with α = |c|h/(2pν). It tends to h²/(12p²ν) at rest.

        For a matrix of diffusion, ν is its value along the velocity c.
        """
        speed, velocity, diffusivity = self._speed_and_crossings[0], self.velocity, self._diffusivity()
        if diffusivity.ufl_shape:
            along = ufl.dot(velocity, diffusivity * velocity) / _nonzero(speed) ** 2
            diffusivity = ufl.conditional(speed > 0, along, ufl.tr(diffusivity) / diffusivity.ufl_shape[0])
        spacing = self.length / self.degree
        return _optimal_tau(speed / spacing, diffusivity / spacing**2)

    @cached_property
    def smooth_tau(self) -> Expr:
        """`tau` with the `metric` in place of h. It is the same in 1D, and has a derivative where c = 0."""
        velocity, metric = self._velocity(), self.metric
        spread = self._diffusivity() * metric
        spreading = ufl.sqrt(ufl.inner(spread, spread.T) / len(velocity))
        return _optimal_tau(ufl.sqrt(ufl.dot(velocity, metric * velocity)), spreading)

    def constant(self, value: Any) -> fem.Constant:
        """Return a number or an array as a Constant, so that another value compiles nothing."""
        return fem.Constant(self._mesh, np.array(value, float))

    def depends_on(self, expression: Expr, name: str | None = None) -> bool:
        """Return whether an expression changes with this field, or with the field of a name."""
        term, field = self.term, self.fields[name or self.name]._physics.field
        direction = term.problem.functionals.fields.only(
            probe := ufl.Coefficient(term.problem.space), [field]
        )
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(expression, term.u, direction))
        return probe in ufl.algorithms.extract_coefficients(slope)

    def shifted(self, expression: Expr, changes: Mapping[str, Expr]) -> Expr:
        """Return an expression with some fields changed by an amount each, as from ū to ū + u′."""
        whole = self.term.u
        if len(self.fields) == 1:
            return ufl.replace(expression, {whole: whole + changes.get(self.name, 0 * whole)})
        entries = []
        for name, each in self.fields.items():
            value = each.u + changes[name] if name in changes else each.u
            entries += [value[index] for index in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value]
        return ufl.replace(expression, {whole: ufl.as_vector(entries)})

    def projection(self, expression: Expr) -> fem.Function:
        """Return the L² projection of an expression onto continuous functions of the field's degree.

        It follows ū. A time step takes it at the extrapolated state, and a steady solve iterates on it.
        """
        space, dofs, inverse = self.term.problem._lagrange(self.degree, expression.ufl_shape)
        function = backend.new_function(space, "projection")
        form = ufl.inner(expression, ufl.TestFunction(space)) * self.dx

        def project() -> None:
            refresh(form)
            assign(function, inverse.solve(assemble_vector(form, dofs.layout)))

        self.term.compute(project)
        return function

    def state(self, shape: tuple[int, ...] = (), initial: float = 0.0) -> fem.Function:
        """Return a new state of the model: values at the quadrature points of `dx`, which checkpoints keep.

        Within a step it holds the values of the step before. `keep` says how they change.
        """
        if self.term.is_steady:
            raise InputError("it keeps a state from step to step, and this problem is steady")
        element = basix.ufl.quadrature_element(self._mesh.basix_cell(), shape, degree=self.term.rule)
        function = backend.new_function(fem.functionspace(self._mesh, element), "state")
        function.x.array[:] = initial
        return function

    def keep(self, state: fem.Function, value: Expr) -> None:
        """Have a `state` take the value of an expression, which may use it, at the end of every step."""
        if ufl.as_ufl(value).ufl_shape != state.ufl_shape:
            raise InputError(
                f"a state of the shape {state.ufl_shape} cannot keep one of {ufl.as_ufl(value).ufl_shape}"
            )
        self.term.states[state] = ufl.as_ufl(value)

    def _once[T](self, key: object, make: Callable[[], T]) -> T:
        """Return what `make` gave at the first call with this key, so that fields can share a state."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _velocity(self) -> Expr:
        if self.velocity is None:
            raise InputError(f"it needs a velocity that carries {self.name}, and the equation has none")
        return self.velocity

    def _diffusivity(self) -> Expr:
        if self.diffusivity is None:
            raise InputError(f"it needs the diffusivity of {self.name}, and the equation states none")
        return self.diffusivity

    def _gradients(self) -> list[Expr]:
        """Return the gradients of the reference coordinates and, on a simplex, that of their sum."""
        inverse = ufl.JacobianInverse(self._mesh)
        rows = [inverse[axis, :] for axis in range(self._mesh.topology.dim)]
        return rows if is_box(self._mesh.basix_cell()) else [*rows, sum(rows[1:], rows[0])]

    @cached_property
    def _speed_and_crossings(self) -> tuple[Expr, Expr]:
        """|c|, and |c|/h. A chord is longest where the coordinate that changes fastest runs from 0 to 1."""
        velocity = self._velocity()
        rates = [abs(ufl.dot(each, velocity)) for each in self._gradients()]
        crossings = reduce(ufl.max_value, rates) if is_box(self._mesh.basix_cell()) else sum(rates) / 2
        return ufl.sqrt(ufl.dot(velocity, velocity)), crossings


def _optimal_tau(advection: Expr, diffusion: Expr) -> Expr:
    """Return τ from the rates at which advection and diffusion cross the distance between two nodes."""
    peclet = advection / (2 * diffusion)
    series = (1 / 3 - peclet**2 / 45 + 2 * peclet**4 / 945) / (4 * diffusion)
    # The derivative of tanh overflows, and that of this exponential does not.
    decay = ufl.exp(-2 * peclet)
    whole = ((1 + decay) / (1 - decay) - 2 * diffusion / advection) / (2 * advection)
    return ufl.conditional(advection < 2 * _SERIES_BELOW * diffusion, series, whole)


def _nonzero(value: Expr) -> Expr:
    return ufl.conditional(value > 0, value, 1)


class _WritesTerm(Protocol):
    """What a `Term` needs of a `Model`."""

    def term(self, resolved: Resolved, v: Expr) -> ufl.Form | Expr | None: ...


class Term:
    """A model written on a problem, in Functions of its own, with its state.

    Attributes:
        u, rate, width: What the term is written in.
        form: The term, or None if it is zero.
        states: The expression that each state takes at the end of a step.
    """

    def __init__(
        self, problem: CoarseProblem, model: _WritesTerm, name: str, is_steady: bool, rule: int | None = None
    ) -> None:
        self.problem, self.name, self.is_steady = problem, name, is_steady
        self.u, self.rate = (backend.new_function(problem.space, each) for each in ("u", "rate"))
        self.width, self.rule = fem.Constant(problem.mesh, 1.0), rule or problem._rule
        self.dx = ufl.Measure("dx", problem.mesh, metadata={"quadrature_degree": self.rule})
        self.states: dict[fem.Function, Expr] = {}
        self._computations: list[Callable[[], None]] = []
        self._kept: list[Array] | None = None
        self.fields: dict[str, Resolved] = {}
        self.fields.update({each.name: Resolved(self, each) for each in problem.fields})
        test, self._written = ufl.TestFunction(problem.space), ufl.Form([])
        with self.named():
            for each in problem.fields:
                if not each.field.role.auxiliary:
                    self._written += self._checked(model, self.fields[each.name], each.of(test))

    @cached_property
    def form(self) -> ufl.Form | None:
        return None if self._written.empty() else self.problem._corrected(self._written, self.width)

    @cached_property
    def strong_forms(self) -> tuple[Expr, Expr]:
        """The steady equation and the time derivative, inside the cells."""
        forms = self.problem.forms
        steady = strong_form(ufl.replace(forms.F, {forms.u: self.u}))
        if self.is_steady:
            return steady, 0 * steady
        derivative = ufl.replace(forms.mass, {forms.mass.arguments()[1]: self.rate, forms.u: self.u})
        return steady, strong_form(derivative)

    @property
    def uses_rate(self) -> bool:
        """Whether the term holds the time derivative of ū."""
        return self.rate in self._written.coefficients()

    @property
    def uses_width(self) -> bool:
        """Whether the term holds the width of the step."""
        return self.width in self._written.constants()

    @property
    def is_computed(self) -> bool:
        """Whether the term has Functions that are computed from ū outside UFL."""
        return bool(self._computations)

    @property
    def is_overflowing(self) -> bool:
        """Whether `u` is so large that a term which is not finite is no fault of the model. Collective."""
        return anywhere(self.problem.comm, not np.abs(self.u.x.array).max(initial=0) < OVERFLOWING)

    def compute(self, work: Callable[[], None]) -> None:
        """Register work that fills a Function of the term from `u`."""
        self._computations.append(work)

    def put(self, state: Array, rate: Array | None = None, width: float | None = None) -> None:
        """Give the term a state, and perhaps its time derivative and the step's width."""
        assign(self.u, state)
        if rate is not None:
            assign(self.rate, rate)
        if width is not None:
            self.width.value = width

    def prepare(self) -> None:
        """Take on the state that the last step left, and compute what depends on `u` outside UFL."""
        if self._kept is not None:
            for state, values in zip(self.states, self._kept, strict=True):
                slots = cell_slots(state.function_space)[: len(values)]
                state.x.array[slots] = values
                state.x.scatter_forward()
            self._kept = None
        for work in self._computations:
            work()

    def accept(self) -> None:
        """Find the state after this step. The term keeps the one before it until `prepare`."""
        cells = np.arange(self.problem.nesting.refinement.owned, dtype=np.int32)
        self._kept = []
        for (state, value), compiled in zip(self.states.items(), self._updates, strict=True):
            refresh(value)
            width = cell_slots(state.function_space).shape[1]
            self._kept.append(compiled.eval(self.problem.mesh, cells).reshape(len(cells), width))

    def save(self, path: str, step: int) -> None:
        """Write the states after the last step, if there are any."""
        if self.states:
            owned, function = self.problem.nesting.refinement.owned, self._by_cell()
            present = [state.x.array[cell_slots(state.function_space)[:owned]] for state in self.states]
            function.x.array[cell_slots(function.function_space)[:owned]] = np.hstack(self._kept or present)
            checkpoint.write(path, function.function_space, to_column(function), {"step": step})

    def restore(self, path: str, step: int) -> None:
        """Go on from the states that `save` wrote at a step."""
        if self.states:
            space = self._by_cell().function_space
            values, facts = checkpoint.read(path, space)
            if facts["step"] != step:
                raise InputError(f"{path} holds the state of another step", key=self.name)
            rows = to_function(space, values).x.array[
                cell_slots(space)[: self.problem.nesting.refinement.owned]
            ]
            self._kept = np.hsplit(rows, np.cumsum([each.ufl_element().dim for each in self.states])[:-1])

    def _by_cell(self) -> fem.Function:
        count = sum(state.ufl_element().dim for state in self.states)
        return fem.Function(fem.functionspace(self.problem.mesh, ("DG", 0, (count,))))

    def load(self) -> Array:
        """Return the term's values for the basis functions."""
        nesting = self.problem.nesting
        return np.zeros((nesting.dofs.layout.owned, 1)) if self.form is None else nesting.load(self.form)

    @contextmanager
    def named(self, time: float | None = None) -> Iterator[None]:
        """Put the model's name, and a time, on the errors of a block."""
        try:
            yield
        except FevmsError as error:
            if error.key != self.name:
                error.message = ": ".join(filter(None, (error.key, error.message)))
            error.key, error.time = self.name, time if error.time is None else error.time
            raise

    @cached_property
    def _updates(self) -> list[fem.Expression]:
        points, _ = basix.make_quadrature(self.problem.mesh.basix_cell(), self.rule)
        one = fem.Constant(self.problem.mesh, 1.0)
        return [compile_expression(one * value, points, self.problem.comm) for value in self.states.values()]

    def _checked(self, model: _WritesTerm, resolved: Resolved, test: Expr) -> ufl.Form:
        try:
            written = model.term(resolved, test)
        except InputError:
            raise
        except ValueError as error:  # UFL's complaints about shapes
            raise InputError(f"its term for {resolved.name} cannot be written: {error}") from error
        if written is None or isinstance(written, ufl.classes.Zero):
            return ufl.Form([])
        if isinstance(written, ufl.core.expr.Expr):
            if written.ufl_shape or written.ufl_free_indices:
                raise InputError(
                    f"its term for {resolved.name} has the shape {written.ufl_shape}, and must be a scalar. "
                    "Take the inner product with v, or with grad(v)."
                )
            written = written * self.dx
        if not isinstance(written, ufl.Form):
            raise InputError(f"its term is a {type(written).__name__}. Return a UFL integrand or form.")
        if written.empty():
            return written
        tested = (ufl.TestFunction(self.problem.space),)
        if not all(_is_linear(each.integrand(), tested) for each in written.integrals()):
            raise InputError(f"its term for {resolved.name} must be linear in the test function v")
        if {*ufl.domain.extract_domains(written)} != {self.problem.mesh.ufl_domain()}:
            raise InputError("its term has something of another mesh. Write it with what `resolved` holds.")
        return written


def _is_linear(integrand: Expr, arguments: tuple[ufl.Argument, ...]) -> bool:
    """Return whether an integrand has just these arguments, and is linear in them."""
    if tuple(ufl.algorithms.extract_arguments(integrand)) != arguments:
        return False
    try:
        check_integrand_arity(ufl.algorithms.expand_derivatives(integrand), arguments)
    except ArityMismatch:
        return False
    return True
