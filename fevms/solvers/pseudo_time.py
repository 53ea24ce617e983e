"""The last resort of a steady solve: implicit steps in a pseudo-time, ever longer, toward the steady state.

They get past what stops continuation in the data, such as a fold or a Jacobian that is singular at the guess.
"""

import numpy as np
import ufl
from dolfinx import fem

from fevms import report
from fevms.algebra.arrays import Array
from fevms.errors import InputError
from fevms.solvers.newton import Newton, Stalled
from fevms.solvers.residuals import assign
from fevms.time.stages import default_mass

_MOST_ATTEMPTS = 100
_ON_THE_WAY, _SETTLING = 1e-3, 1e-2
_BLOW_UP = 30  # by how much the steps may shrink again
_QUICK, _MOST_STEPS = 5, 12  # of Newton's method


def relax_to_steady_state(steady: Newton, guess: Array, tolerance: float) -> Array | None:
    """The solution of F(x) = 0, or None if the pseudo-time does not settle."""
    residual = steady.residual
    if not residual.functionals.fields.settled:
        return None
    mass = default_mass(residual.form, residual.functionals)
    rate, past = fem.Constant(residual.nesting.fine.mesh, 0.0), residual.u.copy()
    inertia = ufl.replace(mass, {mass.arguments()[1]: rate * (residual.u - past)})
    newton = Newton(residual.of_form(residual.form + inertia), _MOST_STEPS)
    x: Array = residual.unknowns.free_part(guess) + residual.values()
    try:
        rate.value = _first_rate(steady, mass, x)
    except InputError:  # F is not finite there
        return None

    least, last_change, growth = np.inf, 0.0, 8.0
    for _ in range(_MOST_ATTEMPTS):
        assign(past, residual.on_fine(x))
        newton.stale, newton.norms, newton.weighed = True, [], False
        try:
            found = newton.solve(x, _ON_THE_WAY)
        except Stalled:
            rate.value, growth = rate.value * 4, 1.2  # the length that failed is approached slowly
            if abs(rate.value) > _BLOW_UP * least:
                return None
            continue
        report.count("pseudo-time steps")
        x, change, least = found, newton.sizes.relative(found - x, found), min(least, abs(float(rate.value)))
        if change <= min(_SETTLING, last_change):
            try:
                steady.stale, steady.predicted = True, True
                return steady.solve(x, tolerance)
            except Stalled:
                pass
        rate.value = rate.value / growth ** (1 if len(newton.norms) <= _QUICK else 1 / 3)
        last_change, growth = change, min(8.0, 1.1 * growth)
    return None


def _first_rate(newton: Newton, mass: ufl.Form, x: Array) -> float:
    """One over the time in which F would change x by its own size, with the sign that makes F dissipate."""
    residual, sizes, nesting = newton.residual, newton.sizes, newton.residual.nesting
    assign(residual.u, fine := residual.on_fine(x))
    unknowns = residual.functionals.fine
    primary = unknowns.free_part(1.0 * ~unknowns.auxiliary[:, None])
    force = sizes.norm(primary * nesting.load(residual.form))
    size = float(sizes.largest([x], primary=True).max()) or 1.0
    rough = primary * np.random.default_rng(nesting.comm.rank).standard_normal(fine.shape)
    stiffness = nesting.comm.allreduce(float(np.vdot(rough, nesting.matrix(residual.jacobian).apply(rough))))
    return (-1 if stiffness < 0 else 1) * force / (size * sizes.norm(nesting.matrix(mass).apply(primary)))
