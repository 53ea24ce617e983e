"""Plain Galerkin and SUPG beside ū, for the two advection demos."""

import ufl
from dolfinx import fem
from reporting import distance

import fevms


def textbook_tau(scales, velocity, diffusion):
    """h(coth α − 1/α)/(2|c|) with α = |c|h/(2ν), and h the longest edge of the coarse cell."""
    coarse = scales.coarse.mesh
    h = fem.Function(fem.functionspace(coarse, ("DG", 0)))
    corners = coarse.geometry.x[coarse.geometry.dofmaps[0][:, :3]]
    sides = ((corners - corners[:, [1, 2, 0]]) ** 2).sum(axis=2) ** 0.5
    is_triangle = coarse.topology.cell_name() == "triangle"
    h.x.array[h.function_space.dofmap.list[:, 0]] = sides.max(axis=1) if is_triangle else sides[:, 0]
    h, speed = scales.to_fine(h), ufl.sqrt(ufl.dot(velocity, velocity))
    alpha = speed * h / (2 * diffusion)
    return h / (2 * speed) * (1 / ufl.tanh(alpha) - 1 / alpha)


def compare(report, a, L, projector, resolved, *, tau, velocity, diffusion, source):
    """Print how far each coarse solution is from Pu and from u, and return them and u by title.

    SUPG adds (τ c·∇v, c·∇u − f) on each cell. The diffusion is left out of this residual, as is usual
    for degree 1.
    """
    scales = projector.scales
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)

    def supg(parameter):
        upwind, dx = parameter * ufl.dot(velocity, ufl.grad(v)), ufl.dx(degree=6)
        streamline = upwind * ufl.dot(velocity, ufl.grad(u)) * dx
        return fevms.galerkin(a + streamline, L + upwind * source * dx, projector)

    solutions = {
        "Galerkin": fevms.galerkin(a, L, projector),
        "SUPG": supg(scales.to_fine(tau)),
        "textbook tau": supg(textbook_tau(scales, velocity, diffusion)),
        "resolved": resolved,
    }
    reference = fevms.solve(a, L, projector)
    for name, solution in solutions.items():
        report.value(f"{name}: relative L2 distance from Pu", distance(scales, solution, reference.resolved))
        report.value(f"{name}: relative L2 distance from fine u", distance(scales, solution, reference.total))
    return {
        "plain Galerkin": solutions["Galerkin"],
        "SUPG": solutions["SUPG"],
        "ū": resolved,
        "fine u": reference.total,
    }
