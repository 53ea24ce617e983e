"""The kernels g′(·, s) of an equation's whole operator, about its resolved state."""

from collections.abc import Sequence

from dolfinx import fem

import fevms
from fevms.algebra.assembly import to_functions
from fevms.algebra.options import Options, Settings
from fevms.equations.forms import Forms
from fevms.green.green import FineScaleGreen, kernel_columns
from fevms.solvers.iterative import FixedPoint

type Sources = Sequence[Sequence[float]]


def steady_green(forms: Forms, options: Options) -> FineScaleGreen:
    """G′ about the projection of the solution in `forms.u`."""
    if forms.linear:
        return FineScaleGreen(forms.a, forms.P, petsc_options=options)
    return fevms.ClosureTerm(forms.F, forms.u, forms.P).green(petsc_options=options)


def kernels_of(forms: Forms, green: FineScaleGreen, sources: Sources) -> list[fem.Function]:
    """One for each source and, where u is a vector, each direction of force."""
    if not (shape := forms.terms.of(forms.u).ufl_shape):
        return green.kernels(sources)
    by_axis = [green.kernels(sources, component=axis) for axis in range(shape[0])]
    return [kernel for of_source in zip(*by_axis, strict=True) for kernel in of_source]


def iterated_kernels(
    forms: Forms, sources: Sources, tolerance: float | None, steps: int | None, options: Options
) -> list[fem.Function]:
    """Those of linear transport, by GMRES through the G′ of diffusion."""
    iteration = FixedPoint(forms.a, forms.P, tolerance, steps, Settings.of(options, None))
    blocks = kernel_columns(forms.scales.nesting, iteration.fine_scale_response, sources)
    return [kernel for block in blocks for kernel in to_functions(forms.scales.fine, block, "kernel")]
