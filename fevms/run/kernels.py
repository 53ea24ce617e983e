"""The kernels g′(·, s) of a case's whole operator, about its resolved state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dolfinx import fem

import fevms
from fevms.algebra.assembly import to_functions
from fevms.algebra.options import Options, Settings
from fevms.case.model import Case
from fevms.equations import Forms
from fevms.equations.fields import FineField
from fevms.green.green import kernel_columns
from fevms.solvers.iterative import FixedPoint


class PointResponse(NamedTuple):
    """The response of all fields to a point source in one of them.

    Attributes:
        source: The index of the point among the case's.
        axis: The direction of the source, "x", "y" or "z", in a vector field; otherwise empty.
    """

    field: FineField
    source: int
    axis: str
    function: fem.Function


def kernels_of(
    case: Case, forms: Forms, evolution: fevms.Evolution | None, options: Options
) -> list[PointResponse]:
    """Return the kernels by field, then by source, then by direction."""
    solve, kernels = _solver(case, forms, evolution, options), []
    for field in (forms.fields[member.name] for member in case.members):
        by_axis = [solve(component=component) for component in field.components]
        for source, functions in enumerate(zip(*by_axis, strict=True)):
            axes = "xyz" if field.shape else [""]
            kernels += [
                PointResponse(field, source, axis, each) for axis, each in zip(axes, functions, strict=False)
            ]
    return kernels


def _solver(
    case: Case, forms: Forms, evolution: fevms.Evolution | None, options: Options
) -> Callable[..., list[fem.Function]]:
    solver, sources = case.solver, case.output.kernels
    if evolution is not None:
        green = evolution.green(petsc_options=options)
    elif not forms.linear:
        green = fevms.ClosureTerm(forms.F, forms.u, forms.P).green(petsc_options=options)
    elif solver.method in ("direct", "local") or len(case.roles) > 1:
        green = fevms.FineScaleGreen(forms.a, forms.P, petsc_options=options)
    else:  # by GMRES through the G′ of diffusion, as the case itself was solved
        steps = solver.max_iterations if solver.method == "gmres" else None
        iteration = FixedPoint(forms.a, forms.P, solver.tolerance, steps, Settings.of(options, None))

        def iterated(component: int) -> list[fem.Function]:
            blocks = kernel_columns(forms.scales.nesting, iteration.fine_scale_response, sources, component)
            return [kernel for block in blocks for kernel in to_functions(forms.scales.fine, block, "kernel")]

        return iterated
    return partial(green.kernels, sources)
