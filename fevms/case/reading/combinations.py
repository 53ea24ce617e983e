"""Refuses entries that are each valid but mean nothing together."""

from collections.abc import Iterator

from fevms.case.expressions.expression import Expression
from fevms.case.expressions.tree import SOLUTION, TIME
from fevms.case.model import Case, CellData, Equation, Flow
from fevms.case.reading.settings import listed
from fevms.case.spelling import shorten
from fevms.projectors.registry import PROJECTORS

type _Faults = Iterator[tuple[str, str]]


def check_combinations(case: Case) -> None:
    for faults in (_variables, _equation, _solver):
        for key, message in faults(case):
            raise case.error(key, message)


def idle_entries(case: Case) -> Iterator[str]:
    """Warnings about what the file states to no effect."""
    used = frozenset().union(*(expression.variables for _, expression in case.expressions()))
    for data in case.data:
        if data.name not in used:
            yield f"{data.key} has no effect: no expression uses it, or a constant has the same name."
    if case.equation.initial is not None and case.time is None and not case.nonlinear:
        yield f"{case.equation.initial.key} has no effect on a steady linear problem. Add [time] to use it."


def _variables(case: Case) -> _Faults:
    for key, expression in case.expressions():
        if TIME in expression.variables and case.time is None:
            remedy = "Add [time] with end and steps, or define t in [constants]"
            yield key, f"{_uses(expression, 'the time t')}, but the case is steady. {remedy}."
    for key, expression in _without_solution(case):
        if SOLUTION in expression.variables:
            remedy = "Use it only in the coefficients of [equation], in neumann and in robin"
            yield key, f"{_uses(expression, 'the solution u')}, which cannot stand here. {remedy}."
    by_cell = {data.name for data in case.data if isinstance(data, CellData)}
    for entry in case.boundaries:
        if entry.where is not None and entry.where.variables:
            name = min(entry.where.variables)
            yield f"{entry.key}.where", f"{_uses(entry.where, name)}. Choose facets by x, y and z alone."
        for value in entry.values if entry.kind in ("dirichlet", "velocity") else ():
            for name in sorted(value.variables & by_cell):
                fault = f"{_uses(value, f'the cell data {name}')}, which has no one value where cells meet"
                yield entry.value_key, f"{fault}. Give a formula, or data on a grid."
    for well in case.wells:
        if well.rate.dimension or well.rate.variables - {TIME}:
            yield f"{well.key}.rate", "a rate can vary only in time. Give a number or a formula in t."


def _uses(expression: Expression, what: str) -> str:
    return f'"{shorten(expression.text)}" uses {what}'


def _without_solution(case: Case) -> Iterator[tuple[str, Expression]]:
    if isinstance(case.equation, Flow):
        yield from case.expressions()
        return
    for known in (case.equation.exact, case.equation.initial):
        for key, tensor in known.tensors() if known else ():
            yield key, tensor.entries[0]
    yield from ((entry.value_key, entry.value) for entry in case.boundaries if entry.kind == "dirichlet")


def _equation(case: Case) -> _Faults:
    flow = isinstance(case.equation, Flow)
    if flow and case.wells:
        yield "well", "an incompressible flow has no sources. Remove it, or give an inflow on the boundary."
    if flow and case.output.fluxes:
        yield "output.fluxes", "these belong to [equation]. For a flow, ask for forces."
    if not flow and case.output.forces:
        yield "output.forces", "these belong to [flow]. For [equation], ask for fluxes."
    if case.time is not None and case.coarse.tolerance is not None:
        yield "coarse.tolerance", "the coarse mesh is adapted to steady problems only. Remove it, or [time]."
    if case.output.samples and not PROJECTORS[case.coarse.projector].continuous:
        yield "output.samples", f"the closure term {_needs_continuity(case)}"


def _needs_continuity(case: Case) -> str:
    names = [name for name, p in PROJECTORS.items() if p.continuous and "transport" in p.equations]
    return (
        f"needs a continuous coarse space, and that of {case.coarse.projector} is not. "
        f"Set projector = {listed(names)}."
    )


def _solver(case: Case) -> _Faults:
    solver, remedy = case.solver, 'Set method = "direct" or "gmres".'
    if solver.method in ("local", "relaxation") and case.nonlinear:
        yield "solver.method", f"{solver.method} solves linear problems only, and this one is not. {remedy}"
    if solver.method == "relaxation" and case.time is not None:
        yield "solver.method", f"relaxation solves steady problems only. {remedy}"
    if solver.method == "local":
        if not PROJECTORS[case.coarse.projector].continuous:
            yield "solver.method", f"local {_needs_continuity(case)}"
        for key in _operator_in_time(case):
            yield "solver.method", f"local builds one closure for all steps, but {key} uses t. {remedy}"
        if solver.max_iterations is not None and solver.tolerance is None:
            yield "solver.max_iterations", "local iterates only to a tolerance. Give one, or remove this."
    if solver.method == "direct" and not case.nonlinear:
        for name in ("tolerance", "max_iterations"):
            if getattr(solver, name) is not None:
                others = listed(("gmres", "relaxation", "local"))
                fault = "the direct method does not use it on a linear problem"
                yield f"solver.{name}", f"{fault}. Remove it, or set method = {others}."


def _operator_in_time(case: Case) -> Iterator[str]:
    equation = case.equation
    if isinstance(equation, Equation):
        terms = [equation.diffusion, equation.velocity, equation.reaction]
    else:
        terms = [equation.viscosity]
    yield from (term.key for term in terms if term is not None and TIME in term.variables)
    for entry in case.boundaries:
        if entry.coefficient is not None and TIME in entry.coefficient.variables:
            yield f"{entry.key}.robin.coefficient"
