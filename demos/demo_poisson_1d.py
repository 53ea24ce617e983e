"""The fine scales of a Poisson solution, from G′ and the coarse residual.

−u″ = f on (0, 1), with u = sin 2πx. Given its H¹₀ or L² projection ū = Pu and the residual
Rū = f − Lū, what the projection misses is

    u′ = G′Rū = GRū − Gμᵀ(μGμᵀ)⁻¹μGRū.

Rū has point sources where ū has kinks, and dipoles where it jumps. With them GRū = u − ū already, and
the second term is zero, as μ(u − Pu) = 0. It does work only when ū is not Pu, or when the residual is
taken inside the cells alone. That shortcut gives the same u′ for H¹₀, but a wrong one for L².
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, cell_points

import fevms
from fevms import closed_form

CELLS = 5
P_VALUES = (1, 2)
WAVENUMBER = 2 * np.pi
REFINE, FINE_DEGREE = 2, 8

report = Report("poisson_1d", __doc__, serial=True)
line = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
vertices = np.linspace(0, 1, CELLS + 1)
x = cell_points(vertices)


def exact(x):
    return np.sin(WAVENUMBER * x)


def source(x):
    return WAVENUMBER**2 * exact(x)


for p in P_VALUES:
    projections, fine_scales, terms = {"exact": (x, exact(x))}, {}, {}
    for name, symbol, degree in (("h10", "H¹₀", p), ("l2", "L²", p - 1)):
        scales = fevms.Scales(fevms.coarse_space(line, name, degree), refine=REFINE, degree=FINE_DEGREE)
        projector = fevms.Projector(scales, name)
        u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
        f = fem.Function(scales.fine)
        f.interpolate(lambda x: source(x[0]))
        green = fevms.FineScaleGreen(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, projector)

        # The H¹₀ projection needs only f.
        resolved = projector.from_source(f) if name == "h10" else projector(lambda x: exact(x[0]))
        unresolved = green.fine_scales(f * v * ufl.dx, resolved)

        # The closed-form route gives the exact Pu, and each term on its own.
        closed = closed_form.IntervalFineScaleGreen(vertices, degree, projector=name)
        coefficients = closed.project(exact)
        projected = closed.basis(x) @ coefficients
        missed = exact(x) - projected
        case = f"{name}, p {p}"
        report.error(f"{case}: resolved - Pu", fevms.evaluate(resolved, x.ravel()), projected.ravel())
        report.error(f"{case}: u' - (u - Pu)", fevms.evaluate(unresolved, x.ravel()), missed.ravel())
        projections[f"{symbol} projection"] = resolved
        fine_scales[f"u′ for {symbol}"] = {"u − Pu": (x, missed), "G′Rū": unresolved}

        for cellwise, residual in ((False, "whole residual"), (True, "residual inside the cells")):
            first, second = closed.fine_scale_terms(x, source, coefficients, cellwise=cellwise)
            report.error(f"{case}, {residual}: terms - (u - Pu)", first - second, missed)
            if not cellwise:
                report.error(f"{case}, {residual}: second term", second, 0)
            terms[f"{symbol}, p = {p}, {residual}"] = {
                "u − Pu": (x, missed),
                "first term": (x, first),
                "second term": (x, second),
            }
    panels = {f"u and its projections, p = {p}": projections, **fine_scales}
    report.lines(f"scales_p{p}", panels, columns=3, coarse_mesh=line)
    report.lines(f"terms_p{p}", terms, coarse_mesh=line)
