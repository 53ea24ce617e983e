"""The fine-scale Green's operator on an interval, from the closed-form kernel and quadrature."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fevms.bases import polynomials
from fevms.bases.polynomials import Array, whole_number
from fevms.closed_form import inputs, quadrature
from fevms.closed_form.coarse import IntervalSpace
from fevms.closed_form.inputs import ScalarFunction
from fevms.closed_form.interval import unit_green, unit_green_slope
from fevms.errors import InputError


class IntervalFineScaleGreen:
    """G′ = G − Gμᵀ(μGμᵀ)⁻¹μG for Lu = −νu″ + cu′ with u = 0 at both ends, with no fine mesh.

    For "h10" the coarse basis ψ is the nodal functions without the two at the ends, and μᵢ acts as
    v ↦ ∫μᵢ′v′. For "l2" it is the edge functions, and μᵢ acts as v ↦ ∫μᵢv. Both are numbered from left
    to right. Where a result jumps at a vertex, its value there is the one from the right.
    A source is a number or a vectorized function.

    Args:
        vertices: The ends of the coarse cells, in rising order.
        degree: The polynomial degree of ū.
        projector: "h10" or "l2".
        diffusion: ν.
        velocity: c, of either sign.

    Attributes:
        dim: The number n of coarse functions.
        mu_g_mu: μGμᵀ, of shape (n, n).
    """

    def __init__(
        self,
        vertices: ArrayLike,
        degree: int,
        *,
        projector: Literal["h10", "l2"] = "h10",
        diffusion: float = 1.0,
        velocity: float = 0.0,
    ) -> None:
        self._space = space = IntervalSpace(vertices, degree, projector)
        self._nu, self._rate = inputs.constants(diffusion, velocity)
        self._ends = float(space.vertices[0]), float(space.vertices[-1])
        self._to_duals = np.linalg.inv(space.gram)
        self.dim: int = space.dim

        points, weights = self._outer_rule(space.vertices)
        weighted = weights * np.moveaxis(self.g_mu(points), -1, 0)
        self.mu_g_mu: Array = self._to_duals @ space.pair(points, weighted, self.g_mu(space.vertices).T).T

    def basis(self, x: ArrayLike) -> Array:
        """Return ψᵢ(x), of shape (*x.shape, n), so that `basis(x) @ coefficients` is ū(x)."""
        return self._space.basis(inputs.inside("x", x, *self._ends))

    def duals(self, x: ArrayLike) -> Array:
        """Return μᵢ(x), of shape (*x.shape, n): ψ times the inverse coarse stiffness or mass matrix."""
        return self.basis(x) @ self._to_duals

    def project(self, u: ScalarFunction) -> Array:
        """Return the coefficients μu of Pu, of shape (n,), for a vectorized function u."""
        space = self._space
        points, weights = quadrature.composite(self._resolving(u), space.rule)
        weighted, at_vertices = weights * inputs.sample(u, points), inputs.sample(u, space.vertices)
        return space.pair(points, weighted[None], at_vertices[None])[0] @ self._to_duals

    def resolved(self, source: ScalarFunction) -> Array:
        """Return the coefficients μGf of the projected solution of Lu = f, of shape (n,), from f alone."""
        points, weights = self._outer_rule(self._resolving(source))
        return np.tensordot(weights * inputs.sample(source, points), self.mu_g(points), axes=2)

    def g_mu(self, x: ArrayLike) -> Array:
        """Return (Gμᵀ)(x) = μ(g(x, ·)), of shape (*x.shape, n)."""
        # g(x, s) is the kernel of the reversed flow with its arguments exchanged.
        return self._mu_of_kernel(inputs.inside("x", x, *self._ends), -self._rate)

    def mu_g(self, s: ArrayLike, *, unsplit_points: int | None = None) -> Array:
        """Return (μG)(s) = μ(g(·, s)), of shape (*s.shape, n).

        `unsplit_points` swaps the quadrature that is split at x = s for a plain Gauss–Lobatto rule with
        that many points in each cell. It misses the kink of g, and serves only for comparison.
        """
        s = inputs.inside("s", s, *self._ends)
        if unsplit_points is None:
            return self._mu_of_kernel(s, self._rate)
        rule = polynomials.lobatto_rule(whole_number("unsplit_points", unsplit_points, least=2))
        points, weights = quadrature.composite(self._space.vertices, rule)
        return self._mu_by_rule(s.ravel(), points, weights, self._rate).reshape(*s.shape, self.dim)

    def kernel(self, x: ArrayLike, s: ArrayLike) -> Array:
        """Return g′(x, s) = g(x, s) − (Gμᵀ)(x) (μGμᵀ)⁻¹ (μG)(s). The arrays x and s broadcast."""
        x, s = inputs.pairs(x, s, *self._ends)
        multipliers = np.linalg.solve(self.mu_g_mu, self.mu_g(s).reshape(s.size, self.dim).T)
        coarse = np.vecdot(self.g_mu(x), multipliers.T.reshape(*s.shape, self.dim))
        return unit_green(x, s, *self._ends, self._rate) / self._nu - coarse

    def fine_scales(
        self, x: ArrayLike, source: ScalarFunction, coefficients: ArrayLike | None = None
    ) -> Array:
        """Return u′(x) = G′(f − Lū), in the shape of x, where ū = ψ · coefficients is zero by default."""
        whole, coarse = self.fine_scale_terms(x, source, coefficients)
        return whole - coarse

    def fine_scale_terms(
        self,
        x: ArrayLike,
        source: ScalarFunction,
        coefficients: ArrayLike | None = None,
        *,
        cellwise: bool = False,
    ) -> tuple[Array, Array]:
        """Return Gr and Gμᵀ(μGμᵀ)⁻¹μGr at x, for r = f − Lū. The first less the second is u′.

        Lū includes its point sources and dipoles at the vertices, so that GLū = ū. `cellwise` leaves
        them out: for "h10" that changes both terms but not u′, while for "l2" it gives a wrong u′.
        """
        x, space = inputs.inside("x", x, *self._ends), self._space
        given = np.zeros(self.dim) if coefficients is None else inputs.finite("coefficients", coefficients)
        if given.shape != (self.dim,):
            raise InputError(f"coefficients have shape {given.shape}; give {self.dim}, from left to right.")

        def residual(s: Array) -> Array:
            slope, curvature = (space.expand(given, s, derivative=order) for order in (1, 2))
            return inputs.sample(source, s) + self._nu * (curvature - self._rate * slope)

        density, transposed = (residual, np.zeros(self.dim)) if cellwise else (source, given)
        multipliers = np.linalg.solve(self.mu_g_mu, self.resolved(density) - transposed)
        return self._green(x, density) - space.expand(transposed, x), self.g_mu(x) @ multipliers

    def _green(self, x: Array, source: ScalarFunction) -> Array:
        """Return ∫g(x, s)f(s) ds."""
        flat, values = x.ravel(), np.empty(x.size)
        for chunk, s, w in quadrature.split_at(flat, self._resolving(source), self._rate, self._space.rule):
            kernel = unit_green(flat[chunk, None, None], s, *self._ends, self._rate)
            values[chunk] = np.sum(w * kernel * inputs.sample(source, s), axis=(1, 2))
        return values.reshape(x.shape) / self._nu

    def _mu_of_kernel(self, s: Array, rate: float) -> Array:
        # A grid of pairs (x, s) repeats each coordinate many times.
        distinct, where = np.unique(s.ravel(), return_inverse=True)
        values = np.empty((len(distinct), self.dim))
        for chunk, x, w in quadrature.split_at(distinct, self._space.vertices, rate, self._space.rule):
            values[chunk] = self._mu_by_rule(distinct[chunk], x, w, rate)
        return values[where].reshape(*s.shape, self.dim)

    def _mu_by_rule(self, s: Array, points: Array, weights: Array, rate: float) -> Array:
        order = self._space.order
        kernel = (unit_green_slope if order else unit_green)(points, s[:, None, None], *self._ends, rate)
        return self._space.moments(points, weights * kernel, derivative=order) @ self._to_duals / self._nu

    def _resolving(self, field: ScalarFunction) -> Array:
        return quadrature.resolving(field, self._space.vertices, len(self._space.rule[0]))

    def _outer_rule(self, breaks: Array) -> quadrature.Rule:
        """Return a rule for integrands that hold Gμᵀ or μG, which have a layer at every vertex."""
        breaks = np.unique(quadrature.graded(self._space.vertices, breaks, self._rate))
        return quadrature.composite(breaks, self._space.rule)
