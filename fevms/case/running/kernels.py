"""The kernels g′(·, s) that a case asks for."""

from dolfinx import fem

import fevms
from fevms.algebra.assembly import to_functions
from fevms.algebra.options import Options
from fevms.case.running.problem import Problem
from fevms.case.running.stepping import CoarseStepping, FineStepping
from fevms.equations import Forms
from fevms.green.green import FineScaleGreen, kernel_columns
from fevms.vms.iterative import FixedPoint


def kernels_of(
    problem: Problem, forms: Forms, stepping: FineStepping | CoarseStepping | None, options: Options
) -> list[fem.Function]:
    """Those of the whole operator about the resolved state, for each source and in a flow each direction."""
    solver, sources, scales = problem.case.solver, problem.case.output.kernels, forms.scales
    if stepping is not None:
        green = stepping.green(options)
    elif not forms.linear:
        green = fevms.ClosureTerm(forms.F, forms.u, forms.P).green(petsc_options=options)
    elif solver.method in ("direct", "local") or problem.is_flow:
        green = FineScaleGreen(forms.a, forms.P, petsc_options=options)
    else:  # through the G′ of diffusion, like the solution
        steps = solver.max_iterations if solver.method == "gmres" else None
        iteration = FixedPoint(forms.a, forms.P, solver.tolerance, steps, options, None)
        blocks = kernel_columns(scales.nesting, iteration.fine_scale_response, sources)
        return [kernel for block in blocks for kernel in to_functions(scales.fine, block, "kernel")]
    if not problem.is_flow:
        return green.kernels(sources)
    by_axis = [green.kernels(sources, component=axis) for axis in range(problem.dimension)]
    return [kernel for of_source in zip(*by_axis, strict=True) for kernel in of_source]
