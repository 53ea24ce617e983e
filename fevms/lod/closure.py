"""The localized closure: a sparse coarse problem whose solution is nearly Pu."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from os import PathLike
from typing import overload

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array, chunks
from fevms.algebra.assembly import require_finite, to_column, to_function, to_functions
from fevms.algebra.matrices import from_triplets, triplets
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green.solution import Solution
from fevms.lod import file as closure_file
from fevms.lod.accuracy import Estimator, warn_if_poor
from fevms.lod.equation import CoarseEquation, Lift, lift_of
from fevms.lod.iteration import Iteration, require_stopping_rule
from fevms.lod.local_green import LocalGreen
from fevms.lod.localized import LAYERS, concluded, condensed_cells
from fevms.lod.neighbourhoods import require_layers
from fevms.lod.norms import Norms
from fevms.lod.sources import Load, Source, Sources
from fevms.lod.stepping import LocalizedStepper, solutions
from fevms.parallel import failing_together
from fevms.projectors.projector import Projector
from fevms.time.events import Events
from fevms.time.loop import TimeLoop
from fevms.time.progress import Schedule


class Closure:
    """The coarse equation with u′ eliminated by a G′ that is cut off at patches of coarse cells.

    It keeps the values that the form's coefficients have now, and never factorizes the fine operator.
    Building it warns if ū would be far from Pu for a uniform source.

    Args:
        a: The operator, on the fine space, with dx and ds integrals.
        projector: One with a continuous coarse space. "quasi" localizes best, and "weighted" at a high
            contrast.
        layers: The layers of coarse cells around each cell that make up its patch.
        petsc_options: For the coarse solver.
        petsc_options_prefix: Its prefix in PETSc's options database.
    """

    def __init__(
        self,
        a: ufl.Form,
        projector: Projector,
        *,
        layers: int = LAYERS,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._layers = require_layers(layers)
        settings = self._condense(a, projector, petsc_options, petsc_options_prefix)
        load = self._norms.mass.apply(np.ones((self._nesting.dofs.layout.owned, 1)))
        self._equation, resolved, total = self._green.build(load, Lift(), settings, keep=False)
        if self._cells.levels.weak is None:  # else that source has no solution, and `solve` warns
            errors = self._estimator.errors(load, total, resolved, of_total=False)
            del self._estimator  # and with it the solutions of patches that it may have kept
            warn_if_poor(self._cells, self._layers, errors)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        a: ufl.Form,
        projector: Projector,
        *,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> Closure:
        """Read a saved closure on any number of ranks, if it is that of `a` and `projector`.

        Args:
            path: The file that `save` wrote.
            a: The operator that it was built for.
            projector: The projector that it was built for; the Dirichlet values may differ.
            petsc_options: For the coarse solver.
            petsc_options_prefix: Its prefix in PETSc's options database.
        """
        closure = cls.__new__(cls)
        settings = closure._condense(a, projector, petsc_options, petsc_options_prefix)
        closure._layers, pieces = closure_file.read(path, closure._cells)
        closure._equation = CoarseEquation(closure._cells, pieces, settings)
        return closure

    def save(self, path: str | PathLike[str]) -> None:
        """Write the closure to the file `path`, whole or not at all."""
        closure_file.write(path, self._layers, self._equation.tests.pieces, self._cells)

    @property
    def layers(self) -> int:
        """The size of the patches."""
        return self._layers

    def matrix(self) -> PETSc.Mat:
        """Return the sparse coarse matrix, with rows of the identity at Dirichlet unknowns."""
        layout = self._nesting.transfer.coarse.layout
        fixed = layout.start + np.flatnonzero(self._cells.functionals.boundary.coarse)
        rows, columns, values = triplets(self._equation.matrix.matrix)
        rows, columns = np.concatenate([rows, fixed]), np.concatenate([columns, fixed])
        return from_triplets(layout, layout, rows, columns, np.append(values, np.ones(len(fixed))))

    @overload
    def solve(self, source: Sequence[Source], *, tolerance: float | None = None) -> list[fem.Function]: ...
    @overload
    def solve(self, source: Source, *, tolerance: float | None = None) -> fem.Function: ...
    def solve(
        self, source: Source | Sequence[Source], *, tolerance: float | None = None
    ) -> fem.Function | list[fem.Function]:
        """Return ū for a source, or for each of a list of them.

        Args:
            source: f as a Function in the coarse space, which costs coarse work only, or a linear form
                on the fine space, which costs one pass over the fine cells.
            tolerance: If given, ū is that of `solution`, at its cost. So it is for an operator that is
                singular or nearly so, since u′ has a share in the mean.
        """
        if not isinstance(source, list | tuple):
            return self.solve([source], tolerance=tolerance)[0]
        if tolerance is not None or self._cells.levels.weak is not None:
            return [self.solution(each, tolerance=tolerance).resolved for each in source]
        results, sourceless = [], self._sourceless()
        for part in chunks(len(source), self._nesting.transfer.coarse.layout.size, 2**22):
            loads = np.hstack([self._sources.load(each).coarse for each in source[part]])
            results += to_functions(
                self._nesting.coarse, sourceless + self._equation.inverse.solve(loads), "resolved"
            )
        return results

    def solution(
        self, source: Source, *, tolerance: float | None = None, max_iterations: int | None = None
    ) -> Solution:
        """Return ū, u′ and their sum with estimated errors, as `fevms.solve` does with method="local".

        Args:
            source: As for `solve`.
            tolerance: The relative error of the total to iterate to. The first such call solves the patches
                again and keeps their solutions, for all later calls. Without it there is one pass, which
                warns if it is poor.
            max_iterations: The number of steps after which the iteration fails; 500 by default.
        """
        require_stopping_rule(tolerance, max_iterations)
        with report.recording() as account:
            load = self._cells.balanced(self._sources.fine(source))
            lift = lift_of(self._cells, self._lift)
            if tolerance is not None:
                self._green.keep()
            y, total = self._green.total(load, lift, self._equation)
            first = y + lift.projection, total
            return concluded(self._estimator, load, first, tolerance, max_iterations, account)

    def fine_scales(self, source: Source, resolved: fem.Function) -> fem.Function:
        """Return u′ ≈ G′(f − Lū) for a `source` and its ū, `resolved`, at about the cost of building."""
        coefficients, lift = self._nesting.coefficients(resolved), lift_of(self._cells, self._lift)
        total = self._green.total(self._sources.fine(source), lift, coefficients - lift.projection)[1]
        return to_function(self._nesting.fine, self._nesting.difference(total, coefficients), "unresolved")

    def truncation(self, source: Source, resolved: fem.Function, unresolved: fem.Function) -> float:
        """Return an estimate of ‖ū − Pu‖/‖ū‖ in L², from the residual of ū + u′."""
        if not isinstance(unresolved, fem.Function) or unresolved.function_space != self._nesting.fine:
            raise InputError("u′ must be a Function in the fine space, such as fine_scales returns")
        coefficients = self._nesting.coefficients(resolved)
        total = self._nesting.transfer.prolong(coefficients) + to_column(unresolved)
        load = self._cells.balanced(self._sources.fine(source))
        return self._estimator.errors(load, total, coefficients, of_total=False).resolved

    def evolve(
        self,
        initial: fem.Function,
        source: Source | None = None,
        *,
        end: float,
        steps: int | None = None,
        time_tolerance: float | None = None,
        times: Sequence[float] = (),
        events: Sequence[float | ufl.core.expr.Expr] = (),
        start: float = 0.0,
        mass: ufl.Form | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
    ) -> Iterator[Solution]:
        """Step ∂u/∂t + Lu = f at second order on the coarse space alone, and yield a Solution per step.

        A step has `time` and `resolved` at once. Its `total`, `unresolved`, `estimate` and `rate`, which is
        ∂u/∂t, cost passes over the fine cells, and are computed when all ranks first ask for one of them.

        Args:
            initial: u at the start, in the fine or the coarse space.
            source: As for `solve`. A form is assembled again only after its Constants or Functions change.
            end: The last time.
            steps: The number of equal steps.
            time_tolerance, times, events: As for `Evolution`.
            start: The first time.
            mass: The bilinear form of the time derivative; u·v dx by default.
            time: A Constant that is set to the time before each solve.
            update: Called with the time before each solve, to set sources and Dirichlet data.
        """
        schedule, nesting = Schedule(start, end, steps, time_tolerance, times=tuple(times)), self._nesting

        @contextmanager
        def at(now: float) -> Iterator[None]:
            if time is not None:
                time.value = now
            if update is not None:
                with failing_together(nesting.comm):
                    update(now)
            yield

        stepper = self._stepper(initial, source, mass, time, at, start, end)
        sources = [source, *events] if isinstance(source, ufl.Form) else events
        return solutions(TimeLoop(stepper, schedule, Events(sources, time, start, end, nesting.fine.mesh)))

    def _stepper(
        self,
        initial: fem.Function,
        source: Source | None,
        mass: ufl.Form | None,
        time: fem.Constant | None,
        at: Callable[[float], AbstractContextManager],
        start: float,
        end: float,
    ) -> LocalizedStepper:
        nesting = self._nesting
        if not (
            isinstance(initial, fem.Function) and initial.function_space in (nesting.fine, nesting.coarse)
        ):
            raise InputError("the initial state must be a Function in the fine or the coarse space")
        forms = [form for form in (self._form, mass) if isinstance(form, ufl.Form)]
        if time is not None and (
            not isinstance(time, fem.Constant) or any(time in f.constants() for f in forms)
        ):
            raise InputError(
                "time must be a dolfinx.fem.Constant that only the source and the Dirichlet data depend on: "
                "a closure serves one operator. Use fevms.Evolution for one that changes."
            )
        require_finite(initial.x.array, nesting.comm)
        values = to_column(initial)
        values = values if initial.function_space == nesting.fine else nesting.transfer.prolong(values)
        matrix = self._norms.mass if mass is None else nesting.cell_matrix(mass)
        present = self._sources.follow(source)

        def load_at(now: float) -> Load:
            with at(now):
                return present()

        return LocalizedStepper(self._green, self._equation, self._norms, matrix, values, load_at, start, end)

    def _condense(
        self, a: ufl.Form, projector: Projector, options: Options | None, prefix: str | None
    ) -> Settings:
        self._form, self._cells = a, condensed_cells(a, projector)
        self._nesting, self._norms = self._cells.nesting, Norms(self._cells)
        self._lift = Lift()
        self._from_lift: Array = np.zeros((self._nesting.transfer.coarse.layout.owned, 1))
        return Settings.of(options, prefix, self._nesting.refinement.dimension)

    @cached_property
    def _green(self) -> LocalGreen:
        return LocalGreen(self._cells, self._layers)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(Iteration(self._green, self._equation, self._norms))

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self._equation, self._norms.mass)

    def _sourceless(self) -> Array:
        """Return the ū of the Dirichlet data alone, which is kept until they change."""
        if (lift := lift_of(self._cells, self._lift)) is not self._lift:
            no_load = np.zeros((*self._cells.unknowns.shape, 1))
            self._lift, self._from_lift = lift, self._equation.solve(no_load, lift) + lift.projection
        return self._from_lift
