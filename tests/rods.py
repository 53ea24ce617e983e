"""A rod whose reaction and source are Constants, so that many tests share one compiled form."""

import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, dirichlet, unit_mesh

import fevms


class Rod:
    """∂u/∂t = κu″ + c₀ + c₁u + c₂u² + c₃u³, insulated unless its left end is `held`."""

    def __init__(self, reaction=(0, 0, 0, 0), initial=0.0, diffusion=1.0, held=False, comm=WORLD, refine=1):
        self.scales = fevms.Scales(
            fevms.coarse_space(unit_mesh("interval", 3, comm), "h10", 1), refine=refine, degree=2
        )
        space = self.scales.fine
        self.u, self.v, self.t = fem.Function(space), ufl.TestFunction(space), fem.Constant(space.mesh, 0.0)
        self.c = c = fem.Constant(space.mesh, np.array([*reaction, diffusion], float))
        u, v = self.u, self.v
        self.F = (c[4] * u.dx(0) * v.dx(0) - (c[0] + u * (c[1] + u * (c[2] + u * c[3]))) * v) * ufl.dx
        self.wall = dirichlet(space, lambda x: x[0] < 1e-9, lambda x: 0 * x[0])
        self.P = fevms.Projector(self.scales, "h10", bcs=[self.wall] if held else [])
        u.interpolate(initial if callable(initial) else lambda x: initial + 0 * x[0])

    def run(self, source=None, wall=None, **settings):
        """The Evolution, with c₀ and the wall's value as functions of the time."""

        def update(time):
            if source:
                self.c.value[0] = source(time)
            if wall:
                self.wall.g.x.array[:] = wall(time)

        return fevms.Evolution(self.F, self.u, self.P, time=self.t, update=update, **settings)


def value(solution, x=0.4):
    return fevms.evaluate(solution.total, [x])[0]


def history(run):
    """The times, and the values at one point."""
    return np.array([(solution.time, value(solution)) for solution in run]).T
