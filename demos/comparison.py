"""Plain Galerkin and SUPG beside ū, for the two advection demos."""

import ufl
from reporting import distance

import fevms


def compare(report, a, L, projector, resolved, *, tau, velocity, source):
    """Print how far each coarse solution is from Pu and from u, and return them and u by title.

    SUPG adds (τ c·∇v, c·∇u − f) on each cell. The diffusion is left out of this residual, as is usual
    for degree 1.
    """
    scales = projector.scales
    u, v = ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    upwind = scales.to_fine(tau) * ufl.dot(velocity, ufl.grad(v))
    a_supg = a + upwind * ufl.dot(velocity, ufl.grad(u)) * ufl.dx
    L_supg = L + upwind * source * ufl.dx
    plain, supg = fevms.galerkin(a, L, projector), fevms.galerkin(a_supg, L_supg, projector)

    reference = fevms.solve(a, L, projector)
    for name, solution in (("Galerkin", plain), ("SUPG", supg), ("resolved", resolved)):
        report.value(f"{name}: relative L2 distance from Pu", distance(scales, solution, reference.resolved))
        report.value(f"{name}: relative L2 distance from fine u", distance(scales, solution, reference.total))
    return {"plain Galerkin": plain, "SUPG": supg, "ū": resolved, "fine u": reference.total}
