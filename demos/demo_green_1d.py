"""The fine-scale Green's function of −u″ = f, piece by piece.

With u(0) = u(1) = 0 the Green's function is g(x, s) = min(x, s)(1 − max(x, s)). For a projector with
dual functionals μ, the fine-scale Green's operator is

    G′ = G − Gμᵀ (μGμᵀ)⁻¹ μG.

An H¹₀ dual acts as v ↦ ∫μᵢ′v′, so Gμᵢ = μᵢG = μᵢ and Gμᵀ(μGμᵀ)⁻¹ is the nodal basis. ∂g/∂x jumps at
x = s, and a quadrature that is not split there gets μG wrong. For L², Gμᵀ(μGμᵀ)⁻¹ is continuous: it is
not the edge basis, but its projection is. The H¹₀ kernel g′ vanishes outside the cell of the source, and
for p = 1 it is the element Green's function.

The pieces come from g by quadrature. A finite-element G′, which never sees g, must give the same g′.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from reporting import Report, cell_points

import fevms
from fevms import closed_form

CELLS = 2
P_PIECES = 3
P_BASIS = {"h10": 2, "l2": 3}
P_KERNEL = 2
UNSPLIT_POINTS = 8
# With sources at fine vertices, g′ is a piecewise polynomial that this fine space holds exactly.
REFINE, FINE_DEGREE = 5, 8

report = Report("green_1d", __doc__, serial=True)
line = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
vertices = np.linspace(0, 1, CELLS + 1)
x = cell_points(vertices, 200)
NAMES = {"h10": "H¹₀", "l2": "L²"}


def degree(name, p):
    return p if name == "h10" else p - 1


def by_quadrature(name, p):
    return closed_form.IntervalFineScaleGreen(vertices, degree(name, p), projector=name)


def by_finite_elements(name, p):
    scales = fevms.Scales(fevms.coarse_space(line, name, degree(name, p)), refine=REFINE, degree=FINE_DEGREE)
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    return fevms.FineScaleGreen(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fevms.Projector(scales, name))


def curves(values):
    return {f"i = {i + 1}": (x, values[..., i]) for i in range(values.shape[-1])}


# Gμᵀ and μG.
h10, l2 = by_quadrature("h10", P_PIECES), by_quadrature("l2", P_PIECES)
report.error("h10: mu G - mu, split quadrature", h10.mu_g(x), h10.duals(x))
report.error("h10: mu G - mu, plain quadrature", h10.mu_g(x, unsplit_points=UNSPLIT_POINTS), h10.duals(x))
# On each cell Gμᵢ is a polynomial, which must solve the equation with the source μᵢ.
fits = [[np.polynomial.Legendre.fit(row, y, P_PIECES + 1) for y in l2.g_mu(row).T] for row in x]
sources = [[-fit.deriv(2)(row) for fit in cell] for row, cell in zip(x, fits, strict=True)]
report.error("l2: -(G mu)'' - mu", np.swapaxes(sources, 1, 2), l2.duals(x))
densities = [h10.fine_scale_terms(x, lambda s, i=i: h10.duals(s)[:, i])[0] for i in range(h10.dim)]
panels = {
    f"Gμᵢ = μᵢ for H¹₀, p = {P_PIECES}": curves(h10.g_mu(x)),
    "∫gμᵢ ds, the H¹₀ duals as densities": curves(np.stack(densities, axis=-1)),
    f"Gμᵢ for L², p = {P_PIECES}": curves(l2.g_mu(x)),
}
report.lines("g_mu", panels, columns=3, coarse_mesh=line)

with report.figure("mu_g", 1, 2) as axes:
    for ax, name, green in zip(axes, NAMES.values(), (h10, l2), strict=True):
        s = x.ravel()
        split = ax.plot(s, green.mu_g(s))
        ax.set_prop_cycle(None)
        plain = ax.plot(s, green.mu_g(s, unsplit_points=UNSPLIT_POINTS), ":")
        ax.set(title=f"μᵢG for {name}, p = {P_PIECES}", xlabel="s")
    labels = ["quadrature split at x = s", f"plain quadrature, {UNSPLIT_POINTS} points a cell"]
    ax.figure.legend([split[0], plain[0]], labels, loc="outside lower center", ncols=2, frameon=False)

# Gμᵀ(μGμᵀ)⁻¹ beside the basis.
panels = {}
for name, p in P_BASIS.items():
    green = by_quadrature(name, p)

    def lifted(points, green=green):
        return green.g_mu(points) @ np.linalg.inv(green.mu_g_mu)

    panels[f"{'nodal' if name == 'h10' else 'edge'} basis, p = {p}"] = curves(green.basis(x))
    panels[f"Gμᵀ(μGμᵀ)⁻¹ for {NAMES[name]}"] = curves(lifted(x))
    projected = np.array([green.project(lambda s, i=i: lifted(s)[..., i]) for i in range(green.dim)])
    report.error(f"{name}: P G mu (mu G mu)^-1 - basis", projected, np.eye(green.dim))
    if name == "h10":
        report.error("h10: G mu (mu G mu)^-1 - basis", lifted(x), green.basis(x))
report.lines("beside_basis", panels, coarse_mesh=line)

# The kernels, by both routes.
s = np.linspace(0, 1, CELLS * 2**REFINE + 1)
kernels = {}
for name, p in dict.fromkeys([("h10", 1), ("h10", P_KERNEL), ("l2", P_KERNEL)]):
    kernels[name, p] = by_finite_elements(name, p).kernel_values(s, s)
    exact = by_quadrature(name, p).kernel(s[:, None], s)
    report.error(f"{name}, p {p}: finite-element g' - closed form", kernels[name, p], exact)
element = closed_form.element_green(s[:, None], s, vertices)
report.error("h10, p 1: g' - element Green's function", kernels["h10", 1], element)
report.error(f"h10, p {P_KERNEL}: g' outside the source's cell", kernels["h10", P_KERNEL][element == 0], 0)

surfaces = {"g": closed_form.interval_green(s[:, None], s)}
surfaces |= {f"g′ for {NAMES[name]}, p = {P_KERNEL}": kernels[name, P_KERNEL] for name in NAMES}
report.surfaces("kernels", s, surfaces, vertices=vertices)
surfaces = {"element Green's function": element}
surfaces |= {f"g′ for H¹₀, p = {p}": kernels["h10", p] for p in (1, P_KERNEL)}
report.surfaces("element_kernels", s, surfaces, vertices=vertices)
