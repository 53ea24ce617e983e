"""Problems with known solutions, written as a user writes them for solve_to_tolerance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import WORLD, integral, unit_mesh

import fevms


@dataclass(frozen=True)
class Known:
    """−div(diffusion ∇u) + velocity·∇u + reaction u = f, with f and the boundary data of `exact`."""

    domain: Callable
    exact: Callable
    diffusion: object = 1.0
    velocity: tuple = (0.0, 0.0, 0.0)
    reaction: float = 0.0
    harmonic: bool = False
    projector: str = "h10"
    degree: int = 1

    def coarse(self):
        return fevms.coarse_space(self.domain(), self.projector, self.degree)

    def forms(self, scales):
        space, fine = scales.fine, scales.fine.mesh
        x, u, v = ufl.SpatialCoordinate(fine), ufl.TrialFunction(space), ufl.TestFunction(space)
        nu = self.diffusion(x) if callable(self.diffusion) else fem.Constant(fine, self.diffusion)
        c, r = fem.Constant(fine, self.velocity[: len(x)]), fem.Constant(fine, self.reaction)
        a = (
            nu * ufl.inner(ufl.grad(u), ufl.grad(v))
            + ufl.inner(ufl.grad(u) * c + r * u if u.ufl_shape else ufl.dot(c, ufl.grad(u)) + r * u, v)
        ) * ufl.dx
        w = self.exact(x)
        f = (
            fem.Constant(fine, 0.0)
            if self.harmonic
            else -ufl.div(nu * ufl.grad(w)) + ufl.dot(ufl.grad(w), c) + r * w
        )
        return (
            a,
            ufl.inner(f, v) * exact_dx(space),
            fevms.Projector(scales, self.projector, bcs=[held(space, w)]),
        )

    def error(self, total):
        """The relative L² error."""
        w = self.exact(ufl.SpatialCoordinate(total.function_space.mesh))
        u, dx = (
            ufl.split(total)[0] if total.ufl_element().is_mixed else total,
            exact_dx(total.function_space, 6),
        )
        return np.sqrt(integral(ufl.inner(u - w, u - w) * dx) / integral(ufl.inner(w, w) * dx))


class Shock(Known):
    """Burgers' equation with a source, from the exact boundary values and a straight line between."""

    def forms(self, scales):
        u, v = fem.Function(scales.fine), ufl.TestFunction(scales.fine)
        w, nu = self.exact(ufl.SpatialCoordinate(scales.fine.mesh)), self.diffusion
        f = -nu * ufl.div(ufl.grad(w)) + w * w.dx(0) + w
        F = (nu * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u * u.dx(0) + u - f) * v) * exact_dx(scales.fine)
        return F, u, fevms.Projector(scales, bcs=[held(scales.fine, w)])


class Flow(Known):
    """The Navier–Stokes equations without a force."""

    def forms(self, scales):
        space = scales.fine
        state, (v, q) = fem.Function(space), ufl.TestFunctions(space)
        u, p = ufl.split(state)
        F = (
            self.diffusion * ufl.inner(ufl.grad(u), ufl.grad(v))
            + ufl.dot(ufl.grad(u) * u, v)
            - p * ufl.div(v)
            - q * ufl.div(u)
        )
        bcs = [held(space.sub(0), self.exact(ufl.SpatialCoordinate(space.mesh)))]
        return F * ufl.dx, state, fevms.Projector(scales, "stokes", bcs=bcs)


def exact_dx(space, more=2):
    return ufl.dx(degree=2 * space.ufl_element().embedded_superdegree + more)


def held(space, values):
    """The condition that prescribes an expression on the whole boundary."""
    alone, topology = space.collapse()[0] if space.component() else space, space.mesh.topology
    data = fem.Function(alone)
    data.interpolate(fem.Expression(values, alone.element.interpolation_points))
    topology.create_connectivity(topology.dim - 1, topology.dim)
    walls = topology.dim - 1, mesh.exterior_facet_indices(topology)
    if space is alone:
        return fem.dirichletbc(data, fem.locate_dofs_topological(space, *walls))
    return fem.dirichletbc(data, fem.locate_dofs_topological((space, alone), *walls), space)


def centred(cell="triangle"):
    return mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [2, 2], mesh.CellType[cell])


def l_shape(cell="triangle"):
    square = centred(cell)
    return mesh.create_submesh(
        square,
        2,
        mesh.locate_entities(square, 2, lambda x: np.ones(x.shape[1], bool))[
            [
                not (x > 0 > y)
                for x, y, _ in mesh.compute_midpoints(
                    square, 2, np.arange(len(square.geometry.dofmaps[0]), dtype=np.int32)
                )
            ]
        ],
    )[0]


def arch():
    """The unit square, with its top raised to a parabola."""
    curved = fem.interpolate_geometry(
        unit_mesh("triangle", 4), fem.coordinate_element(mesh.CellType.triangle, 2)
    )
    x = curved.geometry.x
    x[:, 1] += x[:, 0] * (1 - x[:, 0]) * np.maximum(4 * x[:, 1] - 3, 0)
    return curved


def polar(x):
    """The radius, and the angle from 0 to 2π, with its cut in the fourth quadrant's first sliver."""
    angle = ufl.atan2(x[1], x[0])
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2), ufl.conditional(angle < -1e-9, angle + 2 * np.pi, angle)


def corner(x, power=2 / 3):
    r, angle = polar(x)
    return r**power * ufl.sin(power * angle)


def checkerboard(x, power=0.1, rho=np.pi / 4, sigma=-14.92256510455152):
    """Kellogg's solution, for a diffusion of 161.4476387975881 in the first and third quadrants."""
    r, angle = polar(x)
    factors = np.cos(power * np.array([np.pi / 2 - sigma, rho, sigma, np.pi / 2 - rho]))
    shifts = [np.pi / 2 - rho, np.pi - sigma, np.pi + rho, 1.5 * np.pi + sigma]
    pieces = [
        factor * ufl.cos(power * (angle - shift))
        for factor, shift in zip(factors.tolist(), shifts, strict=True)
    ]
    value = pieces[3]
    for quadrant in (2, 1, 0):
        value = ufl.conditional(angle < (quadrant + 1) * np.pi / 2, pieces[quadrant], value)
    return r**power * value


def layers(width):
    return lambda x: ufl.product([each - ufl.exp((each - 1) / width) for each in x])


def front(width):
    return lambda x: ufl.tanh((ufl.sqrt((x[0] + 0.2) ** 2 + (x[1] + 0.1) ** 2) - 0.8) / width)


def kovasznay(x, reynolds=40):
    rate = reynolds / 2 - np.sqrt(reynolds**2 / 4 + 4 * np.pi**2)
    decay, phase = ufl.exp(rate * x[0]), 2 * np.pi * x[1]
    return ufl.as_vector([1 - decay * ufl.cos(phase), rate / (2 * np.pi) * decay * ufl.sin(phase)])
