"""The operators of the cases in cases/, as UFL forms, and the best LU options found for them."""

import ufl

TUNED_LU = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}


def operator(name, space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x, y = ufl.SpatialCoordinate(space.mesh)
    diffusion = ufl.inner(ufl.grad(u), ufl.grad(v))
    if name == "rough":
        return (1.05 + ufl.sin(50 * ufl.pi * x) * ufl.sin(46 * ufl.pi * y)) * diffusion * ufl.dx
    if name == "variable":
        return (0.01 * (1 + x * y) * diffusion + ((1 + y) * u.dx(0) + (0.5 - x) * u.dx(1)) * v) * ufl.dx
    return (0.01 * diffusion + (u.dx(0) + 0.5 * u.dx(1)) * v) * ufl.dx
