"""The layers that an equation makes at walls, read from its coefficients with nothing compiled."""

import warnings
from contextlib import suppress

import numpy as np
from dolfinx import fem

from fevms.adapt.walls import Walls
from fevms.algebra.arrays import Array, Indices
from fevms.equations.coefficients import NamedError
from fevms.equations.conditions import Dirichlet, Robin
from fevms.equations.equation import Equation
from fevms.equations.terms import Terms
from fevms.scales.samples import Samples
from fevms.scales.scales import Scales


def walls_of(equation: Equation) -> Walls | None:
    """Those of transport, at t = 0 and for the first guess of u. A flow's are left to the estimate."""
    if "diffusion" not in equation.coefficients:
        return None
    domain = equation.domain.mesh
    scales = Scales(fem.functionspace(domain, ("Lagrange", 1)))
    with warnings.catch_warnings(action="ignore"):  # of data that are finer than this mesh
        terms = Terms(equation, scales, None, 0)
    with suppress(NamedError):
        if "initial" in terms.values:
            terms.nodes.interpolate(terms.values["initial"], terms.state)
        else:
            terms.nodes.fill(terms.state, terms.boundary_mean())
    formulas = [terms.values[name].made_known(scales.fine) for name in ("diffusion", "velocity", "reaction")]

    def coefficients(parents: Indices, points: Array) -> tuple[Array, Array, Array]:
        placement = scales.nesting.refinement.placement
        cells = placement.find(parents, points)
        samples = Samples(terms.mesh, cells, placement.coordinates_in(cells, points[:, None]))
        diffusion, velocity, reaction = (np.moveaxis(each.at(samples)[..., 0], -1, 0) for each in formulas)
        if diffusion.ndim == 1:
            diffusion = np.multiply.outer(diffusion, np.eye(domain.geometry.dim))
        return diffusion, velocity, reaction

    return Walls.of(domain, coefficients, np.flatnonzero(equation.partition.of_kind(Dirichlet, Robin)))
