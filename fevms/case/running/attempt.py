"""Solves a problem on one fine space."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_functions
from fevms.case.model import Shape
from fevms.case.running.coefficients import survey
from fevms.case.running.cost import Cost
from fevms.case.running.forms import FormBuilder
from fevms.case.running.jumps import cut_fractions
from fevms.case.running.problem import Problem, blaming
from fevms.errors import SingularError, SolverError
from fevms.green.green import FineScaleGreen, kernel_columns
from fevms.projectors.projector import Projector
from fevms.scales.points import evaluate
from fevms.scales.scales import Scales
from fevms.vms.galerkin import galerkin
from fevms.vms.iterative import FixedPoint
from fevms.vms.solve import solve

_ROUND_OFF = (
    "round-off leaves fewer than five digits on this fine space. Use a coarser one, with a lower refine or "
    "degree or a higher tolerance, or lower the contrast in the coefficients."
)
_NOT_UNIQUE = (
    "the problem seems to have no unique solution. Give every separate part of the mesh a Dirichlet or Robin "
    "condition, and check a negative reaction for resonance."
)

type Stage = Callable[[str], AbstractContextManager[None]]


@dataclass(frozen=True)
class FineSpace:
    """The arguments of Scales."""

    refine: int
    degree: int
    grading: tuple[tuple[int, int], ...] | None = None


class Attempt:
    """The solution on one fine space, and on request its kernels and the plain Galerkin solution.

    Args:
        stage: Wraps each named piece of work.
    """

    def __init__(self, problem: Problem, space: FineSpace, cost: Cost, stage: Stage) -> None:
        self.problem, self.space, self._stage = problem, space, stage
        case, name = problem.case, problem.case.coarse.projector
        self.fine_options = cost.fine_options()
        with stage("fine space"), blaming(case, "fine"):
            self.scales = Scales(
                problem.coarse, refine=space.refine, degree=space.degree, grading=space.grading
            )
            self.survey = survey(problem, self.scales.nesting.refinement, space.degree)
            self.cut_fractions = cut_fractions(problem, self.scales.nesting.refinement)
            self.builder = FormBuilder(problem, self.scales)
            self._forms = (
                self.builder.mixed(self.survey.diffusion) if name == "mixed" else self.builder.primal()
            )
        with stage("projector"), self._explained():
            operator = self._forms.a if name == "energy" else None
            self._projector = Projector(
                self.scales,
                name,
                bcs=self._forms.bcs,
                operator=operator,
                petsc_options=case.solver.petsc_options,
            )
        solver = case.solver
        with stage("solve"), self._explained():
            self.solution = solve(
                self._forms.a,
                self._forms.L,
                self._projector,
                method=solver.method,
                layers=solver.layers if solver.method == "local" else None,
                weight=solver.weight,
                tolerance=solver.tolerance,
                max_iterations=solver.max_iterations,
                petsc_options=self.fine_options,
            )
        self.resolved, self.total = scalar_part(self.solution.resolved), scalar_part(self.solution.total)

    @property
    def unknowns(self) -> int:
        """The size of the fine space."""
        return self.scales.nesting.dofs.layout.size

    @cached_property
    def galerkin(self) -> fem.Function | None:
        """The plain coarse solution, or None if its system is singular."""
        options = self.problem.case.solver.petsc_options
        with self._stage("galerkin"):
            try:
                return scalar_part(
                    galerkin(self._forms.a, self._forms.L, self._projector, petsc_options=options)
                )
            except SingularError:
                return None

    @cached_property
    def kernels(self) -> list[fem.Function]:
        """g′(·, s) of the whole operator for each source."""
        solver, sources = self.problem.case.solver, self.problem.case.output.kernels
        if not sources:
            return []
        a, nesting = self._forms.a, self.scales.nesting
        with self._stage("kernels"), blaming(self.problem.case, "output.kernels"):
            if solver.method in ("direct", "local"):
                found = FineScaleGreen(a, self._projector, petsc_options=self.fine_options).kernels(sources)
            else:
                steps = solver.max_iterations if solver.method == "gmres" else None
                iteration = FixedPoint(a, self._projector, solver.tolerance, steps, self.fine_options, None)
                blocks = kernel_columns(nesting, iteration.fine_scale_response, sources)
                found = [kernel for block in blocks for kernel in to_functions(nesting.fine, block, "kernel")]
            return [scalar_part(kernel) for kernel in found]

    def at_probes(self, functions: list[fem.Function]) -> Array:
        """The values of scalar functions of one mesh, shape (functions, probes)."""
        probes = np.array(self.problem.case.output.probes).reshape(-1, self.problem.dimension)
        if not functions or not len(probes):
            return np.zeros((len(functions), len(probes)))
        if functions[0].function_space != self.scales.fine:
            return np.array([evaluate(function, probes) for function in functions])
        matrix = self.scales.nesting.at_points(probes)
        return np.array([matrix.apply(to_column(function))[:, 0, 0] for function in functions])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        case = self.problem.case
        try:
            with blaming(case, "solver" if case.solver.petsc_options else "equation"):
                yield
        except SingularError as error:
            # The survey has found the constants pinned, which settles it for one piece without resonance.
            if isinstance(case.mesh, Shape) and not self.survey.negative_reaction:
                raise SolverError(f"{case.path}: fine: {_ROUND_OFF}") from error
            raise case.error("boundary", f"{_NOT_UNIQUE} If it has one, {_ROUND_OFF}") from error


def scalar_part(function: fem.Function) -> fem.Function:
    """u itself, without the flux that a mixed space holds beside it."""
    return function.sub(1).collapse() if function.ufl_element().is_mixed else function
